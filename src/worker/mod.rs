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
pub(crate) mod standalone;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use fcgi_pm_protocol::server::Head;
use nix::sys::signal::SigSet;

use self::accounting::{RETIRE_WAIT, RequestAccounting};
use self::connection::Connection;
use self::context::{Mode, run_hook};
pub(crate) use self::context::{WorkerContext, WorkerHooks};
pub(crate) use self::handler::Handler;
use self::modes::fork_per_request;
pub(crate) use self::modes::serve;
pub(crate) use self::recycle::RecycleLimits;
pub use self::request::Request;
pub(crate) use self::request::response::HeadState;
pub use self::request::response::HeaderError;
use self::request::{FreeList, Label, RequestIo};
use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::Activity;
use crate::logging::log_at;
use crate::process::Process;
use crate::sync::lock;
use crate::sys::{poll, signal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Starting,
    Idle,
    Dispatched,
    /// The worker has just asked to be recycled, and waits a moment to be retired.
    AwaitingRetire,
    Exiting,
}

/// A worker's handle to the pool, from [`ProcManager::manage`](crate::ProcManager::manage).
///
/// Call [`accept`](Self::accept) until it returns `None`, and then return from `main`. Dropping the worker
/// waits, within the die timeout, for any request that is still unfinished on another thread.
#[must_use = "a worker serves nothing until `accept` is called"]
pub struct Worker {
    context: Arc<WorkerContext>,
    state: State,
    accounting: RequestAccounting,
    free_list: FreeList,
    /// The signal mask while the worker waits.
    mask: SigSet,
    /// The buffer for the method and URI that go on the scoreboard.
    label: Vec<u8>,
}

impl Worker {
    pub(crate) fn new(context: impl Into<Arc<WorkerContext>>) -> Self {
        let context = context.into();
        Self {
            accounting: RequestAccounting::new(&context),
            context,
            state: State::Starting,
            free_list: FreeList::default(),
            mask: SigSet::empty(),
            label: Vec::new(),
        }
    }

    /// Waits for the next request. `None` means that this worker must exit: the pool is stopping, the worker
    /// has been replaced, or the manager is gone.
    ///
    /// With `fork-per-request` it returns in a new child process, and the next call ends that process.
    ///
    /// The first call tells the manager that the worker is ready. Finish each request before the next
    /// call: the request timeout and the status know of one request at a time.
    ///
    /// # Errors
    ///
    /// Only if the worker cannot wait at all. Bad input never comes out here.
    pub fn accept(&mut self) -> Result<Option<Request>, Error> {
        loop {
            self.post_dispatch();
            if self.context.is_request_fork() {
                self.wait_for_requests();
                crate::sys::process::exit_fork();
            }
            if self.state == State::Starting {
                self.start()?;
            }
            let Some(mut request) = self.next_request()? else { return Ok(None) };
            if self.context.settings.fork_per_request {
                let Some((context, forked)) = fork_per_request::fork(&self.context, request) else {
                    continue;
                };
                self.context = context;
                request = forked;
            }
            run_hook("pre_dispatch", &self.context.process.hooks.pre_dispatch);
            return Ok(Some(request));
        }
    }

    /// Marks the start of a request, as in FCGI::ProcManager. It is optional:
    /// [`accept`](Self::accept) has already started the request's clock and run the `pre_dispatch`
    /// hook, so that neither depends on this call.
    pub fn pre_dispatch(&mut self) {}

    /// Marks the end of a request: runs the `post_dispatch` hook, stops the request's clock, and
    /// checks the limits for recycling. If it is not called, the next [`accept`](Self::accept) does it.
    pub fn post_dispatch(&mut self) {
        if self.state != State::Dispatched {
            return;
        }
        self.state = State::Idle;
        if self.context.is_request_fork() || !self.context.settings.fork_per_request {
            run_hook("post_dispatch", &self.context.process.hooks.post_dispatch);
        }
        if self.context.is_request_fork() {
            // A request fork that was asked to stop passes that on for its worker.
            self.accounting.check_recycle(&self.context, false);
            return;
        }
        // The worker is not idle until it waits again, since a handler may have work between requests.
        let is_in_time = RequestAccounting::end(&self.context, Activity::Finishing);
        if !is_in_time && self.is_thread() {
            // The process may exit at any moment now, without waiting for this thread.
            self.begin_exit();
        } else {
            self.check_recycle(true);
        }
    }

