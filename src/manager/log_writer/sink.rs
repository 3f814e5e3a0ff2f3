//! One open log: a file, a standard descriptor, syslog or the program's own logger.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use log::Level;
use nix::libc;
use nix::poll::PollFlags;

use crate::clock::MonoTime;
use crate::logging::format::without_time;
use crate::settings::LogTarget;
use crate::sys::poll;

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
        let file: File = match &target {
            LogTarget::Stdout => io::stdout().as_fd().try_clone_to_owned()?.into(),
            LogTarget::Stderr => io::stderr().as_fd().try_clone_to_owned()?.into(),
            LogTarget::File(path) => open_file(path)?,
            LogTarget::Syslog(path) => {
                let socket = UnixDatagram::unbound()?;
                socket.connect(path)?;
                std::os::fd::OwnedFd::from(socket).into()
            }
        };
        let identity = file.metadata().map(|it| format!("{}:{}", it.dev(), it.ino()));
        let is_journal = identity.is_ok_and(|it| std::env::var("JOURNAL_STREAM") == Ok(it));
        Ok(Self { target, name, file, is_mid_line: false, is_journal })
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
            let message = format!("<{priority}>{}[{pid}]: {}", self.name, without_time(line).trim_end());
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

/// The manager may be root and the directory anyone's, so a link of either kind is refused.
fn open_file(path: &Path) -> io::Result<File> {
    let linked = || io::Error::other("it is a link, which is not followed; name the file itself");
    // Without O_NONBLOCK, a FIFO with no reader would block the open.
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let opened = File::options().append(true).create(true).mode(0o640).custom_flags(flags).open(path);
    let file = opened.map_err(|error| match error.raw_os_error() {
        Some(libc::ELOOP) => linked(),
        Some(libc::ENOENT) => io::Error::new(error.kind(), "its folder does not exist"),
        Some(libc::ENXIO) => io::Error::new(error.kind(), "nothing is reading it"),
        _ => error,
    })?;
    if file.metadata()?.nlink() > 1 { Err(linked()) } else { Ok(file) }
}
