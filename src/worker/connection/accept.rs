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
use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::hooks::{self, Peer};
use crate::ipc::Source;
use crate::ipc::message::{FromChild, Resource};
use crate::ipc::scoreboard::connection_slot::{Awaiting, ConnectionId, SlotState};
use crate::ipc::scoreboard::worker_slot::Activity;
use crate::logging::log_at;
use crate::sync::lock;
use crate::sys::{self, poll};
use crate::worker::context::WorkerContext;

/// How long a worker stands back when it cannot take a connection, so that it does not spin.
const STAND_BACK: Duration = Duration::from_millis(50);

impl Connection {
    /// Waits for one event or signal. There may be a connection in hand afterwards.
    pub(crate) fn take_event(&mut self, mask: &SigSet) -> Result<(), Error> {
        // Another thread may hold the lock while it waits for the manager.
        if let Ok(mut copies) = self.context.process.copies.try_lock() {
            copies.sweep();
        }
        self.context.slot.set_activity(Activity::Idle);
        let Some(source) = self
            .context
            .shared
            .take_event(self.context.settings.max_concurrency(), mask)
            .trying_to("wait for requests")?
        else {
            return Ok(());
        };
        self.context.leave_idleness();
        let had_room = match source {
            Source::Lifeline => {
                self.context.lifeline_closed();
                true
            }
            // epoll gives an event before a signal, so a worker can wake with one after it was replaced.
            source if self.context.slot.is_retired() && !self.context.shared.scoreboard.is_stopping() => {
                if !matches!(source, Source::Listener(index) if self.context.shared.arm_listener(index).is_ok())
                {
                    self.context.report(&FromChild::Rearm);
                }
                true
            }
            Source::Listener(index) => self.accept(index),
            Source::Parked(connection_id) => self.resume(connection_id),
        };
        if !had_room {
            poll::wait_interruptible(&self.context.shared.lifeline, MonoTime::now() + STAND_BACK, mask);
        }
        Ok(())
    }

    /// For a worker that is leaving a stopping pool: takes a connection that was parked after the
    /// manager last looked, if there is one.
    pub(crate) fn take_straggler(&mut self) -> bool {
        let scoreboard = self.context.shared.scoreboard;
        let is_waiting =
            |(connection_id, state)| matches!(state, SlotState::Waiting(_)).then_some(connection_id);
        scoreboard.is_stopping()
            && !scoreboard.is_manager_gone()
            && scoreboard
                .connection_slots()
                .find_map(|connection_slot| is_waiting(connection_slot.read()))
                .is_some_and(|connection_id| self.resume(connection_id))
    }

    /// Returns false if it should not be tried again at once.
    fn accept(&mut self, index: usize) -> bool {
        let (context, scoreboard) = (&*self.context, self.context.shared.scoreboard);
        let Some(listener) = context.shared.listeners.get(index).filter(|_| !scoreboard.is_drained(index))
        else {
            return true;
        };
        let doors_were_shut = scoreboard.is_stopping();
        let accepted = sys::socket::accept(&listener.socket);
        let is_empty = accepted
            .as_ref()
            .is_err_and(|error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::InvalidInput));
        if is_empty && doors_were_shut && !listener.is_tcp && !listener.is_private {
            scoreboard.set_drained(index);
            return true;
        }
        if context.shared.arm_listener(index).is_err() {
            context.report(&FromChild::Rearm);
        }
        match accepted {
            Ok(socket) => {
                if (!listener.is_private || is_gateway(context, &socket))
                    && admits(context, &socket, listener.is_tcp)
                {
                    self.prepare();
                    self.line = Some(Line::Own(socket));
                }
                true
            }
            Err(error) if sys::is_exhaustion(&error) => {
                lock(&context.process.copies).clear();
                context.report_exhaustion(Resource::Descriptors);
                false
            }
            // Someone else took it, or it was reset while it was queued.
            Err(error) => matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionAborted),
        }
    }

    /// Returns false if it should not be tried again at once.
    fn resume(&mut self, connection_id: ConnectionId) -> bool {
        self.prepare();
        let (line, parked_state) = match Line::resume(&self.context, connection_id, &mut self.exchanges.input)
        {
            Resumed::Held(line, parked_state) => (line, parked_state),
            Resumed::Nothing => return true,
            Resumed::NoRoom => {
                self.context.report_exhaustion(Resource::Descriptors);
                return false;
            }
        };
        let is_refused =
            parked_state.awaiting == Awaiting::Admission && !admits(&self.context, line.socket(), true);
        self.line = Some(line);
        match parked_state.awaiting {
            Awaiting::Admission if is_refused => self.close(),
            Awaiting::Admission => {}
            Awaiting::NextRequest => self.exchanges.keep = Some(true),
            Awaiting::FirstRequest | Awaiting::RestOfRequest => self.deadline = parked_state.deadline,
            Awaiting::Worker => (self.exchanges.keep, self.deadline) = (Some(true), parked_state.deadline),
            Awaiting::Close => {
                self.deadline = parked_state.deadline;
                self.discard_until_closed();
            }
        }
        true
    }

    fn prepare(&mut self) {
        self.exchanges.reset();
        // Back to the start of the buffer, which is warm in the cache.
        self.exchanges.input.reserve(INPUT_SIZE);
        self.deadline = MonoTime::now().deadline_after(self.context.settings.read_timeout);
    }
}

/// An abstract socket has no permissions, and the application believes what a gateway says of a client.
fn is_gateway(context: &WorkerContext, socket: &Socket) -> bool {
    let Ok(user) = getsockopt(socket, PeerCredentials).map(|peer| Uid::from_raw(peer.uid())) else {
        return false;
    };
    let is_known = user == Uid::effective() || context.shared.scoreboard.is_gateway_uid(user);
    if !is_known {
        log_at!(Warn, "refused a connection from user {user}: that socket is for the gateway alone");
    }
    is_known
}

/// Checks a new connection's peer, and tells the application of it.
fn admits(context: &WorkerContext, socket: &Socket, may_be_tcp: bool) -> bool {
    let needs_address =
        may_be_tcp && (!context.peers.is_open() || context.process.hooks.connection.is_some());
    // A peer whose address cannot be had has reset the connection already.
    let Ok(address) = needs_address.then(|| socket.peer_addr()).transpose() else { return false };
    let address = address.and_then(|address| address.as_socket());
    if let Some((peer, list)) =
        address.and_then(|peer| Some((peer.ip().to_canonical(), context.peers.refuses(peer.ip())?)))
    {
        log_at!(Warn, "refused a connection from {peer}: it is not in {list}");
        return false;
    }
    if let Some(hook) = &context.process.hooks.connection {
        hooks::notify("on_connection", || hook(Peer { address }));
    }
    true
}
