//! [`Request`]: what a handler sees.

mod free_list;
#[cfg(feature = "tower")]
pub(crate) mod nonblocking;
mod request_io;
pub(crate) mod response;

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::io::{self, Read, Write};
use std::mem;
use std::sync::OnceLock;

use fcgi_pm_protocol::server::Head;
use fcgi_pm_protocol::{Params, Role, Stream};
use percent_encoding::{CONTROLS, percent_encode};

pub(super) use self::free_list::FreeList;
pub(super) use self::request_io::RequestIo;
use self::response::{HeadState, HeaderError};
use crate::clock::MonoTime;
use crate::error::{BoxError, Chain, Error};
use crate::ipc::LABEL_LIMIT;
use crate::logging::{OneLine, log_at};
use crate::status::Status;
use crate::status::server::Source;
use crate::sync::lock;

/// One FastCGI request: its params, its body as [`Read`], and its response as [`Write`].
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/a?b", "GET /a with 0 bytes");
/// use std::io::{self, Write};
///
/// use fcgi_pm::{BoxError, ProcManager, Request};
///
/// fn describe(request: &mut Request) -> Result<(), BoxError> {
///     let size = io::copy(request, &mut io::sink())?;
///     let line = format!("{} {} with {size} bytes", request.method(), request.path().escape_ascii());
///     request.add_header("Content-Type", "text/plain")?;
///     Ok(writeln!(request, "{line}")?)
/// }
///
/// ProcManager::new().serve(describe)?;
/// # Ok::<(), fcgi_pm::Error>(())
/// ```
///
/// # The response
///
/// Give the header with [`set_status`](Self::set_status) and [`add_header`](Self::add_header), and
/// then write the body. A handler that calls neither writes CGI output itself: header lines, a blank
/// line, the body. End with [`finish`](Self::finish); a request that is dropped without it has
/// [failed](Self::fail).
///
/// Up to 64 KiB is buffered, so a small response is one system call and cannot fail. Beyond that, and on
/// [`flush`](Write::flush), a write waits for the web server to take the bytes. Before the first of them goes
/// out, the rest of the request body is read and spooled, because web servers hang otherwise. The body of a
/// response to HEAD is discarded.
///
/// # Errors
///
/// A read or write that fails concerns this request alone, and the pool has dealt with it. Go on to
/// the next request instead of leaving the loop. A body that was cut short is an error, never an
/// early end.
pub struct Request {
    pub(super) head: Head,
    pub(crate) started: MonoTime,
    /// When the request timeout runs out.
    pub(crate) deadline: MonoTime,
    /// The request owns its connection, so that it has no lifetime and can be moved to another thread. The
    /// drop puts the box on the free list, so that the next request allocates nothing.
    io: Option<Box<RequestIo>>,
    pub(super) free_list: FreeList,
    /// The response is still to be counted, and written to the access log.
    needs_recording: bool,
    /// The free list counts the request as one that has not ended.
    is_outstanding: bool,
    /// There is an access log, and the request is not from the gateway, which logs its own.
    has_access_line: bool,
    /// The path as text, if the params do not hold it so.
    path_text: OnceLock<String>,
}

impl Request {
    pub(super) fn new(
        head: Head,
        started: MonoTime,
        deadline: MonoTime,
        io: Box<RequestIo>,
        free_list: FreeList,
    ) -> Self {
        free_list.begin();
        let needs_recording = !io.connection.context.is_request_fork();
        let has_access_line =
            io.connection.context.settings.access_log.is_some() && !io.connection.is_from_gateway();
        Self {
            head,
            started,
            deadline,
            io: Some(io),
            free_list,
            needs_recording,
            has_access_line,
            is_outstanding: true,
            path_text: OnceLock::new(),
        }
    }

    /// What the web server is asking for. An authorizer allows with status 200, and denies with any
    /// other, by failing, or by giving no response.
    pub fn role(&self) -> Role {
        self.head.role
    }

    /// Every param as it was sent: bytes, in order, with duplicates.
    pub fn params(&self) -> &Params {
        &self.head.params
    }

