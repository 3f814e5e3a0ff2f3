//! The manager's epoll instance, for signals, channels and the control socket.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::policy::GenerationId;
use crate::clock::MonoTime;
use crate::ipc::ChildId;

/// What has input. The order is the order of handling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Token {
    Signals,
    Child(ChildId),
    Template(GenerationId),
    Control,
    /// The pool's own event queue has something that no worker is taking.
    Queue,
}

/// Clones share one epoll instance, so each part of the manager registers its own descriptors.
#[derive(Clone, Debug)]
pub(super) struct Poller(Arc<Epoll>);

impl Poller {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?)))
    }

    pub(super) fn add(&self, descriptor: impl AsFd, token: Token) -> io::Result<()> {
        let bits = match token {
            Token::Signals => 0,
            Token::Child(id) => id.0 << 2 | 1,
            Token::Template(id) => u64::from(id.0) << 2 | 2,
            Token::Control => 3,
            Token::Queue => 4 | 3,
        };
        Ok(self.0.add(descriptor, EpollEvent::new(EpollFlags::EPOLLIN, bits))?)
    }

    /// Closing a descriptor is not enough while a forked child has a duplicate of it.
    pub(super) fn remove(&self, descriptor: impl AsFd) {
        let _ = self.0.delete(descriptor);
    }

    pub(super) fn wait(&self, deadline: MonoTime) -> io::Result<Vec<Token>> {
        // The timeout is rounded up, since waking a little early would spin.
        let milliseconds = deadline.remaining().map(|left| left.as_nanos().div_ceil(1_000_000));
        let timeout =
            milliseconds.map_or(EpollTimeout::NONE, |count| count.try_into().unwrap_or(EpollTimeout::MAX));
        let mut events = [EpollEvent::empty(); 64];
        let count = match self.0.wait(&mut events, timeout) {
            Err(Errno::EINTR) => return Ok(vec![Token::Signals]),
            count => count?,
        };
        let token = |event: &EpollEvent| match (event.data() & 3, event.data() >> 2) {
            (0, _) => Token::Signals,
            (1, id) => Token::Child(ChildId(id)),
            (2, id) => Token::Template(GenerationId(id as u32)),
            (_, 0) => Token::Control,
            _ => Token::Queue,
        };
        let mut tokens: Vec<_> = events.iter().take(count).map(token).collect();
        tokens.sort();
        tokens.dedup();
        Ok(tokens)
    }
}
