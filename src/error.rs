//! What can go wrong in starting or running a pool.

use std::path::PathBuf;
use std::{fmt, io, iter};

/// Any error, as handlers and hooks return it.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Why a pool could not start, or a worker cannot continue.
///
/// The failure of one request is never an `Error`. `Debug` prints the same sentence as `Display`, so
/// that returning it from `main` tells an operator what to do.
#[non_exhaustive]
pub enum Error {
    /// A setting has a value that cannot be used.
    #[non_exhaustive]
    Setting {
        /// The setting, as in `die-timeout`.
        key: String,
        /// What is wrong with it.
        reason: String,
    },
    /// The settings file cannot be read, or has a mistake in it.
    #[non_exhaustive]
    Config {
        /// The file.
        path: PathBuf,
        /// The line of the mistake, from 1.
        line: Option<usize>,
        /// What is wrong.
        reason: String,
    },
    /// Other threads are running, so forking would be unsound.
    #[non_exhaustive]
    Threads {
        /// How many threads the process has.
        count: usize,
    },
    /// The pool was started inside a tokio runtime, which would not survive the fork.
    #[non_exhaustive]
    Runtime {},
    /// This process is part of a pool already.
    AlreadyManaged,
    /// A socket could not be opened.
    #[non_exhaustive]
    Listen {
        /// The address, as it was given.
        address: String,
        /// The cause.
        source: io::Error,
    },
    /// The pid file could not be written, or another manager holds it.
    #[non_exhaustive]
    PidFile {
        /// The pid file.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },
    /// A log could not be opened.
    #[non_exhaustive]
    Log {
        /// The log, as it was given.
        target: String,
        /// The cause.
        source: io::Error,
    },
    /// The user, group, root, directory or limit of the workers could not be set.
    #[non_exhaustive]
    Confine {
        /// What was tried.
        action: String,
        /// The cause.
        source: io::Error,
    },
    /// A start-up hook failed.
    #[non_exhaustive]
    Hook {
        /// The hook, as in `preload`.
        name: &'static str,
        /// What it returned.
        source: BoxError,
    },
    /// A system call that the pool depends on failed.
    #[non_exhaustive]
    System {
        /// What was tried.
        action: &'static str,
        /// The cause.
        source: io::Error,
    },
}

impl Error {
    /// The exit status that suits this error: 2 for a wrong setting, otherwise 1.
    pub fn exit_code(&self) -> u8 {
        if matches!(self, Self::Setting { .. } | Self::Config { .. }) { 2 } else { 1 }
    }

    pub(crate) fn listen(address: impl fmt::Display, source: io::Error) -> Self {
        Self::Listen { address: address.to_string(), source }
    }

    pub(crate) fn setting(key: &str, reason: impl fmt::Display) -> Self {
        Self::Setting { key: key.into(), reason: reason.to_string() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Setting { key, reason } => write!(f, "invalid {key}: {reason}"),
            Self::Config { path, line: Some(line), reason } => {
                write!(f, "{}, line {line}: {reason}", path.display())
            }
            Self::Config { path, line: None, reason } => write!(f, "{}: {reason}", path.display()),
            Self::Log { target, source } => write!(f, "cannot open the log {target}: {source}"),
            Self::Confine { action, source } if source.raw_os_error() == Some(nix::libc::EPERM) => {
                write!(f, "cannot {action}: {source}; that requires root")
            }
            Self::Confine { action, source } => write!(f, "cannot {action}: {source}"),
            Self::Threads { count } => write!(
                f,
                "cannot fork workers: {count} threads are running, and a fork copies only one; \
                 start threads after manage() or in handling_init"
            ),
            Self::Runtime {} => f.write_str(
                "cannot start a pool inside a tokio runtime, which would not survive the fork; remove \
                 #[tokio::main] from main, and use serve_async, which starts a runtime in each worker",
            ),
            Self::AlreadyManaged => f.write_str("cannot start a pool: this process is part of one already"),
            Self::Listen { address, source } => write!(f, "cannot listen on {address}: {source}"),
            Self::PidFile { path, source } => {
                write!(f, "cannot write the pid file {}: {source}", path.display())
            }
            Self::Hook { name, source } => write!(f, "the {name} hook failed: {}", Chain(&**source)),
            Self::System { action, source } => write!(f, "cannot {action}: {source}"),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

// The cause is in the message and in a public field; as a `source` it would be reported twice.
impl std::error::Error for Error {}

/// Shows an error and then each of its sources, as in `cannot load: cannot read a.txt: not found`.
pub(crate) struct Chain<'a>(pub(crate) &'a dyn std::error::Error);

impl fmt::Display for Chain<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        /// An error can be its own source.
        const MAX_SOURCES: usize = 32;
        let mut text = self.0.to_string();
        for source in iter::successors(self.0.source(), |error| error.source()).take(MAX_SOURCES) {
            // Many errors have their source in their own message too.
            let cause = source.to_string();
            if !text.ends_with(&cause) && !text.contains(&format!(": {cause}")) {
                text = format!("{text}: {cause}");
            }
        }
        f.write_str(&text)
    }
}

/// Names the action behind a failed system call.
pub(crate) trait Context<T> {
    fn trying_to(self, action: &'static str) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn trying_to(self, action: &'static str) -> Result<T, Error> {
        self.map_err(|source| Error::System { action, source: source.into() })
    }
}
