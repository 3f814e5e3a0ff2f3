//! All that a pool has besides its processes: sockets, parked connections, the pid file, logs.

use std::os::fd::OwnedFd;
use std::time::Duration;

use nix::unistd::Uid;
use socket2::Socket;

use super::log_writer::Scribe;
use super::pid_file::PidFile;
use super::sockets::drain::Drain;
use super::sockets::http_listeners::{self, Gates};
use super::sockets::listeners::{self, SocketFile};
use super::sockets::parked::{Keeper, WorkerChannel};
use super::systemd::Herald;
use crate::clock::Moment;
use crate::error::{Context, Error};
use crate::ipc::message::WorkerReport;
use crate::ipc::{Listener, Pool};
use crate::logging::say;
use crate::settings::{Address, LoopKind, PeerFilter, Settings};

/// The least time between two looks at all deadlines, however many fall due.
const LOOK_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug)]
enum Doors {
    Open,
    Draining(Drain),
    Closed,
}

pub(super) struct Premises {
    // Dropped first: while its socket is open, no other file can have a socket file's identity.
    socket_files: Vec<SocketFile>,
    _pid_file: Option<PidFile>,
    pub(super) keeper: Keeper,
    /// Closing it tells every worker that the manager is gone.
    pub(super) lifeline: Option<OwnedFd>,
    /// The settings in force.
    pub(super) settings: Settings,
    pub(super) kind: LoopKind,
    pub(super) status_listeners: Vec<Listener>,
    pub(super) gates: Gates,
    pub(super) herald: Herald,
    pub(super) scribe: Scribe,
    doors: Doors,
    last_look: Moment,
}

impl Premises {
    /// The sockets come before the pid file, so whoever sees that can connect. On success it takes
    /// the `herald`.
    pub(super) fn open(
        settings: Settings,
        mut inherited: Vec<Socket>,
        kind: LoopKind,
        herald: &mut Herald,
    ) -> Result<Self, Error> {
        let (scribe, logs) = Scribe::open(&settings)?;
        let mut owned = settings.with_socket_owner();
        let gates = Gates::open(&mut owned, &mut inherited)?;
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
        let (pool, lifeline) = Pool::create(listeners, settings.max_connections as usize, logs)
            .trying_to("set up the pool's shared memory")?;
        pool.board.clear_alarm();
        let premises = Self {
            socket_files,
            _pid_file,
            keeper: Keeper::new(pool, settings.max_processes()),
            lifeline: Some(lifeline),
            settings,
            kind,
            status_listeners,
            gates,
            herald: std::mem::take(herald),
            scribe,
            doors: Doors::Open,
            last_look: Moment::PAST,
        };
        premises.introduce(premises.keeper.size(&premises.settings));
        Ok(premises)
    }

    fn introduce(&self, capacity: usize) {
        if capacity < self.settings.max_connections as usize && self.kind == LoopKind::Native {
            say!(Info, "the hard open-files limit leaves room for {capacity} kept connections");
        }
        let is_restricted = PeerFilter::new(&self.settings).is_ok_and(|peers| !peers.is_open());
        for listener in self.keeper.pool.listeners.iter().filter(|listener| !listener.is_private) {
            let address = listeners::describe(listener);
            say!(Info, "listening on {address}");
            let ip = listener
                .socket
                .local_addr()
                .ok()
                .and_then(|address| address.as_socket())
                .map(|address| address.ip());
            if ip.is_some_and(|ip| !ip.to_canonical().is_loopback()) && !is_restricted {
                say!(
                    Warn,
                    "anyone who can reach {address} can run the application, since FastCGI has no authentication; set --allow"
                );
            }
        }
        self.gates.introduce(&self.settings);
        for listener in &self.status_listeners {
            let web = self.settings.status_listen.as_ref().filter(|address| address.is_web());
            let url = web.map(|address| http_listeners::url(listener, address.is_tls()));
            say!(Info, "status is at {}", url.unwrap_or_else(|| listeners::describe(listener)));
        }
        if self.settings.user.is_none() && Uid::effective().is_root() {
            say!(Warn, "workers run as root; set --user");
        }
    }

    /// With a log file, sends what this process prints there too.
    pub(super) fn capture_output(&mut self) -> Result<(), Error> {
        if self.settings.log_file.is_some() {
            self.scribe.capture_output(&self.keeper.pool.logs).trying_to("redirect the output to the log")?;
        }
        Ok(())
    }

    /// Removes the socket files and the pid file, and leaves the means to say so.
    pub(super) fn close(self) -> (Herald, Scribe) {
        drop((self.socket_files, self._pid_file));
        (self.herald, self.scribe)
    }

    /// Acts on a report about a connection. Returns false if the worker must be woken.
    pub(super) fn attend(
        &mut self,
        report: &WorkerReport,
        descriptor: Option<OwnedFd>,
        channel: &WorkerChannel,
    ) -> bool {
        match *report {
            WorkerReport::Park { ticket } => return self.keeper.park(ticket, descriptor),
            WorkerReport::Fetch { ticket } => self.keeper.lend(ticket, channel),
            WorkerReport::End { ticket } => self.keeper.end(ticket),
            WorkerReport::Rearm => self.keeper.rearm(),
            WorkerReport::Short { of } => self.keeper.shortages.note(of),
            // A nudge has done its job by waking us; the rest are about the worker itself.
            _ => {}
        }
        true
    }

    fn is_open(&self) -> bool {
        matches!(self.doors, Doors::Open)
    }

    /// Shuts the doors. Returns false if they were shut already.
    pub(super) fn shut(&mut self, cause: &str, now: Moment) -> bool {
        if !self.is_open() {
            return false;
        }
        if self.kind == LoopKind::Foreign {
            // Shutting the socket down would fail the foreign loop's `accept`.
            self.socket_files.clear();
        }
        self.keeper.mend_board(false);
        self.gates.shut(now);
        self.doors = Doors::Draining(Drain::begin(&self.keeper, self.kind, self.settings.die_timeout, now));
        crate::sys::title::set_state(" (stopping)");
        self.herald.stopping(cause);
        say!(Info, "stopping: {cause}");
        true
    }

    /// Returns true at the one call that finds nothing waiting any more.
    pub(super) fn drain(&mut self, now: Moment) -> bool {
        let Doors::Draining(drain) = &mut self.doors else { return false };
        let is_done = now >= drain.next_look && drain.advance(&mut self.keeper, now);
        if is_done {
            self.doors = Doors::Closed;
        }
        is_done
    }

    /// Sees to the deadlines of connections. Returns whether the alarm rang, in which case the caller
    /// must set it for any deadlines of its own.
    pub(super) fn tick(&mut self, now: Moment) -> bool {
        self.herald.tick(now);
        self.keeper.mend_board(!self.is_open());
        if self.keeper.shortages.expire(now) {
            self.keeper.size(&self.settings);
            self.keeper.rearm();
        }
        let rang = self.alarm() <= now;
        if rang {
            self.last_look = now;
            self.keeper.pool.board.clear_alarm();
            let next = self.keeper.expire(now);
            self.keeper.pool.board.advance_alarm(next);
        }
        rang
    }

    pub(super) fn deadline(&self) -> Moment {
        let drain = if let Doors::Draining(drain) = &self.doors { drain.next_look } else { Moment::NEVER };
        drain.min(self.alarm()).min(self.keeper.shortages.deadline()).min(self.herald.deadline())
    }

    fn alarm(&self) -> Moment {
        self.keeper.pool.board.alarm().max(self.last_look + LOOK_INTERVAL)
    }
}
