//! Passing a request to the pool or to another FastCGI server, and its response back.

pub(super) mod chunked;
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
use hyper::{Method, Response, StatusCode, Uri};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::sync::RwLock;
use tokio::time::{Instant, sleep};

use self::exchange::{Delivery, EncodedRequest, Exchange, Received, UpstreamConnection};
use self::head::Framing;
use super::request::{CLIENT_CLOSED_REQUEST, grace_period};
use super::spool::{self, BodyWriter};
use super::{Body, Request, Script, body, deadline, page};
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
/// A client that disconnects this soon after the head never meant to read the response, so its request gets
/// the grace period. One that disconnects later has cancelled it.
const EARLY_DISCONNECT: Duration = Duration::from_secs(2);
/// How often a request whose client has disconnected is checked for having reached the application.
const DELIVERY_CHECK_INTERVAL: Duration = Duration::from_millis(200);

/// Each task that streams a response holds this for reading.
static STREAMING: RwLock<()> = RwLock::const_new(());

/// Returns when no application is still at work after its response or its client has gone.
pub(super) async fn wait_for_applications() {
    drop(STREAMING.write().await);
}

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
struct Label<'a>(&'a Method, &'a Uri);

impl fmt::Display for Label<'_> {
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
        Self(status, format!("sent no response: {error}"))
    }
}

impl Upstream {
    pub(super) fn pool(address: SockAddr, scoreboard: Scoreboard, settings: &'static Settings) -> Self {
        Self { target: Rc::new(Target::Pool { address, scoreboard, idle: RefCell::default() }), settings }
    }

    pub(crate) fn remote(address: Address, settings: &'static Settings) -> Self {
        Self { target: Rc::new(Target::Remote(address)), settings }
    }

    /// Reads the whole upload, and only then contacts the application. The request is aborted only if its
    /// client has disconnected and the application has had it for the grace period.
    pub(crate) async fn pass(&self, request: &mut Request, script: Script<'_>) -> Response<Body> {
        let upload = match spool::read_upload(&mut request.upload, self.settings).await {
            Ok(upload) => upload,
            Err(status) => return page(status),
        };
        let params = params::of(&request.head, upload.len(), &request.client, script);
        let encoded = EncodedRequest::new(&params, upload, self.idle_limit() > 0);
        drop(params);
        let (label, started) = (Label(&request.head.method, &request.head.uri), Instant::now());
        let delivery = RefCell::default();
        let response = async { self.read_response(self.begin(encoded?, &delivery).await?, &label).await };
        let abandoned = async {
            request.disconnect.wait().await;
            Box::pin(wait_out_grace_period(&delivery, label.0)).await;
        };
        let response = tokio::select! {
            biased;
            response = response => response,
            () = abandoned => return page(CLIENT_CLOSED_REQUEST),
        };
        response.unwrap_or_else(|Failure(status, reason)| {
            self.log_failure(&label, &reason);
            // The manager ends a request that is over its timeout by killing the worker.
            let is_timed_out = matches!(*self.target, Target::Pool { .. })
                && Instant::now() >= deadline::after(started, self.settings.request_timeout);
            page(if is_timed_out { StatusCode::GATEWAY_TIMEOUT } else { status })
        })
    }

    fn log_failure(&self, label: &Label<'_>, reason: &str) {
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
    async fn begin(&self, mut request: EncodedRequest, delivery: &RefCell<Delivery>) -> io::Result<Exchange> {
        while request.fits_one_read()
            && let Some(mut connection) = self.take_idle()
        {
            delivery.replace(connection.delivery());
            if request.try_send_on(&mut connection).await {
                return Ok(Exchange::new(connection, request));
            }
        }
        let socket = Box::pin(deadline::timeout(CONNECT_TIMEOUT, self.connect())).await;
        let connection = request.open(socket.ok_or(ErrorKind::TimedOut)??)?;
        delivery.replace(connection.delivery());
        Ok(Exchange::new(connection, request))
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
                        sleep(CONNECT_RETRY_DELAY).await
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
            Target::Remote(_) => Box::pin(deadline::timeout(REMOTE_READ_TIMEOUT, exchange.next()))
                .await
                .ok_or(ErrorKind::TimedOut)?,
        }
    }

