//! The requests on one connection, put together from its records. No socket is touched here.

use std::fmt::Display;
use std::mem;

use bytes::{Buf, BufMut, BytesMut};
use fcgi_pm_protocol::server::{self, Event, Head, Limits, Refusal};
use fcgi_pm_protocol::{HEADER_LEN, ProtocolError, ProtocolStatus, RecordType, Stream, encode};

use super::pending::{PendingRequest, PendingRequests};
use crate::ipc::SAVED_INPUT_LIMIT;
use crate::logging::log_at;
use crate::settings::Settings;

/// What nginx logs for a request that its client gave up.
pub(crate) const ABORTED_STATUS: u16 = 499;

/// Saved input may start with one byte of flags for what its records cannot say. The byte has this bit, which
/// no record starts with, and any of the three below.
const SAVED_FLAGS: u8 = 0x80;
const FLAG_KEEP_ALIVE: u8 = 1;
const FLAG_UNREAD: u8 = 2;
const FLAG_LOGGED: u8 = 4;

/// Whether the last request to end asked for its connection to stay open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeepAlive {
    /// No request has ended yet.
    Unknown,
    Keep,
    Close,
}

impl From<bool> for KeepAlive {
    fn from(keep_conn: bool) -> Self {
        if keep_conn { Self::Keep } else { Self::Close }
    }
}

/// Owns a connection's input buffer and the requests that are decoded from it.
///
/// The connection fills `input` and calls [`next_ready`](Self::next_ready) for a request to serve, then
/// [`step`](Self::step) for more of its body, and then [`end_serving`](Self::end_serving). It sends
/// `replies` after each. [`save`](Self::save) and [`restore`](Self::restore) carry the state across parking.
#[derive(Debug)]
pub(crate) struct RequestDecoder {
    codec: server::Connection,
    /// Bytes from the socket that are not decoded yet.
    pub(crate) input: BytesMut,
    /// Replies that need no handler, waiting to be sent.
    pub(crate) replies: BytesMut,
    /// The status of each refusal among the replies.
    pub(crate) refusals: Vec<u16>,
    pub(crate) requests: PendingRequests,
    max_body: u64,
    pub(crate) keep_alive: KeepAlive,
    /// A request got its response before the peer had sent all of it.
    pub(crate) has_unread: bool,
    /// The connection has had its log line, and no request has succeeded since.
    pub(crate) is_logged: bool,
    /// Nothing has been read from the socket since the reset, so any input is saved input.
    may_have_saved_input: bool,
}

impl RequestDecoder {
    pub(crate) fn new(settings: &Settings) -> Self {
        let max_params = usize::try_from(settings.max_params.limit()).unwrap_or(usize::MAX);
        let limits =
            Limits::new().max_params(max_params).max_connections(settings.max_concurrency() as usize);
        Self {
            codec: server::Connection::new(limits),
            input: BytesMut::new(),
            replies: BytesMut::new(),
            refusals: Vec::new(),
            requests: PendingRequests::default(),
            max_body: settings.max_body.limit(),
            keep_alive: KeepAlive::Unknown,
            has_unread: false,
            is_logged: false,
            may_have_saved_input: true,
        }
    }

    /// Forgets the connection, and keeps the buffers for the next.
    pub(crate) fn reset(&mut self) {
        self.codec.reset();
        self.requests.clear();
        self.input.clear();
        self.replies.clear();
        self.refusals.clear();
        self.keep_alive = KeepAlive::Unknown;
        self.has_unread = false;
        self.is_logged = false;
        self.may_have_saved_input = true;
    }

    /// Whether there is neither an active request nor undecoded input.
    pub(crate) fn is_empty(&self) -> bool {
        self.codec.is_idle() && self.input.is_empty()
    }

    /// Whether the last request has had its response, and did not ask for keep-alive.
    pub(crate) fn is_finished(&self) -> bool {
        self.keep_alive == KeepAlive::Close && self.codec.is_idle()
    }

    /// Whether some request has all its params, and is waiting for its body or its turn.
    pub(crate) fn has_waiting(&self) -> bool {
        !self.requests.waiting().is_empty()
    }

    /// Whether what arrives may be the rest of a request that has had its response.
    pub(crate) fn is_skipping(&self) -> bool {
        self.has_unread && self.codec.is_idle()
    }

