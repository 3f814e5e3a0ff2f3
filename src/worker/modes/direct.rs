//! The worker of `--direct`: it reads no request, and only supervises a program that has the listener.

use std::os::fd::{AsFd, BorrowedFd};

use nix::poll::ppoll;
use nix::sys::signal::SigSet;
use nix::unistd::Pid;
use socket2::Socket;

use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::{Activity, FromChild};
use crate::sys::{poll, signal, title};
use crate::worker::WorkerContext;
use crate::worker::accounting::RequestAccounting;

/// Reports to the manager for a program that accepts its own connections.
pub(crate) struct DirectWorker {
    pub(crate) context: WorkerContext,
    accounting: RequestAccounting,
    /// The signal mask while the worker waits.
    mask: SigSet,
}

impl DirectWorker {
    pub(crate) fn new(context: WorkerContext) -> Result<Self, Error> {
        let mask = signal::block_wake().trying_to("set up signals")?;
        Ok(Self { accounting: RequestAccounting::new(&context), context, mask })
    }

    /// Returns the public socket. Whoever has it may have a request in flight, so from now on the manager
    /// retires this worker where it would have killed it.
    pub(crate) fn take_listener(&self) -> std::io::Result<Socket> {
        self.context.slot.set_activity(Activity::Idle);
        self.context.shared.listeners.first().ok_or(std::io::ErrorKind::NotFound)?.socket.try_clone()
    }

    pub(crate) fn report_ready(&self) {
        title::set_state(" (watching)");
        self.context.report(&FromChild::Ready);
    }

    /// Asks to be replaced if `program_pid` has grown too large, or this worker was signalled.
    pub(crate) fn check_recycle(&mut self, program_pid: Pid) {
        self.accounting.limits.program_pid = Some(program_pid);
        self.accounting.check_recycle(&self.context, true);
    }

    /// Waits for the manager's signal or death, input on `other`, or the deadline.
    pub(crate) fn wait_interruptible(&self, other: Option<BorrowedFd<'_>>, deadline: MonoTime) {
        let descriptors = [self.context.shared.lifeline.as_fd()].into_iter().chain(other);
        let mut watched: Vec<_> = descriptors.map(poll::input).collect();
        let woken = ppoll(&mut watched, deadline.remaining().map(Into::into), Some(self.mask));
        if woken.is_ok() && watched[0].any() == Some(true) {
            self.context.lifeline_closed();
        }
    }

    pub(crate) fn shut_down(self) {
        self.context.report(&FromChild::Exiting);
        self.context.shut_down();
    }
}
