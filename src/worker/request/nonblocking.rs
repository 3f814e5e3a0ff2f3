//! For a handler that waits on something else besides its request: reads that do not block.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use fcgi_pm_protocol::Stream;
use nix::poll::{PollFd, PollFlags};

use crate::clock::MonoTime;
use crate::sys::poll;
use crate::worker::Request;
use crate::worker::connection::input::Flow;
use crate::worker::connection::{Arrival, Connection, Fault};

impl Request {
    /// Whether a read would return at once, be it with an error. The read timeout counts from
    /// `wanted_since`.
    pub(crate) fn is_readable(&mut self, wanted_since: MonoTime) -> bool {
        let Some(dialogue) = self.dialogue().ok().filter(|it| it.check_open().is_ok()) else { return true };
        let looked = dialogue.connection.has_body(wanted_since);
        dialogue.survive(looked).unwrap_or(true)
    }

    /// Waits until `other` is readable, the deadline comes or the connection has news: a close, or
    /// input if that is wanted. Returns whether it has.
    pub(crate) fn wait(
        &mut self,
        other: BorrowedFd<'_>,
        wants_input: bool,
        deadline: MonoTime,
    ) -> io::Result<bool> {
        let Ok(socket) = self.dialogue()?.connection.socket() else { return Ok(true) };
        let events = if wants_input { PollFlags::POLLIN } else { PollFlags::empty() };
        let mut watched = [PollFd::new(socket.as_fd(), events), PollFd::new(other, PollFlags::POLLIN)];
        poll::wait_any(&mut watched, deadline)?;
        Ok(watched[0].any() != Some(false))
    }
}

impl Connection {
    /// It reads the socket once at most, so a peer that sends anything but the body cannot hold it.
    fn has_body(&mut self, wanted_since: MonoTime) -> Result<bool, Fault> {
        let mut has_read = false;
        loop {
            let exchange = self.serving()?;
            let body = exchange.spool(Stream::Stdin);
            if body.unread() > 0 || body.flow != Flow::Open || !exchange.is_receiving() {
                return Ok(true);
            }
            if self.exchanges.step()? {
                continue;
            }
            self.send_replies()?;
            match if has_read { Arrival::Nothing } else { self.read_now()? } {
                Arrival::Bytes => has_read = true,
                Arrival::End => return Err(Fault::HungUp),
                Arrival::Nothing
                    if MonoTime::now() < wanted_since.deadline_after(self.context.settings.read_timeout) =>
                {
                    return Ok(false);
                }
                Arrival::Nothing => return Err(Fault::ReadTimeout),
            }
        }
    }
}
