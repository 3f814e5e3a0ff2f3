//! Telling from `/proc` whether a process group holds a connection from a listener.

use std::collections::HashSet;
use std::fs;

use nix::sys::stat::fstat;
use nix::unistd::Pid;
use socket2::Socket;

use crate::sys::proc::Stat;

/// The processes of a group.
pub(super) struct Members(Vec<u32>);

impl Members {
    pub(super) fn of(group: Pid) -> Self {
        let group = u64::try_from(group.as_raw()).ok();
        let pids = names_in("/proc").filter_map(|name| name.parse().ok());
        Self(pids.filter(|&pid| Stat::read(pid).is_some_and(|stat| stat.field(5) == group)).collect())
    }

    /// Whether every thread is stopped or dead.
    pub(super) fn are_frozen(&self) -> bool {
        self.0.iter().all(|pid| {
            names_in(&format!("/proc/{pid}/task")).all(|thread| {
                let stat = read(&format!("/proc/{pid}/task/{thread}/stat"));
                stat.rsplit_once(") ").is_none_or(|(_, rest)| rest.starts_with(['T', 't', 'Z', 'X']))
            })
        })
    }

    /// False, too, where `/proc` does not tell.
    pub(super) fn hold_a_connection(&self, listener: &Socket) -> bool {
        let Ok(own) = fstat(listener).map(|stat| stat.st_ino.to_string()) else { return false };
        let mut sockets = self.sockets();
        sockets.remove(&own);
        if sockets.is_empty() {
            return false;
        }
        // An accepted socket has its listener's port or path. These are the columns of the tables.
        let is_tcp = listener.local_addr().is_ok_and(|address| !address.is_unix());
        let (table, inode, address) = match is_tcp {
            true => (read("/proc/net/tcp") + &read("/proc/net/tcp6"), 9, 1),
            false => (read("/proc/net/unix"), 6, 7),
        };
        let rows = || {
            table.lines().filter_map(|row| {
                let column = |index| row.split_whitespace().nth(index);
                let address = column(address)?;
                Some((column(inode)?, if is_tcp { address.rsplit(':').next()? } else { address }))
            })
        };
        let Some((_, public)) = rows().find(|&(inode, _)| inode == own) else { return false };
        rows().any(|(inode, address)| address == public && sockets.contains(inode))
    }

    /// The inode numbers of the sockets that they have open.
    fn sockets(&self) -> HashSet<String> {
        let descriptors = self.0.iter().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/fd"))).flatten();
        let inode = |entry: std::io::Result<fs::DirEntry>| {
            let target = fs::read_link(entry.ok()?.path()).ok()?;
            Some(target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.to_owned())
        };
        descriptors.filter_map(inode).collect()
    }
}

fn names_in(folder: &str) -> impl Iterator<Item = String> + use<> {
    fs::read_dir(folder).into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().into_string().ok())
}

fn read(path: &str) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}
