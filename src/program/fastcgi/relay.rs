//! Passing one request to a FastCGI program, and its response back.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};

use bytes::{Buf, BytesMut};
use fcgi_pm_protocol::client::{Connection, Event};
use fcgi_pm_protocol::{ProtocolStatus, Role, Stream, encode};
use nix::unistd::Pid;
use socket2::Socket;

use super::connection::{self, Connector, Dialect, ID, PREAMBLE, ProgramConnection, ReadOutcome};
use crate::clock::MonoTime;
use crate::program::response::{Failure, ResponseForwarder, check_complete};
use crate::program::{content_length, params};
use crate::worker::Request;

/// How much input is passed on at a time.
const CHUNK_SIZE: usize = 65528;
/// Except with PHP, keep-alive is used only if params and body are smaller than this together, or there is no body.
/// libfcgi reads 8 KiB at a time, and may take the unread rest of a body for the next request.
const KEEP_ALIVE_INPUT_LIMIT: usize = 8000;

/// The program at the other end of a connection. It displays as its name for the log.
pub(crate) trait Program: Display {
    /// Whether the process that serves `connection` has exited, though its own child may hold that open.
    fn has_exited(&mut self, connection: &ProgramConnection) -> bool;

    /// Takes the content of a STDERR record.
    fn pass_stderr(&mut self, bytes: &[u8], request: &mut Request);

    /// Ends the work on a request that is over its timeout.
    fn time_out(&mut self, connection: &ProgramConnection) -> Failure;
}

/// The buffers with which one thread relays its requests.
pub(crate) struct Relay {
    to_program: BytesMut,
    from_program: BytesMut,
    chunk: Box<[u8]>,
    /// The process that wrote the last response, if the connection told.
    pub(crate) last_writer: Option<Pid>,
}

impl Relay {
    pub(crate) fn new() -> Self {
        Self {
            to_program: BytesMut::new(),
            from_program: BytesMut::new(),
            chunk: vec![0; CHUNK_SIZE].into(),
            last_writer: None,
        }
    }

    /// Relays `request` on the connector's connection, which must be ready.
    pub(crate) fn run(
        &mut self,
        request: &mut Request,
        connector: &mut Connector,
        program: &mut impl Program,
    ) -> Result<(), Failure> {
        let mut relayed = RelayedRequest::begin(request, self, connector)?;
        let mut connection =
            connector.take().ok_or_else(|| Failure::bad_gateway("the program is not listening"))?;
        let size = relayed.buffers.to_program.len();
        let outcome = relayed.run(&mut connection, program);
        relayed.buffers.last_writer = connection.writer;
        match outcome {
            Ok(()) if relayed.is_connection_reusable() => connector.reuse(connection, size),
            // The program is not signalled. It learns from the record, or when it next reads or writes.
            Err(Failure::Client(_)) => relayed.abort(&connection.socket),
            _ => {}
        }
        outcome
    }
}

/// One request on its way through the program.
struct RelayedRequest<'a> {
    request: &'a mut Request,
    buffers: &'a mut Relay,
    dialect: Dialect,
    codec: Connection,
    /// The input that is being passed on, until all has been.
    sending: Option<Stream>,
    /// The rest of a body that had to be measured.
    rest: Option<File>,
    after: AfterResponse,
}

/// What becomes of the connection to the program.
#[derive(Clone, Copy, PartialEq, Eq)]
enum AfterResponse {
    KeepAlive,
    Close,
    /// It is closed too, and the program has been sent ABORT_REQUEST.
    Aborted,
}

impl<'a> RelayedRequest<'a> {
    /// Encodes the params and the start of the body, without the preamble that has gone ahead.
    fn begin(
        request: &'a mut Request,
        buffers: &'a mut Relay,
        connector: &Connector,
    ) -> Result<Self, Failure> {
        let dialect = connector.dialect;
        // This much of a body has arrived before any request is dispatched, so it does not wait.
        let room = KEEP_ALIVE_INPUT_LIMIT.saturating_sub(request.params().as_bytes().len()).max(1);
        let count = fill(request, &mut buffers.chunk[..room])?;
        let is_keep_alive = connector.supports_keep_alive()
            && (count < room || dialect.is_php())
            && request.role() == Role::Responder;

        let (measured, rest) = if !content_length::is_unreliable(request, count) {
            (None, None)
        } else if count < room {
            (Some(count as u64), None)
        } else {
            let (size, file) = content_length::measure(&[], request)?;
            (Some(count as u64 + size), Some(file))
        };

        let (mut codec, output) = (Connection::new(), &mut buffers.to_program);
        output.clear();
        buffers.from_program.clear();
        let params = params::relayed(request.params(), measured, dialect);
        codec
            .begin_request(ID, request.role(), is_keep_alive, params, output)
            .map_err(Failure::bad_gateway)?;
        output.advance(PREAMBLE.len());
        encode::stream(output, ID, Stream::Stdin, &buffers.chunk[..count]);
        let after = if is_keep_alive { AfterResponse::KeepAlive } else { AfterResponse::Close };
        let mut relayed =
            Self { request, buffers, dialect, codec, sending: Some(Stream::Stdin), rest, after };
        if count < room {
            relayed.end_input(Stream::Stdin);
        }
        Ok(relayed)
    }

