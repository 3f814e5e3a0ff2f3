//! The process table: spawning, signalling and removing the workers, gateways and tasks that templates
//! fork, and reading their messages. No message is trusted to be sensible.

mod child;
mod memory;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::mem;
use std::os::fd::AsFd;
use std::process::ExitStatus;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::unistd::Pid;

pub(super) use self::child::{Child, ChildState};
use self::memory::MemoryMeter;
use super::policy::{Event, GenerationId, KillReason, RetireReason};
use super::poller::{Poller, Token};
use super::sockets::{Parked, Sockets};
use super::templates::Template;
use super::{BURST, Events};
use crate::clock::MonoTime;
use crate::hooks::{self, DeathHook};
use crate::host;
use crate::ipc::{
    Activity, Channel, ChildId, ChildKind, ConnectionId, FromChild, Received, RecycleReason, RequestTable,
    ToChild, ToTemplate, WORKER_SLOTS, WorkerSlotId, message,
};
use crate::logging::log_at;
use crate::settings::LoopKind;
use crate::sys::{Ancillary, PidHandle, shared_memory, signal};

/// More messages than a channel's buffer holds.
const ALL_MESSAGES: usize = 16 * BURST;

pub(super) type ChildChannel = Channel<ToChild, FromChild>;
/// A child's exit status, or the reason why it never was a process.
pub(super) type Exit = Result<ExitStatus, String>;

/// Owns a [`Child`] from [`spawn`](Self::spawn) until [`remove`](Self::remove). In between, the policy's
/// actions change its state, and its messages become the policy's events.
pub(super) struct Children {
    table: BTreeMap<ChildId, Child>,
    poller: Poller,
    events: Events,
    loop_kind: LoopKind,
    on_worker_died: Option<DeathHook>,
    /// Requests for connections that the manager has not been sent yet.
    early_fetches: Vec<(ChildId, ConnectionId)>,
    status_requests: Vec<ChildId>,
    /// Children whose exit nobody will report.
    lost: Vec<ChildId>,
    /// Whether a worker may have consumed an event without arming its source again. Arming costs a system
    /// call for each parked connection, so it is done once for all such workers.
    needs_rearm: bool,
    memory: MemoryMeter,
}

impl Children {
    pub(super) fn new(poller: &Poller, events: &Events, kind: LoopKind, hook: Option<DeathHook>) -> Self {
        Self {
            table: BTreeMap::new(),
            poller: poller.clone(),
            events: events.clone(),
            loop_kind: kind,
            on_worker_died: hook,
            early_fetches: Vec::new(),
            status_requests: Vec::new(),
            lost: Vec::new(),
            needs_rearm: false,
            memory: MemoryMeter::default(),
        }
    }

    pub(super) fn get(&self, id: ChildId) -> Option<&Child> {
        self.table.get(&id)
    }

    /// Every child, oldest first.
    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = &Child> {
        self.table.values()
    }

    pub(super) fn serving_workers(&self) -> impl DoubleEndedIterator<Item = &Child> {
        self.iter().filter(|child| child.is_serving_worker())
    }

    /// The newest worker of `generation` that is idle, or else its newest.
    pub(super) fn idlest_worker(&self, generation: GenerationId) -> Option<ChildId> {
        let is_idle = |worker: &&Child| worker.slots.iter().all(|slot| slot.is_unused());
        let workers = self.serving_workers().filter(|worker| worker.generation == generation);
        workers.max_by_key(is_idle).map(|worker| worker.id)
    }

    pub(super) fn wake_shedder(&self) {
        self.iter().filter(|child| child.kind == ChildKind::Shedder).for_each(Child::wake);
    }

    pub(super) fn has_gateway(&self) -> bool {
        self.iter().any(|child| matches!(child.kind, ChildKind::Gateway { .. }))
    }

    pub(super) fn deadline(&self) -> MonoTime {
        let is_done = self.early_fetches.is_empty() && self.status_requests.is_empty();
        if is_done && self.lost.is_empty() { MonoTime::NEVER } else { MonoTime::PAST }
    }

    /// Has `template` fork a child. A template that has closed its channel gives `BrokenPipe`.
    pub(super) fn spawn(
        &mut self,
        id: ChildId,
        kind: ChildKind,
        template: &Template,
        sockets: &Sockets,
    ) -> io::Result<()> {
        let threads = if matches!(kind, ChildKind::Worker { .. }) { template.threads } else { 1 };
        let slot = self.free_slots(threads)?;
        let slots: Vec<_> = slot.row(threads).map(|id| sockets.shared.scoreboard.worker_slot(id)).collect();
        slots.iter().for_each(|slot| slot.clear());
        let (channel, child_end) = ChildChannel::pair()?;
        self.poller.add(&channel, Token::Child(id))?;
        let mut descriptors = vec![child_end.as_fd()];
        descriptors.extend(sockets.listeners_for(kind).iter().map(|listener| listener.socket.as_fd()));
        template.send(&ToTemplate::Fork { worker: id, kind, slot }, &descriptors)?;
        self.table.insert(id, Child::new(id, kind, template, channel, slot, slots));
        Ok(())
    }

