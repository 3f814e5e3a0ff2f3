//! Parked connections. The manager keeps a descriptor of each idle keep-alive connection, so that it outlives
//! the worker that accepted it, and closes the ones that time out.

use std::collections::HashMap;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use socket2::Socket;

use super::exhaustion::Exhaustion;
use crate::clock::MonoTime;
use crate::ipc::{
    Awaiting, ConnectionId, ConnectionSlot, FromChild, ParkedState, Resource, SharedState, SlotState,
    ToChild, WorkerSlotId,
};
use crate::logging::log_at;
use crate::manager::children::ChildChannel;
use crate::settings::Settings;
use crate::sys::{self, Ancillary, descriptor};

/// How long a connection whose time is up is spared because it has input that no worker has read.
const UNREAD_INPUT_GRACE: Duration = Duration::from_secs(1);
/// Descriptors kept free for templates, control clients and files.
const SPARE_DESCRIPTORS: usize = 24;
/// A worker costs a channel and a pidfd, and during a reload there are twice as many workers.
const DESCRIPTORS_PER_WORKER: usize = 4;

/// Owns the manager's descriptor of every parked connection, and limits how many there may be. Call
/// [`set_limits`](Self::set_limits) before the first worker starts.
pub(crate) struct ParkedConnections {
    shared: Arc<SharedState>,
    pub(super) exhaustion: Exhaustion,
    /// The connections, by slot index.
    held: HashMap<usize, (ConnectionId, Socket)>,
    /// How many descriptors the process had open with no worker and no connection.
    baseline: usize,
    /// How many slots the settings ask for.
    wanted: usize,
    /// How many descriptors are needed for other things than connections.
    reserved: usize,
    /// How many slots may be in use now. The scoreboard has the same number, but workers can corrupt that.
    pub(super) capacity: usize,
}

/// Whether the manager has the descriptor of a connection that a worker has parked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Parked {
    Intact,
    /// The manager had no room for it, and the worker must be woken to close its own descriptor.
    Lost,
}

/// What waits for a worker among the parked connections.
pub(crate) struct Queued {
    /// Since when the oldest request has waited.
    pub(crate) oldest: MonoTime,
    /// Whether a connection only needs to be read and closed.
    pub(crate) has_cleanup: bool,
}

impl Queued {
    const NONE: Self = Self { oldest: MonoTime::NEVER, has_cleanup: false };

    fn add(&mut self, queued_at: MonoTime) {
        if queued_at == MonoTime::PAST {
            self.has_cleanup = true;
        } else {
            self.oldest = self.oldest.min(queued_at);
        }
    }
}

impl ParkedConnections {
    pub(super) fn new(shared: Arc<SharedState>) -> Self {
        let baseline = descriptor::count_open().unwrap_or(64);
        let (exhaustion, held) = (Exhaustion::default(), HashMap::new());
        Self { shared, exhaustion, held, baseline, wanted: 0, reserved: 0, capacity: 0 }
    }

    /// Fits the number of slots to the settings, and to what the open-files limit leaves beside `workers`.
    pub(crate) fn set_limits(&mut self, settings: &Settings, workers: u32) {
        self.wanted = settings.max_connections as usize;
        self.reserved = self.baseline + SPARE_DESCRIPTORS + DESCRIPTORS_PER_WORKER * workers as usize;
        descriptor::raise_hard_limit(settings.open_files.unwrap_or(0));
        self.fit_open_files_limit();
    }

    fn fit_open_files_limit(&mut self) {
        // With no manager this process is also the worker, whose duplicates lie above the application's.
        descriptor::raise_limit(self.wanted + self.reserved.max(crate::ipc::APPLICATION_DESCRIPTORS));
        self.set_capacity(self.wanted.min(descriptor::limit().saturating_sub(self.reserved)));
    }

    fn set_capacity(&mut self, capacity: usize) {
        self.capacity = capacity;
        self.shared.scoreboard.set_capacity(capacity);
    }

