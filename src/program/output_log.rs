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
use crate::logging::lines::LineSplitter;
use crate::sys::{self, poll};

/// A longer line is logged in pieces of this size.
pub(super) const LINE_LIMIT: usize = 64 * 1024;
/// How long to wait for the end of a dead program's output, which a descendant may hold open.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(200);

/// Logs each line of one stream under the program's name.
pub(super) struct LineLogger {
    program: String,
    level: Level,
    lines: LineSplitter<LINE_LIMIT>,
    last_line: String,
}

impl LineLogger {
    pub(super) fn new(program: &str, level: Level) -> Self {
        Self { program: program.into(), level, lines: LineSplitter::default(), last_line: String::new() }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.lines.push(bytes, |line| {
            logging::emit(self.level, format_args!("{}: {line}", self.program));
            line.clone_into(&mut self.last_line);
        });
    }

    /// Logs the unfinished line, if there is one.
    pub(super) fn flush(&mut self) {
        self.push(b"\n");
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
                    last_stderr_line = std::mem::take(&mut lines.last_line);
                }
            }
            count > 0
        });
    }
    last_stderr_line
}
