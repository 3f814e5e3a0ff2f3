//! A request's body on its way to a script's standard input.

use std::io::{self, ErrorKind, PipeWriter, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use crate::program::content_length;
use crate::program::response::Failure;
use crate::worker::Request;

/// How much is read at a time. A body below this size is known to be whole before its script starts.
const CHUNK_SIZE: usize = 64 * 1024;

pub(super) struct Body {
    /// The pipe is closed when the script has had the whole body, or wants no more.
    pipe: Option<PipeWriter>,
    unsent: Vec<u8>,
    /// The length, if the web server did not declare a true one. A script may read no more than that.
    pub(super) measured: Option<u64>,
}

impl Body {
    /// Reads the start of the body. Also returns the descriptor for the script's standard input.
    pub(super) fn open(request: &mut Request) -> Result<(Self, OwnedFd), Failure> {
        let mut unsent = Vec::new();
        request.take(CHUNK_SIZE as u64).read_to_end(&mut unsent)?;
        let is_unreliable = content_length::is_unreliable(request, unsent.len());
        let internal = |error| Failure::Status(500, format!("cannot pass the body to a script: {error}"));
        if is_unreliable && unsent.len() == CHUNK_SIZE {
            let (length, file) = content_length::measure(&unsent, request)?;
            return Ok((Self { pipe: None, unsent: Vec::new(), measured: Some(length) }, file.into()));
        }
        let (reader, writer) = io::pipe().map_err(internal)?;
        fcntl(&writer, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).map_err(|error| internal(error.into()))?;
        let measured = is_unreliable.then_some(unsent.len() as u64);
        Ok((Self { pipe: (!unsent.is_empty()).then_some(writer), unsent, measured }, reader.into()))
    }

    /// Whether the script has been given the whole body, or wants no more of it.
    pub(super) fn is_complete(&self) -> bool {
        self.pipe.is_none()
    }

    /// What to wait on until [`feed`](Self::feed) can go on.
    pub(super) fn pipe(&self) -> Option<BorrowedFd<'_>> {
        self.pipe.as_ref().map(AsFd::as_fd)
    }

    /// Writes what the script has room for. After an error the pipe stays open, so that the script
    /// cannot take part of a body for the whole before it is killed.
    pub(super) fn feed(&mut self, request: &mut Request) -> io::Result<()> {
        let Some(pipe) = &mut self.pipe else { return Ok(()) };
        if self.unsent.is_empty() {
            self.unsent.resize(CHUNK_SIZE, 0);
            let count = request.read(&mut self.unsent)?;
            self.unsent.truncate(count);
        }
        match pipe.write(&self.unsent) {
            Ok(count @ 1..) => drop(self.unsent.drain(..count)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            // The body has ended, or the script has closed its input.
            _ => self.pipe = None,
        }
        Ok(())
    }
}
