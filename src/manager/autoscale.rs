//! Watching for requests that wait and workers that idle, in a pool that sizes itself or has a reserve.
//!
//! While a worker is idle no request waits, and the worker that takes one sets the alarm. With none
//! idle, the manager watches the pool's event queue itself. So an idle pool never wakes.

use std::time::Duration;

use super::Manager;
use super::children::child::Standing;
use super::policy::{ClientId, Event, Notice};
use super::poller::Token;
use crate::clock::Moment;
use crate::ipc::scoreboard::worker_slot::Activity;
use crate::ipc::standby::{LEAST_PLACES, PATROL};
use crate::logging::say;
use crate::settings::MAX_LANES;
use crate::sys::poll;

/// How often the queue is measured while requests wait and the pool can grow...
const GROWING: Duration = Duration::from_millis(20);
/// ...and when it cannot.
const FULL: Duration = Duration::from_millis(250);
/// How long after saying that the pool is full it may be said again.
const QUIET: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct Sizer {
    next_look: Moment,
    is_watching: bool,
    is_full: bool,
    next_warning: Moment,
    neglected_since: Option<Moment>,
}

impl Default for Sizer {
    fn default() -> Self {
        Self {
            next_look: Moment::NEVER,
            is_watching: false,
            is_full: false,
            next_warning: Moment::PAST,
            neglected_since: None,
        }
    }
}

impl Sizer {
    pub(super) fn look_now(&mut self) {
        self.next_look = Moment::PAST;
    }

    /// After a change in the crew.
    pub(super) fn look_soon(&mut self, now: Moment) {
        self.next_look = self.next_look.min(now + GROWING);
    }

    pub(super) fn deadline(&self) -> Moment {
        self.next_look
    }
}

impl Manager {
    pub(super) fn scale(&mut self, workers: u32, client: Option<ClientId>) {
        let most = (MAX_LANES / self.premises.settings.threads).min(crate::settings::MAX_PROCESSES);
        if workers > most {
            return self.publish(Notice::Scaled {
                client,
                outcome: Err(format!("{workers} is too many; the most is {most}")),
            });
        }
        self.tell(Event::Scale { workers, client });
        self.premises.keeper.workers = self.policy.size().most;
        self.premises.keeper.size(&self.premises.settings);
    }

    /// One worker more or fewer. Taking one from a pool that has grown must not raise its least size.
    pub(super) fn resize(&mut self, by: i32) {
        let size = self.policy.size();
        let serving = self.workers.iter().filter(|(_, worker)| worker.is_serving());
        let idlest =
            serving.max_by_key(|(_, worker)| worker.seats().all(|it| it.activity() == Activity::Idle));
        match idlest {
            Some((&worker, _)) if by < 0 && size.wanted > size.least && !self.is_stopping() => {
                self.tell(Event::WorkerIdle { worker });
                self.publish(Notice::Scaled { client: None, outcome: Ok(self.policy.size().wanted) });
            }
            _ => self.scale(size.wanted.saturating_add_signed(by), None),
        }
    }

