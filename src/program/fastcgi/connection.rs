//! One connection to a program, and the preamble that is sent ahead of each request on it.
//!
//! A program may exit or hang up after any response. If a request had been sent by then, nothing could tell
//! whether it was run, so it could be neither failed nor safely sent again. The first eight bytes of every
//! request are the same, though. They go ahead as a preamble, and the rest follows only when the program
//! has read them: it is then back in its loop, and committed.
//!
//! That costs two context switches. PHP never reads ahead, so it gets the next preamble in the same write as
//! each request, and has usually read it by the time the worker checks.

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use fcgi_pm_protocol::{HEADER_LEN, MAX_RECORD_LEN};
use nix::libc::MSG_NOSIGNAL;
use nix::poll::PollFlags;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::unistd::Pid;
use socket2::Socket;

use crate::clock::MonoTime;
use crate::sys::socket::{has_unread_output, is_open_and_silent};
use crate::sys::{self, poll};

/// The id of every request that a program is sent.
pub(super) const ID: u16 = 1;
/// The header of BEGIN_REQUEST for that id.
pub(crate) const PREAMBLE: [u8; HEADER_LEN] = [1, 1, 0, ID as u8, 0, 8, 0, 0];
/// A library that reads ahead gets a request of this size in one read, and has none of it left over.
const SINGLE_READ_SIZE: usize = 4096;
/// The longest wait for an event before checking anyway, in milliseconds.
const RECHECK_INTERVAL: u8 = 20;
/// How long a program has to come back to a keep-alive connection. It may be waiting for a new one instead.
const KEEP_ALIVE_TIMEOUT: Duration = Duration::from_millis(100);
/// After this many keep-alive connections in a row went unused, keep-alive is no longer requested.
const KEEP_ALIVE_MISS_LIMIT: u32 = 3;

/// Whose implementation of FastCGI a program has, as far as that is known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    Unknown,
    PhpCgi,
    PhpFpm,
}

impl Dialect {
    /// PHP reads exactly the bytes that it needs, reads every body to its end, and always comes back to a
    /// keep-alive connection or closes it.
    pub(crate) fn is_php(self) -> bool {
        self != Self::Unknown
    }
}

/// Owns the connection for a worker's next request, and learns whether the program supports keep-alive.
/// Call [`poll_ready`](Self::poll_ready) until it is ready, [`take`](Self::take) the connection for a
/// request, and then [`reuse`](Self::reuse) or drop it.
pub(crate) struct Connector {
    pub(crate) dialect: Dialect,
    pub(crate) connection: Option<ProgramConnection>,
    keep_alive_misses: u32,
}

impl Connector {
    pub(crate) fn new(dialect: Dialect) -> Self {
        Self { dialect, connection: None, keep_alive_misses: 0 }
    }

    /// Takes one step of a wait that `began` earlier. `Closed` means that a new connection was hung up on.
    pub(crate) fn poll_ready(
        &mut self,
        began: MonoTime,
        connect: impl FnOnce() -> io::Result<ProgramConnection>,
    ) -> io::Result<Readiness> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            None => self.connection.insert(connect()?),
        };
        let is_php = self.dialect.is_php();
        match (connection.poll_ready(), connection.is_reused) {
            (Readiness::Ready, true) => self.keep_alive_misses = 0,
            (Readiness::NotYet, true) if is_php || MonoTime::now() < began + KEEP_ALIVE_TIMEOUT => {
                return Ok(Readiness::NotYet);
            }
            (_, true) => {
                self.connection = None;
                self.keep_alive_misses += u32::from(!is_php);
                return Ok(Readiness::NotYet);
            }
            (readiness, false) => {
                self.connection.take_if(|_| readiness == Readiness::Closed);
                return Ok(readiness);
            }
        }
        Ok(Readiness::Ready)
    }

    pub(super) fn supports_keep_alive(&self) -> bool {
        self.keep_alive_misses < KEEP_ALIVE_MISS_LIMIT
    }

    pub(crate) fn take(&mut self) -> Option<ProgramConnection> {
        self.connection.take()
    }

    /// Keeps a connection for another request, after the response to one of `size` bytes.
    pub(super) fn reuse(&mut self, mut connection: ProgramConnection, size: usize) {
        connection.is_reused = true;
        if self.dialect.is_php() {
            connection.preamble = PreambleState::Sent;
        } else if size <= SINGLE_READ_SIZE {
            // An early preamble is usually there before the program reads, which spares both sides a sleep.
            connection.send_preamble();
        } else {
            connection.preamble = PreambleState::Deferred;
        }
        self.connection = Some(connection);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PreambleState {
    /// The program may not have read the last request to its end. Its library would swallow a preamble that
    /// came in the same read.
    Deferred,
    Unsent,
    Sent,
    Read,
    Broken,
}

/// Whether the program will take a request on a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Readiness {
    Ready,
    NotYet,
    Closed,
}

