//! What a worker process has: the pool, its seat, its line to the manager, its settings and hooks.

use std::ops::Deref;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{io, process};

use nix::libc;
use nix::sys::signal::{SigSet, Signal};
use socket2::Socket;

use super::connection::fd_cache::Copies;
use crate::clock::MonoTime;
use crate::error::{BoxError, Context, Error};
use crate::hooks::{self, Peer};
use crate::ipc::SharedState;
use crate::ipc::channel::{Channel, Received};
use crate::ipc::message::{self, FromChild, Resource, ToChild};
use crate::ipc::scoreboard::Scoreboard;
use crate::ipc::scoreboard::worker_slot::{Activity, WorkerSlot, WorkerSlotId};
use crate::ipc::standby::{MIN_WAITERS, STALL_CHECK_INTERVAL};
use crate::process::Process;
use crate::settings::{OnHup, PeerFilter, Settings};
use crate::sys::{signal, title};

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
    process_state: Arc<ProcessState>,
    pub(super) slot_id: WorkerSlotId,
    pub(crate) slot: WorkerSlot,
    /// A second descriptor of the connection in hand, by which another thread can cut it.
    pub(super) tether: Option<Mutex<Option<Socket>>>,
}

pub(crate) struct ProcessState {
    pub(crate) shared: SharedState,
    pub(crate) channel: Channel<FromChild, ToChild>,
    pub(crate) settings: Settings,
    pub(crate) peers: PeerFilter,
    pub(super) hooks: WorkerHooks,
    /// Its lock also keeps a `Fetch` and the answer together.
    pub(super) copies: Mutex<Copies>,
    pub(super) born: MonoTime,
    /// How many requests the process has begun, and how many it has in hand.
    pub(super) requests: AtomicU64,
    pub(super) in_hand: Mutex<i32>,
    /// This process was forked for one request, and the pool's connections are not its business.
    pub(super) is_request_fork: AtomicBool,
    next_shortage_report: AtomicU64,
    /// The thread that stands in for the manager, if there is none.
    manager_thread: Mutex<Option<JoinHandle<()>>>,
}

impl Deref for WorkerContext {
    type Target = ProcessState;

    fn deref(&self) -> &ProcessState {
        &self.process_state
    }
}

impl WorkerContext {
    pub(crate) fn new(
        shared: SharedState,
        slot_id: WorkerSlotId,
        channel: OwnedFd,
        settings: Settings,
        peers: PeerFilter,
        hooks: WorkerHooks,
    ) -> Self {
        let (scoreboard, slot) = (shared.scoreboard, shared.scoreboard.worker_slot(slot_id));
        Process::watch_stop(move || {
            must_exit(scoreboard, slot) || scoreboard.is_stopping() || signal::is_stop_requested()
        });
        let (channel, copies, born) = (channel.into(), Mutex::new(Copies::new(scoreboard)), MonoTime::now());
        let (requests, in_hand, is_request_fork, next_shortage_report, manager_thread) = Default::default();
        let process_state = ProcessState {
            shared,
            channel,
            settings,
            peers,
            hooks,
            copies,
            born,
            requests,
            in_hand,
            is_request_fork,
            next_shortage_report,
            manager_thread,
        };
        Self { process_state: Arc::new(process_state), slot_id, slot, tether: None }
    }

    pub(crate) fn with_manager_thread(self, manager_thread: JoinHandle<()>) -> Self {
        *lock(&self.manager_thread) = Some(manager_thread);
        self
    }

    /// A site for each of the worker's threads.
    pub(super) fn lanes(&self) -> impl Iterator<Item = Self> {
        self.slot_id.row(self.settings.threads).map(|slot_id| Self {
            process_state: self.process_state.clone(),
            slot_id,
            slot: self.shared.scoreboard.worker_slot(slot_id),
            tether: (!self.settings.request_timeout.is_zero()).then(Mutex::default),
        })
    }

    /// Call it before the connection in hand is closed or becomes someone else's.
    pub(super) fn untether(&self) -> Option<Socket> {
        lock(self.tether.as_ref()?).take()
    }

