//! Waiting for the pool's next event, and taking the connection behind it.

use std::io::ErrorKind::{ConnectionAborted, InvalidInput, WouldBlock};
use std::time::Duration;

use nix::sys::signal::SigSet;
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::unistd::Uid;
use socket2::Socket;

use super::decoder::KeepAlive;
use super::socket::{ClientSocket, ResumeError};
use super::{Connection, INPUT_SIZE};
use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::hooks::{self, Peer};
use crate::ipc::{
    Activity, Awaiting, ConnectionId, FromChild, ParkedState, Resource, SlotState, Source, Waited,
};
use crate::logging::log_at;
use crate::sync::lock;
use crate::sys::{self, poll};
use crate::worker::WorkerContext;

/// How long a worker backs off when it cannot take a connection, so that it does not spin.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
/// After a failure, a canary waits until the manager gives it another turn, but no longer than this.
const CANARY_PAUSE: Duration = Duration::from_millis(100);

/// What a worker does after it has handled an event.
#[derive(PartialEq)]
pub(crate) enum Next {
    Continue,
    /// Trying again at once would fail in the same way.
    BackOff,
}

impl Connection {
    /// Waits for one event or signal, and takes the connection behind the event if there is one.
    pub(crate) fn take_event(&mut self, mask: &SigSet) -> Result<(), Error> {
        let context = &*self.context;
        let closed = context.shared.scoreboard.ended();
        // Another thread may hold the lock while it waits for the manager.
        if closed != self.swept_at
            && let Ok(mut fd_cache) = context.process.fd_cache.try_lock()
        {
            fd_cache.sweep();
            self.swept_at = closed;
        }
        context.slot.set_activity(Activity::Idle);
        let is_canary = context.is_canary();
        if is_canary && context.has_new_failure() {
            // A worker that fails fast would take most requests before the manager could judge it.
            poll::wait_interruptible(&context.shared.lifeline, MonoTime::now() + CANARY_PAUSE, mask);
            return Ok(());
        }
        // On standby, a canary would get no request.
        let event = context.shared.take_event(if is_canary { 1 } else { context.settings.max_loops() }, mask);
        let Some(source) = event.trying_to("wait for requests")? else { return Ok(()) };
        context.mark_reading();
        let next = match source {
            Source::Lifeline => {
                context.lifeline_closed();
                Next::Continue
            }
            // epoll gives an event before a signal, so a worker can wake with one after it was replaced.
            source if context.slot.is_retired() && !context.shared.scoreboard.is_stopping() => {
                if !matches!(source, Source::Listener(index) if context.shared.arm_listener(index).is_ok()) {
                    context.report(&FromChild::Rearm);
                }
                Next::Continue
            }
            Source::Listener(index) => self.accept(index),
            Source::Parked(id) => self.resume(id),
        };
        if next == Next::BackOff {
            poll::wait_interruptible(&self.context.shared.lifeline, MonoTime::now() + ACCEPT_BACKOFF, mask);
        }
        Ok(())
    }

    /// Takes a connection that was parked in a stopping pool after the manager's last check. A worker calls
    /// this before it exits, until it returns false.
    pub(crate) fn take_late_connection(&mut self) -> bool {
        let scoreboard = self.context.shared.scoreboard;
        if !scoreboard.is_stopping() || scoreboard.is_manager_gone() {
            return false;
        }
        let mut slots = scoreboard.connection_slots().map(|slot| slot.read());
        let waiting = slots.find(|(_, state)| matches!(state, SlotState::Waiting(_)));
        waiting.is_some_and(|(id, _)| self.resume(id) == Next::Continue)
    }