    /// The first of the lowest `count` consecutive free slots on the scoreboard.
    fn free_slots(&self, count: u32) -> io::Result<WorkerSlotId> {
        let mut taken: Vec<_> = self.iter().flat_map(Child::slot_ids).map(|id| usize::from(id.0)).collect();
        taken.sort_unstable();
        let mut first = 0;
        for slot in taken {
            if slot < first + count as usize {
                first = slot + 1;
            }
        }
        let slot = (first + count as usize <= WORKER_SLOTS).then_some(WorkerSlotId(first as u16));
        slot.ok_or(io::Error::other("too many old workers have not exited yet"))
    }

    pub(super) fn admit(&mut self, id: ChildId) {
        if let Some(child) = self.table.get_mut(&id) {
            child.state = ChildState::Admitted { at: MonoTime::now() };
            child.send(&ToChild::Admit, None);
        }
    }

    pub(super) fn retire(&mut self, id: ChildId, reason: RetireReason) {
        if let (Some(child), RetireReason::Recycle(reason)) = (self.get(id), reason) {
            log_at!(Info, "recycling {child}: {}", reason.describe());
        }
        self.end(id, ChildState::Retired(reason));
    }

    pub(super) fn discard(&mut self, id: ChildId) {
        self.end(id, ChildState::Discarded);
    }

    pub(super) fn kill(&mut self, id: ChildId, reason: KillReason, die_timeout: Duration) {
        if let Some(child) = self.get(id) {
            child.log_kill(reason, die_timeout);
        }
        self.end(id, ChildState::Killed(reason));
    }

    /// Tells asynchronous workers of a stop at once. The drain may be waiting for their streams to end.
    pub(super) fn announce_stop(&self) {
        self.iter()
            .filter(|child| child.request_table.is_some())
            .for_each(|child| child.signal(signal::wake()));
    }

    fn end(&mut self, id: ChildId, state: ChildState) {
        if let Some(child) = self.table.get_mut(&id) {
            child.state = state;
            child.slots.iter().for_each(|slot| slot.retire());
            child.signal_state(self.loop_kind);
        }
    }

    /// Reads up to `limit` messages of one child.
    pub(super) fn read_messages(&mut self, id: ChildId, limit: usize, sockets: &mut Sockets) {
        for _ in 0..limit {
            let Some(child) = self.table.get_mut(&id) else { return };
            let Some(channel) = &child.channel else { return };
            match channel.try_receive() {
                Received::Nothing => return,
                Received::Closed => {
                    self.poller.remove(channel);
                    child.channel = None;
                    self.lost.extend(child.is_lost().then_some(id));
                    return self.events.push(Event::ChildExiting { child: id });
                }
                Received::Malformed => {
                    self.events.push(Event::ChildAtFault { child: id, reason: KillReason::Malformed })
                }
                // Building the status is expensive, so return to the event loop after each request.
                Received::Message(FromChild::Status, _) if child.may_read_status => {
                    return self.status_requests.push(id);
                }
                Received::Message(message, ancillary) => self.handle_message(id, message, ancillary, sockets),
            }
        }
    }

    fn handle_message(&mut self, id: ChildId, message: FromChild, extra: Ancillary, sockets: &mut Sockets) {
        let Some(child) = self.table.get_mut(&id) else { return };
        match message {
            FromChild::Hello if child.process.is_none() => {
                child.process = extra.sender.map(|pid| (pid, PidHandle::open(pid)));
                child.signal_state(self.loop_kind);
            }
            FromChild::Failed { reason } => child.failure = Some(message::reason(&reason)),
            FromChild::Ready => self.events.push(Event::ChildReady { child: id }),
            FromChild::WantsRecycle { reason } => self.events.push(Event::WantsRecycle { child: id, reason }),
            FromChild::Exiting => {
                child.has_finished = true;
                // The slots are marked as retired here, since the policy will send no `Retire`.
                child.slots.iter().for_each(|slot| slot.retire());
                self.events.push(Event::ChildExiting { child: id });
            }
            FromChild::RequestTable => {
                let file = extra.descriptors.into_iter().next().map(File::from);
                child.request_table = file.and_then(|file| RequestTable::open(&file).ok());
                // Without the table, the worker's requests could be neither timed nor shown.
                if child.request_table.is_none() {
                    self.events.push(Event::ChildAtFault { child: id, reason: KillReason::Malformed });
                }
            }
            FromChild::ReplaceWorker { slot } if child.kind == ChildKind::Supervisor => {
                let generation = child.generation;
                let is_meant = |it: &Child| it.generation == generation && it.slot_ids().any(|id| id == slot);
                for child in self.ids(is_meant) {
                    self.events.push(Event::WantsRecycle { child, reason: RecycleReason::Instance });
                }
            }
            FromChild::Credentials => child.send_credentials(),
            FromChild::Rearm => self.needs_rearm = true,
            FromChild::Fetch { connection_id } if !sockets.parked.has(connection_id) => {
                self.early_fetches.push((id, connection_id))
            }
            _ => {
                if let Some(channel) = &child.channel
                    && sockets.parked.handle_message(&message, extra, channel) == Parked::Lost
                {
                    child.signal(signal::wake());
                }
            }
        }
    }

