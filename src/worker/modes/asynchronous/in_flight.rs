//! The bookkeeping of requests that begin on the acceptor's thread and end on any.

use std::mem;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fcgi_pm_protocol::server::Head;
use nix::unistd::{Pid, gettid};

use crate::clock::MonoTime;
use crate::ipc::{FromChild, ProgramFailure, RecycleReason, RequestTable};
use crate::sync::lock;
use crate::sys::{signal, title};
use crate::worker::Request;
use crate::worker::accounting::RequestAccounting;
use crate::worker::context::{WorkerContext, run_hook};
use crate::worker::request::{FreeList, Label, RequestIo};

/// How long after a request's deadline the manager kills the worker, whose runtime must then be blocked.
const KILL_GRACE: Duration = Duration::from_secs(1);
/// A runtime that has not begun a request after this long is blocked or saturated, and gets no more.
const LAG_LIMIT: Duration = Duration::from_millis(5);
/// Nor does one that has this many requests to begin, until it has begun them all.
const HAND_OFF_LIMIT: u32 = 4;

/// What the acceptor and the requests in flight share.
pub(super) struct InFlightSet {
    context: Arc<WorkerContext>,
    table: RequestTable,
    /// Its lock also makes its holder the only writer of the slot's counters.
    pub(super) state: Mutex<State>,
    accounting: Mutex<RequestAccounting>,
    acceptor_thread: Pid,
    /// Since when the runtime has had a request to begin, if it has one.
    handed_off_at: AtomicU64,
    /// How many requests the runtime has to begin.
    hand_offs: AtomicU32,
    /// That number has reached its limit, and has not been 0 since.
    is_throttled: AtomicBool,
    /// It stays empty, since a request's buffers go back to `state`.
    free_list: FreeList,
}

#[derive(Default)]
#[allow(clippy::vec_box, reason = "the boxes move between here and the requests")]
pub(super) struct State {
    pub(super) count: u32,
    /// The entries of the table that have been used, and are free.
    free_entries: Vec<usize>,
    pub(super) spare: Vec<Box<RequestIo>>,
    /// Connections that have more to read and could not be parked.
    pub(super) unparked: Vec<Box<RequestIo>>,
    /// The acceptor is waiting for a request to end.
    pub(super) wakes_acceptor: bool,
    /// The buffer for a request's method and URI.
    label: Vec<u8>,
}

/// A request that counts against its worker's concurrency until this is dropped. Its I/O never blocks.
pub(crate) struct InFlight {
    pub(crate) request: Request,
    entry: usize,
    set: Arc<InFlightSet>,
}

impl InFlightSet {
    pub(super) fn new(context: Arc<WorkerContext>, table: RequestTable) -> Arc<Self> {
        Arc::new(Self {
            accounting: Mutex::new(RequestAccounting::new(&context)),
            context,
            table,
            state: Mutex::default(),
            acceptor_thread: gettid(),
            handed_off_at: AtomicU64::new(MonoTime::NEVER.0),
            hand_offs: AtomicU32::new(0),
            is_throttled: AtomicBool::new(false),
            free_list: FreeList::default(),
        })
    }

    /// Starts the request that `io` has read, and leaves other buffers in its place.
    pub(super) fn begin(self: &Arc<Self>, head: Head, io: &mut Box<RequestIo>) -> InFlight {
        let (context, now) = (&self.context, MonoTime::now());
        let deadline = now.deadline_after(context.settings.request_timeout);
        let mut state = lock(&self.state);
        let mut io = mem::replace(io, state.spare.pop().unwrap_or_else(|| RequestIo::new(context.clone())));
        let entry = state.free_entries.pop().unwrap_or(state.count as usize);
        self.table.insert(entry, now, deadline + KILL_GRACE, Label(&head.params).write_to(&mut state.label));
        state.count += 1;
        context.slot.count_request(now);
        self.publish(&state);
        drop(state);

        context.requests.fetch_add(1, SeqCst);
        context.wake_manager_by((deadline + KILL_GRACE).min(now.deadline_after(context.settings.slow_after)));
        io.begin(&head);
        io.connection.is_nonblocking = true;
        run_hook("pre_dispatch", &context.process.hooks.pre_dispatch);
        let request = Request::new(head, now, deadline, io, self.free_list.clone());
        InFlight { request, entry, set: self.clone() }
    }

    /// Tells the manager if this worker should be replaced. Returns true if the reason is new.
    pub(super) fn check_recycle(&self, has_served: bool) -> bool {
        lock(&self.accounting).check_recycle(&self.context, has_served)
    }

    pub(super) fn hand_off(self: &Arc<Self>) -> HandOff {
        self.handed_off_at.fetch_min(MonoTime::now().0, SeqCst);
        if self.hand_offs.fetch_add(1, SeqCst) + 1 >= HAND_OFF_LIMIT {
            self.is_throttled.store(true, SeqCst);
        }
        HandOff(self.clone())
    }

    pub(super) fn is_lagging(&self) -> bool {
        self.is_throttled.load(SeqCst) || is_overdue(MonoTime(self.handed_off_at.load(SeqCst)))
    }

    fn publish(&self, state: &State) {
        self.context.slot.set_in_flight(state.count);
        title::set_state(if state.count > 0 { " (busy)" } else { " (idle)" });
    }
}

fn is_overdue(handed_off_at: MonoTime) -> bool {
    handed_off_at != MonoTime::NEVER && handed_off_at + LAG_LIMIT <= MonoTime::now()
}

/// A request on its way to the runtime. Dropping this shows that the runtime keeps up.
pub(crate) struct HandOff(Arc<InFlightSet>);

impl Drop for HandOff {
    fn drop(&mut self) {
        let since = MonoTime(self.0.handed_off_at.swap(MonoTime::NEVER.0, SeqCst));
        let was_throttled =
            self.0.hand_offs.fetch_sub(1, SeqCst) == 1 && self.0.is_throttled.swap(false, SeqCst);
        if was_throttled || is_overdue(since) {
            signal::wake_thread(self.0.acceptor_thread);
        }
    }
}

impl InFlight {
    pub(crate) fn count_timeout(&self) {
        let _state = lock(&self.set.state);
        self.set.context.slot.count_failure(ProgramFailure::Timeout);
    }

    /// Asks the manager to replace the worker, which can serve no more.
    pub(crate) fn replace_worker(&self) {
        self.set.context.report(&FromChild::WantsRecycle { reason: RecycleReason::ThreadFailed });
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let (set, io) = (&*self.set, self.request.take_io());
        run_hook("post_dispatch", &set.context.process.hooks.post_dispatch);
        // The acceptor checks the limits too, but may be asleep by now.
        if set.context.settings.max_memory.0 != 0 {
            set.check_recycle(true);
        }
        set.table.remove(self.entry);
        let mut state = lock(&set.state);
        set.context.slot.count_time(self.request.started, MonoTime::now());
        state.free_entries.push(self.entry);
        state.count -= 1;
        set.publish(&state);
        if let Some(mut io) = io {
            io.connection.is_nonblocking = false;
            if io.connection.client.is_some() { state.unparked.push(io) } else { state.spare.push(io) }
        }
        let wakes_acceptor = mem::take(&mut state.wakes_acceptor) || !state.unparked.is_empty();
        drop(state);
        if wakes_acceptor {
            signal::wake_thread(set.acceptor_thread);
        }
    }
}
