//! What a worker has on top of what every child has: its hooks, its descriptor cache and its mode.

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use std::sync::{Arc, Mutex};
use std::thread::Thread;
use std::time::Duration;

use socket2::Socket;

use super::fd_cache::FdCache;
use crate::child::ChildContext;
use crate::clock::MonoTime;
use crate::error::BoxError;
use crate::hooks::{self, Peer};
use crate::ipc::{Activity, FromChild, MIN_WAITERS, Resource, STALL_CHECK_INTERVAL, WorkerSlotId};
use crate::process::Process;
use crate::sync::lock;
use crate::sys::title;

/// A lack of slots or descriptors is reported at most this often.
const EXHAUSTION_REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// How soon after a worker takes an event the manager of an autoscaling pool checks the queue.
const AUTOSCALE_CHECK_DELAY: Duration = Duration::from_millis(10);
/// The delay in a pool of fixed size, where the check only feeds the high-water marks of the status.
const STATS_CHECK_DELAY: Duration = Duration::from_millis(100);

type ExitHook = Box<dyn FnOnce(Process) + Send>;
type ThreadHook = Box<dyn Fn(u32) -> Result<(), BoxError> + Send + Sync>;
type Hook<T> = Option<Box<dyn Fn(T) + Send + Sync>>;

/// The application's hooks that run in a serving worker.
#[derive(Default)]
pub(crate) struct WorkerHooks {
    pub(crate) connection: Hook<Peer>,
    pub(crate) pre_dispatch: Hook<Process>,
    pub(crate) post_dispatch: Hook<Process>,
    pub(crate) thread_init: Option<ThreadHook>,
    pub(crate) before_fork: Hook<Process>,
    pub(crate) after_fork: Hook<Process>,
    pub(crate) exit: Mutex<Option<ExitHook>>,
}

pub(super) fn run_hook(name: &str, hook: &Hook<Process>) {
    if let Some(hook) = hook {
        hooks::notify(name, || hook(Process::current()));
    }
}

/// What a request loop is to its process.
pub(super) enum Mode {
    /// The loop is the only one in its worker.
    Single,
    /// The loop is one of several threads. The watchdog reports to the manager for the process.
    Thread(Arc<Watchdog>),
    /// The process was forked for one request, or is a unit test, and does not touch the pool's connections.
    RequestFork,
}

/// A handle to the main thread of a threaded worker, which enforces the request timeout.
pub(super) struct Watchdog {
    pub(super) thread: Thread,
    /// The thread has seen no request for a whole request timeout, and is parked until one begins.
    pub(super) is_asleep: AtomicBool,
}

/// All that one request loop works with. It dereferences to the loop's [`ChildContext`].
pub(crate) struct WorkerContext {
    child: ChildContext,
    pub(super) process: Arc<ProcessState>,
    pub(super) mode: Mode,
    /// A duplicate descriptor of the current connection, by which the watchdog can reset it. Only
    /// threads with a request timeout have the mutex.
    pub(super) abort_handle: Option<Mutex<Option<Socket>>>,
    /// How many of the slot's 5xx responses a canary has paused for.
    known_failures: AtomicU64,
}

/// What the threads of one worker share.
pub(super) struct ProcessState {
    pub(super) hooks: WorkerHooks,
    /// Its lock also keeps a `Fetch` and the manager's reply together.
    pub(super) fd_cache: Mutex<FdCache>,
    pub(super) started_at: MonoTime,
    /// How many requests are in flight. It is counted only with several threads.
    pub(super) in_flight: Mutex<i32>,
    next_exhaustion_report: AtomicU64,
}

impl Deref for WorkerContext {
    type Target = ChildContext;

    fn deref(&self) -> &ChildContext {
        &self.child
    }
}

