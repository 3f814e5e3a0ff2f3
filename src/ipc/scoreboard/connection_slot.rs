//! A parked connection's slot on the scoreboard.
//!
//! One atomic field holds the slot's epoch, its state and its holder. So taking a slot is one
//! compare-and-swap, and a process that dies at any instant is either recorded as the holder or not.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::worker_slot::WorkerSlotId;
use crate::clock::MonoTime;

pub(super) const WORDS: usize = 8;

const STATE: usize = 0;
const DEADLINE: usize = 1;
const SAVED_LEN: usize = 2;
const LAST_ACTIVE: usize = 3;
const QUEUED_AT: usize = 4;

/// The low half is the holder's worker slot.
const HELD: u32 = 1 << 16;
/// The low half is what the connection awaits.
const WAITING: u32 = 2 << 16;
/// This is not zero, so that a slot that was freed differs from one that is new or zeroed.
const FREE: u32 = 3 << 16;

/// Identifies one connection in one slot. It matches nothing once that connection has closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ConnectionId {
    index: u32,
    epoch: u32,
}

impl ConnectionId {
    pub(crate) fn index(self) -> usize {
        self.index as usize
    }

    pub(crate) fn to_bits(self) -> u64 {
        u64::from(self.epoch) << 32 | u64::from(self.index)
    }

    pub(crate) fn from_bits(bits: u64) -> Self {
        Self { index: bits as u32, epoch: (bits >> 32) as u32 }
    }
}

/// What a connection that no worker holds is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Awaiting {
    /// The manager took it from the queue of a pool that is full or stopping, and no worker has seen it yet.
    Admission,
    FirstRequest,
    /// The connection is keep-alive, and between requests.
    NextRequest,
    RestOfRequest,
    /// The connection has another request ready in its saved input.
    Worker,
    /// The response was sent with input unread, which is discarded until the peer closes.
    Close,
}

impl Awaiting {
    #[rustfmt::skip]
    const ALL: [Self; 6] = [
        Self::Admission, Self::FirstRequest, Self::NextRequest, Self::RestOfRequest, Self::Worker, Self::Close,
    ];

    /// How long a stopping pool waits for a connection that has gone quiet.
    pub(crate) fn stop_timeout(self) -> Duration {
        match self {
            Self::NextRequest => Duration::ZERO,
            Self::Close => Duration::from_millis(500),
            Self::Admission | Self::FirstRequest => Duration::from_secs(2),
            Self::RestOfRequest | Self::Worker => Duration::from_secs(5),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlotState {
    Free,
    Held(WorkerSlotId),
    Waiting(Awaiting),
}

impl SlotState {
    fn word(self, epoch: u32) -> u64 {
        let low = match self {
            Self::Free => FREE,
            Self::Held(worker_slot) => HELD | u32::from(worker_slot.0),
            Self::Waiting(awaiting) => WAITING | awaiting as u32,
        };
        u64::from(epoch) << 32 | u64::from(low)
    }
}

/// What the holder of a slot leaves for the next.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ParkedState {
    pub(crate) awaiting: Awaiting,
    /// When the manager gives up on the connection.
    pub(crate) deadline: MonoTime,
    /// When the connection was last active.
    pub(crate) last_active: MonoTime,
    /// Since when the manager has seen it wait for a worker, if it has. `PAST` marks a connection that has no
    /// request, and only needs to be read and closed.
    pub(crate) queued_at: MonoTime,
    /// How many bytes of saved input it has.
    pub(crate) saved_len: usize,
}

/// A view of one slot. A holder gets it by [`allocate`](Self::allocate) or [`claim`](Self::claim), and
/// gives it up by [`release`](Self::release). The manager alone frees it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ConnectionSlot {
    words: &'static [AtomicU64; WORDS],
    index: u32,
}

impl ConnectionSlot {
    pub(crate) fn new(words: &'static [AtomicU64; WORDS], index: usize) -> Self {
        Self { words, index: index as u32 }
    }

