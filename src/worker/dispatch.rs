//! What happens around every request, whichever loop reads it: hooks, the scoreboard and wear.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::poll::PollFlags;

use super::site::Site;
use super::wear::Gauge;
use crate::clock::Moment;
use crate::hooks;
use crate::pool::channel::PATIENCE;
use crate::pool::message::{Wear, WorkerReport};
use crate::process::Process;
use crate::sys::{poll, signal, title};

/// How long a worker that has just worn out waits to be retired before it serves on. A quick
/// replacement makes the limit exact; a slow one leaves no gap.
pub(super) const HANDOVER: Duration = Duration::from_millis(20);
/// How soon after a request begins the manager of a pool that sizes itself looks for others waiting.
const SIZING_LOOK: Duration = Duration::from_millis(10);
/// How often it reminds the manager.
pub(super) const REMINDER: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Dispatcher {
    pub(super) gauge: Gauge,
    /// How long after a request's deadline the manager steps in.
    pub(super) grace: Duration,
    /// What was last reported, and when.
    worn: Option<(Wear, Moment)>,
}

impl Dispatcher {
    pub(super) fn new(site: &Site) -> Self {
        Self { gauge: Gauge::new(&site.settings, site.born), grace: Duration::ZERO, worn: None }
    }

    /// Starts the request's clock, and returns its deadline.
    pub(super) fn begin(&self, site: &Site, label: &[u8]) -> Moment {
        let now = Moment::now();
        let deadline = now.limit(site.settings.request_timeout);
        site.seat.begin_request(now, deadline + self.grace, label);
        site.wake_manager_by(deadline + self.grace);
        let settings = &site.settings;
        let is_elastic = settings.max_processes.is_some() && settings.max_processes > settings.processes;
        site.wake_manager_by(now.limit(settings.slow_after).min(if is_elastic {
            now + SIZING_LOOK
        } else {
            Moment::NEVER
        }));
        site.requests.fetch_add(1, Relaxed);
        if settings.threads == 1 || site.in_hand.fetch_add(1, Relaxed) == 0 {
            title::set_state(" (busy)");
        }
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

    /// Stops the request's clock.
    pub(super) fn end(site: &Site) {
        // A thread of several is not killed: its worker leaves, and nothing waits for it.
        if !site.seat.end_request(Moment::now()) && site.settings.threads == 1 {
            // The kill is on its way, unless the manager dies first.
            let _ = poll::wait(&site.pool.lifeline, PollFlags::POLLIN, Moment::now() + PATIENCE);
        }
        if site.settings.threads == 1 || site.in_hand.fetch_sub(1, Relaxed) == 1 {
            title::set_state(" (idle)");
        }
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
