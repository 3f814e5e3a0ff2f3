//! A script's standard error on its way to our log, or to the web server's.

use std::io::{PipeReader, Read};
use std::os::fd::{AsFd, BorrowedFd};

use log::Level;

use crate::logging::log_at;
use crate::program::child::Child;
use crate::program::output_log::LineLogger;
use crate::sys::{self, poll};
use crate::worker::Request;

/// An unfinished line is held back from the web server until it is this long.
const HELD_LIMIT: usize = 4096;

pub(super) struct Stderr {
    pipe: Option<PipeReader>,
    log: LineLogger,
    /// The start of a line, if lines go to the web server.
    held: Option<Vec<u8>>,
}

impl Stderr {
    pub(super) fn new(pipe: PipeReader, script: &Child, are_forwarded: bool) -> Self {
        Self { pipe: Some(pipe), log: script.line_logger(Level::Warn), held: are_forwarded.then(Vec::new) }
    }

    /// What to wait on until [`drain`](Self::drain) has something to do.
    pub(super) fn pipe(&self) -> Option<BorrowedFd<'_>> {
        self.pipe.as_ref().map(AsFd::as_fd)
    }

    /// Passes on the lines that have come, without waiting for any.
    pub(super) fn drain(&mut self, request: &mut Request, buffer: &mut [u8]) {
        let Some(pipe) = self.pipe.as_mut().filter(|pipe| poll::is_readable(&**pipe)) else { return };
        let count = sys::retry(|| pipe.read(buffer)).unwrap_or(0);
        if count == 0 {
            self.pipe = None;
        }
        let Some(held) = &mut self.held else { return self.log.push(&buffer[..count]) };
        held.extend_from_slice(&buffer[..count]);
        let whole = held.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
        let due = if held.len() - whole < HELD_LIMIT { whole } else { held.len() };
        forward(held.drain(..due).as_slice(), request);
    }

    /// Passes on all that has come. The response is about to end, so a thread logs whatever comes later.
    pub(super) fn finish(mut self, request: &mut Request, buffer: &mut [u8], script: &mut Child) {
        // Once for what is in the pipe, and once for its end.
        self.drain(request, buffer);
        self.drain(request, buffer);
        forward(&self.held.unwrap_or_default(), request);
        let Some(pipe) = self.pipe else { return self.log.flush() };
        if let Err(error) = script.log_output(vec![(pipe, self.log)]) {
            log_at!(Warn, "cannot log the rest of the standard error of {script}: {error}");
        }
    }
}

fn forward(lines: &[u8], request: &mut Request) {
    for line in String::from_utf8_lossy(lines).lines().filter(|line| !line.is_empty()) {
        if request.log_to_server(line).is_err() {
            log_at!(Warn, "a script whose client is gone said: {line}");
        }
    }
}
