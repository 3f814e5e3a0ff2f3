//! The manager's hold on parked connections: it keeps a descriptor of each, so they outlive workers.

use std::cell::Cell;
use std::collections::HashMap;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use nix::poll::PollFlags;
use socket2::Socket;

use super::exhaustion::Shortages;
use crate::clock::Moment;
use crate::ipc::Pool;
use crate::ipc::channel::Channel;
use crate::ipc::message::{Shortage, WorkerOrder, WorkerReport};
use crate::ipc::scoreboard::connection_slot::{Awaiting, Note, Slot, State, Ticket};
use crate::ipc::scoreboard::worker_slot::SeatId;
use crate::logging::say;
use crate::settings::Settings;
use crate::sys::{self, descriptor};

/// How long a connection whose time is up is spared because it has input that no worker has read.
const REPRIEVE: Duration = Duration::from_secs(1);
/// Descriptors kept free for templates, control clients and files.
const SPARE_DESCRIPTORS: usize = 24;
/// A worker costs a channel and a pidfd, and during a reload there are twice as many workers.
const DESCRIPTORS_PER_WORKER: usize = 4;

pub(crate) type WorkerChannel = Channel<WorkerOrder, WorkerReport>;

pub(crate) struct Keeper {
    pub(crate) pool: Pool,
    pub(crate) shortages: Shortages,
    /// By slot index.
    held: HashMap<usize, (Ticket, Socket)>,
    /// How many descriptors the process had open with no worker and no connection.
    baseline: usize,
    /// How many slots may be in use. The board has a copy, which workers can spoil.
    capacity: Cell<usize>,
    /// The most workers that there can be.
    pub(crate) workers: u32,
}

