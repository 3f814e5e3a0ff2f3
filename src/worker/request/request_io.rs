//! One request's reads and writes, and the rules that keep a web server from misreading them.

use std::fmt::Display;
use std::io::{self, ErrorKind, IoSlice};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use fcgi_pm_protocol::server::Head;
use fcgi_pm_protocol::{Role, Stream, encode};

use super::response::{HeadState, HeaderError, Response};
use crate::clock::MonoTime;
use crate::logging::log_at;
use crate::worker::WorkerContext;
use crate::worker::connection::{
    ABORTED_STATUS, BodyError, Connection, ConnectionError, PendingRequest, StreamState,
};

/// A large write is sent from the caller's memory in records of this size, a multiple of 8.
const RECORD_SIZE: usize = 65528;
/// How many of those records go into one system call.
const RECORDS_PER_SEND: usize = 16;
/// STDERR records go out with the next write, or once there are this many bytes of them.
const STDERR_LIMIT: usize = 16 * 1024;
/// How often a response that is streaming checks for an abort.
const ABORT_CHECK_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Debug)]
enum Progress {
    /// Nothing of the response has been sent, so it can still be replaced.
    Unsent,
    Streaming,
    Finished,
    /// The pool has responded with this status in the handler's place, or has reset the connection because it
    /// was too late for that. It has logged why.
    Failed(u16),
    Disconnected(ConnectionError),
}

/// A response whose last records have been written, and what the connection must know when they have gone.
#[derive(Clone, Copy)]
struct Ending {
    /// The connection is to be closed, even if it is keep-alive.
    is_last: bool,
    was_streaming: bool,
    /// The web server had all that it needs before those records.
    was_delivered: bool,
}

/// A connection, with the state of the request that it is serving. It is reused for one request after
/// another: [`begin`](Self::begin), reads and writes, and then [`finish`](Self::finish) or
/// [`fail`](Self::fail).
pub(crate) struct RequestIo {
    pub(crate) connection: Connection,
    pub(crate) response: Response,
    stderr: BytesMut,
    id: u16,
    role: Role,
    progress: Progress,
    /// It is kept while the last records are in the connection's backlog.
    ending: Option<Ending>,
    /// An error in the body that a read has run into.
    read_error: Option<BodyError>,
    /// The handler has been told that the client has gone.
    is_peer_closed: bool,
    /// The STDERR stream has begun, and so must be ended.
    has_logged: bool,
    /// How much was written since the last flush that the response has no place for.
    surplus: u64,
    next_abort_check: MonoTime,
}

impl RequestIo {
    pub(crate) fn new(context: Arc<WorkerContext>) -> Box<Self> {
        Box::new(Self {
            connection: Connection::new(context),
            response: Response::default(),
            stderr: BytesMut::new(),
            id: 0,
            role: Role::Responder,
            progress: Progress::Finished,
            ending: None,
            read_error: None,
            is_peer_closed: false,
            has_logged: false,
            surplus: 0,
            next_abort_check: MonoTime::NEVER,
        })
    }

