//! The queue timeout: noting since when each connection waits for a worker, and waking the shedder.
//!
//! Workers do nothing for this. The manager samples the event queue while the pool has work, and otherwise
//! polls it, so an idle pool never wakes.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use super::children::Children;
use super::poller::{Poller, Token};
use super::sockets::Sockets;
use crate::clock::MonoTime;
use crate::ipc::{Activity, QueueCounter};
use crate::logging::log_at;
use crate::settings::Settings;
use crate::sys::{self, poll};

/// The time between samples is a twentieth of the timeout, within these bounds.
const MIN_INTERVAL: Duration = Duration::from_millis(2);
const MAX_INTERVAL: Duration = Duration::from_millis(20);
/// Shedding has ended when workers take requests again, and none has been refused for this long.
const RECOVERY_DELAY: Duration = Duration::from_secs(2);
/// How many connections one sample accepts from a listener, so that the manager's other work gets its turn.
const ACCEPT_LIMIT: u32 = 1024;

/// Call [`check`](Self::check) whenever the [`deadline`](Self::deadline) has come.
pub(super) struct QueueTimer {
    poller: Poller,
    /// A duplicate of the event queue, since the load monitor polls it too.
    queue: OwnedFd,
    is_polling: bool,
    next_check: MonoTime,
    last_check: MonoTime,
    had_events: bool,
    /// When a worker last began or ended a request.
    last_progress: MonoTime,
    arrivals: Vec<Arrivals>,
    /// Since when the oldest request that is waiting has done so.
    pub(super) oldest: MonoTime,
    /// How many requests had been shed at the last sample.
    shed: u64,
    shedding: Option<Shedding>,
}

struct Shedding {
    shed_before: u64,
    last_refusal: MonoTime,
}

/// When the connections in a listener's queue were first seen. An entry covers those before its number.
#[derive(Clone, Default)]
struct Arrivals(VecDeque<(u64, MonoTime)>);

impl Arrivals {
    /// Records that the queue now holds the connections from number `first` to before `end`.
    fn update(&mut self, first: u64, end: u64, now: MonoTime) {
        // Connections can leave uncounted, as when another pool shares the socket.
        self.0.iter_mut().for_each(|(bound, _)| *bound = end.min(*bound));
        self.0.retain(|&(bound, _)| bound > first);
        if self.seen_by(now).max(first) < end {
            self.0.push_back((end, now));
        }
    }

    fn first_seen(&self, number: u64) -> MonoTime {
        self.0.iter().find(|&&(bound, _)| number < bound).map_or(MonoTime::NEVER, |&(_, at)| at)
    }

    /// The connections before this number had arrived by `time`.
    fn seen_by(&self, time: MonoTime) -> u64 {
        self.0.iter().rfind(|&&(_, at)| at <= time).map_or(0, |&(bound, _)| bound)
    }
}

impl QueueTimer {
    pub(super) fn new(poller: &Poller, sockets: &Sockets) -> io::Result<Self> {
        Ok(Self {
            poller: poller.clone(),
            queue: sockets.shared.queue.as_fd().try_clone_to_owned()?,
            is_polling: false,
            next_check: MonoTime::PAST,
            last_check: MonoTime::PAST,
            had_events: false,
            last_progress: MonoTime::PAST,
            arrivals: vec![Arrivals::default(); sockets.shared.listeners.len()],
            oldest: MonoTime::NEVER,
            shed: 0,
            shedding: None,
        })
    }

    pub(super) fn deadline(&self) -> MonoTime {
        self.next_check
    }

    /// Call this when the event queue is readable, and when the settings have changed.
    pub(super) fn wake(&mut self) {
        if self.is_polling || self.next_check == MonoTime::NEVER {
            self.next_check = MonoTime::PAST;
        }
    }

