//! The web server's side of a connection: it sends requests and receives the responses.
//!
//! A request is *active* from [`Connection::begin_request`] until its [`Event::End`]. Only that
//! event ends a response. Applications omit the empty STDOUT record or write on after it, so the
//! record means nothing here.

use bytes::{Bytes, BytesMut};

use crate::record::{Header, MANAGEMENT_ID};
use crate::{Params, ProtocolError, ProtocolStatus, RecordType, Role, Stream, UsageError, encode};

/// Something that the application did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A piece of the response.
    Stdout {
        /// The request's id.
        id: u16,
        /// The bytes, at least one.
        data: Bytes,
    },
    /// A piece of text for the error log.
    Stderr {
        /// The request's id.
        id: u16,
        /// The bytes, at least one.
        data: Bytes,
    },
    /// A request has ended, perhaps before all its input was sent. Its id is free again.
    End {
        /// The request's id.
        id: u16,
        /// What a CGI program would have exited with.
        app_status: u32,
        /// Whether the request was served.
        protocol_status: ProtocolStatus,
    },
    /// The reply to [`Connection::get_values`].
    Values(Params),
    /// The application does not understand management records of this type.
    UnknownType(RecordType),
}

/// The web server's state for one connection.
#[derive(Debug, Default)]
pub struct Connection {
    requests: Vec<Request>,
}

#[derive(Debug)]
struct Request {
    id: u16,
    /// The inputs that may still be sent.
    open: [Option<Stream>; 2],
}

impl Connection {
    /// A connection on which nothing has been sent yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Appends BEGIN_REQUEST and all the params.
    ///
    /// Follow it with the role's inputs, and end each one even if it is empty: STDIN for a
    /// Responder, STDIN and then DATA for a Filter, none for an Authorizer.
    ///
    /// # Errors
    ///
    /// Fails if `id` is 0 or active, or if a name or value is 2 GiB or longer.
    pub fn begin_request(
        &mut self,
        id: u16,
        role: Role,
        keep_conn: bool,
        pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
        out: &mut BytesMut,
    ) -> Result<(), UsageError> {
        if id == MANAGEMENT_ID {
            return Err(UsageError::ReservedId);
        }
        if self.is_active(id) {
            return Err(UsageError::IdInUse { id });
        }
        let start = out.len();
        encode::begin_request(out, id, role, keep_conn);
        encode::params(out, id, pairs).inspect_err(|_| out.truncate(start))?;
        let open = [Stream::Stdin, Stream::Data].map(|stream| role.reads(stream).then_some(stream));
        self.requests.push(Request { id, open });
        Ok(())
    }

    /// Appends `data`, of any length, to one of a request's inputs.
    ///
    /// # Errors
    ///
    /// Fails if the request is not active or the stream is not an open input of it.
    pub fn send_input(
        &mut self,
        id: u16,
        stream: Stream,
        data: &[u8],
        out: &mut BytesMut,
    ) -> Result<(), UsageError> {
        self.open_input(id, stream)?;
        encode::stream(out, id, stream, data);
        Ok(())
    }

    /// Appends the end of one of a request's inputs.
    ///
    /// # Errors
    ///
    /// Fails if the request is not active or the stream is not an open input of it.
    pub fn end_input(&mut self, id: u16, stream: Stream, out: &mut BytesMut) -> Result<(), UsageError> {
        *self.open_input(id, stream)? = None;
        encode::end_stream(out, id, stream);
        Ok(())
    }

    /// Appends ABORT_REQUEST and closes the request's inputs. It stays active until its
    /// [`Event::End`].
    ///
    /// # Errors
    ///
    /// Fails if the request is not active.
    pub fn abort_request(&mut self, id: u16, out: &mut BytesMut) -> Result<(), UsageError> {
        self.request(id)?.open = [None; 2];
        encode::abort_request(out, id);
        Ok(())
    }

    /// Appends GET_VALUES, as [`encode::get_values`] does. It may be sent at any time, and the reply is
    /// [`Event::Values`] or [`Event::UnknownType`].
    pub fn get_values(&self, names: impl IntoIterator<Item = impl AsRef<[u8]>>, out: &mut BytesMut) {
        encode::get_values(out, names);
    }

    /// Consumes whole records from `input` until one makes an event. `None` means that more input
    /// is needed. Records for inactive ids and of unknown types are ignored.
    ///
    /// # Errors
    ///
    /// Fails if the peer breaks the protocol. Close the connection then.
    pub fn next_event(&mut self, input: &mut BytesMut) -> Result<Option<Event>, ProtocolError> {
        while let Some(header) = Header::peek(input).map_err(seen_by_client)? {
            if let Some(event) = self.receive(header, input)? {
                return Ok(Some(event));
            }
        }
        Ok(None)
    }

    /// Whether no request is active.
    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    fn receive(&mut self, header: Header, input: &mut BytesMut) -> Result<Option<Event>, ProtocolError> {
        let Header { kind, id, len, .. } = header;
        let active = self.is_active(id);
        let event = match kind {
            RecordType::Stdout if active && len > 0 => {
                let data = header.take(input);
                Event::Stdout { id, data }
            }
            RecordType::Stderr if active && len > 0 => {
                let data = header.take(input);
                Event::Stderr { id, data }
            }
            RecordType::EndRequest if active => self.end(id, header.take_body(input)?)?,
            RecordType::GetValuesResult if id == MANAGEMENT_ID => {
                Event::Values(Params::parse(header.take(input))?)
            }
            RecordType::UnknownType if id == MANAGEMENT_ID => {
                let [unknown, ..] = header.take_body(input)?;
                Event::UnknownType(unknown.into())
            }
            RecordType::BeginRequest
            | RecordType::AbortRequest
            | RecordType::Params
            | RecordType::Stdin
            | RecordType::Data
            | RecordType::GetValues
                if active =>
            {
                return Err(ProtocolError::WrongDirection { id, kind });
            }
            _ => {
                header.skip(input);
                return Ok(None);
            }
        };
        Ok(Some(event))
    }

    fn end(&mut self, id: u16, body: [u8; 8]) -> Result<Event, ProtocolError> {
        let [app3, app2, app1, app0, status, ..] = body;
        let protocol_status =
            ProtocolStatus::from_wire(status).ok_or(ProtocolError::UnknownProtocolStatus { id, status })?;
        self.requests.retain(|request| request.id != id);
        Ok(Event::End { id, app_status: u32::from_be_bytes([app3, app2, app1, app0]), protocol_status })
    }

    fn is_active(&self, id: u16) -> bool {
        self.requests.iter().any(|request| request.id == id)
    }

    fn request(&mut self, id: u16) -> Result<&mut Request, UsageError> {
        let found = self.requests.iter_mut().find(|request| request.id == id);
        found.ok_or(UsageError::NotActive { id })
    }

    fn open_input(&mut self, id: u16, stream: Stream) -> Result<&mut Option<Stream>, UsageError> {
        let open = &mut self.request(id)?.open;
        let found = open.iter_mut().find(|slot| **slot == Some(stream));
        found.ok_or(UsageError::StreamNotOpen { id, stream })
    }
}

/// An HTTP response calls for different advice than an HTTP request.
fn seen_by_client(error: ProtocolError) -> ProtocolError {
    match error {
        ProtocolError::Http => ProtocolError::HttpServer,
        other => other,
    }
}
