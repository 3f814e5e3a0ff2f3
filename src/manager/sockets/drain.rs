//! The first half of a stop: shut the doors, and see to everyone who is already inside.

use std::io::ErrorKind;
use std::net::Shutdown;
use std::time::Duration;

use socket2::SockFilter;

use super::parked::Keeper;
use crate::clock::Moment;
use crate::ipc::scoreboard::worker_slot::SeatId;
use crate::settings::LoopKind;
use crate::sys::{self, poll};

/// How often a stopping manager looks at the queues.
const INTERVAL: Duration = Duration::from_millis(10);
/// Time for TCP handshakes that were under way when the doors shut.
pub(crate) const HANDSHAKES: Duration = Duration::from_millis(20);
/// Time for a foreign loop to get from `accept` to `pm_pre_dispatch`.
const FOREIGN_GRACE: Duration = Duration::from_millis(50);

/// Drops packets that have SYN without ACK. Closing a TCP listener resets all that it has queued,
/// so this stops the queue from growing while it is emptied.
pub(crate) const NO_NEW_CONNECTIONS: [SockFilter; 5] = [
    SockFilter::new(0x30, 0, 0, 13),       // load the flags
    SockFilter::new(0x54, 0, 0, 0x12),     // keep SYN and ACK
    SockFilter::new(0x15, 0, 1, 0x02),     // SYN alone?
    SockFilter::new(0x06, 0, 0, 0),        // drop
    SockFilter::new(0x06, 0, 0, u32::MAX), // pass
];

#[derive(Debug)]
pub(crate) struct Drain {
    kind: LoopKind,
    began: Moment,
    /// Quiet connections are given up by then, so that they do not turn the stop into a kill.
    latest: Moment,
    /// When a queue was last seen with something in it.
    last_queued: Moment,
    pub(crate) next_look: Moment,
}

impl Drain {
    pub(crate) fn begin(keeper: &Keeper, kind: LoopKind, die_timeout: Duration, now: Moment) -> Self {
        for listener in keeper.pool.listeners.iter().filter(|listener| !listener.is_inherited) {
            // If either fails, the door stays open until the queue is first seen empty.
            if listener.is_tcp {
                let _ = listener.socket.attach_filter(&NO_NEW_CONNECTIONS);
            } else if kind == LoopKind::Native && !listener.is_private {
                // New connections are refused; queued ones can still be accepted.
                let _ = listener.socket.shutdown(Shutdown::Read);
            }
        }
        keeper.pool.board.set_stopping();
        Self { kind, began: now, latest: now + die_timeout / 4 * 3, last_queued: now, next_look: now }
    }

    /// Returns true once nothing waits for a worker.
    pub(crate) fn advance(&mut self, keeper: &mut Keeper, now: Moment) -> bool {
        self.next_look = now + INTERVAL;
        let mut queues_are_empty = true;
        for index in 0..keeper.pool.listeners.len() {
            queues_are_empty &= self.empty_queue(keeper, index, now);
        }
        if self.kind == LoopKind::Foreign {
            if !queues_are_empty {
                self.last_queued = now;
            }
            return now >= self.last_queued + FOREIGN_GRACE;
        }
        let give_up = |note: &crate::ipc::scoreboard::connection_slot::Note| {
            (note.heard.max(self.began) + note.awaiting.stop_patience()).min(self.latest)
        };
        keeper.end_overdue(now, "while stopping", give_up).is_none() && queues_are_empty
    }

    /// Parks what is queued, so that the socket can close before the workers get to it. What finds no
    /// slot stays for them to accept. Returns whether the queue is done with.
    fn empty_queue(&self, keeper: &mut Keeper, index: usize, now: Moment) -> bool {
        let board = keeper.pool.board;
        if keeper.pool.listeners[index].is_private {
            // It is done with when the last gateway has left.
            return board.is_drained(index);
        }
        while self.kind == LoopKind::Native && !board.is_drained(index) {
            let Some((slot, ticket)) = board.reserve(SeatId::MANAGER) else { break };
            let listener = &keeper.pool.listeners[index];
            // Workers share the flag, and one that cleared it would leave the manager waiting here.
            match listener.socket.set_nonblocking(true).and_then(|()| sys::socket::accept(&listener.socket)) {
                Ok(socket) => keeper.adopt(slot, ticket, socket, now),
                Err(error) => {
                    board.free(slot);
                    if !listener.is_tcp
                        && matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::InvalidInput)
                    {
                        board.set_drained(index);
                    }
                    break;
                }
            }
        }
        let listener = &keeper.pool.listeners[index];
        // A Unix listener that is shut down always polls as readable; only `accept` tells.
        if (!listener.is_tcp || now >= self.began + HANDSHAKES) && !poll::is_readable(&listener.socket) {
            board.set_drained(index);
            if listener.is_tcp && !listener.is_inherited && self.kind == LoopKind::Native {
                let _ = listener.socket.shutdown(Shutdown::Read);
            }
        }
        board.is_drained(index)
    }
}
