//! Finding, in `/proc`, which of an instance's processes serves a connection.

use std::collections::HashSet;

use nix::unistd::Pid;
use socket2::Socket;

use crate::sys::{proc, process_group};

/// The descendant of `leader` that a worker has named by its `pid`, or with 0 by the inode of its `socket`.
/// A worker is not trusted, so no other process is ever returned.
pub(super) fn find(leader: Pid, pid: u32, socket: u32) -> Option<u32> {
    // A parent comes before its children, which may have inherited the socket.
    let mut descendants = proc::descendants(leader.as_raw().cast_unsigned()).into_iter();
    descendants.find(|&it| if pid == 0 { proc::sockets(it).contains(&socket.into()) } else { it == pid })
}

/// Whether the process holds exactly one of the connections that were accepted from `listener`.
pub(super) fn has_one_connection(pid: u32, listener: &Socket) -> bool {
    count(pid, &process_group::unix_connections(listener)) == 1
}

/// Whether each of the `connections` that are open now is held by a descendant of `leader` that has no other.
pub(super) fn is_prefork(leader: Pid, listener: &Socket, connections: u32) -> bool {
    let (leader, accepted) = (leader.as_raw().cast_unsigned(), process_group::unix_connections(listener));
    let counts: Vec<_> = proc::descendants(leader).into_iter().map(|pid| count(pid, &accepted)).collect();
    count(leader, &accepted) == 0
        && counts.iter().all(|&count| count <= 1)
        && counts.iter().sum::<usize>() >= connections as usize
}

fn count(pid: u32, connections: &HashSet<u64>) -> usize {
    proc::sockets(pid).intersection(connections).count()
}
