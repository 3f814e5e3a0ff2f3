//! Hearing workers and tasks. Nothing that they say is trusted to be sensible.

use std::io::Write;
use std::os::fd::AsFd;

use crate::clock::MonoTime;
use crate::ipc::channel::Received;
use crate::ipc::message::{self, ChildId, ChildKind, FromChild, RecycleReason, ToChild};
use crate::manager::policy::{Event, KillReason};
use crate::manager::sockets::parked::ChildChannel;
use crate::manager::{BURST, Manager, Mood};
use crate::sys::process::PidHandle;
use crate::sys::socket::Ancillary;
use crate::sys::{shared_memory, signal};

/// More messages than a channel's buffer holds.
pub(crate) const BACKLOG: usize = 16 * BURST;

impl Manager {
    pub(crate) fn hear_worker(&mut self, id: ChildId, limit: usize) {
        for _ in 0..limit {
            let Some(worker) = self.workers.get_mut(&id) else { return };
            match worker.channel.as_ref().map_or(Received::Nothing, ChildChannel::try_receive) {
                Received::Nothing => return,
                Received::Closed => {
                    self.poller.remove(worker.channel.take());
                    self.tell(Event::WorkerExiting { worker: id });
                    return self.forget_unborn();
                }
                Received::Malformed => {
                    self.tell(Event::WorkerAtFault { worker: id, why: KillReason::Malformed })
                }
                // A census is dear, so everything else gets a turn after each.
                Received::Message(FromChild::Status, _) if worker.child_kind == ChildKind::Status => {
                    return self.send_status(id);
                }
                Received::Message(report, ancillary) => self.worker_reported(id, report, ancillary),
            }
        }
    }

    fn worker_reported(&mut self, id: ChildId, report: FromChild, mut ancillary: Ancillary) {
        let Some(worker) = self.workers.get_mut(&id) else { return };
        match report {
            FromChild::Hello if worker.process.is_none() => {
                worker.process = ancillary.sender.map(|pid| (pid, PidHandle::open(pid)));
                self.enforce(id);
            }
            FromChild::Failed { reason } => worker.failure = Some(message::reason(&reason)),
            FromChild::Ready => self.tell(Event::WorkerReady { worker: id }),
            // The stop signal went to the whole process group, and the pool is to serve on for now.
            FromChild::WantsRecycle { reason: RecycleReason::Asked }
                if matches!(self.mood, Mood::Bowing { .. }) => {}
            FromChild::WantsRecycle { reason } => self.tell(Event::WorkerWantsRecycle { worker: id, reason }),
            FromChild::Exiting => {
                worker.has_left = true;
                // It is held to its word, since the policy will not order it to leave any more.
                worker.slots().for_each(|slot| slot.retire());
                self.tell(Event::WorkerExiting { worker: id });
            }
            FromChild::Status if matches!(worker.child_kind, ChildKind::Status | ChildKind::HttpStatus) => {
                self.send_status(id)
            }
            FromChild::Credentials => self.send_credentials(id),
            // Done once for however many ask, since it costs a call for each parked connection.
            FromChild::Rearm => self.needs_rearming = true,
            FromChild::Fetch { connection_id } if !self.resources.parked.has(connection_id) => {
                self.unmet_fetches.push((id, connection_id))
            }
            report => {
                let descriptor = ancillary.descriptors.pop();
                if worker
                    .channel
                    .as_ref()
                    .is_some_and(|channel| !self.resources.attend(&report, descriptor, channel))
                {
                    worker.signal(signal::wake());
                }
            }
        }
    }

    /// A fetch can overtake the `Park` of the same connection, which came by another channel. That
    /// was sent first, so after a round of all channels it is known, or never will be.
    pub(crate) fn answer_unmet_fetches(&mut self) {
        let fetches = std::mem::take(&mut self.unmet_fetches);
        if fetches.iter().any(|&(_, connection_id)| !self.resources.parked.has(connection_id)) {
            for id in self.select(|_| true) {
                self.hear_worker(id, BACKLOG);
            }
        }
        for (id, connection_id) in fetches {
            if let Some(channel) = self.workers.get(&id).and_then(|worker| worker.channel.as_ref()) {
                self.resources.parked.lend(connection_id, channel);
            }
        }
    }

    /// It goes in a file, since a large pool's would not fit in a message.
    fn send_status(&mut self, id: ChildId) {
        let json = self.census(MonoTime::now()).to_json();
        let file = shared_memory::memory_file("fcgi-pm status")
            .and_then(|mut file| file.write_all(json.as_bytes()).map(|()| file));
        if let Some(channel) = self.workers.get(&id).and_then(|worker| worker.channel.as_ref()) {
            let _ = channel.try_send(&ToChild::Status, file.as_ref().ok().map(AsFd::as_fd).as_slice());
        }
    }
}
