//! Watching for requests that wait and workers that idle, in a pool that sizes itself or has a reserve.
//!
//! While a worker is idle no request waits, and the worker that takes one sets the alarm. With none
//! idle, the manager watches the pool's event queue itself. So an idle pool never wakes.

use std::time::Duration;

use super::Manager;
use super::children::child::ChildState;
use super::policy::{ClientId, Event, Notice};
use super::poller::Token;
use crate::clock::MonoTime;
use crate::ipc::scoreboard::worker_slot::Activity;
use crate::ipc::standby::{MIN_WAITERS, STALL_CHECK_INTERVAL};
use crate::logging::log_at;
use crate::settings::MAX_CONCURRENCY;
use crate::sys::poll;

/// How often the queue is measured while requests wait and the pool can grow...
const GROWING: Duration = Duration::from_millis(20);
/// ...and when it cannot.
const FULL: Duration = Duration::from_millis(250);
/// How long after saying that the pool is full it may be said again.
const QUIET: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct LoadMonitor {
    next_look: MonoTime,
    is_watching: bool,
    is_full: bool,
    next_warning: MonoTime,
    neglected_since: Option<MonoTime>,
}

impl Default for LoadMonitor {
    fn default() -> Self {
        Self {
            next_look: MonoTime::NEVER,
            is_watching: false,
            is_full: false,
            next_warning: MonoTime::PAST,
            neglected_since: None,
        }
    }
}

impl LoadMonitor {
    pub(super) fn look_now(&mut self) {
        self.next_look = MonoTime::PAST;
    }

    /// After a change in the crew.
    pub(super) fn look_soon(&mut self, now: MonoTime) {
        self.next_look = self.next_look.min(now + GROWING);
    }

    pub(super) fn deadline(&self) -> MonoTime {
        self.next_look
    }
}

impl Manager {
    pub(super) fn scale(&mut self, workers: u32, client: Option<ClientId>) {
        let max = (MAX_CONCURRENCY / self.resources.settings.threads).min(crate::settings::MAX_PROCESSES);
        if workers > max {
            return self.publish(Notice::Scaled {
                client,
                outcome: Err(format!("{workers} is too many; the most is {max}")),
            });
        }
        self.tell(Event::Scale { workers, client });
        self.resources.parked.workers = self.policy.size().max;
        self.resources.parked.size(&self.resources.settings);
    }

    /// One worker more or fewer. Taking one from a pool that has grown must not raise its least size.
    pub(super) fn resize(&mut self, by: i32) {
        let size = self.policy.size();
        let serving = self.workers.iter().filter(|(_, worker)| worker.is_serving());
        let idlest =
            serving.max_by_key(|(_, worker)| worker.slots().all(|it| it.activity() == Activity::Idle));
        match idlest {
            Some((&worker, _)) if by < 0 && size.wanted > size.min && !self.is_stopping() => {
                self.tell(Event::WorkerIdle { worker });
                self.publish(Notice::Scaled { client: None, outcome: Ok(self.policy.size().wanted) });
            }
            _ => self.scale(size.wanted.saturating_add_signed(by), None),
        }
    }

