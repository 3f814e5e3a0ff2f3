//! A worker with several threads. Each runs the ordinary loop on a seat of its own; the main thread
//! speaks for the process and keeps their time.
//!
//! A thread cannot be killed alone. So when a request is over its time, its connection is cut at
//! once, the worker is replaced, and it exits when its other threads have finished.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, Thread};
use std::time::Duration;

use crate::clock::MonoTime;
use crate::error::{BoxError, Error};
use crate::hooks;
use crate::ipc::message::{FromChild, RecycleReason};
use crate::logging::log_at;
use crate::sys;
use crate::worker::handler::{self, Handler};
use crate::worker::{Worker, WorkerContext};

/// As much as a main thread has, so that a handler works the same with threads and without.
const STACK_SIZE: usize = 8 << 20;
/// How long after the main thread the manager steps in, in case the whole process is stuck.
const BACKSTOP: Duration = Duration::from_secs(1);

/// The main thread, as the others see it.
pub(crate) struct Watchdog {
    thread: Thread,
    /// It has seen no request for a whole request timeout, and sleeps until it is told of one.
    is_asleep: AtomicBool,
}

impl Watchdog {
    /// Call it once a request's deadline is on the seat.
    pub(crate) fn mind_the_time(&self) {
        if self.is_asleep.load(SeqCst) {
            self.thread.unpark();
        }
    }
}

struct Lane {
    context: Arc<WorkerContext>,
    has_ended: AtomicBool,
}

pub(crate) fn serve<H: Handler>(
    context: &WorkerContext,
    make: &(impl Fn(&WorkerContext) -> Result<H, BoxError> + Sync),
) -> Result<(), Error> {
    let watchdog = Arc::new(Watchdog { thread: thread::current(), is_asleep: AtomicBool::new(false) });
    let lanes: Vec<_> = context
        .lanes()
        .map(|context| Lane { context: context.into(), has_ended: AtomicBool::new(false) })
        .collect();
    let (is_admitted, (prepared, outcomes)) = (OnceLock::new(), mpsc::channel());
    thread::scope(|scope| {
        for (number, lane) in (1..).zip(&lanes) {
            let (prepared, is_admitted, watchdog) = (prepared.clone(), &is_admitted, &watchdog);
            let job = move || {
                match handler::prepare(&lane.context, number, make) {
                    Ok(handler) if prepared.send(Ok(())).is_ok() && *is_admitted.wait() => {
                        run(lane, handler, watchdog)
                    }
                    Ok(_) => {}
                    Err(error) => drop(prepared.send(Err(error))),
                }
                lane.has_ended.store(true, SeqCst);
                watchdog.thread.unpark();
            };
            if let Err(error) = thread::Builder::new()
                .name(format!("worker-{number}"))
                .stack_size(STACK_SIZE)
                .spawn_scoped(scope, job)
            {
                context.fail(&format_args!("cannot start thread {number}: {error}"));
            }
        }
        if let Some(error) = outcomes.iter().take(lanes.len()).find_map(Result::err) {
            context.fail(&error);
        }
        is_admitted.get_or_init(|| context.report_ready());
        let some_are_stuck = keep_time(context, &lanes, &watchdog);
        context.report_exiting();
        context.leave();
        if some_are_stuck {
            std::process::exit(1);
        }
    });
    Ok(())
}

fn run(lane: &Lane, handler: impl Handler, watchdog: &Arc<Watchdog>) {
    let mut worker = Worker::new(lane.context.clone());
    worker.watchdog = Some(watchdog.clone());
    // A panic between requests must not end the thread unnoticed.
    if let Err(error) = hooks::contain(|| handler::run(&mut worker, handler, BACKSTOP)) {
        // The other threads finish what they have; an exit from here would lose it.
        log_at!(Error, "a thread cannot go on: {error}");
        lane.context.report(&FromChild::WantsRecycle { reason: RecycleReason::ThreadFailed });
    }
}

/// Returns when every thread has ended or is stuck, and says whether any is stuck.
fn keep_time(context: &WorkerContext, lanes: &[Lane], watchdog: &Watchdog) -> bool {
    let mut was_quiet = false;
    loop {
        // Set before the look, so that a request is either seen or announced.
        watchdog.is_asleep.store(was_quiet, SeqCst);
        let now = MonoTime::now();
        let next =
            lanes.iter().map(|lane| cut_if_overdue(&lane.context, now)).min().unwrap_or(MonoTime::NEVER);
        let running = || lanes.iter().filter(|lane| !lane.has_ended.load(SeqCst));
        // A thread whose request was condemned takes no other, even if it comes back.
        if running().all(|lane| lane.context.slot.is_timed_out()) {
            return running().count() > 0;
        }
        // No request that begins from now on is due before a whole timeout has passed.
        let sleeps = was_quiet && next == MonoTime::NEVER;
        was_quiet = next == MonoTime::NEVER
            && lanes.iter().all(|lane| {
                lane.context.slot.ended().deadline_after(context.settings.request_timeout) <= now
            });
        watchdog.is_asleep.store(sleeps, SeqCst);
        match if sleeps {
            None
        } else {
            next.min(now.deadline_after(context.settings.request_timeout)).remaining()
        } {
            Some(time) => thread::park_timeout(time),
            None => thread::park(),
        }
    }
}

/// Returns when the thread's request is due, if it has one that is not overdue.
fn cut_if_overdue(lane: &WorkerContext, now: MonoTime) -> MonoTime {
    let in_slot = lane.slot.deadline();
    if in_slot > now + BACKSTOP {
        return if in_slot == MonoTime::NEVER { in_slot } else { now + in_slot.since(now + BACKSTOP) };
    }
    // Held so that the thread cannot go on to another connection in between.
    let mut tether = lane.tether.as_ref().map(crate::sync::lock);
    let request = lane.slot.request().unwrap_or_default();
    if lane.slot.mark_timed_out(in_slot) {
        if let Some(socket) = tether.as_mut().and_then(|tether| tether.take()) {
            sys::socket::reset(&socket);
        }
        drop(tether);
        log_at!(
            Warn,
            "{request} is over the request timeout, after {:.1}s",
            now.since(lane.slot.started()).as_secs_f64()
        );
        lane.report(&FromChild::WantsRecycle { reason: RecycleReason::Stuck });
    }
    MonoTime::NEVER
}
