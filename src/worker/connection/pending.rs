//! The requests on one connection whose params have come, with the input that has come for each.

use std::mem;
use std::num::IntErrorKind;

use bytes::BytesMut;
use fcgi_pm_protocol::server::Head;
use fcgi_pm_protocol::{Role, Stream, encode};

use super::input::{BodyError, InputStream, StreamState};
use crate::ipc::SAVED_INPUT_LIMIT;

/// A request goes to the handler when its input has ended or this much has come. One that stalls
/// before then is parked, and holds no worker.
const DISPATCH_THRESHOLD: u64 = 64 * 1024;

/// The request that the handler is serving, if any, and then the others, oldest first. They share one vector
/// because they are too large to move around for every request.
#[derive(Debug, Default)]
pub(crate) struct PendingRequests {
    all: Vec<PendingRequest>,
    is_serving: bool,
}

impl PendingRequests {
    pub(crate) fn serving(&self) -> Option<&PendingRequest> {
        if self.is_serving { self.all.first() } else { None }
    }

    pub(crate) fn serving_mut(&mut self) -> Option<&mut PendingRequest> {
        if self.is_serving { self.all.first_mut() } else { None }
    }

    pub(super) fn waiting(&self) -> &[PendingRequest] {
        &self.all[usize::from(self.is_serving)..]
    }

    pub(super) fn find(&mut self, id: u16) -> Option<&mut PendingRequest> {
        self.all.iter_mut().find(|pending| pending.head.id == id)
    }

    pub(super) fn add(&mut self, head: Head, max_body: u64) {
        self.all.push(PendingRequest::new(head, max_body));
    }

    /// Starts serving the oldest request that is ready. Its params move into the returned head.
    pub(super) fn serve_next(&mut self) -> Option<Head> {
        self.end_serving();
        let index = self.all.iter().position(PendingRequest::is_ready)?;
        if index > 0 {
            self.all[..=index].rotate_right(1);
        }
        self.is_serving = true;
        let head = &mut self.all[0].head;
        Some(Head { params: mem::take(&mut head.params), ..*head })
    }

    pub(super) fn end_serving(&mut self) {
        if mem::take(&mut self.is_serving) {
            self.all.drain(..1);
        }
    }

    pub(super) fn remove_waiting(&mut self, id: u16) {
        if let Some(index) = self.waiting().iter().position(|pending| pending.head.id == id) {
            self.all.remove(usize::from(self.is_serving) + index);
        }
    }

    pub(super) fn clear(&mut self) {
        self.all.clear();
        self.is_serving = false;
    }
}

/// A request whose params have come.
#[derive(Debug)]
pub(crate) struct PendingRequest {
    /// The params are empty once the request is being served.
    pub(super) head: Head,
    stdin: InputStream,
    data: InputStream,
    pub(crate) is_aborted: bool,
}

impl PendingRequest {
    fn new(head: Head, max_body: u64) -> Self {
        let open = |length: Option<&[u8]>| InputStream::open(length.and_then(declared_length), max_body);
        let stdin = match head.role {
            Role::Authorizer => InputStream::absent(),
            _ => open(head.params.get("CONTENT_LENGTH")),
        };
        let data = match head.role {
            Role::Filter => open(head.params.get("FCGI_DATA_LENGTH")),
            _ => InputStream::absent(),
        };
        Self { head, stdin, data, is_aborted: false }
    }

    pub(crate) fn input(&mut self, stream: Stream) -> &mut InputStream {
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
        let is_open = self.stdin.state == StreamState::Open || self.data.state == StreamState::Open;
        is_open && !self.is_aborted && self.fatal_error().is_none()
    }

    /// An error that fails the request whether or not the handler reads that far.
    pub(crate) fn fatal_error(&self) -> Option<&BodyError> {
        [&self.stdin, &self.data].into_iter().find_map(|input| match &input.state {
            StreamState::Failed(error @ (BodyError::TooLarge(_) | BodyError::Storage(_))) => Some(error),
            _ => None,
        })
    }

    /// Whether the peer has sent all of it. An authorizer may or may not be sent an empty STDIN record.
    pub(super) fn is_complete(&self) -> bool {
        self.stdin.is_complete() && self.data.is_complete() && self.head.role != Role::Authorizer
    }

    pub(super) fn is_ready(&self) -> bool {
        !self.is_receiving() || self.stdin.unread() + self.data.unread() >= DISPATCH_THRESHOLD
    }

    /// Encodes the request as the records that would make it again.
    pub(super) fn save(&self, out: &mut BytesMut) -> Option<()> {
        let Head { id, role, keep_conn, ref params } = self.head;
        let size = (out.len() + params.as_bytes().len()) as u64 + self.stdin.unread() + self.data.unread();
        if size > SAVED_INPUT_LIMIT as u64 {
            return None;
        }
        encode::begin_request(out, id, role, keep_conn);
        encode::params(out, id, params.iter()).ok()?;
        for (stream, input) in [(Stream::Stdin, &self.stdin), (Stream::Data, &self.data)] {
            input.in_memory()?.into_iter().for_each(|bytes| encode::stream(out, id, stream, bytes));
            if input.is_complete() {
                encode::end_stream(out, id, stream);
            }
        }
        Some(())
    }
}

/// Web servers say that they do not know a length with nothing, or with `-1`.
fn declared_length(text: &[u8]) -> Option<u64> {
    if text.is_empty() {
        return None;
    }
    match str::from_utf8(text.trim_ascii()).ok()?.parse::<u64>() {
        Err(error) if *error.kind() == IntErrorKind::PosOverflow => Some(u64::MAX),
        parsed => parsed.ok(),
    }
}
