//! Reading from and writing to the connection in hand, within the time limits.

pub(crate) mod accept;
pub(crate) mod decoder;
pub(crate) mod input;
pub(crate) mod lifecycle;
pub(crate) mod socket;

use std::fmt;
use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;

use fcgi_pm_protocol::{MAX_RECORD_LEN, ProtocolError};
use nix::libc::MSG_NOSIGNAL;
use nix::poll::PollFlags;
use socket2::Socket;

use self::decoder::{Exchange, Exchanges};
use self::socket::Line;
use super::context::WorkerContext;
use crate::clock::MonoTime;
use crate::logging::log_at;
use crate::sys::{self, poll};

/// The size of the input buffer. It grows a little to complete a record.
pub(super) const INPUT_SIZE: usize = 64 * 1024;
/// A read is offered at least this much room.
const LEAST_ROOM: usize = 8 * 1024;
/// While a response is being written, input is left unread beyond this much of it, or of replies.
const BACKLOG_LIMIT: usize = MAX_RECORD_LEN;

/// What has put an end to a connection.
#[derive(Clone, Debug)]
pub(super) enum Fault {
    HungUp,
    ReadTimeout,
    WriteTimeout,
    Protocol(ProtocolError),
    Io(Arc<io::Error>),
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::HungUp => f.write_str("the client hung up in the middle of a request"),
            Self::ReadTimeout => f.write_str("the request stalled beyond the read timeout"),
            Self::WriteTimeout => f.write_str("the response went unread beyond the write timeout"),
            Self::Protocol(error) => error.fmt(f),
            Self::Io(error) => error.fmt(f),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::NotConnected => Self::HungUp,
            _ => Self::Io(error.into()),
        }
    }
}

impl From<ProtocolError> for Fault {
    fn from(error: ProtocolError) -> Self {
        Self::Protocol(error)
    }
}

impl From<Fault> for io::Error {
    fn from(fault: Fault) -> Self {
        let kind = match &fault {
            Fault::HungUp => ErrorKind::ConnectionAborted,
            Fault::ReadTimeout | Fault::WriteTimeout => ErrorKind::TimedOut,
            Fault::Protocol(_) => ErrorKind::InvalidData,
            Fault::Io(error) => error.kind(),
        };
        Self::new(kind, fault.to_string())
    }
}

/// The outcome of a read that does not wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Arrival {
    Bytes,
    Nothing,
    End,
}

/// A worker's means to serve one connection at a time. The buffers outlive each.
pub(super) struct Connection {
    pub(super) context: Arc<WorkerContext>,
    pub(super) line: Option<Line>,
    pub(super) exchanges: Exchanges,
    /// When the params of the request that is arriving must be complete.
    pub(super) deadline: MonoTime,
}

impl Connection {
    pub(super) fn new(context: Arc<WorkerContext>) -> Self {
        Self { exchanges: Exchanges::new(&context.settings), context, line: None, deadline: MonoTime::NEVER }
    }

    pub(super) fn socket(&self) -> Result<&Socket, Fault> {
        self.line.as_ref().map(Line::socket).ok_or(Fault::HungUp)
    }

    pub(super) fn serving(&mut self) -> Result<&mut Exchange, Fault> {
        self.exchanges.serving.as_mut().ok_or(Fault::HungUp)
    }

    pub(super) fn log(&self, fault: &Fault) {
        match fault {
            // It is what a peer does next after an abort or a refusal.
            Fault::HungUp if self.exchanges.is_reported => {}
            Fault::HungUp => log_at!(Info, "dropped a connection: {fault}"),
            _ => log_at!(Warn, "dropped a connection: {fault}"),
        }
    }

