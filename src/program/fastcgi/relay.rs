//! The handler that passes each request to the worker's own instance of a FastCGI program.

use std::fs::File;
use std::io::{self, Read};

use bytes::{Buf, BytesMut};
use fcgi_pm_protocol::client::{Connection, Event};
use fcgi_pm_protocol::{ProtocolStatus, Role, Stream, encode};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use socket2::Socket;

use super::connection::{self, ID, PREAMBLE, ReadOutcome};
use super::instance::{Instance, NotReady};
use super::launcher::Launcher;
use crate::clock::MonoTime;
use crate::error::BoxError;
use crate::ipc::{ProgramFailure, WorkerSlot};
use crate::logging::log_at;
use crate::process::Process;
use crate::program::response::{Failure, ResponseForwarder, check_complete};
use crate::program::{content_length, params};
use crate::worker::{Handler, Request};

/// How much input is passed on at a time.
const CHUNK_SIZE: usize = 65528;
/// Keep-alive is used only if params and body are smaller than this together, or there is no body.
/// libfcgi reads 8 KiB at a time, and may take the unread rest of a body for the next request.
const KEEP_ALIVE_INPUT_LIMIT: usize = 8000;

/// A worker's handler under `fcgi-pm run`. It owns one instance of the program.
///
/// `start` waits until the program is ready. The worker then calls `handle` and `between_requests` by
/// turns, and both replace an instance that has exited.
pub(crate) struct Relay {
    launcher: Launcher,
    instance: Option<Instance>,
    /// Whether a request has just counted the program's failure, so that its exit must not count again.
    is_failure_counted: bool,
    slot: WorkerSlot,
    buffers: Buffers,
    /// Whether each instance serves one request only, as `fork-per-request` asks.
    is_one_shot: bool,
}

struct Buffers {
    to_program: BytesMut,
    from_program: BytesMut,
    chunk: Box<[u8]>,
}

impl Relay {
    pub(crate) fn start(launcher: Launcher, slot: WorkerSlot, is_one_shot: bool) -> Result<Self, BoxError> {
        let instance = Some(launcher.start_and_probe()?.0);
        let buffers = Buffers {
            to_program: BytesMut::new(),
            from_program: BytesMut::new(),
            chunk: vec![0; CHUNK_SIZE].into(),
        };
        let mut relay = Self { launcher, instance, is_failure_counted: false, slot, buffers, is_one_shot };
        relay.wait_until_idle();
        relay.restart_if_gone()?;
        Ok(relay)
    }

    /// Waits for the program to be ready for a request. One that never will be is killed.
    fn wait_until_ready(&mut self, deadline: MonoTime) {
        let is_failure_counted = std::mem::take(&mut self.is_failure_counted);
        let Some(instance) = &mut self.instance else { return };
        let Err(reason) = instance.wait_until_ready(deadline, self.launcher.settings.die_timeout) else {
            return;
        };
        let child = &instance.child;
        match reason {
            NotReady::Exited(exit) if exit.success() => log_at!(Debug, "{child} {reason}"),
            NotReady::Exited(_) => log_at!(Warn, "{child} {reason}"),
            _ => log_at!(Warn, "killing {child}: it {reason}"),
        }
        match reason {
            _ if is_failure_counted => {}
            NotReady::Exited(exit) if exit.success() => {}
            NotReady::TimedOut => self.slot.count_failure(ProgramFailure::Timeout),
            _ => self.slot.count_failure(ProgramFailure::Crash),
        }
        self.instance = None;
    }

    fn wait_until_idle(&mut self) {
        self.wait_until_ready(MonoTime::now().deadline_after(self.launcher.settings.request_timeout));
    }

    fn restart_if_gone(&mut self) -> Result<(), BoxError> {
        if self.instance.is_none() && !Process::current().stop_pending() {
            let restarted = self.launcher.restart(MonoTime::NEVER);
            self.instance = Some(restarted.inspect_err(|_| self.slot.count_failure(ProgramFailure::Start))?);
        }
        Ok(())
    }

    fn relay(&mut self, request: &mut Request) -> Result<(), Failure> {
        self.wait_until_ready(request.deadline);
        let instance = match &mut self.instance {
            Some(instance) => instance,
            None => match self.launcher.restart(request.deadline) {
                Ok(instance) => self.instance.insert(instance),
                Err(cause) if MonoTime::now() >= request.deadline => return Err(Failure::Status(504, cause)),
                Err(cause) => return Err(Failure::Program(ProgramFailure::Start, cause)),
            },
        };
        let mut relayed = RelayedRequest::begin(request, &mut self.buffers, instance.supports_keep_alive())?;
        let connection =
            instance.connection.take().ok_or_else(|| Failure::bad_gateway("the program is not listening"))?;
        let size = relayed.buffers.to_program.len();
        let outcome = relayed.run(&connection.socket, instance);
        instance.stderr_log.flush();
        match outcome {
            Ok(()) if relayed.is_connection_reusable() => instance.connection = Some(connection.reuse(size)),
            // The program is not signalled. It learns from the record, or when it next reads or writes.
            Err(Failure::Client(_)) => relayed.abort(&connection.socket),
            _ => {}
        }
        outcome
    }
}

impl Handler for Relay {
    const ENFORCES_TIMEOUT: bool = true;

