//! A socket between the manager and one template or child, for typed messages and descriptors (SCM_RIGHTS).

use std::cell::Cell;
use std::io;
use std::marker::PhantomData;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use nix::poll::PollFlags;
use socket2::{Domain, Socket, Type};

use super::message::Wire;
use crate::clock::MonoTime;
use crate::sys::{self, Ancillary, poll};

/// The longest message. Only settings and log lines are large.
const MESSAGE_LIMIT: usize = 128 * 1024;
/// How long a template or child waits for a manager that is alive but not reading.
pub(crate) const MANAGER_TIMEOUT: Duration = Duration::from_secs(60);

thread_local! {
    /// Room for one message. A new allocation for each would leave a hole in the heap, over which the
    /// manager's small allocations spread a page at a time.
    static RECEIVE_BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// One end of a channel, which sends `Out` and receives `In`.
#[derive(Debug)]
pub(crate) struct Channel<Out, In> {
    socket: Socket,
    messages: PhantomData<fn(Out) -> In>,
}

/// The outcome of a receive.
#[derive(Debug)]
pub(crate) enum Received<In> {
    Message(In, Ancillary),
    Nothing,
    /// Bytes that are no message of this protocol.
    Malformed,
    Closed,
}

impl<Out: Wire, In: Wire> Channel<Out, In> {
    /// Makes a channel. Returns the manager's end, which is told the pid of each sender, and the other end.
    pub(crate) fn pair() -> io::Result<(Self, OwnedFd)> {
        let (manager_end, child_end) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
        manager_end.set_passcred(true)?;
        Ok((OwnedFd::from(manager_end).into(), child_end.into()))
    }

    /// Sends without waiting, as the manager must.
    pub(crate) fn try_send(&self, message: &Out, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let mut bytes = Vec::new();
        message.put(&mut bytes);
        if bytes.len() > MESSAGE_LIMIT {
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, "the message is over 128 KiB"));
        }
        sys::socket::send_message(&self.socket, &bytes, descriptors)
    }

    /// Sends, waiting up to [`MANAGER_TIMEOUT`] for room.
    pub(crate) fn send(&self, message: &Out, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        self.send_within(MANAGER_TIMEOUT, message, descriptors)
    }

    pub(crate) fn send_within(
        &self,
        limit: Duration,
        message: &Out,
        fds: &[BorrowedFd<'_>],
    ) -> io::Result<()> {
        loop {
            match self.try_send(message, fds) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    if poll::wait(&self.socket, PollFlags::POLLOUT, MonoTime::now() + limit)?.is_empty() {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                }
                result => return result,
            }
        }
    }

    /// Receives without waiting.
    pub(crate) fn try_receive(&self) -> Received<In> {
        let mut bytes = RECEIVE_BUFFER.try_with(Cell::take).unwrap_or_default();
        bytes.clear();
        bytes.reserve_exact(MESSAGE_LIMIT);
        let received = loop {
            break match sys::socket::receive_message(&self.socket, &mut bytes) {
                Ok(_) if bytes.is_empty() => Received::Closed,
                Ok(ancillary) => In::take(&mut &bytes[..])
                    .map_or(Received::Malformed, |message| Received::Message(message, ancillary)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => Received::Nothing,
                // The peer closed with a message unread. That is reported once, ahead of its last messages.
                Err(error) if error.kind() == io::ErrorKind::ConnectionReset => continue,
                Err(_) => Received::Closed,
            };
        };
        let _ = RECEIVE_BUFFER.try_with(|buffer| buffer.set(bytes));
        received
    }

    /// Receives, waiting until `deadline`.
    pub(crate) fn receive(&self, deadline: MonoTime) -> Received<In> {
        match poll::wait(&self.socket, PollFlags::POLLIN, deadline) {
            Ok(_) => self.try_receive(),
            Err(_) => Received::Closed,
        }
    }

    /// Closes the channel for every process that holds a duplicate of this end.
    pub(crate) fn hang_up(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

impl<Out, In> From<OwnedFd> for Channel<Out, In> {
    fn from(descriptor: OwnedFd) -> Self {
        Self { socket: descriptor.into(), messages: PhantomData }
    }
}

impl<Out, In> AsFd for Channel<Out, In> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
