//! A worker's lease on a shared instance: the way to connect to it, and a channel to the supervisor.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use super::Rendezvous;
use crate::clock::MonoTime;
use crate::ipc::{Channel, FromSupervisor, LeaseRequest, Received, ToSupervisor, WorkerSlotId};
use crate::program::fastcgi::connection::ProgramConnection;
use crate::program::fastcgi::private_socket::PrivateAddress;
use crate::sys::{poll, unix_diag};

/// How long the supervisor has to reply to a request about one process.
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);

/// A request for a lease that the supervisor has not granted yet, as the instance may still be starting.
pub(super) struct PendingLease(Channel<ToSupervisor, FromSupervisor>);

/// The instance runs for as long as a lease on it is open. Dropping the lease ends it.
pub(super) struct Lease {
    channel: Channel<ToSupervisor, FromSupervisor>,
    address: PrivateAddress,
    /// The instance's name in the log, as in `php-fpm8.2[4711]`.
    pub(super) name: String,
    /// Whether each connection is served by a process of its own, which the program replaces when it exits.
    pub(super) is_prefork: bool,
    has_asked_for_replacement: bool,
}

impl PendingLease {
    /// Asks for an instance that takes at least `concurrency` connections at once.
    pub(super) fn new(rendezvous: &Rendezvous, slot: WorkerSlotId, concurrency: u32) -> io::Result<Self> {
        let (channel, other_end) = Channel::pair()?;
        rendezvous.worker_end.send(&LeaseRequest::Open { slot, concurrency }, &[other_end.as_fd()])?;
        Ok(Self(channel))
    }

    pub(super) fn wait(self, deadline: MonoTime) -> LeaseOutcome {
        match self.0.receive(deadline) {
            Received::Nothing => LeaseOutcome::Pending(self),
            Received::Message(FromSupervisor::Granted { name, socket_name, is_prefork }, mut ancillary) => {
                let Some(file) = ancillary.descriptors.pop() else {
                    return LeaseOutcome::Refused("the worker is out of file descriptors".into());
                };
                let address = PrivateAddress { file, name: socket_name };
                LeaseOutcome::Granted(Lease {
                    channel: self.0,
                    address,
                    name,
                    is_prefork,
                    has_asked_for_replacement: false,
                })
            }
            Received::Message(FromSupervisor::Refused { reason }, _) => LeaseOutcome::Refused(reason),
            _ => LeaseOutcome::Lost,
        }
    }
}

pub(super) enum LeaseOutcome {
    Granted(Lease),
    Pending(PendingLease),
    /// The program cannot start, for this reason.
    Refused(String),
    /// The supervisor has died, and the next one must be asked.
    Lost,
}

impl Lease {
    pub(super) fn connect(&self) -> io::Result<ProgramConnection> {
        let socket = self.address.connect()?;
        socket.set_passcred(true)?;
        ProgramConnection::new(socket, None)
    }

    /// Whether the supervisor has died, or has another instance for a worker that cannot use this one.
    pub(super) fn is_outdated(&self) -> bool {
        poll::is_readable(&self.channel)
    }

    /// Asks for a new instance. This one serves on until that is ready. Returns whether this call asked.
    pub(super) fn replace_instance(&mut self, reason: &str) -> bool {
        !std::mem::replace(&mut self.has_asked_for_replacement, true)
            && self.channel.try_send(&ToSupervisor::ReplaceInstance { reason: reason.into() }, &[]).is_ok()
    }

    /// Has the process that holds `connection` killed, or else sent the stop signal, provided that it serves
    /// nobody else. Returns its pid if so. The connection must stay open meanwhile, which keeps that process
    /// from accepting another.
    pub(super) fn end_server(&self, connection: &ProgramConnection, kill: bool) -> Option<u32> {
        if !self.is_prefork {
            return None;
        }
        let pid = connection.writer.map_or(0, |pid| pid.as_raw().cast_unsigned());
        let socket = if pid == 0 { unix_diag::peer_inode(&connection.socket)? } else { 0 };
        // The reply comes by a channel of its own, so that a late one cannot be taken for another.
        let (replies, other_end) = Channel::<ToSupervisor, FromSupervisor>::pair().ok()?;
        let descriptors = [other_end.as_fd(), connection.socket.as_fd()];
        self.channel.try_send(&ToSupervisor::EndServer { pid, socket, kill }, &descriptors).ok()?;
        drop(other_end);
        match replies.receive(MonoTime::now() + REPLY_TIMEOUT) {
            Received::Message(FromSupervisor::Signalled { pid }, _) => Some(pid),
            _ => None,
        }
    }
}