    /// The last param of this name.
    pub fn param(&self, name: impl AsRef<[u8]>) -> Option<&[u8]> {
        self.head.params.get(name)
    }

    /// `REQUEST_METHOD`, or `GET` if it is missing or not text.
    pub fn method(&self) -> &str {
        self.param("REQUEST_METHOD").and_then(|method| str::from_utf8(method).ok()).unwrap_or("GET")
    }

    /// The path as the client sent it, still percent-encoded: `REQUEST_URI` without its query.
    ///
    /// Web servers disagree on `SCRIPT_NAME` and `PATH_INFO`, so those are used, joined and encoded,
    /// only when there is no `REQUEST_URI`.
    pub fn path(&self) -> Cow<'_, [u8]> {
        let Some(uri) = self.param("REQUEST_URI").filter(|uri| !uri.is_empty()) else {
            let parts = ["SCRIPT_NAME", "PATH_INFO"].map(|name| self.param(name).unwrap_or_default());
            return Cow::Owned(encode_path(&parts.concat()));
        };
        let target = uri.split(|&byte| byte == b'?').next().unwrap_or(uri);
        // A request to a proxy, and HTTP/2 through HAProxy, names the scheme and host too.
        Cow::Borrowed(match target.strip_prefix(b"http://").or(target.strip_prefix(b"https://")) {
            Some(rest) => rest.iter().position(|&byte| byte == b'/').map_or(b"/", |at| &rest[at..]),
            None => target,
        })
    }

    /// The [`path`](Self::path) as text, to `match` on. Any bytes that are not UTF-8 are percent-encoded.
    pub fn path_str(&self) -> &str {
        match self.path() {
            Cow::Borrowed(path) if str::from_utf8(path).is_ok() => str::from_utf8(path).unwrap_or_default(),
            path => self.path_text.get_or_init(|| {
                let encode = |chunk: std::str::Utf8Chunk<'_>| {
                    chunk.valid().to_owned() + &percent_encode(chunk.invalid(), CONTROLS).to_string()
                };
                path.utf8_chunks().map(encode).collect()
            }),
        }
    }

    /// `QUERY_STRING`, still percent-encoded; empty if there is none.
    pub fn query(&self) -> &[u8] {
        self.param("QUERY_STRING").unwrap_or_default()
    }

    /// The first value of an HTTP header such as `User-Agent`, in any case.
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.params().iter().find_map(|pair| self.value_if_header(pair, name))
    }

    /// Every value of an HTTP header. nginx and HAProxy pass a repeated header as several params;
    /// other web servers join them into one.
    pub fn header_values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
        self.params().iter().filter_map(move |pair| self.value_if_header(pair, name))
    }

    fn value_if_header<'a>(&self, (param, value): (&[u8], &'a [u8]), name: &str) -> Option<&'a [u8]> {
        // CGI has variables of its own for these two, which nginx sends empty when they are absent.
        let is_bare = ["content-type", "content-length"].iter().any(|bare| name.eq_ignore_ascii_case(bare));
        if is_bare && value.is_empty() {
            return None;
        }
        let param = if is_bare { param } else { param.strip_prefix(b"HTTP_")? };
        let as_param = |byte: u8| if byte == b'-' { b'_' } else { byte.to_ascii_uppercase() };
        param.iter().copied().eq(name.bytes().map(as_param)).then_some(value)
    }

    /// The file that a [`Role::Filter`] is to filter. It is empty in the other roles.
    pub fn data(&mut self) -> impl Read + '_ {
        struct Data<'a>(&'a mut Request);

        impl Read for Data<'_> {
            fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
                self.0.io()?.read(Stream::Data, buffer)
            }
        }

        Data(self)
    }

    /// Sets the HTTP status, which is 200 otherwise.
    ///
    /// # Errors
    ///
    /// If it is no status, or something has been written.
    pub fn set_status(&mut self, status: u16) -> Result<(), HeaderError> {
        self.io.as_mut().ok_or(HeaderError::TooLate)?.response.set_status(status)
    }

    /// Adds a header to the response.
    ///
    /// # Errors
    ///
    /// If the name or value holds CR, LF or anything else that would make it more than one header,
    /// or something has been written.
    pub fn add_header(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result<(), HeaderError> {
        self.io.as_mut().ok_or(HeaderError::TooLate)?.response.add_header(name.as_bytes(), value.as_ref())
    }

    /// Sends one line to the web server's error log, with control characters escaped.
    ///
    /// Prefer the `log` crate: web servers cut these lines, log them as errors or drop them.
    ///
    /// # Errors
    ///
    /// As for a write.
    pub fn log_to_server(&mut self, message: impl Display) -> io::Result<()> {
        self.pass_to_server_log(format!("{}\n", OneLine(message)).as_bytes())
    }

    /// Sends text that is escaped already.
    pub(crate) fn pass_to_server_log(&mut self, text: &[u8]) -> io::Result<()> {
        self.io()?.log_to_server(text)
    }

    /// Whether the web server has closed the connection or aborted the request. It does not wait.
    ///
    /// Only nginx passes on a client's disconnect at once; the others do so after the next flush. Over
    /// TCP, a peer that has only shut down its sending side also counts as gone.
    pub fn client_gone(&mut self) -> bool {
        self.io().map_or(true, RequestIo::client_gone)
    }

    /// Completes the response and gives the connection back to the pool. The params stay readable,
    /// and the handler may go on working without keeping the client waiting. A second call does
    /// nothing.
    ///
    /// A response that is incomplete, because it has no header or is shorter than its `Content-Length`, is
    /// logged and [fails](Self::fail) instead.
    ///
    /// # Errors
    ///
    /// Nothing that a client can cause is an error here, so `finish()?` never costs the worker. Ask
    /// [`client_gone`](Self::client_gone) afterwards to learn whether the response went out.
    pub fn finish(&mut self) -> Result<(), Error> {
        if let Some(io) = &mut self.io {
            io.finish(Label(&self.head.params));
        }
        self.record();
        Ok(())
    }

    /// Gives up on the response. If none of it has gone out, the client gets a bare `status`, which is taken
    /// as 500 unless it is from 400 to 599. Otherwise the connection is reset, so that the part cannot pass
    /// for the whole.
    pub fn fail(&mut self, status: u16) {
        if let Some(io) = &mut self.io {
            io.fail(if (400..600).contains(&status) { status } else { 500 });
        }
        self.record();
    }

    /// Fails the request for a handler's error, and logs that unless the cause is logged already.
    pub(crate) fn fail_because(&mut self, status: u16, error: &BoxError) {
        if !self.io().is_ok_and(|io| io.is_failed_by_client()) {
            log_at!(Error, "{} failed: {}", Label(&self.head.params), Chain(&**error));
        }
        self.fail(status);
    }

    fn fail_if_open(&mut self) {
        if self.io().is_ok_and(|io| io.is_open()) {
            self.fail_because(500, &"the request was dropped without finish()".into());
        }
    }

    /// Asks the manager for the pool's status.
    pub(crate) fn pool_status(&mut self) -> io::Result<Status> {
        let context = &self.io()?.connection.context;
        // The lock keeps another thread from taking the manager's reply.
        let _lock = lock(&context.process.fd_cache);
        context.status()
    }

    /// Writes another program's output, which is for the web server to judge.
    pub(crate) fn write_verbatim(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.io()?.response.set_verbatim();
        self.write_all(bytes)
    }

    /// The line of the response's head that is unfinished or was refused, for the log.
    pub(crate) fn last_head_line(&self) -> String {
        let line = self.io.as_ref().map_or(&[][..], |io| io.response.last_line());
        format!("{:.200}", String::from_utf8_lossy(line))
    }

    /// How far the head of the response has come.
    pub(crate) fn head_state(&self) -> HeadState {
        self.io.as_ref().map_or(HeadState::Empty, |io| io.response.head_state)
    }

    /// The request's method and URI, for a log line.
    #[cfg(feature = "http-handler")]
    pub(crate) fn label(&self) -> impl Display {
        Label(&self.head.params)
    }

    /// A stand-in with the same params and no connection, on which every read and write fails.
    #[cfg(feature = "http-handler")]
    pub(crate) fn detached(&self) -> Self {
        Self {
            head: self.head.clone(),
            started: self.started,
            deadline: self.deadline,
            io: None,
            free_list: self.free_list.clone(),
            needs_recording: false,
            is_outstanding: false,
            has_access_line: false,
            path_text: OnceLock::new(),
        }
    }

    /// In a request fork, closes the inherited descriptor and leaves the connection to the worker.
    pub(super) fn disown(mut self) {
        self.io = None;
    }

    /// Counts the response and writes its line in the access log, once the request has ended.
    fn record(&mut self) {
        if self.io.as_ref().is_some_and(|io| io.is_ending()) {
            return;
        }
        if mem::take(&mut self.needs_recording) {
            self.count_and_log();
        }
        if mem::take(&mut self.is_outstanding) {
            self.free_list.end();
        }
    }

    fn count_and_log(&mut self) {
        let Some(io) = &mut self.io else { return };
        let (status, counted_status) = (io.sent_status(), io.counted_status());
        let context = &io.connection.context;
        context.slot.count_response(counted_status);
        if self.has_access_line {
            let client = self.head.params.get("REMOTE_ADDR").unwrap_or_default();
            let (method, uri) = Label(&self.head.params).parts();
            let (bytes, started) = (io.response.written, self.started);
            context.shared.logs.send_access(client, method, &uri.concat(), status, bytes, started);
        }
    }

    pub(super) fn io(&mut self) -> io::Result<&mut RequestIo> {
        self.io.as_deref_mut().ok_or_else(|| io::ErrorKind::NotConnected.into())
    }
}