    pub(super) fn check(
        &mut self,
        settings: &Settings,
        sockets: &mut Sockets,
        children: &Children,
        now: MonoTime,
    ) {
        let timeout = settings.queue_timeout;
        let slots = || children.serving_workers().flat_map(|worker| &worker.slots);
        let progress =
            slots().map(|slot| slot.started().max(slot.ended())).filter(|&at| at <= MonoTime::now());
        self.last_progress = progress.fold(self.last_progress, MonoTime::max);
        let has_events = !timeout.is_zero() && poll::is_readable(&self.queue);
        // A worker that seems idle may be stopped, so events that stay count too.
        let is_full =
            has_events && (self.had_events || slots().all(|slot| slot.activity() != Activity::Idle));

        self.oldest = MonoTime::NEVER;
        for index in 0..self.arrivals.len() {
            if is_full && !sockets.shared.scoreboard.is_drained(index) {
                self.time_listener(index, settings, sockets, now);
            } else if !std::mem::take(&mut self.arrivals[index]).0.is_empty() {
                sockets.shared.scoreboard.accept_queue(index).publish(0, 0);
            }
        }
        if is_full {
            let marked = sockets.parked.mark_queued(self.last_check, now);
            self.oldest = self.oldest.min(marked.oldest);
            if marked.has_cleanup || self.oldest + timeout <= now {
                children.wake_shedder();
            }
        }
        self.log_shedding(sockets.shared.scoreboard.total(QueueCounter::Shed), timeout, now);

        let is_active = has_events || self.last_progress >= self.last_check || self.shedding.is_some();
        self.poll_queue(!timeout.is_zero() && !is_active);
        let is_waiting = self.is_polling || timeout.is_zero() && self.shedding.is_none();
        // Sampling takes no more than a tenth of the time, however many connections there are.
        let interval = (timeout / 20).clamp(MIN_INTERVAL, MAX_INTERVAL).max(MonoTime::now().since(now) * 10);
        self.next_check = if is_waiting { MonoTime::NEVER } else { now + interval.min(MAX_INTERVAL * 5) };
        (self.last_check, self.had_events) = (now, has_events);
    }

    /// Parks the connections that were queued at the last sample too, each with its time. Those that find no
    /// slot stay in the listener's queue, and are known by their numbers.
    fn time_listener(&mut self, index: usize, settings: &Settings, sockets: &mut Sockets, now: MonoTime) {
        let (listener, arrivals) = (&sockets.shared.listeners[index], &mut self.arrivals[index]);
        let queue = sockets.shared.scoreboard.accept_queue(index);
        // In this order, a worker that accepts in between makes the count too low, and never too high.
        let (first, length) = (queue.accepted(), sys::queue::length(&listener.socket, listener.is_tcp()));
        arrivals.update(first, first.saturating_add(length.unwrap_or(1).into()), now);
        for _ in 0..ACCEPT_LIMIT {
            let since = arrivals.first_seen(queue.accepted()).min(now);
            // If the kernel does not tell the length, a connection can be timed only by accepting it.
            let is_due = since < now || length.is_none();
            if !is_due
                || !sockets.parked.adopt_queued(index, since, now.deadline_after(settings.read_timeout))
            {
                break;
            }
        }
        queue.publish(arrivals.seen_by(now), arrivals.seen_by(now - settings.queue_timeout));
        self.oldest = self.oldest.min(arrivals.first_seen(queue.accepted()));
    }

    fn log_shedding(&mut self, shed: u64, timeout: Duration, now: MonoTime) {
        let shed_before = std::mem::replace(&mut self.shed, shed);
        match &mut self.shedding {
            None if shed > shed_before => {
                let timeout = humantime::format_duration(timeout);
                log_at!(Warn, "load shedding began: requests that wait {timeout} for a worker get 503");
                self.shedding = Some(Shedding { shed_before, last_refusal: now });
            }
            Some(shedding) if shed > shed_before => shedding.last_refusal = now,
            Some(Shedding { shed_before, last_refusal })
                if *last_refusal + RECOVERY_DELAY <= now
                    && self.last_progress + MAX_INTERVAL > *last_refusal =>
            {
                log_at!(Info, "load shedding ended: {} got 503", requests(shed.saturating_sub(*shed_before)));
                self.shedding = None;
            }
            _ => {}
        }
    }

    fn poll_queue(&mut self, is_wanted: bool) {
        if self.is_polling && !is_wanted {
            self.poller.remove(&self.queue);
        }
        self.is_polling =
            is_wanted && (self.is_polling || self.poller.add(&self.queue, Token::Queue).is_ok());
    }
}

fn requests(count: u64) -> String {
    format!("{count} request{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_keeps_the_time_at_which_it_was_first_seen() {
        let mut arrivals = Arrivals::default();
        arrivals.update(10, 13, MonoTime(1));
        arrivals.update(11, 13, MonoTime(2));
        arrivals.update(12, 15, MonoTime(3));
        assert_eq!([12, 13, 14, 15].map(|number| arrivals.first_seen(number).0), [1, 3, 3, u64::MAX]);
        assert_eq!([0, 2, 3].map(|time| arrivals.seen_by(MonoTime(time))), [0, 13, 15]);
    }

    #[test]
    fn a_new_connection_does_not_get_the_time_of_one_that_left_uncounted() {
        let mut arrivals = Arrivals::default();
        arrivals.update(0, 5, MonoTime(1));
        arrivals.update(0, 1, MonoTime(2));
        arrivals.update(0, 2, MonoTime(3));
        assert_eq!([0, 1].map(|number| arrivals.first_seen(number).0), [1, 3]);
    }
}
