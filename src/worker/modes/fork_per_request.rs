//! `fork-per-request`: each request runs in a fresh copy of the worker.
//!
//! The worker keeps the web server's connection, and passes the request to the copy over a socket
//! pair. So however the copy ends, the client can be answered and its connection kept.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::BytesMut;
use fcgi_pm_protocol::server::Head;
use fcgi_pm_protocol::{Record, RecordType, Role, Stream, encode};
use nix::libc::MSG_NOSIGNAL;
use nix::poll::PollFlags;
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use socket2::{Domain, Socket, Type};

use crate::clock::MonoTime;
use crate::error::BoxError;
use crate::hooks;
use crate::ipc::scoreboard::worker_slot::ProgramFailure;
use crate::logging::log_at;
use crate::process::Process;
use crate::sync::lock;
use crate::sys::process::{SingleThreaded, describe_exit, exit_fork, reap};
use crate::sys::{self, poll, title};
use crate::worker::connection::socket::Line;
use crate::worker::connection::{Arrival, Connection, INPUT_SIZE};
use crate::worker::request::Label;
use crate::worker::request::request_io::Dialogue;
use crate::worker::{Request, Stage, Worker};

/// How often the worker looks whether a silent copy, or its client, has gone.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

impl Worker {
    /// Returns the request in the copy. In the worker it returns `None`, once the copy has ended.
    pub(crate) fn fork(&mut self, mut request: Request) -> Option<Request> {
        if let Some(hook) = &self.context.process.hooks.before_fork {
            hooks::notify("before_fork", || hook(Process::current()));
        }
        let (copy, socket) = match split() {
            Ok((Some(copy), socket)) => (copy, socket),
            Ok((None, socket)) => return Some(self.become_copy(request, socket)),
            Err(error) => {
                request.fail_because(503, &error);
                return None;
            }
        };
        let outcome =
            pass_request(&mut request, &socket).and_then(|()| pass_response(&mut request, &socket, copy));
        drop(socket);
        // The client does not wait for what the copy does after its answer, or after a failure.
        if matches!(outcome, Ok(true)) {
            let _ = request.finish();
        } else {
            request.fail(500);
        }
        if let Some(status) = reap(copy).filter(|status| !status.success() || matches!(outcome, Ok(false))) {
            self.context.slot.count_failure(ProgramFailure::Crash);
            log_at!(
                Warn,
                "the copy that was serving {} (pid {copy}) {}",
                Label(request.params()),
                describe_exit(status)
            );
        }
        None
    }

    fn become_copy(&mut self, request: Request, socket: Socket) -> Request {
        let deadline = request.deadline;
        request.disown();
        lock(&self.context.process.copies).clear();
        self.context.process.is_request_fork.store(true, Ordering::Relaxed);
        self.stage = Stage::Forked;
        title::set_state(" (copy)");
        let mut dialogue = Box::new(Dialogue::new(Connection::new(self.context.clone())));
        dialogue.connection.line = Some(Line::Own(socket));
        let Some(head) = receive_head(&mut dialogue.connection) else { exit_fork() };
        dialogue.begin(&head, Label(&head.params).parts().0);
        if let Some(hook) = &self.context.process.hooks.after_fork {
            hooks::notify("after_fork", || hook(Process::current()));
        }
        Request::new(head, deadline, dialogue, self.shelf.clone())
    }
}

pub(crate) fn single_threaded() -> Result<SingleThreaded, BoxError> {
    SingleThreaded::check().map_err(|count| {
        format!("cannot fork for each request: the worker has {count} threads; start them in after_fork")
            .into()
    })
}

