//! A tower `Service` as the handler of a thread.
//!
//! The serving thread polls the service and its response itself, so they need not be `Send`, and a
//! write that waits for the web server holds up nothing else. The runtime has threads of its own for
//! spawned tasks, timers and sockets, which therefore go on while the worker waits for a request.

use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};

use bytes::Buf;
use http_body::Body;
use tokio::runtime::{EnterGuard, Runtime};
use tower_service::Service;

use super::incoming::{Feeder, Incoming};
use super::response::Outgoing;
use super::waker::EventFdWaker;
use super::{CLIENT_CHECK_INTERVAL, request, runtime};
use crate::builder::ProcManager;
use crate::clock::MonoTime;
use crate::error::{BoxError, Error};
use crate::settings::LoopKind;
use crate::worker::{self, Handler, Request};

/// # Web code on tokio
impl ProcManager {
    /// Starts the pool with a tower `Service` that has one request at a time on each thread, and returns
    /// in each worker that is done. It requires the feature `tower`. The service may block, and need not be
    /// `Send` or `Clone`. For one that awaits, use [`serve_async`](Self::serve_async).
    ///
    /// Call it from a plain `main`, without `#[tokio::main]`: a runtime's threads would not survive
    /// the fork. Each worker starts a tokio runtime and calls `make` in it, once for each of its
    /// [`threads`](Self::threads), before it is ready. With
    /// [`fork_per_request`](Self::fork_per_request) each child does that instead. Spawned tasks and
    /// timers run between requests too, until the worker exits.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/a", "/a is here");
    /// # use std::task::{Context, Poll};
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
    /// fcgi_pm::ProcManager::new().serve_tower(async || Ok(router()))?;
    /// # Ok::<(), fcgi_pm::Error>(())
    /// ```
    ///
    /// An `Err` or a panic, in the service or in its response's body, is logged and becomes a 500, or
    /// resets the connection if the response had begun. If the client disconnects, the future or the body is
    /// dropped. See [`web`](crate::web) for what a request holds.
    ///
    /// # Errors
    ///
    /// As for [`serve`](Self::serve). An error from `make` fails the start of its worker.
    pub fn serve_tower<S, B>(
        mut self,
        make: impl AsyncFn() -> Result<S, BoxError> + Sync,
    ) -> Result<(), Error>
    where
        S: Service<http::Request<Incoming>, Response = http::Response<B>, Error: Into<BoxError>>,
        B: Body<Error: Into<BoxError>>,
    {
        self.hooks.starts_runtime = true;
        let context = self.launch(|settings| settings.refuse_programs().map(|()| LoopKind::Native))?;
        let (threads, runtime) = (context.settings.threads, OnceLock::new());
        let start = || {
            let runtime = runtime.get_or_init(|| runtime::start(threads)).as_ref().map_err(String::clone)?;
            RunningService::start(runtime, &make)
        };
        let served = worker::serve(context, |context| {
            let settings = &context.settings;
            // A worker that is going to fork must stay without threads.
            let running = if settings.fork_per_request { None } else { Some(start()?) };
            Ok(ServiceHandler { start: &start, running, is_per_request: settings.fork_per_request })
        });
        if let Some(Ok(runtime)) = runtime.into_inner() {
            runtime.shutdown_timeout(runtime::SHUTDOWN_TIMEOUT);
        }
        served
    }
}

/// One serving thread's service, or the means to start it.
struct ServiceHandler<'a, S> {
    start: &'a dyn Fn() -> Result<RunningService<'a, S>, BoxError>,
    running: Option<RunningService<'a, S>>,
    /// Each request has a process, and so a service, of its own.
    is_per_request: bool,
}

