//! What happens around every request, whichever loop reads it: hooks, the scoreboard and wear.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use nix::poll::PollFlags;

use super::context::{Site, lock};
use super::recycle::Gauge;
use crate::clock::Moment;
use crate::hooks;
use crate::ipc::channel::PATIENCE;
use crate::ipc::message::{Wear, WorkerReport};
use crate::ipc::scoreboard::worker_slot::Activity;
use crate::process::Process;
use crate::sys::{poll, signal, title};

/// How long a worker that has just worn out waits to be retired before it serves on. A quick
/// replacement makes the limit exact; a slow one leaves no gap.
pub(super) const HANDOVER: Duration = Duration::from_millis(20);
/// How often it reminds the manager.
pub(super) const REMINDER: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Dispatcher {
    pub(super) gauge: Gauge,
    /// How long after a request's deadline the manager steps in.
    pub(super) grace: Duration,
    /// What was last reported, and when.
    worn: Option<(Wear, Moment)>,
}

impl Dispatcher {
    pub(crate) fn new(site: &Site) -> Self {
        Self { gauge: Gauge::new(&site.settings, site.born), grace: Duration::ZERO, worn: None }
    }

    /// Starts the request's clock, and returns its deadline.
    pub(crate) fn begin(&self, site: &Site, label: &[u8]) -> Moment {
        let now = Moment::now();
        let deadline = now.limit(site.settings.request_timeout);
        site.seat.begin_request(now, deadline + self.grace, label);
        // It also orders the seat's new state before the look at the alarm.
        site.requests.fetch_add(1, SeqCst);
        site.wake_manager_by((deadline + self.grace).min(now.limit(site.settings.slow_after)));
        count_in_hand(site, 1);
        deadline
    }

    pub(super) fn before(site: &Site) {
        if let Some(hook) = &site.hooks.pre_dispatch {
            hooks::notify("pre_dispatch", || hook(Process::current()));
        }
    }

    pub(super) fn after(site: &Site) {
        if let Some(hook) = &site.hooks.post_dispatch {
            hooks::notify("post_dispatch", || hook(Process::current()));
        }
    }

    /// Stops the request's clock. Returns false if it was too late.
    pub(super) fn end(site: &Site, next: Activity) -> bool {
        let is_in_time = site.seat.end_request(Moment::now(), next);
        // A thread of several is not killed: its worker leaves, and nothing waits for it.
        if !is_in_time && site.settings.threads == 1 {
            // The kill is on its way, unless the manager dies first.
            let _ = poll::wait(&site.pool.lifeline, PollFlags::POLLIN, Moment::now() + PATIENCE);
        }
        count_in_hand(site, -1);
        is_in_time
    }

    /// Tells the manager if this worker should be replaced. Returns true when that is news.
    pub(super) fn check_wear(&mut self, site: &Site, has_served: bool) -> bool {
        let known = self.worn.map(|(wear, _)| wear);
        let wear = match known {
            _ if signal::stop_asked() => Some(Wear::Asked),
            None if has_served => self.gauge.check(site.requests.load(Relaxed)),
            known => known,
        };
        let Some(wear) = wear else { return false };
        let (now, is_news) = (Moment::now(), known != Some(wear));
        if is_news || self.worn.is_some_and(|(_, reported)| reported + REMINDER <= now) {
            site.report(&WorkerReport::Worn { wear });
            self.worn = Some((wear, now));
        }
        is_news
    }
}

/// Keeps the title true. With threads, it is written under the lock so that the last word is the latest.
fn count_in_hand(site: &Site, change: i32) {
    let mut in_hand = (site.settings.threads > 1).then(|| lock(&site.in_hand));
    let count = in_hand.as_deref_mut().map_or(change, |count| {
        *count += change;
        *count
    });
    title::set_state(if count > 0 { " (busy)" } else { " (idle)" });
}
