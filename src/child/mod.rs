//! What every process that a template forks has, be it a worker, a task, the status server or a gateway.

#[cfg(feature = "http")]
mod credentials;
mod status_source;

use std::fmt::Display;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{io, process};

use nix::sys::signal::{SigSet, Signal};

use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::{Channel, FromChild, Received, SharedState, ToChild, WorkerSlot, WorkerSlotId, message};
use crate::process::Process;
use crate::settings::{OnHup, PeerFilter, Settings};
use crate::sync::lock;
use crate::sys::{signal, title};

/// A child's share of the pool: the shared state, a scoreboard slot, the channel to the manager and the
/// settings. Each serving thread of a worker has a context of its own, which differs only in the slot.
///
/// A child calls [`init`](Self::init), then [`report_ready`](Self::report_ready), and then works until
/// [`must_exit`](Self::must_exit). It can call [`fail`](Self::fail) at any point.
pub(crate) struct ChildContext {
    pub(crate) shared: Arc<SharedState>,
    pub(crate) channel: Arc<Channel<FromChild, ToChild>>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) peers: Arc<PeerFilter>,
    /// How many requests the process has begun, on all its threads.
    pub(crate) requests: Arc<AtomicU64>,
    pub(crate) slot_id: WorkerSlotId,
    pub(crate) slot: WorkerSlot,
    /// The thread that does the manager's work in single-process mode.
    pub(crate) manager_thread: Mutex<Option<JoinHandle<()>>>,
}

impl ChildContext {
    pub(crate) fn new(
        shared: SharedState,
        slot_id: WorkerSlotId,
        channel: OwnedFd,
        settings: Settings,
        peers: PeerFilter,
    ) -> Self {
        let scoreboard = shared.scoreboard;
        let slot = scoreboard.worker_slot(slot_id);
        Process::set_stop_check(move || {
            slot.is_retired() || scoreboard.is_ending() || signal::is_stop_requested()
        });
        Self::standalone(shared, slot_id, channel, settings, peers)
    }

    /// Makes a context that leaves the process's own state alone, for a process that is no child.
    pub(crate) fn standalone(
        shared: SharedState,
        slot_id: WorkerSlotId,
        channel: OwnedFd,
        settings: Settings,
        peers: PeerFilter,
    ) -> Self {
        let slot = shared.scoreboard.worker_slot(slot_id);
        Self {
            shared: Arc::new(shared),
            channel: Arc::new(channel.into()),
            settings: Arc::new(settings),
            peers: Arc::new(peers),
            requests: Arc::default(),
            slot_id,
            slot,
            manager_thread: Mutex::default(),
        }
    }

    /// Makes another context of this process, for the scoreboard slot `slot_id`.
    pub(crate) fn for_slot(&self, slot_id: WorkerSlotId) -> Self {
        Self {
            shared: self.shared.clone(),
            channel: self.channel.clone(),
            settings: self.settings.clone(),
            peers: self.peers.clone(),
            requests: self.requests.clone(),
            slot_id,
            slot: self.shared.scoreboard.worker_slot(slot_id),
            manager_thread: Mutex::default(),
        }
    }

    /// Sets up the signals of a newly forked child, and makes the child known to the manager.
    pub(crate) fn init(&self, catch_signals: bool) -> Result<(), Error> {
        Process::current().show_title(&self.settings);
        title::set_state(" (starting)");
        if catch_signals {
            self.catch_signals().trying_to("set up signals")?;
        }
        SigSet::empty().thread_set_mask().trying_to("set up signals")?;
        init_wake_signal()?;
        if !self.report(&FromChild::Hello) {
            process::exit(0);
        }
        Ok(())
    }

    fn catch_signals(&self) -> io::Result<()> {
        for stop in signal::STOP {
            let reloads = stop == Signal::SIGHUP && self.settings.on_hup == OnHup::Reload;
            if reloads { signal::set_noop_handler(stop as i32)? } else { signal::stop_on(stop)? }
        }
        // With SIGXFSZ caught, a file size limit fails the write to a temp file, and not the process.
        for other in signal::CONTROL.into_iter().chain([Signal::SIGXFSZ]) {
            signal::set_noop_handler(other as i32)?;
        }
        Ok(())
    }

    /// Reports that the child is ready, and waits until the rest of a new generation is too. Returns
    /// false if the manager has died meanwhile.
    pub(crate) fn report_ready(&self) -> bool {
        self.report(&FromChild::Ready);
        // The manager admits or kills the child within the start timeout.
        let reply = self.channel.receive(MonoTime::NEVER);
        title::set_state(" (idle)");
        matches!(reply, Received::Message(ToChild::Admit, _))
    }

    /// Returns whether the message was sent. If not, the manager is gone or stuck, and has no use for it.
    pub(crate) fn report(&self, message: &FromChild) -> bool {
        self.channel.send(message, &[]).is_ok()
    }

    /// Records the start of a request or a task's run on the scoreboard, and returns its deadline. The
    /// manager enforces the deadline `grace` later.
    pub(crate) fn begin_request(&self, label: &[u8], grace: Duration) -> MonoTime {
        let now = MonoTime::now();
        let deadline = now.deadline_after(self.settings.request_timeout);
        self.slot.begin_request(now, deadline + grace, label);
        // SeqCst also orders the writes to the slot before the read of the manager's next wakeup.
        self.requests.fetch_add(1, Ordering::SeqCst);
        self.wake_manager_by((deadline + grace).min(now.deadline_after(self.settings.slow_after)));
        deadline
    }

    /// Makes the manager check the scoreboard by `deadline`, which must be written there already.
    pub(crate) fn wake_manager_by(&self, deadline: MonoTime) {
        if self.shared.scoreboard.advance_wakeup(deadline) {
            self.report(&FromChild::WakeupChanged);
        }
    }

    /// Whether the child must take no more work.
    pub(crate) fn must_exit(&self) -> bool {
        self.slot.is_retired() || self.shared.scoreboard.is_manager_gone()
    }

    /// Gives the manager the reason why this child cannot start or go on, and exits.
    pub(crate) fn fail(&self, error: &impl Display) -> ! {
        self.report(&FromChild::Failed { reason: message::reason(error) });
        self.join_manager_thread();
        process::exit(1)
    }

    /// In single-process mode, waits until the manager thread has removed the pid file and sockets.
    pub(crate) fn join_manager_thread(&self) {
        if let Some(manager_thread) = lock(&self.manager_thread).take() {
            self.channel.hang_up();
            let _ = manager_thread.join();
        }
    }
}

impl Drop for ChildContext {
    fn drop(&mut self) {
        self.join_manager_thread();
    }
}

/// Makes the wake signal safe to send to this process. Threads that start later inherit the mask.
pub(crate) fn init_wake_signal() -> Result<(), Error> {
    signal::set_noop_handler(signal::wake()).trying_to("set up signals")?;
    signal::block_wake().map(drop).trying_to("set up signals")
}
