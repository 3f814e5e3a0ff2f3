//! The scoreboard: a header, a slot for each worker thread and a slot for each parked connection.
//!
//! It is atomic integers in shared memory. Any process may have corrupted it, so every index that is read
//! from it is checked, and no value in it names a process to signal.

mod connection_slot;
mod queue;
mod worker_slot;

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use nix::unistd::Uid;

pub(crate) use self::connection_slot::*;
pub(crate) use self::queue::*;
pub(crate) use self::worker_slot::*;
use crate::clock::MonoTime;

/// Room for a full generation, its replacement, and those still retiring.
pub(crate) const WORKER_SLOTS: usize = 4 * crate::settings::MAX_CONCURRENCY as usize;

const HEADER_WORDS: usize = 512;
// Fields that change often have cache lines of their own.
const STOPPING: usize = 0;
const MANAGER_GONE: usize = 1;
const DRAINED_LISTENERS: usize = 2;
const CAPACITY: usize = 3;
const READY: usize = 4;
/// The generation whose canary is on trial, or 0.
const CANARY: usize = 5;
/// One more than the highest slot that an asynchronous worker has had.
#[cfg(feature = "tower")]
const ASYNC_SLOTS: usize = 7;
const NEXT_WAKEUP: usize = 8;
const FIRST_FREE: usize = 16;
const HIGH_WATER: usize = 17;
const ENDED: usize = 24;
const STANDBY: usize = 32;
const QUEUE_COUNTERS: usize = 40;
const ACCEPT_QUEUES: Range<usize> = 128..128 + super::MAX_LISTENERS * queue::WORDS;
const GATEWAY_USERS: Range<usize> = 448..512;

/// A view of the mapping, which is never unmapped.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scoreboard {
    header: &'static [AtomicU64; HEADER_WORDS],
    worker_slots: &'static [[AtomicU64; worker_slot::WORDS]; WORKER_SLOTS],
    connection_slots: &'static [[AtomicU64; connection_slot::WORDS]],
}

impl Scoreboard {
    pub(super) fn words(connection_slots: usize) -> usize {
        HEADER_WORDS + WORKER_SLOTS * worker_slot::WORDS + connection_slots * connection_slot::WORDS
    }

    pub(super) fn new(words: &'static [AtomicU64]) -> io::Result<Self> {
        let (header, rest) = words.split_first_chunk().ok_or(io::ErrorKind::InvalidData)?;
        let worker_slots = rest.as_chunks().0.first_chunk().ok_or(io::ErrorKind::InvalidData)?;
        let connection_slots = rest[WORKER_SLOTS * worker_slot::WORDS..].as_chunks().0;
        Ok(Self { header, worker_slots, connection_slots })
    }

    pub(crate) fn worker_slot(&self, id: WorkerSlotId) -> WorkerSlot {
        WorkerSlot::new(&self.worker_slots[usize::from(id.0) % WORKER_SLOTS])
    }

    pub(crate) fn connection_slot(&self, index: usize) -> Option<ConnectionSlot> {
        self.connection_slots.get(index).map(|words| ConnectionSlot::new(words, index))
    }

    pub(crate) fn has_connection(&self, id: ConnectionId) -> bool {
        self.connection_slot(id.index()).is_some_and(|slot| slot.has(id))
    }

    /// Every slot that has ever been used.
    pub(crate) fn connection_slots(&self) -> impl Iterator<Item = ConnectionSlot> + use<> {
        let used = &self.connection_slots[..self.index(HIGH_WATER)];
        used.iter().enumerate().map(|(index, words)| ConnectionSlot::new(words, index))
    }

    /// Takes the lowest free slot for `holder`, unless the table is full.
    pub(crate) fn allocate(&self, holder: WorkerSlotId) -> Option<(ConnectionSlot, ConnectionId)> {
        let capacity = self.index(CAPACITY);
        // The hint is kept without a lock, so it can be too high.
        let hint = self.index(FIRST_FREE).min(capacity);
        (hint..capacity).chain(0..hint).find_map(|index| {
            let connection_slot = self.connection_slot(index).filter(ConnectionSlot::is_free)?;
            // This comes before the slot is taken, so that the manager finds it if this process dies.
            self.header[HIGH_WATER].fetch_max(index as u64 + 1, SeqCst);
            let id = connection_slot.allocate(holder)?;
            self.header[FIRST_FREE].store(index as u64 + 1, Relaxed);
            Some((connection_slot, id))
        })
    }

    /// Makes a slot free again. Only the manager does, once it has closed its descriptor.
    pub(crate) fn free(&self, connection_slot: ConnectionSlot) {
        connection_slot.clear();
        self.header[FIRST_FREE].fetch_min(connection_slot.index() as u64, Relaxed);
        self.header[ENDED].fetch_add(1, SeqCst);
    }

    /// A count that grows as parked connections close, so workers know when to close their duplicates.
    pub(crate) fn ended(&self) -> u64 {
        self.header[ENDED].load(SeqCst)
    }

    /// Makes every worker close its stale duplicates when it next wakes.
    pub(crate) fn request_sweep(&self) {
        self.header[ENDED].fetch_add(1 << 24, SeqCst);
    }

    /// Limits how many slots are handed out.
    pub(crate) fn set_capacity(&self, capacity: usize) {
        self.header[CAPACITY].store(capacity as u64, SeqCst);
    }

