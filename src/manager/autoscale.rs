//! Autoscaling: watching for requests that wait and for workers that are idle.
//!
//! While a worker is idle no request waits, and the worker that takes one schedules the manager's wakeup.
//! With none idle, the manager polls the pool's event queue itself. So an idle pool never wakes.

use std::time::Duration;

use super::children::ChildState;
use super::policy::Event;
use super::poller::{Poller, Token};
use super::stats::Counters;
use super::{Events, PoolView};
use crate::clock::MonoTime;
use crate::ipc::{Activity, MIN_WAITERS, STALL_CHECK_INTERVAL};
use crate::logging::log_at;
use crate::sys::poll;

/// How often the queue is measured while requests wait and the pool can grow.
const GROWING_INTERVAL: Duration = Duration::from_millis(20);
/// How often it is measured while requests wait and the pool cannot grow.
const FULL_INTERVAL: Duration = Duration::from_millis(250);
/// The least time between two warnings that the pool is full.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Samples the load, and asks the policy for more or fewer workers. Call [`check`](Self::check) whenever
/// the [`deadline`](Self::deadline) has come.
#[derive(Debug)]
pub(super) struct LoadMonitor {
    poller: Poller,
    events: Events,
    next_check: MonoTime,
    is_polling_queue: bool,
    is_full: bool,
    next_warning: MonoTime,
    /// Since when events have waited beside an idle worker.
    stalled_since: Option<MonoTime>,
}

/// What the threads of the serving workers are doing.
#[derive(Default)]
struct Load {
    threads: usize,
    idle: usize,
    /// The threads that cannot take a request, with those that are `reading`.
    busy: usize,
    /// The threads that are between requests, and may be about to accept one.
    reading: usize,
    /// The requests in flight in asynchronous workers.
    in_flight: u32,
    /// Whether an asynchronous worker has room and is taking requests, so that a queue is only a burst.
    is_catching_up: bool,
    /// Whether a request has ended within the last [`STALL_CHECK_INTERVAL`].
    is_recent: bool,
}

impl Load {
    fn sample(pool: PoolView<'_>, now: MonoTime) -> Self {
        let mut load = Self::default();
        for slot in pool.children.serving_workers().flat_map(|worker| &worker.slots) {
            let activity = slot.activity();
            let is_reading = matches!(activity, Activity::Reading | Activity::Finishing);
            load.threads += 1;
            load.in_flight = load.in_flight.saturating_add(slot.in_flight());
            load.is_catching_up |= pool.settings.concurrency.is_some_and(|limit| slot.in_flight() < limit)
                && now < slot.started() + STALL_CHECK_INTERVAL;
            load.idle += usize::from(activity == Activity::Idle);
            load.busy += usize::from(is_reading || activity == Activity::Busy);
            load.reading += usize::from(is_reading);
            load.is_recent |= slot.ended() <= now && now < slot.ended() + STALL_CHECK_INTERVAL;
        }
        load
    }
}

impl LoadMonitor {
    pub(super) fn new(poller: &Poller, events: &Events) -> Self {
        Self {
            poller: poller.clone(),
            events: events.clone(),
            next_check: MonoTime::NEVER,
            is_polling_queue: false,
            is_full: false,
            next_warning: MonoTime::PAST,
            stalled_since: None,
        }
    }

    pub(super) fn deadline(&self) -> MonoTime {
        self.next_check
    }

    pub(super) fn check_now(&mut self) {
        self.next_check = MonoTime::PAST;
    }

    pub(super) fn check_soon(&mut self, now: MonoTime) {
        self.check_by(now + GROWING_INTERVAL);
    }

    fn check_by(&mut self, time: MonoTime) {
        self.next_check = self.next_check.min(time);
    }

