//! The FastCGI server behind `status-listen`. It has a process of its own, so it answers however
//! busy the pool is, and it never waits for one client.

use std::borrow::Cow;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use fcgi_pm_protocol::server::{Connection, Event, Head, Limits};
use fcgi_pm_protocol::{Params, ProtocolStatus, Role, Stream, encode};
use nix::libc::MSG_NOSIGNAL;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::SigSet;
use socket2::Socket;

use super::{Status, fpm, metrics};
use crate::clock::MonoTime;
use crate::sys;

/// With this many clients, a new one displaces the one that has been there longest.
const CLIENT_LIMIT: usize = 64;
/// How long a client has for each request and its answer.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(120);
/// How long clients still have once the server is to leave.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(500);
/// How long to stand back when a connection cannot be accepted.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);
const PLAIN: &str = "text/plain; charset=utf-8";

/// The pool, as the server sees it.
pub(crate) trait Source {
    fn is_ready(&self) -> bool;
    fn status(&self) -> io::Result<Status>;
    fn admits(&self, client: &Socket) -> bool;
    fn must_exit(&self) -> bool;
    /// Readable when the manager is gone.
    fn lifeline(&self) -> BorrowedFd<'_>;
}

/// Serves until the source says to leave, which it announces with a signal that `mask` lets through.
pub(crate) fn run(listeners: &[Socket], source: &impl Source, mask: &SigSet) -> io::Result<()> {
    let mut clients = Vec::<Client>::new();
    let mut close_all_at = MonoTime::NEVER;
    loop {
        let now = MonoTime::now();
        if source.must_exit() {
            close_all_at = close_all_at.min(now + SHUTDOWN_GRACE);
        }
        let is_stopping = close_all_at != MonoTime::NEVER;
        clients.retain(|client| now < client.deadline.min(close_all_at));
        if is_stopping && clients.is_empty() {
            return Ok(());
        }
        let accepting = if is_stopping { &[] } else { listeners };
        let inputs = [source.lifeline()].into_iter().chain(accepting.iter().map(AsFd::as_fd));
        let mut watched: Vec<_> = inputs
            .map(|input| PollFd::new(input, PollFlags::POLLIN))
            .chain(clients.iter().map(Client::interest))
            .collect();
        let deadline = clients.iter().map(|client| client.deadline).fold(close_all_at, MonoTime::min);
        match ppoll(&mut watched, deadline.remaining().map(Into::into), Some(*mask)) {
            Ok(_) if watched[0].any() == Some(true) => return Ok(()),
            Ok(_) | Err(nix::errno::Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        for listener in accepting {
            match sys::socket::accept(listener) {
                Ok(socket) if source.admits(&socket) => clients.push(Client::new(socket)),
                Err(error) if error.kind() != ErrorKind::WouldBlock => std::thread::sleep(ACCEPT_RETRY_DELAY),
                _ => {}
            }
        }
        clients.drain(..clients.len().saturating_sub(CLIENT_LIMIT));
        clients.retain_mut(|client| {
            client.advance(source).unwrap_or_else(|error| error.kind() == ErrorKind::WouldBlock)
        });
    }
}

struct Client {
    socket: Socket,
    codec: Connection,
    input: BytesMut,
    output: BytesMut,
    /// Requests whose body has not ended.
    heads: Vec<Head>,
    is_closing: bool,
    deadline: MonoTime,
}

impl Client {
    fn new(socket: Socket) -> Self {
        let (codec, deadline) = (
            Connection::new(Limits::new().max_params(128 * 1024).max_requests(4)),
            MonoTime::now() + CLIENT_TIMEOUT,
        );
        Self {
            socket,
            codec,
            input: BytesMut::new(),
            output: BytesMut::new(),
            heads: Vec::new(),
            is_closing: false,
            deadline,
        }
    }

    fn interest(&self) -> PollFd<'_> {
        PollFd::new(
            self.socket.as_fd(),
            if self.output.is_empty() { PollFlags::POLLIN } else { PollFlags::POLLOUT },
        )
    }

    /// Does what it can with at most one read. Returns false when the connection is over.
    fn advance(&mut self, source: &impl Source) -> io::Result<bool> {
        let mut has_read = false;
        loop {
            if !self.output.is_empty() {
                let count = self.socket.send_with_flags(&self.output, MSG_NOSIGNAL)?;
                self.output.advance(count);
            } else if self.is_closing && self.codec.is_idle() {
                return Ok(false);
            } else if let Some(event) =
                self.codec.next_event(&mut self.input, &mut self.output).map_err(io::Error::other)?
            {
                self.handle(event, source);
            } else if !self.output.is_empty() {
                // The codec has answered a management record.
            } else if std::mem::replace(&mut has_read, true) {
                return Ok(true);
            } else {
                self.input.reserve(16 * 1024);
                if sys::socket::receive(&self.socket, &mut self.input)? == 0 {
                    return Ok(false);
                }
            }
        }
    }

    fn handle(&mut self, event: Event, source: &impl Source) {
        let (id, keep, response) = match event {
            Event::Request(head) if head.role == Role::Responder => return self.heads.push(head),
            Event::InputEnd { id, .. } => match self.heads.iter().find(|head| head.id == id) {
                Some(head) => (id, head.keep_conn, respond(&head.params, source)),
                None => return,
            },
            Event::Input { .. } => return,
            Event::Request(Head { id, keep_conn, .. })
            | Event::Aborted { id, keep_conn }
            | Event::Refused { id, keep_conn, .. } => (id, keep_conn, page("400 Bad Request", PLAIN, "")),
        };
        self.heads.retain(|head| head.id != id);
        encode::stream(&mut self.output, id, Stream::Stdout, response.as_bytes());
        // A refused request is not active any more.
        if self.codec.end_request(id, 0, &mut self.output).is_err() {
            encode::end_request(&mut self.output, id, 0, ProtocolStatus::RequestComplete);
        }
        (self.is_closing, self.deadline) = (!keep, MonoTime::now() + CLIENT_TIMEOUT);
    }
}

fn respond(params: &Params, source: &impl Source) -> String {
    answer(|name| String::from_utf8_lossy(params.get(name).unwrap_or_default()), source)
}

/// Pages are known by the last part of their path, so a web server can mount them anywhere. Exporters
/// send SCRIPT_NAME and no REQUEST_URI.
pub(crate) fn answer<'a>(text: impl Fn(&'a str) -> Cow<'a, str>, source: &impl Source) -> String {
    let (query, paths) = (text("QUERY_STRING"), ["SCRIPT_NAME", "PATH_INFO", "REQUEST_URI"].map(&text));
    let query = if query.is_empty() { paths[2].split_once('?').unwrap_or_default().1 } else { &query };
    let has = |option| query.split('&').any(|pair| pair.split('=').next() == Some(option));
    let mut names = paths
        .iter()
        .filter_map(|path| path.split('?').next()?.trim_end_matches('/').rsplit(['/', '-', '_']).next());
    let from_status = |render: &dyn Fn(&Status) -> String, kind| match source.status() {
        Ok(status) => page("200 OK", kind, &render(&status)),
        Err(error) => {
            page("503 Service Unavailable", PLAIN, &format!("the manager gave no status: {error}\n"))
        }
    };
    let answer = names.find_map(|name| match name {
        "ping" => Some(page("200 OK", PLAIN, "pong")),
        "ready" if source.is_ready() => Some(page("200 OK", PLAIN, "ready\n")),
        "ready" => Some(page("503 Service Unavailable", PLAIN, "not ready\n")),
        "metrics" => Some(from_status(&|status| metrics::render(&status.0), metrics::CONTENT_TYPE)),
        "status" if has("json") => {
            Some(from_status(&|status| fpm::json(&status.0, has("full")), "application/json"))
        }
        "status" => Some(from_status(&|status| fpm::text(&status.0, has("full")), PLAIN)),
        _ => None,
    });
    let mut answer = answer.unwrap_or_else(|| {
        page("404 Not Found", PLAIN, "the pages are /ping, /ready, /status and /metrics\n")
    });
    if let Some(end) = answer.find("\r\n\r\n").filter(|_| text("REQUEST_METHOD") == "HEAD") {
        answer.truncate(end + 4);
    }
    answer
}

fn page(status: &str, content_type: &str, body: &str) -> String {
    format!(
        "Status: {status}\r\nContent-Type: {content_type}\r\nCache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n\r\n{body}"
    )
}
