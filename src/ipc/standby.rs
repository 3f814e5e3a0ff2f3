//! A cap on how many idle workers wait on the event queue. The others of a large pool wait on standby.
//!
//! epoll wakes a waiter for each event, and another whenever one leaves events behind, even if a worker that
//! is running will get there first. On a busy core that draws in every worker there is, each with cold
//! caches. So only a few wait on the queue. When half of those have taken work, an eventfd wakes one more
//! from standby. A waiter that is stopped, as by a debugger, wakes nobody; the manager sees that events go
//! unhandled, and resets the count.

use std::num::NonZero;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{io, thread};

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::signal::SigSet;

use super::scoreboard::Scoreboard;
use crate::sys::poll::EventQueue;

/// The parts of the scoreboard's standby field: the number of waiters, whether a wakeup was sent that nobody
/// has taken yet, and how often the count was reset.
const WAITERS: u64 = WAKEUP_PENDING - 1;
const WAKEUP_PENDING: u64 = 1 << 31;
const EPOCH: u64 = 1 << 32;

/// The cap on waiters on a machine with few cores. A pool of no more than this never uses standby.
pub(crate) const MIN_WAITERS: u32 = 8;
/// How often the manager checks the queue of a larger pool, while that has work.
pub(crate) const STALL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// No source has this token.
const WAKEUP_TOKEN: u64 = u64::MAX - 1;

#[derive(Debug)]
pub(crate) struct Standby {
    /// The queue on which standby workers wait. It holds `wakeup_fd` and the lifeline.
    queue: EventQueue,
    wakeup_fd: OwnedFd,
    state: &'static AtomicU64,
    max_waiters: u64,
}

impl Standby {
    pub(super) fn create(scoreboard: Scoreboard, lifeline: impl AsFd, token: u64) -> io::Result<Self> {
        let queue = EventQueue::new()?;
        let wakeup_fd = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        queue.watch(lifeline, token)?;
        queue.watch_writes(&wakeup_fd, WAKEUP_TOKEN)?;
        Ok(Self::join(scoreboard, queue, wakeup_fd.into()))
    }

    pub(super) fn join(scoreboard: Scoreboard, queue: EventQueue, wakeup_fd: OwnedFd) -> Self {
        let cores = thread::available_parallelism().map_or(1, NonZero::get) as u64;
        let max_waiters = (2 * cores).max(MIN_WAITERS.into());
        Self { queue, wakeup_fd, state: scoreboard.standby_word(), max_waiters }
    }

    pub(super) fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.queue.as_fd(), self.wakeup_fd.as_fd()]
    }

    /// Takes a token from `events`, as one of up to `threads` waiters. A signal gives `None`.
    pub(super) fn take(&self, events: &EventQueue, threads: u32, mask: &SigSet) -> io::Result<Option<u64>> {
        if u64::from(threads) <= self.max_waiters {
            return events.take(mask);
        }
        let enter = |word| (word & WAITERS < self.max_waiters).then(|| word + 1);
        let epoch = loop {
            match self.state.fetch_update(SeqCst, SeqCst, enter) {
                Ok(word) => break word / EPOCH,
                // A wakeup between that check and this wait is kept for the first worker to wait.
                Err(_) => match self.queue.take(mask)? {
                    Some(WAKEUP_TOKEN) => self.state.fetch_and(!WAKEUP_PENDING, SeqCst),
                    other => return Ok(other),
                },
            };
        };
        self.wake_if_few_waiters();
        let token = events.take(mask);
        let leave = |word| (word / EPOCH == epoch && word & WAITERS > 0).then(|| word - 1);
        let _ = self.state.fetch_update(SeqCst, SeqCst, leave);
        self.wake_if_few_waiters();
        token
    }

    fn wake_if_few_waiters(&self) {
        let is_due = |word| word & WAKEUP_PENDING == 0 && word & WAITERS < self.max_waiters / 2;
        let mark_pending = |word| is_due(word).then_some(word | WAKEUP_PENDING);
        if self.state.fetch_update(SeqCst, SeqCst, mark_pending).is_ok() {
            self.wake();
        }
    }

    fn wake(&self) {
        // Nobody reads the eventfd, and it cannot count to its limit in a thousand years.
        let _ = nix::unistd::write(&self.wakeup_fd, &1_u64.to_ne_bytes());
    }

    /// Resets the count, since a worker may have died while it was counted, or while it sent or took a
    /// wakeup. The workers that are waiting go on doing so, uncounted.
    pub(crate) fn reset_count(&self) {
        let reset = |word: u64| Some((word & !(EPOCH - 1)).wrapping_add(EPOCH) | WAKEUP_PENDING);
        let _ = self.state.fetch_update(SeqCst, SeqCst, reset);
        self.wake();
    }
}
