//! Hearing workers and tasks. Nothing that they say is trusted to be sensible.

use std::io::Write;
use std::os::fd::AsFd;

use crate::clock::Moment;
use crate::ipc::channel::Heard;
use crate::ipc::message::{self, Duty, Wear, WorkerId, WorkerOrder, WorkerReport};
use crate::manager::policy::{Event, Why};
use crate::manager::sockets::parked::WorkerChannel;
use crate::manager::{BURST, Manager, Mood};
use crate::sys::process::Handle;
use crate::sys::socket::Enclosures;
use crate::sys::{shared_memory, signal};

/// More messages than a channel's buffer holds.
pub(crate) const BACKLOG: usize = 16 * BURST;

impl Manager {
    pub(crate) fn hear_worker(&mut self, id: WorkerId, limit: usize) {
        for _ in 0..limit {
            let Some(worker) = self.workers.get_mut(&id) else { return };
            match worker.channel.as_ref().map_or(Heard::Nothing, WorkerChannel::try_receive) {
                Heard::Nothing => return,
                Heard::Closed => {
                    self.watch.remove(worker.channel.take());
                    self.tell(Event::WorkerLeaving { worker: id });
                    return self.forget_unborn();
                }
                Heard::Junk => self.tell(Event::WorkerAtFault { worker: id, why: Why::Junk }),
                // A census is dear, so everything else gets a turn after each.
                Heard::Message(WorkerReport::Status, _) if worker.duty == Duty::Status => {
                    return self.send_status(id);
                }
                Heard::Message(report, enclosures) => self.worker_reported(id, report, enclosures),
            }
        }
    }

    fn worker_reported(&mut self, id: WorkerId, report: WorkerReport, mut enclosures: Enclosures) {
        let Some(worker) = self.workers.get_mut(&id) else { return };
        match report {
            WorkerReport::Hello if worker.process.is_none() => {
                worker.process = enclosures.sender.map(|pid| (pid, Handle::open(pid)));
                self.enforce(id);
            }
            WorkerReport::Failed { reason } => worker.failure = Some(message::reason(&reason)),
            WorkerReport::Ready => self.tell(Event::WorkerReady { worker: id }),
            // The stop signal went to the whole process group, and the pool is to serve on for now.
            WorkerReport::Worn { wear: Wear::Asked } if matches!(self.mood, Mood::Bowing { .. }) => {}
            WorkerReport::Worn { wear } => self.tell(Event::WorkerWorn { worker: id, wear }),
            WorkerReport::Leaving => {
                worker.has_left = true;
                // It is held to its word, since the policy will not order it to leave any more.
                worker.seats().for_each(|seat| seat.retire());
                self.tell(Event::WorkerLeaving { worker: id });
            }
            WorkerReport::Status if matches!(worker.duty, Duty::Status | Duty::WebStatus) => {
                self.send_status(id)
            }
            WorkerReport::Credentials => self.send_credentials(id),
            // Done once for however many ask, since it costs a call for each parked connection.
            WorkerReport::Rearm => self.needs_rearming = true,
            WorkerReport::Fetch { ticket } if !self.premises.keeper.has(ticket) => {
                self.unmet_fetches.push((id, ticket))
            }
            report => {
                let descriptor = enclosures.descriptors.pop();
                if worker
                    .channel
                    .as_ref()
                    .is_some_and(|channel| !self.premises.attend(&report, descriptor, channel))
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
        if fetches.iter().any(|&(_, ticket)| !self.premises.keeper.has(ticket)) {
            for id in self.select(|_| true) {
                self.hear_worker(id, BACKLOG);
            }
        }
        for (id, ticket) in fetches {
            if let Some(channel) = self.workers.get(&id).and_then(|worker| worker.channel.as_ref()) {
                self.premises.keeper.lend(ticket, channel);
            }
        }
    }

    /// It goes in a file, since a large pool's would not fit in a message.
    fn send_status(&mut self, id: WorkerId) {
        let json = self.census(Moment::now()).to_json();
        let file = shared_memory::memory_file("fcgi-pm status")
            .and_then(|mut file| file.write_all(json.as_bytes()).map(|()| file));
        if let Some(channel) = self.workers.get(&id).and_then(|worker| worker.channel.as_ref()) {
            let _ = channel.try_send(&WorkerOrder::Status, file.as_ref().ok().map(AsFd::as_fd).as_slice());
        }
    }
}
