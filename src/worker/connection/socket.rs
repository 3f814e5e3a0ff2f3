//! The socket that a worker has in hand, and its passage to and from the pool.

use std::net::Shutdown;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::BytesMut;
use socket2::Socket;

use crate::clock::MonoTime;
use crate::ipc::channel::{MANAGER_TIMEOUT, Received};
use crate::ipc::message::{FromChild, Resource, ToChild};
use crate::ipc::scoreboard::connection_slot::{ConnectionId, ConnectionSlot, ParkedState};
use crate::sync::lock;
use crate::sys;
use crate::worker::context::WorkerContext;

#[derive(Debug)]
pub(crate) enum Line {
    /// Only this worker knows of it.
    Own(Socket),
    /// It has a slot, which this worker holds.
    Pooled { socket: Arc<Socket>, connection_slot: ConnectionSlot, connection_id: ConnectionId },
}

/// Why a connection stays in this worker's hands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unparked {
    /// The pool has no slot or no descriptor for it.
    NoRoom,
    /// What it has sent so far cannot be stashed.
    TooBig,
}

/// The outcome of taking a parked connection's event.
pub(crate) enum Resumed {
    Held(Line, ParkedState),
    /// The event was stale, or the connection is someone else's for now.
    Nothing,
    /// There was no descriptor to spare, so it was put back.
    NoRoom,
}

impl Line {
    pub(crate) fn socket(&self) -> &Socket {
        match self {
            Self::Own(socket) => socket,
            Self::Pooled { socket, .. } => socket,
        }
    }

    /// Takes the connection that `connection_id` names, and puts its stash in `input`.
    pub(crate) fn resume(
        context: &WorkerContext,
        connection_id: ConnectionId,
        input: &mut BytesMut,
    ) -> Resumed {
        let Some(connection_slot) = context.shared.scoreboard.connection_slot(connection_id.index()) else {
            return Resumed::Nothing;
        };
        let Some(parked_state) = connection_slot.claim(connection_id, context.slot_id) else {
            return Resumed::Nothing;
        };
        let socket = match fetch(context, connection_id) {
            Ok(socket) => socket,
            Err(Missing::ForNow) => {
                connection_slot.release(connection_id, parked_state);
                context.report(&FromChild::Rearm);
                context.wake_manager_by(parked_state.deadline);
                return Resumed::NoRoom;
            }
            Err(Missing::ForGood) => {
                context.report(&FromChild::End { connection_id });
                return Resumed::Nothing;
            }
        };
        let line = Self::Pooled { socket, connection_slot, connection_id };
        if parked_state.saved_len > 0
            && context.shared.take_saved_input(connection_id, parked_state.saved_len, input).is_err()
        {
            line.close(context);
            return Resumed::Nothing;
        }
        Resumed::Held(line, parked_state)
    }

    /// Hands the connection to the pool, with `saved_input` as what it has sent so far.
    pub(crate) fn park(
        self,
        context: &WorkerContext,
        parked_state: ParkedState,
        saved_input: &[u8],
    ) -> Result<(), (Self, Unparked)> {
        if context.process.is_request_fork.load(Ordering::Relaxed) {
            return Err((self, Unparked::NoRoom));
        }
        context.untether();
        let (socket, connection_slot, connection_id) = match self {
            Self::Pooled { socket, connection_slot, connection_id } => {
                (socket, connection_slot, connection_id)
            }
            Self::Own(socket) => {
                let Some((connection_slot, connection_id)) =
                    context.shared.scoreboard.allocate(context.slot_id)
                else {
                    context.report_exhaustion(Resource::Slots);
                    return Err((Self::Own(socket), Unparked::NoRoom));
                };
                if context.channel.send(&FromChild::Park { connection_id }, &[socket.as_fd()]).is_err() {
                    context.report(&FromChild::End { connection_id });
                    context.report_exhaustion(Resource::Descriptors);
                    return Err((Self::Own(socket), Unparked::NoRoom));
                }
                (lock(&context.process.copies).keep(connection_id, socket), connection_slot, connection_id)
            }
        };
        if !saved_input.is_empty() && context.shared.save_input(connection_id, saved_input).is_err() {
            return Err((Self::Pooled { socket, connection_slot, connection_id }, Unparked::TooBig));
        }
        connection_slot.release(connection_id, ParkedState { saved_len: saved_input.len(), ..parked_state });
        if context.shared.arm_parked(&socket, connection_id, parked_state.awaiting).is_err() {
            context.report(&FromChild::Rearm);
        }
        context.wake_manager_by(parked_state.deadline);
        Ok(())
    }

    pub(crate) fn close(self, context: &WorkerContext) {
        context.untether();
        if let Self::Pooled { socket, connection_id, .. } = self {
            // Other processes have copies, so closing ours would not be seen.
            let _ = socket.shutdown(Shutdown::Both);
            lock(&context.process.copies).forget(connection_id);
            context.report(&FromChild::End { connection_id });
        }
    }

    /// Closes so that what was sent cannot pass for a whole response.
    pub(crate) fn cut(self, context: &WorkerContext) {
        sys::socket::reset(self.socket());
        self.close(context);
    }
}

enum Missing {
    ForNow,
    ForGood,
}

/// This worker's descriptor for a parked connection, asked of the manager the first time.
fn fetch(context: &WorkerContext, connection_id: ConnectionId) -> Result<Arc<Socket>, Missing> {
    let mut copies = lock(&context.process.copies);
    if let Some(socket) = copies.get(connection_id) {
        return Ok(socket);
    }
    context.channel.send(&FromChild::Fetch { connection_id }, &[]).map_err(|_| Missing::ForNow)?;
    let deadline = MonoTime::now() + MANAGER_TIMEOUT;
    loop {
        match context.channel.receive(deadline) {
            Received::Message(ToChild::Connection { connection_id: answered, found }, mut ancillary)
                if answered == connection_id =>
            {
                return match ancillary.descriptors.pop() {
                    Some(descriptor) => Ok(copies.keep(connection_id, descriptor.into())),
                    None if found => {
                        copies.clear();
                        Err(Missing::ForNow)
                    }
                    None => Err(Missing::ForGood),
                };
            }
            // The late answer to a fetch that we gave up on.
            Received::Message(..) => {}
            Received::Nothing | Received::Malformed | Received::Closed => return Err(Missing::ForNow),
        }
    }
}
