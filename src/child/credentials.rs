//! How a gateway gets its TLS certificates and keys from the manager.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::ChildContext;
use crate::clock::MonoTime;
use crate::ipc::{Credentials, FromChild, MANAGER_TIMEOUT, Received, ToChild, Wire};

impl ChildContext {
    /// Asks the manager for this generation's certificates and keys.
    pub(crate) fn credentials(&self) -> io::Result<Credentials> {
        self.channel.send(&FromChild::Credentials, &[])?;
        let reply = self.channel.receive(MonoTime::now() + MANAGER_TIMEOUT);
        let Received::Message(ToChild::Credentials, mut ancillary) = reply else {
            return Err(io::ErrorKind::TimedOut.into());
        };
        let file = File::from(ancillary.descriptors.pop().ok_or(io::ErrorKind::NotFound)?);
        let mut bytes = vec![0; file.metadata()?.len() as usize];
        file.read_exact_at(&mut bytes, 0)?;
        Wire::take(&mut &bytes[..]).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }
}