impl Keeper {
    pub(crate) fn new(pool: Pool, workers: u32) -> Self {
        let baseline = descriptor::count_open().unwrap_or(64);
        Self {
            pool,
            shortages: Shortages::default(),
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
        self.pool.board.set_capacity(capacity);
    }

    /// Undoes any scribbling on the words of the board that are the manager's to write.
    pub(crate) fn mend_board(&self, is_stopping: bool) {
        self.pool.board.mend(is_stopping, self.capacity.get());
    }

    /// Takes a connection that a worker has parked. Returns false if its descriptor did not arrive;
    /// the worker must then be woken to close its own.
    pub(crate) fn park(&mut self, ticket: Ticket, descriptor: Option<OwnedFd>) -> bool {
        let Some(slot) = self.slot(ticket) else { return true };
        let Some(descriptor) = descriptor else {
            self.shortages.note(Shortage::Descriptors);
            self.set_capacity(self.held.len());
            self.free(slot);
            self.pool.board.demand_sweep();
            return false;
        };
        self.hold(ticket, descriptor.into());
        true
    }

    fn hold(&mut self, ticket: Ticket, socket: Socket) {
        // Only a scribbled board gives away a slot that is in use.
        if let Some((_, displaced)) = self.held.insert(ticket.index(), (ticket, socket)) {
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
        let open =
            self.pool.listeners.iter().enumerate().filter(|&(index, _)| !self.pool.board.is_drained(index));
        let queued: Option<u32> =
            open.map(|(_, listener)| sys::queue::length(&listener.socket, listener.is_tcp)).sum();
        if !sys::poll::is_readable(&self.pool.queue) {
            return queued;
        }
        let needs_worker = |(ticket, _): &&(Ticket, Socket)| matches!(self.slot(*ticket).map(|slot| slot.read().1), Some(State::Waiting(awaiting)) if self.needs_worker(*ticket, awaiting));
        Some(queued? + self.held.values().filter(needs_worker).count() as u32)
    }

    pub(crate) fn has(&self, ticket: Ticket) -> bool {
        self.socket(ticket).is_some()
    }

    /// Answers a worker's `Fetch`.
    pub(crate) fn lend(&self, ticket: Ticket, channel: &WorkerChannel) {
        let socket = self.socket(ticket).map(AsFd::as_fd);
        let answer = WorkerOrder::Connection { ticket, found: socket.is_some() };
        if channel.try_send(&answer, socket.as_slice()).is_err() {
            // Without the descriptor, the worker puts the connection back.
            let _ = channel.try_send(&answer, &[]);
        }
    }

    /// Forgets a connection that a worker has ended.
    pub(crate) fn end(&mut self, ticket: Ticket) {
        if let Some(slot) = self.slot(ticket) {
            self.free(slot);
        }
    }

    /// Parks a connection that the manager accepted itself, in a slot that it has reserved.
    pub(crate) fn adopt(&mut self, slot: Slot, ticket: Ticket, socket: Socket, now: Moment) {
        self.hold(ticket, socket);
        self.release(
            slot,
            ticket,
            Note { awaiting: Awaiting::Admission, deadline: Moment::NEVER, heard: now, stashed: 0 },
        );
    }

    /// Ends the connections that a dead worker had in hand.
    pub(crate) fn vacate(&mut self, is_its_seat: impl Fn(SeatId) -> bool) {
        for slot in self.pool.board.slots() {
            if let (ticket, State::Held(holder)) = slot.read()
                && is_its_seat(holder)
            {
                if let Some(socket) = self.socket(ticket) {
                    sys::socket::reset(socket);
                }
                self.free(slot);
            }
        }
    }

    /// Arms every listener and waiting connection, since a worker may have died with an event in
    /// hand. An event too many does no harm.
    pub(crate) fn rearm(&mut self) {
        self.pool.reserve.recount();
        let listeners = (0..self.pool.listeners.len()).map(|index| self.pool.arm_listener(index));
        let parked = self.held.values().filter_map(|(ticket, socket)| match self.slot(*ticket)?.read() {
            (_, State::Waiting(awaiting)) => Some(self.pool.arm_parked(socket, *ticket, awaiting)),
            _ => None,
        });
        if listeners.chain(parked).filter(Result::is_err).count() > 0 {
            // The end of the shortage brings us back here.
            self.shortages.note(Shortage::Descriptors);
        }
    }

    /// Ends the connections whose own time is up, and returns the next deadline.
    pub(crate) fn expire(&mut self, now: Moment) -> Moment {
        // Only a scribbled board frees a slot behind our back.
        let board = self.pool.board;
        for (_, (_, socket)) in self
            .held
            .extract_if(|&index, (ticket, _)| !board.slot(index).is_some_and(|slot| slot.has(*ticket)))
        {
            sys::socket::reset(&socket);
        }
        self.end_overdue(now, "at the read timeout", |note| note.deadline).unwrap_or(Moment::NEVER)
    }

    /// Ends each quiet connection for which `deadline` has come. Returns the earliest deadline of
    /// those that still wait, if any do.
    pub(crate) fn end_overdue(
        &mut self,
        now: Moment,
        when: &str,
        deadline: impl Fn(&Note) -> Moment,
    ) -> Option<Moment> {
        let mut next = None::<Moment>;
        for slot in self.pool.board.slots() {
            let (ticket, State::Waiting(awaiting)) = slot.read() else { continue };
            let mut due = deadline(&slot.note(awaiting));
            if due <= now && self.has(ticket) {
                let Some(note) = slot.claim(ticket, SeatId::MANAGER) else { continue };
                // A worker may have had it in between.
                due = deadline(&note);
                if due <= now && !self.needs_worker(ticket, note.awaiting) {
                    match note.awaiting {
                        Awaiting::NextRequest | Awaiting::Close => say!(Debug, "closed an idle connection"),
                        Awaiting::Admission | Awaiting::FirstRequest => {
                            say!(Info, "dropped a connection {when}: it sent no request")
                        }
                        Awaiting::RestOfRequest => {
                            say!(Warn, "dropped a connection {when}: it stalled in the middle of a request")
                        }
                        Awaiting::Worker => {
                            say!(Warn, "dropped a connection {when}: it is not reading its responses")
                        }
                    }
                    self.free(slot);
                    continue;
                }
                self.release(slot, ticket, note);
            }
            let due = if due <= now { now + REPRIEVE } else { due };
            next = Some(next.map_or(due, |next| next.min(due)));
        }
        next
    }

    /// Whether the connection is only waiting because every worker is busy.
    fn needs_worker(&self, ticket: Ticket, awaiting: Awaiting) -> bool {
        self.socket(ticket).is_some_and(|socket| match awaiting {
            Awaiting::Close => false,
            Awaiting::Worker => {
                sys::poll::wait(socket, PollFlags::POLLOUT, Moment::PAST).is_ok_and(|ready| !ready.is_empty())
            }
            _ => sys::socket::has_input(socket),
        })
    }

    fn release(&mut self, slot: Slot, ticket: Ticket, note: Note) {
        slot.release(ticket, note);
        if self
            .socket(ticket)
            .is_some_and(|socket| self.pool.arm_parked(socket, ticket, note.awaiting).is_err())
        {
            self.shortages.note(Shortage::Descriptors);
        }
    }

    fn free(&mut self, slot: Slot) {
        if let Some((_, socket)) = self.held.remove(&slot.index()) {
            // Workers close their copies lazily; the peer must not wait for that.
            let _ = socket.shutdown(Shutdown::Both);
        }
        self.pool.clear_stash(slot.read().0);
        self.pool.board.free(slot);
    }

    fn slot(&self, ticket: Ticket) -> Option<Slot> {
        self.pool.board.slot(ticket.index()).filter(|slot| slot.has(ticket))
    }

    fn socket(&self, ticket: Ticket) -> Option<&Socket> {
        self.held.get(&ticket.index()).filter(|(held, _)| *held == ticket).map(|(_, socket)| socket)
    }
}
