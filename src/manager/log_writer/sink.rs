//! One open log: a file, a standard descriptor, syslog or the program's own logger.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;

use log::Level;
use nix::libc;
use nix::poll::PollFlags;

use crate::clock::MonoTime;
use crate::logging::format::without_time;
use crate::settings::{Address, Endpoint, LogTarget};
use crate::sys::poll;

/// How long a syslog daemon has to accept a connection.
const SYSLOG_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Where a queue's lines end up.
pub(super) trait Destination: fmt::Display + Send + 'static {
    /// Blocks for as long as the log does.
    fn write(&mut self, level: Level, line: &str) -> io::Result<()>;

    /// Opens the log again. If that fails, the old one stays in use.
    fn reopen(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The logger that the program has installed in place of ours.
pub(super) struct ApplicationLogger;

impl fmt::Display for ApplicationLogger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the program's log")
    }
}

impl Destination for ApplicationLogger {
    fn write(&mut self, level: Level, line: &str) -> io::Result<()> {
        crate::logging::log_to_application(level, line);
        Ok(())
    }
}

#[derive(Debug)]
pub(super) struct Sink {
    target: LogTarget,
    /// What syslog is told that the lines are from.
    name: String,
    file: File,
    /// What ends each message to syslog.
    syslog_terminator: &'static str,
    /// Part of a line was written before the disk filled up.
    is_mid_line: bool,
    /// The file is systemd's journal, which adds the time and takes the level from a prefix.
    is_journal: bool,
}

impl Sink {
    pub(super) fn open(target: &LogTarget, name: String) -> io::Result<Self> {
        // A relative path must mean the same when it is opened again.
        let target = match target {
            LogTarget::File(path) => LogTarget::File(std::path::absolute(path)?),
            other => other.clone(),
        };
        let (file, syslog_terminator) = match &target {
            LogTarget::Stdout => (io::stdout().as_fd().try_clone_to_owned()?.into(), ""),
            LogTarget::Stderr => (io::stderr().as_fd().try_clone_to_owned()?.into(), ""),
            LogTarget::File(path) => (open_file(path)?, ""),
            LogTarget::Syslog(path) => connect_syslog(path)?,
        };
        let identity = file.metadata().map(|it| format!("{}:{}", it.dev(), it.ino()));
        let is_journal = identity.is_ok_and(|it| std::env::var("JOURNAL_STREAM") == Ok(it));
        Ok(Self { target, name, file, syslog_terminator, is_mid_line: false, is_journal })
    }

    /// Whether both lead to one pipe or terminal, where two writers could tear each other's lines.
    pub(super) fn shares_stream_with(&self, other: &Self) -> bool {
        let identity =
            |sink: &Self| sink.file.metadata().ok().filter(|it| !it.is_file()).map(|it| (it.dev(), it.ino()));
        identity(self).is_some_and(|it| Some(it) == identity(other))
    }

    fn write_all(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.file.write(bytes) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => {
                    bytes = &bytes[count..];
                    self.is_mid_line = !bytes.is_empty();
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    poll::wait(&self.file, PollFlags::POLLOUT, MonoTime::NEVER)?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl fmt::Display for Sink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the log {}", self.target)
    }
}

impl Destination for Sink {
    fn reopen(&mut self) -> io::Result<()> {
        if let LogTarget::File(_) | LogTarget::Syslog(_) = self.target {
            *self = Self::open(&self.target, self.name.clone())?;
        }
        Ok(())
    }

    fn write(&mut self, level: Level, line: &str) -> io::Result<()> {
        let severity = match level {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            Level::Info => libc::LOG_INFO,
            Level::Debug | Level::Trace => libc::LOG_DEBUG,
        };
        if let LogTarget::Syslog(_) = self.target {
            let (priority, pid) = (libc::LOG_DAEMON | severity, std::process::id());
            let (text, end) = (without_time(line), self.syslog_terminator);
            let message = format!("<{priority}>{}[{pid}]: {}{end}", self.name, text.trim_end());
            let message = message.as_bytes();
            // The daemon may have been restarted.
            return self.write_all(message).or_else(|_| self.reopen().and_then(|()| self.write_all(message)));
        }
        if self.is_mid_line {
            self.write_all(b"\n")?;
        }
        if self.is_journal {
            return self.write_all(format!("<{severity}>{}", without_time(line)).as_bytes());
        }
        self.write_all(line.as_bytes())
    }
}

/// Returns the socket, and what must end each message. Some daemons, such as syslog-ng, listen on a stream.
fn connect_syslog(path: &Path) -> io::Result<(File, &'static str)> {
    let socket = UnixDatagram::unbound()?;
    match socket.connect(path) {
        Err(error) if error.raw_os_error() == Some(libc::EPROTOTYPE) => {
            Ok((Address(Endpoint::File(path.into())).connect(SYSLOG_CONNECT_TIMEOUT)?.into(), "\n"))
        }
        connected => connected.map(|()| (OwnedFd::from(socket).into(), "")),
    }
}

/// The manager may be root and the directory anyone's, so a link of either kind is refused.
fn open_file(path: &Path) -> io::Result<File> {
    let linked = || io::Error::other("it is a symlink, which is not followed; name the file itself");
    // These two links are the kernel's own, and lead to a container's log.
    let is_of_init = ["/proc/1/fd/1", "/proc/1/fd/2"].iter().any(|link| path == Path::new(link));
    // Without O_NONBLOCK, a FIFO with no reader would block the open.
    let flags = libc::O_NONBLOCK | if is_of_init { 0 } else { libc::O_NOFOLLOW };
    let opened = File::options().append(true).create(true).mode(0o640).custom_flags(flags).open(path);
    let file = opened.map_err(|error| match error.raw_os_error() {
        Some(libc::ELOOP) => linked(),
        Some(libc::ENOENT) => io::Error::new(error.kind(), "its directory does not exist"),
        Some(libc::ENXIO) => io::Error::new(error.kind(), "nothing is reading it"),
        _ => error,
    })?;
    if file.metadata()?.nlink() > 1 { Err(linked()) } else { Ok(file) }
}
