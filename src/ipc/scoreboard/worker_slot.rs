//! A child's slot on the scoreboard. A worker with threads has one for each.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use crate::clock::MonoTime;

pub(super) const WORDS: usize = 88;

const RETIRE: usize = 0;
const ACTIVITY: usize = 1;
const REQUESTS: usize = 2;
const STARTED: usize = 3;
const DEADLINE: usize = 4;
const LABEL_LENGTH: usize = 5;
const ENDED: usize = 6;
const BUSY_TIME: usize = 7;
const PROGRAM_PID: usize = 8;
const BUCKETS: usize = 9;
const RESPONSES: usize = BUCKETS + BOUNDS.len();
/// This field is 1 from the start of a request until its response has been counted.
const AWAITS_RESPONSE: usize = RESPONSES + STATUS_CLASSES.len();
const FAILURES: usize = AWAITS_RESPONSE + 1;
/// How many requests an asynchronous worker has in flight.
const IN_FLIGHT: usize = FAILURES + ProgramFailure::ALL.len();
/// The number of an asynchronous worker that has been admitted, and 0 for any other child.
const ASYNC_NUMBER: usize = IN_FLIGHT + 1;
const LABEL: usize = 40;
const _: () = assert!(ASYNC_NUMBER < LABEL);

/// The classes by which responses are counted.
pub(crate) const STATUS_CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];

/// The upper bounds, in microseconds, by which requests are counted.
#[rustfmt::skip]
pub(crate) const BOUNDS: [u64; 16] = [
    500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000, 30_000_000, u64::MAX,
];

/// The most bytes of a request's method and URI that are kept.
pub(crate) const LABEL_LIMIT: usize = LABEL_WORDS * 8;
pub(crate) const LABEL_WORDS: usize = WORDS - LABEL;

const NO_DEADLINE: u64 = 0;
/// The deadline of a request that the manager has decided to end.
const TIMED_OUT: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WorkerSlotId(pub(crate) u16);

impl WorkerSlotId {
    /// Stands for the manager as the holder of a slot.
    pub(crate) const MANAGER: Self = Self(u16::MAX);

    /// This slot and those after it, for a worker with `threads`.
    pub(crate) fn row(self, threads: u32) -> impl Iterator<Item = Self> {
        (self.0..).take(threads as usize).map(Self)
    }
}

/// What a worker is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    Starting,
    Idle,
    /// The worker is reading a request, so it has none in flight and cannot take another.
    Reading,
    Busy,
    /// The worker is cleaning up after a request, or its program is still working, so it cannot take another.
    Finishing,
}

/// What became of a process that served requests for a worker: its program, a script or a fork.
/// The manager is not that process's parent, so the worker does the counting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProgramFailure {
    Crash,
    Timeout,
    Start,
    /// These two are no failures: a process of a shared instance was recycled, and its worker was not.
    MaxRequests,
    MaxMemory,
}

impl ProgramFailure {
    pub(crate) const ALL: [Self; 5] =
        [Self::Crash, Self::Timeout, Self::Start, Self::MaxRequests, Self::MaxMemory];
}

/// A view of one slot. The child writes its activity and counters, around each request with
/// [`begin_request`](Self::begin_request) and [`end_request`](Self::end_request). The manager reads them,
/// and writes the order to retire and the mark of a timeout.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WorkerSlot(&'static [AtomicU64; WORDS]);

impl WorkerSlot {
    pub(crate) fn new(words: &'static [AtomicU64; WORDS]) -> Self {
        Self(words)
    }

    /// Prepares the slot for a new child.
    pub(crate) fn clear(&self) {
        self.0[..LABEL].iter().for_each(|word| word.store(0, SeqCst));
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.0[RETIRE].load(SeqCst) != 0
    }

    pub(crate) fn retire(&self) {
        self.0[RETIRE].store(1, SeqCst);
    }

    pub(crate) fn activity(&self) -> Activity {
        let known = [Activity::Idle, Activity::Reading, Activity::Busy, Activity::Finishing];
        let word = self.0[ACTIVITY].load(Acquire);
        known.into_iter().find(|&activity| activity as u64 == word).unwrap_or(Activity::Starting)
    }