    /// Rewrites the fields that only a living manager may set. If corrupted, they would make every new worker
    /// exit.
    pub(crate) fn repair(&self, is_stopping: bool, capacity: usize) {
        let expected = [(STOPPING, is_stopping.into()), (MANAGER_GONE, 0), (CAPACITY, capacity as u64)];
        for (word, value) in expected.into_iter().chain((!is_stopping).then_some((DRAINED_LISTENERS, 0))) {
            // Workers read these all the time, so a needless write would cost each of them a cache miss.
            if self.header[word].load(Relaxed) != value {
                self.header[word].store(value, SeqCst);
            }
        }
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.header[STOPPING].load(SeqCst) != 0
    }

    /// Whether the pool is stopping or has lost its manager.
    pub(crate) fn is_ending(&self) -> bool {
        self.is_stopping() || self.is_manager_gone()
    }

    /// Records that the pool has stopped accepting: nothing joins a listener's queue from now on.
    pub(crate) fn set_stopping(&self) {
        self.header[STOPPING].store(1, SeqCst);
    }

    /// Whether a balancer should send requests here.
    pub(crate) fn is_ready(&self) -> bool {
        self.header[READY].load(SeqCst) != 0 && !self.is_manager_gone()
    }

    pub(crate) fn set_ready(&self, is_ready: bool) {
        if self.header[READY].load(SeqCst) != u64::from(is_ready) {
            self.header[READY].store(is_ready.into(), SeqCst);
        }
    }

    pub(crate) fn canary_generation(&self) -> Option<u32> {
        Some(self.header[CANARY].load(Relaxed) as u32).filter(|&generation| generation != 0)
    }

    pub(crate) fn set_canary_generation(&self, generation: Option<u32>) {
        if self.canary_generation() != generation {
            self.header[CANARY].store(generation.unwrap_or(0).into(), SeqCst);
        }
    }

    pub(crate) fn accept_queue(&self, listener: usize) -> AcceptQueue {
        let queues = self.header[ACCEPT_QUEUES].as_chunks().0;
        AcceptQueue(&queues[listener % queues.len()])
    }

    pub(crate) fn add_to(&self, counter: QueueCounter, amount: u64) {
        self.header[QUEUE_COUNTERS + counter as usize].fetch_add(amount, Relaxed);
    }

    pub(crate) fn total(&self, counter: QueueCounter) -> u64 {
        self.header[QUEUE_COUNTERS + counter as usize].load(Relaxed)
    }

    pub(crate) fn is_manager_gone(&self) -> bool {
        self.header[MANAGER_GONE].load(SeqCst) != 0
    }

    pub(crate) fn set_manager_gone(&self) {
        self.header[MANAGER_GONE].store(1, SeqCst);
    }

    /// Whether the listener's queue was seen empty after the stop began.
    pub(crate) fn is_drained(&self, listener: usize) -> bool {
        self.header[DRAINED_LISTENERS].load(SeqCst) & 1 << (listener % 64) != 0
    }

    pub(crate) fn set_drained(&self, listener: usize) {
        self.header[DRAINED_LISTENERS].fetch_or(1 << (listener % 64), SeqCst);
    }

    /// Notes which user a generation's gateway runs as. Across a reload that changes the user, it
    /// is not the workers' own.
    pub(crate) fn set_gateway_uid(&self, generation: u32, user: Option<Uid>) {
        let word = &self.header[GATEWAY_USERS][generation as usize % GATEWAY_USERS.len()];
        word.store(user.map_or(0, |user| u64::from(user.as_raw()) + 1), SeqCst);
    }

    pub(crate) fn is_gateway_uid(&self, user: Uid) -> bool {
        self.header[GATEWAY_USERS].iter().any(|word| word.load(SeqCst) == u64::from(user.as_raw()) + 1)
    }

    /// When the manager will next check the deadlines in the slots.
    pub(crate) fn next_wakeup(&self) -> MonoTime {
        MonoTime(self.header[NEXT_WAKEUP].load(SeqCst))
    }

    /// Brings the next wakeup forward to `deadline`. Returns whether it had to, in which case the manager
    /// must be sent `WakeupChanged`. The deadline must be on the scoreboard already: the manager clears the
    /// wakeup before it reads the slots, so one of the two always sees the other's write.
    pub(crate) fn advance_wakeup(&self, deadline: MonoTime) -> bool {
        deadline < self.next_wakeup() && deadline.0 < self.header[NEXT_WAKEUP].fetch_min(deadline.0, SeqCst)
    }

    pub(crate) fn clear_wakeup(&self) {
        self.header[NEXT_WAKEUP].store(MonoTime::NEVER.0, SeqCst);
    }

    pub(super) fn standby_word(&self) -> &'static AtomicU64 {
        &self.header[STANDBY]
    }

    fn index(&self, word: usize) -> usize {
        usize::try_from(self.header[word].load(SeqCst)).unwrap_or(usize::MAX).min(self.connection_slots.len())
    }
}

#[cfg(feature = "tower")]
impl Scoreboard {
    /// Makes the worker in this slot one of the [`async_workers`](Self::async_workers).
    pub(crate) fn add_async_worker(&self, id: WorkerSlotId, number: u32) {
        self.worker_slot(id).set_async_number(number);
        self.header[ASYNC_SLOTS].fetch_max(u64::from(id.0) + 1, SeqCst);
    }

    /// The load of each asynchronous worker that is serving, but for the one in the slot `own`.
    pub(crate) fn async_workers(self, own: WorkerSlotId) -> impl Iterator<Item = worker_slot::AsyncLoad> {
        let used = self.header[ASYNC_SLOTS].load(Relaxed).min(WORKER_SLOTS as u64) as u32;
        let others = WorkerSlotId(0).row(used).filter(move |&id| id != own);
        others.filter_map(move |id| self.worker_slot(id).async_load())
    }
}
