//! The `pm_*` functions, for a request loop that belongs to another FastCGI library.
//!
//! That loop blocks where the manager cannot wake it, so a thread watches for the order to exit.

use std::cell::RefCell;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Once, OnceLock};
use std::thread::{self, ThreadId};
use std::time::Duration;
use std::{io, panic, process};

use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::{Activity, FromChild};
use crate::logging::log_at;
use crate::sync::lock;
use crate::sys::{poll, signal, title};
use crate::worker::accounting::{RECYCLE_REPORT_INTERVAL, RETIRE_WAIT, RequestAccounting};
use crate::worker::context::{WorkerContext, run_hook};

/// A loop that has run this long, or has had a request, counts as ready.
const READY_DELAY: Duration = Duration::from_millis(100);
/// An idle worker that is retired waits this long for one more request. On a busy pool it gets one and exits
/// after it, which is safe; exiting from `accept` may race a new connection.
const EXIT_GRACE: Duration = Duration::from_millis(50);
/// How long after a panic its request counts as ended.
const PANIC_GRACE: Duration = Duration::from_millis(500);

/// Where a thread is between `pm_pre_dispatch` and `pm_post_dispatch`.
#[derive(Default)]
enum Dispatch {
    #[default]
    Outside,
    Running,
    /// Whoever sets the flag ends the request.
    Panicked {
        has_ended: Arc<AtomicBool>,
    },
}

thread_local! {
    static DISPATCH: RefCell<Dispatch> = const { RefCell::new(Dispatch::Outside) };
}

static WORKER: OnceLock<ExternalLoop> = OnceLock::new();

/// The state that the `pm_*` functions share with the thread that watches for the order to exit.
struct ExternalLoop {
    context: WorkerContext,
    ready: Once,
    listener_replaced: Once,
    /// The thread that called `pm_manage`.
    main_thread: ThreadId,
    /// Whether a request has run on another thread, so that the loop can accept while it serves.
    has_threads: AtomicBool,
    requests: Mutex<Requests>,
}

struct Requests {
    accounting: RequestAccounting,
    /// How many requests are between `pm_pre_dispatch` and `pm_post_dispatch`.
    in_flight: usize,
}

pub(crate) fn start(context: WorkerContext) -> Result<(), Error> {
    if let Some(listener) = context.shared.listeners.first() {
        nix::unistd::dup2_stdin(&listener.socket).trying_to("put the listener on descriptor 0")?;
    }
    context.slot.set_activity(Activity::Idle);
    title::set_state(" (idle)");
    let worker = WORKER.get_or_init(|| ExternalLoop {
        requests: Mutex::new(Requests { accounting: RequestAccounting::new(&context), in_flight: 0 }),
        ready: Once::new(),
        listener_replaced: Once::new(),
        main_thread: thread::current().id(),
        has_threads: AtomicBool::new(false),
        context,
    });
    let mask = signal::block_wake().trying_to("set up signals")?;
    let watcher = thread::Builder::new().name("fcgi-pm".into()).spawn(move || worker.watch(&mask));
    watcher.map(drop).trying_to("start a thread")
}

/// Marks the start of a request in a loop that [`pm_manage`](crate::pm_manage) wraps. Until the
/// matching [`pm_post_dispatch`], a stop waits for it. Without `pm_manage` it does nothing.
///
/// If this thread panics before that call, the request counts as ended half a second later.
pub fn pm_pre_dispatch() {
    static PANIC_HOOK: Once = Once::new();
    let Some(worker) = WORKER.get() else { return };
    // The hook is set this late so that one which the program sets at its start does not replace it.
    PANIC_HOOK.call_once(|| {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            end_after_panic();
            previous(info);
        }));
    });
    DISPATCH.set(Dispatch::Running);
    begin_request(worker);
}

/// Marks the start of a request as [`pm_pre_dispatch`] does, and its end when the guard is dropped, be that
/// by a return or a panic.
///
/// That drop may exit the process, so the response must have been sent by then. Variables are dropped in
/// reverse order, and arguments last, so move a request that ends in its own drop to a later variable:
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/", "hello");
/// use std::io::Write;
///
/// fcgi_pm::pm_manage(fcgi_pm::ProcManager::new())?;
/// fastcgi::run(|request| {
///     let _guard = fcgi_pm::pm_dispatch();
///     let mut request = request;
///     let _ = request.stdout().write_all(b"Content-Type: text/plain\r\n\r\nhello\n");
/// });
/// # Ok::<(), fcgi_pm::Error>(())
/// ```
pub fn pm_dispatch() -> DispatchGuard {
    WORKER.get().into_iter().for_each(begin_request);
    DispatchGuard(())
}

/// A request in flight, from [`pm_dispatch`].
#[derive(Debug)]
#[must_use = "the request ends when this is dropped"]
pub struct DispatchGuard(());

impl Drop for DispatchGuard {
    fn drop(&mut self) {
        WORKER.get().into_iter().for_each(end_request);
    }
}

