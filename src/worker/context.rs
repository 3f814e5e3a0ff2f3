//! What a worker process has: the pool, its seat, its line to the manager, its settings and hooks.

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use socket2::Socket;

use super::fd_cache::Copies;
use crate::child::ChildContext;
use crate::clock::MonoTime;
use crate::error::BoxError;
use crate::hooks::{self, Peer};
use crate::ipc::message::{FromChild, Resource};
use crate::ipc::scoreboard::worker_slot::Activity;
use crate::ipc::standby::{MIN_WAITERS, STALL_CHECK_INTERVAL};
use crate::process::Process;
use crate::sync::lock;
use crate::sys::title;

/// A shortage is reported at most this often.
const SHORTAGE_INTERVAL: Duration = Duration::from_secs(1);
/// How soon after a worker takes an event the manager of a pool that sizes itself looks at the queue.
const SIZING_LOOK: Duration = Duration::from_millis(10);
/// The same in a pool of fixed size, where the look is only for the highest figures on the status pages.
const COUNTING_LOOK: Duration = Duration::from_millis(100);

pub(crate) type ExitHook = Box<dyn FnOnce(Process) + Send>;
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

/// One serving thread's view: its own seat, and all that the process has.
pub(crate) struct WorkerContext {
    child: ChildContext,
    pub(super) process: Arc<ProcessState>,
    /// A second descriptor of the connection in hand, by which another thread can cut it.
    pub(super) tether: Option<Mutex<Option<Socket>>>,
}

pub(crate) struct ProcessState {
    pub(super) hooks: WorkerHooks,
    /// Its lock also keeps a `Fetch` and the answer together.
    pub(super) copies: Mutex<Copies>,
    pub(super) born: MonoTime,
    pub(super) in_hand: Mutex<i32>,
    /// This process was forked for one request, and the pool's connections are not its business.
    pub(super) is_request_fork: AtomicBool,
    next_shortage_report: AtomicU64,
}

impl Deref for WorkerContext {
    type Target = ChildContext;

    fn deref(&self) -> &ChildContext {
        &self.child
    }
}

impl WorkerContext {
    pub(crate) fn new(child: ChildContext, hooks: WorkerHooks) -> Self {
        let process = ProcessState {
            hooks,
            copies: Mutex::new(Copies::new(child.shared.scoreboard)),
            born: MonoTime::now(),
            in_hand: Mutex::default(),
            is_request_fork: AtomicBool::new(false),
            next_shortage_report: AtomicU64::new(0),
        };
        Self { child, process: Arc::new(process), tether: None }
    }

    /// A site for each of the worker's threads.
    pub(super) fn lanes(&self) -> impl Iterator<Item = Self> {
        self.slot_id.row(self.settings.threads).map(|slot_id| Self {
            child: self.child.for_slot(slot_id),
            process: self.process.clone(),
            tether: (!self.settings.request_timeout.is_zero()).then(Mutex::default),
        })
    }

    /// Call it before the connection in hand is closed or becomes someone else's.
    pub(super) fn untether(&self) -> Option<Socket> {
        lock(self.tether.as_ref()?).take()
    }

    /// Says that the worker has finished its last request.
    pub(super) fn report_exiting(&self) {
        title::set_state(" (leaving)");
        self.report(&FromChild::Exiting);
    }

    /// Acts on the lifeline's end. With no manager, that is how the steward wakes a retired worker.
    pub(super) fn lifeline_closed(&self) {
        if !self.slot.is_retired() {
            self.shared.abandon();
        }
    }

    pub(super) fn report_exhaustion(&self, resource: Resource) {
        let now = MonoTime::now();
        if MonoTime(self.process.next_shortage_report.load(Ordering::Relaxed)) <= now {
            self.process.next_shortage_report.store((now + SHORTAGE_INTERVAL).0, Ordering::Relaxed);
            self.report(&FromChild::Exhausted { resource });
        }
    }

    /// Marks the seat as taken up. In a pool that sizes itself, that may have been the last idle one,
    /// so the manager is to look for others waiting.
    pub(super) fn leave_idleness(&self) {
        self.slot.set_activity(Activity::Reading);
        if self.settings.max_processes > self.settings.processes {
            // The manager clears the alarm and then reads the seats; one of us must see the other.
            fence(Ordering::SeqCst);
            self.wake_manager_by(MonoTime::now() + SIZING_LOOK);
        } else if self.settings.max_concurrency() > MIN_WAITERS {
            self.wake_manager_by(MonoTime::now() + STALL_CHECK_INTERVAL);
        } else if self.settings.status_listen.is_some() {
            self.wake_manager_by(MonoTime::now() + COUNTING_LOOK);
        }
    }

    /// When a wait for the peer that begins now must end. A copy's peer is its worker, which keeps
    /// these limits itself and passes bytes on only in blocks.
    pub(super) fn wait_limit(&self, timeout: Duration) -> MonoTime {
        if self.process.is_request_fork.load(Ordering::Relaxed) {
            MonoTime::NEVER
        } else {
            MonoTime::now().deadline_after(timeout)
        }
    }

    /// Runs the exit hook, and with no manager, cleans up. Only the first call does anything.
    pub(super) fn leave(&self) {
        let hook = lock(&self.process.hooks.exit).take();
        if let Some(hook) = hook {
            hooks::notify("on_worker_exit", || hook(Process::current()));
        }
        self.join_manager_thread();
    }
}