    /// A `Fetch` can overtake the `Park` of the same connection, which comes by another channel. The `Park`
    /// was sent first, so once every channel has been read the connection is known, or never will be.
    pub(super) fn reply_to_early_fetches(&mut self, sockets: &mut Sockets) {
        let fetches = mem::take(&mut self.early_fetches);
        if fetches.iter().any(|&(_, connection_id)| !sockets.parked.has(connection_id)) {
            for id in self.ids(|_| true) {
                self.read_messages(id, ALL_MESSAGES, sockets);
            }
        }
        for (id, connection_id) in fetches {
            if let Some(channel) = self.get(id).and_then(|child| child.channel.as_ref()) {
                sockets.parked.send_descriptor(connection_id, channel);
            }
        }
    }

    pub(super) fn take_status_requests(&mut self) -> Vec<ChildId> {
        mem::take(&mut self.status_requests)
    }

    /// Sends the status in a file, since a large pool's would not fit in a message.
    pub(super) fn send_status(&self, id: ChildId, json: &str) {
        let file = shared_memory::memory_file("fcgi-pm status")
            .and_then(|mut file| file.write_all(json.as_bytes()).map(|()| file));
        if let Some(child) = self.get(id) {
            child.send(&ToChild::Status, file.ok().as_ref());
        }
    }

    pub(super) fn measure_memory(&mut self, now: MonoTime) {
        self.memory.measure(self.table.values_mut(), now);
    }

    pub(super) fn reopen_logs(&self) {
        for supervisor in self.iter().filter(|child| child.kind == ChildKind::Supervisor) {
            supervisor.send(&ToChild::ReopenLogs, None);
        }
    }

    pub(super) fn template_exited(&mut self, generation: GenerationId) {
        for child in self.table.values_mut().filter(|child| child.generation == generation) {
            child.is_orphan = true;
            self.lost.extend(child.is_lost().then_some(child.id));
        }
    }

    pub(super) fn take_lost(&mut self) -> Vec<ChildId> {
        mem::take(&mut self.lost)
    }

    /// Finds the child that an adopted zombie was, and kills a task's process group as its template would
    /// have. Call it before the zombie is reaped, while the pid cannot be reused.
    pub(super) fn find_orphan(&mut self, pid: Pid, sockets: &mut Sockets) -> Option<ChildId> {
        for id in self.ids(|child| child.process.is_none()) {
            self.read_messages(id, BURST, sockets);
        }
        let child = self.iter().rfind(|child| child.pid() == Some(pid))?;
        if matches!(child.kind, ChildKind::Task { .. }) {
            host::kill_group(pid, Signal::SIGKILL);
        }
        Some(child.id)
    }

    /// Cleans up after a child that has exited with a status, or that never was a process.
    pub(super) fn remove(&mut self, id: ChildId, exit: &Exit, sockets: &mut Sockets) -> Option<Child> {
        // The connections that it parked before it died belong to the pool.
        self.read_messages(id, ALL_MESSAGES, sockets);
        let child = self.table.remove(&id)?;
        child.channel.iter().for_each(|channel| self.poller.remove(channel));
        self.events.push(Event::ChildGone { child: id, reason: child.log_exit(exit) });
        match child.kind {
            ChildKind::Gateway { .. } => sockets.shared.scoreboard.set_gateway_uid(child.generation.0, None),
            ChildKind::Worker { .. } | ChildKind::Shedder => {
                // Asynchronous workers leave requests to any peer whose slot is not retired.
                child.slots.iter().for_each(|slot| slot.retire());
                sockets.parked.reset_held_by(|holder| child.slot_ids().any(|id| id == holder));
                self.needs_rearm |= !child.has_finished;
                if let (Some(hook), Some(death)) = (&mut self.on_worker_died, child.death(exit)) {
                    hooks::notify("on_worker_died", || hook(&death));
                }
            }
            _ => {}
        }
        Some(child)
    }

    /// Arms again the `EPOLLONESHOT` sources whose event a dead worker may have consumed.
    pub(super) fn rearm_if_needed(&mut self, sockets: &mut Sockets) {
        if !mem::take(&mut self.needs_rearm) {
            return;
        }
        sockets.parked.rearm();
        // An event that only woke the dead worker is still queued, and arming it again wakes nobody.
        let has_idle_thread = |worker: &&Child| worker.slots.iter().any(|it| it.activity() == Activity::Idle);
        if let Some(worker) = self.serving_workers().find(has_idle_thread) {
            worker.signal(signal::wake());
        }
    }

    fn ids(&self, predicate: impl Fn(&Child) -> bool) -> Vec<ChildId> {
        self.iter().filter(|child| predicate(child)).map(|child| child.id).collect()
    }
}
