//! One request's reads and writes, and the rules that keep a web server from misreading them.

use std::fmt::Display;
use std::io::{self, ErrorKind, IoSlice};
use std::mem;
use std::time::Duration;

use bytes::BytesMut;
use fcgi_pm_protocol::server::Head;
use fcgi_pm_protocol::{Role, Stream, encode};

use super::response::{HeadState, HeaderError, Response};
use crate::clock::MonoTime;
use crate::logging::log_at;
use crate::worker::connection::decoder::ABORTED_STATUS;
use crate::worker::connection::input::{Flaw, Flow};
use crate::worker::connection::{Connection, Fault};

/// A large write is sent from the caller's memory in records of this size, a multiple of 8...
const RECORD_SIZE: usize = 65528;
/// ...and this many to a system call.
const RECORDS_PER_SEND: usize = 16;
/// STDERR records go out with the next write, or once there are this many bytes of them.
const STDERR_LIMIT: usize = 16 * 1024;
/// How often a response that is streaming looks for an abort.
const LOOK_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Debug)]
enum Progress {
    /// Nothing of the response has been sent, so it can still be replaced.
    Unsent,
    Streaming,
    Finished,
    /// The pool has answered with this status in the handler's place, or has cut the connection
    /// because it was too late for that. It has logged why.
    Failed(u16),
    Lost(Fault),
}

/// A connection with the state of the request that it is serving.
pub(crate) struct Dialogue {
    pub(crate) connection: Connection,
    pub(crate) response: Response,
    stderr: BytesMut,
    id: u16,
    role: Role,
    progress: Progress,
    /// A flaw in the body that a read has run into.
    flaw_met: Option<Flaw>,
    /// The handler has been told that the client has gone.
    is_deserted: bool,
    /// The STDERR stream has begun, and so must be ended.
    has_logged: bool,
    /// How much was written since the last flush that the response has no place for.
    surplus: u64,
    next_look: MonoTime,
}

impl Dialogue {
    pub(crate) fn new(connection: Connection) -> Self {
        let (response, stderr) = Default::default();
        Self {
            connection,
            response,
            stderr,
            id: 0,
            role: Role::Responder,
            progress: Progress::Finished,
            flaw_met: None,
            is_deserted: false,
            has_logged: false,
            surplus: 0,
            next_look: MonoTime::NEVER,
        }
    }

