//! The `pm_*` functions, for a request loop that belongs to another FastCGI library.
//!
//! That loop blocks where no order can reach it, so a thread watches for the order to leave.

use std::sync::{Mutex, Once, OnceLock};
use std::time::Duration;
use std::{process, thread};

use super::dispatch::{Dispatcher, HANDOVER, REMINDER};
use super::site::{Site, lock};
use crate::clock::Moment;
use crate::error::{Context, Error};
use crate::pool::message::WorkerReport;
use crate::pool::seat::Activity;
use crate::sys::{poll, signal, title};

/// A loop that has run this long, or has had a request, counts as ready.
const PROBATION: Duration = Duration::from_millis(100);
/// An idle worker that is told to leave waits this long for one more request. On a busy pool it gets
/// one and leaves after it, which is safe; leaving from `accept` may race a new connection.
const LAST_CALL: Duration = Duration::from_millis(50);

static WORKER: OnceLock<Foreign> = OnceLock::new();

struct Foreign {
    site: Site,
    ready: Once,
    /// The dispatcher, and how many requests are between the two calls.
    state: Mutex<(Dispatcher, usize)>,
}

pub(crate) fn start(site: Site) -> Result<(), Error> {
    if let Some(listener) = site.pool.listeners.first() {
        nix::unistd::dup2_stdin(&listener.socket).trying_to("put the listener on descriptor 0")?;
    }
    site.seat.set_activity(Activity::Idle);
    title::set_state(" (idle)");
    let worker = WORKER.get_or_init(|| Foreign {
        state: Mutex::new((Dispatcher::new(&site), 0)),
        ready: Once::new(),
        site,
    });
    let mask = signal::block_wake().trying_to("set up signals")?;
    thread::Builder::new()
        .name("fcgi-pm".into())
        .spawn(move || worker.watch(&mask))
        .trying_to("start a thread")?;
    Ok(())
}

/// Marks the start of a request in a loop that [`pm_manage`](crate::pm_manage) wraps. Until the
/// matching [`pm_post_dispatch`], a stop waits for it. Without `pm_manage` it does nothing.
pub fn pm_pre_dispatch() {
    let Some(worker) = WORKER.get() else { return };
    worker.announce();
    {
        let mut state = lock(&worker.state);
        state.1 += 1;
        state.0.begin(&worker.site, b"");
    }
    Dispatcher::before(&worker.site);
}

/// Marks the end of a request, whose response must have been sent. If the worker is to leave and has
/// no other request in hand, this exits the process, without running destructors.
pub fn pm_post_dispatch() {
    let Some(worker) = WORKER.get() else { return };
    Dispatcher::after(&worker.site);
    let has_worn_out = {
        let (dispatcher, in_hand) = &mut *lock(&worker.state);
        *in_hand = in_hand.saturating_sub(1);
        if *in_hand == 0 {
            Dispatcher::end(&worker.site);
        }
        dispatcher.check_wear(&worker.site, true)
    };
    if has_worn_out {
        thread::sleep(HANDOVER);
    }
    worker.leave_if_due();
}

impl Foreign {
    fn announce(&self) {
        self.ready.call_once(|| {
            self.site.report(&WorkerReport::Ready);
        });
    }

    fn watch(&self, mask: &nix::sys::signal::SigSet) {
        let ready_at = Moment::now() + PROBATION;
        while !self.site.must_leave() {
            let now = Moment::now();
            if now >= ready_at {
                self.announce();
            }
            lock(&self.state).0.check_wear(&self.site, false);
            let reminder = if signal::stop_asked() { now + REMINDER } else { Moment::NEVER };
            if poll::doze(&self.site.pool.lifeline, if now < ready_at { ready_at } else { reminder }, mask) {
                self.site.lifeline_closed();
            }
        }
        if self.site.seat.is_retired() && !self.site.pool.board.is_stopping() {
            thread::sleep(LAST_CALL);
        }
        self.leave_if_due();
    }

    fn leave_if_due(&self) {
        // Held through the exit, so that no request begins.
        let state = lock(&self.state);
        if state.1 == 0 && self.site.must_leave() {
            self.site.report(&WorkerReport::Leaving);
            self.site.leave();
            process::exit(0);
        }
    }
}