    /// Writes and reads by turns, so that it does not matter which the program does first.
    fn run(&mut self, connection: &mut ProgramConnection, program: &mut impl Program) -> Result<(), Failure> {
        let (mut response, mut has_exited) = (ResponseForwarder::new(), false);
        loop {
            self.refill()?;
            if !connection::send(&connection.socket, &mut self.buffers.to_program) {
                self.sending = None;
                if self.after == AfterResponse::KeepAlive {
                    self.after = AfterResponse::Close;
                }
            }
            let has_output = self.sending.is_some() || !self.buffers.to_program.is_empty();
            let wake_at = if has_exited { MonoTime::PAST } else { response.wake_at(self.request) };
            let read = connection.receive(&mut self.buffers.from_program, has_output, wake_at);
            if self.pass_records(&mut response, program)? {
                return check_complete(self.request, &program).map_err(Failure::bad_gateway);
            }
            let now = MonoTime::now();
            if read == ReadOutcome::Closed || read == ReadOutcome::Nothing && has_exited {
                return Err(Failure::crash(format_args!(
                    "{program} crashed or closed the connection during a request"
                )));
            }
            if now >= self.request.deadline {
                return Err(program.time_out(connection));
            }
            if response.flush_if_due(self.request, now)? {
                has_exited = program.has_exited(connection);
                if self.request.client_gone() {
                    self.abort(&connection.socket);
                }
            }
        }
    }

    /// Returns whether the program has ended the request.
    fn pass_records(
        &mut self,
        response: &mut ResponseForwarder,
        program: &mut impl Program,
    ) -> Result<bool, Failure> {
        loop {
            let event = self.codec.next_event(&mut self.buffers.from_program);
            let broke =
                |error| Failure::bad_gateway(format_args!("{program} broke the FastCGI protocol: {error}"));
            let Some(event) = event.map_err(broke)? else { return Ok(false) };
            match event {
                Event::Stdout { data, .. } => response.pass(&data, self.request, &program)?,
                Event::Stderr { data, .. } => program.pass_stderr(&data, self.request),
                Event::End { protocol_status: ProtocolStatus::RequestComplete, .. } => return Ok(true),
                Event::End { protocol_status, .. } => {
                    let (status, reason) = match protocol_status {
                        ProtocolStatus::UnknownRole => (501, "it does not support that role"),
                        _ => (503, "it is overloaded"),
                    };
                    return Err(Failure::Status(status, format!("{program} refused the request: {reason}")));
                }
                _ => {}
            }
        }
    }

    /// Takes more of the client's input once the program has taken the last.
    fn refill(&mut self) -> io::Result<()> {
        let Relay { chunk, to_program, .. } = self.buffers;
        let (Some(stream), []) = (self.sending, &to_program[..]) else { return Ok(()) };
        let count = match (stream, &mut self.rest) {
            (Stream::Data, _) => self.request.data().read(chunk)?,
            (_, Some(rest)) => rest.read(chunk)?,
            _ => self.request.read(chunk)?,
        };
        match count {
            0 => self.end_input(stream),
            count => encode::stream(to_program, ID, stream, &chunk[..count]),
        }
        Ok(())
    }

    /// An authorizer has no input, but gets an empty STDIN too: some libraries wait for one.
    fn end_input(&mut self, stream: Stream) {
        encode::end_stream(&mut self.buffers.to_program, ID, stream);
        self.sending =
            (stream == Stream::Stdin && self.request.role() == Role::Filter).then_some(Stream::Data);
        if self.dialect.is_php() && self.after == AfterResponse::KeepAlive {
            self.buffers.to_program.extend_from_slice(&PREAMBLE);
        }
    }

    /// Tells the program that nobody is waiting any more.
    fn abort(&mut self, socket: &Socket) {
        // PHP reads no record during a request, and would take this one for the rest of the preamble.
        if self.after != AfterResponse::Aborted && !self.dialect.is_php() {
            self.after = AfterResponse::Aborted;
            self.sending = None;
            encode::abort_request(&mut self.buffers.to_program, ID);
            connection::send(socket, &mut self.buffers.to_program);
        }
    }

    fn is_connection_reusable(&self) -> bool {
        let Relay { to_program, from_program, .. } = &self.buffers;
        let is_all_sent = self.sending.is_none() && to_program.is_empty();
        self.after == AfterResponse::KeepAlive && is_all_sent && from_program.is_empty()
    }
}

/// Reads until `buffer` is full or the input ends.
fn fill(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match input.read(&mut buffer[filled..])? {
            0 => break,
            count => filled += count,
        }
    }
    Ok(filled)
}
