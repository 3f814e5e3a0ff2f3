//! The manager's hold on parked connections: it keeps a descriptor of each, so they outlive workers.

use std::cell::Cell;
use std::collections::HashMap;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use nix::poll::PollFlags;
use socket2::Socket;

use super::exhaustion::Exhaustion;
use crate::clock::MonoTime;
use crate::ipc::SharedState;
use crate::ipc::channel::Channel;
use crate::ipc::message::{FromChild, Resource, ToChild};
use crate::ipc::scoreboard::connection_slot::{
    Awaiting, ConnectionId, ConnectionSlot, ParkedState, SlotState,
};
use crate::ipc::scoreboard::worker_slot::WorkerSlotId;
use crate::logging::log_at;
use crate::settings::Settings;
use crate::sys::{self, descriptor};

/// How long a connection whose time is up is spared because it has input that no worker has read.
const REPRIEVE: Duration = Duration::from_secs(1);
/// Descriptors kept free for templates, control clients and files.
const SPARE_DESCRIPTORS: usize = 24;
/// A worker costs a channel and a pidfd, and during a reload there are twice as many workers.
const DESCRIPTORS_PER_WORKER: usize = 4;

pub(crate) type ChildChannel = Channel<ToChild, FromChild>;

pub(crate) struct ParkedConnections {
    pub(crate) shared: SharedState,
    pub(crate) exhaustion: Exhaustion,
    /// By slot index.
    held: HashMap<usize, (ConnectionId, Socket)>,
    /// How many descriptors the process had open with no worker and no connection.
    baseline: usize,
    /// How many slots may be in use. The board has a copy, which workers can spoil.
    capacity: Cell<usize>,
    /// The most workers that there can be.
    pub(crate) workers: u32,
}

impl ParkedConnections {
    pub(crate) fn new(shared: SharedState, workers: u32) -> Self {
        let baseline = descriptor::count_open().unwrap_or(64);
        Self {
            shared,
            exhaustion: Exhaustion::default(),
            held: HashMap::new(),
            baseline,
            capacity: Cell::new(0),
            workers,
        }
    }

    /// Fits the number of slots to the settings and the open-files limit, and returns it.
    pub(crate) fn size(&self, settings: &Settings) -> usize {
        let wanted = settings.max_connections as usize;
        let others = self.baseline + SPARE_DESCRIPTORS + DESCRIPTORS_PER_WORKER * self.workers as usize;
        descriptor::raise_hard_limit(settings.open_files.unwrap_or(0));
        // With no manager this process is also the worker, whose copies lie above the application's descriptors.
        descriptor::raise_limit(wanted + others.max(crate::ipc::APPLICATION_DESCRIPTORS));
        let capacity = wanted.min(descriptor::limit().saturating_sub(others));
        self.set_capacity(capacity);
        capacity
    }

    fn set_capacity(&self, capacity: usize) {
        self.capacity.set(capacity);
        self.shared.scoreboard.set_capacity(capacity);
    }

    /// Undoes any scribbling on the words of the board that are the manager's to write.
    pub(crate) fn repair_scoreboard(&self, is_stopping: bool) {
        self.shared.scoreboard.repair(is_stopping, self.capacity.get());
    }

    /// Takes a connection that a worker has parked. Returns false if its descriptor did not arrive;
    /// the worker must then be woken to close its own.
    pub(crate) fn park(&mut self, connection_id: ConnectionId, descriptor: Option<OwnedFd>) -> bool {
        let Some(connection_slot) = self.connection_slot(connection_id) else { return true };
        let Some(descriptor) = descriptor else {
            self.exhaustion.record(Resource::Descriptors);
            self.set_capacity(self.held.len());
            self.free(connection_slot);
            self.shared.scoreboard.request_sweep();
            return false;
        };
        self.hold(connection_id, descriptor.into());
        true
    }

