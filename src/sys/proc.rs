//! Figures from `/proc`. A process is a pid, or `"self"`.

use std::fmt::Display;
use std::fs;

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
        let stat = read(process, "stat")?;
        Some(Self(stat.rsplit_once(')')?.1.into()))
    }

    /// Numbered as in proc(5), where the name is the second field.
    pub(crate) fn field(&self, number: usize) -> Option<u64> {
        self.0.split_whitespace().nth(number.checked_sub(3)?)?.parse().ok()
    }
}

/// The bytes that `process` has written and shares with no other, swapped out or not.
pub(crate) fn private_memory(process: impl Display) -> Option<u64> {
    let rollup = read(process, "smaps_rollup")?;
    let kibibytes = rollup.lines().filter_map(|line| {
        let (name, value) = line.split_once(':')?;
        matches!(name, "Private_Dirty" | "SwapPss" | "Private_Hugetlb")
            .then(|| value.split_whitespace().next()?.parse::<u64>().ok())?
    });
    Some(kibibytes.sum::<u64>() * 1024)
}
