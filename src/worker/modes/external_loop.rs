//! The `pm_*` functions, for a request loop that belongs to another FastCGI library.
//!
//! That loop blocks where no order can reach it, so a thread watches for the order to leave.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, Once, OnceLock};
use std::thread::{self, ThreadId};
use std::time::Duration;
use std::{io, process};

use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::message::FromChild;
use crate::ipc::scoreboard::worker_slot::Activity;
use crate::logging::log_at;
use crate::sync::lock;
use crate::sys::{poll, signal, title};
use crate::worker::accounting::{HANDOVER, REMINDER, RequestAccounting};
use crate::worker::context::WorkerContext;

/// A loop that has run this long, or has had a request, counts as ready.
const PROBATION: Duration = Duration::from_millis(100);
/// An idle worker that is told to leave waits this long for one more request. On a busy pool it gets
/// one and leaves after it, which is safe; leaving from `accept` may race a new connection.
const LAST_CALL: Duration = Duration::from_millis(50);

static WORKER: OnceLock<Foreign> = OnceLock::new();

struct Foreign {
    context: WorkerContext,
    ready: Once,
    diverted: Once,
    /// The thread that called `pm_manage`.
    home: ThreadId,
    /// Whether a request has run on another thread, so that the loop can accept while it serves.
    has_threads: AtomicBool,
    /// The dispatcher, and how many requests are between the two calls.
    state: Mutex<(RequestAccounting, usize)>,
}

pub(crate) fn start(context: WorkerContext) -> Result<(), Error> {
    if let Some(listener) = context.shared.listeners.first() {
        nix::unistd::dup2_stdin(&listener.socket).trying_to("put the listener on descriptor 0")?;
    }
    context.slot.set_activity(Activity::Idle);
    title::set_state(" (idle)");
    let worker = WORKER.get_or_init(|| Foreign {
        state: Mutex::new((RequestAccounting::new(&context), 0)),
        ready: Once::new(),
        diverted: Once::new(),
        home: thread::current().id(),
        has_threads: AtomicBool::new(false),
        context,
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
    if thread::current().id() != worker.home {
        worker.has_threads.store(true, Ordering::Relaxed);
    }
    {
        let mut state = lock(&worker.state);
        state.1 += 1;
        state.0.begin(&worker.context, b"");
    }
    RequestAccounting::before(&worker.context);
}

/// Marks the end of a request, whose response must have been sent. If the worker is to leave and has
/// no other request in hand, this exits the process, without running destructors.
pub fn pm_post_dispatch() {
    let Some(worker) = WORKER.get() else { return };
    RequestAccounting::after(&worker.context);
    let has_worn_out = {
        let (accounting, in_hand) = &mut *lock(&worker.state);
        *in_hand = in_hand.saturating_sub(1);
        if *in_hand == 0 {
            RequestAccounting::end(&worker.context, Activity::Idle);
        }
        accounting.check_recycle(&worker.context, true)
    };
    if has_worn_out {
        thread::sleep(HANDOVER);
    }
    worker.leave_if_due();
}

impl Foreign {
    fn announce(&self) {
        self.ready.call_once(|| {
            self.context.report(&FromChild::Ready);
        });
    }

    fn watch(&self, mask: &nix::sys::signal::SigSet) {
        let ready_at = MonoTime::now() + PROBATION;
        while !self.context.must_exit() {
            let now = MonoTime::now();
            if now >= ready_at {
                self.announce();
            }
            lock(&self.state).0.check_recycle(&self.context, false);
            let reminder = if signal::is_stop_requested() { now + REMINDER } else { MonoTime::NEVER };
            let until = if now < ready_at { ready_at } else { reminder };
            // The listener is not shut down: that would fail the loop's `accept`, which ends most
            // programs, whatever their other threads have in hand.
            if poll::wait_interruptible(&self.context.shared.lifeline, until, mask)
                && !self.context.slot.is_retired()
            {
                self.context.shared.scoreboard.set_manager_gone();
            }
        }
        self.stop_accepting();
        if self.context.slot.is_retired() && !self.context.shared.scoreboard.is_stopping() {
            thread::sleep(LAST_CALL);
        }
        self.leave_if_due();
    }

    fn stop_accepting(&self) {
        if self.has_threads.load(Ordering::Relaxed) {
            self.diverted.call_once(|| {
                if let Err(error) = self.divert() {
                    log_at!(
                        Warn,
                        "cannot take the listener from the loop, so it may be slow to leave: {error}"
                    );
                }
            });
        }
    }

    /// Puts a listener that nobody can reach on descriptor 0. A loop that accepts while it serves
    /// would otherwise never run out of requests. An `accept` that is waiting still gets one more.
    fn divert(&self) -> io::Result<()> {
        let Some(listener) = self.context.shared.listeners.first() else { return Ok(()) };
        let folder = tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir()?;
        let dead_end = UnixListener::bind(folder.path().join("socket"))?;
        dead_end.set_nonblocking(listener.socket.nonblocking()?)?;
        Ok(nix::unistd::dup2_stdin(&dead_end)?)
    }

    fn leave_if_due(&self) {
        if !self.context.must_exit() {
            return;
        }
        if self.has_threads.load(Ordering::Relaxed) {
            self.stop_accepting();
            // Another thread may be between `accept` and `pm_pre_dispatch`. If one was, it is the
            // one to leave, after its request.
            let served = self.context.slot.requests();
            if lock(&self.state).1 > 0 {
                return;
            }
            thread::sleep(LAST_CALL);
            if self.context.slot.requests() != served {
                return;
            }
        }
        // Held through the exit, so that no request begins.
        let state = lock(&self.state);
        if state.1 == 0 {
            self.context.report(&FromChild::Exiting);
            self.context.leave();
            process::exit(0);
        }
    }
}
