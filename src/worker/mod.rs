//! The worker: the request loop, and all that a request goes through.

mod accounting;
mod connection;
mod context;
mod fd_cache;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod handler;
pub(crate) mod modes;
mod recycle;
mod request;

use std::fmt;
use std::sync::Arc;

use fcgi_pm_protocol::server::Head;
use nix::sys::signal::SigSet;

use self::accounting::{HANDOVER, RequestAccounting};
use self::connection::Connection;
use self::connection::lifecycle::Patience;
pub(crate) use self::context::{ExitHook, WorkerContext, WorkerHooks};
pub(crate) use self::handler::{Handler, serve};
use self::modes::fork_per_request;
use self::modes::threads::Watchdog;
pub use self::request::Request;
use self::request::request_io::Dialogue;
pub(crate) use self::request::response::HeadState;
pub use self::request::response::HeaderError;
use self::request::{Label, Shelf};
use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::scoreboard::worker_slot::{Activity, LABEL_LIMIT};
use crate::process::Process;
use crate::sync::lock;
use crate::sys::{poll, signal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Starting,
    Between,
    Dispatched,
    /// It has just worn out, and waits a moment to be retired.
    HandingOver,
    Left,
    /// This process is a copy that was forked for the request in hand...
    Forked,
    /// ...and is done with it.
    Spent,
}

/// A worker's hold on the pool, from [`ProcManager::manage`](crate::ProcManager::manage).
///
/// Call [`accept`](Self::accept) until it returns `None`, and then return from `main`.
#[must_use = "a worker serves nothing until `accept` is called"]
pub struct Worker {
    context: Arc<WorkerContext>,
    stage: Stage,
    accounting: RequestAccounting,
    shelf: Shelf,
    patience: Patience,
    /// The signal mask while it waits.
    mask: SigSet,
    label: Vec<u8>,
    /// With several threads, the one that speaks for the process and keeps their time.
    watchdog: Option<Arc<Watchdog>>,
}

impl Worker {
    pub(crate) fn new(context: impl Into<Arc<WorkerContext>>) -> Self {
        let context = context.into();
        let (shelf, patience, label) = Default::default();
        Self {
            accounting: RequestAccounting::new(&context),
            context,
            watchdog: None,
            stage: Stage::Starting,
            shelf,
            patience,
            mask: SigSet::empty(),
            label,
        }
    }

    /// Waits for the next request. `None` means that this worker is to leave: the pool is stopping,
    /// the worker has been replaced, or the manager is gone.
    ///
    /// With `fork-per-request` it returns in a fresh copy of the worker, and the next call ends that copy.
    ///
    /// The first call tells the manager that the worker is ready. Finish each request before the next
    /// call: a worker's time limit and its exit know of one request at a time.
    ///
    /// # Errors
    ///
    /// Only if the worker cannot wait at all. Bad input never comes out here.
    pub fn accept(&mut self) -> Result<Option<Request>, Error> {
        loop {
            self.post_dispatch();
            match self.stage {
                Stage::Starting => self.start()?,
                Stage::Spent => crate::sys::process::exit_fork(),
                _ => {}
            }
            let Some(request) = self.next_request()? else { return Ok(None) };
            if let Some(request) =
                if self.context.settings.fork_per_request { self.fork(request) } else { Some(request) }
            {
                RequestAccounting::before(&self.context);
                return Ok(Some(request));
            }
        }
    }

    /// Marks the start of a request, as in FCGI::ProcManager. It may be left out:
    /// [`accept`](Self::accept) has already started the request's clock and run the `pre_dispatch`
    /// hook, so that neither depends on this call.
    pub fn pre_dispatch(&mut self) {}

