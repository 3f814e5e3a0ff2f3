//! The states of one active request, and what each record does in each of them.

use std::mem;

use bytes::{Bytes, BytesMut};

use super::{Event, Head, Refusal};
use crate::record::Header;
use crate::{Params, ProtocolError, RecordType, Role, Stream, encode};

#[derive(Debug)]
pub(super) struct Request {
    pub(super) id: u16,
    role: Role,
    keep_conn: bool,
    state: State,
}

#[derive(Debug)]
enum State {
    Params(PartialParams),
    Input { stdin: Input, data: Input },
    Aborted,
}

#[derive(Clone, Copy, Debug)]
enum Input {
    Open,
    Ended,
    /// The role has no such input. lighttpd sends an Authorizer an empty STDIN all the same.
    Unused,
}

impl Request {
    #[inline]
    pub(super) fn new(id: u16, role: Role, keep_conn: bool) -> Self {
        Self { id, role, keep_conn, state: State::Params(PartialParams::Shared(Bytes::new())) }
    }

    /// Consumes the record that `header` starts. After [`Event::Refused`], drop the request.
    #[inline]
    pub(super) fn receive(
        &mut self,
        header: Header,
        input: &mut BytesMut,
        max_params: usize,
    ) -> Result<Option<Event>, ProtocolError> {
        let content = header.take(input);
        match header.kind {
            RecordType::Params => self.params(content, max_params),
            RecordType::Stdin => self.input(Stream::Stdin, content),
            RecordType::Data => self.input(Stream::Data, content),
            RecordType::AbortRequest => Ok(self.abort()),
            RecordType::BeginRequest => Err(ProtocolError::IdInUse { id: self.id }),
            kind @ (RecordType::Stdout
            | RecordType::Stderr
            | RecordType::EndRequest
            | RecordType::GetValuesResult
            | RecordType::UnknownType) => Err(ProtocolError::WrongDirection { id: self.id, kind }),
            RecordType::GetValues | RecordType::Other(_) => Ok(None),
        }
    }

    #[inline]
    fn params(&mut self, content: Bytes, limit: usize) -> Result<Option<Event>, ProtocolError> {
        let Self { id, role, keep_conn, .. } = *self;
        match &mut self.state {
            State::Params(partial) if content.is_empty() => {
                let params = Params::parse(partial.take())?;
                let input = |stream| {
                    if role.reads(stream) { Input::Open } else { Input::Unused }
                };
                self.state = State::Input { stdin: input(Stream::Stdin), data: input(Stream::Data) };
                Ok(Some(Event::Request(Head { id, role, keep_conn, params })))
            }
            State::Params(partial) if partial.as_bytes().len() + content.len() > limit => {
                let reason = Refusal::ParamsTooLarge { limit };
                Ok(Some(Event::Refused { id, keep_conn, reason }))
            }
            State::Params(partial) => {
                partial.push(content);
                Ok(None)
            }
            State::Input { .. } if !content.is_empty() => {
                let kind = RecordType::Params;
                Err(ProtocolError::DataAfterEnd { id, kind })
            }
            State::Input { .. } | State::Aborted => Ok(None),
        }
    }

    #[inline]
    fn input(&mut self, stream: Stream, data: Bytes) -> Result<Option<Event>, ProtocolError> {
        let id = self.id;
        let input = match &mut self.state {
            State::Params(_) => return Err(ProtocolError::InputBeforeParams { id, stream }),
            State::Input { stdin, .. } if stream == Stream::Stdin => stdin,
            State::Input { data, .. } => data,
            State::Aborted => return Ok(None),
        };
        match *input {
            Input::Open if data.is_empty() => {
                *input = Input::Ended;
                Ok(Some(Event::InputEnd { id, stream }))
            }
            Input::Open => Ok(Some(Event::Input { id, stream, data })),
            Input::Ended if !data.is_empty() => {
                let kind = stream.into();
                Err(ProtocolError::DataAfterEnd { id, kind })
            }
            Input::Ended | Input::Unused => Ok(None),
        }
    }

    fn abort(&mut self) -> Option<Event> {
        let Self { id, keep_conn, .. } = *self;
        match mem::replace(&mut self.state, State::Aborted) {
            State::Params(_) | State::Input { .. } => Some(Event::Aborted { id, keep_conn }),
            State::Aborted => None,
        }
    }

    pub(super) fn save_partial_head(&self, out: &mut BytesMut) {
        if let State::Params(partial) = &self.state {
            encode::begin_request(out, self.id, self.role, self.keep_conn);
            encode::records(out, RecordType::Params, self.id, partial.as_bytes());
        }
    }
}

/// The content of a PARAMS stream so far. It is copied only if a second record comes.
#[derive(Debug)]
enum PartialParams {
    Shared(Bytes),
    Joined(Vec<u8>),
}

impl PartialParams {
    #[inline]
    fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Shared(bytes) => bytes,
            Self::Joined(bytes) => bytes,
        }
    }

    #[inline]
    fn push(&mut self, content: Bytes) {
        match self {
            Self::Shared(first) if first.is_empty() => *first = content,
            Self::Shared(first) => *self = Self::Joined([&first[..], &content].concat()),
            Self::Joined(bytes) => bytes.extend_from_slice(&content),
        }
    }

    #[inline]
    fn take(&mut self) -> Bytes {
        match self {
            Self::Shared(bytes) => mem::take(bytes),
            Self::Joined(bytes) => mem::take(bytes).into(),
        }
    }
}
