//! The first half of a stop: stop accepting, and wait until no connection waits for a worker.

use std::io::ErrorKind;
use std::net::Shutdown;
use std::sync::Arc;
use std::time::Duration;

use socket2::SockFilter;

use super::parked::ParkedConnections;
use crate::clock::MonoTime;
use crate::ipc::{ParkedState, SharedState, WorkerSlotId};
use crate::logging::log_at;
use crate::settings::LoopKind;
use crate::sys::{self, poll};

/// How often a stopping manager checks the queues.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// Time for TCP handshakes that were under way when the stop began.
pub(crate) const HANDSHAKE_GRACE: Duration = Duration::from_millis(20);
/// Time for an external loop to get from `accept` to `pm_pre_dispatch`.
const EXTERNAL_LOOP_GRACE: Duration = Duration::from_millis(50);

/// Drops packets that have SYN without ACK. Closing a TCP listener resets all that it has queued,
/// so this stops the queue from growing while it is emptied.
pub(crate) const DROP_SYN: [SockFilter; 5] = [
    SockFilter::new(0x30, 0, 0, 13),       // load the flags
    SockFilter::new(0x54, 0, 0, 0x12),     // keep SYN and ACK
    SockFilter::new(0x15, 0, 1, 0x02),     // SYN alone?
    SockFilter::new(0x06, 0, 0, 0),        // drop
    SockFilter::new(0x06, 0, 0, u32::MAX), // pass
];

#[derive(Debug)]
pub(crate) struct Drain {
    shared: Arc<SharedState>,
    kind: LoopKind,
    began: MonoTime,
    /// Silent connections are closed by then, so that they do not turn the stop into a kill.
    latest: MonoTime,
    /// When a queue was last seen with something in it.
    last_queued: MonoTime,
    next_check: MonoTime,
}

impl Drain {
    pub(crate) fn begin(
        shared: Arc<SharedState>,
        kind: LoopKind,
        die_timeout: Duration,
        now: MonoTime,
    ) -> Self {
        for listener in shared.listeners.iter().filter(|listener| !listener.is_inherited) {
            if listener.is_tcp() {
                log_if_still_accepting(listener.socket.attach_filter(&DROP_SYN));
            } else if kind == LoopKind::Native && !listener.is_private() {
                // New connections are refused; queued ones can still be accepted.
                log_if_still_accepting(listener.socket.shutdown(Shutdown::Read));
            }
        }
        shared.scoreboard.set_stopping();
        let latest = now + die_timeout / 4 * 3;
        Self { shared, kind, began: now, latest, last_queued: now, next_check: now }
    }

    pub(crate) fn deadline(&self) -> MonoTime {
        self.next_check
    }

    /// Returns true at the one call that finds nothing waiting for a worker.
    pub(crate) fn advance(&mut self, parked: &mut ParkedConnections, now: MonoTime) -> bool {
        if now < self.next_check {
            return false;
        }
        let is_done = self.check(parked, now);
        self.next_check = if is_done { MonoTime::NEVER } else { now + CHECK_INTERVAL };
        is_done
    }

    fn check(&mut self, parked: &mut ParkedConnections, now: MonoTime) -> bool {
        let mut queues_are_empty = true;
        for index in 0..self.shared.listeners.len() {
            queues_are_empty &= self.empty_queue(parked, index, now);
        }
        if self.kind == LoopKind::Foreign {
            if !queues_are_empty {
                self.last_queued = now;
            }
            return now >= self.last_queued + EXTERNAL_LOOP_GRACE;
        }
        let give_up = |state: &ParkedState| {
            (state.last_active.max(self.began) + state.awaiting.stop_timeout()).min(self.latest)
        };
        parked.end_overdue(now, "while stopping", give_up).is_none() && queues_are_empty
    }

    /// Parks what is queued, so that the socket can close before the workers get to it. What finds no
    /// slot stays for them to accept. Returns whether the queue is drained.
    fn empty_queue(&self, parked: &mut ParkedConnections, index: usize, now: MonoTime) -> bool {
        let (scoreboard, listener) = (self.shared.scoreboard, &self.shared.listeners[index]);
        if listener.is_private() {
            // This listener is drained when the last gateway has exited.
            return scoreboard.is_drained(index);
        }
        while self.kind == LoopKind::Native && !scoreboard.is_drained(index) {
            let Some((slot, id)) = scoreboard.allocate(WorkerSlotId::MANAGER) else { break };
            // Workers share the flag, and one that cleared it would leave the manager waiting here.
            match listener.socket.set_nonblocking(true).and_then(|()| sys::socket::accept(&listener.socket)) {
                Ok(socket) => {
                    scoreboard.accept_queue(index).count();
                    parked.adopt(slot, id, socket, now, MonoTime::NEVER, MonoTime::NEVER);
                }
                Err(error) => {
                    scoreboard.free(slot);
                    let is_empty = matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::InvalidInput);
                    if !listener.is_tcp() && is_empty {
                        scoreboard.set_drained(index);
                    }
                    break;
                }
            }
        }
        // A Unix listener that is shut down always polls as readable; only `accept` tells.
        if (!listener.is_tcp() || now >= self.began + HANDSHAKE_GRACE) && !poll::is_readable(&listener.socket)
        {
            scoreboard.set_drained(index);
            if listener.is_tcp() && !listener.is_inherited && self.kind == LoopKind::Native {
                let _ = listener.socket.shutdown(Shutdown::Read);
            }
        }
        scoreboard.is_drained(index)
    }
}

/// Logs a failure to make a listener refuse new connections.
pub(super) fn log_if_still_accepting(refusing: std::io::Result<()>) {
    if let Err(error) = refusing {
        log_at!(Warn, "cannot refuse new connections: {error}; they are accepted until the queue is empty");
    }
}
