//! The handler that passes each request to its own copy of a FastCGI program.

use std::fs::File;
use std::io::{self, Read};

use bytes::{Buf, BytesMut};
use fcgi_pm_protocol::client::{Connection, Event};
use fcgi_pm_protocol::{ProtocolStatus, Role, Stream, encode};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use socket2::Socket;

use super::connection::{self, ID, PREAMBLE, ReadOutcome};
use super::instance::{Instance, Launcher, NotReady};
use crate::clock::MonoTime;
use crate::error::BoxError;
use crate::ipc::scoreboard::worker_slot::{ProgramFailure, WorkerSlot};
use crate::logging::log_at;
use crate::process::Process;
use crate::program::response::{Failure, ResponseForwarder, check_complete};
use crate::program::{content_length, params};
use crate::worker::{Handler, Request};

/// How much input is passed on at a time.
const CHUNK_SIZE: usize = 65528;
/// A connection is kept only if params and body are smaller than this together, or there is no body.
/// libfcgi reads 8 KiB at a time, and may take the unread rest of a body for the next request.
const KEEP_ALIVE_INPUT_LIMIT: usize = 8000;

pub(in crate::program) struct Relay {
    launcher: Launcher,
    instance: Option<Instance>,
    /// Whether a request has just counted the program's failure, so that its exit must not count again.
    is_failure_counted: bool,
    slot: WorkerSlot,
    buffers: Buffers,
    /// Whether each copy serves one request only, as `fork-per-request` asks.
    is_one_shot: bool,
}

struct Buffers {
    to_program: BytesMut,
    from_program: BytesMut,
    chunk: Box<[u8]>,
}

impl Relay {
    pub(in crate::program) fn start(
        launcher: Launcher,
        slot: WorkerSlot,
        is_one_shot: bool,
    ) -> Result<Self, BoxError> {
        let instance = Some(launcher.start_and_probe()?.0);
        let buffers = Buffers {
            to_program: BytesMut::new(),
            from_program: BytesMut::new(),
            chunk: vec![0; CHUNK_SIZE].into(),
        };
        let mut relay =
            Self { launcher, instance, is_failure_counted: false, slot, buffers, is_one_shot: false };
        relay.between_requests()?;
        relay.is_one_shot = is_one_shot;
        Ok(relay)
    }

    /// Waits for the program to be ready for a request. One that never will be is got rid of.
    fn wait_until_ready(&mut self, deadline: MonoTime) {
        let is_failure_counted = std::mem::take(&mut self.is_failure_counted);
        let Some(instance) = &mut self.instance else { return };
        let Err(reason) = instance.wait_until_ready(deadline, self.launcher.settings.die_timeout) else {
            return;
        };
        let failure = match reason {
            NotReady::Exited(exit) if exit.0.success() => {
                log_at!(Debug, "{} {exit}", instance.child);
                None
            }
            NotReady::Exited(exit) => {
                log_at!(Warn, "{} {exit}", instance.child);
                Some(ProgramFailure::Crash)
            }
            NotReady::TimedOut | NotReady::HangsUp | NotReady::Unreachable(_) => {
                log_at!(Warn, "killing {}: it {reason}", instance.child);
                Some(if matches!(reason, NotReady::TimedOut) {
                    ProgramFailure::Timeout
                } else {
                    ProgramFailure::Crash
                })
            }
        };
        if let Some(failure) = failure
            && !is_failure_counted
        {
            self.slot.count_failure(failure);
        }
        self.instance = None;
    }

    /// Starts a new copy. It has proved itself before, so it only has to come for a request.
    fn restart(launcher: &Launcher, deadline: MonoTime) -> Result<Instance, String> {
        let deadline = deadline.min(MonoTime::now().deadline_after(launcher.settings.start_timeout));
        launcher.with_fallback(|choice| {
            let mut instance = Instance::start(launcher, choice)?;
            match instance.wait_until_ready(deadline, launcher.settings.die_timeout) {
                Ok(()) => Ok(instance),
                Err(reason) => Err(launcher
                    .kill_and_explain(&mut instance.child, format_args!("did not start again: it {reason}"))),
            }
        })
    }

