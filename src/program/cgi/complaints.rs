//! A script's standard error on its way to the web server's log.

use std::io::{self, PipeReader, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::process::Stdio;

use crate::logging::say;
use crate::program::child::Child;
use crate::program::output::Scribe;
use crate::sys::{self, poll};
use crate::worker::Request;

/// An unfinished line is held back until it is this long.
const HELD_LIMIT: usize = 4096;

/// By default it forwards nothing.
#[derive(Default)]
pub(super) struct Complaints {
    pipe: Option<PipeReader>,
    held: Vec<u8>,
}

impl Complaints {
    /// Also gives the script's end.
    pub(super) fn open() -> io::Result<(Self, Stdio)> {
        let (reader, writer) = io::pipe()?;
        Ok((Self { pipe: Some(reader), held: Vec::new() }, writer.into()))
    }

    /// What to wait on until [`forward`](Self::forward) has something to do.
    pub(super) fn pipe(&self) -> Option<BorrowedFd<'_>> {
        self.pipe.as_ref().map(AsFd::as_fd)
    }

    /// Forwards the lines that have come, without waiting for any.
    pub(super) fn forward(&mut self, request: &mut Request, buffer: &mut [u8]) {
        let Some(pipe) = self.pipe.as_mut().filter(|pipe| poll::is_readable(&**pipe)) else { return };
        match sys::retry(|| pipe.read(buffer)).unwrap_or(0) {
            0 => self.pipe = None,
            count => self.held.extend_from_slice(&buffer[..count]),
        }
        let whole = self.held.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
        self.send(request, if self.held.len() - whole < HELD_LIMIT { whole } else { self.held.len() });
    }

    /// Forwards all that has come. The response is about to end, so the rest goes to our own log.
    pub(super) fn finish(mut self, request: &mut Request, buffer: &mut [u8], script: &Child) {
        self.forward(request, buffer);
        self.send(request, self.held.len());
        if let Some(pipe) = self.pipe
            && let Err(error) = Scribe::start(&script.to_string(), None, Some(pipe.into()))
        {
            say!(Warn, "cannot log the rest of the standard error of {script}: {error}");
        }
    }

    fn send(&mut self, request: &mut Request, count: usize) {
        for line in String::from_utf8_lossy(&self.held[..count]).lines().filter(|line| !line.is_empty()) {
            if request.log_to_server(line).is_err() {
                say!(Warn, "a script whose client is gone said: {line}");
            }
        }
        self.held.drain(..count);
    }
}
