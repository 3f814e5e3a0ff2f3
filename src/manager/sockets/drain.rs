//! The first half of a stop: shut the doors, and see to everyone who is already inside.

use std::io::ErrorKind;
use std::net::Shutdown;
use std::time::Duration;

use socket2::SockFilter;

use super::parked::ParkedConnections;
use crate::clock::MonoTime;
use crate::ipc::scoreboard::worker_slot::WorkerSlotId;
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
    began: MonoTime,
    /// Quiet connections are given up by then, so that they do not turn the stop into a kill.
    latest: MonoTime,
    /// When a queue was last seen with something in it.
    last_queued: MonoTime,
    pub(crate) next_look: MonoTime,
}

impl Drain {
    pub(crate) fn begin(
        parked: &ParkedConnections,
        kind: LoopKind,
        die_timeout: Duration,
        now: MonoTime,
    ) -> Self {
        for listener in parked.shared.listeners.iter().filter(|listener| !listener.is_inherited()) {
            // If either fails, the door stays open until the queue is first seen empty.
            if listener.is_tcp() {
                let _ = listener.socket.attach_filter(&NO_NEW_CONNECTIONS);
            } else if kind == LoopKind::Native && !listener.is_private() {
                // New connections are refused; queued ones can still be accepted.
                let _ = listener.socket.shutdown(Shutdown::Read);
            }
        }
        parked.shared.scoreboard.set_stopping();
        Self { kind, began: now, latest: now + die_timeout / 4 * 3, last_queued: now, next_look: now }
    }

    /// Returns true once nothing waits for a worker.
    pub(crate) fn advance(&mut self, parked: &mut ParkedConnections, now: MonoTime) -> bool {
        self.next_look = now + INTERVAL;
        let mut queues_are_empty = true;
        for index in 0..parked.shared.listeners.len() {
            queues_are_empty &= self.empty_queue(parked, index, now);
        }
        if self.kind == LoopKind::Foreign {
            if !queues_are_empty {
                self.last_queued = now;
            }
            return now >= self.last_queued + FOREIGN_GRACE;
        }
        let give_up = |parked_state: &crate::ipc::scoreboard::connection_slot::ParkedState| {
            (parked_state.last_active.max(self.began) + parked_state.awaiting.stop_timeout()).min(self.latest)
        };
        parked.end_overdue(now, "while stopping", give_up).is_none() && queues_are_empty
    }

    /// Parks what is queued, so that the socket can close before the workers get to it. What finds no
    /// slot stays for them to accept. Returns whether the queue is done with.
    fn empty_queue(&self, parked: &mut ParkedConnections, index: usize, now: MonoTime) -> bool {
        let scoreboard = parked.shared.scoreboard;
        if parked.shared.listeners[index].is_private() {
            // It is done with when the last gateway has left.
            return scoreboard.is_drained(index);
        }
        while self.kind == LoopKind::Native && !scoreboard.is_drained(index) {
            let Some((connection_slot, connection_id)) = scoreboard.allocate(WorkerSlotId::MANAGER) else {
                break;
            };
            let listener = &parked.shared.listeners[index];
            // Workers share the flag, and one that cleared it would leave the manager waiting here.
            match listener.socket.set_nonblocking(true).and_then(|()| sys::socket::accept(&listener.socket)) {
                Ok(socket) => parked.adopt(connection_slot, connection_id, socket, now),
                Err(error) => {
                    scoreboard.free(connection_slot);
                    if !listener.is_tcp()
                        && matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::InvalidInput)
                    {
                        scoreboard.set_drained(index);
                    }
                    break;
                }
            }
        }
        let listener = &parked.shared.listeners[index];
        // A Unix listener that is shut down always polls as readable; only `accept` tells.
        if (!listener.is_tcp() || now >= self.began + HANDSHAKES) && !poll::is_readable(&listener.socket) {
            scoreboard.set_drained(index);
            if listener.is_tcp() && !listener.is_inherited() && self.kind == LoopKind::Native {
                let _ = listener.socket.shutdown(Shutdown::Read);
            }
        }
        scoreboard.is_drained(index)
    }
}
