//! A worker that reads no request, and only watches over another process that has the listener.

use std::fmt::Display;
use std::os::fd::{AsFd, BorrowedFd};

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::SigSet;
use nix::unistd::Pid;
use socket2::Socket;

use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::message::FromChild;
use crate::ipc::scoreboard::worker_slot::{Activity, ProgramFailure};
use crate::settings::Settings;
use crate::sys::{signal, title};
use crate::worker::accounting::RequestAccounting;
use crate::worker::context::WorkerContext;

pub(crate) struct DirectWorker {
    context: WorkerContext,
    accounting: RequestAccounting,
    /// The signal mask while it waits.
    mask: SigSet,
}

impl DirectWorker {
    pub(crate) fn new(context: WorkerContext) -> Result<Self, Error> {
        let mask = signal::block_wake().trying_to("set up signals")?;
        Ok(Self { accounting: RequestAccounting::new(&context), context, mask })
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.context.settings
    }

    /// The public socket. Whoever has it may have a request in hand, so from now on the manager asks
    /// this worker to leave where it would have killed it.
    pub(crate) fn take_listener(&self) -> std::io::Result<Socket> {
        self.context.slot.set_activity(Activity::Idle);
        self.context.shared.listeners.first().ok_or(std::io::ErrorKind::NotFound)?.socket.try_clone()
    }

    pub(crate) fn report_ready(&self) {
        title::set_state(" (watching)");
        self.context.report(&FromChild::Ready);
    }

    pub(crate) fn count_crash(&self) {
        self.context.slot.count_failure(ProgramFailure::Crash);
    }

    pub(crate) fn must_exit(&self) -> bool {
        self.context.must_exit()
    }

    /// Asks to be replaced if `program_pid` has grown too large, or this worker was signalled.
    pub(crate) fn check_recycle(&mut self, program_pid: Pid) {
        self.accounting.limits.program_pid = Some(program_pid);
        self.accounting.check_recycle(&self.context, true);
    }

    /// Waits for a word from the manager, input on `other`, or the deadline.
    pub(crate) fn wait_interruptible(&self, other: Option<BorrowedFd<'_>>, deadline: MonoTime) {
        let descriptors = [self.context.shared.lifeline.as_fd()].into_iter().chain(other);
        let mut watched: Vec<_> = descriptors.map(|it| PollFd::new(it, PollFlags::POLLIN)).collect();
        let woken = ppoll(&mut watched, deadline.remaining().map(Into::into), Some(self.mask));
        if woken.is_ok() && watched[0].any() == Some(true) {
            self.context.lifeline_closed();
        }
    }

    /// Gives the manager the reason why this worker cannot start or go on, and exits.
    pub(crate) fn fail(&self, error: &impl Display) -> ! {
        self.context.fail(error)
    }

    pub(crate) fn leave(self) {
        self.context.report(&FromChild::Exiting);
        self.context.leave();
    }
}
