//! What a client's connection is waiting for, and until when.
//!
//! hyper has only one timeout, so the socket and each response report here as they are used.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::Version;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::access_log::AccessEntry;
use crate::gateway::Body;
use crate::gateway::phase::{Phase, STALL_TIMEOUT_AT_STOP};
use crate::settings::Settings;

/// How long a gateway that is stopping or at capacity waits for a request that is due.
const SHORT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a stopping gateway leaves an idle connection open, for a request that is on its way.
const IDLE_TIMEOUT_AT_STOP: Duration = Duration::from_millis(250);
/// How often a connection with a request in flight is checked for a stalled HTTP/2 response.
const STALL_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The state of one connection that its timeouts depend on. The connection's `TimedStream` and each
/// request's `TrackedBody` update it, and the connection's task asks [`wait`](Self::wait) for the deadline.
pub(crate) struct ConnectionTimers {
    pub(crate) settings: &'static Settings,
    /// When the connection's task will next check its deadline.
    pub(crate) next_check: Cell<Instant>,
    /// Wakes the connection's task when the deadline has moved closer.
    pub(crate) changed: Notify,
    /// The HTTP version, which is known from the first request.
    pub(crate) version: Cell<Option<Version>>,
    pub(crate) requests: Cell<u32>,
    /// When the connection was told to close.
    pub(crate) closing_since: Cell<Option<Instant>>,
    /// Whether a response has been aborted.
    pub(crate) is_broken: Cell<bool>,
    in_flight: Cell<u32>,
    idle_since: Cell<Instant>,
    /// When the head that is awaited began, or the connection did.
    head_since: Cell<Option<Instant>>,
    /// Since when the socket has taken nothing.
    blocked_since: Cell<Option<Instant>>,
    /// How many responses wait for the client to take more, and when one last did.
    unread: Cell<u32>,
    last_read: Cell<Instant>,
}

/// What a connection waits for, and until when.
#[derive(Clone, Copy)]
pub(crate) enum Wait {
    Application,
    /// The client must send a head, close the connection, or read a response.
    Client(Instant),
    NextRequest(Instant),
}

impl Wait {
    pub(crate) fn check_at(self) -> Instant {
        match self {
            Self::Application => Instant::now() + STALL_CHECK_INTERVAL,
            Self::Client(deadline) | Self::NextRequest(deadline) => deadline,
        }
    }
}

impl ConnectionTimers {
    pub(crate) fn new(settings: &'static Settings) -> Rc<Self> {
        let now = Instant::now();
        Rc::new(Self {
            settings,
            next_check: Cell::new(now),
            changed: Notify::new(),
            version: Cell::new(None),
            requests: Cell::new(0),
            closing_since: Cell::new(None),
            is_broken: Cell::new(false),
            in_flight: Cell::new(0),
            idle_since: Cell::new(now),
            head_since: Cell::new(Some(now)),
            blocked_since: Cell::new(None),
            unread: Cell::new(0),
            last_read: Cell::new(now),
        })
    }

    pub(crate) fn is_http2(&self) -> bool {
        self.version.get() == Some(Version::HTTP_2)
    }

    pub(crate) fn is_blocked(&self) -> bool {
        self.blocked_since.get().is_some()
    }

    /// Whether the connection should take no more requests.
    pub(crate) fn should_close(&self) -> bool {
        let limit = self.settings.http_max_requests;
        Phase::now().is_draining() || limit != 0 && self.requests.get() >= limit
    }

    pub(crate) fn wait(&self) -> Wait {
        let (settings, phase) = (self.settings, Phase::now());
        // HTTP/2 has flow control of its own, so there a response can stall on a socket with room.
        let stalled_since = (self.is_http2() && self.unread.get() > 0).then(|| self.last_read.get());
        if let Some(start) = self.blocked_since.get().or(stalled_since) {
            return Wait::Client(phase.deadline(start, settings.write_timeout, STALL_TIMEOUT_AT_STOP));
        }
        if self.in_flight.get() > 0 {
            return Wait::Application;
        }
        let deadline_from = |start: Instant, limit, at_stop| {
            let deadline = phase.deadline(start, limit, at_stop);
            match phase {
                Phase::Retiring { close_at } => deadline.min(close_at),
                Phase::AtCapacity => deadline.min(start + SHORT_TIMEOUT),
                Phase::Serving | Phase::Stopping { .. } => deadline,
            }
        };
        let idle_since = self.idle_since.get();
        match (self.closing_since.get(), self.head_since.get()) {
            (_, Some(start)) => {
                Wait::Client(deadline_from(start, settings.http_header_timeout, SHORT_TIMEOUT))
            }
            // The end of a response may still be waiting for the client's window.
            (Some(since), _) => {
                Wait::Client(deadline_from(since.max(idle_since), settings.write_timeout, SHORT_TIMEOUT))
            }
            (None, None) => {
                let limit = settings.http_keepalive_timeout;
                Wait::NextRequest(deadline_from(idle_since, limit, IDLE_TIMEOUT_AT_STOP))
            }
        }
    }

