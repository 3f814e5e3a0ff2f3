//! Reading from and writing to a worker's current connection, within the timeouts.

mod accept;
mod decoder;
mod input;
mod lifecycle;
mod pending;
mod shed;
mod socket;

use std::fmt;
use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use fcgi_pm_protocol::{MAX_RECORD_LEN, ProtocolError};
use nix::libc::MSG_NOSIGNAL;
use nix::poll::PollFlags;
use socket2::Socket;

pub(super) use self::decoder::{ABORTED_STATUS, RequestDecoder};
pub(super) use self::input::{BodyError, StreamState};
use self::lifecycle::MAX_READ_WAIT;
pub(super) use self::pending::PendingRequest;
pub(super) use self::socket::ClientSocket;
use super::context::WorkerContext;
use crate::clock::MonoTime;
use crate::ipc::{Listener, QueueCounter, is_private_address};
use crate::logging::log_at;
use crate::sys::{self, poll};

/// The size of the input buffer. It grows a little to complete a record.
pub(super) const INPUT_SIZE: usize = 64 * 1024;
/// A read is offered at least this much room.
const MIN_READ_SIZE: usize = 8 * 1024;
/// While a response is being written, input is left unread beyond this much of it, or of replies.
const READ_AHEAD_LIMIT: usize = MAX_RECORD_LEN;
/// A response waits long before its backlog has this size, so only replies that go unread can reach it.
const BACKLOG_LIMIT: usize = 1 << 20;

/// Why a connection cannot go on.
#[derive(Clone, Debug)]
pub(super) enum ConnectionError {
    HungUp,
    ReadTimeout,
    WriteTimeout,
    Protocol(ProtocolError),
    Io(Arc<io::Error>),
}

impl fmt::Display for ConnectionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::HungUp => f.write_str("the client disconnected in the middle of a request"),
            Self::ReadTimeout => f.write_str("the request stalled beyond the read timeout"),
            Self::WriteTimeout => f.write_str("the response went unread beyond the write timeout"),
            Self::Protocol(error) => error.fmt(f),
            Self::Io(error) => error.fmt(f),
        }
    }
}

impl From<io::Error> for ConnectionError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::NotConnected => Self::HungUp,
            _ => Self::Io(error.into()),
        }
    }
}

impl From<ProtocolError> for ConnectionError {
    fn from(error: ProtocolError) -> Self {
        Self::Protocol(error)
    }
}

impl From<ConnectionError> for io::Error {
    fn from(error: ConnectionError) -> Self {
        let kind = match &error {
            ConnectionError::HungUp => ErrorKind::ConnectionAborted,
            ConnectionError::ReadTimeout | ConnectionError::WriteTimeout => ErrorKind::TimedOut,
            ConnectionError::Protocol(_) => ErrorKind::InvalidData,
            ConnectionError::Io(error) => error.kind(),
        };
        Self::new(kind, error.to_string())
    }
}

/// The outcome of a read that does not wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ReadOutcome {
    Bytes,
    Nothing,
    End,
}

/// The connection that a request loop is serving, if any, and the buffers that are reused for the next one.
///
/// The loop calls [`take_event`](Self::take_event) until there is a `client`, then
/// [`read_request`](Self::read_request), does the request's I/O, and ends with
/// [`after_response`](Self::after_response), which parks or closes the connection.
pub(super) struct Connection {
    pub(super) context: Arc<WorkerContext>,
    pub(super) client: Option<ClientSocket>,
    pub(super) decoder: RequestDecoder,
    /// When the params of the request that is arriving must be complete. It is set at the first pause,
    /// which most requests never have.
    deadline: Option<MonoTime>,
    /// Since when the connection had waited for a worker, if it is known to have.
    pub(super) queued_at: MonoTime,
    /// How long to wait before parking a connection. The time halves with each connection that stalls, so
    /// that many of them cost little, and is restored by one that does not.
    read_wait: Duration,
    /// The scoreboard's count of closed connections when this loop last swept the descriptor cache.
    swept_at: u64,
    /// The request is served by a task, which must not wait here. It awaits its input before each call that
    /// needs any, and sends the `backlog` after each call that writes.
    pub(super) is_nonblocking: bool,
    /// What the socket has not taken yet of a nonblocking send.
    pub(super) backlog: BytesMut,
    /// When the peer must have taken some of the backlog.
    pub(super) backlog_deadline: MonoTime,
}

