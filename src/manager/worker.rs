//! What the manager knows of one forked process: a worker, or a task.

use std::fmt;

use nix::libc;
use nix::unistd::Pid;

use super::keeper::WorkerChannel;
use super::policy::{Cause, GenerationId, Why};
use crate::clock::Moment;
use crate::pool::message::Duty;
use crate::pool::seat::{Seat, SeatId};
use crate::sys::process::Handle;

#[derive(Debug)]
pub(super) struct Worker {
    pub(super) generation: GenerationId,
    pub(super) duty: Duty,
    /// As in `worker 3`.
    pub(super) name: String,
    /// One for each thread, and never none.
    pub(super) lanes: Vec<Lane>,
    pub(super) channel: Option<WorkerChannel>,
    /// Known once it has said hello. The pid comes from the kernel, not from the worker.
    pub(super) process: Option<(Pid, Option<Handle>)>,
    pub(super) standing: Standing,
    pub(super) born: Moment,
    /// What it said was wrong before it exited.
    pub(super) failure: Option<String>,
    /// It said that it was done, so it dies with no event in hand.
    pub(super) has_left: bool,
    /// Its private memory, and when that was measured.
    pub(super) memory: Option<(u64, Moment)>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Lane {
    pub(super) id: SeatId,
    pub(super) seat: Seat,
    /// The start of the last request that was logged as slow.
    pub(super) last_slow: Moment,
}

/// The manager's last word to a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Starting,
    Admitted { at: Moment },
    Retired(Cause),
    Discarded,
    Killed(Why),
}

impl Worker {
    pub(super) fn pid(&self) -> Option<Pid> {
        self.process.as_ref().map(|&(pid, _)| pid)
    }

    /// Its number, if it serves requests.
    pub(super) fn number(&self) -> Option<u32> {
        if let Duty::Serve { number } = self.duty { Some(number) } else { None }
    }

    /// Whether it is a worker that takes requests. The gateway and the status server are admitted too,
    /// and must not count as workers.
    pub(super) fn is_serving(&self) -> bool {
        self.number().is_some()
            && matches!(self.standing, Standing::Admitted { .. })
            && self.channel.is_some()
    }

    pub(super) fn seats(&self) -> impl Iterator<Item = Seat> {
        self.lanes.iter().map(|lane| lane.seat)
    }

    /// The requests that it has in hand, in words.
    pub(super) fn requests(&self) -> Option<String> {
        let requests: Vec<_> = self.seats().filter_map(|seat| seat.request()).collect();
        (!requests.is_empty() && self.number().is_some()).then(|| requests.join(", "))
    }

    pub(super) fn signal(&self, signal: libc::c_int) {
        if let Some((_, Some(handle))) = &self.process {
            handle.signal(signal);
        }
    }
}

impl fmt::Display for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.pid().map_or(Ok(()), |pid| write!(f, " (pid {pid})"))
    }
}