    fn relay(&mut self, request: &mut Request) -> Result<(), Failure> {
        self.wait_until_ready(request.deadline);
        let instance = match &mut self.instance {
            Some(instance) => instance,
            None => {
                self.instance.insert(Self::restart(&self.launcher, request.deadline).map_err(|cause| {
                    if MonoTime::now() >= request.deadline {
                        Failure::Status(504, cause)
                    } else {
                        Failure::Program(ProgramFailure::Start, cause)
                    }
                })?)
            }
        };
        let mut relayed = RelayedRequest::begin(request, &mut self.buffers, instance.supports_keep_alive())?;
        let connection =
            instance.take_connection().ok_or_else(|| Failure::bad_gateway("the program is not listening"))?;
        let size = relayed.buffers.to_program.len();
        let outcome = relayed.run(&connection.socket, instance);
        instance.stderr_log.flush();
        match outcome {
            Ok(()) if relayed.is_connection_reusable() => instance.keep(connection, size),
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
        self.wait_until_ready(MonoTime::now().deadline_after(self.launcher.settings.request_timeout));
        if let Some(used) = self.instance.take_if(|_| self.is_one_shot) {
            used.stop(&self.launcher);
        }
        if self.instance.is_none() && !Process::current().stop_pending() {
            let restarted = Self::restart(&self.launcher, MonoTime::NEVER);
            self.instance = Some(restarted.inspect_err(|_| self.slot.count_failure(ProgramFailure::Start))?);
        }
        Ok(())
    }

    fn program_pid(&self) -> Option<Pid> {
        self.instance.as_ref().map(|instance| instance.child.pid())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if let Some(instance) = self.instance.take() {
            instance.stop(&self.launcher);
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
    is_kept: bool,
    is_aborted: bool,
}

impl<'a> RelayedRequest<'a> {
    /// Encodes the params and the start of the body, all but the knock that has gone ahead.
    fn begin(
        request: &'a mut Request,
        buffers: &'a mut Buffers,
        allows_keep_alive: bool,
    ) -> Result<Self, Failure> {
        // This much of a body has arrived before any request is dispatched, so it does not wait.
        let room = KEEP_ALIVE_INPUT_LIMIT.saturating_sub(request.params().as_bytes().len()).max(1);
        let count = fill(request, &mut buffers.chunk[..room])?;
        let is_kept = allows_keep_alive && count < room && request.role() == Role::Responder;

        let (measured, rest) = match content_length::is_unreliable(request, count) {
            false => (None, None),
            true if count < room => (Some(count as u64), None),
            true => content_length::measure(&[], request)
                .map(|(size, file)| (Some(count as u64 + size), Some(file)))?,
        };

        let (mut codec, output) = (Connection::new(), &mut buffers.to_program);
        output.clear();
        buffers.from_program.clear();
        let params = params::relayed(request.params(), measured);
        codec.begin_request(ID, request.role(), is_kept, params, output).map_err(Failure::bad_gateway)?;
        output.advance(PREAMBLE.len());
        encode::stream(output, ID, Stream::Stdin, &buffers.chunk[..count]);
        let mut relayed =
            Self { request, buffers, codec, sending: Some(Stream::Stdin), rest, is_kept, is_aborted: false };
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
                (self.sending, self.is_kept) = (None, false);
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
        let Some(stream) = self.sending.filter(|_| self.buffers.to_program.is_empty()) else { return Ok(()) };
        let Buffers { chunk, to_program, .. } = self.buffers;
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
        if !std::mem::replace(&mut self.is_aborted, true) {
            (self.sending, self.is_kept) = (None, false);
            encode::abort_request(&mut self.buffers.to_program, ID);
            connection::send(socket, &mut self.buffers.to_program);
        }
    }

    fn is_connection_reusable(&self) -> bool {
        self.is_kept && self.buffers.to_program.is_empty() && self.buffers.from_program.is_empty()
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
