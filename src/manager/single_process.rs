//! `processes(0)`: a thread beside the only worker does the manager's work.

use std::ops::ControlFlow;
use std::os::fd::{AsFd, OwnedFd};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::sys::signal::SigSet;
use socket2::Socket;

use super::children::ChildChannel;
use super::policy::Event;
use super::resources::Resources;
use super::signals::{SignalAction, Signals};
use super::sockets::Parked;
use super::systemd::Notifier;
use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::{FromChild, Received, SharedState, ToChild, WorkerSlotId};
use crate::logging::log_at;
use crate::settings::{LoopKind, OnHup, Settings};
use crate::sys::{poll, signal, title};

pub(crate) const SLOT: WorkerSlotId = WorkerSlotId(0);

/// What the worker needs to serve with no manager.
pub(crate) struct SingleProcess {
    pub(crate) shared: SharedState,
    pub(crate) channel: OwnedFd,
    /// Once the worker closes the channel, this thread removes the pid file and the sockets, and ends.
    pub(crate) manager_thread: JoinHandle<()>,
}

pub(crate) fn start(
    settings: Settings,
    inherited: Vec<Socket>,
    kind: LoopKind,
    catch_signals: bool,
    notifier: &mut Notifier,
) -> Result<SingleProcess, Error> {
    let mut wanted = SigSet::empty();
    if catch_signals {
        wanted.extend(signal::STOP.into_iter().chain(signal::CONTROL));
    }
    let signals = Signals::catch(wanted, &settings).trying_to("catch signals")?;
    let mut resources = Resources::open(&settings, inherited, kind)?;
    resources.capture_output(&settings)?;
    let shared = resources.sockets.shared.try_clone().trying_to("join the pool")?;
    let (near, channel) = ChildChannel::pair().trying_to("open a channel")?;
    // The manager thread inherits the mask, and must not take the worker's wake-ups.
    signal::block_wake().trying_to("block signals")?;
    let manager_thread = ManagerThread {
        resources,
        notifier: std::mem::take(notifier),
        signals,
        channel: near,
        die_timeout: settings.die_timeout,
        is_async: settings.concurrency.is_some(),
        deadline: MonoTime::NEVER,
    };
    let spawned = thread::Builder::new().name("fcgi-pm".into()).spawn(|| manager_thread.run());
    Ok(SingleProcess { shared, channel, manager_thread: spawned.trying_to("start a thread")? })
}

struct ManagerThread {
    resources: Resources,
    notifier: Notifier,
    signals: Signals,
    channel: ChildChannel,
    die_timeout: Duration,
    is_async: bool,
    /// The end of the die timeout, once a stop has begun.
    deadline: MonoTime,
}

impl ManagerThread {
    fn run(mut self) {
        let failure = loop {
            let mut watched = [self.signals.as_fd(), self.channel.as_fd()].map(poll::input);
            let deadline = self.deadline.min(self.resources.sockets.deadline()).min(self.notifier.deadline());
            if poll::wait_any(&mut watched, deadline).is_err() {
                break "cannot wait for events";
            }
            let now = MonoTime::now();
            let actions = self.signals.pending(OnHup::Stop);
            for action in &actions {
                match action {
                    SignalAction::Stop { cause } => self.stop(cause, now),
                    SignalAction::Reopen => self.resources.log_writer.reopen(),
                    SignalAction::Reload { .. } | SignalAction::AddWorker | SignalAction::RemoveWorker => {
                        log_at!(Warn, "cannot reload or resize: with processes 0 there is no manager")
                    }
                    SignalAction::KillNow | SignalAction::Reap => {}
                }
            }
            if actions.contains(&SignalAction::KillNow) {
                break "interrupted twice";
            }
            if self.read_messages(now).is_break() {
                return;
            }
            if self.deadline <= now {
                break "a request did not finish within the die timeout";
            }
            self.notifier.tick(now);
            let sockets = &mut self.resources.sockets;
            sockets.tick(now);
            if sockets.drain(|| false, now).contains(&Event::Drained) {
                sockets.shared.scoreboard.worker_slot(SLOT).retire();
                sockets.lifeline = None;
            }
        };
        log_at!(Error, "exiting at once: {failure}");
        drop(self);
        std::process::exit(1);
    }

    fn stop(&mut self, cause: &str, now: MonoTime) {
        if self.deadline == MonoTime::NEVER {
            self.deadline = now + self.die_timeout;
            self.resources.sockets.stop_accepting(self.die_timeout, now);
            // An asynchronous worker must end its streams, since the drain may be waiting for room.
            if self.is_async {
                signal::wake_self();
            }
            title::set_state(" (stopping)");
            self.notifier.stopping(cause);
            log_at!(Info, "stopping: {cause}");
        }
    }

    /// Breaks when the worker has closed the channel.
    fn read_messages(&mut self, now: MonoTime) -> ControlFlow<()> {
        loop {
            let (message, ancillary) = match self.channel.try_receive() {
                Received::Message(message, ancillary) => (message, ancillary),
                Received::Nothing | Received::Malformed => return ControlFlow::Continue(()),
                Received::Closed => return ControlFlow::Break(()),
            };
            match message {
                FromChild::Ready => {
                    let _ = self.channel.try_send(&ToChild::Admit, &[]);
                    self.notifier.ready("serving with no manager");
                }
                FromChild::Failed { reason } => {
                    log_at!(Error, "{reason}");
                    self.notifier.exiting(&reason);
                }
                FromChild::WantsRecycle { .. } => self.stop("requested by the application", now),
                _ => {
                    let parked = &mut self.resources.sockets.parked;
                    if parked.handle_message(&message, ancillary, &self.channel) == Parked::Lost {
                        signal::wake_self();
                    }
                }
            }
        }
    }
}