    fn hold(&mut self, connection_id: ConnectionId, socket: Socket) {
        // Only a scribbled board gives away a slot that is in use.
        if let Some((_, displaced)) = self.held.insert(connection_id.index(), (connection_id, socket)) {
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
        let open = self
            .shared
            .listeners
            .iter()
            .enumerate()
            .filter(|&(index, _)| !self.shared.scoreboard.is_drained(index));
        let queued: Option<u32> =
            open.map(|(_, listener)| sys::queue::length(&listener.socket, listener.is_tcp())).sum();
        if !sys::poll::is_readable(&self.shared.queue) {
            return queued;
        }
        let needs_worker = |(connection_id, _): &&(ConnectionId, Socket)| matches!(self.connection_slot(*connection_id).map(|connection_slot| connection_slot.read().1), Some(SlotState::Waiting(awaiting)) if self.needs_worker(*connection_id, awaiting));
        Some(queued? + self.held.values().filter(needs_worker).count() as u32)
    }

    pub(crate) fn has(&self, connection_id: ConnectionId) -> bool {
        self.socket(connection_id).is_some()
    }

    /// Answers a worker's `Fetch`.
    pub(crate) fn lend(&self, connection_id: ConnectionId, channel: &ChildChannel) {
        let socket = self.socket(connection_id).map(AsFd::as_fd);
        let answer = ToChild::Connection { connection_id, found: socket.is_some() };
        if channel.try_send(&answer, socket.as_slice()).is_err() {
            // Without the descriptor, the worker puts the connection back.
            let _ = channel.try_send(&answer, &[]);
        }
    }

    /// Forgets a connection that a worker has ended.
    pub(crate) fn end(&mut self, connection_id: ConnectionId) {
        if let Some(connection_slot) = self.connection_slot(connection_id) {
            self.free(connection_slot);
        }
    }

    /// Parks a connection that the manager accepted itself, in a slot that it has reserved.
    pub(crate) fn adopt(
        &mut self,
        connection_slot: ConnectionSlot,
        connection_id: ConnectionId,
        socket: Socket,
        now: MonoTime,
    ) {
        self.hold(connection_id, socket);
        self.release(
            connection_slot,
            connection_id,
            ParkedState {
                awaiting: Awaiting::Admission,
                deadline: MonoTime::NEVER,
                last_active: now,
                saved_len: 0,
            },
        );
    }

    /// Ends the connections that a dead worker had in hand.
    pub(crate) fn vacate(&mut self, is_its_slot: impl Fn(WorkerSlotId) -> bool) {
        for connection_slot in self.shared.scoreboard.connection_slots() {
            if let (connection_id, SlotState::Held(holder)) = connection_slot.read()
                && is_its_slot(holder)
            {
                if let Some(socket) = self.socket(connection_id) {
                    sys::socket::reset(socket);
                }
                self.free(connection_slot);
            }
        }
    }

    /// Arms every listener and waiting connection, since a worker may have died with an event in
    /// hand. An event too many does no harm.
    pub(crate) fn rearm(&mut self) {
        self.shared.standby.reset_count();
        let listeners = (0..self.shared.listeners.len()).map(|index| self.shared.arm_listener(index));
        let parked = self.held.values().filter_map(|(connection_id, socket)| {
            match self.connection_slot(*connection_id)?.read() {
                (_, SlotState::Waiting(awaiting)) => {
                    Some(self.shared.arm_parked(socket, *connection_id, awaiting))
                }
                _ => None,
            }
        });
        if listeners.chain(parked).filter(Result::is_err).count() > 0 {
            // The end of the shortage brings us back here.
            self.exhaustion.record(Resource::Descriptors);
        }
    }

    /// Ends the connections whose own time is up, and returns the next deadline.
    pub(crate) fn expire(&mut self, now: MonoTime) -> MonoTime {
        // Only a scribbled board frees a slot behind our back.
        let scoreboard = self.shared.scoreboard;
        for (_, (_, socket)) in self.held.extract_if(|&index, (connection_id, _)| {
            !scoreboard
                .connection_slot(index)
                .is_some_and(|connection_slot| connection_slot.has(*connection_id))
        }) {
            sys::socket::reset(&socket);
        }
        self.end_overdue(now, "at the read timeout", |parked_state| parked_state.deadline)
            .unwrap_or(MonoTime::NEVER)
    }

    /// Ends each quiet connection for which `deadline` has come. Returns the earliest deadline of
    /// those that still wait, if any do.
    pub(crate) fn end_overdue(
        &mut self,
        now: MonoTime,
        when: &str,
        deadline: impl Fn(&ParkedState) -> MonoTime,
    ) -> Option<MonoTime> {
        let mut next = None::<MonoTime>;
        for connection_slot in self.shared.scoreboard.connection_slots() {
            let (connection_id, SlotState::Waiting(awaiting)) = connection_slot.read() else { continue };
            let mut due = deadline(&connection_slot.parked_state(awaiting));
            if due <= now && self.has(connection_id) {
                let Some(parked_state) = connection_slot.claim(connection_id, WorkerSlotId::MANAGER) else {
                    continue;
                };
                // A worker may have had it in between.
                due = deadline(&parked_state);
                if due <= now && !self.needs_worker(connection_id, parked_state.awaiting) {
                    match parked_state.awaiting {
                        Awaiting::NextRequest | Awaiting::Close => {
                            log_at!(Debug, "closed an idle connection")
                        }
                        Awaiting::Admission | Awaiting::FirstRequest => {
                            log_at!(Info, "dropped a connection {when}: it sent no request")
                        }
                        Awaiting::RestOfRequest => {
                            log_at!(
                                Warn,
                                "dropped a connection {when}: it stalled in the middle of a request"
                            )
                        }
                        Awaiting::Worker => {
                            log_at!(Warn, "dropped a connection {when}: it is not reading its responses")
                        }
                    }
                    self.free(connection_slot);
                    continue;
                }
                self.release(connection_slot, connection_id, parked_state);
            }
            let due = if due <= now { now + REPRIEVE } else { due };
            next = Some(next.map_or(due, |next| next.min(due)));
        }
        next
    }

    /// Whether the connection is only waiting because every worker is busy.
    fn needs_worker(&self, connection_id: ConnectionId, awaiting: Awaiting) -> bool {
        self.socket(connection_id).is_some_and(|socket| match awaiting {
            Awaiting::Close => false,
            Awaiting::Worker => sys::poll::wait(socket, PollFlags::POLLOUT, MonoTime::PAST)
                .is_ok_and(|ready| !ready.is_empty()),
            _ => sys::socket::has_input(socket),
        })
    }

    fn release(
        &mut self,
        connection_slot: ConnectionSlot,
        connection_id: ConnectionId,
        parked_state: ParkedState,
    ) {
        connection_slot.release(connection_id, parked_state);
        if self.socket(connection_id).is_some_and(|socket| {
            self.shared.arm_parked(socket, connection_id, parked_state.awaiting).is_err()
        }) {
            self.exhaustion.record(Resource::Descriptors);
        }
    }

    fn free(&mut self, connection_slot: ConnectionSlot) {
        if let Some((_, socket)) = self.held.remove(&connection_slot.index()) {
            // Workers close their copies lazily; the peer must not wait for that.
            let _ = socket.shutdown(Shutdown::Both);
        }
        self.shared.clear_saved_input(connection_slot.read().0);
        self.shared.scoreboard.free(connection_slot);
    }

    fn connection_slot(&self, connection_id: ConnectionId) -> Option<ConnectionSlot> {
        self.shared
            .scoreboard
            .connection_slot(connection_id.index())
            .filter(|connection_slot| connection_slot.has(connection_id))
    }

    fn socket(&self, connection_id: ConnectionId) -> Option<&Socket> {
        self.held
            .get(&connection_id.index())
            .filter(|(held, _)| *held == connection_id)
            .map(|(_, socket)| socket)
    }
}