    pub(crate) fn index(&self) -> usize {
        self.index as usize
    }

    pub(crate) fn read(&self) -> (ConnectionId, SlotState) {
        self.decode(self.words[STATE].load(SeqCst))
    }

    fn decode(&self, word: u64) -> (ConnectionId, SlotState) {
        let detail = word as u16;
        let awaiting = Awaiting::ALL.get(usize::from(detail)).copied();
        let state = match word as u32 & !0xffff {
            HELD => SlotState::Held(WorkerSlotId(detail)),
            WAITING => awaiting.map_or(SlotState::Free, SlotState::Waiting),
            _ => SlotState::Free,
        };
        (ConnectionId { index: self.index, epoch: (word >> 32) as u32 }, state)
    }

    pub(crate) fn is_free(&self) -> bool {
        self.read().1 == SlotState::Free
    }

    /// Whether the connection that `id` names is still here.
    pub(crate) fn has(&self, id: ConnectionId) -> bool {
        matches!(self.read(), (current, SlotState::Held(_) | SlotState::Waiting(_)) if current == id)
    }

    pub(crate) fn allocate(&self, holder: WorkerSlotId) -> Option<ConnectionId> {
        // A corrupted state reads as free, and must be as usable as any other free one.
        let word = self.words[STATE].load(SeqCst);
        let (mut id, SlotState::Free) = self.decode(word) else { return None };
        if word != SlotState::Free.word(id.epoch) {
            // The epoch is lost. Counting from zero would repeat ids that workers still have cached.
            id.epoch = MonoTime::now().0 as u32;
        }
        let held = SlotState::Held(holder).word(id.epoch);
        self.words[STATE].compare_exchange(word, held, SeqCst, SeqCst).is_ok().then_some(id)
    }

    /// Takes a waiting connection. This fails if the event was stale or another process holds the slot; that
    /// one arms the connection again when done, so nothing is missed.
    pub(crate) fn claim(&self, id: ConnectionId, holder: WorkerSlotId) -> Option<ParkedState> {
        let (_, state @ SlotState::Waiting(awaiting)) = self.read() else { return None };
        let (from, to) = (state.word(id.epoch), SlotState::Held(holder).word(id.epoch));
        self.words[STATE].compare_exchange(from, to, SeqCst, SeqCst).ok()?;
        Some(self.parked_state(awaiting))
    }

    /// Reads the state of a waiting slot. Only a holder can be sure that it is current.
    pub(crate) fn parked_state(&self, awaiting: Awaiting) -> ParkedState {
        ParkedState {
            awaiting,
            deadline: MonoTime(self.words[DEADLINE].load(Relaxed)),
            last_active: MonoTime(self.words[LAST_ACTIVE].load(Relaxed)),
            queued_at: MonoTime(self.words[QUEUED_AT].load(Relaxed)),
            saved_len: usize::try_from(self.words[SAVED_LEN].load(Relaxed)).unwrap_or(usize::MAX),
        }
    }

    /// Lets the connection wait. The caller arms it *afterwards*, so that whoever gets the event can
    /// claim it.
    pub(crate) fn release(&self, id: ConnectionId, parked_state: ParkedState) {
        self.words[DEADLINE].store(parked_state.deadline.0, Relaxed);
        self.words[LAST_ACTIVE].store(parked_state.last_active.0, Relaxed);
        self.words[QUEUED_AT].store(parked_state.queued_at.0, Relaxed);
        self.words[SAVED_LEN].store(parked_state.saved_len as u64, Relaxed);
        self.words[STATE].store(SlotState::Waiting(parked_state.awaiting).word(id.epoch), SeqCst);
    }

    pub(crate) fn clear(&self) {
        let (id, _) = self.read();
        self.words[STATE].store(SlotState::Free.word(id.epoch.wrapping_add(1)), SeqCst);
    }
}
