//! A worker's duplicate descriptors of parked connections, cached so that it asks the manager only once.

use std::sync::Arc;

use socket2::Socket;

use crate::ipc::{APPLICATION_DESCRIPTORS, ConnectionId, Scoreboard};
use crate::sys::descriptor;

#[derive(Debug)]
pub(crate) struct FdCache {
    scoreboard: Scoreboard,
    by_slot: Vec<Option<(ConnectionId, Arc<Socket>)>>,
    /// The connection of slot `s` is cached at descriptor `first_number + s`.
    first_number: usize,
    /// The scoreboard's count of closed connections at the last sweep.
    swept_at: u64,
}

impl FdCache {
    pub(crate) fn new(scoreboard: Scoreboard) -> Self {
        let first_number = APPLICATION_DESCRIPTORS.min(descriptor::limit() / 2);
        Self { scoreboard, by_slot: Vec::new(), first_number, swept_at: scoreboard.ended() }
    }

    pub(crate) fn get(&self, id: ConnectionId) -> Option<Arc<Socket>> {
        let (cached_id, socket) = self.by_slot.get(id.index())?.as_ref()?;
        (*cached_id == id).then(|| socket.clone())
    }

    /// Caches a duplicate of `socket` if the open-files limit has room, and returns the descriptor to use.
    ///
    /// Workers that have a connection under one number share one entry in the event queue. If the
    /// application has taken that number, the next free one serves too, at the cost of another entry.
    pub(crate) fn insert(&mut self, id: ConnectionId, socket: Socket) -> Arc<Socket> {
        self.remove(id);
        let Ok(duplicate) = descriptor::duplicate_from(&socket, self.first_number + id.index()) else {
            return Arc::new(socket);
        };
        let duplicate = Arc::new(Socket::from(duplicate));
        self.by_slot.resize(self.by_slot.len().max(id.index() + 1), None);
        self.by_slot[id.index()] = Some((id, duplicate.clone()));
        duplicate
    }

    /// Closes whatever is cached for this connection's slot.
    pub(crate) fn remove(&mut self, id: ConnectionId) {
        self.by_slot.get_mut(id.index()).map(Option::take);
    }

    /// Closes every cached descriptor, to make room. They can all be fetched again.
    pub(crate) fn clear(&mut self) {
        self.by_slot.clear();
    }

    /// Closes the descriptors of closed connections, once there are enough of those to pay for the scan.
    pub(crate) fn sweep(&mut self) {
        let ended = self.scoreboard.ended();
        if ended.wrapping_sub(self.swept_at) > self.by_slot.len() as u64 / 16 {
            self.swept_at = ended;
            for entry in &mut self.by_slot {
                entry.take_if(|(id, _)| !self.scoreboard.has_connection(*id));
            }
            while self.by_slot.pop_if(|entry| entry.is_none()).is_some() {}
        }
    }
}