impl WorkerContext {
    pub(crate) fn new(child: ChildContext, hooks: WorkerHooks) -> Self {
        let process = Arc::new(ProcessState {
            hooks,
            fd_cache: Mutex::new(FdCache::new(child.shared.scoreboard)),
            started_at: MonoTime::now(),
            in_flight: Mutex::default(),
            next_exhaustion_report: AtomicU64::new(0),
        });
        Self { child, process, mode: Mode::Single, abort_handle: None, known_failures: AtomicU64::new(0) }
    }

    /// Makes the context of a serving thread or a request fork of this worker.
    pub(super) fn derive(&self, slot_id: WorkerSlotId, mode: Mode) -> Arc<Self> {
        let has_watchdog = matches!(mode, Mode::Thread(_)) && !self.settings.request_timeout.is_zero();
        let abort_handle = has_watchdog.then(Mutex::default);
        let (child, process) = (self.for_slot(slot_id), self.process.clone());
        Arc::new(Self { child, process, mode, abort_handle, known_failures: AtomicU64::new(0) })
    }

    /// Whether this worker's generation is on trial.
    pub(super) fn is_canary(&self) -> bool {
        self.shared.scoreboard.canary_generation().is_some_and(|it| it == Process::current().generation())
    }

    /// Whether a request has failed since the last call.
    pub(super) fn has_new_failure(&self) -> bool {
        let [.., failures] = self.slot.responses();
        self.known_failures.swap(failures, Ordering::Relaxed) != failures
    }

    pub(super) fn is_request_fork(&self) -> bool {
        matches!(self.mode, Mode::RequestFork)
    }

    /// Must be called before the current connection is closed or parked.
    pub(super) fn clear_abort_handle(&self) {
        if let Some(abort_handle) = &self.abort_handle {
            *lock(abort_handle) = None;
        }
    }

    /// Reports that the worker has finished its last request.
    pub(super) fn report_exiting(&self) {
        title::set_state(" (leaving)");
        self.report(&FromChild::Exiting);
    }

    /// Handles the end of the lifeline. In single-process mode, that is how a retired worker is woken.
    pub(super) fn lifeline_closed(&self) {
        if !self.slot.is_retired() {
            self.shared.abandon();
        }
    }

    pub(super) fn report_exhaustion(&self, resource: Resource) {
        let (now, next_report) = (MonoTime::now(), &self.process.next_exhaustion_report);
        if MonoTime(next_report.load(Ordering::Relaxed)) <= now {
            next_report.store((now + EXHAUSTION_REPORT_INTERVAL).0, Ordering::Relaxed);
            self.report(&FromChild::Exhausted { resource });
        }
    }

    /// Marks the slot as no longer idle. It may have been the last idle one, so the manager of an
    /// autoscaling pool must check whether requests are waiting.
    pub(super) fn mark_reading(&self) {
        self.slot.set_activity(Activity::Reading);
        if self.settings.max_processes > self.settings.processes {
            // The manager clears its wakeup time and then reads the slots; one side must see the other.
            fence(Ordering::SeqCst);
            self.wake_manager_by(MonoTime::now() + AUTOSCALE_CHECK_DELAY);
        } else if self.settings.max_loops() > MIN_WAITERS {
            self.wake_manager_by(MonoTime::now() + STALL_CHECK_INTERVAL);
        } else if self.settings.status_listen.is_some() {
            self.wake_manager_by(MonoTime::now() + STATS_CHECK_DELAY);
        }
    }

    /// The deadline of a wait for the peer that begins now. A request fork has none: its peer is its
    /// worker, which enforces the timeouts itself and forwards bytes only in blocks.
    pub(super) fn io_deadline(&self, timeout: Duration) -> MonoTime {
        if self.is_request_fork() { MonoTime::NEVER } else { MonoTime::now().deadline_after(timeout) }
    }

    /// Runs the exit hook, and cleans up in single-process mode. Only the first call does anything.
    pub(super) fn shut_down(&self) {
        let hook = lock(&self.process.hooks.exit).take();
        if let Some(hook) = hook {
            hooks::notify("on_worker_exit", || hook(Process::current()));
        }
        self.join_manager_thread();
    }
}
