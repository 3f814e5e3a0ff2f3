//! One copy of a FastCGI program on a private socket: its start, its readiness for a request, its stop.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt, io};

use log::Level;
use nix::sys::signal::Signal;

use super::connection::{ProgramConnection, Readiness};
use super::private_socket::PrivateSocket;
use super::probe;
use crate::clock::MonoTime;
use crate::logging::log_at;
use crate::process::Process;
use crate::program::child::{Child, ChildCommand, Environment, ExitDisplay};
use crate::program::executable::{Executable, cannot_run};
use crate::program::output_log::LineLogger;
use crate::settings::Settings;

/// What systemd says to the pool, and a program must not take for its own.
const OURS: [&str; 6] =
    ["NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC", "LISTEN_FDS", "LISTEN_PID", "LISTEN_FDNAMES"];
/// How long a program has to come back to a kept connection. It may be waiting for a new one instead.
const KEEP_ALIVE_TIMEOUT: Duration = Duration::from_millis(100);
/// After this many kept connections in a row were not taken up, no more are kept.
const KEEP_ALIVE_MISS_LIMIT: u32 = 3;
/// A program that hangs up on this many new connections in a row is broken.
const HANG_UPS_LIMIT: u32 = 4;
/// How long a program has to act on the stop signal before its listener is shut as well.
const STOP_SIGNAL_GRACE: Duration = Duration::from_millis(500);

/// Which file to run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::program) enum FileChoice {
    /// What the generation started with.
    Pinned,
    /// Whatever has its name now.
    Current,
}

/// Starts copies of one generation's program.
pub(in crate::program) struct Launcher {
    pub(in crate::program) executable: Arc<Executable>,
    pub(in crate::program) settings: Settings,
    environment: Environment,
}

impl Launcher {
    pub(in crate::program) fn new(executable: Arc<Executable>, settings: &Settings) -> Self {
        let inherited =
            env::vars_os().filter(|(name, _)| !settings.clear_env && !OURS.iter().any(|it| name == it));
        let given = settings.env.iter().map(|variable| (variable.name.clone(), variable.value.clone()));
        Self { executable, environment: inherited.chain(given).collect(), settings: settings.clone() }
    }

    pub(in crate::program) fn stop_signal(&self) -> Signal {
        self.settings.stop_signal.unwrap_or(Signal::SIGTERM)
    }

    /// Starts the program with `listener` on its descriptor 0.
    pub(in crate::program) fn spawn(
        &self,
        choice: FileChoice,
        listener: io::Result<OwnedFd>,
    ) -> Result<Child, String> {
        let (file, inherited) = match choice {
            FileChoice::Pinned => self.executable.exec_path(),
            FileChoice::Current => (self.executable.path.clone(), None),
        };
        let spawn = |listener: OwnedFd| {
            let ((output, stdout), (stderr_log, stderr)) = (io::pipe()?, io::pipe()?);
            let mut child = Child::spawn(ChildCommand {
                file: &file,
                argv: &self.settings.program,
                environment: &self.environment,
                directory: None,
                stdio: [listener, stdout.into(), stderr.into()],
                inherited,
            })?;
            let pipes =
                vec![(output, child.line_logger(Level::Info)), (stderr_log, child.line_logger(Level::Warn))];
            child.log_output(pipes).map(|()| child)
        };
        listener.and_then(spawn).map_err(|error| cannot_run(&self.executable.path, &error))
    }

    /// Calls `start` for the pinned file. If that has lost its name and cannot do without it, as a
    /// script that looks for its neighbours cannot, the file that now has the name is the last resort.
    pub(in crate::program) fn with_fallback<T>(
        &self,
        mut start: impl FnMut(FileChoice) -> Result<T, String>,
    ) -> Result<T, String> {
        let was_in_place = self.is_in_place();
        let mut outcome = start(FileChoice::Pinned);
        if outcome.is_err() && was_in_place && !self.is_in_place() {
            // A deploy came between the look and the start.
            outcome = start(FileChoice::Pinned);
        }
        match outcome {
            Err(error) if !self.is_in_place() => {
                log_at!(Warn, "{error}; it has been replaced since, so trying the new file");
                start(FileChoice::Current)
            }
            outcome => outcome,
        }
    }

    fn is_in_place(&self) -> bool {
        self.executable.exec_path().0 == self.executable.path
    }

