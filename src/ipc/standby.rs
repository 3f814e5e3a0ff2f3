//! Where the idle workers of a large pool wait when enough others watch the event queue.
//!
//! epoll wakes a waiter for each event, and another whenever one leaves events behind, even if a
//! worker that is running will get there first. On a busy core that draws in every worker there is,
//! each with cold caches. So only a few watch the queue. When half of those have taken work, a bell
//! calls one more from the reserve. A worker that is frozen on watch, as by a debugger, rings no bell;
//! the manager sees the queue neglected, and begins the count anew.

use std::num::NonZero;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{io, thread};

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::signal::SigSet;

use super::Source;
use super::scoreboard::Scoreboard;
use crate::sys::poll::EventQueue;

/// The fields of the watch word: how many watch, whether the bell has rung and nobody has come yet,
/// and how often the count was begun anew.
const WATCHERS: u64 = RUNG - 1;
const RUNG: u64 = 1 << 31;
const EPOCH: u64 = 1 << 32;

/// How many may watch on a machine with few cores. A pool of no more than this has no reserve.
pub(crate) const MIN_WAITERS: u32 = 8;
/// How often the manager looks at the queue of a larger pool, while that has work.
pub(crate) const STALL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// No source has this token.
const BELL: u64 = u64::MAX - 1;

#[derive(Debug)]
pub(crate) struct Standby {
    /// It holds the bell and the lifeline.
    queue: EventQueue,
    bell: OwnedFd,
    watch: &'static AtomicU64,
    /// The most that watch at once.
    places: u64,
}

impl Standby {
    pub(super) fn create(scoreboard: Scoreboard, lifeline: impl AsFd) -> io::Result<Self> {
        let (queue, bell) =
            (EventQueue::new()?, EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        queue.watch(lifeline, Source::Lifeline.token())?;
        queue.watch_writes(&bell, BELL)?;
        Ok(Self::join(scoreboard, queue, bell.into()))
    }

    pub(super) fn join(scoreboard: Scoreboard, queue: EventQueue, bell: OwnedFd) -> Self {
        let cores = thread::available_parallelism().map_or(1, NonZero::get) as u64;
        Self { queue, bell, watch: scoreboard.watch_word(), places: (2 * cores).max(MIN_WAITERS.into()) }
    }

    pub(super) fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.queue.as_fd(), self.bell.as_fd()]
    }

    /// Takes a token from `events` as one of up to `lanes` that may be idle. A signal gives `None`.
    pub(super) fn take(&self, events: &EventQueue, lanes: u32, mask: &SigSet) -> io::Result<Option<u64>> {
        if u64::from(lanes) <= self.places {
            return events.take(mask);
        }
        let enter = |word| (word & WATCHERS < self.places).then(|| word + 1);
        let epoch = loop {
            match self.watch.fetch_update(SeqCst, SeqCst, enter) {
                Ok(word) => break word / EPOCH,
                // A ring between that look and this wait is kept for the first to come.
                Err(_) => match self.queue.take(mask)? {
                    Some(BELL) => self.watch.fetch_and(!RUNG, SeqCst),
                    other => return Ok(other),
                },
            };
        };
        self.ring_if_thin();
        let token = events.take(mask);
        let leave = |word| (word / EPOCH == epoch && word & WATCHERS > 0).then(|| word - 1);
        let _ = self.watch.fetch_update(SeqCst, SeqCst, leave);
        self.ring_if_thin();
        token
    }

    fn ring_if_thin(&self) {
        let ring = |word| (word & RUNG == 0 && word & WATCHERS < self.places / 2).then_some(word | RUNG);
        if self.watch.fetch_update(SeqCst, SeqCst, ring).is_ok() {
            self.ring();
        }
    }

    fn ring(&self) {
        // Nobody reads it, and it cannot count to its limit in a thousand years.
        let _ = nix::unistd::write(&self.bell, &1_u64.to_ne_bytes());
    }

    /// Begins the count anew, since a worker may have died on watch, or on its way to or from the bell.
    /// Those who watch now go on doing so, uncounted.
    pub(crate) fn reset_count(&self) {
        let _ = self
            .watch
            .fetch_update(SeqCst, SeqCst, |word| Some((word & !(EPOCH - 1)).wrapping_add(EPOCH) | RUNG));
        self.ring();
    }
}
