//! Telling a program's own processes from the background jobs that its requests have started.

use nix::sys::signal::Signal;
use nix::sys::stat::fstat;
use nix::unistd::Pid;
use socket2::Socket;

use crate::clock::MonoTime;
use crate::host;
use crate::logging::log_at;
use crate::program::child::{Child, POLL_INTERVAL, describe_processes};
use crate::sys::proc::{self, Stat};

/// Finds a program's own processes besides the leader: whatever it had started when it became ready, and
/// later forks that hold its listener. A job may have inherited that too, but it has run another program.
pub(super) struct Servers {
    listener: Option<u64>,
    at_start: Vec<u32>,
}

impl Servers {
    pub(super) fn new(listener: &Socket) -> Self {
        Self { listener: fstat(listener).ok().map(|stat| stat.st_ino), at_start: Vec::new() }
    }

    /// Call this when the program is ready, before it has had a request.
    pub(super) fn record_start(&mut self, leader: &Child) {
        self.at_start = [leader.group(), proc::descendants(leader.pid().as_raw().cast_unsigned())].concat();
    }

    fn find(&self, leader: &Child) -> Vec<u32> {
        let group = leader.group();
        // A server behind a wrapper may have started a session, as php-cgi with children does.
        let mut pids: Vec<_> = self.at_start.iter().flat_map(|&pid| proc::descendants(pid)).collect();
        pids.extend(group.iter().chain(&self.at_start));
        pids.sort_unstable();
        pids.dedup();
        pids.retain(|&pid| {
            let holds_listener =
                || self.listener.is_some_and(|listener| proc::sockets(pid).contains(&listener));
            if self.at_start.contains(&pid) {
                // The pid may have passed to an unrelated process since.
                group.contains(&pid) || holds_listener()
            } else {
                Stat::read(pid).is_some_and(|stat| stat.is_plain_fork()) && holds_listener()
            }
        });
        pids
    }

    pub(super) fn signal(&self, leader: &Child, signal: Signal) {
        send(&self.find(leader), signal);
    }

    /// Returns whether all have exited by `deadline`.
    pub(super) fn wait(&self, leader: &Child, deadline: MonoTime) -> bool {
        while !self.find(leader).is_empty() {
            if MonoTime::now() >= deadline {
                return false;
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        true
    }

    pub(super) fn kill(&self, leader: &Child) {
        let left = self.find(leader);
        if !left.is_empty() {
            log_at!(Warn, "killing {}: left running by {leader}", describe_processes(&left));
            send(&left, Signal::SIGKILL);
        }
    }
}

fn send(pids: &[u32], signal: Signal) {
    for pid in pids {
        host::kill(Pid::from_raw(pid.cast_signed()), signal);
    }
}