    pub(crate) fn begin(&mut self, head: &Head) {
        self.response.reset(head.role, head.params.get("REQUEST_METHOD").unwrap_or_default());
        self.stderr.clear();
        self.id = head.id;
        self.role = head.role;
        self.progress = Progress::Unsent;
        self.read_error = None;
        self.is_peer_closed = false;
        self.has_logged = false;
        self.surplus = 0;
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.progress, Progress::Unsent | Progress::Streaming)
    }

    /// Whether the request has been failed by its client or its input. The handler's error is then
    /// only an echo of that.
    pub(crate) fn is_failed_by_client(&self) -> bool {
        matches!(self.progress, Progress::Failed(_) | Progress::Disconnected(_))
            || self.is_aborted()
            || self.is_open() && (self.is_peer_closed || self.body_error().is_some())
    }

    pub(crate) fn read(&mut self, stream: Stream, buffer: &mut [u8]) -> io::Result<usize> {
        self.check_open()?;
        let received = self.connection.receive_until(|it| {
            it.input(stream).unread() > 0 || it.input(stream).state != StreamState::Open || !it.is_receiving()
        });
        self.close_on_error(received)?;
        self.check_open()?;
        let pending = self.connection.serving()?;
        let error = match (pending.input(stream).read(buffer)?, pending.input(stream).state.clone()) {
            (0, StreamState::Failed(error)) if !buffer.is_empty() => Some(error),
            (0, StreamState::Open) if !buffer.is_empty() => pending.fatal_error().cloned(),
            (count, _) => return Ok(count),
        };
        self.read_error = error;
        Err(self.read_error.as_ref().map_or(ErrorKind::UnexpectedEof.into(), Into::into))
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.check_open()?;
        let before = self.response.written;
        let body = self.response.body_of(bytes)?;
        self.surplus += (self.response.written - before).saturating_sub(body.len() as u64);
        if !self.response.buffer(body) {
            self.stream(body)?;
        }
        if self.surplus > RECORD_SIZE as u64 { self.flush() } else { Ok(()) }
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        if matches!(self.progress, Progress::Finished) {
            return Ok(());
        }
        self.check_open()?;
        // A decision that has gone out could not be taken back if the authorizer then failed.
        if self.role == Role::Authorizer {
            return Ok(());
        }
        self.response.seal();
        if self.response.unsent() > 0 { self.stream(&[]) } else { self.send_stderr() }?;
        // Bytes that are left out, as for HEAD, meet no error that would end an endless response.
        if mem::take(&mut self.surplus) > 0 && self.client_gone() {
            if self.check_open().is_ok() {
                self.end(Progress::Disconnected(ConnectionError::HungUp));
            }
            return self.check_open();
        }
        Ok(())
    }

    pub(crate) fn log_to_server(&mut self, text: &[u8]) -> io::Result<()> {
        self.check_open()?;
        encode::stream(&mut self.stderr, self.id, Stream::Stderr, text);
        self.has_logged = true;
        if self.stderr.len() >= STDERR_LIMIT { self.send_stderr() } else { Ok(()) }
    }

    pub(crate) fn client_gone(&mut self) -> bool {
        if self.is_open() {
            let checked = self.connection.is_peer_closed();
            self.is_peer_closed |= self.close_on_error(checked).unwrap_or(true);
        }
        self.is_peer_closed || matches!(self.progress, Progress::Disconnected(_)) || self.is_aborted()
    }

    /// The status of an ended request for the access log.
    pub(crate) fn sent_status(&mut self) -> u16 {
        if self.client_gone() { ABORTED_STATUS } else { self.response.status() }
    }

    /// The status by which an ended request is counted. A response that was cut short has the status of
    /// its failure, whatever its header said.
    pub(crate) fn counted_status(&mut self) -> u16 {
        match self.progress {
            _ if self.connection.context.slot.is_timed_out() => 504,
            Progress::Failed(status) => status,
            _ => self.sent_status(),
        }
    }

    /// Ends the response if it is complete, and otherwise fails it.
    pub(crate) fn finish(&mut self, label: impl Display) {
        if !self.is_open() || self.receive_rest(true).is_err() {
            return;
        }
        self.response.seal();
        self.response.end_verbatim();
        let is_authorizer = self.role == Role::Authorizer;
        let (status, problem) = match (self.response.head_state, self.response.wrong_length()) {
            _ if self.is_aborted() || self.overriding_error().is_some() => return self.fail(500),
            (HeadState::Empty, _) if is_authorizer => (403, "the authorizer wrote no response".into()),
            (HeadState::Empty, _) => (500, "the handler wrote no response".into()),
            (HeadState::Invalid(error), _) => (500, error.to_string()),
            (HeadState::Parsing, _) => (500, HeaderError::Malformed.to_string()),
            (_, Some((declared, written))) if written < declared => {
                (500, format!("the response has {written} of its declared {declared} bytes"))
            }
            (_, Some((declared, written))) => {
                let problem = format!("the response was cut from {written} bytes to its declared {declared}");
                log_at!(Warn, "{label}: {problem}");
                return self.end(Progress::Finished);
            }
            _ => return self.end(Progress::Finished),
        };
        if !self.is_peer_closed {
            log_at!(Error, "{label} failed: {problem}");
        }
        self.fail(status);
    }

    /// Gives up on the response: responds with `status` if none of it has gone out, or else resets the
    /// connection. An error in the request itself takes precedence over `status`.
    pub(crate) fn fail(&mut self, status: u16) {
        if !self.is_open() || self.receive_rest(true).is_err() {
            return;
        }
        let status = match self.body_error() {
            _ if self.is_aborted() => ABORTED_STATUS,
            Some(error) => {
                self.connection.decoder.log_refusal(error.status(), &error);
                error.status()
            }
            None if self.is_peer_closed => return self.drop_connection(&ConnectionError::HungUp),
            None => status,
        };
        if matches!(self.progress, Progress::Unsent) {
            self.response.replace(status);
        } else if !self.is_aborted() {
            self.connection.reset();
            self.progress = Progress::Failed(status);
            return;
        }
        self.end(Progress::Failed(status));
    }

    /// Sends what is buffered and then `body`, which is not copied.
    fn stream(&mut self, body: &[u8]) -> io::Result<()> {
        if matches!(self.progress, Progress::Unsent) {
            self.receive_rest(false)?;
            self.check_open()?;
            if let Some(error) = self.overriding_error() {
                self.fail(error.status());
                return Err((&error).into());
            }
            self.progress = Progress::Streaming;
            self.next_abort_check = MonoTime::now() + ABORT_CHECK_INTERVAL;
            // If this process dies now, TCP resets the connection instead of ending it cleanly.
            self.set_linger(Some(Duration::ZERO));
        }
        let mut batches = body.chunks(RECORD_SIZE * RECORDS_PER_SEND);
        let first = batches.next().unwrap_or_default();
        for batch in [first].into_iter().chain(batches) {
            // One byte over a record would otherwise cost the peer a record of its own.
            let size = batch.len().div_ceil(batch.len().div_ceil(RECORD_SIZE).max(1)).max(1);
            let mut headers = [[0; 8]; RECORDS_PER_SEND];
            let mut slices = [IoSlice::new(&[]); 2 + 2 * RECORDS_PER_SEND];
            slices[0] = IoSlice::new(&self.stderr);
            slices[1] = IoSlice::new(self.response.close_record(self.id));
            let mut count = 2;
            for (header, content) in headers.iter_mut().zip(batch.chunks(size)) {
                *header = encode::stream_header(self.id, Stream::Stdout, content.len() as u16);
                slices[count..count + 2].copy_from_slice(&[IoSlice::new(header), IoSlice::new(content)]);
                count += 2;
            }
            let sent =
                self.connection.send(&mut slices[..count]).and_then(|()| self.connection.send_replies());
            self.stderr.clear();
            self.response.start_record();
            self.close_on_error(sent)?;
        }
        self.check_for_abort()
    }

    /// A send checks the input only when it must wait, and for a quick reader it never must.
    fn check_for_abort(&mut self) -> io::Result<()> {
        let now = MonoTime::now();
        if now < self.next_abort_check || self.response.is_delivered() {
            return Ok(());
        }
        self.next_abort_check = now + ABORT_CHECK_INTERVAL;
        let checked = self.connection.poll_input();
        self.close_on_error(checked).map(drop)
    }

    fn send_stderr(&mut self) -> io::Result<()> {
        if self.stderr.is_empty() {
            return Ok(());
        }
        let sent = self.connection.send(&mut [IoSlice::new(&self.stderr)]);
        self.stderr.clear();
        self.close_on_error(sent)
    }

    /// Sends the last of the response with END_REQUEST in one write, and parks or closes the connection.
    fn end(&mut self, progress: Progress) {
        self.ending = Some(Ending {
            is_last: self.connection.is_last_response(),
            was_streaming: matches!(self.progress, Progress::Streaming),
            was_delivered: self.response.is_delivered(),
        });
        let records = self.response.close_record(self.id);
        self.connection.decoder.end_serving(records, matches!(progress, Progress::Finished));
        if self.has_logged {
            encode::end_stream(&mut self.stderr, self.id, Stream::Stderr);
        }
        let mut slices = [IoSlice::new(&self.stderr), IoSlice::new(records)];
        let first = usize::from(self.stderr.is_empty());
        let sent = self.connection.send(&mut slices[first..]).and_then(|()| self.connection.send_replies());
        self.progress = progress;
        self.after_send(sent);
    }

    /// Whether the response has ended, but for records that wait in the backlog.
    pub(crate) fn is_ending(&self) -> bool {
        self.ending.is_some()
    }

    /// Parks or closes the connection if the last records of the response have now gone, or cannot go.
    pub(super) fn after_send(&mut self, sent: Result<(), ConnectionError>) {
        if sent.is_ok() && !self.connection.backlog.is_empty() {
            return;
        }
        match (sent, self.ending.take()) {
            (Ok(()), None) => {}
            (Ok(()), Some(ending)) => {
                if ending.was_streaming {
                    self.set_linger(None);
                }
                self.connection.after_response(ending.is_last);
            }
            // lighttpd and HAProxy may close as soon as they have the declared length.
            (Err(ConnectionError::HungUp), Some(ending)) if ending.was_delivered => self.connection.close(),
            (Err(error), _) => self.drop_connection(&error),
        }
    }

    /// Resets the connection if the request has run out of time with its last records unsent.
    #[cfg(feature = "tower")]
    pub(super) fn discard_backlog(&mut self) {
        if self.ending.take().is_some() {
            self.connection.reset();
            self.progress = Progress::Failed(504);
        }
    }

    /// Reads the rest of the request before the first byte of its response. nginx stops sending a body
    /// once it has a response header, and others read no response until they have sent it all.
    fn receive_rest(&mut self, discard: bool) -> io::Result<()> {
        if discard {
            self.connection.serving()?.discard_input();
        }
        let received = self.connection.receive_until(|pending| !pending.is_receiving());
        self.close_on_error(received)
    }

    fn body_error(&self) -> Option<BodyError> {
        let fatal = self.connection.decoder.requests.serving().and_then(PendingRequest::fatal_error);
        fatal.or(self.read_error.as_ref()).cloned()
    }

    /// An error in the request's body that the response would hide. A handler's own error status may stand.
    fn overriding_error(&self) -> Option<BodyError> {
        if self.response.status() < 400 { self.body_error() } else { None }
    }

    fn is_aborted(&self) -> bool {
        self.connection.decoder.requests.serving().is_some_and(|pending| pending.is_aborted)
    }

    fn set_linger(&self, linger: Option<Duration>) {
        let _ = self.connection.socket().map(|socket| socket.set_linger(linger));
    }

    pub(crate) fn check_open(&self) -> io::Result<()> {
        let (kind, reason) = match &self.progress {
            Progress::Disconnected(error) => return Err(error.clone().into()),
            Progress::Finished | Progress::Failed(_) => {
                (ErrorKind::BrokenPipe, "the response is already finished")
            }
            _ if self.is_aborted() => (ErrorKind::ConnectionAborted, "the web server aborted the request"),
            Progress::Unsent | Progress::Streaming => return Ok(()),
        };
        Err(io::Error::new(kind, reason))
    }

    /// Passes `result` on, after it has reset the connection if that is an error.
    pub(crate) fn close_on_error<T>(&mut self, result: Result<T, ConnectionError>) -> io::Result<T> {
        Ok(result.inspect_err(|error| self.drop_connection(error))?)
    }

    fn drop_connection(&mut self, error: &ConnectionError) {
        self.connection.log(error);
        self.connection.reset();
        self.progress = Progress::Disconnected(error.clone());
    }
}
