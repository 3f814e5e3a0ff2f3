//! The requests on one connection, put together from its records. No socket is touched here.

use std::fmt::Display;
use std::mem;
use std::num::IntErrorKind;

use bytes::{Buf, BufMut, BytesMut};
use fcgi_pm_protocol::server::{self, Event, Head, Limits, Refusal};
use fcgi_pm_protocol::{HEADER_LEN, ProtocolError, ProtocolStatus, RecordType, Role, Stream, encode};

use super::input::{Flaw, Flow, Spool};
use crate::ipc::SAVED_INPUT_LIMIT;
use crate::logging::log_at;
use crate::settings::Settings;

/// A request goes to the handler when its input has ended or this much has come. One that stalls
/// before then is parked, and holds no worker.
const DISPATCH_AT: u64 = 64 * 1024;
/// What nginx logs for a request that its client gave up.
pub(crate) const ABORTED_STATUS: u16 = 499;

/// A stash may start with one byte that says what its records cannot: this bit, which no record
/// starts with, and any of the three below.
const MEMO: u8 = 0x80;
const MEMO_KEPT: u8 = 1;
const MEMO_UNREAD: u8 = 2;
const MEMO_REPORTED: u8 = 4;

/// A request whose params have come.
#[derive(Debug)]
pub(crate) struct Exchange {
    pub(crate) head: Head,
    stdin: Spool,
    data: Spool,
    pub(crate) is_aborted: bool,
}

impl Exchange {
    fn new(head: Head, max_body: u64) -> Self {
        let open = |length: Option<&[u8]>| Spool::open(length.and_then(declared_length), max_body);
        let stdin = if head.role == Role::Authorizer {
            Spool::absent()
        } else {
            open(head.params.get("CONTENT_LENGTH"))
        };
        let data = if head.role == Role::Filter {
            open(head.params.get("FCGI_DATA_LENGTH"))
        } else {
            Spool::absent()
        };
        Self { head, stdin, data, is_aborted: false }
    }

    pub(crate) fn spool(&mut self, stream: Stream) -> &mut Spool {
        if stream == Stream::Data { &mut self.data } else { &mut self.stdin }
    }

    pub(crate) fn received(&self) -> u64 {
        self.stdin.received() + self.data.received()
    }

    pub(crate) fn discard_input(&mut self) {
        self.stdin.discard();
        self.data.discard();
    }

    /// Whether there is more input worth waiting for.
    pub(crate) fn is_receiving(&self) -> bool {
        (self.stdin.flow == Flow::Open || self.data.flow == Flow::Open)
            && !self.is_aborted
            && self.fatal_flaw().is_none()
    }

    /// A flaw that fails the request whether or not the handler reads that far.
    pub(crate) fn fatal_flaw(&self) -> Option<&Flaw> {
        [&self.stdin, &self.data].into_iter().find_map(|spool| match &spool.flow {
            Flow::Flawed(flaw @ (Flaw::TooLarge { .. } | Flaw::Storage { .. })) => Some(flaw),
            _ => None,
        })
    }

    fn is_ready(&self) -> bool {
        !self.is_receiving() || self.stdin.unread() + self.data.unread() >= DISPATCH_AT
    }

    /// Writes it out as the records that would make it again.
    fn save(&self, out: &mut BytesMut) -> Option<()> {
        let Head { id, role, keep_conn, ref params } = self.head;
        if out.len() as u64 + params.as_bytes().len() as u64 + self.stdin.unread() + self.data.unread()
            > SAVED_INPUT_LIMIT as u64
        {
            return None;
        }
        encode::begin_request(out, id, role, keep_conn);
        encode::params(out, id, params.iter()).ok()?;
        for (stream, spool) in [(Stream::Stdin, &self.stdin), (Stream::Data, &self.data)] {
            spool.in_memory()?.into_iter().for_each(|bytes| encode::stream(out, id, stream, bytes));
            if spool.is_complete() {
                encode::end_stream(out, id, stream);
            }
        }
        Some(())
    }
}

/// Web servers say that they do not know a length with nothing, or with `-1`.
fn declared_length(text: &[u8]) -> Option<u64> {
    match str::from_utf8(text.trim_ascii()).ok()?.parse::<u64>() {
        Err(error) if *error.kind() == IntErrorKind::PosOverflow => Some(u64::MAX),
        parsed => parsed.ok(),
    }
}

