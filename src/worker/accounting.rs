//! The bookkeeping around every request, whichever loop reads it: its clock, the title and recycling.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::poll::PollFlags;

use super::context::WorkerContext;
use super::recycle::RecycleLimits;
use crate::clock::MonoTime;
use crate::ipc::{Activity, FromChild, MANAGER_TIMEOUT, RecycleReason};
use crate::sync::lock;
use crate::sys::{poll, signal, title};

/// How long a worker that has just asked to be recycled waits to be retired before it serves on. A quick
/// replacement makes the limit exact; a slow one leaves no gap.
pub(super) const RETIRE_WAIT: Duration = Duration::from_millis(20);
/// How often a worker repeats its request to be recycled.
pub(super) const RECYCLE_REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// Times one loop's requests and checks its recycling limits. For each request the loop calls
/// [`begin`](Self::begin), [`end`](Self::end) and then [`check_recycle`](Self::check_recycle).
#[derive(Debug)]
pub(super) struct RequestAccounting {
    pub(super) limits: RecycleLimits,
    /// How long after a request's deadline the manager kills the worker.
    pub(super) grace: Duration,
    /// The last request to be recycled, and when it was sent.
    reported: Option<(RecycleReason, MonoTime)>,
}

impl RequestAccounting {
    pub(super) fn new(context: &WorkerContext) -> Self {
        let limits = RecycleLimits::new(&context.settings, context.process.started_at);
        Self { limits, grace: Duration::ZERO, reported: None }
    }

    /// Starts the request's clock, and returns its deadline.
    pub(super) fn begin(&self, context: &WorkerContext, label: &[u8]) -> MonoTime {
        let deadline = context.begin_request(label, self.grace);
        count_in_flight(context, 1);
        deadline
    }

    /// Stops the request's clock. Returns false if the request had timed out.
    pub(super) fn end(context: &WorkerContext, next: Activity) -> bool {
        let is_in_time = context.slot.end_request(MonoTime::now(), next);
        // One thread of several is not killed: its worker exits without waiting for it.
        if !is_in_time && context.settings.threads == 1 {
            // The kill is on its way, unless the manager dies first.
            let deadline = MonoTime::now() + MANAGER_TIMEOUT;
            let _ = poll::wait(&context.shared.lifeline, PollFlags::POLLIN, deadline);
        }
        count_in_flight(context, -1);
        is_in_time
    }

    /// Tells the manager if this worker should be replaced. Returns true if the reason is new.
    pub(super) fn check_recycle(&mut self, context: &WorkerContext, has_served: bool) -> bool {
        let known = self.reported.map(|(reason, _)| reason);
        let reason = match known {
            _ if signal::is_stop_requested() => Some(RecycleReason::Asked),
            None if has_served => self.limits.check(context.requests.load(Relaxed)),
            known => known,
        };
        let Some(reason) = reason else { return false };
        let (now, is_new) = (MonoTime::now(), known != Some(reason));
        if is_new || self.reported.is_some_and(|(_, sent_at)| sent_at + RECYCLE_REPORT_INTERVAL <= now) {
            context.report(&FromChild::WantsRecycle { reason });
            self.reported = Some((reason, now));
        }
        is_new
    }
}

/// Updates the process title. With threads it is written under the lock, so that the latest count wins.
fn count_in_flight(context: &WorkerContext, change: i32) {
    let show = |count: i32| title::set_state(if count > 0 { " (busy)" } else { " (idle)" });
    if context.settings.threads == 1 {
        return show(change);
    }
    let mut in_flight = lock(&context.process.in_flight);
    *in_flight += change;
    show(*in_flight);
}
