//! A worker that reads no request, and only watches over another process that has the listener.

use std::fmt::Display;
use std::os::fd::{AsFd, BorrowedFd};

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::SigSet;
use nix::unistd::Pid;
use socket2::Socket;

use crate::clock::Moment;
use crate::error::{Context, Error};
use crate::ipc::message::WorkerReport;
use crate::ipc::scoreboard::worker_slot::{Activity, ProgramFailure};
use crate::settings::Settings;
use crate::sys::{signal, title};
use crate::worker::accounting::Dispatcher;
use crate::worker::context::Site;

pub(crate) struct Overseer {
    site: Site,
    dispatcher: Dispatcher,
    /// The signal mask while it waits.
    mask: SigSet,
}

impl Overseer {
    pub(crate) fn new(site: Site) -> Result<Self, Error> {
        let mask = signal::block_wake().trying_to("set up signals")?;
        Ok(Self { dispatcher: Dispatcher::new(&site), site, mask })
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.site.settings
    }

    /// The public socket. Whoever has it may have a request in hand, so from now on the manager asks
    /// this worker to leave where it would have killed it.
    pub(crate) fn take_listener(&self) -> std::io::Result<Socket> {
        self.site.seat.set_activity(Activity::Idle);
        self.site.pool.listeners.first().ok_or(std::io::ErrorKind::NotFound)?.socket.try_clone()
    }

    pub(crate) fn report_ready(&self) {
        title::set_state(" (watching)");
        self.site.report(&WorkerReport::Ready);
    }

    pub(crate) fn count_crash(&self) {
        self.site.seat.count_failure(ProgramFailure::Crash);
    }

    pub(crate) fn must_leave(&self) -> bool {
        self.site.must_leave()
    }

    /// Asks to be replaced if `subject` has grown too large, or this worker was signalled.
    pub(crate) fn check_wear(&mut self, subject: Pid) {
        self.dispatcher.gauge.subject = Some(subject);
        self.dispatcher.check_wear(&self.site, true);
    }

    /// Waits for a word from the manager, input on `other`, or the deadline.
    pub(crate) fn doze(&self, other: Option<BorrowedFd<'_>>, deadline: Moment) {
        let descriptors = [self.site.pool.lifeline.as_fd()].into_iter().chain(other);
        let mut watched: Vec<_> = descriptors.map(|it| PollFd::new(it, PollFlags::POLLIN)).collect();
        let woken = ppoll(&mut watched, deadline.remaining().map(Into::into), Some(self.mask));
        if woken.is_ok() && watched[0].any() == Some(true) {
            self.site.lifeline_closed();
        }
    }

    /// Gives the manager the reason why this worker cannot start or go on, and exits.
    pub(crate) fn fail(&self, error: &impl Display) -> ! {
        self.site.fail(error)
    }

    pub(crate) fn leave(self) {
        self.site.report(&WorkerReport::Leaving);
        self.site.leave();
    }
}
