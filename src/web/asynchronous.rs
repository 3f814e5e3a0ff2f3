//! A tower `Service` that serves many requests at once.
//!
//! The acceptor's thread polls each request once. One that has nothing to wait for ends there, at no more
//! cost than in any other worker, and the others become tasks of the runtime.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Waker};

use http_body::Body;
use tokio::runtime::Runtime;
use tokio::sync::Notify;
use tower_service::Service;

use super::incoming::Incoming;
use super::{CLIENT_CHECK_INTERVAL, exchange, runtime};
use crate::builder::ProcManager;
use crate::error::{BoxError, Error};
use crate::hooks;
use crate::logging::log_at;
use crate::process::Process;
use crate::settings::{DEFAULT_CONCURRENCY, LoopKind};
use crate::worker::WorkerContext;
use crate::worker::modes::asynchronous::{Acceptor, InFlight};

static STOP: Notify = Notify::const_new();
/// Whether this process has an acceptor, which notifies [`STOP`].
static HAS_ACCEPTOR: AtomicBool = AtomicBool::new(false);

/// # Asynchronous web code
impl ProcManager {
    /// Starts the pool with a tower `Service`, such as an axum `Router`, that serves up to
    /// [`concurrency`](Self::concurrency) requests at once in each worker. It returns in each worker that is
    /// done, and requires the feature `tower`.
    ///
    /// Call it from a plain `main`, without `#[tokio::main]`: a runtime would not survive the fork. Each worker
    /// starts a tokio runtime with [`threads`](Self::threads) threads, and calls `make` in it once, before it
    /// is ready. Each request gets a clone of that service.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/a", "/a is here");
    /// # use std::task::{Context, Poll};
    /// # #[derive(Clone)]
    /// # struct Router;
    /// # impl<B> tower_service::Service<http::Request<B>> for Router {
    /// #     type Response = http::Response<String>;
    /// #     type Error = std::io::Error;
    /// #     type Future = std::future::Ready<std::io::Result<Self::Response>>;
    /// #     fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<std::io::Result<()>> { Poll::Ready(Ok(())) }
    /// #     fn call(&mut self, request: http::Request<B>) -> Self::Future {
    /// #         std::future::ready(Ok(http::Response::new(format!("{} is here", request.uri()))))
    /// #     }
    /// # }
    /// # let router = || Router;
    /// fcgi_pm::ProcManager::new().serve_async(async || Ok(router()))?;
    /// # Ok::<(), fcgi_pm::Error>(())
    /// ```
    ///
    /// An `Err` or a panic, in the service or in its response's body, is logged and becomes a 500, or resets
    /// the connection if the response had begun. If the client disconnects, the future or the body is
    /// dropped. The same happens at the [`request_timeout`](Self::request_timeout), with a 504. An endless
    /// stream should end at [`Process::wait_for_stop`]. See [`web`](crate::web) for what a request holds.
    ///
    /// # Errors
    ///
    /// As for [`serve`](Self::serve), and with [`fork_per_request`](Self::fork_per_request) or
    /// [`thread_init`](Self::thread_init). An error from `make` fails the start of its worker.
    pub fn serve_async<S, B>(mut self, make: impl AsyncFnOnce() -> Result<S, BoxError>) -> Result<(), Error>
    where
        S: Service<
                http::Request<Incoming>,
                Response = http::Response<B>,
                Error: Into<BoxError>,
                Future: Send,
            >,
        S: Clone + Send + 'static,
        B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
    {
        self.layers.base.concurrency.get_or_insert(DEFAULT_CONCURRENCY);
        if self.hooks.worker.thread_init.is_some() {
            let reason = "under serve_async a request moves between threads; keep its state in the service";
            self.layers.error.get_or_insert(Error::setting("thread_init", reason));
        }
        self.hooks.starts_runtime = true;
        let context =
            Arc::new(self.launch_any(|settings| settings.refuse_programs().map(|()| LoopKind::Native))?);
        HAS_ACCEPTOR.store(true, SeqCst);
        let runtime = runtime::start(context.settings.threads).unwrap_or_else(|error| context.fail(&error));
        let service = runtime::make_service(&runtime, make).unwrap_or_else(|error| context.fail(&error));
        accept_all(&context, &runtime, service).unwrap_or_else(|error| context.fail(&error));
        runtime.shutdown_timeout(runtime::SHUTDOWN_TIMEOUT);
        Ok(())
    }
}

fn accept_all<S, B>(context: &Arc<WorkerContext>, runtime: &Runtime, service: S) -> Result<(), Error>
where
    S: Service<http::Request<Incoming>, Response = http::Response<B>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + 'static,
    B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    let _entered = runtime.enter();
    let mut acceptor = Acceptor::start(context.clone(), || STOP.notify_waiters())?;
    // Several threads are asked for so that handlers compute in parallel, which on this thread they would not.
    let polls_first = context.settings.threads == 1;
    while let Some(request) = acceptor.accept()? {
        let mut future = Box::pin(serve(request, service.clone()));
        if polls_first {
            // The runtime polls the future again at once, with a waker that counts.
            let polled = hooks::contain(|| Ok(future.as_mut().poll(&mut Context::from_waker(Waker::noop()))));
            if !polled.is_ok_and(|progress| progress.is_pending()) {
                continue;
            }
        }
        let receipt = acceptor.hand_off();
        runtime.spawn(async move {
            drop(receipt);
            future.await;
        });
    }
    acceptor.shut_down(service);
    Ok(())
}

async fn serve<S, B>(mut in_flight: InFlight, service: S)
where
    S: Service<http::Request<Incoming>, Response = http::Response<B>, Error: Into<BoxError>>,
    B: Body<Error: Into<BoxError>>,
{
    let outcome = exchange::serve(&mut in_flight.request, service).await;
    if outcome.is_timed_out {
        in_flight.count_timeout();
    }
    if outcome.is_service_broken {
        log_at!(Error, "the service has failed permanently, with an error from poll_ready");
        in_flight.replace_worker();
    }
}

impl Process {
    /// Waits until [`stop_pending`](Self::stop_pending) is true. It requires the feature `tower`, and must
    /// run in a tokio runtime.
    ///
    /// End a stream of events with it, as in `events.take_until(Process::current().wait_for_stop())`. The old
    /// worker can then exit after a reload, and the client reconnects to a new one.
    pub async fn wait_for_stop(self) {
        loop {
            // This comes before the check, so that a stop in between is not missed.
            let notified = STOP.notified();
            if self.stop_pending() {
                return;
            }
            if HAS_ACCEPTOR.load(SeqCst) {
                notified.await;
            } else {
                tokio::time::sleep(CLIENT_CHECK_INTERVAL).await;
            }
        }
    }
}