impl Read for Request {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.io()?.read(Stream::Stdin, buffer)
    }
}

impl Write for Request {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.io()?.write(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.io()?.flush()
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        self.fail_if_open();
        self.record();
        if let Some(io) = self.io.take() {
            self.free_list.push(io);
        }
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Head { role, params, .. } = &self.head;
        f.debug_struct("Request").field("role", role).field("params", params).finish_non_exhaustive()
    }
}

fn encode_path(path: &[u8]) -> Vec<u8> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-._~!$&'()*+,;=:@".contains(&byte);
    let encode = |&byte: &u8| if is_plain(byte) { vec![byte] } else { format!("%{byte:02X}").into_bytes() };
    if path.is_empty() { b"/".into() } else { path.iter().flat_map(encode).collect() }
}

/// A request's method and URI, for a log line.
pub(super) struct Label<'a>(pub(super) &'a Params);

impl<'a> Label<'a> {
    /// The method, and the pieces of the URI.
    pub(super) fn parts(&self) -> (&'a [u8], [&'a [u8]; 3]) {
        let params = self.0;
        let uri = match params.get("REQUEST_URI") {
            Some(uri @ [_, ..]) => [uri, b"", b""],
            _ => {
                let query = params.get("QUERY_STRING").unwrap_or_default();
                let mark: &[u8] = if query.is_empty() { b"" } else { b"?" };
                [params.get("SCRIPT_NAME").unwrap_or_default(), mark, query]
            }
        };
        (params.get("REQUEST_METHOD").unwrap_or_default(), uri)
    }

    /// Puts the text for the scoreboard in `buffer`, and returns it.
    pub(super) fn write_to<'b>(&self, buffer: &'b mut Vec<u8>) -> &'b [u8] {
        let (method, uri) = self.parts();
        buffer.clear();
        buffer.extend_from_slice(&method[..method.len().min(LABEL_LIMIT)]);
        buffer.push(b' ');
        for part in uri.iter().filter(|part| !part.is_empty()) {
            buffer.extend_from_slice(&part[..part.len().min(LABEL_LIMIT)]);
        }
        buffer.trim_ascii()
    }
}

impl Display for Label<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (method, uri) = self.parts();
        write!(f, "{:.20} {:.400}", String::from_utf8_lossy(method), String::from_utf8_lossy(&uri.concat()))
    }
}
