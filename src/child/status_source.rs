//! How the status server and the gateway get the pool's status from the manager.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use socket2::Socket;

use super::ChildContext;
use crate::clock::MonoTime;
use crate::ipc::{FromChild, Received, ToChild};
use crate::status::{Status, server};

/// How long a request for the status waits for the manager.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

impl server::Source for ChildContext {
    fn is_ready(&self) -> bool {
        self.shared.scoreboard.is_ready()
    }

    fn status(&self) -> io::Result<Status> {
        // Discard any reply that came too late for an earlier request.
        while let Received::Message(..) = self.channel.try_receive() {}
        self.channel.send_within(STATUS_TIMEOUT, &FromChild::Status, &[])?;
        let reply = self.channel.receive(MonoTime::now() + STATUS_TIMEOUT);
        let Received::Message(ToChild::Status, mut ancillary) = reply else {
            return Err(io::ErrorKind::TimedOut.into());
        };
        let mut file = File::from(ancillary.descriptors.pop().ok_or(io::ErrorKind::OutOfMemory)?);
        let mut json = Vec::new();
        file.rewind()?;
        file.read_to_end(&mut json)?;
        Status::from_json(&json)
    }

    fn admits(&self, client: &Socket) -> bool {
        let Ok(peer) = client.peer_addr() else { return false };
        peer.as_socket().is_none_or(|peer| self.peers.refuses(peer.ip()).is_none())
    }

    fn must_exit(&self) -> bool {
        Self::must_exit(self)
    }

    fn lifeline(&self) -> BorrowedFd<'_> {
        self.shared.lifeline.as_fd()
    }
}
