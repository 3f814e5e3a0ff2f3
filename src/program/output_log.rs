//! What a program prints, in the log as whole lines.

use std::io::{self, PipeReader, Read, Write};
use std::os::fd::AsFd;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use log::Level;
use nix::poll::{PollFd, PollFlags};

use crate::clock::MonoTime;
use crate::logging::lines::LineSplitter;
use crate::logging::{self, log_at};
use crate::sync::lock;
use crate::sys::{self, poll, process};

/// A longer line is logged in pieces of this size.
pub(super) const LINE_LIMIT: usize = 64 * 1024;
/// How long to wait for the end of a dead program's output, which a descendant may hold open.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(200);
/// How many pipes a process logs at once: two for each thread's program, and some for background jobs. Further
/// ones are copied to standard error by a process of their own.
const OPEN_PIPES_LIMIT: usize = 2 * 1024 + 256;

/// The pipes that this process's threads are logging.
static OPEN_PIPES: Mutex<Vec<Weak<PipeReader>>> = Mutex::new(Vec::new());

/// Logs each line of one stream under the program's name.
pub(crate) struct LineLogger {
    program: String,
    level: Level,
    /// Whether lines go to our standard error as they are, without the name.
    pub(super) is_verbatim: bool,
    lines: LineSplitter<LINE_LIMIT>,
    last_line: String,
}

impl LineLogger {
    pub(super) fn new(program: &str, level: Level) -> Self {
        Self {
            program: program.into(),
            level,
            is_verbatim: false,
            lines: LineSplitter::default(),
            last_line: String::new(),
        }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.lines.push(bytes, |line| {
            if self.is_verbatim {
                let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
            } else {
                logging::emit(self.level, format_args!("{}: {line}", self.program));
            }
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
        let pipes: Vec<_> = pipes.into_iter().map(|(pipe, logger)| (Arc::new(pipe), logger)).collect();
        let mut open = lock(&OPEN_PIPES);
        open.retain(|pipe| pipe.strong_count() > 0);
        if open.len() >= OPEN_PIPES_LIMIT {
            process::copy_in_background(&pipes.iter().map(|(pipe, _)| pipe.as_fd()).collect::<Vec<_>>())?;
            return Ok(Self(receiver));
        }
        open.extend(pipes.iter().map(|(pipe, _)| Arc::downgrade(pipe)));
        thread::Builder::new().name("output".into()).spawn(move || sender.send(log_pipes(pipes)))?;
        Ok(Self(receiver))
    }

    /// Waits until all is logged, and gives the last line of standard error.
    pub(super) fn finish(self) -> Option<String> {
        self.0.recv_timeout(DRAIN_TIMEOUT).ok().filter(|line| !line.is_empty())
    }
}

/// Call this before the process exits. Background jobs would be killed by SIGPIPE when they next print, so
/// what they print from now on goes to standard error as it is.
pub(crate) fn hand_over_output() {
    let is_held = |pipe: &Arc<PipeReader>| {
        poll::wait(pipe, PollFlags::empty(), MonoTime::PAST).is_ok_and(|it| it.is_empty())
    };
    let pipes: Vec<_> = lock(&OPEN_PIPES).iter().filter_map(Weak::upgrade).filter(is_held).collect();
    if pipes.is_empty() {
        return;
    }
    sys::title::set_state(" (output of background jobs)");
    if let Err(error) = process::copy_in_background(&pipes.iter().map(AsFd::as_fd).collect::<Vec<_>>()) {
        log_at!(Warn, "cannot keep the output of background jobs open: {error}");
    }
}

fn log_pipes(mut pipes: Vec<(Arc<PipeReader>, LineLogger)>) -> String {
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
            let count = sys::retry(|| (&**pipe).read(&mut buffer)).unwrap_or(0);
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