    pub(crate) fn set_activity(&self, activity: Activity) {
        self.0[ACTIVITY].store(activity as u64, Release);
    }

    /// How many requests the worker has begun.
    pub(crate) fn requests(&self) -> u64 {
        self.0[REQUESTS].load(Relaxed)
    }

    pub(crate) fn begin_request(&self, now: MonoTime, deadline: MonoTime, label: &[u8]) {
        store_label(&self.0[LABEL_LENGTH], &self.0[LABEL..], label);
        self.0[AWAITS_RESPONSE].store(1, Relaxed);
        self.count_request(now);
        if deadline != MonoTime::NEVER {
            self.0[DEADLINE].store(deadline.0, SeqCst);
        }
        self.set_activity(Activity::Busy);
    }

    /// Returns false if the manager has marked the request as timed out. The worker is then about to be
    /// killed, and must not take another request down with it.
    pub(crate) fn end_request(&self, now: MonoTime, next: Activity) -> bool {
        self.count_time(self.started(), now);
        let in_time = self.0[DEADLINE].load(Relaxed) == NO_DEADLINE
            || self.0[DEADLINE].swap(NO_DEADLINE, SeqCst) != TIMED_OUT;
        if in_time {
            self.set_activity(next);
        }
        in_time
    }

    pub(crate) fn count_request(&self, now: MonoTime) {
        self.add(REQUESTS, 1);
        self.0[STARTED].store(now.0, Relaxed);
    }

    pub(crate) fn count_time(&self, started: MonoTime, now: MonoTime) {
        let nanoseconds = now.0.saturating_sub(started.0);
        self.add(BUCKETS + BOUNDS.iter().take_while(|&&bound| bound < nanoseconds / 1000).count(), 1);
        self.add(BUSY_TIME, nanoseconds);
        self.0[ENDED].store(now.0, Relaxed);
    }

    /// How many requests an asynchronous worker has in flight. It is 0 for any other.
    pub(crate) fn in_flight(&self) -> u32 {
        self.0[IN_FLIGHT].load(Relaxed) as u32
    }

    /// Whether the thread is waiting for a request, and has none in flight.
    pub(crate) fn is_unused(&self) -> bool {
        self.activity() == Activity::Idle && self.in_flight() == 0
    }

    /// Counts the response to the request that was begun last.
    pub(crate) fn count_response(&self, status: u16) {
        self.0[AWAITS_RESPONSE].store(0, Relaxed);
        self.count_refusal(status);
    }

    /// Counts a response to a request that never reached the handler. Codes above 599 count as 5xx.
    pub(crate) fn count_refusal(&self, status: u16) {
        // A handler may finish a request on another thread, so a plain add could lose a count.
        self.0[RESPONSES + usize::from(status / 100).clamp(1, STATUS_CLASSES.len()) - 1]
            .fetch_add(1, Relaxed);
    }

    /// How many responses the worker has given in each of [`STATUS_CLASSES`].
    pub(crate) fn responses(&self) -> [u64; STATUS_CLASSES.len()] {
        std::array::from_fn(|class| self.0[RESPONSES + class].load(Relaxed))
    }

    /// Whether a request has begun and has had no response yet.
    pub(crate) fn awaits_response(&self) -> bool {
        self.0[AWAITS_RESPONSE].load(Relaxed) != 0
    }

    pub(crate) fn count_failure(&self, failure: ProgramFailure) {
        self.add(FAILURES + failure as usize, 1);
    }

    pub(crate) fn failures(&self, failure: ProgramFailure) -> u64 {
        self.0[FAILURES + failure as usize].load(Relaxed)
    }

    /// When the request in flight must be done.
    pub(crate) fn deadline(&self) -> MonoTime {
        match self.0[DEADLINE].load(SeqCst) {
            NO_DEADLINE | TIMED_OUT => MonoTime::NEVER,
            deadline => MonoTime(deadline),
        }
    }

