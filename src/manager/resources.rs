//! All that a pool has besides its processes: sockets, parked connections, the pid file, logs.

use std::os::fd::OwnedFd;
use std::time::Duration;

use nix::unistd::Uid;
use socket2::Socket;

use super::log_writer::LogWriter;
use super::pid_file::PidFile;
use super::sockets::drain::Drain;
use super::sockets::http_listeners::{self, HttpListeners};
use super::sockets::listeners::{self, SocketFile};
use super::sockets::parked::{ChildChannel, ParkedConnections};
use super::systemd::Notifier;
use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::ipc::message::FromChild;
use crate::ipc::{Listener, SharedState};
use crate::logging::log_at;
use crate::settings::{Address, LoopKind, PeerFilter, Settings};

/// The least time between two looks at all deadlines, however many fall due.
const LOOK_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug)]
enum AcceptState {
    Open,
    Draining(Drain),
    Closed,
}

pub(super) struct Resources {
    // Dropped first: while its socket is open, no other file can have a socket file's identity.
    socket_files: Vec<SocketFile>,
    _pid_file: Option<PidFile>,
    pub(super) parked: ParkedConnections,
    /// Closing it tells every worker that the manager is gone.
    pub(super) lifeline: Option<OwnedFd>,
    /// The settings in force.
    pub(super) settings: Settings,
    pub(super) kind: LoopKind,
    pub(super) status_listeners: Vec<Listener>,
    pub(super) http_listeners: HttpListeners,
    pub(super) notifier: Notifier,
    pub(super) log_writer: LogWriter,
    accept_state: AcceptState,
    last_look: MonoTime,
}

impl Resources {
    /// The sockets come before the pid file, so whoever sees that can connect. On success it takes
    /// the `notifier`.
    pub(super) fn open(
        settings: Settings,
        mut inherited: Vec<Socket>,
        kind: LoopKind,
        notifier: &mut Notifier,
    ) -> Result<Self, Error> {
        let (log_writer, logs) = LogWriter::open(&settings)?;
        let mut owned = settings.with_socket_owner();
        let http_listeners = HttpListeners::open(&mut owned, &mut inherited)?;
        let (listeners, mut socket_files) = listeners::open(&owned, inherited, kind)?;
        let mut status_listeners = Vec::new();
        if let Some(address) = settings.status_listen.as_ref().map(Address::transport) {
            let (listeners, files) =
                listeners::open(&Settings { listen: vec![address], ..owned }, Vec::new(), LoopKind::Native)?;
            status_listeners = listeners;
            socket_files.extend(files);
        }
        let pid_file = settings.pid_file.as_ref().map(|path| {
            PidFile::create(path).map_err(|source| Error::PidFile { path: path.clone(), source })
        });
        let _pid_file = pid_file.transpose()?;
        let (shared, lifeline) = SharedState::create(listeners, settings.max_connections as usize, logs)
            .trying_to("set up the pool's shared memory")?;
        shared.scoreboard.clear_wakeup();
        let resources = Self {
            socket_files,
            _pid_file,
            parked: ParkedConnections::new(shared, settings.max_processes()),
            lifeline: Some(lifeline),
            settings,
            kind,
            status_listeners,
            http_listeners,
            notifier: std::mem::take(notifier),
            log_writer,
            accept_state: AcceptState::Open,
            last_look: MonoTime::PAST,
        };
        resources.introduce(resources.parked.size(&resources.settings));
        Ok(resources)
    }

    fn introduce(&self, capacity: usize) {
        if capacity < self.settings.max_connections as usize && self.kind == LoopKind::Native {
            log_at!(Info, "the hard open-files limit leaves room for {capacity} kept connections");
        }
        let is_restricted = PeerFilter::new(&self.settings).is_ok_and(|peers| !peers.is_open());
        for listener in self.parked.shared.listeners.iter().filter(|listener| !listener.is_private()) {
            let address = listeners::describe(listener);
            log_at!(Info, "listening on {address}");
            let ip = listener
                .socket
                .local_addr()
                .ok()
                .and_then(|address| address.as_socket())
                .map(|address| address.ip());
            if ip.is_some_and(|ip| !ip.to_canonical().is_loopback()) && !is_restricted {
                log_at!(
                    Warn,
                    "anyone who can reach {address} can run the application, since FastCGI has no authentication; set --allow"
                );
            }
        }
        self.http_listeners.introduce(&self.settings);
        for listener in &self.status_listeners {
            let web = self.settings.status_listen.as_ref().filter(|address| address.is_web());
            let url = web.map(|address| http_listeners::url(listener, address.is_tls()));
            log_at!(Info, "status is at {}", url.unwrap_or_else(|| listeners::describe(listener)));
        }
        if self.settings.user.is_none() && Uid::effective().is_root() {
            log_at!(Warn, "workers run as root; set --user");
        }
    }

