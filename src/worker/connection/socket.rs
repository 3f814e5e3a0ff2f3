//! The socket of a worker's current connection, and how it is parked in the pool and resumed from there.

use std::net::Shutdown;
use std::os::fd::AsFd;
use std::sync::Arc;

use bytes::BytesMut;
use socket2::Socket;

use crate::clock::MonoTime;
use crate::ipc::{
    ConnectionId, ConnectionSlot, FromChild, MANAGER_TIMEOUT, ParkedState, Received, Resource, ToChild,
};
use crate::sync::lock;
use crate::worker::WorkerContext;

#[derive(Debug)]
pub(crate) enum ClientSocket {
    /// The connection has never been parked, so only this worker knows of it.
    Local(Socket),
    /// The connection has a scoreboard slot, which this worker holds.
    Pooled { socket: Arc<Socket>, slot: ConnectionSlot, id: ConnectionId },
}

/// Why a connection cannot be parked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ParkError {
    /// The pool has no slot or no descriptor for it.
    NoRoom,
    /// What it has sent so far cannot be saved.
    TooBig,
}

/// Why the event of a parked connection yields no connection.
pub(crate) enum ResumeError {
    /// The connection has closed, or another worker holds it for now.
    Gone,
    /// The worker could not get a descriptor for the connection, which stays parked.
    NoDescriptor,
}

impl ClientSocket {
    pub(crate) fn socket(&self) -> &Socket {
        match self {
            Self::Local(socket) => socket,
            Self::Pooled { socket, .. } => socket,
        }
    }

    /// Takes the parked connection `id` if it `is_wanted`, and puts its saved input in `input`.
    pub(crate) fn resume(
        context: &WorkerContext,
        id: ConnectionId,
        is_wanted: impl Fn(&ParkedState) -> bool,
        input: &mut BytesMut,
    ) -> Result<(Self, ParkedState), ResumeError> {
        let slot = context.shared.scoreboard.connection_slot(id.index()).ok_or(ResumeError::Gone)?;
        let parked = slot.claim(id, context.slot_id).ok_or(ResumeError::Gone)?;
        let put_back = || {
            slot.release(id, parked);
            context.report(&FromChild::Rearm);
            context.wake_manager_by(parked.deadline);
        };
        if !is_wanted(&parked) {
            put_back();
            return Err(ResumeError::Gone);
        }
        let socket = fetch(context, id).inspect_err(|error| match error {
            ResumeError::NoDescriptor => put_back(),
            ResumeError::Gone => _ = context.report(&FromChild::End { connection_id: id }),
        })?;
        let client = Self::Pooled { socket, slot, id };
        if parked.saved_len > 0 && context.shared.take_input(id, parked.saved_len, input).is_err() {
            client.close(context);
            return Err(ResumeError::Gone);
        }
        Ok((client, parked))
    }

    /// Hands the connection to the pool, with `saved_input` as what it has sent so far.
    pub(crate) fn park(
        self,
        context: &WorkerContext,
        parked: ParkedState,
        saved_input: &[u8],
    ) -> Result<(), (Self, ParkError)> {
        if context.is_request_fork() {
            return Err((self, ParkError::NoRoom));
        }
        context.clear_abort_handle();
        let (socket, slot, id) = match self {
            Self::Pooled { socket, slot, id } => (socket, slot, id),
            Self::Local(socket) => match register(context, &socket) {
                Ok((slot, id)) => (lock(&context.process.fd_cache).insert(id, socket), slot, id),
                Err(resource) => {
                    context.report_exhaustion(resource);
                    return Err((Self::Local(socket), ParkError::NoRoom));
                }
            },
        };
        if !saved_input.is_empty() && context.shared.save_input(id, saved_input).is_err() {
            return Err((Self::Pooled { socket, slot, id }, ParkError::TooBig));
        }
        slot.release(id, ParkedState { saved_len: saved_input.len(), ..parked });
        if context.shared.arm_parked(&socket, id, parked.awaiting).is_err() {
            context.report(&FromChild::Rearm);
        }
        context.wake_manager_by(parked.deadline);
        Ok(())
    }

    pub(crate) fn close(self, context: &WorkerContext) {
        context.clear_abort_handle();
        if let Self::Pooled { socket, id, .. } = self {
            // Other processes have duplicates, so the peer would not see a mere close.
            let _ = socket.shutdown(Shutdown::Both);
            lock(&context.process.fd_cache).remove(id);
            context.report(&FromChild::End { connection_id: id });
        }
    }
}

/// Gives a connection a scoreboard slot and the manager a duplicate of it, or says what was lacking.
fn register(context: &WorkerContext, socket: &Socket) -> Result<(ConnectionSlot, ConnectionId), Resource> {
    let (slot, connection_id) = context.shared.scoreboard.allocate(context.slot_id).ok_or(Resource::Slots)?;
    if context.channel.send(&FromChild::Park { connection_id }, &[socket.as_fd()]).is_err() {
        context.report(&FromChild::End { connection_id });
        return Err(Resource::Descriptors);
    }
    Ok((slot, connection_id))
}

/// Returns this worker's descriptor for a parked connection, which the first time comes from the manager.
fn fetch(context: &WorkerContext, id: ConnectionId) -> Result<Arc<Socket>, ResumeError> {
    let mut fd_cache = lock(&context.process.fd_cache);
    if let Some(socket) = fd_cache.get(id) {
        return Ok(socket);
    }
    if !context.report(&FromChild::Fetch { connection_id: id }) {
        return Err(ResumeError::NoDescriptor);
    }
    let deadline = MonoTime::now() + MANAGER_TIMEOUT;
    while let Received::Message(reply, mut ancillary) = context.channel.receive(deadline) {
        // Any other message is the late reply to a fetch that timed out.
        if let ToChild::Connection { connection_id, found } = reply
            && connection_id == id
        {
            return match ancillary.descriptors.pop() {
                Some(descriptor) => Ok(fd_cache.insert(id, descriptor.into())),
                None if found => {
                    fd_cache.clear();
                    Err(ResumeError::NoDescriptor)
                }
                None => Err(ResumeError::Gone),
            };
        }
    }
    Err(ResumeError::NoDescriptor)
}