    pub(crate) fn accept(&mut self, index: usize) -> Next {
        let (context, scoreboard) = (&*self.context, self.context.shared.scoreboard);
        let Some(listener) = context.shared.listeners.get(index) else { return Next::Continue };
        if scoreboard.is_drained(index) {
            return Next::Continue;
        }
        let was_stopping = scoreboard.is_stopping();
        let accepted = sys::socket::accept(&listener.socket);
        let is_empty = accepted.as_ref().is_err_and(|it| matches!(it.kind(), WouldBlock | InvalidInput));
        if is_empty && was_stopping && !listener.is_tcp() && !listener.is_private() {
            scoreboard.set_drained(index);
            return Next::Continue;
        }
        if context.shared.arm_listener(index).is_err() {
            context.report(&FromChild::Rearm);
        }
        match accepted {
            Ok(socket) => {
                let queued_at = match scoreboard.accept_queue(index).count() {
                    Waited::No => MonoTime::NEVER,
                    Waited::Briefly => MonoTime::now(),
                    Waited::TooLong => MonoTime::now() - context.settings.queue_timeout,
                };
                let is_trusted = !listener.is_private() || is_gateway(context, &socket);
                if is_trusted && admits(context, &socket, listener.is_tcp()) {
                    self.prepare();
                    self.client = Some(ClientSocket::Local(socket));
                    self.queued_at = queued_at;
                }
                Next::Continue
            }
            Err(error) if sys::is_exhaustion(&error) => {
                lock(&context.process.fd_cache).clear();
                context.report_exhaustion(Resource::Descriptors);
                Next::BackOff
            }
            // Another worker took the connection, or it was reset while it was queued.
            Err(error) if matches!(error.kind(), WouldBlock | ConnectionAborted) => Next::Continue,
            Err(_) => Next::BackOff,
        }
    }

    fn resume(&mut self, id: ConnectionId) -> Next {
        self.resume_if(id, |_| true)
    }

    pub(crate) fn resume_if(&mut self, id: ConnectionId, is_wanted: impl Fn(&ParkedState) -> bool) -> Next {
        self.prepare();
        let (client, parked) =
            match ClientSocket::resume(&self.context, id, is_wanted, &mut self.decoder.input) {
                Ok(resumed) => resumed,
                Err(ResumeError::Gone) => return Next::Continue,
                Err(ResumeError::NoDescriptor) => {
                    self.context.report_exhaustion(Resource::Descriptors);
                    return Next::BackOff;
                }
            };
        self.client = Some(client);
        self.queued_at = parked.queued_at;
        match parked.awaiting {
            Awaiting::Admission if !self.is_admitted() => self.close(),
            Awaiting::Admission => {}
            Awaiting::NextRequest => self.decoder.keep_alive = KeepAlive::Keep,
            Awaiting::FirstRequest | Awaiting::RestOfRequest => self.deadline = Some(parked.deadline),
            Awaiting::Worker => {
                self.decoder.keep_alive = KeepAlive::Keep;
                self.deadline = Some(parked.deadline);
            }
            Awaiting::Close => {
                self.deadline = Some(parked.deadline);
                self.discard_until_closed();
            }
        }
        Next::Continue
    }

    /// Checks the peer of a connection that the manager has accepted.
    fn is_admitted(&self) -> bool {
        let Ok(socket) = self.socket() else { return false };
        (!self.is_from_gateway() || is_gateway(&self.context, socket)) && admits(&self.context, socket, true)
    }

    fn prepare(&mut self) {
        self.decoder.reset();
        // This goes back to the start of the buffer, which is warm in the cache.
        self.decoder.input.reserve(INPUT_SIZE);
        self.deadline = None;
    }
}

/// Checks the peer's user, since an abstract socket has no permissions and the application believes what a
/// gateway says of a client.
fn is_gateway(context: &WorkerContext, socket: &Socket) -> bool {
    let Ok(peer) = getsockopt(socket, PeerCredentials) else { return false };
    let user = Uid::from_raw(peer.uid());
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
    if let Some(peer) = address
        && let Some(list) = context.peers.refuses(peer.ip())
    {
        log_at!(Warn, "refused a connection from {}: it is not in {list}", peer.ip().to_canonical());
        return false;
    }
    if let Some(hook) = &context.process.hooks.connection {
        hooks::notify("on_connection", || hook(Peer { address }));
    }
    true
}
