//! The first half of a stop: stop accepting, and wait until no connection waits for a worker.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockFilter, Socket};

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

/// The index of a network interface that does not exist.
const NO_INTERFACE: u32 = i32::MAX.cast_unsigned();
/// A filter that drops packets that have SYN without ACK.
const DROP_SYN: [SockFilter; 5] = [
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
                block_handshakes(&listener.socket);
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

/// Stops a TCP listener's queue from growing, so that it can be emptied: closing a listener resets all that it
/// has queued. Handshakes that have begun still complete.
pub(super) fn block_handshakes(listener: &Socket) {
    // Recent kernels allow a filter on a TCP socket only with CAP_NET_ADMIN.
    log_if_still_accepting(listener.attach_filter(&DROP_SYN).or_else(|_| bind_to_no_interface(listener)));
}

/// Makes the kernel refuse new connections, as no packet matches the listener any more. A connection takes its
/// interface from its first packet, so those that have begun are not affected. Before Linux 5.7 this needs
/// CAP_NET_RAW.
fn bind_to_no_interface(listener: &Socket) -> io::Result<()> {
    // On Linux this is the same call for IPv6.
    listener.bind_device_by_index_v4(NonZero::new(NO_INTERFACE))
}

/// Logs a failure to make a listener refuse new connections.
fn log_if_still_accepting(refusing: io::Result<()>) {
    if let Err(error) = refusing {
        log_at!(Warn, "cannot refuse new connections: {error}; they are accepted until the queue is empty");
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_listener_bound_to_no_interface_refuses_new_connections_and_keeps_its_queue() {
        let listener = Socket::from(TcpListener::bind("127.0.0.1:0").unwrap());
        let address = listener.local_addr().unwrap().as_socket().unwrap();
        let mut queued = TcpStream::connect(address).unwrap();

        bind_to_no_interface(&listener).unwrap();

        assert_eq!(TcpStream::connect(address).unwrap_err().kind(), ErrorKind::ConnectionRefused);
        queued.write_all(b"request").unwrap();
        let mut received = [0; 7];
        listener.accept().unwrap().0.read_exact(&mut received).unwrap();
        assert_eq!(&received, b"request");
    }
}
