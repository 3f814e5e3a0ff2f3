//! One running FastCGI program on a private socket: its readiness for a request, and its stop.

use std::process::ExitStatus;
use std::time::Duration;
use std::{fmt, io};

use log::Level;

use super::connection::{ProgramConnection, Readiness};
use super::private_socket::PrivateSocket;
use crate::clock::MonoTime;
use crate::process::Process;
use crate::program::child::Child;
use crate::program::output_log::LineLogger;
use crate::settings::Settings;
use crate::sys::process::describe_exit;

/// How long a program has to come back to a keep-alive connection. It may be waiting for a new one instead.
const KEEP_ALIVE_TIMEOUT: Duration = Duration::from_millis(100);
/// After this many keep-alive connections in a row went unused, keep-alive is no longer requested.
const KEEP_ALIVE_MISS_LIMIT: u32 = 3;
/// A program that hangs up on this many new connections in a row is broken.
const HANG_UPS_LIMIT: u32 = 4;
/// How long a program has to act on the stop signal before its listener is shut as well.
const STOP_SIGNAL_GRACE: Duration = Duration::from_millis(500);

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
            Self::TimedOut => f.write_str("did not come for a request in time"),
            Self::HangsUp => f.write_str("hangs up on every connection"),
            Self::Unreachable(error) => write!(f, "cannot be connected to: {error}"),
        }
    }
}

/// A running program, with its private listener and its connection. `Launcher` makes one. Call
/// [`wait_until_ready`](Self::wait_until_ready) before each request, and [`stop`](Self::stop) at the end.
/// Dropping it kills the program.
pub(super) struct Instance {
    pub(super) child: Child,
    pub(super) socket: PrivateSocket,
    /// Logs what the program sends in STDERR records.
    pub(super) stderr_log: LineLogger,
    /// The connection for the next request.
    pub(super) connection: Option<ProgramConnection>,
    keep_alive_misses: u32,
}

impl Instance {
    pub(super) fn new(child: Child, socket: PrivateSocket) -> Self {
        let stderr_log = child.line_logger(Level::Warn);
        Self { child, socket, stderr_log, connection: None, keep_alive_misses: 0 }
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
            let connection = match &mut self.connection {
                Some(connection) => connection,
                None => {
                    let connection =
                        self.socket.connect().and_then(|socket| ProgramConnection::new(socket, &self.child));
                    self.connection.insert(connection.map_err(NotReady::Unreachable)?)
                }
            };
            let readiness = connection.poll_ready();
            if readiness == Readiness::Ready {
                if connection.is_reused {
                    self.keep_alive_misses = 0;
                }
                return Ok(());
            }
            let now = MonoTime::now();
            if connection.is_reused && (readiness == Readiness::Closed || now >= began + KEEP_ALIVE_TIMEOUT) {
                self.connection = None;
                self.keep_alive_misses += 1;
            } else if readiness == Readiness::Closed {
                self.connection = None;
                hang_ups += 1;
            }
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

    /// Whether it is worth asking the program to keep a connection.
    pub(super) fn supports_keep_alive(&self) -> bool {
        self.keep_alive_misses < KEEP_ALIVE_MISS_LIMIT
    }

    /// Stops a program that is idle.
    pub(super) fn stop(mut self, settings: &Settings) {
        let now = MonoTime::now();
        // Only half is used, so that a program that ignores the signal does not cost its worker the die
        // timeout.
        let deadline = now + settings.die_timeout / 2;
        // The signal comes first: a program whose handler only sets a flag checks it when the connection
        // ends.
        self.child.signal(settings.stop_signal());
        self.connection = None;
        if self.child.wait_until(deadline.min(now + STOP_SIGNAL_GRACE)).is_none() {
            self.socket.shut_down();
        }
        self.child.wait_then_kill(deadline);
    }
}
