//! I/O that does not block, for a handler that waits on something else besides its request.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use bytes::Buf;
use fcgi_pm_protocol::Stream;
use nix::libc::MSG_NOSIGNAL;
use nix::poll::{PollFd, PollFlags};
use socket2::Socket;

use super::request_io::RequestIo;
use crate::clock::MonoTime;
use crate::sys::poll;
use crate::worker::Request;
use crate::worker::connection::{Connection, ConnectionError, ReadOutcome, StreamState};

/// How many reads of an upload are made before other tasks get a turn.
const READS_PER_TURN: usize = 16;

impl Request {
    /// The connection's socket, unless that has been closed or parked.
    pub(crate) fn socket(&self) -> Option<&Socket> {
        self.io.as_ref()?.connection.socket().ok()
    }

    /// Whether more of the request's input is still to come.
    pub(crate) fn is_receiving(&self) -> bool {
        let pending = self.io.as_ref().and_then(|io| io.connection.decoder.requests.serving());
        pending.is_some_and(|pending| pending.is_receiving())
    }

    /// How many bytes of the body have come, and have not been read.
    pub(crate) fn unread(&mut self) -> usize {
        let pending = self.io.as_mut().and_then(|io| io.connection.decoder.requests.serving_mut());
        pending.map_or(0, |it| usize::try_from(it.input(Stream::Stdin).unread()).unwrap_or(usize::MAX))
    }

    /// Takes in what has come of the input, and returns whether there is nothing more to wait for. `deadline`
    /// keeps the read timeout from one call to the next.
    pub(crate) fn try_receive_rest(&mut self, discard: bool, deadline: &mut Option<MonoTime>) -> bool {
        let Some(io) = self.io.as_mut().filter(|io| io.is_open()) else { return true };
        let received = io.connection.try_receive_rest(discard, deadline);
        io.close_on_error(received).unwrap_or(true)
    }

    /// Sends what the socket takes of the backlog. Returns the events to wait for: none, once all has gone.
    pub(crate) fn try_send_backlog(&mut self) -> io::Result<PollFlags> {
        let Some(io) = self.io.as_mut().filter(|io| !io.connection.backlog.is_empty()) else {
            return Ok(PollFlags::empty());
        };
        let events = io.connection.try_send_backlog();
        io.after_send(events.clone().map(drop));
        if !io.is_open() {
            self.record();
        }
        Ok(events?)
    }

    /// Ends the request if it has not ended, and gives up its connection and buffers.
    pub(in crate::worker) fn take_io(&mut self) -> Option<Box<RequestIo>> {
        self.fail_if_open();
        self.io.as_mut()?.discard_backlog();
        self.record();
        self.io.take()
    }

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
    fn try_receive_rest(
        &mut self,
        discard: bool,
        deadline: &mut Option<MonoTime>,
    ) -> Result<bool, ConnectionError> {
        if discard {
            self.serving()?.discard_input();
        }
        let (received, mut reads) = (self.serving()?.received(), 0);
        while self.serving()?.is_receiving() {
            if self.decoder.step()? {
                continue;
            }
            self.send_replies()?;
            reads += 1;
            match if reads > READS_PER_TURN { ReadOutcome::Nothing } else { self.read_now()? } {
                ReadOutcome::Bytes => {}
                ReadOutcome::End => return Err(ConnectionError::HungUp),
                ReadOutcome::Nothing => {
                    if self.serving()?.received() != received || deadline.is_none() {
                        *deadline = Some(self.context.io_deadline(self.context.settings.read_timeout));
                    }
                    let is_in_time = Some(MonoTime::now()) < *deadline;
                    return if is_in_time { Ok(false) } else { Err(ConnectionError::ReadTimeout) };
                }
            }
        }
        Ok(true)
    }

    fn try_send_backlog(&mut self) -> Result<PollFlags, ConnectionError> {
        match self.socket()?.send_with_flags(&self.backlog, MSG_NOSIGNAL) {
            Ok(count) => {
                self.backlog.advance(count);
                self.backlog_deadline = self.context.io_deadline(self.context.settings.write_timeout);
            }
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error.into()),
            Err(_) if self.backlog_deadline <= MonoTime::now() => return Err(ConnectionError::WriteTimeout),
            Err(_) => {}
        }
        if self.backlog.is_empty() {
            // Few responses need the buffer, and a worker has many connections.
            self.backlog = Default::default();
            return Ok(PollFlags::empty());
        }
        // A peer that interleaves requests may not read until it has written the next.
        let may_send = self.poll_input()? != ReadOutcome::End && self.has_room();
        Ok(if may_send { PollFlags::POLLOUT | PollFlags::POLLIN } else { PollFlags::POLLOUT })
    }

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
