//! `fork-per-request`: each request runs in a new child process of the worker.
//!
//! The worker keeps the web server's connection, and passes the request to the child over a socket pair. So
//! however the child exits, the client gets a response and a keep-alive connection survives.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;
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
use crate::ipc::ProgramFailure;
use crate::logging::log_at;
use crate::sync::lock;
use crate::sys::process::{SingleThreaded, describe_exit, exit_fork, reap};
use crate::sys::{self, poll, title};
use crate::worker::Request;
use crate::worker::connection::{ClientSocket, Connection, INPUT_SIZE, ReadOutcome};
use crate::worker::context::{Mode, WorkerContext, run_hook};
use crate::worker::request::{Label, RequestIo};

/// How often the worker checks whether a silent child, or its client, has gone.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// In the child, returns its context and the request. In the worker, returns `None` once the child has exited.
pub(crate) fn fork(context: &WorkerContext, mut request: Request) -> Option<(Arc<WorkerContext>, Request)> {
    run_hook("before_fork", &context.process.hooks.before_fork);
    match fork_with_socket() {
        Ok((None, socket)) => return Some(init_child(context, request, socket)),
        Ok((Some(child), socket)) => relay(context, request, socket, child),
        Err(error) => request.fail_because(503, &error),
    }
    None
}

/// Passes the request to the child and its response back, and reaps the child.
fn relay(context: &WorkerContext, mut request: Request, socket: Socket, child: Pid) {
    let outcome =
        pass_request(&mut request, &socket).and_then(|()| pass_response(&mut request, &socket, child));
    drop(socket);
    // The client does not wait for what the child does after its response, or after a failure.
    if matches!(outcome, Ok(true)) {
        let _ = request.finish();
    } else {
        request.fail(500);
    }
    let Some(status) = reap(child) else { return };
    if !status.success() || matches!(outcome, Ok(false)) {
        context.slot.count_failure(ProgramFailure::Crash);
        let label = Label(request.params());
        log_at!(Warn, "the child process that was serving {label} (pid {child}) {}", describe_exit(status));
    }
}

fn init_child(worker: &WorkerContext, request: Request, socket: Socket) -> (Arc<WorkerContext>, Request) {
    let (started, deadline, free_list) = (request.started, request.deadline, request.free_list.clone());
    request.disown();
    lock(&worker.process.fd_cache).clear();
    title::set_state(" (request)");
    let context = worker.derive(worker.slot_id, Mode::RequestFork);
    let mut io = RequestIo::new(context.clone());
    io.connection.client = Some(ClientSocket::Local(socket));
    let Some(head) = receive_head(&mut io.connection) else { exit_fork() };
    io.begin(&head);
    run_hook("after_fork", &context.process.hooks.after_fork);
    (context, Request::new(head, started, deadline, io, free_list))
}

pub(crate) fn check_can_fork() -> Result<SingleThreaded, String> {
    SingleThreaded::check().map_err(|count| {
        format!("cannot fork for each request: the worker has {count} threads; start them in after_fork")
    })
}

/// Forks, and gives each side its end of a socket pair, and the worker the child's pid.
fn fork_with_socket() -> Result<(Option<Pid>, Socket), BoxError> {
    let proof = check_can_fork()?;
    let explain = |error| format!("cannot fork for a request: {error}");
    let (near, far) = Socket::pair(Domain::UNIX, Type::STREAM, None).map_err(explain)?;
    let worker = Pid::this();
    if let Some(child) = proof.fork().map_err(explain)? {
        return Ok((Some(child), near));
    }
    if sys::process::die_with(worker).and_then(|()| far.set_nonblocking(true)).is_err() {
        exit_fork();
    }
    Ok((None, far))
}

/// Reads the request in the child. The worker's own timeouts bound this wait.
pub(in crate::worker) fn receive_head(connection: &mut Connection) -> Option<Head> {
    loop {
        let ready = connection.decoder.next_ready().ok()?;
        connection.send_replies().ok()?;
        if ready.is_some() || connection.decoder.is_finished() {
            return ready;
        }
        match connection.read_now().ok()? {
            ReadOutcome::Bytes => {}
            ReadOutcome::Nothing => connection.wait_for_input(MonoTime::NEVER).map(drop).ok()?,
            ReadOutcome::End => return None,
        }
    }
}

/// The child reads the whole request before it responds, as every worker does, so this cannot deadlock.
fn pass_request(request: &mut Request, socket: &Socket) -> io::Result<()> {
    let Head { id, role, params, .. } = request.head.clone();
    let (mut out, mut block) = (BytesMut::new(), Vec::new());
    encode::begin_request(&mut out, id, role, false);
    encode::params(&mut out, id, params.iter()).map_err(io::Error::other)?;
    let streams: &[Stream] = match role {
        Role::Authorizer => &[],
        Role::Filter => &[Stream::Stdin, Stream::Data],
        _ => &[Stream::Stdin],
    };
    for &stream in streams {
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

/// A closed socket is no error, because a child that has stopped reading may still have responded.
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

/// Returns whether the child completed its response. An error is the client's doing.
fn pass_response(request: &mut Request, socket: &Socket, child: Pid) -> io::Result<bool> {
    let (mut input, mut is_unflushed) = (BytesMut::new(), false);
    loop {
        while let Some(record) = Record::decode(&mut input).map_err(io::Error::other)? {
            match record.kind {
                RecordType::Stdout => {
                    request.write_all(&record.content)?;
                    is_unflushed = true;
                }
                RecordType::Stderr if !record.content.is_empty() => {
                    request.pass_to_server_log(&record.content)?
                }
                RecordType::EndRequest => return Ok(true),
                _ => {}
            }
        }
        // A small response comes in one piece with its end, so it is still one write.
        if std::mem::take(&mut is_unflushed) {
            request.flush()?;
        }
        while poll::wait(socket, PollFlags::POLLIN, MonoTime::now() + CHECK_INTERVAL)?.is_empty() {
            if request.client_gone() {
                return Err(ErrorKind::ConnectionAborted.into());
            }
            // A process that the child has forked may be keeping the socket open.
            if has_exited(child) && !poll::is_readable(socket) {
                return Ok(false);
            }
        }
        input.reserve(2 * INPUT_SIZE);
        // A child that dies with input unread resets the socket.
        if matches!(sys::retry(|| sys::socket::receive(socket, &mut input)), Ok(0) | Err(_)) {
            return Ok(false);
        }
    }
}

fn has_exited(child: Pid) -> bool {
    let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    waitid(Id::Pid(child), flags) != Ok(WaitStatus::StillAlive)
}
