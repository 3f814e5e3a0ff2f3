//! `processes(0)`: a thread beside the only worker does the manager's work.

use std::ops::ControlFlow;
use std::os::fd::{AsFd, OwnedFd};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use nix::sys::signal::SigSet;
use socket2::Socket;

use super::children::ChildChannel;
use super::policy::Event;
use super::resources::Resources;
use super::signals::{SignalAction, Signals};
use super::sockets::parked::Parked;
use super::systemd::Notifier;
use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::SharedState;
use crate::ipc::channel::Received;
use crate::ipc::message::{FromChild, ToChild};
use crate::ipc::scoreboard::worker_slot::WorkerSlotId;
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
    let wanted = if catch_signals {
        signal::STOP.into_iter().chain(signal::CONTROL).collect()
    } else {
        SigSet::empty()
    };
    let signals = Signals::catch(wanted, &settings).trying_to("catch signals")?;
    let mut resources = Resources::open(&settings, inherited, kind)?;
    resources.capture_output(&settings)?;
    let original = &resources.sockets.shared;
    let duplicates = original
        .descriptors()
        .iter()
        .map(|descriptor| descriptor.try_clone_to_owned())
        .collect::<Result<_, _>>();
    let shared = duplicates
        .and_then(|duplicates| SharedState::join(duplicates, &original.inherited()))
        .trying_to("join the pool")?;
    let (near, channel) = ChildChannel::pair().trying_to("open a channel")?;
    // The manager thread inherits the mask, and must not take the worker's wake-ups.
    signal::block_wake().trying_to("block signals")?;
    let manager_thread = ManagerThread {
        resources,
        notifier: std::mem::take(notifier),
        signals,
        channel: near,
        die_timeout: settings.die_timeout,
        deadline: MonoTime::NEVER,
    };
    let manager_thread = thread::Builder::new()
        .name("fcgi-pm".into())
        .spawn(|| manager_thread.run())
        .trying_to("start a thread")?;
    Ok(SingleProcess { shared, channel, manager_thread })
}

struct ManagerThread {
    resources: Resources,
    notifier: Notifier,
    signals: Signals,
    channel: ChildChannel,
    die_timeout: Duration,
    /// The end of the die timeout, once a stop has begun.
    deadline: MonoTime,
}

impl ManagerThread {
    fn run(mut self) {
        let failure = loop {
            let mut watched =
                [self.signals.as_fd(), self.channel.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
            let deadline = self.deadline.min(self.resources.sockets.deadline()).min(self.notifier.deadline());
            if poll::wait_any(&mut watched, deadline).is_err() {
                break "waiting failed";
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
                break "a request outlasted the die timeout";
            }
            self.notifier.tick(now);
            let (sockets, mut events) = (&mut self.resources.sockets, Vec::new());
            sockets.tick(now);
            sockets.drain(|| false, now, &mut events);
            if events.contains(&Event::Drained) {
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
            title::set_state(" (stopping)");
            self.notifier.stopping(cause);
            log_at!(Info, "stopping: {cause}");
        }
    }

    /// Breaks when the worker has closed the channel.
    fn read_messages(&mut self, now: MonoTime) -> ControlFlow<()> {
        loop {
            match self.channel.try_receive() {
                Received::Message(FromChild::Ready, _) => {
                    let _ = self.channel.try_send(&ToChild::Admit, &[]);
                    self.notifier.ready("serving with no manager");
                }
                Received::Message(FromChild::Failed { reason }, _) => {
                    log_at!(Error, "{reason}");
                    self.notifier.exiting(&reason);
                }
                Received::Message(FromChild::WantsRecycle { .. }, _) => {
                    self.stop("the application asked", now)
                }
                Received::Message(message, mut ancillary) => {
                    let parked = &mut self.resources.sockets.parked;
                    if parked.handle_message(&message, ancillary.descriptors.pop(), &self.channel)
                        == Parked::Lost
                    {
                        signal::wake_self();
                    }
                }
                Received::Nothing | Received::Malformed => return ControlFlow::Continue(()),
                Received::Closed => return ControlFlow::Break(()),
            }
        }
    }
}