    pub(crate) fn begin(&mut self, head: &Head, method: &[u8]) {
        self.response.reset(head.role, method);
        self.stderr.clear();
        (self.id, self.role, self.progress, self.flaw_met) = (head.id, head.role, Progress::Unsent, None);
        (self.is_deserted, self.has_logged, self.surplus) = (false, false, 0);
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.progress, Progress::Unsent | Progress::Streaming)
    }

    /// Whether the request has been failed by its client or its input. The handler's error is then
    /// only an echo of that.
    pub(crate) fn has_own_trouble(&mut self) -> bool {
        matches!(self.progress, Progress::Failed(_) | Progress::Lost(_))
            || self.is_aborted()
            || self.is_open() && (self.is_deserted || self.flaw().is_some())
    }

    pub(crate) fn read(&mut self, stream: Stream, buffer: &mut [u8]) -> io::Result<usize> {
        self.check_open()?;
        let received = self.connection.receive_until(|it| {
            it.spool(stream).unread() > 0 || it.spool(stream).flow != Flow::Open || !it.is_receiving()
        });
        self.survive(received)?;
        self.check_open()?;
        let exchange = self.connection.serving()?;
        let flaw = match (exchange.spool(stream).read(buffer)?, exchange.spool(stream).flow.clone()) {
            (0, Flow::Flawed(flaw)) if !buffer.is_empty() => Some(flaw),
            (0, Flow::Open) if !buffer.is_empty() => exchange.fatal_flaw().cloned(),
            (count, _) => return Ok(count),
        };
        self.flaw_met = flaw;
        Err(self.flaw_met.as_ref().map_or(ErrorKind::UnexpectedEof.into(), Into::into))
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.check_open()?;
        let before = self.response.written;
        let body = self.response.body_of(bytes)?;
        self.surplus += self.response.written - before - body.len() as u64;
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
        // A verdict that has gone out could not be taken back if the authorizer then failed.
        if self.role == Role::Authorizer {
            return Ok(());
        }
        self.response.seal();
        if self.response.unsent() > 0 { self.stream(&[]) } else { self.send_stderr() }?;
        // Bytes that are left out, as for HEAD, meet no error that would end an endless response.
        if mem::take(&mut self.surplus) > 0 && self.client_gone() {
            if self.check_open().is_ok() {
                self.end(Progress::Lost(Fault::HungUp));
            }
            return self.check_open();
        }
        Ok(())
    }

    pub(crate) fn log_to_server(&mut self, line: &str) -> io::Result<()> {
        self.check_open()?;
        encode::stream(&mut self.stderr, self.id, Stream::Stderr, line.as_bytes());
        self.has_logged = true;
        if self.stderr.len() >= STDERR_LIMIT { self.send_stderr() } else { Ok(()) }
    }

    pub(crate) fn client_gone(&mut self) -> bool {
        if self.is_open() {
            let looked = self.connection.is_deserted();
            self.is_deserted |= self.survive(looked).unwrap_or(true);
        }
        self.is_deserted || matches!(self.progress, Progress::Lost(_)) || self.is_aborted()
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

    /// Ends the response as a whole one, if it is.
    pub(crate) fn finish(&mut self, label: impl Display) {
        if !self.is_open() || self.take_in_input(true).is_err() {
            return;
        }
        self.response.seal();
        let (status, problem) = match (self.response.head_state, self.response.wrong_length()) {
            _ if self.is_aborted() || self.overruling_flaw().is_some() => return self.fail(500),
            (HeadState::Empty, _) if self.role == Role::Authorizer => {
                (403, "the authorizer gave no verdict".into())
            }
            (HeadState::Empty, _) => (500, "the handler gave no response".into()),
            (HeadState::Invalid(error), _) => (500, error.to_string()),
            (HeadState::Parsing, _) => (500, HeaderError::Malformed.to_string()),
            (_, Some((declared, written))) if written < declared => {
                (500, format!("the response has {written} of its declared {declared} bytes"))
            }
            (_, Some((declared, written))) => {
                log_at!(
                    Warn,
                    "{label}: the response was cut from {written} bytes to its declared {declared}"
                );
                return self.end(Progress::Finished);
            }
            _ => return self.end(Progress::Finished),
        };
        if !self.is_deserted {
            log_at!(Error, "{label} failed: {problem}");
        }
        self.fail(status);
    }

    /// Gives up on the response: answers with `status` if none of it has gone out, or else cuts the
    /// connection. What is wrong with the request itself goes before `status`.
    pub(crate) fn fail(&mut self, status: u16) {
        if !self.is_open() || self.take_in_input(true).is_err() {
            return;
        }
        let status = match self.flaw() {
            _ if self.is_aborted() => ABORTED_STATUS,
            Some(flaw) => {
                self.connection.exchanges.log_refusal(flaw.status(), &flaw);
                flaw.status()
            }
            None if self.is_deserted => return self.lose(&Fault::HungUp),
            None => status,
        };
        if matches!(self.progress, Progress::Unsent) {
            self.response.replace(status);
        } else if !self.is_aborted() {
            self.connection.cut();
            self.progress = Progress::Failed(status);
            return;
        }
        self.end(Progress::Failed(status));
    }

    /// Sends what is buffered and then `body`, which is not copied.
    fn stream(&mut self, body: &[u8]) -> io::Result<()> {
        if matches!(self.progress, Progress::Unsent) {
            self.take_in_input(false)?;
            self.check_open()?;
            if let Some(flaw) = self.overruling_flaw() {
                self.fail(flaw.status());
                return Err((&flaw).into());
            }
            (self.progress, self.next_look) = (Progress::Streaming, MonoTime::now() + LOOK_INTERVAL);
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
            slices[..2].copy_from_slice(&[
                IoSlice::new(&self.stderr),
                IoSlice::new(self.response.close_record(self.id)),
            ]);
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
            self.survive(sent)?;
        }
        self.look_for_abort()
    }

    /// A send looks at the input only when it must wait, and for a quick reader it never must.
    fn look_for_abort(&mut self) -> io::Result<()> {
        let now = MonoTime::now();
        if now < self.next_look || self.response.is_delivered() {
            return Ok(());
        }
        self.next_look = now + LOOK_INTERVAL;
        let looked = self.connection.catch_up();
        self.survive(looked).map(drop)
    }

    fn send_stderr(&mut self) -> io::Result<()> {
        if self.stderr.is_empty() {
            return Ok(());
        }
        let sent = self.connection.send(&mut [IoSlice::new(&self.stderr)]);
        self.stderr.clear();
        self.survive(sent)
    }

    /// Sends the last of the response with END_REQUEST in one write, and lets go of the connection.
    fn end(&mut self, progress: Progress) {
        let (is_last, was_delivered) = (self.connection.is_last_response(), self.response.is_delivered());
        let records = self.response.close_record(self.id);
        self.connection.exchanges.end_serving(records, matches!(progress, Progress::Finished));
        if self.has_logged {
            encode::end_stream(&mut self.stderr, self.id, Stream::Stderr);
        }
        let mut slices = [IoSlice::new(&self.stderr), IoSlice::new(records)];
        let sent = self
            .connection
            .send(&mut slices[usize::from(self.stderr.is_empty())..])
            .and_then(|()| self.connection.send_replies());
        match sent {
            Ok(()) => {
                if matches!(self.progress, Progress::Streaming) {
                    self.set_linger(None);
                }
                self.connection.conclude(is_last);
            }
            // lighttpd and HAProxy may close as soon as they have the declared length.
            Err(Fault::HungUp) if was_delivered => self.connection.close(),
            Err(fault) => return self.lose(&fault),
        }
        self.progress = progress;
    }

    /// Reads the rest of the request before the first byte of its response. nginx stops sending a body
    /// once it has a response header, and others read no response until they have sent it all.
    fn take_in_input(&mut self, discard: bool) -> io::Result<()> {
        if discard {
            self.connection.serving()?.discard_input();
        }
        let received = self.connection.receive_until(|exchange| !exchange.is_receiving());
        self.survive(received)
    }

    fn flaw(&mut self) -> Option<Flaw> {
        self.connection
            .serving()
            .ok()
            .and_then(|exchange| exchange.fatal_flaw().cloned())
            .or_else(|| self.flaw_met.clone())
    }

    /// A flaw in the request that the response would hide. A handler's own error status may stand.
    fn overruling_flaw(&mut self) -> Option<Flaw> {
        self.flaw().filter(|_| self.response.status() < 400)
    }

    fn is_aborted(&self) -> bool {
        self.connection.exchanges.serving.as_ref().is_some_and(|exchange| exchange.is_aborted)
    }

    fn set_linger(&self, linger: Option<Duration>) {
        let _ = self.connection.socket().map(|socket| socket.set_linger(linger));
    }

    pub(crate) fn check_open(&self) -> io::Result<()> {
        match &self.progress {
            Progress::Lost(fault) => Err(fault.clone().into()),
            Progress::Finished | Progress::Failed(_) => {
                Err(io::Error::new(ErrorKind::BrokenPipe, "the request has been answered already"))
            }
            _ if self.is_aborted() => {
                Err(io::Error::new(ErrorKind::ConnectionAborted, "the web server aborted the request"))
            }
            Progress::Unsent | Progress::Streaming => Ok(()),
        }
    }

    /// Passes `result` on; a fault ends the connection first.
    pub(crate) fn survive<T>(&mut self, result: Result<T, Fault>) -> io::Result<T> {
        Ok(result.inspect_err(|fault| self.lose(fault))?)
    }

    fn lose(&mut self, fault: &Fault) {
        self.connection.log(fault);
        self.connection.cut();
        self.progress = Progress::Lost(fault.clone());
    }
}
