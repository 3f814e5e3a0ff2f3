//! How every process sends log records and printed output to the manager.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use log::Level;
use nix::unistd::{dup2_stderr, dup2_stdout};

use super::channel::Channel;
use super::message::LogRecord;
use crate::clock::MonoTime;
use crate::process::Process;

/// How long a process waits for a blocked log. After that it drops lines until the log takes them again.
const SEND_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) type LogChannel = Channel<LogRecord, LogRecord>;

/// The descriptors that lead to the manager's log.
#[derive(Debug)]
pub(crate) struct Logs {
    records: Arc<Records>,
    /// Stands in for standard output and error when there is a log file.
    output: OwnedFd,
    /// The manager's end of `output`. With it open here, printing cannot fail once the manager is gone.
    output_reader: OwnedFd,
}

#[derive(Debug)]
struct Records {
    channel: LogChannel,
    lost: AtomicU64,
}

impl Logs {
    pub(crate) fn new(records: OwnedFd, output: OwnedFd, output_reader: OwnedFd) -> Self {
        let records = Arc::new(Records { channel: records.into(), lost: AtomicU64::new(0) });
        Self { records, output, output_reader }
    }

    pub(super) fn descriptors(&self) -> [BorrowedFd<'_>; 3] {
        [self.records.channel.as_fd(), self.output.as_fd(), self.output_reader.as_fd()]
    }

    /// Sends this process's log lines to the manager from now on, and those of its forks.
    pub(crate) fn connect_logger(&self) {
        let records = self.records.clone();
        crate::logging::builtin::set_outlet(move |level, text| records.send(&line(level, text.into())));
    }

    /// Redirects this process's standard output and error to the manager.
    pub(crate) fn capture_output(&self) -> io::Result<()> {
        Ok(dup2_stdout(&self.output).and(dup2_stderr(&self.output))?)
    }

    /// Writes a line of the access log for a request that began at `started` and has just ended.
    pub(crate) fn send_access(
        &self,
        client: &[u8],
        method: &[u8],
        uri: &[u8],
        status: u16,
        bytes: u64,
        started: MonoTime,
    ) {
        let text = |bytes: &[u8], limit| String::from_utf8_lossy(&bytes[..bytes.len().min(limit)]).into();
        self.records.send(&LogRecord::Access {
            client: text(client, 64),
            method: text(method, 32),
            uri: text(uri, 8192),
            status: status.into(),
            bytes,
            time: MonoTime::now().since(started),
        });
    }
}

impl Records {
    /// Returns false if nobody is reading.
    fn send(&self, record: &LogRecord) -> bool {
        let notice_sent = match self.lost.swap(0, Relaxed) {
            0 => Ok(()),
            lost => {
                let notice = line(Level::Warn, format!("{lost} lines were lost while the log was blocked"));
                self.channel.send_within(Duration::ZERO, &notice, &[]).inspect_err(|_| {
                    self.lost.fetch_add(lost, Relaxed);
                })
            }
        };
        match notice_sent.and_then(|()| self.channel.send_within(SEND_TIMEOUT, record, &[])) {
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                self.lost.fetch_add(1, Relaxed);
                true
            }
            sent => sent.is_ok(),
        }
    }
}

fn line(level: Level, text: String) -> LogRecord {
    LogRecord::Line { level, role: Process::current().role(), text }
}
