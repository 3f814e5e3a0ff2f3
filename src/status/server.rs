//! The FastCGI server behind `status-listen`. It has a process of its own, so it responds however
//! busy the pool is, and it never waits for one client.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use fcgi_pm_protocol::server::{Connection, Event, Head, Limits};
use fcgi_pm_protocol::{Params, ProtocolStatus, Role, Stream, cgi, encode};
use nix::libc::MSG_NOSIGNAL;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::SigSet;
use socket2::Socket;

use super::{Figures, Status, fpm, metrics};
use crate::clock::MonoTime;
use crate::sys::{self, poll};

/// With this many clients, a new one displaces the one that has been there longest.
const CLIENT_LIMIT: usize = 64;
/// How long a client has for each request and its response.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(120);
/// How long clients still have once the server must exit.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(500);
/// How long to wait after `accept` has failed.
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

/// Serves until the source says to exit, which it announces with a signal that `mask` lets through.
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
        let mut watched = Vec::from_iter(inputs.map(poll::input).chain(clients.iter().map(Client::interest)));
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
        Self {
            socket,
            codec: Connection::new(Limits::new().max_params(128 * 1024).max_requests(4)),
            input: BytesMut::new(),
            output: BytesMut::new(),
            heads: Vec::new(),
            is_closing: false,
            deadline: MonoTime::now() + CLIENT_TIMEOUT,
        }
    }

    fn interest(&self) -> PollFd<'_> {
        let events = if self.output.is_empty() { PollFlags::POLLIN } else { PollFlags::POLLOUT };
        PollFd::new(self.socket.as_fd(), events)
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
            } else if self.output.is_empty() {
                // The codec had no management record to reply to either, so it needs more input.
                if has_read {
                    return Ok(true);
                }
                has_read = true;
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
            | Event::Refused { id, keep_conn, .. } => (id, keep_conn, cgi::empty_response(400)),
        };
        self.heads.retain(|head| head.id != id);
        encode::stream(&mut self.output, id, Stream::Stdout, response.as_bytes());
        // A refused request is not active any more.
        if self.codec.end_request(id, 0, &mut self.output).is_err() {
            encode::end_request(&mut self.output, id, 0, ProtocolStatus::RequestComplete);
        }
        self.is_closing = !keep;
        self.deadline = MonoTime::now() + CLIENT_TIMEOUT;
    }
}

/// The CGI response to a request. Exporters send SCRIPT_NAME and no REQUEST_URI.
fn respond(params: &Params, source: &impl Source) -> String {
    let text = |name| String::from_utf8_lossy(params.get(name).unwrap_or_default());
    let (script, path_info, uri) = (text("SCRIPT_NAME"), text("PATH_INFO"), text("REQUEST_URI"));
    let query = text("QUERY_STRING");
    let query = if query.is_empty() { uri.split_once('?').unwrap_or_default().1 } else { &query };
    let page = Page::find(&[&script, &path_info, &uri], query, source);
    let mut response = format!("Status: {} {}\r\n", page.status, cgi::reason_phrase(page.status));
    for (name, value) in page.headers() {
        response += &format!("{name}: {value}\r\n");
    }
    response + "\r\n" + if text("REQUEST_METHOD") == "HEAD" { "" } else { &page.body }
}

/// A response of the status server, which is sent over FastCGI or HTTP.
pub(crate) struct Page {
    pub(crate) status: u16,
    content_type: &'static str,
    pub(crate) body: String,
}

impl Page {
    /// The page that the first of `paths` to name one asks for. Pages are known by the last part of
    /// their path, so a web server can mount them anywhere.
    pub(crate) fn find(paths: &[&str], query: &str, source: &impl Source) -> Self {
        for path in paths {
            let path = path.split('?').next().unwrap_or(path).trim_end_matches('/');
            return match path.rsplit(['/', '-', '_']).next().unwrap_or(path) {
                "ping" => Self::plain(200, "pong"),
                "ready" if source.is_ready() => Self::plain(200, "ready\n"),
                "ready" => Self::plain(503, "not ready\n"),
                "metrics" => Self::from_status(source.status(), metrics::CONTENT_TYPE, metrics::render),
                "status" => Self::fpm_status(source.status(), query),
                _ => continue,
            };
        }
        Self::plain(404, "the pages are /ping, /ready, /status and /metrics\n")
    }

    /// PHP-FPM's status page, in the format that `query` asks for.
    pub(crate) fn fpm_status(status: io::Result<Status>, query: &str) -> Self {
        let has = |option| query.split('&').any(|pair| pair.split('=').next() == Some(option));
        let (content_type, render): (_, fn(&Figures, bool) -> String) = match () {
            () if has("html") => ("text/html; charset=utf-8", fpm::html),
            () if has("xml") => ("text/xml; charset=utf-8", fpm::xml),
            () if has("json") => ("application/json", fpm::json),
            () if has("openmetrics") => {
                ("application/openmetrics-text; version=1.0.0; charset=utf-8", fpm::openmetrics)
            }
            () => (PLAIN, fpm::text),
        };
        Self::from_status(status, content_type, |figures| render(figures, has("full")))
    }

    fn from_status(
        status: io::Result<Status>,
        content_type: &'static str,
        render: impl Fn(&Figures) -> String,
    ) -> Self {
        match status {
            Ok(status) => Self { status: 200, content_type, body: render(&status.0) },
            Err(error) => Self::plain(503, &format!("cannot get the status from the manager: {error}\n")),
        }
    }

    pub(crate) fn plain(status: u16, body: &str) -> Self {
        Self { status, content_type: PLAIN, body: body.into() }
    }

    pub(crate) fn headers(&self) -> [(&'static str, &'static str); 3] {
        let no_sniffing = ("X-Content-Type-Options", "nosniff");
        [("Content-Type", self.content_type), ("Cache-Control", "no-store"), no_sniffing]
    }
}
