//! The worker: the request loop, and all that a request goes through.

mod connection;
mod copies;
mod dialogue;
mod dispatch;
mod exchanges;
pub(crate) mod foreign;
mod intake;
mod line;
pub(crate) mod overseer;
mod request;
mod response;
mod serve;
mod site;
mod spool;
mod status;
mod turn;
mod wear;

use std::fmt;
use std::sync::Arc;

use fcgi_pm_protocol::server::Head;
use nix::sys::signal::SigSet;

use self::connection::Connection;
use self::dialogue::Dialogue;
use self::dispatch::{Dispatcher, HANDOVER};
pub use self::request::Request;
use self::request::{Label, Shelf};
pub use self::response::HeaderError;
pub(crate) use self::serve::{Handler, serve};
use self::site::lock;
pub(crate) use self::site::{ExitHook, Site, WorkerHooks};
use self::turn::Patience;
use crate::clock::Moment;
use crate::error::{Context, Error};
use crate::pool::channel::Heard;
use crate::pool::message::{WorkerOrder, WorkerReport};
use crate::pool::seat::LABEL_LIMIT;
use crate::process::Process;
use crate::sys::{poll, signal, title};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Starting,
    Between,
    Dispatched,
    /// It has just worn out, and waits a moment to be retired.
    HandingOver,
    Left,
}

/// A worker's hold on the pool, from [`ProcManager::manage`](crate::ProcManager::manage).
///
/// Call [`accept`](Self::accept) until it returns `None`, and then return from `main`.
pub struct Worker {
    site: Arc<Site>,
    stage: Stage,
    dispatcher: Dispatcher,
    shelf: Shelf,
    patience: Patience,
    /// The signal mask while it waits.
    mask: SigSet,
    label: Vec<u8>,
}

impl Worker {
    pub(crate) fn new(site: Site) -> Self {
        let (shelf, patience, label) = Default::default();
        Self {
            dispatcher: Dispatcher::new(&site),
            site: Arc::new(site),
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
    /// The first call tells the manager that the worker is ready. Finish each request before the next
    /// call: a worker's time limit and its exit know of one request at a time.
    ///
    /// # Errors
    ///
    /// Only if the worker cannot wait at all. Bad input never comes out here.
    pub fn accept(&mut self) -> Result<Option<Request>, Error> {
        self.post_dispatch();
        if self.stage == Stage::Starting {
            self.report_for_duty()?;
        }
        let shelved = lock(&self.shelf).pop();
        let mut dialogue =
            shelved.unwrap_or_else(|| Box::new(Dialogue::new(Connection::new(self.site.clone()))));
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
        let deadline = self.dispatcher.begin(&self.site, self.label.trim_ascii());
        Dispatcher::before(&self.site);
        Ok(Some(Request::new(head, deadline, dialogue, self.shelf.clone())))
    }

    /// Marks the start of a request, as in FCGI::ProcManager. It may be left out:
    /// [`accept`](Self::accept) has already started the request's clock and run the `pre_dispatch`
    /// hook, so that neither depends on this call.
    pub fn pre_dispatch(&mut self) {}

    /// Marks the end of a request: runs the `post_dispatch` hook, stops the request's clock, and
    /// checks the limits for recycling. If it is left out, the next [`accept`](Self::accept) does it.
    pub fn post_dispatch(&mut self) {
        if self.stage == Stage::Dispatched {
            self.stage = Stage::Between;
            Dispatcher::after(&self.site);
            Dispatcher::end(&self.site);
            self.check_wear(true);
        }
    }

    /// This worker's role, number and generation, and whether a stop is pending.
    pub fn process(&self) -> Process {
        Process::current()
    }

    /// Says that the worker is ready, and waits until the rest of a new generation is too.
    fn report_for_duty(&mut self) -> Result<(), Error> {
        self.mask = signal::block_wake().trying_to("set up signals")?;
        self.site.report(&WorkerReport::Ready);
        // The manager admits or kills us within its start timeout.
        let is_admitted =
            matches!(self.site.channel.receive(Moment::NEVER), Heard::Message(WorkerOrder::Admit, _));
        self.stage = if is_admitted { Stage::Between } else { Stage::Left };
        title::set_state(" (idle)");
        Ok(())
    }

    fn next_head(&mut self, connection: &mut Connection) -> Result<Option<Head>, Error> {
        while self.stage != Stage::Left {
            if connection.line.is_some() {
                if let Some(head) = connection.gather(&mut self.patience) {
                    return Ok(Some(head));
                }
            } else if self.site.must_leave() {
                if !connection.take_straggler() {
                    break;
                }
            } else if self.stage == Stage::HandingOver {
                self.stage = Stage::Between;
                poll::doze(&self.site.pool.lifeline, Moment::now() + HANDOVER, &self.mask);
            } else if !self.check_wear(false) {
                connection.take_event(&self.mask)?;
            }
        }
        Ok(None)
    }

    fn check_wear(&mut self, has_served: bool) -> bool {
        let has_worn_out = self.dispatcher.check_wear(&self.site, has_served);
        if has_worn_out {
            self.stage = Stage::HandingOver;
        }
        has_worn_out
    }

    fn take_leave(&mut self) {
        if std::mem::replace(&mut self.stage, Stage::Left) != Stage::Left {
            title::set_state(" (leaving)");
            self.site.report(&WorkerReport::Leaving);
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.post_dispatch();
        self.site.leave();
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker").field("process", &self.process()).finish_non_exhaustive()
    }
}