/// A connection to a program.
pub(crate) struct ProgramConnection {
    pub(crate) socket: Socket,
    /// Wakes on the program's exit, and on each of its reads, for which `poll` has no event.
    events: Epoll,
    preamble: PreambleState,
    /// Whether it has carried a request already.
    pub(crate) is_reused: bool,
    /// The process that has written on it, if the socket has `SO_PASSCRED`.
    pub(crate) writer: Option<Pid>,
}

impl ProgramConnection {
    pub(crate) fn new(socket: Socket, pidfd: Option<BorrowedFd<'_>>) -> io::Result<Self> {
        let events = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let on_change = |flags| EpollEvent::new(flags | EpollFlags::EPOLLET, 0);
        events.add(&socket, on_change(EpollFlags::EPOLLOUT | EpollFlags::EPOLLRDHUP))?;
        if let Some(pidfd) = pidfd {
            events.add(pidfd, on_change(EpollFlags::EPOLLIN))?;
        }
        Ok(Self { socket, events, preamble: PreambleState::Unsent, is_reused: false, writer: None })
    }

    /// Sends the preamble if that is due, and waits briefly for the program to read it.
    fn poll_ready(&mut self) -> Readiness {
        if self.preamble == PreambleState::Deferred && self.is_all_read() {
            self.preamble = PreambleState::Unsent;
        }
        if self.preamble == PreambleState::Unsent {
            self.send_preamble();
        }
        if self.preamble == PreambleState::Sent && self.is_all_read() {
            self.preamble = PreambleState::Read;
        }
        // This check comes last, because closing also empties the queue, as does a library that hangs up
        // and drains.
        match self.preamble {
            _ if !is_open_and_silent(&self.socket) => Readiness::Closed,
            PreambleState::Read => Readiness::Ready,
            PreambleState::Broken => Readiness::Closed,
            _ => Readiness::NotYet,
        }
    }

    fn is_all_read(&self) -> bool {
        // The first wait may end on an event that is left from the last request.
        for _ in 0..2 {
            if !has_unread_output(&self.socket) {
                return true;
            }
            if self.events.wait(&mut [EpollEvent::empty(); 2], RECHECK_INTERVAL) != Ok(1) {
                break;
            }
        }
        !has_unread_output(&self.socket)
    }

    fn send_preamble(&mut self) {
        let is_sent = self.socket.send_with_flags(&PREAMBLE, MSG_NOSIGNAL).ok() == Some(PREAMBLE.len());
        self.preamble = if is_sent { PreambleState::Sent } else { PreambleState::Broken };
    }

    /// Waits for input until the deadline, or until there is room to send if `has_output`.
    pub(super) fn receive(
        &mut self,
        input: &mut BytesMut,
        has_output: bool,
        deadline: MonoTime,
    ) -> ReadOutcome {
        let wanted = if has_output { PollFlags::POLLIN | PollFlags::POLLOUT } else { PollFlags::POLLIN };
        if poll::wait(&self.socket, wanted, deadline).is_ok_and(|it| (it - PollFlags::POLLOUT).is_empty()) {
            return ReadOutcome::Nothing;
        }
        if input.capacity() - input.len() < MAX_RECORD_LEN {
            input.reserve(2 * MAX_RECORD_LEN);
        }
        match sys::socket::receive_from(&self.socket, input, &mut self.writer) {
            Ok(1..) => ReadOutcome::Input,
            Err(error) if error.kind() == ErrorKind::WouldBlock => ReadOutcome::Nothing,
            _ => ReadOutcome::Closed,
        }
    }
}

/// The outcome of one wait and read on a program's socket.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadOutcome {
    Input,
    Nothing,
    Closed,
}

/// Sends as much of `output` as the socket takes. Returns false if the program reads no more.
pub(super) fn send(socket: &Socket, output: &mut BytesMut) -> bool {
    if output.is_empty() {
        return true;
    }
    match socket.send_with_flags(output, MSG_NOSIGNAL) {
        Ok(count) => output.advance(count),
        Err(error) if error.kind() == ErrorKind::WouldBlock => {}
        Err(_) => {
            output.clear();
            return false;
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use fcgi_pm_protocol::{Role, encode};

    use super::*;

    #[test]
    fn every_request_begins_with_the_preamble() {
        for (role, keep) in [(Role::Responder, true), (Role::Filter, false)] {
            let mut request = BytesMut::new();
            encode::begin_request(&mut request, ID, role, keep);
            assert!(request.starts_with(&PREAMBLE));
        }
    }
}
