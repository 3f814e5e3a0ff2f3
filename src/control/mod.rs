//! Talking to a running manager through its control socket.

pub(crate) mod wire;

use std::fmt;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use nix::libc::MSG_NOSIGNAL;
use socket2::SockRef;

use self::wire::Command;
use crate::settings::{Address, Endpoint};
use crate::status::Status;

/// The longest reply that is read.
const REPLY_LIMIT: u64 = 16 << 20;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(600);
const CLOSED: &str = "the connection was closed; is this a control socket, and is its manager alive?";

/// A client of the socket that the `control` setting opens. The text of an outcome is for people,
/// and may change.
///
/// ```no_run
/// let outcome = fcgi_pm::Control::new("/run/app/control.sock").reload()?;
/// println!("{outcome}");
/// # Ok::<(), fcgi_pm::ControlError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "nothing is sent until a command is called"]
pub struct Control {
    path: PathBuf,
    timeout: Option<Duration>,
}

impl Control {
    /// A client of the socket at `path`. Each command makes its own connection.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), timeout: None }
    }

    /// A client of the socket that a settings file names.
    ///
    /// # Errors
    ///
    /// If the file cannot be read, or has no `control` key. Mistakes in other keys do not matter, so
    /// that a pool can be asked and stopped while its file is being edited.
    #[cfg(feature = "cli")]
    pub fn from_config(path: impl AsRef<std::path::Path>) -> Result<Self, crate::error::Error> {
        crate::settings::control_socket(path.as_ref()).map(Self::new)
    }

    /// Limits the wait for an outcome. Zero is no limit. The default is ten minutes, and more for as long as
    /// a reload is trying a canary.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Reloads, and waits until the new generation has taken over or has failed. Returns the outcome as text.
    ///
    /// # Errors
    ///
    /// The [`ControlError`] says whether the command was sent, and whether it failed.
    pub fn reload(&self) -> Result<String, ControlError> {
        self.send_command(Command::Reload)
    }

    /// Stops the pool, and waits until its workers, sockets and pid file are gone. It fails if a
    /// worker had to be killed.
    ///
    /// # Errors
    ///
    /// The [`ControlError`] says whether the command was sent, and whether it failed.
    pub fn stop(&self) -> Result<String, ControlError> {
        self.send_command(Command::Stop)
    }

    /// Sets the number of workers, and waits until they are serving. For a pool with `max-processes` it is
    /// the minimum. It holds until a reload finds `processes` changed.
    ///
    /// # Errors
    ///
    /// The [`ControlError`] says whether the command was sent, and whether it failed.
    pub fn scale(&self, workers: u32) -> Result<String, ControlError> {
        self.send_command(Command::Scale(workers))
    }

    /// What the pool is doing. The manager responds, however busy the workers are.
    ///
    /// # Errors
    ///
    /// The [`ControlError`] says whether the command was sent, and whether it failed.
    pub fn status(&self) -> Result<Status, ControlError> {
        Status::from_json(self.send_command(Command::Status)?.as_bytes())
            .map_err(|source| ControlError::NoAnswer { path: self.path.clone(), source })
    }

    fn send_command(&self, command: Command) -> Result<String, ControlError> {
        let path = self.path.clone();
        let limit = Some(self.timeout.unwrap_or(DEFAULT_TIMEOUT)).filter(|limit| !limit.is_zero());
        let connected = Address(Endpoint::File(path.clone())).connect(limit.unwrap_or(DEFAULT_TIMEOUT));
        let unreachable = |source| ControlError::Unreachable { path: path.clone(), source };
        let stream = UnixStream::from(connected.map_err(unreachable)?);
        let exchange = || {
            stream.set_read_timeout(limit)?;
            // A manager that refuses the connection has sent the reason, so read on even if this fails.
            let _ = SockRef::from(&stream).send_with_flags(format!("{command}\n").as_bytes(), MSG_NOSIGNAL);
            let mut line = String::new();
            let mut reader = BufReader::new((&stream).take(REPLY_LIMIT));
            let mut read = reader.read_line(&mut line);
            let may_wait = command == Command::Reload && self.timeout.is_none();
            while may_wait && read.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                let has_canary = self.status().is_ok_and(|status| status.has_canary());
                // The outcome may have come just before that status.
                stream.set_nonblocking(!has_canary)?;
                read = reader.read_line(&mut line);
                if !has_canary {
                    break;
                }
            }
            match read {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    Err(io::Error::new(ErrorKind::TimedOut, "timed out; the command may still complete"))
                }
                Err(error) => Err(error),
                Ok(_) => wire::parse_reply(&line).ok_or_else(|| io::Error::other(CLOSED)),
            }
        };
        match exchange() {
            Ok(reply) => reply.map_err(|reason| ControlError::Failed { reason }),
            Err(source) => Err(ControlError::NoAnswer { path, source }),
        }
    }
}

/// Why a [`Control`] command did not succeed.
#[derive(Debug)]
#[non_exhaustive]
pub enum ControlError {
    /// No manager could be reached, so nothing was done.
    #[non_exhaustive]
    Unreachable {
        /// The control socket.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },
    /// The command was sent, and its outcome is unknown.
    #[non_exhaustive]
    NoAnswer {
        /// The control socket.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },
    /// The manager says that the command failed.
    #[non_exhaustive]
    Failed {
        /// The manager's explanation.
        reason: String,
    },
}

impl fmt::Display for ControlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable { path, source } => {
                let advice = match source.kind() {
                    ErrorKind::PermissionDenied => "run this as the manager's user",
                    _ => "is one running with this --control?",
                };
                write!(f, "cannot reach a manager at {}: {source}; {advice}", path.display())
            }
            Self::NoAnswer { path, source } => write!(f, "no response from {}: {source}", path.display()),
            Self::Failed { reason } => f.write_str(reason),
        }
    }
}

impl std::error::Error for ControlError {}
