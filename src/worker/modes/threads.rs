//! A worker with several threads. Each runs the ordinary loop with a scoreboard slot of its own. The main
//! thread is the watchdog: it reports to the manager for the process, and enforces the request timeout.
//!
//! A thread cannot be killed alone. So when a request times out, its connection is reset at once, the worker
//! is replaced, and it exits when its other threads have finished.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use crate::clock::MonoTime;
use crate::error::BoxError;
use crate::hooks;
use crate::ipc::{FromChild, RecycleReason};
use crate::logging::log_at;
use crate::sync::lock;
use crate::sys;
use crate::worker::context::{Mode, Watchdog};
use crate::worker::handler::{self, Handler};
use crate::worker::{Worker, WorkerContext};

/// The stack size of a main thread, so that a handler works the same with threads and without.
const STACK_SIZE: usize = 8 << 20;
/// How long after the watchdog the manager enforces a timeout, in case the whole process is stuck.
const MANAGER_GRACE: Duration = Duration::from_secs(1);

struct ServingThread {
    context: Arc<WorkerContext>,
    has_exited: AtomicBool,
}

pub(crate) fn serve<H: Handler>(
    context: &WorkerContext,
    make: &(impl Fn(&WorkerContext) -> Result<H, BoxError> + Sync),
) {
    let watchdog = Arc::new(Watchdog { thread: thread::current(), is_asleep: AtomicBool::new(false) });
    let new_thread = |slot_id| ServingThread {
        context: context.derive(slot_id, Mode::Thread(watchdog.clone())),
        has_exited: AtomicBool::new(false),
    };
    let threads: Vec<_> = context.slot_id.row(context.settings.threads).map(new_thread).collect();
    let is_admitted = OnceLock::new();
    let (prepared, outcomes) = mpsc::channel();
    thread::scope(|scope| {
        for (number, serving) in (1..).zip(&threads) {
            let (prepared, is_admitted, watchdog) = (prepared.clone(), &is_admitted, &watchdog);
            let job = move || {
                match handler::prepare(&serving.context, number, make) {
                    Ok(handler) if prepared.send(Ok(())).is_ok() && *is_admitted.wait() => {
                        run(serving, handler)
                    }
                    Ok(_) => {}
                    Err(error) => drop(prepared.send(Err(error))),
                }
                serving.has_exited.store(true, SeqCst);
                watchdog.thread.unpark();
            };
            let builder = thread::Builder::new().name(format!("worker-{number}")).stack_size(STACK_SIZE);
            if let Err(error) = builder.spawn_scoped(scope, job) {
                context.fail(&format_args!("cannot start thread {number}: {error}"));
            }
        }
        if let Some(error) = outcomes.iter().take(threads.len()).find_map(Result::err) {
            context.fail(&error);
        }
        is_admitted.get_or_init(|| context.report_ready());
        let some_are_stuck = run_watchdog(context, &threads, &watchdog);
        context.report_exiting();
        context.shut_down();
        if some_are_stuck {
            std::process::exit(1);
        }
    });
}

fn run(serving: &ServingThread, handler: impl Handler) {
    let mut worker = Worker::new(serving.context.clone());
    // A panic between requests must not end the thread unnoticed.
    if let Err(error) = hooks::contain(|| handler::run(&mut worker, handler, MANAGER_GRACE)) {
        // The other threads finish their requests; an exit from here would lose them.
        log_at!(Error, "a thread has failed: {error}");
        serving.context.report(&FromChild::WantsRecycle { reason: RecycleReason::ThreadFailed });
    }
}

/// Returns when every thread has exited or is stuck, and says whether any is stuck.
fn run_watchdog(context: &WorkerContext, threads: &[ServingThread], watchdog: &Watchdog) -> bool {
    let timeout = context.settings.request_timeout;
    let mut was_quiet = false;
    loop {
        // The flag is set before the check, so a new request is either seen here or unparks this thread.
        watchdog.is_asleep.store(was_quiet, SeqCst);
        let now = MonoTime::now();
        let next = MonoTime::earliest(threads.iter().map(|it| abort_if_overdue(&it.context, now)));
        let running = || threads.iter().filter(|serving| !serving.has_exited.load(SeqCst));
        // A thread whose request has timed out takes no other, even if its handler returns.
        if running().all(|serving| serving.context.slot.is_timed_out()) {
            return running().count() > 0;
        }
        // No request that begins from now on is due before a whole timeout has passed.
        let sleeps = was_quiet && next == MonoTime::NEVER;
        was_quiet = next == MonoTime::NEVER
            && threads.iter().all(|serving| serving.context.slot.ended().deadline_after(timeout) <= now);
        watchdog.is_asleep.store(sleeps, SeqCst);
        let wakeup = if sleeps { MonoTime::NEVER } else { next.min(now.deadline_after(timeout)) };
        match wakeup.remaining() {
            Some(time) => thread::park_timeout(time),
            None => thread::park(),
        }
    }
}

/// Resets the connection of an overdue request. Otherwise returns the request's deadline, if there is one.
fn abort_if_overdue(context: &WorkerContext, now: MonoTime) -> MonoTime {
    let kill_at = context.slot.deadline();
    if kill_at > now + MANAGER_GRACE {
        return if kill_at == MonoTime::NEVER { kill_at } else { now + kill_at.since(now + MANAGER_GRACE) };
    }
    // The lock is held so that the thread cannot go on to another connection in between.
    let mut abort_handle = context.abort_handle.as_ref().map(lock);
    let request = context.slot.request().unwrap_or_default();
    if context.slot.mark_timed_out(kill_at) {
        if let Some(socket) = abort_handle.as_mut().and_then(|abort_handle| abort_handle.take()) {
            sys::socket::reset(&socket);
        }
        drop(abort_handle);
        let seconds = now.since(context.slot.started()).as_secs_f64();
        log_at!(Warn, "{request} is over the request timeout, after {seconds:.1}s");
        context.report(&FromChild::WantsRecycle { reason: RecycleReason::Stuck });
    }
    MonoTime::NEVER
}
