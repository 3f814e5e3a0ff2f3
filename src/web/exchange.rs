//! One request on its way through an asynchronous service.
//!
//! The rules for requests and responses are those of [`Request`], whose I/O does not block here. Wherever it
//! would, this awaits the socket.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};
use std::{fmt, io};

use bytes::Buf;
use http_body::Body;
use nix::poll::PollFlags;
use tower_service::Service;

use super::incoming::{Feeder, Incoming};
use super::readiness::Readiness;
use super::response::{Outgoing, is_event_stream};
use super::{CLIENT_CHECK_INTERVAL, request};
use crate::clock::MonoTime;
use crate::error::BoxError;
use crate::hooks;
use crate::logging::log_at;
use crate::worker::Request;

/// The most of a chunk that is written at a time. What the socket does not take of it is copied.
const WRITE_SIZE: usize = 192 * 1024;
/// A response that never has to wait lets other tasks run after this many steps.
const STEPS_PER_YIELD: u32 = 32;

/// What the worker must know of a request that has ended.
#[derive(Debug, Default)]
pub(crate) struct Outcome {
    /// What the service failed with.
    pub(crate) error: Option<BoxError>,
    pub(crate) is_timed_out: bool,
    /// tower's rule is that a service whose `poll_ready` has failed is discarded.
    pub(crate) is_service_broken: bool,
}

/// Has `service` respond to `request`, and ends the request whatever happens.
pub(crate) async fn serve<S, B>(request: &mut Request, service: S) -> Outcome
where
    S: Service<http::Request<Incoming>, Response = http::Response<B>, Error: Into<BoxError>>,
    B: Body<Error: Into<BoxError>>,
{
    let mut exchange = Exchange::new(request);
    let result = {
        let mut call = pin!(exchange.call(service));
        poll_fn(|context| match hooks::contain(|| Ok(call.as_mut().poll(context))) {
            Ok(progress) => progress,
            Err(panic) => Poll::Ready(Err(panic)),
        })
        .await
    };
    exchange.end(result).await
}

#[derive(Debug)]
struct TimedOut;

impl fmt::Display for TimedOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("it is over the request timeout")
    }
}

impl std::error::Error for TimedOut {}

struct Exchange<'a> {
    request: &'a mut Request,
    /// It is there while the request's body can be read.
    feeder: Option<Feeder>,
    readiness: Readiness,
    next_check: MonoTime,
    /// The last check found the client there and its request whole, and the socket has had no event since.
    is_quiet: bool,
    steps: u32,
    is_service_broken: bool,
}

impl<'a> Exchange<'a> {
    fn new(request: &'a mut Request) -> Self {
        Self {
            next_check: request.started + CLIENT_CHECK_INTERVAL,
            request,
            feeder: None,
            readiness: Readiness::default(),
            is_quiet: false,
            steps: 0,
            is_service_broken: false,
        }
    }

    async fn call<S, B>(&mut self, mut service: S) -> Result<(), BoxError>
    where
        S: Service<http::Request<Incoming>, Response = http::Response<B>, Error: Into<BoxError>>,
        B: Body<Error: Into<BoxError>>,
    {
        let Some(head) = request::admit(self.request) else { return Ok(()) };
        let (feeder, body) = Feeder::new(self.request);
        self.feeder = Some(feeder);
        let ready = self.drive(|context| service.poll_ready(context).map_err(Into::into)).await?;
        self.is_service_broken = ready.is_err();
        ready?;
        let response = {
            let mut future = pin!(service.call(head.map(|()| body)));
            self.drive(|context| future.as_mut().poll(context).map_err(Into::into)).await??
        };
        self.respond(response).await
    }

    async fn respond<B: Body<Error: Into<BoxError>>>(
        &mut self,
        response: http::Response<B>,
    ) -> Result<(), BoxError> {
        let (head, body) = response.into_parts();
        let mut body = pin!(body);
        if is_event_stream(&head.headers) {
            self.receive_rest().await?;
        }
        let mut outgoing = Outgoing::begin(self.request, &head, body.size_hint().exact())?;
        while !outgoing.is_complete() {
            let frame = self.drive(|context| body.as_mut().poll_frame(context).map_err(Into::into)).await?;
            let Some(frame) = frame else { break };
            // CGI has no place for trailers.
            let Ok(mut data) = frame?.into_data() else { continue };
            let is_last = body.is_end_stream();
            if is_last {
                self.feeder = None;
            }
            while data.has_remaining() {
                self.receive_rest().await?;
                let size = data.chunk().len().min(WRITE_SIZE);
                outgoing.send(self.request, &data.chunk()[..size], is_last)?;
                data.advance(size);
                self.send_backlog().await?;
                self.yield_if_due().await;
            }
        }
        Ok(())
    }

