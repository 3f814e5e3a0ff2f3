//! What a client's connection is waiting for, and until when.
//!
//! hyper has only one timeout, so the socket and each response report here as they are used.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use hyper::Version;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::in_flight::SendQueue;
use crate::gateway::phase::{Phase, STALL_TIMEOUT_AT_STOP};
use crate::gateway::request::Disconnect;
use crate::settings::Settings;
use crate::sys::socket::{self, PeerState};

pub(super) const MAX_STREAMS: u32 = 128;
/// How long a gateway that is stopping or at capacity waits for a request that is due.
pub(super) const SHORT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the rest of an upload is discarded after its response, as in nginx.
pub(super) const LINGER_LIMIT: Duration = Duration::from_secs(30);
/// How often the socket of a busy connection is checked.
pub(super) const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// How long a stopping gateway leaves an idle connection open, for a request that is on its way.
const IDLE_TIMEOUT_AT_STOP: Duration = Duration::from_millis(250);
/// How often TCP asks whether a client that has finished sending is still there.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
/// How much of a request line is kept for the log.
const REQUEST_LINE_LIMIT: usize = 1024;

/// The state of one connection. Its streams and each request's `TrackedBody` update it, and the
/// connection's task asks [`wait`](Self::wait) for the deadline.
pub(super) struct ConnectionState {
    pub(super) settings: &'static Settings,
    /// When the connection's task will next check its deadline.
    pub(super) next_check: Cell<Instant>,
    /// Wakes the connection's task when the deadline has moved closer.
    pub(super) changed: Notify,
    /// The HTTP version, which is known from the first request.
    pub(super) version: Cell<Option<Version>>,
    /// When the connection was told to close.
    pub(super) closing_since: Cell<Option<Instant>>,
    /// Whether a response has been aborted.
    pub(super) is_broken: Cell<bool>,
    /// Whether the client has finished sending. It may or may not be listening still.
    pub(super) is_half_closed: Cell<bool>,
    pub(super) disconnect: Disconnect,
    pub(super) in_flight: Cell<u32>,
    /// Whether the latest request has no response yet.
    pub(super) awaits_response: Cell<bool>,
    /// The queue of the latest HTTP/2 request, until the task that sends its response takes it.
    pub(super) newest_queue: Cell<Option<Rc<SendQueue>>>,
    /// The start of a head that has not been accepted yet.
    pub(super) request_line: RefCell<Vec<u8>>,
    /// When the socket fell behind, or has last been seen to catch up somewhat.
    pub(super) last_progress: Cell<Instant>,
    pub(super) requests: Cell<u32>,
    idle_since: Cell<Instant>,
    /// When the head that is awaited began, or the connection did.
    head_since: Cell<Option<Instant>>,
    /// Whether the socket has refused the latest write.
    is_blocked: Cell<bool>,
    /// How many bytes the socket has taken.
    written: Cell<u64>,
    /// How many of them had left it at the last check, unless all had.
    sent_of_backlog: Cell<Option<u64>>,
}

/// What a connection waits for, and until when.
#[derive(Clone, Copy)]
pub(super) enum Wait {
    Application,
    /// The client must read some of what the socket holds.
    Reader(Instant),
    /// The client must send a head, or close the connection.
    Client(Instant),
    NextRequest(Instant),
}

impl Wait {
    pub(super) fn check_at(self, now: Instant) -> Instant {
        match self {
            Self::Application => now + CHECK_INTERVAL,
            Self::Reader(deadline) => deadline.min(now + CHECK_INTERVAL),
            Self::Client(deadline) | Self::NextRequest(deadline) => deadline,
        }
    }
}

impl ConnectionState {
    pub(super) fn new(settings: &'static Settings) -> Rc<Self> {
        let now = Instant::now();
        Rc::new(Self {
            settings,
            next_check: Cell::new(now),
            changed: Notify::new(),
            version: Cell::new(None),
            closing_since: Cell::new(None),
            is_broken: Cell::new(false),
            is_half_closed: Cell::new(false),
            disconnect: Disconnect::default(),
            in_flight: Cell::new(0),
            awaits_response: Cell::new(false),
            newest_queue: Cell::new(None),
            request_line: RefCell::default(),
            last_progress: Cell::new(now),
            requests: Cell::new(0),
            idle_since: Cell::new(now),
            head_since: Cell::new(Some(now)),
            is_blocked: Cell::new(false),
            written: Cell::new(0),
            sent_of_backlog: Cell::new(None),
        })
    }

    pub(super) fn is_http2(&self) -> bool {
        self.version.get() == Some(Version::HTTP_2)
    }

    /// Whether output is waiting for the client to read.
    pub(super) fn is_behind(&self) -> bool {
        (self.is_blocked.get() || self.sent_of_backlog.get().is_some()) && !self.disconnect.has_happened()
    }

