//! A connection before and after the handler: reading a request from it, and then keeping it alive, parking
//! or closing it. A worker waits only briefly here, unless the connection cannot be parked.

use std::net::Shutdown;
use std::time::Duration;

use bytes::BytesMut;
use fcgi_pm_protocol::server::Head;

use super::decoder::KeepAlive;
use super::socket::ParkError;
use super::{Connection, ConnectionError, ReadOutcome};
use crate::clock::MonoTime;
use crate::ipc::{Awaiting, ParkedState};
use crate::sys;

/// How long a worker waits for the rest of a request before it parks the connection. It is more than the usual
/// kernel tick of 4 ms: a shorter timeout reprograms the hardware timer, which in a virtual machine is slow.
pub(super) const MAX_READ_WAIT: Duration = Duration::from_millis(5);
const MIN_READ_WAIT: Duration = Duration::from_micros(60);
/// With nowhere to park, a worker waits this many times longer, up to the limit, before it sheds the connection.
const SHED_FACTOR: u32 = 25;
const MAX_SHED_WAIT: Duration = Duration::from_millis(50);
/// With nowhere to park, how long a worker waits for more input from a connection that it is closing.
const DISCARD_WAIT: Duration = Duration::from_millis(2);
/// A connection that sends this many buffers without a request to serve goes to the back of the queue.
const MAX_CONSECUTIVE_READS: usize = 64;

impl Connection {
    /// Reads until a request is ready. With `None`, the connection has been parked or closed, unless it has
    /// more to read and could not be parked.
    pub(crate) fn read_request(&mut self) -> Option<Head> {
        self.decoder.restore();
        match self.read_or_park(self.read_wait) {
            Ok(Some(head)) => {
                self.read_wait = MAX_READ_WAIT;
                return Some(head);
            }
            Ok(None) => self.read_wait = MIN_READ_WAIT.max(self.read_wait / 2),
            // Between requests, a close is how every keep-alive connection ends.
            Err(ConnectionError::HungUp) if self.decoder.is_empty() || self.decoder.is_skipping() => {
                self.close()
            }
            Err(error @ ConnectionError::Protocol(_)) => {
                self.log(&error);
                self.linger();
            }
            Err(error) => {
                self.log(&error);
                self.close();
            }
        }
        None
    }

    /// Reads while input keeps coming. When it pauses, waits for up to `wait` in all, and then parks.
    fn read_or_park(&mut self, wait: Duration) -> Result<Option<Head>, ConnectionError> {
        let mut first_pause = None;
        let mut reads = 0;
        loop {
            let ready = self.decoder.next_ready()?;
            self.send_replies()?;
            if let Some(head) = &ready {
                return Ok(if self.turn_away(head)? { None } else { ready });
            }
            if self.decoder.is_finished() {
                self.linger();
                return Ok(None);
            }

            reads += 1;
            let awaiting = match self.read_now()? {
                ReadOutcome::End => return Err(ConnectionError::HungUp),
                ReadOutcome::Bytes if reads < MAX_CONSECUTIVE_READS => continue,
                // What was just read is not decoded yet, so a worker must come back for it.
                ReadOutcome::Bytes => Awaiting::Worker,
                ReadOutcome::Nothing => self.awaiting(),
            };

            // A request that is on its way usually comes sooner than it could be parked and resumed.
            let now = MonoTime::now();
            let paused_at = *first_pause.get_or_insert(now);
            let is_on_its_way = matches!(awaiting, Awaiting::FirstRequest | Awaiting::RestOfRequest);
            if is_on_its_way && now < paused_at + wait && self.wait_for_input(paused_at + wait)? {
                continue;
            }

            let parked = self.parked_state(awaiting, now);
            if parked.deadline <= now {
                return Err(ConnectionError::ReadTimeout);
            }
            reads = 0;
            let Err(error) = self.park(parked) else { return Ok(None) };
            match awaiting {
                Awaiting::NextRequest => {
                    self.close();
                    return Ok(None);
                }
                Awaiting::Worker => continue,
                _ => self.wait_unparked(parked, error, paused_at + MAX_SHED_WAIT.min(wait * SHED_FACTOR))?,
            }
        }
    }

    /// Waits for the input of a connection that could not be parked. If that is because a running pool is
    /// full, the wait ends at `shed_at`, and the connection's requests are then refused with 503.
    fn wait_unparked(
        &mut self,
        parked: ParkedState,
        error: ParkError,
        shed_at: MonoTime,
    ) -> Result<(), ConnectionError> {
        let mut deadline = parked.deadline;
        if self.context.shared.scoreboard.is_ending() {
            deadline = deadline.min(parked.last_active + parked.awaiting.stop_timeout());
        } else if error == ParkError::NoRoom {
            if !self.wait_for_input(shed_at)? {
                self.decoder.shed();
            }
            return Ok(());
        }
        if self.wait_for_input(deadline)? { Ok(()) } else { Err(ConnectionError::ReadTimeout) }
    }

