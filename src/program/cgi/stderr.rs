//! A script's standard error on its way to our log, or to the web server's.

use std::io::{PipeReader, Read};
use std::os::fd::{AsFd, BorrowedFd};

use log::Level;

use crate::logging::lines::LineSplitter;
use crate::logging::log_at;
use crate::program::child::Child;
use crate::program::output_log::{LINE_LIMIT, LineLogger};
use crate::sys::{self, poll};
use crate::worker::Request;

pub(super) struct Stderr {
    pipe: Option<PipeReader>,
    log: LineLogger,
    /// Present if the lines go to the web server.
    forwarded: Option<LineSplitter<LINE_LIMIT>>,
}

impl Stderr {
    pub(super) fn new(pipe: PipeReader, script: &Child, are_forwarded: bool) -> Self {
        let forwarded = are_forwarded.then(LineSplitter::default);
        Self { pipe: Some(pipe), log: script.line_logger(Level::Warn), forwarded }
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
        match &mut self.forwarded {
            Some(lines) => lines.push(&buffer[..count], |line| forward(line, request)),
            None => self.log.push(&buffer[..count]),
        }
    }

    /// Passes on all that has come. Returns the pipe if it is still open, for a thread to log the rest.
    pub(super) fn finish(
        mut self,
        request: &mut Request,
        buffer: &mut [u8],
    ) -> Option<(PipeReader, LineLogger)> {
        // The first call reads what is in the pipe, and the second finds its end.
        self.drain(request, buffer);
        self.drain(request, buffer);
        self.forwarded.unwrap_or_default().flush(|line| forward(line, request));
        if self.pipe.is_none() {
            self.log.flush();
        }
        Some((self.pipe?, self.log))
    }
}

fn forward(line: &str, request: &mut Request) {
    if request.log_to_server(line).is_err() {
        log_at!(Warn, "stderr of a script whose client has disconnected: {line}");
    }
}