    pub(crate) fn has_ready(&self) -> bool {
        self.requests.waiting().iter().any(PendingRequest::is_ready)
    }

    /// Decodes until a request is ready for the handler, and starts serving it.
    pub(crate) fn next_ready(&mut self) -> Result<Option<Head>, ProtocolError> {
        loop {
            if let Some(head) = self.requests.serve_next() {
                return Ok(Some(head));
            }
            if self.is_finished() || !self.step()? {
                return Ok(None);
            }
        }
    }

    /// Decodes the complete records in the input, up to a request whose id is still in use. A client may
    /// pipeline such a request, and it must wait its turn.
    pub(crate) fn decode_ahead(&mut self) -> Result<(), ProtocolError> {
        while let [_, kind, id1, id0, length1, length0, padding, ..] = self.input[..] {
            let length =
                HEADER_LEN + usize::from(u16::from_be_bytes([length1, length0])) + usize::from(padding);
            let is_early = RecordType::from(kind) == RecordType::BeginRequest
                && self
                    .requests
                    .find(u16::from_be_bytes([id1, id0]))
                    .is_some_and(|earlier| !earlier.is_receiving());
            if is_early || self.input.len() < length {
                break;
            }
            // The codec would go on past a record that makes no event.
            let rest = self.input.split_off(length);
            let stepped = self.step();
            self.input = rest;
            stepped?;
        }
        Ok(())
    }

    /// Decodes one event. Returns false if that takes more input.
    pub(crate) fn step(&mut self) -> Result<bool, ProtocolError> {
        let Some(event) = self.codec.next_event(&mut self.input, &mut self.replies)? else {
            return Ok(false);
        };
        match event {
            Event::Request(head) => self.requests.add(head, self.max_body),
            Event::Input { id, stream, data } => {
                if let Some(pending) = self.requests.find(id) {
                    pending.input(stream).push(data);
                }
            }
            Event::InputEnd { id, stream } => {
                if let Some(pending) = self.requests.find(id) {
                    pending.input(stream).end();
                }
            }
            Event::Aborted { id, keep_conn } => {
                if !mem::replace(&mut self.is_logged, true) {
                    log_at!(Info, "the web server aborted a request");
                }
                match self.requests.serving_mut().filter(|serving| serving.head.id == id) {
                    Some(serving) => serving.is_aborted = true,
                    None => self.refuse(id, keep_conn, ABORTED_STATUS, ProtocolStatus::RequestComplete),
                }
            }
            Event::Refused { id, keep_conn, reason } => {
                let (status, protocol_status) = match reason {
                    Refusal::ParamsTooLarge { .. } => (431, ProtocolStatus::RequestComplete),
                    Refusal::UnknownRole(_) => (501, ProtocolStatus::UnknownRole),
                    _ => (503, ProtocolStatus::Overloaded),
                };
                self.log_refusal(status, reason);
                self.refuse(id, keep_conn, status, protocol_status);
            }
        }
        if let Some((head, error)) =
            self.requests.waiting().iter().find_map(|it| Some((&it.head, it.fatal_error()?)))
        {
            let (id, keep_conn, error) = (head.id, head.keep_conn, error.clone());
            self.log_refusal(error.status(), &error);
            self.refuse(id, keep_conn, error.status(), ProtocolStatus::RequestComplete);
        }
        Ok(true)
    }

    /// Refuses every request that has begun with 503, and marks the connection to be closed.
    pub(crate) fn shed(&mut self) {
        for id in self.codec.active().collect::<Vec<_>>() {
            self.refuse(id, false, 503, ProtocolStatus::Overloaded);
        }
        self.keep_alive = KeepAlive::Close;
    }

    /// Ends the request that is being served, and writes its last records to `out`.
    pub(crate) fn end_serving(&mut self, out: &mut BytesMut, succeeded: bool) {
        let Some(pending) = self.requests.serving() else { return };
        let Head { id, keep_conn, .. } = pending.head;
        // This cannot fail: the request was being served, so it is active.
        let _ = self.codec.end_request(id, 0, out);
        self.keep_alive = keep_conn.into();
        if succeeded && keep_conn && self.codec.is_idle() {
            self.has_unread = false;
            self.is_logged = false;
        }
        self.has_unread |= !pending.is_complete();
        self.requests.end_serving();
    }