#[derive(Debug)]
pub(crate) struct Exchanges {
    codec: server::Connection,
    /// Bytes from the socket that are not decoded yet.
    pub(crate) input: BytesMut,
    /// Answers that need no handler, waiting to be sent.
    pub(crate) replies: BytesMut,
    /// The status of each refusal among the replies.
    pub(crate) refusals: Vec<u16>,
    /// The request in the handler's hands.
    pub(crate) serving: Option<Exchange>,
    /// The others, oldest first.
    waiting: Vec<Exchange>,
    max_body: u64,
    /// What the last request to end asked for: whether the connection is kept.
    pub(crate) keep: Option<bool>,
    /// A request was answered before the peer had sent all of it.
    pub(crate) has_unread: bool,
    /// The connection has had its log line, and no request has gone well since.
    pub(crate) is_reported: bool,
    /// Nothing has been read from the socket since the reset, so any input is from a stash.
    is_fresh: bool,
}

impl Exchanges {
    pub(crate) fn new(settings: &Settings) -> Self {
        let max_params = usize::try_from(settings.max_params.limit()).unwrap_or(usize::MAX);
        let limits =
            Limits::new().max_params(max_params).max_connections(settings.max_concurrency() as usize);
        let (input, replies, serving, waiting, keep, has_unread) = Default::default();
        Self {
            codec: server::Connection::new(limits),
            input,
            replies,
            refusals: Vec::new(),
            serving,
            waiting,
            max_body: settings.max_body.limit(),
            keep,
            has_unread,
            is_reported: false,
            is_fresh: true,
        }
    }

    /// Forgets the connection, and keeps the buffers for the next.
    pub(crate) fn reset(&mut self) {
        self.codec.reset();
        self.waiting.clear();
        self.input.clear();
        self.replies.clear();
        self.refusals.clear();
        (self.serving, self.keep, self.has_unread) = (None, None, false);
        (self.is_reported, self.is_fresh) = (false, true);
    }

    /// Whether no request has begun and not ended.
    pub(crate) fn is_idle(&self) -> bool {
        self.codec.is_idle()
    }

    /// Whether some request has all its params, and is waiting for its body or its turn.
    pub(crate) fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether what arrives may be the rest of a request that has been answered.
    pub(crate) fn is_skipping(&self) -> bool {
        self.has_unread && self.is_idle()
    }

    pub(crate) fn has_ready(&self) -> bool {
        self.waiting.iter().any(Exchange::is_ready)
    }

    /// Decodes until a request is ready for the handler, and starts serving it.
    pub(crate) fn next_ready(&mut self) -> Result<Option<Head>, ProtocolError> {
        loop {
            if let Some(index) = self.waiting.iter().position(Exchange::is_ready) {
                return Ok(Some(self.serving.insert(self.waiting.remove(index)).head.clone()));
            }
            if self.keep == Some(false) && self.is_idle() || !self.step()? {
                return Ok(None);
            }
        }
    }

