//! All that a pool has besides its processes: sockets, parked connections, the pid file.

use std::os::fd::OwnedFd;
use std::time::Duration;

use socket2::Socket;

use super::drain::Drain;
use super::keeper::{Keeper, WorkerChannel};
use super::listeners::{self, SocketFile};
use super::pid_file::PidFile;
use crate::clock::Moment;
use crate::error::{Context, Error};
use crate::logging::say;
use crate::pool::message::WorkerReport;
use crate::pool::{LoopKind, Pool};
use crate::settings::Settings;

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
    doors: Doors,
    last_look: Moment,
}

impl Premises {
    /// The sockets come first, so whoever sees the pid file can connect.
    pub(super) fn open(settings: Settings, inherited: Vec<Socket>, kind: LoopKind) -> Result<Self, Error> {
        let (listeners, socket_files) = listeners::open(&settings, inherited, kind)?;
        let pid_file = settings.pid_file.as_ref().map(|path| {
            PidFile::create(path).map_err(|source| Error::PidFile { path: path.clone(), source })
        });
        let _pid_file = pid_file.transpose()?;
        let (pool, lifeline) = Pool::create(listeners, settings.max_connections as usize)
            .trying_to("set up the pool's shared memory")?;
        pool.board.clear_alarm();
        let keeper = Keeper::new(pool);
        let capacity = keeper.size(&settings);
        if capacity < settings.max_connections as usize && kind == LoopKind::Native {
            say!(Info, "the hard open-files limit leaves room for {capacity} kept connections");
        }
        for listener in &keeper.pool.listeners {
            say!(Info, "listening on {}", listeners::describe(listener));
        }
        let (doors, last_look) = (Doors::Open, Moment::PAST);
        Ok(Self {
            socket_files,
            _pid_file,
            keeper,
            lifeline: Some(lifeline),
            settings,
            kind,
            doors,
            last_look,
        })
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

    pub(super) fn is_open(&self) -> bool {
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
        self.doors = Doors::Draining(Drain::begin(&self.keeper, self.kind, self.settings.die_timeout, now));
        crate::sys::title::set_state(" (stopping)");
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
        drain.min(self.alarm()).min(self.keeper.shortages.deadline())
    }

    fn alarm(&self) -> Moment {
        self.keeper.pool.board.alarm().max(self.last_look + LOOK_INTERVAL)
    }
}