impl Connection {
    pub(super) fn new(context: Arc<WorkerContext>) -> Self {
        let decoder = RequestDecoder::new(&context.settings);
        Self {
            context,
            client: None,
            decoder,
            deadline: None,
            queued_at: MonoTime::NEVER,
            read_wait: MAX_READ_WAIT,
            swept_at: 0,
            is_nonblocking: false,
            backlog: BytesMut::new(),
            backlog_deadline: MonoTime::NEVER,
        }
    }

    /// Whether it was accepted on the gateway's private listener, whose address it then shares.
    pub(super) fn is_from_gateway(&self) -> bool {
        let has_gateway = self.context.shared.listeners.iter().any(Listener::is_private);
        let is_private = |socket: &Socket| socket.local_addr().is_ok_and(|it| is_private_address(&it));
        has_gateway && self.socket().is_ok_and(is_private)
    }

    pub(super) fn socket(&self) -> Result<&Socket, ConnectionError> {
        self.client.as_ref().map(ClientSocket::socket).ok_or(ConnectionError::HungUp)
    }

    pub(super) fn serving(&mut self) -> Result<&mut PendingRequest, ConnectionError> {
        self.decoder.requests.serving_mut().ok_or(ConnectionError::HungUp)
    }

    pub(super) fn log(&self, error: &ConnectionError) {
        match error {
            // A peer usually hangs up after an abort or a refusal, which was logged.
            ConnectionError::HungUp if self.decoder.is_logged => {}
            ConnectionError::HungUp => log_at!(Info, "dropped a connection: {error}"),
            _ => log_at!(Warn, "dropped a connection: {error}"),
        }
    }

