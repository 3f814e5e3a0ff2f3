//! What the scoreboard holds for the queue timeout.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub(super) const WORDS: usize = 4;

const ACCEPTED: usize = 0;
const SEEN: usize = 1;
const OVERDUE: usize = 2;

/// Totals of the whole pool. They are in no worker's slot, so they count against no generation.
#[derive(Clone, Copy, Debug)]
pub(crate) enum QueueCounter {
    /// Requests that were refused at the queue timeout.
    Shed,
    /// Requests that were not run because their client had disconnected.
    Skipped,
    /// How long requests have waited for a worker.
    Nanoseconds,
    /// Requests that got 503 for another lack of room, such as `max-connections`.
    NoRoom,
}

/// How long a connection has waited in a listener's queue, as far as the manager has noticed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waited {
    No,
    Briefly,
    TooLong,
}

/// A listener's accept queue. The kernel keeps no times for it, but keeps its order, so connections are
/// numbered as they are accepted, and the manager says which numbers have waited.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AcceptQueue(pub(super) &'static [AtomicU64; WORDS]);

impl AcceptQueue {
    /// The number of the next connection.
    pub(crate) fn accepted(self) -> u64 {
        self.0[ACCEPTED].load(Relaxed)
    }

    /// Counts a connection that has just been accepted.
    pub(crate) fn count(self) -> Waited {
        self.waited(self.0[ACCEPTED].fetch_add(1, Relaxed))
    }

    pub(crate) fn has_overdue(self) -> bool {
        self.waited(self.accepted()) == Waited::TooLong
    }

    /// Says that the connections before number `seen` are waiting, and those before `overdue` too long.
    pub(crate) fn publish(self, seen: u64, overdue: u64) {
        self.0[SEEN].store(seen, Relaxed);
        self.0[OVERDUE].store(overdue, Relaxed);
    }

    fn waited(self, number: u64) -> Waited {
        if number < self.0[OVERDUE].load(Relaxed) {
            Waited::TooLong
        } else if number < self.0[SEEN].load(Relaxed) {
            Waited::Briefly
        } else {
            Waited::No
        }
    }
}