    /// A timer that fires too early is just set again, so a busy connection seldom has to move its timer.
    fn notify_if_sooner(&self) {
        if self.should_close() || self.wait().check_at() < self.next_check.get() {
            self.changed.notify_one();
        }
    }

    fn on_read(&self) {
        // An idle HTTP/2 client sends pings and window updates.
        if self.in_flight.get() == 0 && self.head_since.get().is_none() && !self.is_http2() {
            self.head_since.set(Some(Instant::now()));
            self.notify_if_sooner();
        }
    }

    fn on_write<T>(&self, outcome: Poll<T>) -> Poll<T> {
        match (outcome.is_ready(), self.blocked_since.get()) {
            (false, None) => self.blocked_since.set(Some(Instant::now())),
            (true, Some(_)) => {
                self.blocked_since.set(None);
                self.idle_since.set(Instant::now());
            }
            _ => return outcome,
        }
        self.notify_if_sooner();
        outcome
    }
}

/// A client's socket, which reports reads and writes to the timers. It is shared, so that a lingering close
/// can follow once hyper is done with it.
pub(crate) struct TimedStream {
    pub(crate) stream: Rc<RefCell<TcpStream>>,
    pub(crate) timers: Rc<ConnectionTimers>,
}

impl AsyncRead for TimedStream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut *self.stream.borrow_mut()).poll_read(context, buffer))?;
        if buffer.filled().len() > before {
            self.timers.on_read();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for TimedStream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        self.timers.on_write(Pin::new(&mut *self.stream.borrow_mut()).poll_write(context, data))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.timers.on_write(Pin::new(&mut *self.stream.borrow_mut()).poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream.borrow_mut()).poll_shutdown(context)
    }
}

/// A request in flight, from its head to the end of its response. It becomes that response's body.
pub(crate) struct TrackedBody {
    pub(crate) body: Body,
    /// Written when the request ends, however it ends.
    pub(crate) access_entry: Option<AccessEntry>,
    timers: Rc<ConnectionTimers>,
    sent: u64,
    is_unread: bool,
    error: Option<io::Error>,
}

impl TrackedBody {
    pub(crate) fn new(timers: Rc<ConnectionTimers>, version: Version) -> Self {
        timers.version.set(Some(version));
        timers.requests.update(|count| count.saturating_add(1));
        timers.in_flight.update(|count| count + 1);
        timers.head_since.set(None);
        timers.notify_if_sooner();
        Self { body: Body::default(), access_entry: None, timers, sent: 0, is_unread: false, error: None }
    }

    fn set_unread(&mut self, is_unread: bool) {
        self.timers.unread.update(|count| count + u32::from(is_unread) - u32::from(self.is_unread));
        self.timers.last_read.set(Instant::now());
        self.is_unread = is_unread;
    }
}

impl HttpBody for TrackedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.set_unread(false);
        if let Some(error) = self.error.take() {
            return Poll::Ready(Some(Err(error)));
        }
        match ready!(Pin::new(&mut self.body).poll_frame(context)) {
            Some(Ok(frame)) => {
                self.sent += frame.data_ref().map_or(0, |data| data.len() as u64);
                self.set_unread(true);
                Poll::Ready(Some(Ok(frame)))
            }
            Some(Err(error)) => {
                // A pause lets hyper send what came before, which it would drop at the error.
                self.error = Some(error);
                self.timers.is_broken.set(true);
                context.waker().wake_by_ref();
                Poll::Pending
            }
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.error.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for TrackedBody {
    fn drop(&mut self) {
        self.set_unread(false);
        self.timers.in_flight.update(|count| count - 1);
        self.timers.idle_since.set(Instant::now());
        self.timers.notify_if_sooner();
        if let Some(entry) = &self.access_entry {
            entry.write(self.sent);
        }
    }
}
