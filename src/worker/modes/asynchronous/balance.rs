//! Spreading requests over asynchronous workers.
//!
//! The kernel gives each event to the worker that slept last, and a worker whose requests only wait is back
//! at once, so it would get them all. A worker with more than its share therefore gives the others a head
//! start on the next event. It still takes one that they leave, so no request depends on them.

use std::thread;
use std::time::Duration;

use nix::sys::signal::SigSet;

use crate::clock::MonoTime;
use crate::ipc::{Activity, AsyncLoad};
use crate::process::Process;
use crate::settings::Settings;
use crate::sys::poll;
use crate::worker::context::WorkerContext;

/// The head start for each request that a worker has above the mean.
const DELAY_PER_REQUEST: Duration = Duration::from_micros(100);
const MAX_DELAY: Duration = Duration::from_millis(2);
/// A worker that has been away from the queue for this long is not counted on to take an event.
const ABSENCE_LIMIT: Duration = Duration::from_millis(20);

pub(super) struct Balancer {
    number: u32,
    /// Workers with higher numbers were added for a peak. They take only what the others leave, so that they
    /// become idle after it, and are retired.
    last_permanent: u32,
    /// The last request stayed in flight. One that ends at once adds no load, and so causes no delay.
    has_grown: bool,
}

impl Balancer {
    pub(super) fn new(settings: &Settings) -> Self {
        let last_permanent = if settings.is_elastic() { settings.processes() } else { u32::MAX };
        Self { number: Process::current().number(), last_permanent, has_grown: false }
    }

    pub(super) fn note_growth(&mut self) {
        self.has_grown = true;
    }

    /// Returns whether a worker with `in_flight` requests should take the next event. If not, it has waited
    /// for something, and must check its state again.
    pub(super) fn wait_for_turn(&mut self, context: &WorkerContext, in_flight: u32, mask: &SigSet) -> bool {
        let queue = &context.shared.queue;
        if self.delay(context, in_flight).is_some() {
            context.slot.set_activity(Activity::Idle);
            if !poll::wait_interruptible(queue, MonoTime::NEVER, mask) {
                return false;
            }
            // The loads have changed during that wait.
            let in_flight = context.slot.in_flight();
            if let Some(delay) = self.delay(context, in_flight) {
                // Signals stay pending during this sleep, for the next wait to see.
                thread::sleep(delay);
                if !poll::is_readable(queue) {
                    return false;
                }
            }
        }
        self.has_grown = false;
        true
    }

    /// The head start that the other workers should have, if any.
    fn delay(&self, context: &WorkerContext, in_flight: u32) -> Option<Duration> {
        let is_temporary = self.number > self.last_permanent;
        if !is_temporary && (!self.has_grown || in_flight == 0) {
            return None;
        }
        let now = MonoTime::now();
        let peers = context.shared.scoreboard.async_workers(context.slot_id);
        let mut peers = peers.filter(|peer| peer.is_waiting || now < peer.last_request + ABSENCE_LIMIT);
        if is_temporary {
            let limit = context.settings.requests_per_worker();
            let has_room = |peer: AsyncLoad| peer.number < self.number && peer.in_flight < limit;
            // Events that are waiting already show that the others do not keep up.
            let is_spare =
                peers.any(has_room) && (self.has_grown || !poll::is_readable(&context.shared.queue));
            return is_spare.then_some(MAX_DELAY / 2);
        }
        let loads = peers.filter(|peer| peer.number <= self.last_permanent).map(|peer| peer.in_flight);
        delay_for(in_flight, loads)
    }
}

/// A worker may be an eighth above the mean, so that a busy pool is not slowed by chance differences.
fn delay_for(own: u32, others: impl Iterator<Item = u32>) -> Option<Duration> {
    let own = u64::from(own);
    let (workers, total) =
        others.fold((1, own), |(workers, total), load| (workers + 1, total + u64::from(load)));
    let excess = u32::try_from(own.saturating_sub(total / workers)).unwrap_or(u32::MAX);
    (own * workers * 8 > total * 9).then(|| DELAY_PER_REQUEST.saturating_mul(excess).min(MAX_DELAY))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_worker_well_above_the_mean_is_delayed() {
        let delay = |own, others: &[u32]| delay_for(own, others.iter().copied());
        assert_eq!(delay(200, &[]), None);
        assert_eq!(delay(3, &[3, 4]), None);
        assert_eq!(delay(105, &[95]), None);
        assert_eq!(delay(1, &[0]), Some(DELAY_PER_REQUEST));
        assert_eq!(delay(200, &[0, 0]), Some(MAX_DELAY));
        assert_eq!(delay(1, &[u32::MAX; 3]), None);
    }
}