fn begin_request(worker: &ExternalLoop) {
    worker.report_ready();
    if thread::current().id() != worker.main_thread {
        worker.has_threads.store(true, Ordering::Relaxed);
    }
    let mut requests = lock(&worker.requests);
    requests.in_flight += 1;
    requests.accounting.begin(&worker.context, b"");
    drop(requests);
    run_hook("pre_dispatch", &worker.context.process.hooks.pre_dispatch);
}

/// Marks the end of a request, whose response must have been sent. If the worker must exit and has no other
/// request in flight, this exits the process, without running destructors.
pub fn pm_post_dispatch() {
    let Some(worker) = WORKER.get() else { return };
    match DISPATCH.try_with(RefCell::take) {
        Ok(Dispatch::Panicked { has_ended }) if has_ended.swap(true, Ordering::SeqCst) => {}
        _ => end_request(worker),
    }
}

/// Runs in the panic hook. Nothing shows whether the handler or the other library will catch the panic, so the
/// handler is given some time to respond and to call [`pm_post_dispatch`] after all.
fn end_after_panic() {
    let is_running = DISPATCH.try_with(|it| it.try_borrow().is_ok_and(|it| matches!(*it, Dispatch::Running)));
    let Some(worker) = WORKER.get().filter(|_| is_running == Ok(true)) else { return };
    let has_ended = Arc::new(AtomicBool::new(false));
    DISPATCH.set(Dispatch::Panicked { has_ended: has_ended.clone() });
    let _ = thread::Builder::new().name("fcgi-pm".into()).spawn(move || {
        thread::sleep(PANIC_GRACE);
        if !has_ended.swap(true, Ordering::SeqCst) {
            log_at!(Warn, "a request has panicked, and counts as ended without pm_post_dispatch");
            end_request(worker);
        }
    });
}

fn end_request(worker: &ExternalLoop) {
    run_hook("post_dispatch", &worker.context.process.hooks.post_dispatch);
    let wants_recycle = {
        let Requests { accounting, in_flight } = &mut *lock(&worker.requests);
        *in_flight = in_flight.saturating_sub(1);
        if *in_flight == 0 {
            RequestAccounting::end(&worker.context, Activity::Idle);
        }
        accounting.check_recycle(&worker.context, true)
    };
    if wants_recycle {
        thread::sleep(RETIRE_WAIT);
    }
    worker.exit_if_due();
}

impl ExternalLoop {
    fn report_ready(&self) {
        self.ready.call_once(|| _ = self.context.report(&FromChild::Ready));
    }

    fn watch(&self, mask: &nix::sys::signal::SigSet) {
        let ready_at = MonoTime::now() + READY_DELAY;
        while !self.context.must_exit() {
            let now = MonoTime::now();
            if now >= ready_at {
                self.report_ready();
            }
            lock(&self.requests).accounting.check_recycle(&self.context, false);
            let reminder =
                if signal::is_stop_requested() { now + RECYCLE_REPORT_INTERVAL } else { MonoTime::NEVER };
            let until = if now < ready_at { ready_at } else { reminder };
            // The listener is not shut down: that would fail the loop's `accept`, which ends most programs,
            // whatever requests their other threads have in flight.
            let has_closed = poll::wait_interruptible(&self.context.shared.lifeline, until, mask);
            if has_closed && !self.context.slot.is_retired() {
                self.context.shared.scoreboard.set_manager_gone();
            }
        }
        self.stop_accepting();
        if self.context.slot.is_retired() && !self.context.shared.scoreboard.is_stopping() {
            thread::sleep(EXIT_GRACE);
        }
        self.exit_if_due();
    }

    fn stop_accepting(&self) {
        if !self.has_threads.load(Ordering::Relaxed) {
            return;
        }
        self.listener_replaced.call_once(|| {
            if let Err(error) = self.replace_listener() {
                log_at!(Warn, "cannot take the listener from the loop, so it may be slow to exit: {error}");
            }
        });
    }

    /// Puts a listener that nobody can reach on descriptor 0. A loop that accepts while it serves
    /// would otherwise never run out of requests. An `accept` that is waiting still gets one more.
    fn replace_listener(&self) -> io::Result<()> {
        let Some(listener) = self.context.shared.listeners.first() else { return Ok(()) };
        let directory = tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir()?;
        let unreachable = UnixListener::bind(directory.path().join("socket"))?;
        unreachable.set_nonblocking(listener.socket.nonblocking()?)?;
        Ok(nix::unistd::dup2_stdin(&unreachable)?)
    }

    fn exit_if_due(&self) {
        if !self.context.must_exit() {
            return;
        }
        if self.has_threads.load(Ordering::Relaxed) {
            self.stop_accepting();
            // Another thread may be between `accept` and `pm_pre_dispatch`. If one was, that thread exits the
            // process after its request.
            let served = self.context.slot.requests();
            if lock(&self.requests).in_flight > 0 {
                return;
            }
            thread::sleep(EXIT_GRACE);
            if self.context.slot.requests() != served {
                return;
            }
        }
        // The lock is held through the exit, so that no request begins.
        let requests = lock(&self.requests);
        if requests.in_flight == 0 {
            self.context.report(&FromChild::Exiting);
            self.context.shut_down();
            process::exit(0);
        }
    }
}
