//! What a program prints, in the log as whole lines.

use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use log::Level;
use nix::poll::{PollFd, PollFlags};

use crate::clock::MonoTime;
use crate::logging;
use crate::sys::{self, poll};

/// A longer line is logged in pieces of this size.
const LINE_LIMIT: usize = 64 * 1024;
/// How long to wait for the end of a dead program's output, which a descendant may hold open.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(200);

/// Cuts one stream into lines, and logs each under the program's name.
pub(super) struct LineLogger {
    program: String,
    level: Level,
    partial: Vec<u8>,
    last: String,
}

impl LineLogger {
    pub(super) fn new(program: &str, level: Level) -> Self {
        Self { program: program.into(), level, partial: Vec::new(), last: String::new() }
    }

    pub(super) fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let fitting = &bytes[..bytes.len().min(LINE_LIMIT - self.partial.len())];
            let end = fitting.iter().position(|&byte| byte == b'\n');
            let (piece, rest) = bytes.split_at(end.map_or(fitting.len(), |at| at + 1));
            self.partial.extend_from_slice(piece);
            if end.is_some() || self.partial.len() == LINE_LIMIT {
                self.flush();
            }
            bytes = rest;
        }
    }

    /// Logs a line that has not ended, too.
    pub(super) fn flush(&mut self) {
        let line = self.partial.trim_ascii_end();
        if !line.is_empty() {
            self.last = String::from_utf8_lossy(line).into();
            logging::emit(self.level, format_args!("{}: {}", self.program, self.last));
        }
        self.partial.clear();
    }
}

/// A thread that logs a program's pipes until they close, whatever the worker is doing.
pub(super) struct OutputLogger(Receiver<String>);

impl OutputLogger {
    pub(super) fn start(pipes: Vec<(PipeReader, LineLogger)>) -> io::Result<Self> {
        let (sender, receiver) = mpsc::channel();
        thread::Builder::new().name("output".into()).spawn(move || sender.send(copy(pipes)))?;
        Ok(Self(receiver))
    }

    /// Waits until all is logged, and gives the last line of standard error.
    pub(super) fn finish(self) -> Option<String> {
        self.0.recv_timeout(DRAIN_TIMEOUT).ok().filter(|line| !line.is_empty())
    }
}

fn copy(mut pipes: Vec<(PipeReader, LineLogger)>) -> String {
    let (mut buffer, mut last_stderr_line) = ([0; 16 * 1024], String::new());
    while !pipes.is_empty() {
        let mut watched: Vec<_> =
            pipes.iter().map(|(pipe, _)| PollFd::new(pipe.as_fd(), PollFlags::POLLIN)).collect();
        if poll::wait_any(&mut watched, MonoTime::NEVER).is_err() {
            break;
        }
        let mut ready = watched.iter().map(|it| it.any() != Some(false)).collect::<Vec<_>>().into_iter();
        pipes.retain_mut(|(pipe, lines)| {
            if ready.next() != Some(true) {
                return true;
            }
            let count = sys::retry(|| pipe.read(&mut buffer)).unwrap_or(0);
            lines.push(&buffer[..count]);
            if count == 0 {
                lines.flush();
                if lines.level == Level::Warn {
                    last_stderr_line = std::mem::take(&mut lines.last);
                }
            }
            count > 0
        });
    }
    last_stderr_line
}