    /// Whether the connection should take no more requests.
    pub(super) fn should_close(&self) -> bool {
        let limit = self.settings.http_max_requests;
        Phase::now().is_draining() || limit != 0 && self.requests.get() >= limit
    }

    pub(super) fn write_deadline(&self, last_progress: Instant) -> Instant {
        Phase::now().deadline(last_progress, self.settings.write_timeout, STALL_TIMEOUT_AT_STOP)
    }

    pub(super) fn wait(&self) -> Wait {
        if self.is_behind() {
            return Wait::Reader(self.write_deadline(self.last_progress.get()));
        }
        if self.in_flight.get() > 0 {
            return Wait::Application;
        }
        let (settings, phase) = (self.settings, Phase::now());
        let deadline_from = |start: Instant, limit, at_stop| {
            let deadline = phase.deadline(start, limit, at_stop);
            match phase {
                Phase::Retiring { close_at } => deadline.min(close_at),
                Phase::AtCapacity => deadline.min(start + SHORT_TIMEOUT),
                Phase::Serving | Phase::Stopping { .. } => deadline,
            }
        };
        let idle_since = self.idle_since.get().max(self.last_progress.get());
        match (self.closing_since.get(), self.head_since.get()) {
            (_, Some(start)) => {
                Wait::Client(deadline_from(start, settings.http_header_timeout, SHORT_TIMEOUT))
            }
            // A small response may still be waiting for the client's window.
            (Some(since), _) => {
                Wait::Client(deadline_from(since.max(idle_since), settings.write_timeout, SHORT_TIMEOUT))
            }
            (None, None) => {
                let limit = settings.http_keepalive_timeout;
                Wait::NextRequest(deadline_from(idle_since, limit, IDLE_TIMEOUT_AT_STOP))
            }
        }
    }

    /// Finds out what no read or write would tell. The kernel reports room only when a third of a buffer of
    /// some megabytes is free, and hyper does not read while it waits for a response.
    pub(super) fn check_socket(&self, stream: &TcpStream) {
        let unsent = socket::unsent_bytes(stream);
        let sent = (unsent > 0).then(|| self.written.get().saturating_sub(unsent));
        if self.sent_of_backlog.replace(sent) != sent {
            self.last_progress.set(Instant::now());
        }
        match socket::peer_state(stream) {
            PeerState::Open => {}
            PeerState::HalfClosed => {
                self.is_half_closed.set(true);
                let keepalive =
                    TcpKeepalive::new().with_time(KEEPALIVE_INTERVAL).with_interval(KEEPALIVE_INTERVAL);
                // Without it, a client that has disconnected is noticed at the next write.
                let _ = SockRef::from(stream).set_tcp_keepalive(&keepalive);
            }
            PeerState::Closed => self.disconnect.set(),
        }
    }

    /// A timer that fires too early is just set again, so a busy connection seldom has to move its timer.
    fn notify_if_sooner(&self, now: Instant) {
        if self.should_close() || self.wait().check_at(now) < self.next_check.get() {
            self.changed.notify_one();
        }
    }

    pub(super) fn begin_request(&self, version: Version) {
        self.version.set(Some(version));
        self.requests.update(|count| count.saturating_add(1));
        self.in_flight.update(|count| count + 1);
        self.awaits_response.set(true);
        self.request_line.borrow_mut().clear();
        self.head_since.set(None);
        // On a busy connection the next check is near already.
        if self.should_close() || self.next_check.get() > self.idle_since.get() + CHECK_INTERVAL {
            self.notify_if_sooner(Instant::now());
        }
    }

    pub(super) fn end_request(&self) {
        let now = Instant::now();
        self.in_flight.update(|count| count - 1);
        self.idle_since.set(now);
        self.notify_if_sooner(now);
        if self.disconnect.has_happened() {
            self.changed.notify_one();
        }
    }

    /// Takes note of HTTP text from the client.
    pub(super) fn on_read(&self, input: &[u8]) {
        // An idle HTTP/2 client sends pings and window updates.
        if self.in_flight.get() > 0 || self.is_http2() {
            return;
        }
        let mut line = self.request_line.borrow_mut();
        let room = REQUEST_LINE_LIMIT - line.len();
        line.extend_from_slice(&input[..input.len().min(room)]);
    }

    /// Starts the header timeout if the client has sent part of a head and paused.
    pub(super) fn on_pause(&self) {
        if self.head_since.get().is_none() && !self.request_line.borrow().is_empty() {
            let now = Instant::now();
            self.head_since.set(Some(now));
            self.notify_if_sooner(now);
        }
    }

    /// Takes note of how much the socket has taken, which is `None` if it is full.
    pub(super) fn on_write(&self, count: Option<usize>) {
        self.written.update(|written| written + count.unwrap_or(0) as u64);
        if self.is_blocked.replace(count.is_none()) != count.is_none() {
            let now = Instant::now();
            self.last_progress.set(now);
            self.notify_if_sooner(now);
        }
    }
}
