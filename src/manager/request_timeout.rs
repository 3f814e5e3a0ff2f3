//! The request timeout and the slow log, both enforced from the times that workers write on the scoreboard.

use std::collections::BTreeMap;

use super::policy::{Event, KillReason};
use super::{Events, PoolView};
use crate::clock::MonoTime;
use crate::ipc::{Activity, WorkerSlotId};
use crate::logging::log_at;

#[derive(Debug, Default)]
pub(super) struct RequestTimer {
    /// For each slot, the start of the last request that was logged as slow.
    last_slow: BTreeMap<WorkerSlotId, MonoTime>,
    pub(super) slow_requests: u64,
}

impl RequestTimer {
    /// Logs slow requests, reports those that have timed out, and schedules a wakeup for the rest.
    pub(super) fn check(&mut self, pool: PoolView<'_>, now: MonoTime, events: &Events) {
        let (scoreboard, slow_after) = (pool.sockets.shared.scoreboard, pool.settings.slow_after);
        for child in pool.children.iter() {
            for (id, slot) in child.slot_ids().zip(&child.slots) {
                let (deadline, started) = (slot.deadline(), slot.started());
                if deadline > now {
                    scoreboard.advance_wakeup(deadline);
                } else if slot.mark_timed_out(deadline) {
                    events.push(Event::ChildAtFault { child: child.id, reason: KillReason::RequestTimeout });
                }
                let is_serving = child.number().is_some() && slot.activity() == Activity::Busy;
                if !is_serving || self.last_slow.get(&id) == Some(&started) {
                    continue;
                }
                if started.deadline_after(slow_after) > now {
                    scoreboard.advance_wakeup(started.deadline_after(slow_after));
                } else if let Some(request) = slot.request()
                    // The worker may have gone on to another request while we read.
                    && slot.started() == started
                {
                    let age = now.since(started).as_secs_f64();
                    log_at!(Warn, "slow request: {child} has been serving {request} for {age:.1}s");
                    self.last_slow.insert(id, started);
                    self.slow_requests += 1;
                }
            }
        }
    }
}