    /// This worker's role, number and generation, and whether a stop is pending.
    pub fn process(&self) -> Process {
        Process::current()
    }

    fn is_thread(&self) -> bool {
        matches!(self.context.mode, Mode::Thread(_))
    }

    fn start(&mut self) -> Result<(), Error> {
        self.mask = signal::block_wake().trying_to("set up signals")?;
        if self.context.settings.fork_per_request {
            // A thread that is found now fails the start or the reload, and not every request.
            fork_per_request::check_can_fork().unwrap_or_else(|error| self.context.fail(&error));
        }
        self.state =
            if self.is_thread() || self.context.report_ready() { State::Idle } else { State::Exiting };
        Ok(())
    }

    /// Waits for a request, and starts its clock.
    fn next_request(&mut self) -> Result<Option<Request>, Error> {
        let reused = self.free_list.pop();
        let mut io = reused.unwrap_or_else(|| RequestIo::new(self.context.clone()));
        let Some(head) = self.next_head(&mut io.connection)? else {
            self.begin_exit();
            return Ok(None);
        };
        io.begin(&head);
        self.state = State::Dispatched;
        if let Some(abort_handle) = &self.context.abort_handle {
            *lock(abort_handle) = io.connection.socket().ok().and_then(|socket| socket.try_clone().ok());
        }
        let deadline = self.accounting.begin(&self.context, Label(&head.params).write_to(&mut self.label));
        if let Mode::Thread(watchdog) = &self.context.mode
            && deadline != MonoTime::NEVER
            && watchdog.is_asleep.load(Ordering::SeqCst)
        {
            watchdog.thread.unpark();
        }
        Ok(Some(Request::new(head, self.context.slot.started(), deadline, io, self.free_list.clone())))
    }

    fn next_head(&mut self, connection: &mut Connection) -> Result<Option<Head>, Error> {
        while self.state != State::Exiting {
            if connection.client.is_some() {
                if let Some(head) = connection.read_request() {
                    return Ok(Some(head));
                }
            } else if self.context.must_exit() {
                if !connection.take_late_connection() {
                    break;
                }
            } else if self.state == State::AwaitingRetire {
                self.state = State::Idle;
                let deadline = MonoTime::now() + RETIRE_WAIT;
                poll::wait_interruptible(&self.context.shared.lifeline, deadline, &self.mask);
            } else if !self.check_recycle(false) {
                connection.take_event(&self.mask)?;
            }
        }
        Ok(None)
    }

    fn check_recycle(&mut self, has_served: bool) -> bool {
        let wants_recycle = self.accounting.check_recycle(&self.context, has_served);
        if wants_recycle {
            self.state = State::AwaitingRetire;
        }
        wants_recycle
    }

    /// Waits for requests that the application has moved to other threads.
    fn wait_for_requests(&self) {
        let limit = self.context.settings.die_timeout;
        if let count @ 1.. = self.free_list.wait_for_requests(limit) {
            let limit = humantime::format_duration(limit);
            log_at!(Warn, "exiting with {count} requests unfinished after the die timeout ({limit})");
        }
    }

    fn begin_exit(&mut self) {
        if self.state == State::Exiting {
            return;
        }
        self.state = State::Exiting;
        if self.is_thread() {
            // The manager's signal woke one thread; each passes it on to the next.
            signal::wake_self();
        } else {
            self.context.report_exiting();
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.wait_for_requests();
        self.post_dispatch();
        if let Mode::Single = self.context.mode {
            self.context.shut_down();
        }
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker").field("process", &self.process()).finish_non_exhaustive()
    }
}
