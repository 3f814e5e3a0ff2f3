//! Passing a request to the pool or to another FastCGI server, and its response back.

pub(crate) mod exchange;
pub(crate) mod head;
pub(crate) mod params;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use fcgi_pm_protocol::ProtocolStatus;
use hyper::body::Incoming;
use hyper::header::CONTENT_LENGTH;
use hyper::{Method, Request, Response, StatusCode, Uri};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::time::Instant;

use self::exchange::{EncodedRequest, Exchange, Received, UpstreamConnection};
use super::spool::{self, BodyWriter};
use super::{Body, Client, Script, body, deadline, page};
use crate::ipc::Scoreboard;
use crate::logging::log_at;
use crate::settings::{Address, Settings};
use crate::sys;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(60);
/// How long another server may be silent. The pool has `request-timeout`.
const REMOTE_READ_TIMEOUT: Duration = Duration::from_secs(600);
/// How long to wait for room in the pool's queue, or for a descriptor, before trying again.
const CONNECT_RETRY_DELAY: Duration = Duration::from_millis(20);
/// The most idle connections to the pool.
const IDLE_CONNECTIONS_LIMIT: usize = 128;
/// How long an application may go on, and how much more it may write, once its response is complete.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(60);
const DRAIN_LIMIT: usize = 16 << 20;

/// A FastCGI server that the gateway passes requests to. For the pool it owns the keep-alive connections.
///
/// [`pass`](Self::pass) spools the upload, sends the request, converts the response's head, and leaves a
/// task to stream the body if that has not all arrived.
#[derive(Clone)]
pub(crate) struct Upstream {
    target: Rc<Target>,
    pub(super) settings: &'static Settings,
}

enum Target {
    Pool {
        address: SockAddr,
        scoreboard: Scoreboard,
        /// Idle connections and when each was last used, oldest first.
        idle: RefCell<VecDeque<(UpstreamConnection, Instant)>>,
    },
    /// There is no keep-alive to another server, because each connection would hold one of its workers.
    Remote(Address),
}

/// Names a request in the log.
#[derive(Clone)]
struct Label(Method, Uri);

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:.200}", self.0, self.1.path())
    }
}

/// The status for the client, and the end of a sentence about the application.
struct Failure(StatusCode, String);

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        let is_late = error.kind() == ErrorKind::TimedOut;
        let status = if is_late { StatusCode::GATEWAY_TIMEOUT } else { StatusCode::BAD_GATEWAY };
        Self(status, format!("gave no answer: {error}"))
    }
}

impl Upstream {
    pub(super) fn pool(address: SockAddr, scoreboard: Scoreboard, settings: &'static Settings) -> Self {
        Self { target: Rc::new(Target::Pool { address, scoreboard, idle: RefCell::default() }), settings }
    }

    pub(crate) fn remote(address: Address, settings: &'static Settings) -> Self {
        Self { target: Rc::new(Target::Remote(address)), settings }
    }

    /// Reads the whole upload, and only then contacts the application. Dropping the future or the
    /// response's body aborts the request.
    pub(crate) async fn pass(
        &self,
        request: Request<Incoming>,
        client: &Client,
        script: Script,
    ) -> Response<Body> {
        let (request, upload) = request.into_parts();
        let upload = match spool::read_upload(upload, self.settings).await {
            Ok(upload) => upload,
            Err(status) => return page(status),
        };
        let params = params::of(&request, upload.len(), client, script);
        let label = Label(request.method, request.uri);
        let request_deadline = deadline::after(Instant::now(), self.settings.request_timeout);
        let response = async {
            let exchange = self.begin(EncodedRequest::new(&params, upload, self.idle_limit() > 0)?).await?;
            self.read_response(exchange, &label).await
        };
        match response.await {
            Ok(response) => response,
            Err(Failure(status, reason)) => {
                self.log_failure(&label, &reason);
                // The manager ends a request that is over its timeout by killing the worker.
                let is_timed_out =
                    matches!(*self.target, Target::Pool { .. }) && Instant::now() >= request_deadline;
                page(if is_timed_out { StatusCode::GATEWAY_TIMEOUT } else { status })
            }
        }
    }

    fn log_failure(&self, label: &Label, reason: &str) {
        match &*self.target {
            Target::Pool { .. } => log_at!(Warn, "{label}: the application {reason}"),
            Target::Remote(address) => log_at!(Warn, "{label}: the application at {address} {reason}"),
        }
    }

    /// How many idle connections may stay open now. Most of the pool's capacity is left to web servers.
    fn idle_limit(&self) -> usize {
        match &*self.target {
            Target::Pool { scoreboard, .. } if !scoreboard.is_stopping() => {
                IDLE_CONNECTIONS_LIMIT.min(self.settings.max_connections as usize / 64)
            }
            _ => 0,
        }
    }

    /// The pool may close a keep-alive connection at any time, so only a request that can safely be sent
    /// again goes on one.
    async fn begin(&self, mut request: EncodedRequest) -> io::Result<Exchange> {
        while request.fits_one_read()
            && let Some(mut connection) = self.take_idle()
        {
            if request.try_send_on(&mut connection).await {
                return Ok(Exchange::new(connection, request));
            }
        }
        let socket =
            deadline::timeout(CONNECT_TIMEOUT, self.connect()).await.ok_or(ErrorKind::TimedOut)??;
        Ok(Exchange::new(request.open(socket)?, request))
    }

