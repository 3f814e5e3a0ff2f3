//! The request timeout and the slow log, both enforced from the times that workers write on the scoreboard.

use std::collections::BTreeMap;
use std::time::Duration;

use super::children::Child;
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
            if let Some(table) = &child.request_table {
                for entry in table.iter() {
                    if entry.kill_at() <= now {
                        events.push(Event::ChildAtFault {
                            child: child.id,
                            reason: KillReason::RequestTimeout,
                        });
                    } else {
                        scoreboard.advance_wakeup(entry.kill_at());
                    }
                    let started = entry.started();
                    if started.deadline_after(slow_after) > now {
                        scoreboard.advance_wakeup(started.deadline_after(slow_after));
                    } else if started != MonoTime::PAST && entry.mark_slow() {
                        self.log_slow(child, &entry.label(), now.since(started));
                    }
                }
                continue;
            }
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
                    self.log_slow(child, &request, now.since(started));
                    self.last_slow.insert(id, started);
                }
            }
        }
    }

    fn log_slow(&mut self, child: &Child, request: &str, age: Duration) {
        log_at!(Warn, "slow request: {child} has been serving {request} for {:.1}s", age.as_secs_f64());
        self.slow_requests += 1;
    }
}
