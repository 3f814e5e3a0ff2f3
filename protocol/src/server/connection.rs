//! The set of active requests, and the routing of records to them.

use bytes::BytesMut;

use super::request::Request;
use super::{Event, Limits, Refusal, management};
use crate::record::{Header, MANAGEMENT_ID};
use crate::types::KEEP_CONN;
use crate::{ProtocolError, ProtocolStatus, RecordType, Role, Stream, UsageError, encode};

/// The application's state for one connection.
#[derive(Debug)]
pub struct Connection {
    limits: Limits,
    /// Oldest first. There is nearly always one, so a scan beats a map.
    requests: Vec<Request>,
}

impl Connection {
    /// A connection on which nothing has arrived yet.
    #[inline]
    pub fn new(limits: Limits) -> Self {
        Self { limits, requests: Vec::new() }
    }

    /// Forgets every request, for reuse on another socket. Keeps the limits and the capacity.
    #[inline]
    pub fn reset(&mut self) {
        self.requests.clear();
    }

    /// Consumes whole records from `input` until one makes an event. `None` means that more input
    /// is needed.
    ///
    /// Replies to management records go into `replies`. Send those before waiting for input:
    /// HAProxy starts no request until it has the reply to its GET_VALUES. Records for inactive ids, and
    /// application records of unknown types, are ignored.
    ///
    /// # Errors
    ///
    /// Fails if the peer breaks the protocol. Close the connection then.
    #[inline]
    pub fn next_event(
        &mut self,
        input: &mut BytesMut,
        replies: &mut BytesMut,
    ) -> Result<Option<Event>, ProtocolError> {
        while let Some(header) = Header::peek(input)? {
            let event = match self.position(header.id) {
                Some(index) => {
                    let request = &mut self.requests[index];
                    let event = request.receive(header, input, self.limits.max_params)?;
                    if let Some(Event::Refused { .. }) = event {
                        self.requests.remove(index);
                    }
                    event
                }
                None if header.kind == RecordType::BeginRequest => {
                    self.begin(header.id, header.take_body(input)?)?
                }
                None if header.id == MANAGEMENT_ID => {
                    management::reply(header.kind, header.take(input), &self.limits, replies)?;
                    None
                }
                None => {
                    header.skip(input);
                    None
                }
            };
            if event.is_some() {
                return Ok(event);
            }
        }
        Ok(None)
    }

    /// Appends the end of STDOUT and END_REQUEST, and makes the request inactive. Whatever is left
    /// of its input will be ignored.
    ///
    /// # Errors
    ///
    /// Fails if the request is not active.
    #[inline]
    pub fn end_request(&mut self, id: u16, app_status: u32, out: &mut BytesMut) -> Result<(), UsageError> {
        let index = self.position(id).ok_or(UsageError::NotActive { id })?;
        self.requests.remove(index);
        encode::end_stream(out, id, Stream::Stdout);
        encode::end_request(out, id, app_status, ProtocolStatus::RequestComplete);
        Ok(())
    }

    /// Whether no request is active.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    /// The ids of the active requests, oldest first, whether or not their params have ended.
    #[inline]
    pub fn active(&self) -> impl Iterator<Item = u16> + '_ {
        self.requests.iter().map(|request| request.id)
    }

    /// Appends BEGIN_REQUEST and the PARAMS so far of each request whose params have not ended.
    ///
    /// Another process can take over by feeding a new connection these bytes, then the input that
    /// this one has not consumed, then the rest from the socket. Requests that have had an
    /// [`Event::Request`] or [`Event::Aborted`] are omitted: end those first.
    pub fn save_partial_heads(&self, out: &mut BytesMut) {
        for request in &self.requests {
            request.save_partial_head(out);
        }
    }

    #[inline]
    fn position(&self, id: u16) -> Option<usize> {
        self.requests.iter().position(|request| request.id == id)
    }

    #[inline]
    fn begin(&mut self, id: u16, body: [u8; 8]) -> Result<Option<Event>, ProtocolError> {
        if id == MANAGEMENT_ID {
            return Err(ProtocolError::ReservedId);
        }
        let [role1, role0, flags, ..] = body;
        let role = u16::from_be_bytes([role1, role0]);
        let keep_conn = flags & KEEP_CONN != 0;
        let limit = self.limits.max_requests;
        let reason = match Role::from_wire(role) {
            None => Refusal::UnknownRole(role),
            Some(_) if self.requests.len() >= limit => Refusal::TooManyRequests { limit },
            Some(role) => {
                self.requests.push(Request::new(id, role, keep_conn));
                return Ok(None);
            }
        };
        Ok(Some(Event::Refused { id, keep_conn, reason }))
    }
}