    /// With a log file, sends what this process prints there too.
    pub(super) fn capture_output(&mut self) -> Result<(), Error> {
        if self.settings.log_file.is_some() {
            self.log_writer
                .capture_output(&self.parked.shared.logs)
                .trying_to("redirect the output to the log")?;
        }
        Ok(())
    }

    /// Removes the socket files and the pid file, and leaves the means to say so.
    pub(super) fn close(self) -> (Notifier, LogWriter) {
        drop((self.socket_files, self._pid_file));
        (self.notifier, self.log_writer)
    }

    /// Acts on a report about a connection. Returns false if the worker must be woken.
    pub(super) fn attend(
        &mut self,
        report: &FromChild,
        descriptor: Option<OwnedFd>,
        channel: &ChildChannel,
    ) -> bool {
        match *report {
            FromChild::Park { connection_id } => return self.parked.park(connection_id, descriptor),
            FromChild::Fetch { connection_id } => self.parked.lend(connection_id, channel),
            FromChild::End { connection_id } => self.parked.end(connection_id),
            FromChild::Rearm => self.parked.rearm(),
            FromChild::Exhausted { resource } => self.parked.exhaustion.record(resource),
            // A nudge has done its job by waking us; the rest are about the worker itself.
            _ => {}
        }
        true
    }

    fn is_open(&self) -> bool {
        matches!(self.accept_state, AcceptState::Open)
    }

    /// Shuts the doors. Returns false if they were shut already.
    pub(super) fn shut(&mut self, cause: &str, now: MonoTime) -> bool {
        if !self.is_open() {
            return false;
        }
        if self.kind == LoopKind::Foreign {
            // Shutting the socket down would fail the foreign loop's `accept`.
            self.socket_files.clear();
        }
        self.parked.repair_scoreboard(false);
        self.http_listeners.shut(now);
        self.accept_state =
            AcceptState::Draining(Drain::begin(&self.parked, self.kind, self.settings.die_timeout, now));
        crate::sys::title::set_state(" (stopping)");
        self.notifier.stopping(cause);
        log_at!(Info, "stopping: {cause}");
        true
    }

    /// Returns true at the one call that finds nothing waiting any more.
    pub(super) fn drain(&mut self, now: MonoTime) -> bool {
        let AcceptState::Draining(drain) = &mut self.accept_state else { return false };
        let is_done = now >= drain.next_look && drain.advance(&mut self.parked, now);
        if is_done {
            self.accept_state = AcceptState::Closed;
        }
        is_done
    }

    /// Sees to the deadlines of connections. Returns whether the alarm rang, in which case the caller
    /// must set it for any deadlines of its own.
    pub(super) fn tick(&mut self, now: MonoTime) -> bool {
        self.notifier.tick(now);
        self.parked.repair_scoreboard(!self.is_open());
        if self.parked.exhaustion.expire(now) {
            self.parked.size(&self.settings);
            self.parked.rearm();
        }
        let rang = self.next_wakeup() <= now;
        if rang {
            self.last_look = now;
            self.parked.shared.scoreboard.clear_wakeup();
            let next = self.parked.expire(now);
            self.parked.shared.scoreboard.advance_wakeup(next);
        }
        rang
    }

    pub(super) fn deadline(&self) -> MonoTime {
        let drain = if let AcceptState::Draining(drain) = &self.accept_state {
            drain.next_look
        } else {
            MonoTime::NEVER
        };
        drain.min(self.next_wakeup()).min(self.parked.exhaustion.deadline()).min(self.notifier.deadline())
    }

    fn next_wakeup(&self) -> MonoTime {
        self.parked.shared.scoreboard.next_wakeup().max(self.last_look + LOOK_INTERVAL)
    }
}