    /// Decodes the whole records in the input, up to a request under an id that is still to be
    /// answered. A client may send that ahead, and it must wait its turn.
    pub(crate) fn decode_ahead(&mut self) -> Result<(), ProtocolError> {
        while let [_, kind, id1, id0, length1, length0, padding, ..] = self.input[..] {
            let length =
                HEADER_LEN + usize::from(u16::from_be_bytes([length1, length0])) + usize::from(padding);
            let is_early = RecordType::from(kind) == RecordType::BeginRequest
                && self.find(u16::from_be_bytes([id1, id0])).is_some_and(|earlier| !earlier.is_receiving());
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
            Event::Request(head) => self.waiting.push(Exchange::new(head, self.max_body)),
            Event::Input { id, stream, data } => {
                if let Some(exchange) = self.find(id) {
                    exchange.spool(stream).push(data);
                }
            }
            Event::InputEnd { id, stream } => {
                if let Some(exchange) = self.find(id) {
                    exchange.spool(stream).end();
                }
            }
            Event::Aborted { id, keep_conn } => {
                if !mem::replace(&mut self.is_reported, true) {
                    log_at!(Info, "the web server aborted a request");
                }
                match self.serving.as_mut().filter(|serving| serving.head.id == id) {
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
        if let Some((head, flaw)) = self.waiting.iter().find_map(|it| Some((&it.head, it.fatal_flaw()?))) {
            let (id, keep_conn, flaw) = (head.id, head.keep_conn, flaw.clone());
            self.log_refusal(flaw.status(), &flaw);
            self.refuse(id, keep_conn, flaw.status(), ProtocolStatus::RequestComplete);
        }
        Ok(true)
    }

    /// Refuses every request that has begun, and lets the connection go.
    pub(crate) fn shed(&mut self) {
        for id in self.codec.active().collect::<Vec<_>>() {
            self.refuse(id, false, 503, ProtocolStatus::Overloaded);
        }
        self.keep = Some(false);
    }

    /// Ends the request that is being served, and writes its last records to `out`.
    pub(crate) fn end_serving(&mut self, out: &mut BytesMut, went_well: bool) {
        let Some(Exchange { head, stdin, data, .. }) = self.serving.take() else { return };
        // It was active, since it was being served.
        let _ = self.codec.end_request(head.id, 0, out);
        self.keep = Some(head.keep_conn);
        if went_well && head.keep_conn && self.is_idle() {
            (self.has_unread, self.is_reported) = (false, false);
        }
        // An authorizer may or may not be sent an empty STDIN record.
        self.has_unread |= !stdin.is_complete() || !data.is_complete() || head.role == Role::Authorizer;
    }

    /// All that has come and is not answered, as bytes from which another worker can go on.
    pub(crate) fn save(&self) -> Option<BytesMut> {
        let mut out = BytesMut::new();
        // That a connection between requests is kept goes without saying, and so costs no stash.
        let is_kept = self.keep == Some(true) && !(self.is_idle() && self.input.is_empty());
        let facts = [(is_kept, MEMO_KEPT), (self.has_unread, MEMO_UNREAD), (self.is_reported, MEMO_REPORTED)];
        let memo: u8 = facts.into_iter().filter_map(|(holds, bit)| holds.then_some(bit)).sum();
        // Junk that is not decoded yet must not pass for the memo.
        if memo != 0 || self.input.first().is_some_and(|first| first & MEMO != 0) {
            out.put_u8(MEMO | memo);
        }
        if !self.is_idle() {
            self.waiting.iter().try_for_each(|exchange| exchange.save(&mut out))?;
            self.codec.save_partial_heads(&mut out);
        }
        out.extend_from_slice(&self.input);
        (out.len() <= SAVED_INPUT_LIMIT).then_some(out)
    }

    /// Takes up where [`save`](Self::save) left off, if the input is a stash. Call it before reading.
    pub(crate) fn restore(&mut self) {
        if mem::take(&mut self.is_fresh) && self.input.first().is_some_and(|first| first & MEMO != 0) {
            let memo = self.input.get_u8();
            self.keep = self.keep.or((memo & MEMO_KEPT != 0).then_some(true));
            (self.has_unread, self.is_reported) = (memo & MEMO_UNREAD != 0, memo & MEMO_REPORTED != 0);
        }
    }

    fn find(&mut self, id: u16) -> Option<&mut Exchange> {
        self.serving.iter_mut().chain(&mut self.waiting).find(|exchange| exchange.head.id == id)
    }

    /// One line for a connection is enough, however many requests it goes on to have refused.
    pub(crate) fn log_refusal(&mut self, status: u16, reason: impl Display) {
        if !mem::replace(&mut self.is_reported, true) {
            log_at!(Warn, "refused a request with {status}: {reason}");
        }
    }

    /// Answers with a real status: some web servers take a bare END_REQUEST for success.
    fn refuse(&mut self, id: u16, keep_conn: bool, status: u16, protocol_status: ProtocolStatus) {
        self.waiting.retain(|exchange| exchange.head.id != id);
        // Only to make the id inactive, if it is not yet; the records below say more.
        let _ = self.codec.end_request(id, 0, &mut BytesMut::new());
        encode::stream(
            &mut self.replies,
            id,
            Stream::Stdout,
            fcgi_pm_protocol::cgi::empty_response(status).as_bytes(),
        );
        encode::end_stream(&mut self.replies, id, Stream::Stdout);
        encode::end_request(&mut self.replies, id, 0, protocol_status);
        self.refusals.push(status);
        (self.keep, self.has_unread) = (Some(keep_conn), true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn junk_that_is_parked_undecoded_is_still_junk_to_the_next_worker() {
        let [mut first, mut next] = [(); 2].map(|()| Exchanges::new(&Settings::default()));
        first.input.put_u8(MEMO | MEMO_KEPT);
        next.input = first.save().unwrap();
        next.restore();
        assert_eq!(next.keep, None);
        assert_eq!(next.next_ready(), Err(ProtocolError::UnsupportedVersion(MEMO | MEMO_KEPT)));
    }
}
