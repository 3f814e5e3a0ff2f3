//! One connection to a program, and the preamble that is sent ahead of each request on it.
//!
//! A program may exit or hang up after any response. If a request had been sent by then, nothing could tell
//! whether it was run, so it could be neither failed nor safely sent again. The first eight bytes of every
//! request are the same, though. They go ahead as a preamble, and the rest follows only when the program
//! has read them: it is then back in its loop, and committed.

use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;

use bytes::{Buf, BytesMut};
use fcgi_pm_protocol::{HEADER_LEN, MAX_RECORD_LEN};
use nix::libc::{MSG_NOSIGNAL, MSG_PEEK};
use nix::poll::PollFlags;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use socket2::Socket;

use crate::clock::MonoTime;
use crate::program::child::Child;
use crate::sys::socket::has_unread_output;
use crate::sys::{self, poll};

/// The id of every request that a program is sent.
pub(super) const ID: u16 = 1;
/// The header of BEGIN_REQUEST for that id.
pub(super) const PREAMBLE: [u8; HEADER_LEN] = [1, 1, 0, ID as u8, 0, 8, 0, 0];
/// A library that reads ahead gets a request of this size in one read, and has none of it left over.
const SINGLE_READ_SIZE: usize = 4096;
/// The longest wait for an event before checking anyway, in milliseconds.
const RECHECK_INTERVAL: u8 = 20;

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
pub(super) enum Readiness {
    Ready,
    NotYet,
    Closed,
}

/// A connection to a program. Call `poll_ready` until it is ready, send a request, and then `reuse` or drop it.
pub(super) struct ProgramConnection {
    pub(super) socket: Socket,
    /// Wakes on the program's exit, and on each of its reads, for which `poll` has no event.
    events: Epoll,
    preamble: PreambleState,
    /// Whether it has carried a request already.
    pub(super) is_reused: bool,
}

impl ProgramConnection {
    pub(super) fn new(socket: Socket, child: &Child) -> io::Result<Self> {
        let events = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let on_change = |flags| EpollEvent::new(flags | EpollFlags::EPOLLET, 0);
        events.add(&socket, on_change(EpollFlags::EPOLLOUT | EpollFlags::EPOLLRDHUP))?;
        if let Some(pidfd) = child.pidfd() {
            events.add(pidfd, on_change(EpollFlags::EPOLLIN))?;
        }
        Ok(Self { socket, events, preamble: PreambleState::Unsent, is_reused: false })
    }

    /// Sends the preamble if that is due, and waits briefly for the program to read it.
    pub(super) fn poll_ready(&mut self) -> Readiness {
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
        match self.socket.recv_with_flags(&mut [MaybeUninit::uninit()], MSG_PEEK) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => match self.preamble {
                PreambleState::Read => Readiness::Ready,
                PreambleState::Broken => Readiness::Closed,
                _ => Readiness::NotYet,
            },
            _ => Readiness::Closed,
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

    /// Prepares the connection for another request, after the response to one of `size` bytes.
    ///
    /// An early preamble is usually there before the program reads, which spares both sides a sleep.
    pub(super) fn reuse(mut self, size: usize) -> Self {
        self.is_reused = true;
        self.preamble = PreambleState::Deferred;
        if size <= SINGLE_READ_SIZE {
            self.send_preamble();
        }
        self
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

/// Waits for input until the deadline, or until there is room to send if `has_output`.
pub(super) fn receive(
    socket: &Socket,
    input: &mut BytesMut,
    has_output: bool,
    deadline: MonoTime,
) -> ReadOutcome {
    let wanted = if has_output { PollFlags::POLLIN | PollFlags::POLLOUT } else { PollFlags::POLLIN };
    if poll::wait(socket, wanted, deadline).is_ok_and(|events| (events - PollFlags::POLLOUT).is_empty()) {
        return ReadOutcome::Nothing;
    }
    if input.capacity() - input.len() < MAX_RECORD_LEN {
        input.reserve(2 * MAX_RECORD_LEN);
    }
    match sys::socket::receive(socket, input) {
        Ok(1..) => ReadOutcome::Input,
        Err(error) if error.kind() == ErrorKind::WouldBlock => ReadOutcome::Nothing,
        _ => ReadOutcome::Closed,
    }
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