    fn handle(&mut self, request: &mut Request) -> Result<(), BoxError> {
        if let Err(failure) = self.relay(request) {
            self.is_failure_counted = matches!(failure, Failure::Program(..));
            failure.report(request, self.slot);
        }
        Ok(())
    }

    /// A program may work on after its response, or exit. Until it is back, this worker takes no
    /// request that another could serve, and does not count as idle for a stop.
    fn between_requests(&mut self) -> Result<(), BoxError> {
        self.wait_until_idle();
        if self.is_one_shot
            && let Some(used) = self.instance.take()
        {
            used.stop(&self.launcher.settings);
        }
        self.restart_if_gone()
    }

    fn program_pid(&self) -> Option<Pid> {
        self.instance.as_ref().map(|instance| instance.child.pid())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if let Some(instance) = self.instance.take() {
            instance.stop(&self.launcher.settings);
        }
    }
}

/// One request on its way through the program.
struct RelayedRequest<'a> {
    request: &'a mut Request,
    buffers: &'a mut Buffers,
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
        buffers: &'a mut Buffers,
        allows_keep_alive: bool,
    ) -> Result<Self, Failure> {
        // This much of a body has arrived before any request is dispatched, so it does not wait.
        let room = KEEP_ALIVE_INPUT_LIMIT.saturating_sub(request.params().as_bytes().len()).max(1);
        let count = fill(request, &mut buffers.chunk[..room])?;
        let is_keep_alive = allows_keep_alive && count < room && request.role() == Role::Responder;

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
        let params = params::relayed(request.params(), measured);
        codec
            .begin_request(ID, request.role(), is_keep_alive, params, output)
            .map_err(Failure::bad_gateway)?;
        output.advance(PREAMBLE.len());
        encode::stream(output, ID, Stream::Stdin, &buffers.chunk[..count]);
        let after = if is_keep_alive { AfterResponse::KeepAlive } else { AfterResponse::Close };
        let mut relayed = Self { request, buffers, codec, sending: Some(Stream::Stdin), rest, after };
        if count < room {
            relayed.end_input(Stream::Stdin);
        }
        Ok(relayed)
    }

    /// Writes and reads by turns, so that it does not matter which the program does first.
    fn run(&mut self, socket: &Socket, instance: &mut Instance) -> Result<(), Failure> {
        let (mut response, mut has_exited) = (ResponseForwarder::new(), false);
        loop {
            self.refill()?;
            if !connection::send(socket, &mut self.buffers.to_program) {
                self.sending = None;
                if self.after == AfterResponse::KeepAlive {
                    self.after = AfterResponse::Close;
                }
            }
            let has_output = self.sending.is_some() || !self.buffers.to_program.is_empty();
            let wake_at = if has_exited { MonoTime::PAST } else { response.wake_at(self.request) };
            let read = connection::receive(socket, &mut self.buffers.from_program, has_output, wake_at);
            if self.pass_records(&mut response, instance)? {
                return check_complete(self.request, &instance.child).map_err(Failure::bad_gateway);
            }
            let (child, now) = (&mut instance.child, MonoTime::now());
            if read == ReadOutcome::Closed || read == ReadOutcome::Nothing && has_exited {
                return Err(Failure::crash(format_args!("{child} crashed or hung up in mid-request")));
            }
            if now >= self.request.deadline {
                child.signal(Signal::SIGKILL);
                return Err(Failure::timeout(child));
            }
            if response.flush_if_due(self.request, now)? {
                // A child of a program that has crashed may hold the connection open.
                has_exited = child.exit().is_some();
                if self.request.client_gone() {
                    self.abort(socket);
                }
            }
        }
    }

    /// Returns whether the program has ended the request.
    fn pass_records(
        &mut self,
        response: &mut ResponseForwarder,
        instance: &mut Instance,
    ) -> Result<bool, Failure> {
        let child = &instance.child;
        let broke = |error| Failure::bad_gateway(format_args!("{child} broke the FastCGI protocol: {error}"));
        while let Some(event) = self.codec.next_event(&mut self.buffers.from_program).map_err(broke)? {
            match event {
                Event::Stdout { data, .. } => response.pass(&data, self.request, child)?,
                Event::Stderr { data, .. } => instance.stderr_log.push(&data),
                Event::End { protocol_status: ProtocolStatus::RequestComplete, .. } => return Ok(true),
                Event::End { protocol_status, .. } => {
                    let (status, reason) = match protocol_status {
                        ProtocolStatus::UnknownRole => (501, "it does not play that role"),
                        _ => (503, "it is overloaded"),
                    };
                    return Err(Failure::Status(status, format!("{child} refused the request: {reason}")));
                }
                _ => {}
            }
        }
        Ok(false)
    }

    /// Takes more of the client's input once the program has taken the last.
    fn refill(&mut self) -> io::Result<()> {
        let Buffers { chunk, to_program, .. } = self.buffers;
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
    }

    /// Tells the program that nobody is waiting any more.
    fn abort(&mut self, socket: &Socket) {
        if self.after != AfterResponse::Aborted {
            self.after = AfterResponse::Aborted;
            self.sending = None;
            encode::abort_request(&mut self.buffers.to_program, ID);
            connection::send(socket, &mut self.buffers.to_program);
        }
    }

    fn is_connection_reusable(&self) -> bool {
        let Buffers { to_program, from_program, .. } = &self.buffers;
        self.after == AfterResponse::KeepAlive && to_program.is_empty() && from_program.is_empty()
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