impl<S, B> Handler for ServiceHandler<'_, S>
where
    S: Service<http::Request<Incoming>, Response = http::Response<B>, Error: Into<BoxError>>,
    B: Body<Error: Into<BoxError>>,
{
    fn handle(&mut self, request: &mut Request) -> Result<(), BoxError> {
        let Some(head) = request::admit(request) else { return Ok(()) };
        let RunningService { service, is_broken, event_fd, .. } = match &mut self.running {
            Some(running) => running,
            none => none.insert((self.start)()?),
        };
        let waker = Waker::from(event_fd.clone());
        let (feeder, body) = Feeder::new(request);
        let mut call =
            Call { request, feeder, event_fd, waker, next_check: MonoTime::now() + CLIENT_CHECK_INTERVAL };
        call.drive(|context| service.poll_ready(context))?
            .inspect_err(|_| *is_broken = true)
            .map_err(Into::into)?;
        let response = {
            let mut future = pin!(service.call(head.map(|()| body)));
            call.drive(|context| future.as_mut().poll(context))?.map_err(Into::into)?
        };
        call.respond(response)
    }

    fn between_requests(&mut self) -> Result<(), BoxError> {
        match &self.running {
            Some(running) if running.is_broken && !self.is_per_request => {
                Err("its service has failed permanently, with an error from poll_ready".into())
            }
            _ => Ok(()),
        }
    }
}

struct RunningService<'a, S> {
    service: S,
    /// tower's rule is that a service whose `poll_ready` has failed is discarded.
    is_broken: bool,
    event_fd: Arc<EventFdWaker>,
    /// This field is last, so that the service's destructor still has the runtime.
    _context: EnterGuard<'a>,
}

impl<'a, S> RunningService<'a, S> {
    fn start(runtime: &'a Runtime, make: &impl AsyncFn() -> Result<S, BoxError>) -> Result<Self, BoxError> {
        let context = runtime.enter();
        let service = runtime::make_service(runtime, make)?;
        let event_fd =
            EventFdWaker::new().map_err(|error| format!("cannot make an eventfd: {error}"))?.into();
        Ok(Self { service, is_broken: false, event_fd, _context: context })
    }
}

/// One request on its way through the service.
struct Call<'a> {
    request: &'a mut Request,
    feeder: Feeder,
    event_fd: &'a EventFdWaker,
    /// The `Waker` form of `event_fd`.
    waker: Waker,
    next_check: MonoTime,
}

impl Call<'_> {
    fn respond(
        &mut self,
        response: http::Response<impl Body<Error: Into<BoxError>>>,
    ) -> Result<(), BoxError> {
        let (head, body) = response.into_parts();
        let mut body = pin!(body);
        let mut outgoing = Outgoing::begin(self.request, &head, body.size_hint().exact())?;
        while !outgoing.is_complete() {
            let Some(frame) = self.drive(|context| body.as_mut().poll_frame(context))? else { break };
            // CGI has no place for trailers.
            let Ok(mut data) = frame.map_err(Into::into)?.into_data() else { continue };
            while data.has_remaining() {
                outgoing.send(self.request, data.chunk(), body.is_end_stream())?;
                data.advance(data.chunk().len());
            }
        }
        Ok(())
    }

    /// Polls until there is a result, and feeds the request's body meanwhile. It fails if the client goes.
    fn drive<T>(&mut self, mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>) -> Result<T, BoxError> {
        loop {
            self.check_client()?;
            if let Poll::Ready(result) = poll(&mut Context::from_waker(&self.waker)) {
                return Ok(result);
            }
            self.wait_for_wake()?;
        }
    }

    fn wait_for_wake(&mut self) -> Result<(), BoxError> {
        while !self.event_fd.take_wake() {
            self.check_client()?;
            let wants_input = self.feeder.feed(self.request, &self.waker);
            let slept =
                self.event_fd.sleep(|event_fd| self.request.wait(event_fd, wants_input, self.next_check));
            // If input was not asked for, the event is a close.
            if slept.transpose()? == Some(true) && !wants_input {
                self.next_check = MonoTime::PAST;
            }
        }
        // The wake may have been for a chunk, and a future that keeps waking itself must get it too.
        self.feeder.feed(self.request, &self.waker);
        Ok(())
    }

    fn check_client(&mut self) -> Result<(), BoxError> {
        let now = MonoTime::now();
        if now >= self.next_check {
            self.next_check = now + CLIENT_CHECK_INTERVAL;
            if self.request.client_gone() {
                return Err("the client has disconnected".into());
            }
        }
        Ok(())
    }
}