    pub(super) fn recover_from_exhaustion(&mut self, now: MonoTime) {
        if self.exhaustion.expire(now) {
            self.fit_open_files_limit();
            self.rearm();
        }
    }

    /// Acts on a worker's message if it is about a connection.
    pub(crate) fn handle_message(
        &mut self,
        message: &FromChild,
        mut ancillary: Ancillary,
        channel: &ChildChannel,
    ) -> Parked {
        match *message {
            FromChild::Park { connection_id: id } => return self.park(id, ancillary.descriptors.pop()),
            FromChild::Fetch { connection_id: id } => self.send_descriptor(id, channel),
            FromChild::End { connection_id: id } => self.end(id),
            FromChild::Rearm => self.rearm(),
            FromChild::Exhausted { resource } => self.exhaustion.record(resource),
            // `WakeupChanged` has done its job by waking the manager.
            _ => {}
        }
        Parked::Intact
    }

    fn park(&mut self, id: ConnectionId, descriptor: Option<OwnedFd>) -> Parked {
        let Some(slot) = self.connection_slot(id) else { return Parked::Intact };
        let Some(descriptor) = descriptor else {
            self.exhaustion.record(Resource::Descriptors);
            self.set_capacity(self.held.len());
            self.free(slot);
            self.shared.scoreboard.request_sweep();
            return Parked::Lost;
        };
        self.hold(id, descriptor.into());
        Parked::Intact
    }

    fn hold(&mut self, id: ConnectionId, socket: Socket) {
        // Only a corrupt scoreboard gives away a slot that is in use.
        if let Some((_, displaced)) = self.held.insert(id.index(), (id, socket)) {
            sys::socket::reset(&displaced);
        }
    }

    /// How many connections are parked.
    pub(crate) fn count(&self) -> usize {
        self.held.len()
    }

    /// How many connections wait for a worker, in the listeners' queues or parked. `None` if the kernel
    /// will not tell of one of the queues.
    pub(crate) fn waiting(&self) -> Option<u32> {
        let listeners = self.shared.listeners.iter().enumerate();
        let open = listeners.filter(|&(index, _)| !self.shared.scoreboard.is_drained(index));
        let queued: Option<u32> = open.map(|(_, it)| sys::queue::length(&it.socket, it.is_tcp())).sum();
        if !sys::poll::is_readable(&self.shared.queue) {
            return queued;
        }
        let needs_worker = |id: ConnectionId| match self.connection_slot(id).map(|slot| slot.read().1) {
            Some(SlotState::Waiting(awaiting)) => self.needs_worker(id, awaiting),
            _ => false,
        };
        Some(queued? + self.held.values().filter(|(id, _)| needs_worker(*id)).count() as u32)
    }

    pub(crate) fn has(&self, id: ConnectionId) -> bool {
        self.socket(id).is_some()
    }

    /// Replies to a worker's `Fetch`.
    pub(crate) fn send_descriptor(&self, id: ConnectionId, channel: &ChildChannel) {
        let socket = self.socket(id).map(AsFd::as_fd);
        let reply = ToChild::Connection { connection_id: id, found: socket.is_some() };
        if channel.try_send(&reply, socket.as_slice()).is_err() {
            // Without the descriptor, the worker puts the connection back.
            let _ = channel.try_send(&reply, &[]);
        }
    }

    /// Forgets a connection that a worker has ended.
    fn end(&mut self, id: ConnectionId) {
        if let Some(slot) = self.connection_slot(id) {
            self.free(slot);
        }
    }

    /// Parks a connection that the manager accepted itself, in a slot that it has allocated.
    pub(crate) fn adopt(
        &mut self,
        slot: ConnectionSlot,
        id: ConnectionId,
        socket: Socket,
        now: MonoTime,
        queued_at: MonoTime,
        deadline: MonoTime,
    ) {
        self.hold(id, socket);
        let awaiting = Awaiting::Admission;
        self.release(slot, id, ParkedState { awaiting, deadline, last_active: now, queued_at, saved_len: 0 });
        self.shared.scoreboard.advance_wakeup(deadline);
    }