    pub(super) fn read_now(&mut self) -> Result<ReadOutcome, ConnectionError> {
        let input = &mut self.decoder.input;
        if input.capacity() - input.len() < MIN_READ_SIZE {
            input.reserve(INPUT_SIZE);
        }
        match sys::socket::receive(self.client.as_ref().ok_or(ConnectionError::HungUp)?.socket(), input) {
            Ok(0) => Ok(ReadOutcome::End),
            Ok(_) => Ok(ReadOutcome::Bytes),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(ReadOutcome::Nothing),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns false if there was nothing to read by the deadline.
    pub(super) fn wait_for_input(&self, deadline: MonoTime) -> Result<bool, ConnectionError> {
        Ok(!poll::wait(self.socket()?, PollFlags::POLLIN, deadline)?.is_empty())
    }

    /// Decodes until `is_enough` holds for the request being served. The read timeout starts anew
    /// with each record of that request's input, and with nothing else.
    pub(super) fn receive_until(
        &mut self,
        is_enough: impl Fn(&mut PendingRequest) -> bool,
    ) -> Result<(), ConnectionError> {
        let (mut last_received, mut deadline) = (None, MonoTime::NEVER);
        while !is_enough(self.serving()?) && !self.is_nonblocking {
            if self.decoder.step()? {
                continue;
            }
            self.send_replies()?;
            let received = self.serving()?.received();
            if last_received != Some(received) {
                last_received = Some(received);
                deadline = self.context.io_deadline(self.context.settings.read_timeout);
            }
            let is_in_time = MonoTime::now() < deadline
                && match self.read_now()? {
                    ReadOutcome::Bytes => true,
                    ReadOutcome::Nothing => self.wait_for_input(deadline)?,
                    ReadOutcome::End => return Err(ConnectionError::HungUp),
                };
            if !is_in_time {
                return Err(ConnectionError::ReadTimeout);
            }
        }
        Ok(())
    }

    /// Reads and decodes what has arrived meanwhile, without waiting: an abort, or other requests.
    pub(super) fn poll_input(&mut self) -> Result<ReadOutcome, ConnectionError> {
        let outcome = if self.has_room() { self.read_now()? } else { ReadOutcome::Nothing };
        self.decoder.decode_ahead()?;
        Ok(outcome)
    }

    /// Polls the input, and says whether the peer has closed. A Unix socket tells that from a peer that has
    /// only finished sending; TCP does not.
    pub(super) fn is_peer_closed(&mut self) -> Result<bool, ConnectionError> {
        let has_ended = self.poll_input()? == ReadOutcome::End;
        // Unlike a read, this sees past input that is still unread.
        let events = poll::wait(self.socket()?, PollFlags::empty(), MonoTime::PAST)?;
        Ok(!events.is_empty()
            || has_ended && self.socket()?.local_addr().is_ok_and(|address| !address.is_unix()))
    }

    pub(super) fn has_room(&self) -> bool {
        self.decoder.input.len() < READ_AHEAD_LIMIT && self.decoder.replies.len() < READ_AHEAD_LIMIT
    }

    #[inline]
    pub(super) fn send_replies(&mut self) -> Result<(), ConnectionError> {
        if self.decoder.replies.is_empty() { Ok(()) } else { self.send_all_replies() }
    }

    #[cold]
    fn send_all_replies(&mut self) -> Result<(), ConnectionError> {
        while !self.decoder.replies.is_empty() {
            let replies = self.decoder.replies.split();
            for status in self.decoder.refusals.drain(..) {
                match status {
                    503 => self.context.shared.scoreboard.add_to(QueueCounter::NoRoom, 1),
                    _ => self.context.slot.count_refusal(status),
                }
            }
            self.send(&mut [IoSlice::new(&replies)])?;
        }
        Ok(())
    }

    /// Sends whole records. The write timeout starts anew whenever the peer takes some.
    pub(super) fn send(&mut self, mut slices: &mut [IoSlice<'_>]) -> Result<(), ConnectionError> {
        let mut deadline = None;
        let mut peer_may_send = true;
        while !slices.is_empty() {
            if !self.backlog.is_empty() {
                return self.add_to_backlog(slices);
            }
            let sent = match &*slices {
                [only] => self.socket()?.send_with_flags(only, MSG_NOSIGNAL),
                several => self.socket()?.send_vectored_with_flags(several, MSG_NOSIGNAL),
            };
            match sent {
                Ok(count) => {
                    IoSlice::advance_slices(&mut slices, count);
                    deadline = None;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock && self.is_nonblocking => {
                    self.backlog_deadline = self.context.io_deadline(self.context.settings.write_timeout);
                    return self.add_to_backlog(slices);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    // A peer that interleaves requests may not read until it has written the next.
                    let listen =
                        if peer_may_send && self.has_room() { PollFlags::POLLIN } else { PollFlags::empty() };
                    let deadline = *deadline
                        .get_or_insert_with(|| self.context.io_deadline(self.context.settings.write_timeout));
                    let ready = poll::wait(self.socket()?, PollFlags::POLLOUT | listen, deadline)?;
                    if !ready.contains(PollFlags::POLLOUT) && MonoTime::now() >= deadline {
                        return Err(ConnectionError::WriteTimeout);
                    }
                    if ready.contains(PollFlags::POLLIN) {
                        peer_may_send = self.poll_input()? != ReadOutcome::End;
                    }
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn add_to_backlog(&mut self, slices: &[IoSlice<'_>]) -> Result<(), ConnectionError> {
        slices.iter().for_each(|slice| self.backlog.extend_from_slice(slice));
        if self.backlog.len() > BACKLOG_LIMIT { Err(ConnectionError::WriteTimeout) } else { Ok(()) }
    }
}