    /// Marks the end of a request: runs the `post_dispatch` hook, stops the request's clock, and
    /// checks the limits for recycling. If it is left out, the next [`accept`](Self::accept) does it.
    pub fn post_dispatch(&mut self) {
        match self.stage {
            Stage::Dispatched => {
                self.stage = Stage::Between;
                if !self.context.settings.fork_per_request {
                    RequestAccounting::after(&self.context);
                }
                // Not idle until it waits for the next: a handler may have work between requests.
                if RequestAccounting::end(&self.context, Activity::Finishing) || self.watchdog.is_none() {
                    self.check_recycle(true);
                } else {
                    // The process may exit at any moment now, without a thought for this thread.
                    self.take_leave();
                }
            }
            Stage::Forked => {
                self.stage = Stage::Spent;
                RequestAccounting::after(&self.context);
                // A copy that was asked to stop speaks for its worker.
                self.accounting.check_recycle(&self.context, false);
            }
            _ => {}
        }
    }

    /// This worker's role, number and generation, and whether a stop is pending.
    pub fn process(&self) -> Process {
        Process::current()
    }

    fn start(&mut self) -> Result<(), Error> {
        self.mask = signal::block_wake().trying_to("set up signals")?;
        if self.context.settings.fork_per_request {
            // Found now, it fails the start or the reload instead of every request.
            fork_per_request::single_threaded().unwrap_or_else(|error| self.context.fail(&error));
        }
        self.stage =
            if self.watchdog.is_some() || self.context.report_ready() { Stage::Between } else { Stage::Left };
        Ok(())
    }

    /// Waits for a request, and starts its clock.
    fn next_request(&mut self) -> Result<Option<Request>, Error> {
        let shelved = lock(&self.shelf).pop();
        let mut dialogue =
            shelved.unwrap_or_else(|| Box::new(Dialogue::new(Connection::new(self.context.clone()))));
        let Some(head) = self.next_head(&mut dialogue.connection)? else {
            self.take_leave();
            return Ok(None);
        };
        let (method, uri) = Label(&head.params).parts();
        self.label.clear();
        for part in [method, b" "].into_iter().chain(uri) {
            self.label.extend(&part[..part.len().min(LABEL_LIMIT)]);
        }
        dialogue.begin(&head, method);
        self.stage = Stage::Dispatched;
        if let Some(tether) = &self.context.tether {
            *lock(tether) = dialogue.connection.socket().ok().and_then(|socket| socket.try_clone().ok());
        }
        let deadline = self.accounting.begin(&self.context, self.label.trim_ascii());
        if let Some(watchdog) = self.watchdog.as_ref().filter(|_| deadline != MonoTime::NEVER) {
            watchdog.mind_the_time();
        }
        Ok(Some(Request::new(head, deadline, dialogue, self.shelf.clone())))
    }

    fn next_head(&mut self, connection: &mut Connection) -> Result<Option<Head>, Error> {
        while self.stage != Stage::Left {
            if connection.line.is_some() {
                if let Some(head) = connection.gather(&mut self.patience) {
                    return Ok(Some(head));
                }
            } else if self.context.must_exit() {
                if !connection.take_straggler() {
                    break;
                }
            } else if self.stage == Stage::HandingOver {
                self.stage = Stage::Between;
                poll::wait_interruptible(
                    &self.context.shared.lifeline,
                    MonoTime::now() + HANDOVER,
                    &self.mask,
                );
            } else if !self.check_recycle(false) {
                connection.take_event(&self.mask)?;
            }
        }
        Ok(None)
    }

    fn check_recycle(&mut self, has_served: bool) -> bool {
        let has_worn_out = self.accounting.check_recycle(&self.context, has_served);
        if has_worn_out {
            self.stage = Stage::HandingOver;
        }
        has_worn_out
    }

    fn take_leave(&mut self) {
        if std::mem::replace(&mut self.stage, Stage::Left) == Stage::Left {
            // It has been said.
        } else if self.watchdog.is_some() {
            // The manager's signal woke one thread; each passes it on to the next.
            signal::wake_self();
        } else {
            self.context.report_exiting();
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.post_dispatch();
        if self.watchdog.is_none() && self.stage != Stage::Spent {
            self.context.leave();
        }
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker").field("process", &self.process()).finish_non_exhaustive()
    }
}
