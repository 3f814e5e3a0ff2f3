//! What the manager knows of one forked process: a worker, or a task.

use std::fmt;

use nix::libc;
use nix::unistd::Pid;

use crate::clock::Moment;
use crate::ipc::message::Duty;
use crate::ipc::scoreboard::worker_slot::{Seat, SeatId};
use crate::manager::policy::{Cause, GenerationId, Why};
use crate::manager::sockets::parked::WorkerChannel;
use crate::sys::process::Handle;

#[derive(Debug)]
pub(crate) struct Worker {
    pub(crate) generation: GenerationId,
    pub(crate) duty: Duty,
    /// As in `worker 3`.
    pub(crate) name: String,
    /// One for each thread, and never none.
    pub(crate) lanes: Vec<Lane>,
    pub(crate) channel: Option<WorkerChannel>,
    /// Known once it has said hello. The pid comes from the kernel, not from the worker.
    pub(crate) process: Option<(Pid, Option<Handle>)>,
    pub(crate) standing: Standing,
    pub(crate) born: Moment,
    /// What it said was wrong before it exited.
    pub(crate) failure: Option<String>,
    /// It said that it was done, so it dies with no event in hand.
    pub(crate) has_left: bool,
    /// Its private memory, and when that was measured.
    pub(crate) memory: Option<(u64, Moment)>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Lane {
    pub(crate) id: SeatId,
    pub(crate) seat: Seat,
    /// The start of the last request that was logged as slow.
    pub(crate) last_slow: Moment,
}

/// The manager's last word to a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Starting,
    Admitted { at: Moment },
    Retired(Cause),
    Discarded,
    Killed(Why),
}

impl Worker {
    pub(crate) fn pid(&self) -> Option<Pid> {
        self.process.as_ref().map(|&(pid, _)| pid)
    }

    /// Its number, if it serves requests.
    pub(crate) fn number(&self) -> Option<u32> {
        if let Duty::Serve { number } = self.duty { Some(number) } else { None }
    }

    /// Whether it is a worker that takes requests. The gateway and the status server are admitted too,
    /// and must not count as workers.
    pub(crate) fn is_serving(&self) -> bool {
        self.number().is_some()
            && matches!(self.standing, Standing::Admitted { .. })
            && self.channel.is_some()
    }

    pub(crate) fn seats(&self) -> impl Iterator<Item = Seat> {
        self.lanes.iter().map(|lane| lane.seat)
    }

    /// The requests that it has in hand, in words.
    pub(crate) fn requests(&self) -> Option<String> {
        let requests: Vec<_> = self.seats().filter_map(|seat| seat.request()).collect();
        (!requests.is_empty() && self.number().is_some()).then(|| requests.join(", "))
    }

    pub(crate) fn signal(&self, signal: libc::c_int) {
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