    /// Accepts and parks a connection that has been queued `since` then. Returns false if there is none, or no
    /// room: half of the slots are left for keep-alive connections.
    pub(crate) fn adopt_queued(&mut self, index: usize, since: MonoTime, deadline: MonoTime) -> bool {
        let (scoreboard, listener) = (self.shared.scoreboard, &self.shared.listeners[index].socket);
        if self.held.len() >= self.capacity / 2 {
            return false;
        }
        let Some((slot, id)) = scoreboard.allocate(WorkerSlotId::MANAGER) else { return false };
        // Workers share the flag, and one that cleared it would leave the manager waiting here.
        let Ok(socket) = listener.set_nonblocking(true).and_then(|()| sys::socket::accept(listener)) else {
            scoreboard.free(slot);
            return false;
        };
        scoreboard.accept_queue(index).count();
        // A connection that has sent nothing is not waiting yet.
        let queued_at = if sys::socket::has_input(&socket) { since } else { MonoTime::NEVER };
        self.adopt(slot, id, socket, since, queued_at, deadline);
        true
    }

    /// Marks the connections that have begun to wait for a worker. Those that were parked after `last_check`
    /// are left for the next call, so that a pool that is full but quick is hardly disturbed.
    pub(crate) fn mark_queued(&mut self, last_check: MonoTime, now: MonoTime) -> Queued {
        let (mut queued, mut unmarked, mut watched) = (Queued::NONE, Vec::new(), Vec::new());
        for (id, socket) in self.held.values() {
            let Some(slot) = self.connection_slot(*id) else { continue };
            let (_, SlotState::Waiting(awaiting)) = slot.read() else { continue };
            let state = slot.parked_state(awaiting);
            queued.add(state.queued_at);
            if state.queued_at == MonoTime::NEVER && state.last_active <= last_check {
                let at_once =
                    if awaiting == Awaiting::Worker { PollFlags::POLLOUT } else { PollFlags::empty() };
                watched.push(PollFd::new(socket.as_fd(), PollFlags::POLLIN | at_once));
                unmarked.push((slot, *id));
            }
        }
        let _ = sys::poll::wait_any(&mut watched, MonoTime::PAST);
        let is_ready: Vec<_> = watched.iter().map(|entry| entry.any() == Some(true)).collect();
        for ((slot, id), _) in unmarked.into_iter().zip(is_ready).filter(|&(_, is_ready)| is_ready) {
            let Some(mut state) = slot.claim(id, WorkerSlotId::MANAGER) else { continue };
            // A worker may have served the connection since the poll. What is readable with no input has closed.
            let is_readable = self.socket(id).is_some_and(sys::poll::is_readable);
            if self.needs_worker(id, state.awaiting) {
                state.queued_at = now;
            } else if is_readable && state.awaiting != Awaiting::Worker {
                state.queued_at = MonoTime::PAST;
            }
            queued.add(state.queued_at);
            self.release(slot, id, state);
        }
        queued
    }

    /// Resets the connections that a dead worker was serving.
    pub(crate) fn reset_held_by(&mut self, is_its_slot: impl Fn(WorkerSlotId) -> bool) {
        for slot in self.shared.scoreboard.connection_slots() {
            let (id, SlotState::Held(holder)) = slot.read() else { continue };
            if is_its_slot(holder) {
                if let Some(socket) = self.socket(id) {
                    sys::socket::reset(socket);
                }
                self.free(slot);
            }
        }
    }

    /// Arms every listener and waiting connection, since a worker may have died after taking an
    /// event. A duplicate event does no harm.
    pub(crate) fn rearm(&mut self) {
        self.shared.standby.reset_count();
        let listeners = (0..self.shared.listeners.len()).map(|index| self.shared.arm_listener(index));
        let parked = self.held.values().filter_map(|(id, socket)| match self.connection_slot(*id)?.read() {
            (_, SlotState::Waiting(awaiting)) => Some(self.shared.arm_parked(socket, *id, awaiting)),
            _ => None,
        });
        if listeners.chain(parked).filter(Result::is_err).count() > 0 {
            // They are armed again when the shortage ends.
            self.exhaustion.record(Resource::Descriptors);
        }
    }

