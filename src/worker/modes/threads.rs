//! A worker with several threads. Each runs the ordinary loop on a seat of its own; the main thread
//! speaks for the process and keeps their time.
//!
//! A thread cannot be killed alone. So when a request is over its time, its connection is cut at
//! once, the worker is replaced, and it exits when its other threads have finished.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, Thread};
use std::time::Duration;

use crate::clock::Moment;
use crate::error::{BoxError, Error};
use crate::hooks;
use crate::ipc::message::{Wear, WorkerReport};
use crate::logging::say;
use crate::sys;
use crate::worker::handler::{self, Handler};
use crate::worker::{Site, Worker};

/// As much as a main thread has, so that a handler works the same with threads and without.
const STACK_SIZE: usize = 8 << 20;
/// How long after the main thread the manager steps in, in case the whole process is stuck.
const BACKSTOP: Duration = Duration::from_secs(1);

/// The main thread, as the others see it.
pub(crate) struct Timekeeper {
    thread: Thread,
    /// It has seen no request for a whole request timeout, and sleeps until it is told of one.
    is_asleep: AtomicBool,
}

impl Timekeeper {
    /// Call it once a request's deadline is on the seat.
    pub(crate) fn mind_the_time(&self) {
        if self.is_asleep.load(SeqCst) {
            self.thread.unpark();
        }
    }
}

struct Lane {
    site: Arc<Site>,
    has_ended: AtomicBool,
}

pub(crate) fn serve<H: Handler>(
    site: &Site,
    make: &(impl Fn(&Site) -> Result<H, BoxError> + Sync),
) -> Result<(), Error> {
    let timekeeper = Arc::new(Timekeeper { thread: thread::current(), is_asleep: AtomicBool::new(false) });
    let lanes: Vec<_> =
        site.lanes().map(|site| Lane { site: site.into(), has_ended: AtomicBool::new(false) }).collect();
    let (is_admitted, (prepared, outcomes)) = (OnceLock::new(), mpsc::channel());
    thread::scope(|scope| {
        for (number, lane) in (1..).zip(&lanes) {
            let (prepared, is_admitted, timekeeper) = (prepared.clone(), &is_admitted, &timekeeper);
            let job = move || {
                match handler::prepare(&lane.site, number, make) {
                    Ok(handler) if prepared.send(Ok(())).is_ok() && *is_admitted.wait() => {
                        run(lane, handler, timekeeper)
                    }
                    Ok(_) => {}
                    Err(error) => drop(prepared.send(Err(error))),
                }
                lane.has_ended.store(true, SeqCst);
                timekeeper.thread.unpark();
            };
            if let Err(error) = thread::Builder::new()
                .name(format!("worker-{number}"))
                .stack_size(STACK_SIZE)
                .spawn_scoped(scope, job)
            {
                site.fail(&format_args!("cannot start thread {number}: {error}"));
            }
        }
        if let Some(error) = outcomes.iter().take(lanes.len()).find_map(Result::err) {
            site.fail(&error);
        }
        is_admitted.get_or_init(|| site.report_for_duty());
        let some_are_stuck = keep_time(site, &lanes, &timekeeper);
        site.report_leaving();
        site.leave();
        if some_are_stuck {
            std::process::exit(1);
        }
    });
    Ok(())
}

fn run(lane: &Lane, handler: impl Handler, timekeeper: &Arc<Timekeeper>) {
    let mut worker = Worker::new(lane.site.clone());
    worker.overseer = Some(timekeeper.clone());
    // A panic between requests must not end the thread unnoticed.
    if let Err(error) = hooks::contain(|| handler::run(&mut worker, handler, BACKSTOP)) {
        // The other threads finish what they have; an exit from here would lose it.
        say!(Error, "a thread cannot go on: {error}");
        lane.site.report(&WorkerReport::Worn { wear: Wear::ThreadFailed });
    }
}

/// Returns when every thread has ended or is stuck, and says whether any is stuck.
fn keep_time(site: &Site, lanes: &[Lane], timekeeper: &Timekeeper) -> bool {
    let mut was_quiet = false;
    loop {
        // Set before the look, so that a request is either seen or announced.
        timekeeper.is_asleep.store(was_quiet, SeqCst);
        let now = Moment::now();
        let next = lanes.iter().map(|lane| cut_if_overdue(&lane.site, now)).min().unwrap_or(Moment::NEVER);
        let running = || lanes.iter().filter(|lane| !lane.has_ended.load(SeqCst));
        // A thread whose request was condemned takes no other, even if it comes back.
        if running().all(|lane| lane.site.seat.is_condemned()) {
            return running().count() > 0;
        }
        // No request that begins from now on is due before a whole timeout has passed.
        let sleeps = was_quiet && next == Moment::NEVER;
        was_quiet = next == Moment::NEVER
            && lanes.iter().all(|lane| lane.site.seat.ended().limit(site.settings.request_timeout) <= now);
        timekeeper.is_asleep.store(sleeps, SeqCst);
        match if sleeps { None } else { next.min(now.limit(site.settings.request_timeout)).remaining() } {
            Some(time) => thread::park_timeout(time),
            None => thread::park(),
        }
    }
}

/// Returns when the thread's request is due, if it has one that is not overdue.
fn cut_if_overdue(lane: &Site, now: Moment) -> Moment {
    let on_seat = lane.seat.deadline();
    if on_seat > now + BACKSTOP {
        return if on_seat == Moment::NEVER { on_seat } else { now + on_seat.since(now + BACKSTOP) };
    }
    // Held so that the thread cannot go on to another connection in between.
    let mut tether = lane.tether.as_ref().map(crate::worker::context::lock);
    let request = lane.seat.request().unwrap_or_default();
    if lane.seat.condemn(on_seat) {
        if let Some(socket) = tether.as_mut().and_then(|tether| tether.take()) {
            sys::socket::reset(&socket);
        }
        drop(tether);
        say!(
            Warn,
            "{request} is over the request timeout, after {:.1}s",
            now.since(lane.seat.started()).as_secs_f64()
        );
        lane.report(&WorkerReport::Worn { wear: Wear::Stuck });
    }
    Moment::NEVER
}
