//! The manager's signals. Handlers only queue; the loop asks what has come.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::{io, mem};

use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::Pid;
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

use crate::settings::{OnHup, Settings};
use crate::sys;

/// Sent by the kernel when the *thread* that started us ends. It only prompts a check of the parent.
const PARENT_CHANGED: Signal = Signal::SIGURG;

/// What a signal asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SignalAction {
    Stop { cause: &'static str },
    KillNow,
    Reload { cause: &'static str },
    Reopen,
    AddWorker,
    RemoveWorker,
    Reap,
}

pub(super) struct Signals {
    delivery: SignalDelivery<UnixStream, SignalOnly>,
    /// The parent to stop with.
    parent: Option<Pid>,
    was_interrupted: bool,
}

impl Signals {
    /// Catches `signals`, whether they were ignored, blocked or neither.
    pub(super) fn catch(mut signals: SigSet, settings: &Settings) -> io::Result<Self> {
        let parent = settings.exit_with_parent.then(|| sys::origin::get().parent);
        signals.extend(parent.map(|_| PARENT_CHANGED));
        let (read, write) = UnixStream::pair()?;
        let delivery =
            SignalDelivery::with_pipe(read, write, SignalOnly, signals.iter().map(|it| it as i32))?;
        signals.thread_unblock()?;
        if parent.is_some() {
            prctl::set_pdeathsig(PARENT_CHANGED)?;
            // The parent may have exited already.
            nix::sys::signal::raise(PARENT_CHANGED)?;
        }
        Ok(Self { delivery, parent, was_interrupted: false })
    }

    /// What has been asked since the last call.
    pub(super) fn pending(&mut self, on_hup: OnHup) -> Vec<SignalAction> {
        let mut actions = Vec::new();
        for signal in self.delivery.pending().filter_map(|number| Signal::try_from(number).ok()) {
            let cause = signal.as_str();
            actions.push(match signal {
                Signal::SIGINT if mem::replace(&mut self.was_interrupted, true) => SignalAction::KillNow,
                Signal::SIGHUP if on_hup == OnHup::Reload => SignalAction::Reload { cause },
                Signal::SIGUSR2 => SignalAction::Reload { cause },
                Signal::SIGUSR1 => SignalAction::Reopen,
                Signal::SIGTTIN => SignalAction::AddWorker,
                Signal::SIGTTOU => SignalAction::RemoveWorker,
                Signal::SIGCHLD => SignalAction::Reap,
                PARENT_CHANGED if self.parent.is_some_and(|parent| parent != Pid::parent()) => {
                    SignalAction::Stop { cause: "the parent process exited" }
                }
                _ if sys::signal::STOP.contains(&signal) => SignalAction::Stop { cause },
                _ => continue,
            });
        }
        actions
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.delivery.get_read().as_fd()
    }
}