    fn is_readable(&self) -> bool {
        self.socket().is_ok_and(sys::socket::has_input)
    }

    /// Whether a keep-alive connection should be closed after this response, because the pool is stopping and
    /// nothing more has come. Call it before the last write, which may bring on the next request.
    pub(crate) fn is_last_response(&self) -> bool {
        self.context.shared.scoreboard.is_ending() && self.decoder.input.is_empty() && !self.is_readable()
    }

    /// Parks or closes the connection after a complete response. If it has more input and cannot be parked,
    /// the worker keeps it and reads its next request.
    pub(crate) fn after_response(&mut self, is_last: bool) {
        if is_last {
            self.decoder.keep_alive = KeepAlive::Close;
        }
        if self.decoder.is_finished() {
            let has_unread = self.decoder.has_unread || !self.decoder.input.is_empty();
            return if has_unread { self.linger() } else { self.close() };
        }
        let now = MonoTime::now();
        self.deadline = None;
        let has_more = !self.decoder.input.is_empty() || self.decoder.has_ready();
        let awaiting = if has_more { Awaiting::Worker } else { self.awaiting() };
        let parked = self.parked_state(awaiting, now);
        let is_parked = self.park(parked).is_ok();
        if !is_parked && awaiting == Awaiting::NextRequest && !self.is_readable() {
            self.close();
        }
    }

    /// Closes once the peer has. Closing with input unread would reset the connection, and the peer might
    /// lose the response.
    pub(crate) fn linger(&mut self) {
        let _ = self.socket().map(|socket| socket.shutdown(Shutdown::Write));
        self.deadline = None;
        self.discard_until_closed();
    }

    pub(crate) fn discard_until_closed(&mut self) {
        let began = MonoTime::now();
        let deadline = self.read_deadline(began);
        for reads in 1.. {
            self.decoder.reset();
            let Ok(outcome @ (ReadOutcome::Bytes | ReadOutcome::Nothing)) = self.read_now() else { break };
            if outcome == ReadOutcome::Bytes && reads < MAX_CONSECUTIVE_READS {
                continue;
            }
            self.decoder.reset();
            let now = MonoTime::now();
            let parked = self.parked_state(Awaiting::Close, now);
            if deadline <= now || self.park(parked).is_ok() {
                break;
            }
            // With nowhere to park, a peer that is sending is given a moment, and a quiet one is not.
            let limit = (began + Awaiting::Close.stop_timeout()).min(now + DISCARD_WAIT);
            if limit <= now || !self.wait_for_input(limit).unwrap_or(false) {
                break;
            }
        }
        self.close();
    }

    pub(crate) fn close(&mut self) {
        self.backlog = BytesMut::new();
        if let Some(client) = self.client.take() {
            client.close(&self.context);
        }
    }

    /// Closes with a TCP reset, so that what was sent cannot pass for a complete response.
    pub(crate) fn reset(&mut self) {
        let _ = self.socket().map(sys::socket::reset);
        self.close();
    }

    /// What the connection needs next, when all its input is decoded.
    fn awaiting(&self) -> Awaiting {
        match self.decoder.keep_alive {
            _ if !self.decoder.is_empty() => Awaiting::RestOfRequest,
            KeepAlive::Unknown => Awaiting::FirstRequest,
            KeepAlive::Keep | KeepAlive::Close => Awaiting::NextRequest,
        }
    }

    /// The deadline for what is arriving. The read timeout starts `now` unless it has started already.
    fn read_deadline(&mut self, now: MonoTime) -> MonoTime {
        *self.deadline.get_or_insert_with(|| now.deadline_after(self.context.settings.read_timeout))
    }

    fn parked_state(&mut self, awaiting: Awaiting, now: MonoTime) -> ParkedState {
        let settings = &self.context.settings;
        let is_in_body = self.decoder.has_waiting() || self.decoder.is_skipping();
        let deadline = match awaiting {
            Awaiting::NextRequest => now.deadline_after(settings.keepalive_timeout),
            // The params have one deadline in all, whereas a body's is renewed whenever some of it comes.
            _ if is_in_body => now.deadline_after(settings.read_timeout),
            _ => self.read_deadline(now),
        };
        ParkedState { awaiting, deadline, last_active: now, queued_at: MonoTime::NEVER, saved_len: 0 }
    }

    fn park(&mut self, parked: ParkedState) -> Result<(), ParkError> {
        let scoreboard = self.context.shared.scoreboard;
        // Once the workers of a stopping pool are exiting, there may be none left to resume the connection.
        let is_too_late = scoreboard.is_stopping()
            && (self.context.must_exit() || parked.awaiting == Awaiting::NextRequest);
        if is_too_late || scoreboard.is_manager_gone() {
            return Err(ParkError::NoRoom);
        }
        let saved_input = self.decoder.save().ok_or(ParkError::TooBig)?;
        let Some(client) = self.client.take() else { return Ok(()) };
        client.park(&self.context, parked, &saved_input).map_err(|(client, error)| {
            self.client = Some(client);
            error
        })
    }
}