    /// The latest connection, unless the pool may be about to close it.
    fn take_idle(&self) -> Option<UpstreamConnection> {
        let Target::Pool { idle, .. } = &*self.target else { return None };
        let (mut idle, max_idle) = (idle.borrow_mut(), self.settings.keepalive_timeout / 2);
        while idle.len() > self.idle_limit()
            || idle.front().is_some_and(|(_, used)| deadline::after(*used, max_idle) <= Instant::now())
        {
            idle.pop_front();
        }
        idle.pop_back().map(|(connection, _)| connection)
    }

    fn release(&self, exchange: Exchange) {
        if let (Target::Pool { idle, .. }, Some(connection)) = (&*self.target, exchange.into_connection())
            && idle.borrow().len() < self.idle_limit()
        {
            idle.borrow_mut().push_back((connection, Instant::now()));
        }
    }

    async fn connect(&self) -> io::Result<Socket> {
        match &*self.target {
            Target::Pool { address, .. } => loop {
                let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None);
                match socket.and_then(|socket| socket.connect(address).map(|()| socket)) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock || sys::is_exhaustion(&error) => {
                        tokio::time::sleep(CONNECT_RETRY_DELAY).await
                    }
                    socket => return socket,
                }
            },
            Target::Remote(address) => {
                let address = address.clone();
                Ok(tokio::task::spawn_blocking(move || address.connect(CONNECT_TIMEOUT)).await??.into())
            }
        }
    }

    async fn next(&self, exchange: &mut Exchange) -> io::Result<Received> {
        match *self.target {
            Target::Pool { .. } => exchange.next().await,
            Target::Remote(_) => {
                deadline::timeout(REMOTE_READ_TIMEOUT, exchange.next()).await.ok_or(ErrorKind::TimedOut)?
            }
        }
    }

    async fn read_response(&self, mut exchange: Exchange, label: &Label) -> Result<Response<Body>, Failure> {
        let malformed = |reason: String| Failure(StatusCode::BAD_GATEWAY, reason);
        let mut parser = head::Parser::default();
        let (mut response, mut output) = loop {
            let data = match self.next(&mut exchange).await? {
                Received::Output(data) => data,
                Received::End(ProtocolStatus::Overloaded) => {
                    return Err(Failure(StatusCode::SERVICE_UNAVAILABLE, "is overloaded".into()));
                }
                Received::End(_) => return Err(malformed("ended before the end of its headers".into())),
            };
            let parsed = parser.push(&data).map_err(|error| malformed(head::describe_error(&parser, error)));
            if let Some(body) = parsed? {
                break (head::to_http(&parser).map_err(malformed)?, BytesMut::from(body));
            }
        };
        if response.status() == StatusCode::NO_CONTENT {
            response.headers_mut().remove(CONTENT_LENGTH);
        }
        let is_bodiless = label.0 == Method::HEAD || matches!(response.status().as_u16(), 204 | 304);
        let length = if is_bodiless { Some(0) } else { head::content_length(response.headers()) };

        // Most responses have come whole by now, and need no task of their own.
        while let Some(received) = exchange.next_buffered()? {
            let Received::Output(data) = received else {
                self.release(exchange);
                if length.is_some_and(|length| length > output.len() as u64) {
                    return Err(malformed("sent less than its Content-Length".into()));
                }
                output.truncate(length.map_or(usize::MAX, |length| length as usize));
                return Ok(response.map(|()| body::full(output)));
            };
            output.extend_from_slice(&data);
        }
        let (writer, body) = spool::pipe(self.settings);
        let (upstream, label) = (self.clone(), label.clone());
        tokio::task::spawn_local(async move {
            if let Err(error) = upstream.stream(exchange, output.freeze(), length, writer).await {
                upstream.log_failure(&label, &format!("broke off its response: {error}"));
            }
        });
        Ok(response.map(|()| if length == Some(0) { Body::default() } else { body }))
    }

    /// Sends the client `data` and all that follows, up to `remaining` bytes if the length is known.
    async fn stream(
        &self,
        mut exchange: Exchange,
        mut data: Bytes,
        mut remaining: Option<u64>,
        writer: BodyWriter,
    ) -> io::Result<()> {
        loop {
            if let Some(remaining) = &mut remaining {
                data.truncate(usize::try_from(*remaining).unwrap_or(usize::MAX));
                *remaining -= data.len() as u64;
            }
            writer.send(data).await;
            if remaining == Some(0) {
                writer.finish();
                deadline::timeout(DRAIN_TIMEOUT, self.drain(exchange)).await;
                return Ok(());
            }
            let received = tokio::select! {
                biased;
                () = writer.abandoned() => return Ok(()),
                received = self.next(&mut exchange) => received?,
            };
            data = match received {
                Received::Output(data) => data,
                Received::End(_) if remaining.is_some() => {
                    return Err(io::Error::other("it is shorter than its Content-Length"));
                }
                Received::End(_) => {
                    self.release(exchange);
                    writer.finish();
                    return Ok(());
                }
            };
        }
    }

    /// Discards further output, so that an application can finish once its client has the whole response.
    async fn drain(&self, mut exchange: Exchange) {
        let mut surplus = 0;
        while surplus < DRAIN_LIMIT {
            match exchange.next().await {
                Ok(Received::Output(data)) => surplus += data.len(),
                Ok(Received::End(_)) => return self.release(exchange),
                Err(_) => return,
            }
        }
    }
}
