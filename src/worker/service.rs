//! What a gateway needs of the pool and the manager.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::WorkerContext;
use crate::clock::MonoTime;
use crate::ipc::SharedState;
use crate::ipc::channel::{MANAGER_TIMEOUT, Received};
use crate::ipc::message::{Credentials, FromChild, ToChild, Wire};
use crate::ipc::scoreboard::worker_slot::Activity;

impl WorkerContext {
    pub(crate) fn shared(&self) -> &SharedState {
        &self.shared
    }

    /// Asks the manager for this generation's certificates and keys.
    pub(crate) fn credentials(&self) -> io::Result<Credentials> {
        self.channel.send(&FromChild::Credentials, &[])?;
        let Received::Message(ToChild::Credentials, mut ancillary) =
            self.channel.receive(MonoTime::now() + MANAGER_TIMEOUT)
        else {
            return Err(io::ErrorKind::TimedOut.into());
        };
        let file = File::from(ancillary.descriptors.pop().ok_or(io::ErrorKind::NotFound)?);
        let mut bytes = vec![0; file.metadata()?.len() as usize];
        file.read_exact_at(&mut bytes, 0)?;
        Wire::take(&mut &bytes[..]).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    /// Says that it is ready, and waits for its generation to take over. Returns false if the manager
    /// has died meanwhile.
    pub(crate) fn report_service_ready(&self) -> bool {
        self.slot.set_activity(Activity::Idle);
        self.report_ready()
    }
}
