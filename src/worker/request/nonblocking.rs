//! Reads that do not block, for a handler that waits on something else besides its request.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use fcgi_pm_protocol::Stream;
use nix::poll::{PollFd, PollFlags};

use crate::clock::MonoTime;
use crate::sys::poll;
use crate::worker::Request;
use crate::worker::connection::{Connection, ConnectionError, ReadOutcome, StreamState};

impl Request {
    /// Whether a read would return at once, be it with an error. The read timeout counts from
    /// `wanted_since`.
    pub(crate) fn is_readable(&mut self, wanted_since: MonoTime) -> bool {
        let Ok(io) = self.io() else { return true };
        if io.check_open().is_err() {
            return true;
        }
        let checked = io.connection.has_body(wanted_since);
        io.close_on_error(checked).unwrap_or(true)
    }

    /// Waits until `other` is readable, the deadline comes, or the connection has an event: a close, or input
    /// if that is wanted. Returns whether the connection has one.
    pub(crate) fn wait(
        &mut self,
        other: BorrowedFd<'_>,
        wants_input: bool,
        deadline: MonoTime,
    ) -> io::Result<bool> {
        let Ok(socket) = self.io()?.connection.socket() else { return Ok(true) };
        let events = if wants_input { PollFlags::POLLIN } else { PollFlags::empty() };
        let mut watched = [PollFd::new(socket.as_fd(), events), PollFd::new(other, PollFlags::POLLIN)];
        poll::wait_any(&mut watched, deadline)?;
        Ok(watched[0].any() != Some(false))
    }
}

impl Connection {
    /// Reads the socket once at most, so a peer that sends anything but the body cannot hold the thread here.
    fn has_body(&mut self, wanted_since: MonoTime) -> Result<bool, ConnectionError> {
        let deadline = wanted_since.deadline_after(self.context.settings.read_timeout);
        let mut has_read = false;
        loop {
            let pending = self.serving()?;
            let body = pending.input(Stream::Stdin);
            if body.unread() > 0 || body.state != StreamState::Open || !pending.is_receiving() {
                return Ok(true);
            }
            if self.decoder.step()? {
                continue;
            }
            self.send_replies()?;
            match if has_read { ReadOutcome::Nothing } else { self.read_now()? } {
                ReadOutcome::Bytes => has_read = true,
                ReadOutcome::End => return Err(ConnectionError::HungUp),
                ReadOutcome::Nothing if MonoTime::now() < deadline => return Ok(false),
                ReadOutcome::Nothing => return Err(ConnectionError::ReadTimeout),
            }
        }
    }
}
