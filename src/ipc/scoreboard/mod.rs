//! The scoreboard: a header, a seat for each worker and a slot for each parked connection.
//!
//! It is plain integers. Any process may have scribbled on it, so every index that is read from it
//! is checked, and no value in it names a process.

pub(crate) mod connection_slot;
pub(crate) mod worker_slot;

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use nix::unistd::Uid;

use self::connection_slot::{Slot, Ticket};
use self::worker_slot::{Seat, SeatId};
use crate::clock::Moment;

/// Room for a full generation, its replacement, and those still retiring.
pub(crate) const SEATS: usize = 4 * crate::settings::MAX_LANES as usize;

const HEADER_WORDS: usize = 512;
// Words that change often have cache lines of their own.
const STOPPING: usize = 0;
const MANAGER_GONE: usize = 1;
const DRAINED_LISTENERS: usize = 2;
const CAPACITY: usize = 3;
const READY: usize = 4;
const ALARM: usize = 8;
const FIRST_FREE: usize = 16;
const HIGH_WATER: usize = 17;
const ENDED: usize = 24;
const WATCH: usize = 32;
const GATEWAY_USERS: Range<usize> = 448..512;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Board {
    header: &'static [AtomicU64; HEADER_WORDS],
    seats: &'static [[AtomicU64; worker_slot::WORDS]; SEATS],
    slots: &'static [[AtomicU64; connection_slot::WORDS]],
}

impl Board {
    pub(super) fn words(slots: usize) -> usize {
        HEADER_WORDS + SEATS * worker_slot::WORDS + slots * connection_slot::WORDS
    }

    pub(super) fn new(words: &'static [AtomicU64]) -> io::Result<Self> {
        let divide = || {
            let (header, rest) = words.split_first_chunk()?;
            let (seats, slots) = rest
                .as_chunks()
                .0
                .split_first_chunk::<SEATS>()
                .zip(rest.get(SEATS * worker_slot::WORDS..))?;
            Some(Self { header, seats: seats.0, slots: slots.as_chunks().0 })
        };
        divide().ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    pub(crate) fn seat(&self, id: SeatId) -> Seat {
        Seat::new(&self.seats[usize::from(id.0) % SEATS])
    }

    pub(crate) fn slot(&self, index: usize) -> Option<Slot> {
        self.slots.get(index).map(|words| Slot::new(words, index))
    }

    /// Every slot that has ever been used.
    pub(crate) fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        let used = self.index(HIGH_WATER);
        self.slots.iter().take(used).enumerate().map(|(index, words)| Slot::new(words, index))
    }

    /// Takes the lowest free slot for `holder`, unless the table is full.
    pub(crate) fn reserve(&self, holder: SeatId) -> Option<(Slot, Ticket)> {
        let capacity = self.index(CAPACITY);
        // The hint is kept without a lock, so it can be too high.
        let hint = self.index(FIRST_FREE).min(capacity);
        (hint..capacity).chain(0..hint).find_map(|index| {
            let slot = self.slot(index).filter(Slot::is_free)?;
            // Before the slot is taken, so that the manager finds it if this process dies.
            self.header[HIGH_WATER].fetch_max(index as u64 + 1, SeqCst);
            let ticket = slot.reserve(holder)?;
            self.header[FIRST_FREE].store(index as u64 + 1, Relaxed);
            Some((slot, ticket))
        })
    }

    /// Makes a slot free again. Only the manager does, once it has closed its descriptor.
    pub(crate) fn free(&self, slot: Slot) {
        slot.clear();
        self.header[FIRST_FREE].fetch_min(slot.index() as u64, Relaxed);
        self.header[ENDED].fetch_add(1, SeqCst);
    }

    /// A count that grows as parked connections end, so workers know when to close their copies.
    pub(crate) fn ended(&self) -> u64 {
        self.header[ENDED].load(SeqCst)
    }

    /// Makes every worker close its stale copies when it next wakes.
    pub(crate) fn demand_sweep(&self) {
        self.header[ENDED].fetch_add(1 << 24, SeqCst);
    }

    /// Limits how many slots are handed out.
    pub(crate) fn set_capacity(&self, capacity: usize) {
        self.header[CAPACITY].store(capacity as u64, SeqCst);
    }

    /// Writes again what only a living manager may say. Left wrong, it would send every new worker away.
    pub(crate) fn mend(&self, is_stopping: bool, capacity: usize) {
        let truths = [(STOPPING, is_stopping.into()), (MANAGER_GONE, 0), (CAPACITY, capacity as u64)];
        for (word, truth) in truths.into_iter().chain((!is_stopping).then_some((DRAINED_LISTENERS, 0))) {
            // Workers read these all the time, so a needless write would cost each of them a cache miss.
            if self.header[word].load(Relaxed) != truth {
                self.header[word].store(truth, SeqCst);
            }
        }
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.header[STOPPING].load(SeqCst) != 0
    }

    /// Says that the doors are shut: nothing joins a listener's queue from now on.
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
    pub(crate) fn vouch_for(&self, generation: u32, user: Option<Uid>) {
        let word = &self.header[GATEWAY_USERS][generation as usize % GATEWAY_USERS.len()];
        word.store(user.map_or(0, |user| u64::from(user.as_raw()) + 1), SeqCst);
    }

    pub(crate) fn is_vouched_for(&self, user: Uid) -> bool {
        self.header[GATEWAY_USERS].iter().any(|word| word.load(SeqCst) == u64::from(user.as_raw()) + 1)
    }

    /// When the manager will next look at the deadlines in seats and slots.
    pub(crate) fn alarm(&self) -> Moment {
        Moment(self.header[ALARM].load(SeqCst))
    }

    /// Brings the alarm forward to `deadline`, and says whether it had to, in which case the manager
    /// must be nudged. The deadline must be on the board already: the manager clears the alarm
    /// before it looks, so one of the two always sees the other's write.
    pub(crate) fn advance_alarm(&self, deadline: Moment) -> bool {
        deadline < self.alarm() && deadline.0 < self.header[ALARM].fetch_min(deadline.0, SeqCst)
    }

    pub(crate) fn clear_alarm(&self) {
        self.header[ALARM].store(Moment::NEVER.0, SeqCst);
    }

    pub(super) fn watch_word(&self) -> &'static AtomicU64 {
        &self.header[WATCH]
    }

    fn index(&self, word: usize) -> usize {
        usize::try_from(self.header[word].load(SeqCst)).unwrap_or(usize::MAX).min(self.slots.len())
    }
}