    /// Ends the request that was to be served with 503. If its body is still coming, the connection is marked
    /// to be closed, since there may be no worker to read the rest.
    pub(crate) fn refuse_serving(&mut self, retry_after_seconds: u64) {
        let Some(pending) = self.requests.serving() else { return };
        let (mut replies, is_incomplete) = (mem::take(&mut self.replies), pending.is_receiving());
        let response = fcgi_pm_protocol::cgi::empty_response(503);
        let response = format!("{}\r\nRetry-After: {retry_after_seconds}\r\n\r\n", response.trim_end());
        encode::stream(&mut replies, pending.head.id, Stream::Stdout, response.as_bytes());
        self.end_serving(&mut replies, true);
        self.replies = replies;
        if is_incomplete {
            self.keep_alive = KeepAlive::Close;
        }
    }

    /// Encodes all the input that has had no response, as bytes from which another worker can go on.
    pub(crate) fn save(&self) -> Option<BytesMut> {
        let mut out = BytesMut::new();
        // A connection between requests is known to be keep-alive, so it needs no saved input.
        let is_keep_alive = self.keep_alive == KeepAlive::Keep && !self.is_empty();
        let flag = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        let flags = flag(is_keep_alive, FLAG_KEEP_ALIVE)
            | flag(self.has_unread, FLAG_UNREAD)
            | flag(self.is_logged, FLAG_LOGGED);
        // Garbage that is not decoded yet must not pass for the flags.
        if flags != 0 || self.starts_with_flags() {
            out.put_u8(SAVED_FLAGS | flags);
        }
        if !self.codec.is_idle() {
            self.requests.waiting().iter().try_for_each(|pending| pending.save(&mut out))?;
            self.codec.save_partial_heads(&mut out);
        }
        if !self.input.is_empty() {
            out.extend_from_slice(&self.input);
        }
        (out.len() <= SAVED_INPUT_LIMIT).then_some(out)
    }

    /// Takes up where [`save`](Self::save) left off, if the input is saved input. Call it before reading.
    pub(crate) fn restore(&mut self) {
        if mem::take(&mut self.may_have_saved_input) && self.starts_with_flags() {
            let flags = self.input.get_u8();
            if self.keep_alive == KeepAlive::Unknown && flags & FLAG_KEEP_ALIVE != 0 {
                self.keep_alive = KeepAlive::Keep;
            }
            self.has_unread = flags & FLAG_UNREAD != 0;
            self.is_logged = flags & FLAG_LOGGED != 0;
        }
    }

    fn starts_with_flags(&self) -> bool {
        self.input.first().is_some_and(|first| first & SAVED_FLAGS != 0)
    }

    /// Logs once for a connection, however many of its requests are refused.
    pub(crate) fn log_refusal(&mut self, status: u16, reason: impl Display) {
        if !mem::replace(&mut self.is_logged, true) {
            log_at!(Warn, "refused a request with {status}: {reason}");
        }
    }

    /// Responds with an HTTP status, since some web servers take a bare END_REQUEST for success.
    fn refuse(&mut self, id: u16, keep_conn: bool, status: u16, protocol_status: ProtocolStatus) {
        self.requests.remove_waiting(id);
        // This only makes the id inactive, if it is not yet; the records below say more.
        let _ = self.codec.end_request(id, 0, &mut BytesMut::new());
        let response = fcgi_pm_protocol::cgi::empty_response(status);
        encode::stream(&mut self.replies, id, Stream::Stdout, response.as_bytes());
        encode::end_stream(&mut self.replies, id, Stream::Stdout);
        encode::end_request(&mut self.replies, id, 0, protocol_status);
        self.refusals.push(status);
        self.keep_alive = keep_conn.into();
        self.has_unread = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn garbage_that_is_parked_undecoded_is_still_garbage_to_the_next_worker() {
        let [mut first, mut next] = [(); 2].map(|()| RequestDecoder::new(&Settings::default()));
        first.input.put_u8(SAVED_FLAGS | FLAG_KEEP_ALIVE);
        next.input = first.save().unwrap();
        next.restore();
        assert_eq!(next.keep_alive, KeepAlive::Unknown);
        assert_eq!(next.next_ready(), Err(ProtocolError::UnsupportedVersion(SAVED_FLAGS | FLAG_KEEP_ALIVE)));
    }
}