    async fn read_response(
        &self,
        mut exchange: Exchange,
        label: &Label<'_>,
    ) -> Result<Response<Body>, Failure> {
        let malformed = |reason: String| Failure(StatusCode::BAD_GATEWAY, reason);
        let mut parser = head::Parser::default();
        let ((response, framing), mut output) = loop {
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
        let is_bodiless = label.0 == Method::HEAD
            || matches!(response.status().as_u16(), 204 | 304)
            || head::is_delegating(response.headers());
        let framing = if is_bodiless { Framing::Length(0) } else { framing };

        // Most responses have come whole by now, and need no task of their own.
        let mut has_ended = false;
        while !has_ended && let Some(received) = exchange.next_buffered()? {
            match received {
                Received::Output(data) => output.extend_from_slice(&data),
                Received::End(_) => has_ended = true,
            }
        }
        let whole_length = match framing {
            Framing::EndOfRequest => Some(output.len()),
            Framing::Length(length) if length <= output.len() as u64 => Some(length as usize),
            Framing::Length(_) | Framing::Chunked => None,
        };
        if let (true, Some(length)) = (has_ended, whole_length) {
            self.release(exchange);
            output.truncate(length);
            return Ok(response.map(|()| body::full(output)));
        }
        let (writer, body) = spool::pipe(self.settings);
        let (upstream, method, uri) = (self.clone(), label.0.clone(), label.1.clone());
        let streaming = STREAMING.try_read();
        tokio::task::spawn_local(async move {
            let _streaming = streaming;
            let (exchange, grace_period) = ((!has_ended).then_some(exchange), grace_period(&method));
            if let Err(error) =
                upstream.stream(exchange, output.freeze(), framing, writer, grace_period).await
            {
                upstream.log_failure(&Label(&method, &uri), &format!("did not finish its response: {error}"));
            }
        });
        Ok(response.map(|()| if framing == Framing::Length(0) { Body::default() } else { body }))
    }

    /// Sends the client `data`, and all that follows on `exchange` unless the request has ended.
    async fn stream(
        &self,
        mut exchange: Option<Exchange>,
        mut data: Bytes,
        mut framing: Framing,
        writer: BodyWriter,
        grace_period: Duration,
    ) -> io::Result<()> {
        let (started, mut decoder) = (Instant::now(), chunked::Decoder::default());
        loop {
            match &mut framing {
                Framing::Length(remaining) => {
                    data.truncate(usize::try_from(*remaining).unwrap_or(usize::MAX));
                    *remaining -= data.len() as u64;
                }
                Framing::Chunked => data = decoder.push(&data)?,
                Framing::EndOfRequest => {}
            }
            writer.send(data).await;
            let Some(mut open) = exchange.take() else { break };
            if framing == Framing::Length(0) {
                writer.finish();
                deadline::timeout(DRAIN_TIMEOUT, self.drain(open)).await;
                return Ok(());
            }
            let received = tokio::select! {
                biased;
                () = writer.abandoned() => None,
                received = self.next(&mut open) => Some(received?),
            };
            match received {
                Some(Received::Output(more)) => (data, exchange) = (more, Some(open)),
                Some(Received::End(_)) => break self.release(open),
                None => {
                    if started.elapsed() < EARLY_DISCONNECT {
                        deadline::timeout(grace_period, self.drain(open)).await;
                    }
                    return Ok(());
                }
            }
        }
        match framing {
            Framing::Length(1..) => return Err(io::Error::other("it is shorter than its Content-Length")),
            Framing::Chunked => writer.send(decoder.finish()?).await,
            Framing::Length(0) | Framing::EndOfRequest => {}
        }
        writer.finish();
        Ok(())
    }

    /// Discards further output, so that an application can finish once its client wants no more.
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

/// Returns when the application has had a request for the grace period of its method.
async fn wait_out_grace_period(delivery: &RefCell<Delivery>, method: &Method) {
    while !delivery.borrow().is_complete() {
        sleep(DELIVERY_CHECK_INTERVAL).await;
    }
    sleep(grace_period(method)).await;
}
