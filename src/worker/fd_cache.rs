//! A worker's own descriptors for parked connections, kept so that it asks the manager only once.

use std::sync::Arc;

use socket2::Socket;

use crate::ipc::APPLICATION_DESCRIPTORS;
use crate::ipc::scoreboard::Scoreboard;
use crate::ipc::scoreboard::connection_slot::ConnectionId;
use crate::sys::descriptor;

#[derive(Debug)]
pub(crate) struct Copies {
    scoreboard: Scoreboard,
    by_slot: Vec<Option<(ConnectionId, Arc<Socket>)>>,
    /// Slot `s` is kept at descriptor `first_number + s`.
    first_number: usize,
    /// The board's count of ended connections at the last sweep.
    swept_at: u64,
}

impl Copies {
    pub(crate) fn new(scoreboard: Scoreboard) -> Self {
        let first_number = APPLICATION_DESCRIPTORS.min(descriptor::limit() / 2);
        Self { scoreboard, by_slot: Vec::new(), first_number, swept_at: scoreboard.ended() }
    }

    pub(crate) fn get(&self, connection_id: ConnectionId) -> Option<Arc<Socket>> {
        self.by_slot
            .get(connection_id.index())?
            .as_ref()
            .filter(|(kept, _)| *kept == connection_id)
            .map(|(_, socket)| socket.clone())
    }

    /// Keeps a copy of `socket` if the open-files limit has room, and returns the descriptor to use.
    ///
    /// Workers that have a connection under one number share one entry in the event queue. If the
    /// application has taken that number, the next free one serves too, at the cost of another entry.
    pub(crate) fn keep(&mut self, connection_id: ConnectionId, socket: Socket) -> Arc<Socket> {
        self.forget(connection_id);
        let Ok(copy) = descriptor::duplicate_from(&socket, self.first_number + connection_id.index()) else {
            return Arc::new(socket);
        };
        let copy = Arc::new(Socket::from(copy));
        self.by_slot.resize(self.by_slot.len().max(connection_id.index() + 1), None);
        self.by_slot[connection_id.index()] = Some((connection_id, copy.clone()));
        copy
    }

    /// Closes whatever is kept for this ticket's slot.
    pub(crate) fn forget(&mut self, connection_id: ConnectionId) {
        self.by_slot.get_mut(connection_id.index()).map(Option::take);
    }

    /// Closes every copy, to make room. They can all be fetched again.
    pub(crate) fn clear(&mut self) {
        self.by_slot.clear();
    }

    /// Closes the copies of ended connections, once enough have ended to pay for the look.
    pub(crate) fn sweep(&mut self) {
        let ended = self.scoreboard.ended();
        if ended.wrapping_sub(self.swept_at) > self.by_slot.len() as u64 / 16 {
            self.swept_at = ended;
            for entry in &mut self.by_slot {
                entry.take_if(|(connection_id, _)| {
                    !self
                        .scoreboard
                        .connection_slot(connection_id.index())
                        .is_some_and(|connection_slot| connection_slot.has(*connection_id))
                });
            }
            while self.by_slot.pop_if(|entry| entry.is_none()).is_some() {}
        }
    }
}
