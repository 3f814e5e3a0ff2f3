//! Figures from `/proc`. A process is a pid, or `"self"`.

use std::collections::HashSet;
use std::fmt::Display;
use std::fs;
use std::path::Path;

use nix::unistd::Pid;

/// The most descendants of one process that are listed.
const DESCENDANTS_LIMIT: usize = 16 * 1024;

/// Whether pids in `/proc` mean what ours do. In a pid namespace that has kept the outer `/proc`, they name
/// unrelated processes.
pub(crate) fn has_our_pids() -> bool {
    fs::read_link("/proc/self").is_ok_and(|pid| pid.as_os_str() == std::process::id().to_string().as_str())
}

fn read(process: impl Display, file: &str) -> Option<String> {
    let process = Some(process.to_string()).filter(|process| process == "self" || has_our_pids())?;
    Some(String::from_utf8_lossy(&fs::read(format!("/proc/{process}/{file}")).ok()?).into())
}

/// The numbers in `/proc/PID/stat`.
pub(crate) struct Stat(String);

impl Stat {
    pub(crate) fn read(process: impl Display) -> Option<Self> {
        Self::parse(&read(process, "stat")?)
    }

    pub(super) fn parse(stat: &str) -> Option<Self> {
        Some(Self(stat.rsplit_once(')')?.1.into()))
    }

    pub(crate) fn is_zombie(&self) -> bool {
        self.0.trim_start().starts_with(['Z', 'X'])
    }

    /// Whether the process has run no other program since it was forked.
    pub(crate) fn is_plain_fork(&self) -> bool {
        const PF_FORKNOEXEC: u64 = 0x40;
        self.field(9).is_some_and(|flags| flags & PF_FORKNOEXEC != 0)
    }

    /// Numbered as in proc(5), where the name is the second field.
    pub(crate) fn field(&self, number: usize) -> Option<u64> {
        self.0.split_whitespace().nth(number.checked_sub(3)?)?.parse().ok()
    }
}

/// How many threads this process has, or 1 where `/proc` does not tell.
pub(super) fn count_threads() -> usize {
    fs::read_dir("/proc/self/task").map_or(1, Iterator::count)
}

/// The name that `ps -e` shows.
pub(crate) fn name(pid: u32) -> String {
    read(pid, "comm").map_or_else(|| "process".into(), |name| name.trim_end().into())
}

/// Whether a process is known to have exited, though it may not have been reaped.
pub(crate) fn has_exited(pid: Pid) -> bool {
    let is_zombie = || Stat::read(pid).is_some_and(|stat| stat.is_zombie());
    nix::sys::signal::kill(pid, None) == Err(nix::errno::Errno::ESRCH) || is_zombie()
}

/// The bytes that a process has written, swapped out or not. Files that it has only read do not count.
#[derive(Clone, Copy)]
pub(crate) struct Memory {
    /// The bytes that it shares with no other process.
    pub(crate) private: u64,
    /// Those, and its proportional part of the rest.
    pub(crate) proportional: u64,
}

impl Memory {
    pub(crate) fn read(process: impl Display) -> Option<Self> {
        // The file of a process that has exited may be empty.
        let rollup = read(process, "smaps_rollup").filter(|text| text.contains("Private_Dirty:"))?;
        let private = sum_bytes(&rollup, &["Private_Dirty", "SwapPss", "Private_Hugetlb"]);
        // Before Linux 5.3 there is no `Pss_Anon`.
        let proportional = sum_bytes(&rollup, &["Pss_Anon", "Pss_Shmem", "SwapPss", "Private_Hugetlb"]);
        Some(Self { private, proportional: proportional.max(private) })
    }

    /// As [`read`](Self::read), or else an upper bound that includes pages shared with the process's parent.
    /// The exact figures of a process that has changed its user, as PHP-FPM's do, are only for root to read.
    pub(crate) fn read_or_estimate(pid: u32) -> Option<Self> {
        Self::read(pid).or_else(|| {
            let status = read(pid, "status").filter(|text| text.contains("RssAnon:"))?;
            let bytes = sum_bytes(&status, &["RssAnon", "VmSwap"]);
            Some(Self { private: bytes, proportional: bytes })
        })
    }
}

/// Adds up the lines such as `RssAnon: 120 kB` that have one of these names.
pub(super) fn sum_bytes(text: &str, names: &[&str]) -> u64 {
    let values =
        text.lines().filter_map(|line| line.split_once(':')).filter(|(name, _)| names.contains(name));
    let sizes = values.filter_map(|(_, value)| value.split_whitespace().next()?.parse().ok());
    sizes.fold(0, u64::saturating_add).saturating_mul(1024)
}

/// The children of a process, their children, and so on. Each comes after its parent.
pub(crate) fn descendants(pid: u32) -> Vec<u32> {
    // Some kernels list no children, and then every process has to be asked for its parent.
    let parents: Option<Vec<(u32, Option<u64>)>> =
        (!Path::new("/proc/thread-self/children").exists()).then(|| {
            numbers_in("/proc").map(|pid| (pid, Stat::read(pid).and_then(|stat| stat.field(4)))).collect()
        });
    let children = |pid: u32| -> Vec<u32> {
        if let Some(parents) = &parents {
            return parents
                .iter()
                .filter(|(_, parent)| *parent == Some(pid.into()))
                .map(|&(child, _)| child)
                .collect();
        }
        let lists = numbers_in(&format!("/proc/{pid}/task"))
            .filter_map(|it| read(pid, &format!("task/{it}/children")));
        lists.collect::<String>().split_whitespace().flat_map(str::parse).collect()
    };
    let (mut found, mut next) = (children(pid), 0);
    while next < found.len() && found.len() < DESCENDANTS_LIMIT {
        found.extend(children(found[next]));
        next += 1;
    }
    found
}

/// The inode numbers of the sockets that a process has open.
pub(crate) fn sockets(pid: u32) -> HashSet<u64> {
    let inode = |descriptor| {
        let target = fs::read_link(format!("/proc/{pid}/fd/{descriptor}")).ok()?;
        target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()
    };
    numbers_in(&format!("/proc/{pid}/fd")).filter_map(inode).collect()
}

/// The entries of a directory that are numbers: processes, threads or descriptors.
pub(crate) fn numbers_in(directory: &str) -> impl Iterator<Item = u32> + use<> {
    let entries = fs::read_dir(directory).into_iter().flatten();
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}