    pub(super) fn check(&mut self, pool: PoolView<'_>, counters: &mut Counters, now: MonoTime) {
        self.next_check = MonoTime::NEVER;
        let (size, load) = (pool.policy.size(), Load::sample(pool, now));
        // The queue matters only to a pool that can grow or that publishes its figures.
        let is_monitored = size.min < size.max || load.busy > 0 && pool.settings.status_listen.is_some();
        let is_saturated = is_monitored && load.busy == load.threads;
        let has_standby = pool.settings.max_loops() > MIN_WAITERS;
        let has_events = (is_saturated || has_standby) && poll::is_readable(&pool.sockets.shared.queue);
        // To poll a queue that workers are serving would be to wake with each of them.
        self.poll_queue(pool, !has_events && (is_saturated || has_standby && !load.is_recent), now);

        let mut waiting = 0;
        if is_saturated && has_events {
            waiting = pool.sockets.parked.waiting().unwrap_or(1);
            let can_grow = size.wanted < size.max;
            self.check_by(now + if can_grow { GROWING_INTERVAL } else { FULL_INTERVAL });
            // A connection that has closed needs a worker too, to dispose of it.
            if can_grow && (waiting > 0 || size.wanted == 0) {
                self.events.push(Event::ScaleUp {
                    workers: waiting.max(1).div_ceil(pool.settings.requests_per_worker()),
                });
            }
        }
        let is_async = pool.settings.concurrency.is_some();
        counters.record_load(if is_async { load.in_flight } else { load.busy as u32 }, waiting);
        let is_at_max = pool.children.serving_workers().count() >= size.max as usize;
        let has_queue = load.busy > 0 && waiting as usize > load.reading && !load.is_catching_up;
        self.set_full(is_at_max && has_queue, pool, counters, now);

        if has_standby {
            self.check_stalled_queue(pool, has_events && load.idle > 0, now);
            if has_events || load.is_recent {
                self.check_by(now + STALL_CHECK_INTERVAL);
            }
        }
        if size.wanted > size.min {
            self.find_idle_workers(pool, now);
        }
    }

    fn set_full(&mut self, is_full: bool, pool: PoolView<'_>, counters: &mut Counters, now: MonoTime) {
        if is_full && !self.is_full {
            counters.times_full += 1;
            if self.next_warning <= now {
                self.next_warning = now + WARNING_INTERVAL;
                let size = pool.policy.size();
                let flag = if size.min < size.max { "--max-processes" } else { "--processes" };
                let other = if pool.settings.concurrency.is_some() { " or --concurrency" } else { "" };
                log_at!(
                    Warn,
                    "requests are waiting, and all {} workers are busy; raise {flag}{other}",
                    size.max
                );
            }
        }
        self.is_full = is_full;
    }

    /// Wakes standby workers if events have waited beside an idle worker for two checks in a row.
    fn check_stalled_queue(&mut self, pool: PoolView<'_>, is_stalled: bool, now: MonoTime) {
        let since = self.stalled_since.take().unwrap_or(now);
        if is_stalled && since + STALL_CHECK_INTERVAL <= now {
            pool.sockets.shared.standby.reset_count();
        } else if is_stalled {
            self.stalled_since = Some(since);
        }
    }

    fn poll_queue(&mut self, pool: PoolView<'_>, is_wanted: bool, now: MonoTime) {
        let queue = &pool.sockets.shared.queue;
        if self.is_polling_queue && !is_wanted {
            self.poller.remove(queue);
        } else if !self.is_polling_queue && is_wanted && self.poller.add(queue, Token::Queue).is_err() {
            return self.check_soon(now);
        }
        self.is_polling_queue = is_wanted;
    }

    /// The kernel wakes the worker that slept last, so under a light load the surplus really is idle.
    fn find_idle_workers(&mut self, pool: PoolView<'_>, now: MonoTime) {
        for worker in pool.children.serving_workers().rev() {
            let ChildState::Admitted { at } = worker.state else { continue };
            let last_used = (worker.slots.iter())
                .map(|slot| if slot.is_unused() { slot.ended().min(now) } else { now })
                .fold(at, MonoTime::max);
            match last_used.deadline_after(pool.settings.idle_timeout) {
                due if due <= now => self.events.push(Event::WorkerIdle { worker: worker.id }),
                due => self.check_by(due.max(now + GROWING_INTERVAL)),
            }
        }
    }
}
