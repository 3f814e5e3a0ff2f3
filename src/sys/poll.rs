//! Waiting for descriptors.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::signal::SigSet;

use crate::clock::MonoTime;

/// Waits until `descriptor` has one of `events`, and returns those it has: none at the deadline.
pub(crate) fn wait(descriptor: impl AsFd, events: PollFlags, deadline: MonoTime) -> io::Result<PollFlags> {
    let mut watched = [PollFd::new(descriptor.as_fd(), events)];
    wait_any(&mut watched, deadline)?;
    Ok(watched[0].revents().unwrap_or(PollFlags::POLLERR))
}

/// Waits until one of `watched` is ready or the deadline comes. Signals do not end the wait.
pub(crate) fn wait_any(watched: &mut [PollFd<'_>], deadline: MonoTime) -> io::Result<()> {
    super::retry(|| ppoll(watched, deadline.remaining().map(Into::into), None)).map(drop)
}

/// Waits with `mask` as the signal mask until a signal, the deadline or input on `descriptor`.
/// Returns whether it was input.
pub(crate) fn wait_interruptible(descriptor: impl AsFd, deadline: MonoTime, mask: &SigSet) -> bool {
    let mut watched = [PollFd::new(descriptor.as_fd(), PollFlags::POLLIN)];
    ppoll(&mut watched, deadline.remaining().map(Into::into), Some(*mask)) == Ok(1)
}

/// Waits with `mask` as the signal mask until a signal.
#[cfg(feature = "tower")]
pub(crate) fn wait_for_signal(mask: &SigSet) {
    let _ = ppoll(&mut [], None, Some(*mask));
}

/// Whether `descriptor` is readable or closed right now.
pub(crate) fn is_readable(descriptor: impl AsFd) -> bool {
    wait(descriptor, PollFlags::POLLIN, MonoTime::PAST).is_ok_and(|events| !events.is_empty())
}

/// An epoll instance that several processes share, each taking one event at a time.
#[derive(Debug)]
pub(crate) struct EventQueue(Epoll);

impl EventQueue {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?))
    }

    /// Reports `token` to every waiter for as long as `descriptor` is readable.
    pub(crate) fn watch(&self, descriptor: impl AsFd, token: u64) -> io::Result<()> {
        Ok(self.0.add(descriptor, EpollEvent::new(EpollFlags::EPOLLIN, token))?)
    }

    /// Reports `token` to one waiter when an eventfd has been written to since the last report.
    pub(crate) fn watch_writes(&self, counter: impl AsFd, token: u64) -> io::Result<()> {
        Ok(self.0.add(counter, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, token))?)
    }

    /// Reports `token` once, to one waiter, when `descriptor` has one of `events`.
    ///
    /// epoll knows an entry by open file *and* descriptor number. A process that holds the file
    /// under a new number therefore adds an entry of its own; a spent entry is inert, and goes when
    /// the file is closed everywhere.
    pub(crate) fn arm(&self, descriptor: impl AsFd, events: EpollFlags, token: u64) -> io::Result<()> {
        let mut event = EpollEvent::new(events | EpollFlags::EPOLLONESHOT, token);
        match self.0.modify(&descriptor, &mut event) {
            Err(Errno::ENOENT) => match self.0.add(&descriptor, event) {
                // Another process added the same entry in between.
                Err(Errno::EEXIST) => Ok(self.0.modify(&descriptor, &mut event)?),
                added => Ok(added?),
            },
            modified => Ok(modified?),
        }
    }

    /// Waits for one token, with `mask` as the signal mask meanwhile. A signal gives `None`.
    pub(crate) fn take(&self, mask: &SigSet) -> io::Result<Option<u64>> {
        let mut event = libc::epoll_event { events: 0, u64: 0 };
        // SAFETY: there is room for the one event asked for, and the mask is a valid set.
        let count = unsafe { libc::epoll_pwait(self.0.0.as_raw_fd(), &mut event, 1, -1, mask.as_ref()) };
        match Errno::result(count) {
            Ok(1) => Ok(Some(event.u64)),
            Ok(_) | Err(Errno::EINTR) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

impl AsFd for EventQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.0.as_fd()
    }
}

impl From<OwnedFd> for EventQueue {
    fn from(descriptor: OwnedFd) -> Self {
        Self(Epoll(descriptor))
    }
}

/// An entry for [`wait_any`] that waits for input.
pub(crate) fn input(descriptor: BorrowedFd<'_>) -> PollFd<'_> {
    PollFd::new(descriptor, PollFlags::POLLIN)
}
