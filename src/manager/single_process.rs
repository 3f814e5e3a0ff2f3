//! `processes(0)`: a thread beside the only worker does the manager's chores.

use std::os::fd::{AsFd, OwnedFd};
use std::thread::{self, JoinHandle};

use nix::poll::{PollFd, PollFlags};
use nix::sys::signal::SigSet;
use socket2::Socket;

use super::resources::Premises;
use super::signals::{Demand, Signals};
use super::sockets::parked::WorkerChannel;
use super::systemd::Herald;
use crate::clock::Moment;
use crate::error::{Context, Error};
use crate::ipc::Pool;
use crate::ipc::channel::Heard;
use crate::ipc::message::{WorkerOrder, WorkerReport};
use crate::ipc::scoreboard::worker_slot::SeatId;
use crate::logging::say;
use crate::settings::{LoopKind, OnHup, Settings};
use crate::sys::{poll, signal};

pub(crate) const SEAT: SeatId = SeatId(0);

/// What the worker needs to serve with no manager.
pub(crate) struct Solo {
    pub(crate) pool: Pool,
    pub(crate) channel: OwnedFd,
    /// Ends, having removed the pid file and sockets, once the worker hangs up the channel.
    pub(crate) steward: JoinHandle<()>,
}

pub(crate) fn start(
    settings: Settings,
    inherited: Vec<Socket>,
    kind: LoopKind,
    catch_signals: bool,
    herald: &mut Herald,
) -> Result<Solo, Error> {
    let wanted = if catch_signals {
        signal::STOP.into_iter().chain(signal::CONTROL).collect()
    } else {
        SigSet::empty()
    };
    let signals = Signals::catch(wanted, &settings).trying_to("catch signals")?;
    let mut premises = Premises::open(settings, inherited, kind, herald)?;
    premises.capture_output()?;
    let shared = &premises.keeper.pool;
    let copies = shared
        .descriptors()
        .iter()
        .map(|descriptor| descriptor.try_clone_to_owned())
        .collect::<Result<_, _>>();
    let pool =
        copies.and_then(|copies| Pool::join(copies, &shared.inherited())).trying_to("join the pool")?;
    let (near, channel) = WorkerChannel::pair().trying_to("open a channel")?;
    // The steward inherits the mask, and must not take the worker's wake-ups.
    signal::block_wake().trying_to("block signals")?;
    let steward = Steward { premises, signals, channel: near, deadline: Moment::NEVER };
    let steward =
        thread::Builder::new().name("fcgi-pm".into()).spawn(|| steward.run()).trying_to("start a thread")?;
    Ok(Solo { pool, channel, steward })
}

struct Steward {
    premises: Premises,
    signals: Signals,
    channel: WorkerChannel,
    /// The die timeout, once a stop has begun.
    deadline: Moment,
}

impl Steward {
    fn run(mut self) {
        let failure = loop {
            let mut watched =
                [self.signals.as_fd(), self.channel.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
            if poll::wait_any(&mut watched, self.deadline.min(self.premises.deadline())).is_err() {
                break "waiting failed";
            }
            let now = Moment::now();
            let demands = self.signals.demands(OnHup::Stop);
            for demand in &demands {
                match demand {
                    Demand::Stop { cause } => self.stop(cause, now),
                    Demand::Reopen => self.premises.scribe.reopen(),
                    Demand::Reload { .. } | Demand::Resize { .. } => {
                        say!(Warn, "cannot reload or resize: with processes 0 there is no manager")
                    }
                    Demand::KillNow | Demand::Reap => {}
                }
            }
            if demands.contains(&Demand::KillNow) {
                break "interrupted twice";
            }
            if !self.listen(now) {
                return;
            }
            if self.deadline <= now {
                break "a request outlasted the die timeout";
            }
            self.premises.tick(now);
            if self.premises.drain(now) {
                self.premises.keeper.pool.board.seat(SEAT).retire();
                self.premises.lifeline = None;
            }
        };
        say!(Error, "exiting at once: {failure}");
        drop(self);
        std::process::exit(1);
    }

    fn stop(&mut self, cause: &str, now: Moment) {
        if self.premises.shut(cause, now) {
            self.deadline = now + self.premises.settings.die_timeout;
        }
    }

    /// Returns false when the worker has hung up.
    fn listen(&mut self, now: Moment) -> bool {
        loop {
            match self.channel.try_receive() {
                Heard::Message(WorkerReport::Ready, _) => {
                    let _ = self.channel.try_send(&WorkerOrder::Admit, &[]);
                    self.premises.herald.ready("serving with no manager");
                }
                Heard::Message(WorkerReport::Failed { reason }, _) => {
                    say!(Error, "{reason}");
                    self.premises.herald.ended(&reason);
                }
                Heard::Message(WorkerReport::Worn { .. }, _) => self.stop("the application asked", now),
                Heard::Message(report, mut enclosures) => {
                    if !self.premises.attend(&report, enclosures.descriptors.pop(), &self.channel) {
                        signal::wake_self();
                    }
                }
                Heard::Nothing | Heard::Junk => return true,
                Heard::Closed => return false,
            }
        }
    }
}
