//! One running FastCGI program on a private socket: its readiness for a request, and its stop.

use std::process::ExitStatus;
use std::time::Duration;
use std::{fmt, io};

use log::Level;
use nix::sys::signal::Signal;

use super::connection::{Connector, Dialect, ProgramConnection, Readiness};
use super::private_socket::PrivateSocket;
use super::servers::Servers;
use crate::clock::MonoTime;
use crate::logging::log_at;
use crate::process::Process;
use crate::program::child::{Child, POLL_INTERVAL};
use crate::program::output_log::LineLogger;
use crate::settings::Settings;
use crate::sys::poll;
use crate::sys::process::describe_exit;

/// A program that hangs up on this many new connections in a row is broken.
const HANG_UPS_LIMIT: u32 = 4;
/// How long a program has to act on the stop signal before it is woken by connections.
const WAKE_DELAY: Duration = Duration::from_millis(50);
/// When the listener of a program that goes on accepting is shut down.
const ACCEPTING_GRACE: Duration = Duration::from_millis(500);
/// When that of any other is. Some check for signals only once a second.
const STOP_SIGNAL_GRACE: Duration = Duration::from_millis(1500);
/// How long a leader's children have to follow it without a signal from us.
const FOLLOW_GRACE: Duration = Duration::from_millis(100);

/// Why a program cannot be given a request.
pub(super) enum NotReady {
    Exited(ExitStatus),
    TimedOut,
    HangsUp,
    Unreachable(io::Error),
}

impl fmt::Display for NotReady {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exited(exit) => f.write_str(&describe_exit(*exit)),
            Self::TimedOut => f.write_str("did not accept a request in time"),
            Self::HangsUp => f.write_str("closes every connection"),
            Self::Unreachable(error) => write!(f, "cannot be connected to: {error}"),
        }
    }
}

/// A running program, with its private listener and its connection. `Launcher` makes one. Call
/// [`wait_until_ready`](Self::wait_until_ready) before each request, and [`stop`](Self::stop) at the end.
/// Dropping it kills the program, but not its background jobs.
pub(crate) struct Instance {
    pub(crate) child: Child,
    pub(crate) socket: PrivateSocket,
    /// Logs what the program sends in STDERR records.
    pub(super) stderr_log: LineLogger,
    pub(super) connector: Connector,
    pub(super) servers: Servers,
}

impl Instance {
    pub(super) fn new(child: Child, socket: PrivateSocket, dialect: Dialect) -> Self {
        let stderr_log = child.line_logger(Level::Warn);
        let servers = Servers::new(&socket.listener);
        Self { child, socket, stderr_log, connector: Connector::new(dialect), servers }
    }

    /// Waits until the program is reading the start of a request. Once the worker is to exit, it waits for
    /// no more than `die_timeout`.
    pub(super) fn wait_until_ready(
        &mut self,
        mut deadline: MonoTime,
        die_timeout: Duration,
    ) -> Result<(), NotReady> {
        let (began, mut hang_ups) = (MonoTime::now(), 0);
        loop {
            let connect = || ProgramConnection::new(self.socket.connect()?, self.child.pidfd());
            match self.connector.poll_ready(began, connect).map_err(NotReady::Unreachable)? {
                Readiness::Ready => return Ok(()),
                Readiness::Closed => hang_ups += 1,
                Readiness::NotYet => {}
            }
            let now = MonoTime::now();
            if Process::current().stop_pending() {
                deadline = deadline.min(now + die_timeout);
            }
            match self.child.exit() {
                Some(exit) => return Err(NotReady::Exited(exit)),
                None if hang_ups >= HANG_UPS_LIMIT => return Err(NotReady::HangsUp),
                None if now >= deadline => return Err(NotReady::TimedOut),
                None => {}
            }
        }
    }

    /// Stops a program that is idle. The leader alone is asked first, since it may be a manager that signals
    /// its children itself.
    pub(crate) fn stop(mut self, settings: &Settings) {
        let (began, signal) = (MonoTime::now(), settings.stop_signal());
        // Only half is used, so that a program that ignores the signal does not cost its worker the die
        // timeout.
        let limit = settings.die_timeout / 2;
        // The signal comes first: a program whose handler only sets a flag checks it when the connection
        // ends.
        self.child.signal(signal);
        self.connector.connection = None;
        self.child.wait_until(began + WAKE_DELAY.min(limit / 2));
        while self.child.exit().is_none() && self.connector.dialect != Dialect::PhpFpm {
            let is_accepting = !poll::is_readable(&self.socket.listener);
            let grace = if is_accepting { ACCEPTING_GRACE } else { STOP_SIGNAL_GRACE };
            if MonoTime::now() >= began + grace.min(limit / 2) {
                self.socket.shut_down();
                break;
            }
            // A program that is waiting for a connection may check its flag only after one.
            if is_accepting {
                let _ = self.socket.connect();
            }
            self.child.wait_until(MonoTime::now() + POLL_INTERVAL);
        }
        // A wrapper script dies without passing the signal on, or waits for its child before it acts.
        if self.child.wait_until(began + limit / 4 * 3).is_none()
            || !self.servers.wait(&self.child, MonoTime::now() + FOLLOW_GRACE)
        {
            self.servers.signal(&self.child, signal);
            if !self.servers.wait(&self.child, (MonoTime::now() + ACCEPTING_GRACE).min(began + limit)) {
                self.socket.shut_down();
            }
            self.servers.wait(&self.child, began + limit);
        }
        if self.child.wait_until(began + limit).is_none() {
            log_at!(Warn, "killing {}: it did not exit after the stop signal", self.child);
            self.child.kill_group();
        }
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        // The leader goes first, or it would replace its children.
        self.child.signal(Signal::SIGKILL);
        self.child.wait_until(MonoTime::now() + FOLLOW_GRACE);
        self.servers.kill(&self.child);
        // This ends any server that `/proc` did not show.
        self.socket.shut_down();
    }
}