/// Forks, and gives each side its end of a socket pair, and the worker the copy's pid.
fn split() -> Result<(Option<Pid>, Socket), BoxError> {
    let proof = single_threaded()?;
    let explain = |error| format!("cannot fork a copy: {error}");
    let (near, far) = Socket::pair(Domain::UNIX, Type::STREAM, None).map_err(explain)?;
    let worker = Pid::this();
    match proof.fork().map_err(explain)? {
        Some(copy) => Ok((Some(copy), near)),
        None if sys::process::die_with(worker).and_then(|()| far.set_nonblocking(true)).is_ok() => {
            Ok((None, far))
        }
        None => exit_fork(),
    }
}

/// The worker's own limits bound this wait.
fn receive_head(connection: &mut Connection) -> Option<Head> {
    loop {
        if let Some(head) = connection.exchanges.next_ready().ok()? {
            return Some(head);
        }
        match connection.read_now().ok()? {
            Arrival::Bytes => {}
            Arrival::Nothing => connection.wait_for_input(MonoTime::NEVER).map(drop).ok()?,
            Arrival::End => return None,
        }
    }
}

/// The copy takes in all of it before it answers, as every worker does, so this cannot deadlock.
fn pass_request(request: &mut Request, socket: &Socket) -> io::Result<()> {
    let Head { id, role, params, .. } = request.head.clone();
    let (mut out, mut block) = (BytesMut::new(), Vec::new());
    encode::begin_request(&mut out, id, role, false);
    encode::params(&mut out, id, params.iter()).map_err(io::Error::other)?;
    let streams = [(Stream::Stdin, role != Role::Authorizer), (Stream::Data, role == Role::Filter)];
    for (stream, _) in streams.into_iter().filter(|&(_, is_sent)| is_sent) {
        loop {
            block.clear();
            let limit = INPUT_SIZE as u64;
            match stream {
                Stream::Stdin => Read::take(&mut *request, limit).read_to_end(&mut block)?,
                _ => request.data().take(limit).read_to_end(&mut block)?,
            };
            encode::stream(&mut out, id, stream, &block);
            if block.len() < INPUT_SIZE {
                break;
            }
            send(socket, &out.split())?;
        }
        encode::end_stream(&mut out, id, stream);
    }
    send(socket, &out)
}

/// A copy that has stopped listening may still have answered.
fn send(socket: &Socket, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match sys::retry(|| socket.send_with_flags(bytes, MSG_NOSIGNAL)) {
            Ok(count) => bytes = &bytes[count..],
            Err(error) if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => break,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Returns whether the copy ended its response. An error is the client's doing.
fn pass_response(request: &mut Request, socket: &Socket, copy: Pid) -> io::Result<bool> {
    let (mut input, mut is_unflushed) = (BytesMut::new(), false);
    loop {
        while let Some(record) = Record::decode(&mut input).map_err(io::Error::other)? {
            match record.kind {
                RecordType::Stdout => (_, is_unflushed) = (request.write_all(&record.content)?, true),
                RecordType::Stderr if !record.content.is_empty() => {
                    request.pass_to_server_log(&String::from_utf8_lossy(&record.content))?
                }
                RecordType::EndRequest => return Ok(true),
                _ => {}
            }
        }
        // A small response comes in one piece with its end, so it is still one write.
        if std::mem::take(&mut is_unflushed) {
            request.flush()?;
        }
        while poll::wait(socket, PollFlags::POLLIN, MonoTime::now() + LOOK_INTERVAL)?.is_empty() {
            if request.client_gone() {
                return Err(ErrorKind::ConnectionAborted.into());
            }
            // A process that the copy has forked may be keeping the socket open.
            if has_ended(copy) && !poll::is_readable(socket) {
                return Ok(false);
            }
        }
        input.reserve(2 * INPUT_SIZE);
        // A copy that dies with input unread resets the socket.
        if matches!(sys::retry(|| sys::socket::receive(socket, &mut input)), Ok(0) | Err(_)) {
            return Ok(false);
        }
    }
}

fn has_ended(copy: Pid) -> bool {
    let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    waitid(Id::Pid(copy), flags) != Ok(WaitStatus::StillAlive)
}