    async fn end(mut self, result: Result<(), BoxError>) -> Outcome {
        self.feeder = None;
        let error = self.receive_rest().await.err().or(result.err());
        let mut is_timed_out = error.as_ref().is_some_and(|error| error.is::<TimedOut>());
        match &error {
            None => drop(self.request.finish()),
            Some(_) if is_timed_out => self.request.fail(504),
            Some(error) => self.request.fail_because(500, error),
        }
        if let Err(error) = self.send_backlog().await {
            is_timed_out |= error.is::<TimedOut>();
        }
        if is_timed_out {
            let seconds = MonoTime::now().since(self.request.started).as_secs_f64();
            log_at!(Warn, "{} is over the request timeout, after {seconds:.1}s", self.request.label());
        }
        Outcome { error, is_timed_out, is_service_broken: self.is_service_broken }
    }

    /// Polls the application until there is a result. It fails if the client goes or the time is up.
    async fn drive<T>(&mut self, mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>) -> Result<T, BoxError> {
        self.yield_if_due().await;
        poll_fn(|context| {
            self.check_deadline()?;
            self.check_client()?;
            if let Poll::Ready(result) = poll(context) {
                return Poll::Ready(Ok(result));
            }
            let events = self.request.try_send_backlog()?;
            self.wait(context, events, true)?;
            Poll::Pending
        })
        .await
    }

    /// Waits for the rest of the request, which must come before any of the response goes out. It is spooled
    /// if the body can still be read, and otherwise discarded. An error of the connection is left for the next
    /// write to find.
    async fn receive_rest(&mut self) -> Result<(), BoxError> {
        let mut deadline = None;
        poll_fn(|context| {
            if self.request.try_receive_rest(self.feeder.is_none(), &mut deadline) {
                return Poll::Ready(Ok(()));
            }
            self.check_deadline()?;
            let events = self.request.try_send_backlog()? | PollFlags::POLLIN;
            self.wait(context, events, false)?;
            Poll::Pending
        })
        .await
    }

    /// Waits until the web server has taken all that was written.
    async fn send_backlog(&mut self) -> Result<(), BoxError> {
        poll_fn(|context| {
            let events = self.request.try_send_backlog()?;
            if events.is_empty() {
                return Poll::Ready(Ok(()));
            }
            self.check_deadline()?;
            self.wait(context, events, false)?;
            Poll::Pending
        })
        .await
    }

    async fn yield_if_due(&mut self) {
        self.steps = (self.steps + 1) % STEPS_PER_YIELD;
        if self.steps == 0 {
            tokio::task::yield_now().await;
        }
    }

    /// Feeds the request's body, and has the task woken when the socket has one of `events` or a check is due.
    fn wait(
        &mut self,
        context: &mut Context<'_>,
        mut events: PollFlags,
        checks_client: bool,
    ) -> io::Result<()> {
        if self.feeder.as_mut().is_some_and(|feeder| feeder.feed(self.request, context.waker())) {
            events |= PollFlags::POLLIN;
        }
        let Some(socket) = self.request.socket() else {
            // The connection has failed, which the next poll finds.
            (self.next_check, self.is_quiet) = (MonoTime::PAST, false);
            context.waker().wake_by_ref();
            return Ok(());
        };
        // Most requests end before their first check, and never register their socket.
        if self.is_quiet || !events.is_empty() {
            self.is_quiet &= !self.readiness.watch(context, socket, events)?;
        }
        let wakeup = if checks_client && !self.is_quiet {
            self.next_check
        } else if !events.is_empty() {
            // The read and write timeouts are checked this often too.
            MonoTime::now() + CLIENT_CHECK_INTERVAL
        } else {
            MonoTime::NEVER
        };
        self.readiness.wake_at(context, wakeup.min(self.request.deadline));
        Ok(())
    }

    fn check_deadline(&self) -> Result<(), BoxError> {
        let is_over = self.request.deadline != MonoTime::NEVER && self.request.deadline <= MonoTime::now();
        if is_over { Err(TimedOut.into()) } else { Ok(()) }
    }

    fn check_client(&mut self) -> Result<(), BoxError> {
        let now = MonoTime::now();
        if !self.is_quiet && self.next_check <= now {
            self.next_check = now + CLIENT_CHECK_INTERVAL;
            if self.request.client_gone() {
                return Err("the client has disconnected".into());
            }
            // An upload causes events all the time, and checking at each would read ahead of the service.
            self.is_quiet = !self.request.is_receiving();
        }
        Ok(())
    }
}
