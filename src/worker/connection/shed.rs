//! Turning away a request that has waited for a worker: too long, or for a client that has disconnected.

use std::mem;
use std::time::Duration;

use fcgi_pm_protocol::server::Head;

use super::{Connection, ConnectionError, ReadOutcome};
use crate::clock::MonoTime;
use crate::ipc::QueueCounter;
use crate::worker::connection::ABORTED_STATUS;
use crate::worker::request::Label;

/// How long the body of a refused request may pause, and how long it may take in all. If it takes longer,
/// the connection is closed after the response.
const BODY_PAUSE_LIMIT: Duration = Duration::from_millis(20);
const BODY_TIME_LIMIT: Duration = Duration::from_millis(100);

impl Connection {
    /// Decides on the request that has just become ready. Returns true if it must not run, in which case it
    /// has had its response.
    pub(super) fn turn_away(&mut self, head: &Head) -> Result<bool, ConnectionError> {
        let queued_at = mem::replace(&mut self.queued_at, MonoTime::NEVER);
        let timeout = self.context.settings.queue_timeout;
        if queued_at == MonoTime::NEVER || timeout.is_zero() {
            return Ok(false);
        }
        let is_overdue = queued_at + timeout <= MonoTime::now();
        if self.is_abandoned(head)? {
            self.refuse(head, QueueCounter::Skipped, queued_at)?;
        } else if is_overdue {
            self.refuse(head, QueueCounter::Shed, queued_at)?;
        } else {
            self.count_wait(queued_at);
            return Ok(false);
        }
        // Other requests that came with it have waited as long. One that follows the response has not.
        while is_overdue && let Some(head) = self.decoder.next_ready()? {
            self.refuse(&head, QueueCounter::Shed, queued_at)?;
        }
        let is_last = self.is_last_response();
        if self.send_replies().is_ok() {
            self.after_response(is_last);
        } else {
            self.close();
        }
        Ok(true)
    }

    /// Whether the request changes nothing, and nobody waits for its response.
    fn is_abandoned(&mut self, head: &Head) -> Result<bool, ConnectionError> {
        if !matches!(head.params.get("REQUEST_METHOD"), Some(b"GET" | b"HEAD")) {
            return Ok(false);
        }
        match self.is_peer_closed() {
            Err(ConnectionError::HungUp) => Ok(true),
            is_closed => Ok(is_closed? || self.serving()?.is_aborted),
        }
    }

    /// A client that seems to have disconnected is sent the 503 too: over TCP, it may only have finished
    /// sending.
    fn refuse(
        &mut self,
        head: &Head,
        counter: QueueCounter,
        queued_at: MonoTime,
    ) -> Result<(), ConnectionError> {
        self.context.shared.scoreboard.add_to(counter, 1);
        self.count_wait(queued_at);
        if self.context.settings.access_log.is_some() && !self.is_from_gateway() {
            let status = if matches!(counter, QueueCounter::Skipped) { ABORTED_STATUS } else { 503 };
            let params = &head.params;
            let (client, (method, uri)) =
                (params.get("REMOTE_ADDR").unwrap_or_default(), Label(params).parts());
            self.context.shared.logs.send_access(client, method, &uri.concat(), status, 0, queued_at);
        }
        self.discard_body()?;
        self.decoder.refuse_serving(self.context.settings.queue_timeout.as_secs_f64().ceil() as u64);
        Ok(())
    }

    fn count_wait(&self, queued_at: MonoTime) {
        let nanoseconds = MonoTime::now().0.saturating_sub(queued_at.0);
        self.context.shared.scoreboard.add_to(QueueCounter::Nanoseconds, nanoseconds);
    }

    /// Reads the rest of the body if it comes quickly, so that a keep-alive connection can stay open.
    fn discard_body(&mut self) -> Result<(), ConnectionError> {
        self.serving()?.discard_input();
        let deadline = MonoTime::now() + BODY_TIME_LIMIT;
        while self.serving()?.is_receiving() {
            if self.decoder.step()? {
                continue;
            }
            let now = MonoTime::now();
            let has_more = now < deadline
                && match self.read_now()? {
                    ReadOutcome::Bytes => true,
                    ReadOutcome::Nothing => self.wait_for_input(now + BODY_PAUSE_LIMIT)?,
                    ReadOutcome::End => false,
                };
            if !has_more {
                break;
            }
        }
        Ok(())
    }
}