    /// Starts a copy and waits until it has answered. Also tells which file that took.
    pub(in crate::program) fn start_and_probe(&self) -> Result<(Instance, FileChoice), String> {
        // A little ahead of the manager, which could not say what the program was doing.
        let limit = self.settings.start_timeout;
        let deadline = MonoTime::now().deadline_after(limit - (limit / 10).min(Duration::from_secs(1)));
        self.with_fallback(|choice| {
            let mut instance = Instance::start(self, choice)?;
            match probe::run(&mut instance, &self.settings, deadline) {
                Ok(()) => Ok((instance, choice)),
                Err(error) => Err(self.kill_and_explain(&mut instance.child, error)),
            }
        })
    }

    /// Kills a copy that did not start, and says why in a sentence.
    pub(in crate::program) fn kill_and_explain(&self, child: &mut Child, error: impl fmt::Display) -> String {
        let last_line = child.kill().map(|line| format!("; its last words: {line:.300}")).unwrap_or_default();
        format!("{} {error}{last_line}", self.executable.path.display())
    }
}

/// Why a program cannot be given a request.
pub(in crate::program) enum NotReady {
    Exited(ExitDisplay),
    TimedOut,
    HangsUp,
    Unreachable(io::Error),
}

impl fmt::Display for NotReady {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exited(exit) => exit.fmt(f),
            Self::TimedOut => f.write_str("did not come for a request in time"),
            Self::HangsUp => f.write_str("hangs up on every connection"),
            Self::Unreachable(error) => write!(f, "cannot be connected to: {error}"),
        }
    }
}

/// Dropping it kills the program.
pub(in crate::program) struct Instance {
    pub(in crate::program) child: Child,
    pub(in crate::program) socket: PrivateSocket,
    /// What it sends in STDERR records.
    pub(in crate::program) stderr_log: LineLogger,
    /// The connection for the next request, and whether an earlier one has used it.
    connection: Option<(ProgramConnection, bool)>,
    keep_alive_misses: u32,
}

impl Instance {
    pub(in crate::program) fn start(launcher: &Launcher, choice: FileChoice) -> Result<Self, String> {
        let socket = PrivateSocket::open()?;
        let child = launcher.spawn(choice, socket.listener())?;
        let stderr_log = child.line_logger(Level::Warn);
        Ok(Self { child, socket, stderr_log, connection: None, keep_alive_misses: 0 })
    }

    /// Waits until the program is reading the start of a request. Once the worker is to leave, it
    /// waits for no more than `die_timeout`.
    pub(in crate::program) fn wait_until_ready(
        &mut self,
        mut deadline: MonoTime,
        die_timeout: Duration,
    ) -> Result<(), NotReady> {
        let (began, mut hang_ups) = (MonoTime::now(), 0);
        loop {
            let (connection, was_kept) = match &mut self.connection {
                Some(connection) => connection,
                None => {
                    let connection =
                        self.socket.connect().and_then(|socket| ProgramConnection::new(socket, &self.child));
                    self.connection.insert((connection.map_err(NotReady::Unreachable)?, false))
                }
            };
            let readiness = connection.poll_ready();
            if readiness == Readiness::Ready {
                if *was_kept {
                    self.keep_alive_misses = 0;
                }
                return Ok(());
            }
            let now = MonoTime::now();
            if *was_kept && (readiness == Readiness::Closed || now >= began + KEEP_ALIVE_TIMEOUT) {
                (self.connection, self.keep_alive_misses) = (None, self.keep_alive_misses + 1);
            } else if readiness == Readiness::Closed {
                (self.connection, hang_ups) = (None, hang_ups + 1);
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

    /// The connection on which a [summoned](Self::wait_until_ready) program is waiting.
    pub(in crate::program) fn take_connection(&mut self) -> Option<ProgramConnection> {
        self.connection.take().map(|(connection, _)| connection)
    }

    /// Whether it is worth asking the program to keep a connection.
    pub(in crate::program) fn supports_keep_alive(&self) -> bool {
        self.keep_alive_misses < KEEP_ALIVE_MISS_LIMIT
    }

    /// Takes back the link on which a request of `size` bytes has been answered.
    pub(in crate::program) fn keep(&mut self, mut connection: ProgramConnection, size: usize) {
        connection.keep(size);
        self.connection = Some((connection, true));
    }

    /// Stops a program that is idle.
    pub(in crate::program) fn stop(mut self, launcher: &Launcher) {
        let now = MonoTime::now();
        // Half, so that a deaf program does not cost its worker the die timeout.
        let deadline = now + launcher.settings.die_timeout / 2;
        // The signal first: a program that only notes it looks at the note when the connection ends.
        self.child.signal(launcher.stop_signal());
        self.connection = None;
        if self.child.wait_until(deadline.min(now + STOP_SIGNAL_GRACE)).is_none() {
            self.socket.shut_down();
        }
        self.child.wait_then_kill(deadline);
    }
}
