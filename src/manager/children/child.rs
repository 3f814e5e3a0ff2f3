//! What the manager knows of one forked process: a worker, or a task.

use std::fmt;

use nix::libc;
use nix::unistd::Pid;

use crate::clock::MonoTime;
use crate::ipc::message::ChildKind;
use crate::ipc::scoreboard::worker_slot::{WorkerSlot, WorkerSlotId};
use crate::manager::policy::{GenerationId, KillReason, RetireReason};
use crate::manager::sockets::parked::ChildChannel;
use crate::sys::process::PidHandle;

#[derive(Debug)]
pub(crate) struct Child {
    pub(crate) generation: GenerationId,
    pub(crate) child_kind: ChildKind,
    /// As in `worker 3`.
    pub(crate) name: String,
    /// One for each thread, and never none.
    pub(crate) lanes: Vec<ThreadSlot>,
    pub(crate) channel: Option<ChildChannel>,
    /// Known once it has said hello. The pid comes from the kernel, not from the worker.
    pub(crate) process: Option<(Pid, Option<PidHandle>)>,
    pub(crate) state: ChildState,
    pub(crate) born: MonoTime,
    /// What it said was wrong before it exited.
    pub(crate) failure: Option<String>,
    /// It said that it was done, so it dies with no event in hand.
    pub(crate) has_left: bool,
    /// Its private memory, and when that was measured.
    pub(crate) memory: Option<(u64, MonoTime)>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ThreadSlot {
    pub(crate) id: WorkerSlotId,
    pub(crate) slot: WorkerSlot,
    /// The start of the last request that was logged as slow.
    pub(crate) last_slow: MonoTime,
}

/// The manager's last word to a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ChildState {
    Starting,
    Admitted { at: MonoTime },
    Retired(RetireReason),
    Discarded,
    Killed(KillReason),
}

impl Child {
    pub(crate) fn pid(&self) -> Option<Pid> {
        self.process.as_ref().map(|&(pid, _)| pid)
    }

    /// Its number, if it serves requests.
    pub(crate) fn number(&self) -> Option<u32> {
        if let ChildKind::Worker { number } = self.child_kind { Some(number) } else { None }
    }

    /// Whether it is a worker that takes requests. The gateway and the status server are admitted too,
    /// and must not count as workers.
    pub(crate) fn is_serving(&self) -> bool {
        self.number().is_some() && matches!(self.state, ChildState::Admitted { .. }) && self.channel.is_some()
    }

    pub(crate) fn slots(&self) -> impl Iterator<Item = WorkerSlot> {
        self.lanes.iter().map(|lane| lane.slot)
    }

    /// The requests that it has in hand, in words.
    pub(crate) fn requests(&self) -> Option<String> {
        let requests: Vec<_> = self.slots().filter_map(|slot| slot.request()).collect();
        (!requests.is_empty() && self.number().is_some()).then(|| requests.join(", "))
    }

    pub(crate) fn signal(&self, signal: libc::c_int) {
        if let Some((_, Some(handle))) = &self.process {
            handle.signal(signal);
        }
    }
}

impl fmt::Display for Child {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.pid().map_or(Ok(()), |pid| write!(f, " (pid {pid})"))
    }
}
