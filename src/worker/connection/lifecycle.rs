//! A worker's turn with a connection, around the handler: getting a whole request from it, and then
//! keeping, parking or closing it. A worker waits only briefly here unless the pool cannot take over.

use std::net::Shutdown;
use std::time::Duration;

use fcgi_pm_protocol::server::Head;

use super::socket::{Line, Unparked};
use super::{Arrival, Connection, Fault};
use crate::clock::MonoTime;
use crate::ipc::scoreboard::connection_slot::{Awaiting, ParkedState};
use crate::sys;

/// How long a worker waits for the rest of a request before it parks the connection.
const LONGEST_PATIENCE: Duration = Duration::from_millis(2);
const SHORTEST_PATIENCE: Duration = Duration::from_micros(60);
/// With nowhere to park, it waits this many times longer before it sheds the connection.
const SHED_FACTOR: u32 = 25;
/// A connection that sends this many buffers without a request to serve goes to the back of the queue.
const READS_PER_TURN: usize = 64;

/// Halves with each connection that stalls, so that a crowd of them costs little, and is whole again
/// after one that does not.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Patience(Duration);

impl Default for Patience {
    fn default() -> Self {
        Self(LONGEST_PATIENCE)
    }
}

impl Connection {
    /// Reads until a request is ready. With `None`, the connection has been parked or closed.
    pub(crate) fn gather(&mut self, patience: &mut Patience) -> Option<Head> {
        self.exchanges.restore();
        match self.try_gather(patience.0) {
            Ok(Some(head)) => {
                *patience = Patience::default();
                return Some(head);
            }
            Ok(None) => patience.0 = SHORTEST_PATIENCE.max(patience.0 / 2),
            // Between requests, a close is how every kept connection ends.
            Err(Fault::HungUp) if self.is_between_requests() => self.close(),
            Err(fault @ Fault::Protocol(_)) => {
                self.log(&fault);
                self.linger();
            }
            Err(fault) => {
                self.log(&fault);
                self.close();
            }
        }
        None
    }

    fn try_gather(&mut self, patience: Duration) -> Result<Option<Head>, Fault> {
        let mut first_pause = None;
        let mut reads = 0;
        loop {
            let ready = self.exchanges.next_ready()?;
            self.send_replies()?;
            if ready.is_some() {
                return Ok(ready);
            }
            if self.is_finished() {
                self.linger();
                return Ok(None);
            }
            let arrival = self.read_now()?;
            reads += 1;
            match arrival {
                Arrival::End => return Err(Fault::HungUp),
                Arrival::Bytes if reads < READS_PER_TURN => continue,
                Arrival::Bytes | Arrival::Nothing => {}
            }
            let now = MonoTime::now();
            let first_pause = *first_pause.get_or_insert(now);
            let awaiting = match arrival {
                // What was just read is not decoded yet.
                Arrival::Bytes => Awaiting::Worker,
                _ => self.awaiting(),
            };
            let is_worth_a_wait = matches!(awaiting, Awaiting::FirstRequest | Awaiting::RestOfRequest);
            if is_worth_a_wait
                && now < first_pause + patience
                && self.wait_for_input(first_pause + patience)?
            {
                continue;
            }
            let parked_state = self.parked_state(awaiting, now);
            if parked_state.deadline <= now {
                return Err(Fault::ReadTimeout);
            }
            reads = 0;
            let Err(reason) = self.park(parked_state) else { return Ok(None) };
            let is_stopping = self.context.shared.scoreboard.is_stopping()
                || self.context.shared.scoreboard.is_manager_gone();
            if awaiting == Awaiting::NextRequest {
                self.close();
                return Ok(None);
            } else if arrival == Arrival::Bytes {
                // It is sending, so there is nothing to wait for.
            } else if reason == Unparked::NoRoom && !is_stopping {
                if !self.wait_for_input(first_pause + patience * SHED_FACTOR)? {
                    self.exchanges.shed();
                }
            } else if !self.wait_for_input(if is_stopping {
                parked_state.deadline.min(now + awaiting.stop_timeout())
            } else {
                parked_state.deadline
            })? {
                return Err(Fault::ReadTimeout);
            }
        }
    }

    /// Whether a kept connection should be closed after this response, because the pool is stopping
    /// and nothing more has come. Asked before the last write, which may bring on the next request.
    pub(crate) fn is_last_response(&self) -> bool {
        let scoreboard = self.context.shared.scoreboard;
        (scoreboard.is_stopping() || scoreboard.is_manager_gone())
            && self.exchanges.input.is_empty()
            && !self.socket().is_ok_and(sys::socket::has_input)
    }

