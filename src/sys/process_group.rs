//! Telling from `/proc` whether a process group holds a connection from a listener.

use std::collections::HashSet;
use std::fs;

use nix::sys::stat::fstat;
use nix::unistd::Pid;
use socket2::Socket;

use super::proc::Stat;

/// The processes of a group.
pub(crate) struct ProcessGroup(Vec<u32>);

impl ProcessGroup {
    pub(crate) fn of(group: Pid) -> Self {
        let group = u64::try_from(group.as_raw()).ok();
        let pids = names_in("/proc").filter_map(|name| name.parse().ok());
        Self(pids.filter(|&pid| Stat::read(pid).is_some_and(|stat| stat.field(5) == group)).collect())
    }

    pub(crate) fn pids(&self) -> impl Iterator<Item = u32> {
        self.0.iter().copied()
    }

    /// Whether every thread is stopped or dead.
    pub(crate) fn is_stopped(&self) -> bool {
        self.0.iter().all(|pid| {
            names_in(&format!("/proc/{pid}/task")).all(|thread| {
                let stat = read(&format!("/proc/{pid}/task/{thread}/stat"));
                stat.rsplit_once(") ").is_none_or(|(_, rest)| rest.starts_with(['T', 't', 'Z', 'X']))
            })
        })
    }

    /// Whether a member holds a connection from `listener`. It is false where `/proc` does not tell.
    pub(crate) fn holds_connection(&self, listener: &Socket) -> bool {
        let Ok(own) = fstat(listener).map(|stat| stat.st_ino.to_string()) else { return false };
        let mut sockets = self.sockets();
        sockets.remove(&own);
        if sockets.is_empty() {
            return false;
        }
        // An accepted socket has its listener's port or path. A TCP listener that has been shut down
        // is in no table any more, so its port is not looked up there.
        if let Some(address) = listener.local_addr().ok().and_then(|address| address.as_socket()) {
            let table = read("/proc/net/tcp") + &read("/proc/net/tcp6");
            let port = format!(":{:04X}", address.port());
            columns(&table, 9, 1).any(|(inode, local)| local.ends_with(&port) && sockets.contains(inode))
        } else {
            let table = read("/proc/net/unix");
            let public = columns(&table, 6, 7).find_map(|(inode, path)| (inode == own).then_some(path));
            columns(&table, 6, 7).any(|(inode, path)| Some(path) == public && sockets.contains(inode))
        }
    }

    /// The inode numbers of the sockets that the members have open.
    fn sockets(&self) -> HashSet<String> {
        let descriptors = self.0.iter().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/fd"))).flatten();
        let inode = |entry: std::io::Result<fs::DirEntry>| {
            let target = fs::read_link(entry.ok()?.path()).ok()?;
            Some(target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.to_owned())
        };
        descriptors.filter_map(inode).collect()
    }
}

/// Two columns of each row of a table.
fn columns(table: &str, first: usize, second: usize) -> impl Iterator<Item = (&str, &str)> {
    let rows = table.lines().map(str::split_whitespace);
    rows.filter_map(move |mut row| row.clone().nth(first).zip(row.nth(second)))
}

pub(crate) fn names_in(directory: &str) -> impl Iterator<Item = String> + use<> {
    let entries = fs::read_dir(directory).into_iter().flatten();
    entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok())
}

fn read(path: &str) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}
