//! Waiting for the pool's next event, and taking the connection behind it.

use std::io::ErrorKind;
use std::time::Duration;

use nix::sys::signal::SigSet;
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::unistd::Uid;
use socket2::Socket;

use super::socket::{Line, Resumed};
use super::{Connection, INPUT_SIZE};
use crate::clock::Moment;
use crate::error::{Context, Error};
use crate::hooks::{self, Peer};
use crate::ipc::Source;
use crate::ipc::message::{Shortage, WorkerReport};
use crate::ipc::scoreboard::connection_slot::{Awaiting, State, Ticket};
use crate::ipc::scoreboard::worker_slot::Activity;
use crate::logging::say;
use crate::sys::{self, poll};
use crate::worker::context::{Site, lock};

/// How long a worker stands back when it cannot take a connection, so that it does not spin.
const STAND_BACK: Duration = Duration::from_millis(50);

impl Connection {
    /// Waits for one event or signal. There may be a connection in hand afterwards.
    pub(crate) fn take_event(&mut self, mask: &SigSet) -> Result<(), Error> {
        // Another thread may hold the lock while it waits for the manager.
        if let Ok(mut copies) = self.site.copies.try_lock() {
            copies.sweep();
        }
        self.site.seat.set_activity(Activity::Idle);
        let Some(source) =
            self.site.pool.take_event(self.site.settings.max_lanes(), mask).trying_to("wait for requests")?
        else {
            return Ok(());
        };
        self.site.leave_idleness();
        let had_room = match source {
            Source::Lifeline => {
                self.site.lifeline_closed();
                true
            }
            // epoll gives an event before a signal, so a worker can wake with one after it was replaced.
            source if self.site.seat.is_retired() && !self.site.pool.board.is_stopping() => {
                if !matches!(source, Source::Listener(index) if self.site.pool.arm_listener(index).is_ok()) {
                    self.site.report(&WorkerReport::Rearm);
                }
                true
            }
            Source::Listener(index) => self.accept(index),
            Source::Parked(ticket) => self.resume(ticket),
        };
        if !had_room {
            poll::doze(&self.site.pool.lifeline, Moment::now() + STAND_BACK, mask);
        }
        Ok(())
    }

    /// For a worker that is leaving a stopping pool: takes a connection that was parked after the
    /// manager last looked, if there is one.
    pub(crate) fn take_straggler(&mut self) -> bool {
        let board = self.site.pool.board;
        let is_waiting = |(ticket, state)| matches!(state, State::Waiting(_)).then_some(ticket);
        board.is_stopping()
            && !board.is_manager_gone()
            && board
                .slots()
                .find_map(|slot| is_waiting(slot.read()))
                .is_some_and(|ticket| self.resume(ticket))
    }

    /// Returns false if it should not be tried again at once.
    fn accept(&mut self, index: usize) -> bool {
        let (site, board) = (&*self.site, self.site.pool.board);
        let Some(listener) = site.pool.listeners.get(index).filter(|_| !board.is_drained(index)) else {
            return true;
        };
        let doors_were_shut = board.is_stopping();
        let accepted = sys::socket::accept(&listener.socket);
        let is_empty = accepted
            .as_ref()
            .is_err_and(|error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::InvalidInput));
        if is_empty && doors_were_shut && !listener.is_tcp && !listener.is_private {
            board.set_drained(index);
            return true;
        }
        if site.pool.arm_listener(index).is_err() {
            site.report(&WorkerReport::Rearm);
        }
        match accepted {
            Ok(socket) => {
                if (!listener.is_private || is_gateway(site, &socket))
                    && admits(site, &socket, listener.is_tcp)
                {
                    self.prepare();
                    self.line = Some(Line::Own(socket));
                }
                true
            }
            Err(error) if sys::is_shortage(&error) => {
                lock(&site.copies).clear();
                site.report_shortage(Shortage::Descriptors);
                false
            }
            // Someone else took it, or it was reset while it was queued.
            Err(error) => matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionAborted),
        }
    }

    /// Returns false if it should not be tried again at once.
    fn resume(&mut self, ticket: Ticket) -> bool {
        self.prepare();
        let (line, note) = match Line::resume(&self.site, ticket, &mut self.exchanges.input) {
            Resumed::Held(line, note) => (line, note),
            Resumed::Nothing => return true,
            Resumed::NoRoom => {
                self.site.report_shortage(Shortage::Descriptors);
                return false;
            }
        };
        let is_refused = note.awaiting == Awaiting::Admission && !admits(&self.site, line.socket(), true);
        self.line = Some(line);
        match note.awaiting {
            Awaiting::Admission if is_refused => self.close(),
            Awaiting::Admission => {}
            Awaiting::NextRequest => self.exchanges.keep = Some(true),
            Awaiting::FirstRequest | Awaiting::RestOfRequest => self.deadline = note.deadline,
            Awaiting::Worker => (self.exchanges.keep, self.deadline) = (Some(true), note.deadline),
            Awaiting::Close => {
                self.deadline = note.deadline;
                self.discard_until_closed();
            }
        }
        true
    }

    fn prepare(&mut self) {
        self.exchanges.reset();
        // Back to the start of the buffer, which is warm in the cache.
        self.exchanges.input.reserve(INPUT_SIZE);
        self.deadline = Moment::now().limit(self.site.settings.read_timeout);
    }
}

/// An abstract socket has no permissions, and the application believes what a gateway says of a client.
fn is_gateway(site: &Site, socket: &Socket) -> bool {
    let Ok(user) = getsockopt(socket, PeerCredentials).map(|peer| Uid::from_raw(peer.uid())) else {
        return false;
    };
    let is_known = user == Uid::effective() || site.pool.board.is_vouched_for(user);
    if !is_known {
        say!(Warn, "refused a connection from user {user}: that socket is for the gateway alone");
    }
    is_known
}

/// Checks a new connection's peer, and tells the application of it.
fn admits(site: &Site, socket: &Socket, may_be_tcp: bool) -> bool {
    let needs_address = may_be_tcp && (!site.peers.is_open() || site.hooks.connection.is_some());
    // A peer whose address cannot be had has reset the connection already.
    let Ok(address) = needs_address.then(|| socket.peer_addr()).transpose() else { return false };
    let address = address.and_then(|address| address.as_socket());
    if let Some((peer, list)) =
        address.and_then(|peer| Some((peer.ip().to_canonical(), site.peers.refuses(peer.ip())?)))
    {
        say!(Warn, "refused a connection from {peer}: it is not in {list}");
        return false;
    }
    if let Some(hook) = &site.hooks.connection {
        hooks::notify("on_connection", || hook(Peer { address }));
    }
    true
}