    /// Ends the connections whose own time is up, and returns the next deadline.
    pub(crate) fn expire(&mut self, now: MonoTime) -> MonoTime {
        // Only a corrupt scoreboard frees a slot behind our back.
        let scoreboard = self.shared.scoreboard;
        for (_, (_, socket)) in self.held.extract_if(|_, (id, _)| !scoreboard.has_connection(*id)) {
            sys::socket::reset(&socket);
        }
        self.end_overdue(now, "at the read timeout", |state| state.deadline).unwrap_or(MonoTime::NEVER)
    }

    /// Ends each silent connection for which `deadline` has come. Returns the earliest deadline of
    /// those that still wait, if any do.
    pub(crate) fn end_overdue(
        &mut self,
        now: MonoTime,
        when: &str,
        deadline: impl Fn(&ParkedState) -> MonoTime,
    ) -> Option<MonoTime> {
        let mut next = None::<MonoTime>;
        for slot in self.shared.scoreboard.connection_slots() {
            let (id, SlotState::Waiting(awaiting)) = slot.read() else { continue };
            let mut due = deadline(&slot.parked_state(awaiting));
            if due <= now && self.has(id) {
                let Some(state) = slot.claim(id, WorkerSlotId::MANAGER) else { continue };
                // A worker may have served the connection since the deadline was read.
                due = deadline(&state);
                if due <= now && !self.needs_worker(id, state.awaiting) {
                    log_close(state.awaiting, when);
                    self.free(slot);
                    continue;
                }
                self.release(slot, id, state);
            }
            let due = if due <= now { now + UNREAD_INPUT_GRACE } else { due };
            next = Some(next.map_or(due, |next| next.min(due)));
        }
        next
    }

    /// Whether the connection is only waiting because every worker is busy.
    fn needs_worker(&self, id: ConnectionId, awaiting: Awaiting) -> bool {
        self.socket(id).is_some_and(|socket| match awaiting {
            Awaiting::Close => false,
            Awaiting::Worker => sys::poll::wait(socket, PollFlags::POLLOUT, MonoTime::PAST)
                .is_ok_and(|ready| !ready.is_empty()),
            _ => sys::socket::has_input(socket),
        })
    }

    fn release(&mut self, slot: ConnectionSlot, id: ConnectionId, state: ParkedState) {
        slot.release(id, state);
        if self.socket(id).is_some_and(|socket| self.shared.arm_parked(socket, id, state.awaiting).is_err()) {
            self.exhaustion.record(Resource::Descriptors);
        }
    }

    fn free(&mut self, slot: ConnectionSlot) {
        if let Some((_, socket)) = self.held.remove(&slot.index()) {
            // Workers close their duplicates lazily; the peer must not wait for that.
            let _ = socket.shutdown(Shutdown::Both);
        }
        self.shared.clear_saved_input(slot.read().0);
        self.shared.scoreboard.free(slot);
    }

    fn connection_slot(&self, id: ConnectionId) -> Option<ConnectionSlot> {
        self.shared.scoreboard.connection_slot(id.index()).filter(|slot| slot.has(id))
    }

    fn socket(&self, id: ConnectionId) -> Option<&Socket> {
        self.held.get(&id.index()).filter(|(held, _)| *held == id).map(|(_, socket)| socket)
    }
}

fn log_close(awaiting: Awaiting, when: &str) {
    let dropped = format!("dropped a connection {when}");
    match awaiting {
        Awaiting::NextRequest | Awaiting::Close => log_at!(Debug, "closed an idle connection"),
        Awaiting::Admission | Awaiting::FirstRequest => log_at!(Info, "{dropped}: it sent no request"),
        Awaiting::RestOfRequest => log_at!(Warn, "{dropped}: it stalled in the middle of a request"),
        Awaiting::Worker => log_at!(Warn, "{dropped}: it is not reading its responses"),
    }
}
