//! Passing a request to the pool or to another FastCGI server, and its answer back.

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

use self::exchange::{Exchange, Link, Outgoing, Piece};
use super::spool::{self, Feed};
use super::{Body, Client, Script, body, deadline, page};
use crate::ipc::scoreboard::Scoreboard;
use crate::logging::log_at;
use crate::settings::{Address, Settings};
use crate::sys;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(60);
/// How long another server may be silent. The pool has `request-timeout`.
const REMOTE_SILENCE: Duration = Duration::from_secs(600);
/// How long to wait for room in the pool's queue, or for a descriptor, before trying again.
const PAUSE: Duration = Duration::from_millis(20);
/// The most idle connections to the pool.
const KEPT_LIMIT: usize = 128;
/// How long an application may go on, and how much more it may write, once its response is complete.
const AFTERMATH: Duration = Duration::from_secs(60);
const SURPLUS_LIMIT: usize = 16 << 20;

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
        kept: RefCell<VecDeque<(Link, Instant)>>,
    },
    /// Its connections are not kept, because each would hold one of that server's workers.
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
        Self { target: Rc::new(Target::Pool { address, scoreboard, kept: RefCell::default() }), settings }
    }

    pub(crate) fn remote(address: Address, settings: &'static Settings) -> Self {
        Self { target: Rc::new(Target::Remote(address)), settings }
    }

    /// Takes the whole upload in, and only then troubles the application. Dropping the future or the
    /// response's body aborts the request.
    pub(crate) async fn pass(
        &self,
        request: Request<Incoming>,
        client: &Client,
        script: Script,
    ) -> Response<Body> {
        let (request, upload) = request.into_parts();
        let upload = match spool::take_in(upload, self.settings).await {
            Ok(upload) => upload,
            Err(status) => return page(status),
        };
        let params = params::of(&request, upload.len(), client, script);
        let label = Label(request.method, request.uri);
        let overdue = deadline::after(Instant::now(), self.settings.request_timeout);
        let answer = async {
            let exchange = self.begin(Outgoing::new(&params, upload, self.kept_limit() > 0)?).await?;
            self.answer(exchange, &label).await
        };
        match answer.await {
            Ok(response) => response,
            Err(Failure(status, reason)) => {
                self.complain(&label, &reason);
                // The manager ends such a request by killing its worker.
                let was_ended = matches!(*self.target, Target::Pool { .. }) && Instant::now() >= overdue;
                page(if was_ended { StatusCode::GATEWAY_TIMEOUT } else { status })
            }
        }
    }

    fn complain(&self, label: &Label, reason: &str) {
        match &*self.target {
            Target::Pool { .. } => log_at!(Warn, "{label}: the application {reason}"),
            Target::Remote(address) => log_at!(Warn, "{label}: the application at {address} {reason}"),
        }
    }

    /// How many connections may be kept now. Most of the pool's room is left to web servers.
    fn kept_limit(&self) -> usize {
        match &*self.target {
            Target::Pool { scoreboard, .. } if !scoreboard.is_stopping() => {
                KEPT_LIMIT.min(self.settings.max_connections as usize / 64)
            }
            _ => 0,
        }
    }

    /// The pool may close a kept connection at any time, so only a request that can be taken back
    /// goes on one.
    async fn begin(&self, mut request: Outgoing) -> io::Result<Exchange> {
        while request.is_small()
            && let Some(mut link) = self.take_kept()
        {
            if request.offer(&mut link).await {
                return Ok(Exchange::new(link, request));
            }
        }
        let socket =
            deadline::timeout(CONNECT_TIMEOUT, self.connect()).await.ok_or(ErrorKind::TimedOut)??;
        Ok(Exchange::new(request.open(socket)?, request))
    }

    /// The latest connection, unless the pool may be about to close it.
    fn take_kept(&self) -> Option<Link> {
        let Target::Pool { kept, .. } = &*self.target else { return None };
        let (mut kept, life) = (kept.borrow_mut(), self.settings.keepalive_timeout / 2);
        while kept.len() > self.kept_limit()
            || kept.front().is_some_and(|(_, used)| deadline::after(*used, life) <= Instant::now())
        {
            kept.pop_front();
        }
        kept.pop_back().map(|(link, _)| link)
    }

    fn keep(&self, exchange: Exchange) {
        if let (Target::Pool { kept, .. }, Some(link)) = (&*self.target, exchange.into_link())
            && kept.borrow().len() < self.kept_limit()
        {
            kept.borrow_mut().push_back((link, Instant::now()));
        }
    }

    async fn connect(&self) -> io::Result<Socket> {
        match &*self.target {
            Target::Pool { address, .. } => loop {
                let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None);
                match socket.and_then(|socket| socket.connect(address).map(|()| socket)) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock || sys::is_exhaustion(&error) => {
                        tokio::time::sleep(PAUSE).await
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

    async fn next(&self, exchange: &mut Exchange) -> io::Result<Piece> {
        match *self.target {
            Target::Pool { .. } => exchange.next().await,
            Target::Remote(_) => {
                deadline::timeout(REMOTE_SILENCE, exchange.next()).await.ok_or(ErrorKind::TimedOut)?
            }
        }
    }

    async fn answer(&self, mut exchange: Exchange, label: &Label) -> Result<Response<Body>, Failure> {
        let malformed = |reason: String| Failure(StatusCode::BAD_GATEWAY, reason);
        let mut parser = head::Parser::default();
        let (mut response, mut output) = loop {
            let data = match self.next(&mut exchange).await? {
                Piece::Output(data) => data,
                Piece::End(ProtocolStatus::Overloaded) => {
                    return Err(Failure(StatusCode::SERVICE_UNAVAILABLE, "is overloaded".into()));
                }
                Piece::End(_) => return Err(malformed("ended before the end of its headers".into())),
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
        while let Some(piece) = exchange.at_hand()? {
            let Piece::Output(data) = piece else {
                self.keep(exchange);
                if length.is_some_and(|length| length > output.len() as u64) {
                    return Err(malformed("sent less than its Content-Length".into()));
                }
                output.truncate(length.map_or(usize::MAX, |length| length as usize));
                return Ok(response.map(|()| body::full(output)));
            };
            output.extend_from_slice(&data);
        }
        let (feed, body) = spool::pipe(self.settings);
        let (upstream, label) = (self.clone(), label.clone());
        tokio::task::spawn_local(async move {
            if let Err(error) = upstream.stream(exchange, output.freeze(), length, feed).await {
                upstream.complain(&label, &format!("broke off its response: {error}"));
            }
        });
        Ok(response.map(|()| if length == Some(0) { Body::default() } else { body }))
    }

    /// Feeds the client `data` and all that follows, up to `owed` bytes if the length is known.
    async fn stream(
        &self,
        mut exchange: Exchange,
        mut data: Bytes,
        mut owed: Option<u64>,
        feed: Feed,
    ) -> io::Result<()> {
        loop {
            if let Some(owed) = &mut owed {
                data.truncate(usize::try_from(*owed).unwrap_or(usize::MAX));
                *owed -= data.len() as u64;
            }
            feed.send(data).await;
            if owed == Some(0) {
                feed.finish();
                deadline::timeout(AFTERMATH, self.see_out(exchange)).await;
                return Ok(());
            }
            let piece = tokio::select! {
                biased;
                () = feed.abandoned() => return Ok(()),
                piece = self.next(&mut exchange) => piece?,
            };
            data = match piece {
                Piece::Output(data) => data,
                Piece::End(_) if owed.is_some() => {
                    return Err(io::Error::other("it is shorter than its Content-Length"));
                }
                Piece::End(_) => {
                    self.keep(exchange);
                    feed.finish();
                    return Ok(());
                }
            };
        }
    }

    /// Lets an application finish whose client has all that it will get.
    async fn see_out(&self, mut exchange: Exchange) {
        let mut surplus = 0;
        while surplus < SURPLUS_LIMIT {
            match exchange.next().await {
                Ok(Piece::Output(data)) => surplus += data.len(),
                Ok(Piece::End(_)) => return self.keep(exchange),
                Err(_) => return,
            }
        }
    }
}