    /// Sets up the signals of a newly forked worker, and makes it known to the manager.
    pub(crate) fn init(&self, catch_signals: bool) -> Result<(), Error> {
        Process::current().show_title(&self.settings);
        title::set_state(" (starting)");
        let set_up = || {
            if catch_signals {
                for stop in signal::STOP {
                    let reloads = stop == Signal::SIGHUP && self.settings.on_hup == OnHup::Reload;
                    if reloads { signal::set_noop_handler(stop as i32)? } else { signal::stop_on(stop)? }
                }
                // A file size limit then fails the write to a spool, and not the worker.
                signal::CONTROL
                    .into_iter()
                    .chain([Signal::SIGXFSZ])
                    .try_for_each(|other| signal::set_noop_handler(other as libc::c_int))?;
            }
            io::Result::Ok(SigSet::empty().thread_set_mask()?)
        };
        set_up().trying_to("set up signals")?;
        self.listen_for_wake()?;
        if !self.report(&FromChild::Hello) {
            process::exit(0);
        }
        Ok(())
    }

    /// Makes the wake signal safe to send. Threads that start later inherit the mask.
    pub(crate) fn listen_for_wake(&self) -> Result<(), Error> {
        signal::set_noop_handler(signal::wake())
            .and_then(|()| signal::block_wake())
            .map(drop)
            .trying_to("set up signals")
    }

    /// Gives the manager the reason why this worker cannot start or go on, and exits.
    pub(crate) fn fail(&self, error: &impl std::fmt::Display) -> ! {
        self.report(&FromChild::Failed { reason: message::reason(error) });
        self.join_manager_thread();
        process::exit(1)
    }

    /// Says that the worker is ready, and waits until the rest of a new generation is too. Returns
    /// false if the manager has died meanwhile.
    pub(super) fn report_ready(&self) -> bool {
        self.report(&FromChild::Ready);
        // The manager admits or kills us within its start timeout.
        let is_admitted =
            matches!(self.channel.receive(MonoTime::NEVER), Received::Message(ToChild::Admit, _));
        title::set_state(" (idle)");
        is_admitted
    }

    /// Says that the worker has finished its last request.
    pub(super) fn report_exiting(&self) {
        title::set_state(" (leaving)");
        self.report(&FromChild::Exiting);
    }

    /// Whether to take no more work.
    pub(crate) fn must_exit(&self) -> bool {
        must_exit(self.shared.scoreboard, self.slot)
    }

    /// Acts on the lifeline's end. With no manager, that is how the steward wakes a retired worker.
    pub(super) fn lifeline_closed(&self) {
        if !self.slot.is_retired() {
            self.shared.abandon();
        }
    }

    /// Returns whether it was sent. If not, the manager is gone or stuck, and has no use for it.
    pub(super) fn report(&self, report: &FromChild) -> bool {
        self.report_with(report, &[]).is_ok()
    }

    pub(super) fn report_with(&self, report: &FromChild, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        self.channel.send(report, descriptors)
    }

    pub(super) fn report_exhaustion(&self, resource: Resource) {
        let now = MonoTime::now();
        if MonoTime(self.next_shortage_report.load(Ordering::Relaxed)) <= now {
            self.next_shortage_report.store((now + SHORTAGE_INTERVAL).0, Ordering::Relaxed);
            self.report(&FromChild::Exhausted { resource });
        }
    }

    /// Has the manager look at the board by `deadline`, which must be written there already.
    pub(super) fn wake_manager_by(&self, deadline: MonoTime) {
        if self.shared.scoreboard.advance_wakeup(deadline) {
            self.report(&FromChild::WakeupChanged);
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
        if self.is_request_fork.load(Ordering::Relaxed) {
            MonoTime::NEVER
        } else {
            MonoTime::now().deadline_after(timeout)
        }
    }

    /// Runs the exit hook, and with no manager, cleans up. Only the first call does anything.
    pub(super) fn leave(&self) {
        let hook = lock(&self.hooks.exit).take();
        if let Some(hook) = hook {
            hooks::notify("on_worker_exit", || hook(Process::current()));
        }
        self.join_manager_thread();
    }
}

impl ProcessState {
    fn join_manager_thread(&self) {
        if let Some(manager_thread) = lock(&self.manager_thread).take() {
            self.channel.hang_up();
            let _ = manager_thread.join();
        }
    }
}

impl Drop for ProcessState {
    fn drop(&mut self) {
        self.join_manager_thread();
    }
}

fn must_exit(scoreboard: Scoreboard, slot: WorkerSlot) -> bool {
    slot.is_retired() || scoreboard.is_manager_gone()
}

/// A panic in a handler leaves nothing that these locks guard half done.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
