//! What a gateway needs of the pool and the manager.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::Site;
use crate::clock::Moment;
use crate::ipc::Pool;
use crate::ipc::channel::{Heard, PATIENCE};
use crate::ipc::message::{Credentials, Wire, WorkerOrder, WorkerReport};
use crate::ipc::scoreboard::worker_slot::Activity;

impl Site {
    pub(crate) fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Asks the manager for this generation's certificates and keys.
    pub(crate) fn credentials(&self) -> io::Result<Credentials> {
        self.channel.send(&WorkerReport::Credentials, &[])?;
        let Heard::Message(WorkerOrder::Credentials, mut enclosures) =
            self.channel.receive(Moment::now() + PATIENCE)
        else {
            return Err(io::ErrorKind::TimedOut.into());
        };
        let file = File::from(enclosures.descriptors.pop().ok_or(io::ErrorKind::NotFound)?);
        let mut bytes = vec![0; file.metadata()?.len() as usize];
        file.read_exact_at(&mut bytes, 0)?;
        Wire::take(&mut &bytes[..]).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    /// Says that it is ready, and waits for its generation to take over. Returns false if the manager
    /// has died meanwhile.
    pub(crate) fn report_for_service(&self) -> bool {
        self.seat.set_activity(Activity::Idle);
        self.report_for_duty()
    }
}