    /// Marks the request with this `deadline` as timed out, unless it has just finished.
    pub(crate) fn mark_timed_out(&self, deadline: MonoTime) -> bool {
        self.0[DEADLINE].compare_exchange(deadline.0, TIMED_OUT, SeqCst, SeqCst).is_ok()
    }

    pub(crate) fn is_timed_out(&self) -> bool {
        self.0[DEADLINE].load(SeqCst) == TIMED_OUT
    }

    /// When the latest request to end did so.
    pub(crate) fn ended(&self) -> MonoTime {
        MonoTime(self.0[ENDED].load(Relaxed))
    }

    /// How many requests ended within each of [`BOUNDS`] and not an earlier one, and their total time.
    pub(crate) fn times(&self) -> ([u64; BOUNDS.len()], Duration) {
        let counts = std::array::from_fn(|index| self.0[BUCKETS + index].load(Relaxed));
        (counts, Duration::from_nanos(self.0[BUSY_TIME].load(Relaxed)))
    }

    /// The pid of the program that the worker runs. It is untrusted, and used only to measure memory.
    pub(crate) fn program_pid(&self) -> Option<u32> {
        self.0[PROGRAM_PID].load(Relaxed).try_into().ok().filter(|&pid| pid != 0)
    }

    pub(crate) fn set_program_pid(&self, pid: Option<u32>) {
        self.0[PROGRAM_PID].store(pid.map_or(0, u64::from), Relaxed);
    }

    /// Only one thread at a time writes a slot's counters, so no atomic add is needed.
    fn add(&self, word: usize, amount: u64) {
        self.0[word].store(self.0[word].load(Relaxed).wrapping_add(amount), Relaxed);
    }

    /// When the latest request began.
    pub(crate) fn started(&self) -> MonoTime {
        MonoTime(self.0[STARTED].load(Relaxed))
    }

    /// The method and URI of the request in flight, if there is one.
    pub(crate) fn request(&self) -> Option<String> {
        (self.activity() == Activity::Busy).then(|| load_label(&self.0[LABEL_LENGTH], &self.0[LABEL..]))
    }
}

/// What asynchronous workers know of each other.
#[cfg(feature = "tower")]
#[derive(Clone, Copy, Debug)]
pub(crate) struct AsyncLoad {
    pub(crate) number: u32,
    pub(crate) in_flight: u32,
    /// The worker is waiting for an event.
    pub(crate) is_waiting: bool,
    /// When its latest request began.
    pub(crate) last_request: MonoTime,
}

#[cfg(feature = "tower")]
impl WorkerSlot {
    pub(crate) fn set_in_flight(&self, count: u32) {
        self.0[IN_FLIGHT].store(count.into(), Relaxed);
    }

    pub(super) fn set_async_number(&self, number: u32) {
        self.0[ASYNC_NUMBER].store(number.into(), Relaxed);
    }

    /// The load of an asynchronous worker that is serving.
    pub(super) fn async_load(&self) -> Option<AsyncLoad> {
        let number = self.0[ASYNC_NUMBER].load(Relaxed) as u32;
        (number != 0 && !self.is_retired()).then(|| AsyncLoad {
            number,
            in_flight: self.in_flight(),
            is_waiting: self.activity() == Activity::Idle,
            last_request: self.started(),
        })
    }
}

/// Stores as much of a request's method and URI as fits in `words`.
pub(crate) fn store_label(length: &AtomicU64, words: &[AtomicU64], label: &[u8]) {
    let label = &label[..label.len().min(words.len() * 8)];
    for (word, piece) in words.iter().zip(label.chunks(8)) {
        let bytes = std::array::from_fn(|index| piece.get(index).copied().unwrap_or(0));
        word.store(u64::from_ne_bytes(bytes), Relaxed);
    }
    length.store(label.len() as u64, Relaxed);
}

pub(crate) fn load_label(length: &AtomicU64, words: &[AtomicU64]) -> String {
    let length = usize::try_from(length.load(Relaxed)).unwrap_or(0);
    let label: Vec<u8> =
        words.iter().flat_map(|word| word.load(Relaxed).to_ne_bytes()).take(length).collect();
    if label.is_empty() { "a request".into() } else { String::from_utf8_lossy(&label).into() }
}
