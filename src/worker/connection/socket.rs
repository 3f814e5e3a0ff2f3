//! The socket that a worker has in hand, and its passage to and from the pool.

use std::net::Shutdown;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::BytesMut;
use socket2::Socket;

use crate::clock::Moment;
use crate::ipc::channel::{Heard, PATIENCE};
use crate::ipc::message::{Shortage, WorkerOrder, WorkerReport};
use crate::ipc::scoreboard::connection_slot::{Note, Slot, Ticket};
use crate::sys;
use crate::worker::context::{Site, lock};

#[derive(Debug)]
pub(crate) enum Line {
    /// Only this worker knows of it.
    Own(Socket),
    /// It has a slot, which this worker holds.
    Pooled { socket: Arc<Socket>, slot: Slot, ticket: Ticket },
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
    Held(Line, Note),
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

    /// Takes the connection that `ticket` names, and puts its stash in `input`.
    pub(crate) fn resume(site: &Site, ticket: Ticket, input: &mut BytesMut) -> Resumed {
        let Some(slot) = site.pool.board.slot(ticket.index()) else { return Resumed::Nothing };
        let Some(note) = slot.claim(ticket, site.seat_id) else { return Resumed::Nothing };
        let socket = match fetch(site, ticket) {
            Ok(socket) => socket,
            Err(Missing::ForNow) => {
                slot.release(ticket, note);
                site.report(&WorkerReport::Rearm);
                site.wake_manager_by(note.deadline);
                return Resumed::NoRoom;
            }
            Err(Missing::ForGood) => {
                site.report(&WorkerReport::End { ticket });
                return Resumed::Nothing;
            }
        };
        let line = Self::Pooled { socket, slot, ticket };
        if note.stashed > 0 && site.pool.take_stash(ticket, note.stashed, input).is_err() {
            line.close(site);
            return Resumed::Nothing;
        }
        Resumed::Held(line, note)
    }

    /// Hands the connection to the pool, with `stash` as what it has sent so far.
    pub(crate) fn park(self, site: &Site, note: Note, stash: &[u8]) -> Result<(), (Self, Unparked)> {
        if site.is_copy.load(Ordering::Relaxed) {
            return Err((self, Unparked::NoRoom));
        }
        site.untether();
        let (socket, slot, ticket) = match self {
            Self::Pooled { socket, slot, ticket } => (socket, slot, ticket),
            Self::Own(socket) => {
                let Some((slot, ticket)) = site.pool.board.reserve(site.seat_id) else {
                    site.report_shortage(Shortage::Slots);
                    return Err((Self::Own(socket), Unparked::NoRoom));
                };
                if site.report_with(&WorkerReport::Park { ticket }, &[socket.as_fd()]).is_err() {
                    site.report(&WorkerReport::End { ticket });
                    site.report_shortage(Shortage::Descriptors);
                    return Err((Self::Own(socket), Unparked::NoRoom));
                }
                (lock(&site.copies).keep(ticket, socket), slot, ticket)
            }
        };
        if !stash.is_empty() && site.pool.write_stash(ticket, stash).is_err() {
            return Err((Self::Pooled { socket, slot, ticket }, Unparked::TooBig));
        }
        slot.release(ticket, Note { stashed: stash.len(), ..note });
        if site.pool.arm_parked(&socket, ticket, note.awaiting).is_err() {
            site.report(&WorkerReport::Rearm);
        }
        site.wake_manager_by(note.deadline);
        Ok(())
    }

    pub(crate) fn close(self, site: &Site) {
        site.untether();
        if let Self::Pooled { socket, ticket, .. } = self {
            // Other processes have copies, so closing ours would not be seen.
            let _ = socket.shutdown(Shutdown::Both);
            lock(&site.copies).forget(ticket);
            site.report(&WorkerReport::End { ticket });
        }
    }

    /// Closes so that what was sent cannot pass for a whole response.
    pub(crate) fn cut(self, site: &Site) {
        sys::socket::reset(self.socket());
        self.close(site);
    }
}

enum Missing {
    ForNow,
    ForGood,
}

/// This worker's descriptor for a parked connection, asked of the manager the first time.
fn fetch(site: &Site, ticket: Ticket) -> Result<Arc<Socket>, Missing> {
    let mut copies = lock(&site.copies);
    if let Some(socket) = copies.get(ticket) {
        return Ok(socket);
    }
    site.report_with(&WorkerReport::Fetch { ticket }, &[]).map_err(|_| Missing::ForNow)?;
    let deadline = Moment::now() + PATIENCE;
    loop {
        match site.channel.receive(deadline) {
            Heard::Message(WorkerOrder::Connection { ticket: answered, found }, mut enclosures)
                if answered == ticket =>
            {
                return match enclosures.descriptors.pop() {
                    Some(descriptor) => Ok(copies.keep(ticket, descriptor.into())),
                    None if found => {
                        copies.clear();
                        Err(Missing::ForNow)
                    }
                    None => Err(Missing::ForGood),
                };
            }
            // The late answer to a fetch that we gave up on.
            Heard::Message(..) => {}
            Heard::Nothing | Heard::Junk | Heard::Closed => return Err(Missing::ForNow),
        }
    }
}