    /// Lets go of the connection after a whole response. If it has more for us and cannot be parked,
    /// it stays in hand for the next turn.
    pub(crate) fn conclude(&mut self, is_last: bool) {
        if is_last {
            self.exchanges.keep = Some(false);
        }
        if self.is_finished() {
            return if self.exchanges.has_unread || !self.exchanges.input.is_empty() {
                self.linger()
            } else {
                self.close()
            };
        }
        let now = MonoTime::now();
        self.deadline = now.deadline_after(self.context.settings.read_timeout);
        let has_more = !self.exchanges.input.is_empty() || self.exchanges.has_ready();
        let awaiting = if has_more { Awaiting::Worker } else { self.awaiting() };
        if self.park(self.parked_state(awaiting, now)).is_err()
            && awaiting == Awaiting::NextRequest
            && !self.socket().is_ok_and(sys::socket::has_input)
        {
            self.close();
        }
    }

    /// Closes once the peer has. Closing with input unread would reset the connection, and the peer
    /// might lose the answer.
    pub(crate) fn linger(&mut self) {
        let _ = self.socket().map(|socket| socket.shutdown(Shutdown::Write));
        self.deadline = MonoTime::now().deadline_after(self.context.settings.read_timeout);
        self.discard_until_closed();
    }

    pub(crate) fn discard_until_closed(&mut self) {
        let began = MonoTime::now();
        for reads in 1.. {
            self.exchanges.reset();
            let Ok(arrival @ (Arrival::Bytes | Arrival::Nothing)) = self.read_now() else { break };
            if arrival == Arrival::Bytes && reads < READS_PER_TURN {
                continue;
            }
            self.exchanges.reset();
            let now = MonoTime::now();
            if self.deadline <= now || self.park(self.parked_state(Awaiting::Close, now)).is_ok() {
                break;
            }
            // With nowhere to park, a peer that is sending is given a moment, and a quiet one is not.
            let limit = (began + Awaiting::Close.stop_timeout()).min(now + LONGEST_PATIENCE);
            if limit <= now || !self.wait_for_input(limit).unwrap_or(false) {
                break;
            }
        }
        self.close();
    }

    pub(crate) fn close(&mut self) {
        if let Some(line) = self.line.take() {
            line.close(&self.context);
        }
    }

    pub(crate) fn cut(&mut self) {
        if let Some(line) = self.line.take() {
            line.cut(&self.context);
        }
    }

    fn is_between_requests(&self) -> bool {
        self.exchanges.is_idle() && self.exchanges.input.is_empty() || self.exchanges.is_skipping()
    }

    /// Whether the last request has been answered, and did not ask to keep the connection.
    fn is_finished(&self) -> bool {
        self.exchanges.keep == Some(false) && self.exchanges.is_idle()
    }

    /// What the connection needs next, when all its input is decoded.
    fn awaiting(&self) -> Awaiting {
        match self.exchanges.keep {
            _ if !self.exchanges.is_idle() || !self.exchanges.input.is_empty() => Awaiting::RestOfRequest,
            Some(_) => Awaiting::NextRequest,
            None => Awaiting::FirstRequest,
        }
    }

    fn parked_state(&self, awaiting: Awaiting, now: MonoTime) -> ParkedState {
        let settings = &self.context.settings;
        let deadline = match awaiting {
            Awaiting::NextRequest => now.deadline_after(settings.keepalive_timeout),
            // Params have one deadline in all; a body only may not pause.
            _ if self.exchanges.has_waiting() || self.exchanges.is_skipping() => {
                now.deadline_after(settings.read_timeout)
            }
            _ => self.deadline,
        };
        ParkedState { awaiting, deadline, heard: now, saved_len: 0 }
    }

    fn park(&mut self, parked_state: ParkedState) -> Result<(), Unparked> {
        let scoreboard = self.context.shared.scoreboard;
        // Once the workers of a stopping pool are leaving, there may be nobody to come back for it.
        if scoreboard.is_manager_gone()
            || scoreboard.is_stopping()
                && (self.context.must_exit() || parked_state.awaiting == Awaiting::NextRequest)
        {
            return Err(Unparked::NoRoom);
        }
        let saved_input = self.exchanges.save().ok_or(Unparked::TooBig)?;
        self.line
            .take()
            .map_or(Ok(()), |line: Line| line.park(&self.context, parked_state, &saved_input))
            .map_err(|(line, reason)| {
                self.line = Some(line);
                reason
            })
    }
}
