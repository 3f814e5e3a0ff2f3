//! Telling from `/proc` whether a process group holds a connection from a listener.

use std::collections::HashSet;
use std::fs;

use nix::sys::stat::fstat;
use nix::unistd::Pid;
use socket2::Socket;

use super::proc::{self, Stat, numbers_in};

/// The processes of a group.
pub(crate) struct ProcessGroup(Vec<u32>);

impl ProcessGroup {
    pub(crate) fn of(group: Pid) -> Self {
        let group = u64::try_from(group.as_raw()).ok();
        let pids = numbers_in("/proc");
        Self(
            pids.filter(|&pid| {
                Stat::read(pid).is_some_and(|stat| stat.field(5) == group && !stat.is_zombie())
            })
            .collect(),
        )
    }

    pub(crate) fn pids(&self) -> impl Iterator<Item = u32> {
        self.0.iter().copied()
    }

    /// Whether every thread is stopped or dead.
    pub(crate) fn is_stopped(&self) -> bool {
        self.0.iter().all(|pid| {
            numbers_in(&format!("/proc/{pid}/task")).all(|thread| {
                let stat = read(&format!("/proc/{pid}/task/{thread}/stat"));
                stat.rsplit_once(") ").is_none_or(|(_, rest)| rest.starts_with(['T', 't', 'Z', 'X']))
            })
        })
    }

    /// Whether a member holds a connection from `listener`. It is false where `/proc` does not tell.
    pub(crate) fn holds_connection(&self, listener: &Socket) -> bool {
        let Ok(own) = fstat(listener).map(|stat| stat.st_ino) else { return false };
        let sockets: HashSet<_> = self.pids().flat_map(proc::sockets).filter(|&inode| inode != own).collect();
        if sockets.is_empty() {
            return false;
        }
        // An accepted socket has its listener's port. A TCP listener that has been shut down is in no table
        // any more, so its port is not looked up there.
        let Some(address) = listener.local_addr().ok().and_then(|address| address.as_socket()) else {
            return !unix_connections(listener).is_disjoint(&sockets);
        };
        let table = read("/proc/net/tcp") + &read("/proc/net/tcp6");
        let port = format!(":{:04X}", address.port());
        rows(&table, 9, 1).any(|(inode, local)| local.ends_with(&port) && sockets.contains(&inode))
    }
}

/// The inode numbers of the connections that were accepted from a Unix listener. They have its path.
pub(crate) fn unix_connections(listener: &Socket) -> HashSet<u64> {
    let (own, table) = (fstat(listener).map_or(0, |stat| stat.st_ino), read("/proc/net/unix"));
    let path = rows(&table, 6, 7).find_map(|(inode, path)| (inode == own).then_some(path));
    rows(&table, 6, 7)
        .filter(|&(inode, it)| Some(it) == path && inode != own)
        .map(|(inode, _)| inode)
        .collect()
}

/// Whether any of these sockets is listening.
pub(crate) fn has_listener(sockets: &HashSet<u64>) -> bool {
    let (tcp, unix) = (read("/proc/net/tcp") + &read("/proc/net/tcp6"), read("/proc/net/unix"));
    // TCP's state is LISTEN, and a Unix socket has the flag `__SO_ACCEPTCON`.
    let listening =
        rows(&tcp, 9, 3).filter(|it| it.1 == "0A").chain(rows(&unix, 6, 3).filter(|it| it.1 == "00010000"));
    listening.into_iter().any(|(inode, _)| sockets.contains(&inode))
}

/// The inode number and one other column of each row of a table.
pub(super) fn rows(table: &str, inode: usize, other: usize) -> impl Iterator<Item = (u64, &str)> {
    table.lines().filter_map(move |row| {
        Some((row.split_whitespace().nth(inode)?.parse().ok()?, row.split_whitespace().nth(other)?))
    })
}

fn read(path: &str) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}
