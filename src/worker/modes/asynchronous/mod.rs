//! A worker with many requests in flight, which run on an async runtime.
//!
//! One thread, the acceptor, waits on the pool's event queue and reads requests as any worker does. It waits
//! there only while the worker has room, so a request that must wait stays in the pool's queue, for the first
//! worker that has. Nothing here depends on which runtime it is.

mod balance;
mod in_flight;

use std::mem;
use std::os::fd::AsFd;
use std::sync::Arc;

use fcgi_pm_protocol::server::Head;
use nix::sys::signal::SigSet;

use self::balance::Balancer;
pub(crate) use self::in_flight::InFlight;
use self::in_flight::{HandOff, InFlightSet};
use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::{Activity, FromChild, RequestTable};
use crate::process::Process;
use crate::sync::lock;
use crate::sys::{poll, signal};
use crate::worker::accounting::RETIRE_WAIT;
use crate::worker::context::WorkerContext;
use crate::worker::request::RequestIo;

/// Takes requests from the pool. Call [`accept`](Self::accept) until it returns `None`, and then
/// [`shut_down`](Self::shut_down), all on the thread that called [`start`](Self::start).
pub(crate) struct Acceptor {
    context: Arc<WorkerContext>,
    requests: Arc<InFlightSet>,
    balancer: Balancer,
    /// The buffers for the next request.
    io: Box<RequestIo>,
    /// The signal mask while the acceptor waits.
    mask: SigSet,
    /// It is called once, when a stop is first pending.
    on_stop: Option<fn()>,
    /// A request has begun since the recycling limits were last checked.
    has_served: bool,
}

impl Acceptor {
    /// Reports that the worker is ready, and waits until it is admitted.
    pub(crate) fn start(context: Arc<WorkerContext>, on_stop: fn()) -> Result<Self, Error> {
        let mask = signal::block_wake().trying_to("set up signals")?;
        let concurrency = context.settings.requests_per_worker();
        let (table, file) = RequestTable::create(concurrency).trying_to("make the table of requests")?;
        context.channel.send(&FromChild::RequestTable, &[file.as_fd()]).trying_to("reach the manager")?;
        if context.report_ready() {
            context.shared.scoreboard.add_async_worker(context.slot_id, Process::current().number());
        } else {
            context.slot.retire();
        }
        Ok(Self {
            requests: InFlightSet::new(context.clone(), table),
            balancer: Balancer::new(&context.settings),
            io: RequestIo::new(context.clone()),
            context,
            mask,
            on_stop: Some(on_stop),
            has_served: false,
        })
    }

    /// Waits for room, and then for a request. `None` means that the worker must exit and has no request left.
    pub(crate) fn accept(&mut self) -> Result<Option<InFlight>, Error> {
        loop {
            if let Some(on_stop) = self.on_stop.take_if(|_| Process::current().stop_pending()) {
                on_stop();
            }
            if self.io.connection.client.is_some() {
                match self.io.connection.read_request() {
                    Some(head) => return Ok(Some(self.dispatch(head))),
                    None => continue,
                }
            }
            let must_exit = self.context.must_exit();
            if !must_exit && self.requests.check_recycle(mem::take(&mut self.has_served)) {
                self.wait(MonoTime::now() + RETIRE_WAIT);
                continue;
            }

            let mut state = lock(&self.requests.state);
            let count = state.count;
            let has_room = count < self.context.settings.requests_per_worker() && !self.requests.is_lagging();
            if has_room && let Some(unparked) = state.unparked.pop() {
                state.spare.push(mem::replace(&mut self.io, unparked));
                continue;
            }
            state.wakes_acceptor = must_exit || !has_room;
            drop(state);

            if must_exit {
                if has_room && self.io.connection.take_late_connection() {
                    continue;
                }
                if count == 0 {
                    return Ok(None);
                }
                // The stop may have come since the check above, and its signal may be spent.
                self.on_stop.take().inspect(|on_stop| on_stop());
                poll::wait_for_signal(&self.mask);
            } else if !has_room {
                self.context.slot.set_activity(Activity::Busy);
                self.wait(MonoTime::NEVER);
            } else if self.balancer.wait_for_turn(&self.context, count, &self.mask) {
                self.io.connection.take_event(&self.mask)?;
            }
        }
    }

    /// Notes that the runtime is being given the last request. Drop the result when it begins the request.
    pub(crate) fn hand_off(&mut self) -> HandOff {
        self.balancer.note_growth();
        self.requests.hand_off()
    }

    /// Reports that the last request has ended, drops `handler`, and runs the exit hook.
    pub(crate) fn shut_down<H>(self, handler: H) {
        self.context.report_exiting();
        drop(handler);
        self.context.shut_down();
    }

    fn dispatch(&mut self, head: Head) -> InFlight {
        self.has_served = true;
        self.requests.begin(head, &mut self.io)
    }

    /// Waits for the deadline, a signal or the manager's death.
    fn wait(&self, deadline: MonoTime) {
        if poll::wait_interruptible(&self.context.shared.lifeline, deadline, &self.mask) {
            self.context.lifeline_closed();
        }
    }
}
