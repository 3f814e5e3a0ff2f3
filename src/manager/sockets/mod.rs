//! The listeners and parked connections that the manager holds.

mod drain;
mod exhaustion;
mod http_listeners;
pub(crate) mod listeners;
mod parked;
pub(crate) mod socket_activation;
pub(super) mod socket_file;

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;

use self::drain::Drain;
use self::http_listeners::HttpListeners;
pub(super) use self::parked::{Parked, ParkedConnections};
use self::socket_file::SocketFile;
use super::policy::Event;
use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::{ChildKind, Listener, Logs, SharedState};
use crate::logging::log_at;
use crate::settings::{Address, LoopKind, PeerFilter, Settings};

/// The least time between two scans of the scoreboard's deadlines, however many fall due.
const SCAN_INTERVAL: Duration = Duration::from_millis(20);

/// Owns every socket of the pool. Call [`tick`](Self::tick) and [`drain`](Self::drain) in each round of
/// the event loop; the latter has work only after [`stop_accepting`](Self::stop_accepting).
pub(super) struct Sockets {
    /// These are dropped first: while its socket is open, no other file can have a socket file's inode.
    files: Vec<SocketFile>,
    pub(super) shared: Arc<SharedState>,
    pub(super) parked: ParkedConnections,
    pub(super) http: HttpListeners,
    status: Vec<Listener>,
    /// Closing this tells every child that the manager is gone.
    pub(super) lifeline: Option<OwnedFd>,
    pub(super) loop_kind: LoopKind,
    /// The progress of the stop, once the listeners have stopped accepting.
    drain: Option<Drain>,
    last_scan: MonoTime,
}

impl Sockets {
    pub(super) fn open(
        settings: &Settings,
        mut inherited: Vec<Socket>,
        loop_kind: LoopKind,
        logs: Logs,
    ) -> Result<Self, Error> {
        let mut settings = settings.with_socket_owner();
        let http = HttpListeners::open(&mut settings, &mut inherited)?;
        let (listeners, mut files) = listeners::open(&settings, inherited, loop_kind)?;
        let mut status = Vec::new();
        if let Some(address) = settings.status_listen.as_ref().map(Address::transport) {
            settings.listen = vec![address];
            let opened = listeners::open(&settings, Vec::new(), LoopKind::Native)?;
            status = opened.0;
            files.extend(opened.1);
        }
        let (shared, lifeline) = SharedState::create(listeners, settings.max_connections as usize, logs)
            .trying_to("set up the pool's shared memory")?;
        shared.scoreboard.clear_wakeup();
        let shared = Arc::new(shared);
        Ok(Self {
            files,
            parked: ParkedConnections::new(shared.clone()),
            shared,
            http,
            status,
            lifeline: Some(lifeline),
            loop_kind,
            drain: None,
            last_scan: MonoTime::PAST,
        })
    }

    pub(super) fn log_addresses(&self, settings: &Settings) {
        let capacity = self.parked.capacity;
        if capacity < settings.max_connections as usize && self.loop_kind == LoopKind::Native {
            log_at!(Info, "the hard open-files limit allows {capacity} keep-alive connections");
        }
        let is_restricted = PeerFilter::new(settings).is_ok_and(|peers| !peers.is_open());
        for listener in self.shared.listeners.iter().filter(|listener| !listener.is_private()) {
            let address = listeners::describe(&listener.socket);
            log_at!(Info, "listening on {address}");
            let bound = listener.socket.local_addr().ok().and_then(|address| address.as_socket());
            if bound.is_some_and(|bound| !bound.ip().to_canonical().is_loopback()) && !is_restricted {
                let reason = "since FastCGI has no authentication; set --allow";
                log_at!(Warn, "anyone who can reach {address} can run the application, {reason}");
            }
        }
        self.http.log_addresses(settings);
        for listener in &self.status {
            let address = match &settings.status_listen {
                Some(address) if address.is_web() => http_listeners::url(listener, address.is_tls()),
                _ => listeners::describe(&listener.socket),
            };
            log_at!(Info, "status is at {address}");
        }
    }

    /// The listeners that a child needs besides those that the whole pool shares.
    pub(super) fn listeners_for(&self, kind: ChildKind) -> &[Listener] {
        match kind {
            ChildKind::Worker { .. }
            | ChildKind::Task { .. }
            | ChildKind::Supervisor
            | ChildKind::Shedder => &[],
            ChildKind::Status | ChildKind::HttpStatus => &self.status,
            ChildKind::Gateway { .. } => &self.http.listeners,
        }
    }

    /// Closes the parked connections that have timed out. Returns whether the scoreboard's wakeup time had
    /// come, in which case the caller must set it again for the deadlines of requests.
    pub(super) fn tick(&mut self, now: MonoTime) -> bool {
        self.shared.scoreboard.repair(self.drain.is_some(), self.parked.capacity);
        self.parked.recover_from_exhaustion(now);
        let is_due = self.next_scan() <= now;
        if is_due {
            self.last_scan = now;
            self.shared.scoreboard.clear_wakeup();
            self.shared.scoreboard.advance_wakeup(self.parked.expire(now));
        }
        is_due
    }

    pub(super) fn deadline(&self) -> MonoTime {
        let drain = self.drain.as_ref().map_or(MonoTime::NEVER, Drain::deadline);
        drain.min(self.next_scan()).min(self.parked.exhaustion.deadline())
    }

    fn next_scan(&self) -> MonoTime {
        self.shared.scoreboard.next_wakeup().max(self.last_scan + SCAN_INTERVAL)
    }

    pub(super) fn stop_accepting(&mut self, die_timeout: Duration, now: MonoTime) {
        if self.loop_kind == LoopKind::Foreign {
            // Shutting the socket down would make the external loop's `accept` fail.
            self.files.clear();
        }
        self.shared.scoreboard.repair(false, self.parked.capacity);
        self.http.stop_accepting(now);
        self.drain = Some(Drain::begin(self.shared.clone(), self.loop_kind, die_timeout, now));
    }

    /// Advances a stop, and reports each of its two steps once.
    pub(super) fn drain(&mut self, has_gateway: impl Fn() -> bool, now: MonoTime) -> Vec<Event> {
        let Some(drain) = &mut self.drain else { return Vec::new() };
        let mut events = Vec::new();
        if self.http.close_if_empty(now) {
            events.push(Event::HttpDrained);
        }
        // The gateway's listener stays open until the last gateway has exited.
        if let Some(index) = self.shared.listeners.iter().position(|listener| listener.is_private())
            && self.http.is_closed()
            && !has_gateway()
        {
            self.shared.scoreboard.set_drained(index);
        }
        if drain.advance(&mut self.parked, now) {
            events.push(Event::Drained);
        }
        events
    }
}
