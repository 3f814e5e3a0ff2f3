//! What happens around every request, whichever loop reads it: hooks, the scoreboard and wear.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::poll::PollFlags;

use super::context::WorkerContext;
use super::recycle::RecycleLimits;
use crate::clock::MonoTime;
use crate::hooks;
use crate::ipc::channel::MANAGER_TIMEOUT;
use crate::ipc::message::{FromChild, RecycleReason};
use crate::ipc::scoreboard::worker_slot::Activity;
use crate::process::Process;
use crate::sync::lock;
use crate::sys::{poll, signal, title};

/// How long a worker that has just worn out waits to be retired before it serves on. A quick
/// replacement makes the limit exact; a slow one leaves no gap.
pub(super) const HANDOVER: Duration = Duration::from_millis(20);
/// How often it reminds the manager.
pub(super) const REMINDER: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct RequestAccounting {
    pub(super) limits: RecycleLimits,
    /// How long after a request's deadline the manager steps in.
    pub(super) grace: Duration,
    /// What was last reported, and when.
    worn: Option<(RecycleReason, MonoTime)>,
}

impl RequestAccounting {
    pub(crate) fn new(context: &WorkerContext) -> Self {
        Self {
            limits: RecycleLimits::new(&context.settings, context.process.born),
            grace: Duration::ZERO,
            worn: None,
        }
    }

    /// Starts the request's clock, and returns its deadline.
    pub(crate) fn begin(&self, context: &WorkerContext, label: &[u8]) -> MonoTime {
        let deadline = context.begin_request(label, self.grace);
        count_in_hand(context, 1);
        deadline
    }

    pub(super) fn before(context: &WorkerContext) {
        if let Some(hook) = &context.process.hooks.pre_dispatch {
            hooks::notify("pre_dispatch", || hook(Process::current()));
        }
    }

    pub(super) fn after(context: &WorkerContext) {
        if let Some(hook) = &context.process.hooks.post_dispatch {
            hooks::notify("post_dispatch", || hook(Process::current()));
        }
    }

    /// Stops the request's clock. Returns false if it was too late.
    pub(super) fn end(context: &WorkerContext, next: Activity) -> bool {
        let is_in_time = context.slot.end_request(MonoTime::now(), next);
        // A thread of several is not killed: its worker leaves, and nothing waits for it.
        if !is_in_time && context.settings.threads == 1 {
            // The kill is on its way, unless the manager dies first.
            let _ =
                poll::wait(&context.shared.lifeline, PollFlags::POLLIN, MonoTime::now() + MANAGER_TIMEOUT);
        }
        count_in_hand(context, -1);
        is_in_time
    }

    /// Tells the manager if this worker should be replaced. Returns true when that is news.
    pub(super) fn check_recycle(&mut self, context: &WorkerContext, has_served: bool) -> bool {
        let known = self.worn.map(|(reason, _)| reason);
        let reason = match known {
            _ if signal::is_stop_requested() => Some(RecycleReason::Asked),
            None if has_served => self.limits.check(context.requests.load(Relaxed)),
            known => known,
        };
        let Some(reason) = reason else { return false };
        let (now, is_news) = (MonoTime::now(), known != Some(reason));
        if is_news || self.worn.is_some_and(|(_, reported)| reported + REMINDER <= now) {
            context.report(&FromChild::WantsRecycle { reason });
            self.worn = Some((reason, now));
        }
        is_news
    }
}

/// Keeps the title true. With threads, it is written under the lock so that the last word is the latest.
fn count_in_hand(context: &WorkerContext, change: i32) {
    let mut in_hand = (context.settings.threads > 1).then(|| lock(&context.process.in_hand));
    let count = in_hand.as_deref_mut().map_or(change, |count| {
        *count += change;
        *count
    });
    title::set_state(if count > 0 { " (busy)" } else { " (idle)" });
}