    pub(super) fn read_now(&mut self) -> Result<Arrival, Fault> {
        let input = &mut self.exchanges.input;
        if input.capacity() - input.len() < LEAST_ROOM {
            input.reserve(INPUT_SIZE);
        }
        match sys::socket::receive(self.line.as_ref().ok_or(Fault::HungUp)?.socket(), input) {
            Ok(0) => Ok(Arrival::End),
            Ok(_) => Ok(Arrival::Bytes),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Arrival::Nothing),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns false if there was nothing to read by the deadline.
    pub(super) fn wait_for_input(&self, deadline: MonoTime) -> Result<bool, Fault> {
        Ok(!poll::wait(self.socket()?, PollFlags::POLLIN, deadline)?.is_empty())
    }

    /// Decodes until `is_enough` holds for the request being served. The read timeout starts anew
    /// with each record of that request's input, and with nothing else.
    pub(super) fn receive_until(&mut self, is_enough: impl Fn(&mut Exchange) -> bool) -> Result<(), Fault> {
        // How much had been received when the current wait began, and when that wait ends.
        let mut wait = None;
        while !is_enough(self.serving()?) {
            if self.exchanges.step()? {
                continue;
            }
            self.send_replies()?;
            let (now, received) = (MonoTime::now(), self.serving()?.received());
            let renewed = (received, self.context.wait_limit(self.context.settings.read_timeout));
            let (_, deadline) =
                *wait.insert(wait.filter(|&(before, _)| before == received).unwrap_or(renewed));
            let is_in_time = now < deadline
                && match self.read_now()? {
                    Arrival::Bytes => true,
                    Arrival::Nothing => self.wait_for_input(deadline)?,
                    Arrival::End => return Err(Fault::HungUp),
                };
            if !is_in_time {
                return Err(Fault::ReadTimeout);
            }
        }
        Ok(())
    }

    /// Takes in what has arrived meanwhile, without waiting: an abort, or other requests.
    pub(super) fn catch_up(&mut self) -> Result<Arrival, Fault> {
        let arrival = if self.has_room() { self.read_now()? } else { Arrival::Nothing };
        self.exchanges.decode_ahead()?;
        Ok(arrival)
    }

    /// Catches up, and says whether the peer has closed. A Unix socket tells that from a peer that has
    /// only finished sending; TCP does not.
    pub(super) fn is_deserted(&mut self) -> Result<bool, Fault> {
        let has_ended = self.catch_up()? == Arrival::End;
        // Unlike a read, this sees past input that is still unread.
        let events = poll::wait(self.socket()?, PollFlags::empty(), MonoTime::PAST)?;
        Ok(!events.is_empty()
            || has_ended && self.socket()?.local_addr().is_ok_and(|address| !address.is_unix()))
    }

    fn has_room(&self) -> bool {
        self.exchanges.input.len() < BACKLOG_LIMIT && self.exchanges.replies.len() < BACKLOG_LIMIT
    }

    pub(super) fn send_replies(&mut self) -> Result<(), Fault> {
        while !self.exchanges.replies.is_empty() {
            let replies = self.exchanges.replies.split();
            self.exchanges.refusals.drain(..).for_each(|status| self.context.slot.count_refusal(status));
            self.send(&mut [IoSlice::new(&replies)])?;
        }
        Ok(())
    }

    /// Sends whole records. The write timeout starts anew whenever the peer takes some.
    pub(super) fn send(&mut self, mut slices: &mut [IoSlice<'_>]) -> Result<(), Fault> {
        let mut deadline = None;
        let mut peer_may_send = true;
        while !slices.is_empty() {
            let sent = match &*slices {
                [only] => self.socket()?.send_with_flags(only, MSG_NOSIGNAL),
                several => self.socket()?.send_vectored_with_flags(several, MSG_NOSIGNAL),
            };
            match sent {
                Ok(count) => {
                    IoSlice::advance_slices(&mut slices, count);
                    deadline = None;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    // A peer that interleaves requests may not read until it has written the next.
                    let listen =
                        if peer_may_send && self.has_room() { PollFlags::POLLIN } else { PollFlags::empty() };
                    let deadline = *deadline
                        .get_or_insert_with(|| self.context.wait_limit(self.context.settings.write_timeout));
                    let ready = poll::wait(self.socket()?, PollFlags::POLLOUT | listen, deadline)?;
                    if !ready.contains(PollFlags::POLLOUT) && MonoTime::now() >= deadline {
                        return Err(Fault::WriteTimeout);
                    }
                    if ready.contains(PollFlags::POLLIN) {
                        peer_may_send = self.catch_up()? != Arrival::End;
                    }
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}