    pub(super) fn size_pool(&mut self, now: MonoTime) {
        let size = self.policy.size();
        self.load_monitor.next_look = MonoTime::NEVER;
        let lanes =
            || self.workers.values().filter(|worker| worker.is_serving()).flat_map(|worker| worker.slots());
        let activities: Vec<_> = lanes().map(|slot| slot.activity()).collect();
        let count = |activity| activities.iter().filter(|&&it| it == activity).count();
        let reading = count(Activity::Reading) + count(Activity::Finishing);
        let busy = reading + count(Activity::Busy);
        let is_elastic = size.min < size.max;
        let is_counted = busy > 0 && self.resources.settings.status_listen.is_some();
        let is_stretched = (is_elastic || is_counted) && busy == activities.len();
        self.counters.most_busy = self.counters.most_busy.max(busy as u32);
        let has_standby = self.resources.settings.max_concurrency() > MIN_WAITERS;
        let has_events =
            (is_stretched || has_standby) && poll::is_readable(&self.resources.parked.shared.queue);
        let requests_wait = is_stretched && has_events;
        // To watch a queue that workers are serving would be to wake with each of them.
        let is_lively = has_events
            || lanes().any(|slot| slot.ended() <= now && now < slot.ended() + STALL_CHECK_INTERVAL);
        self.watch_queue(is_stretched && !requests_wait || has_standby && !is_lively, now);
        let waiting = if requests_wait { self.resources.parked.waiting().unwrap_or(1) } else { 0 };
        // A worker that is reading may be about to accept one of them.
        let is_full = waiting as usize > reading && busy > 0 && self.serving_workers() >= size.max;
        let was_full = std::mem::replace(&mut self.load_monitor.is_full, is_full);
        if requests_wait {
            self.counters.longest_queue = self.counters.longest_queue.max(waiting);
            self.load_monitor.next_look = now + if size.wanted < size.max { GROWING } else { FULL };
            // A connection that has closed needs a worker too, to be rid of it.
            if size.wanted < size.max && (waiting > 0 || size.wanted == 0) {
                self.tell(Event::ScaleUp {
                    workers: waiting.max(1).div_ceil(self.resources.settings.threads),
                });
            }
        }
        if self.load_monitor.is_full && !was_full {
            self.counters.times_full += 1;
            if self.load_monitor.next_warning <= now {
                self.load_monitor.next_warning = now + QUIET;
                log_at!(
                    Warn,
                    "requests are waiting, and all {} workers are busy; raise {}",
                    size.max,
                    if is_elastic { "--max-processes" } else { "--processes" }
                );
            }
        }
        if has_standby {
            self.patrol(is_lively, has_events && count(Activity::Idle) > 0, now);
        }
        if size.wanted > size.min {
            self.time_idlers(now);
        }
    }

    /// Calls on the reserve if events have waited beside an idle worker for two looks in a row.
    fn patrol(&mut self, is_lively: bool, is_neglected: bool, now: MonoTime) {
        let since = self.load_monitor.neglected_since.take().unwrap_or(now);
        if is_neglected && since + STALL_CHECK_INTERVAL <= now {
            self.resources.parked.shared.standby.reset_count();
        } else if is_neglected {
            self.load_monitor.neglected_since = Some(since);
        }
        if is_lively {
            self.load_monitor.next_look = self.load_monitor.next_look.min(now + STALL_CHECK_INTERVAL);
        }
    }

    fn serving_workers(&self) -> u32 {
        self.workers.values().filter(|worker| worker.is_serving()).count() as u32
    }

    fn watch_queue(&mut self, wanted: bool, now: MonoTime) {
        let queue = &self.resources.parked.shared.queue;
        match (std::mem::replace(&mut self.load_monitor.is_watching, wanted), wanted) {
            (true, false) => self.poller.remove(Some(queue)),
            (false, true) if self.poller.add(queue, Token::Queue).is_err() => {
                (self.load_monitor.is_watching, self.load_monitor.next_look) = (false, now + GROWING);
            }
            _ => {}
        }
    }

    /// The kernel wakes the worker that slept last, so under a trickle the surplus really is idle.
    fn time_idlers(&mut self, now: MonoTime) {
        let timeout = self.resources.settings.idle_timeout;
        let mut idlers = Vec::new();
        for (&id, worker) in self.workers.iter().rev().filter(|(_, worker)| worker.is_serving()) {
            let ChildState::Admitted { at } = worker.state else { continue };
            let last_used = worker
                .slots()
                .map(|slot| if slot.activity() == Activity::Idle { slot.ended().min(now) } else { now });
            match last_used.fold(at, MonoTime::max).deadline_after(timeout) {
                due if due <= now => idlers.push(id),
                due => self.load_monitor.next_look = self.load_monitor.next_look.min(due.max(now + GROWING)),
            }
        }
        for worker in idlers {
            self.tell(Event::WorkerIdle { worker });
        }
    }
}