    pub(super) fn size_pool(&mut self, now: Moment) {
        let size = self.policy.size();
        self.sizer.next_look = Moment::NEVER;
        let lanes =
            || self.workers.values().filter(|worker| worker.is_serving()).flat_map(|worker| worker.seats());
        let activities: Vec<_> = lanes().map(|seat| seat.activity()).collect();
        let count = |activity| activities.iter().filter(|&&it| it == activity).count();
        let reading = count(Activity::Reading) + count(Activity::Finishing);
        let busy = reading + count(Activity::Busy);
        let is_elastic = size.least < size.most;
        let is_counted = busy > 0 && self.premises.settings.status_listen.is_some();
        let is_stretched = (is_elastic || is_counted) && busy == activities.len();
        self.ledger.most_busy = self.ledger.most_busy.max(busy as u32);
        let has_reserve = self.premises.settings.max_lanes() > LEAST_PLACES;
        let has_events = (is_stretched || has_reserve) && poll::is_readable(&self.premises.keeper.pool.queue);
        let requests_wait = is_stretched && has_events;
        // To watch a queue that workers are serving would be to wake with each of them.
        let is_lively = has_events || lanes().any(|seat| seat.ended() <= now && now < seat.ended() + PATROL);
        self.watch_queue(is_stretched && !requests_wait || has_reserve && !is_lively, now);
        let waiting = if requests_wait { self.premises.keeper.waiting().unwrap_or(1) } else { 0 };
        // A worker that is reading may be about to accept one of them.
        let is_full = waiting as usize > reading && busy > 0 && self.serving_workers() >= size.most;
        let was_full = std::mem::replace(&mut self.sizer.is_full, is_full);
        if requests_wait {
            self.ledger.longest_queue = self.ledger.longest_queue.max(waiting);
            self.sizer.next_look = now + if size.wanted < size.most { GROWING } else { FULL };
            // A connection that has closed needs a worker too, to be rid of it.
            if size.wanted < size.most && (waiting > 0 || size.wanted == 0) {
                self.tell(Event::Demand { workers: waiting.max(1).div_ceil(self.premises.settings.threads) });
            }
        }
        if self.sizer.is_full && !was_full {
            self.ledger.times_full += 1;
            if self.sizer.next_warning <= now {
                self.sizer.next_warning = now + QUIET;
                say!(
                    Warn,
                    "requests are waiting, and all {} workers are busy; raise {}",
                    size.most,
                    if is_elastic { "--max-processes" } else { "--processes" }
                );
            }
        }
        if has_reserve {
            self.patrol(is_lively, has_events && count(Activity::Idle) > 0, now);
        }
        if size.wanted > size.least {
            self.time_idlers(now);
        }
    }

    /// Calls on the reserve if events have waited beside an idle worker for two looks in a row.
    fn patrol(&mut self, is_lively: bool, is_neglected: bool, now: Moment) {
        let since = self.sizer.neglected_since.take().unwrap_or(now);
        if is_neglected && since + PATROL <= now {
            self.premises.keeper.pool.reserve.recount();
        } else if is_neglected {
            self.sizer.neglected_since = Some(since);
        }
        if is_lively {
            self.sizer.next_look = self.sizer.next_look.min(now + PATROL);
        }
    }

    fn serving_workers(&self) -> u32 {
        self.workers.values().filter(|worker| worker.is_serving()).count() as u32
    }

    fn watch_queue(&mut self, wanted: bool, now: Moment) {
        let queue = &self.premises.keeper.pool.queue;
        match (std::mem::replace(&mut self.sizer.is_watching, wanted), wanted) {
            (true, false) => self.watch.remove(Some(queue)),
            (false, true) if self.watch.add(queue, Token::Queue).is_err() => {
                (self.sizer.is_watching, self.sizer.next_look) = (false, now + GROWING);
            }
            _ => {}
        }
    }

    /// The kernel wakes the worker that slept last, so under a trickle the surplus really is idle.
    fn time_idlers(&mut self, now: Moment) {
        let timeout = self.premises.settings.idle_timeout;
        let mut idlers = Vec::new();
        for (&id, worker) in self.workers.iter().rev().filter(|(_, worker)| worker.is_serving()) {
            let Standing::Admitted { at } = worker.standing else { continue };
            let last_used = worker
                .seats()
                .map(|seat| if seat.activity() == Activity::Idle { seat.ended().min(now) } else { now });
            match last_used.fold(at, Moment::max).limit(timeout) {
                due if due <= now => idlers.push(id),
                due => self.sizer.next_look = self.sizer.next_look.min(due.max(now + GROWING)),
            }
        }
        for worker in idlers {
            self.tell(Event::WorkerIdle { worker });
        }
    }
}
