//! `processes(0)`: a thread beside the only worker does the manager's chores.

use std::os::fd::{AsFd, OwnedFd};
use std::thread::{self, JoinHandle};

use nix::poll::{PollFd, PollFlags};
use nix::sys::signal::SigSet;
use socket2::Socket;

use super::resources::Resources;
use super::signals::{SignalAction, Signals};
use super::sockets::parked::ChildChannel;
use super::systemd::Notifier;
use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::SharedState;
use crate::ipc::channel::Received;
use crate::ipc::message::{FromChild, ToChild};
use crate::ipc::scoreboard::worker_slot::WorkerSlotId;
use crate::logging::log_at;
use crate::settings::{LoopKind, OnHup, Settings};
use crate::sys::{poll, signal};

pub(crate) const SLOT: WorkerSlotId = WorkerSlotId(0);

/// What the worker needs to serve with no manager.
pub(crate) struct SingleProcess {
    pub(crate) shared: SharedState,
    pub(crate) channel: OwnedFd,
    /// Ends, having removed the pid file and sockets, once the worker hangs up the channel.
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
    let mut resources = Resources::open(settings, inherited, kind, notifier)?;
    resources.capture_output()?;
    let original = &resources.parked.shared;
    let copies = original
        .descriptors()
        .iter()
        .map(|descriptor| descriptor.try_clone_to_owned())
        .collect::<Result<_, _>>();
    let shared = copies
        .and_then(|copies| SharedState::join(copies, &original.inherited()))
        .trying_to("join the pool")?;
    let (near, channel) = ChildChannel::pair().trying_to("open a channel")?;
    // The steward inherits the mask, and must not take the worker's wake-ups.
    signal::block_wake().trying_to("block signals")?;
    let manager_thread = ManagerThread { resources, signals, channel: near, deadline: MonoTime::NEVER };
    let manager_thread = thread::Builder::new()
        .name("fcgi-pm".into())
        .spawn(|| manager_thread.run())
        .trying_to("start a thread")?;
    Ok(SingleProcess { shared, channel, manager_thread })
}

struct ManagerThread {
    resources: Resources,
    signals: Signals,
    channel: ChildChannel,
    /// The die timeout, once a stop has begun.
    deadline: MonoTime,
}

impl ManagerThread {
    fn run(mut self) {
        let failure = loop {
            let mut watched =
                [self.signals.as_fd(), self.channel.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
            if poll::wait_any(&mut watched, self.deadline.min(self.resources.deadline())).is_err() {
                break "waiting failed";
            }
            let now = MonoTime::now();
            let demands = self.signals.demands(OnHup::Stop);
            for demand in &demands {
                match demand {
                    SignalAction::Stop { cause } => self.stop(cause, now),
                    SignalAction::Reopen => self.resources.log_writer.reopen(),
                    SignalAction::Reload { .. } | SignalAction::Resize { .. } => {
                        log_at!(Warn, "cannot reload or resize: with processes 0 there is no manager")
                    }
                    SignalAction::KillNow | SignalAction::Reap => {}
                }
            }
            if demands.contains(&SignalAction::KillNow) {
                break "interrupted twice";
            }
            if !self.listen(now) {
                return;
            }
            if self.deadline <= now {
                break "a request outlasted the die timeout";
            }
            self.resources.tick(now);
            if self.resources.drain(now) {
                self.resources.parked.shared.scoreboard.worker_slot(SLOT).retire();
                self.resources.lifeline = None;
            }
        };
        log_at!(Error, "exiting at once: {failure}");
        drop(self);
        std::process::exit(1);
    }

    fn stop(&mut self, cause: &str, now: MonoTime) {
        if self.resources.shut(cause, now) {
            self.deadline = now + self.resources.settings.die_timeout;
        }
    }

    /// Returns false when the worker has hung up.
    fn listen(&mut self, now: MonoTime) -> bool {
        loop {
            match self.channel.try_receive() {
                Received::Message(FromChild::Ready, _) => {
                    let _ = self.channel.try_send(&ToChild::Admit, &[]);
                    self.resources.notifier.ready("serving with no manager");
                }
                Received::Message(FromChild::Failed { reason }, _) => {
                    log_at!(Error, "{reason}");
                    self.resources.notifier.ended(&reason);
                }
                Received::Message(FromChild::WantsRecycle { .. }, _) => {
                    self.stop("the application asked", now)
                }
                Received::Message(report, mut ancillary) => {
                    if !self.resources.attend(&report, ancillary.descriptors.pop(), &self.channel) {
                        signal::wake_self();
                    }
                }
                Received::Nothing | Received::Malformed => return true,
                Received::Closed => return false,
            }
        }
    }
}
