//! Runs a handler in a test's own process, with no pool.
//!
//! ```
//! use std::io::Write;
//!
//! use fcgi_pm::testing::TestRequest;
//! use fcgi_pm::{BoxError, Request};
//!
//! fn greet(request: &mut Request) -> Result<(), BoxError> {
//!     let name = std::io::read_to_string(&mut *request)?;
//!     request.add_header("Content-Type", "text/plain")?;
//!     Ok(write!(request, "Hello, {name}")?)
//! }
//!
//! let response = TestRequest::post("/greet").body("Ada").run(greet);
//! assert_eq!(response.status(), 200);
//! assert_eq!(response.header("content-type"), Some("text/plain"));
//! assert_eq!(response.text(), "Hello, Ada");
//! ```
//!
//! The request travels as FastCGI over a socket pair, and meets the code that a worker runs, with the default
//! limits on its size. So an error or a panic is a 500, HEAD has no body, and an authorizer that writes
//! nothing denies. There are no timeouts or hooks. Tests can run in parallel.

mod response;

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::thread::{self, JoinHandle};

use bytes::BytesMut;
use fcgi_pm_protocol::{Role, Stream, encode};
use percent_encoding::percent_decode_str;

pub use self::response::TestResponse;
use crate::error::BoxError;
use crate::hooks;
use crate::worker::{Request, standalone};

const REQUEST_ID: u16 = 1;
/// Without a limit, a response without end would take all the memory.
const DEFAULT_RESPONSE_LIMIT: usize = 256 << 20;

/// A request to run a handler on. It has the params that a web server would send for `http://localhost`.
///
/// The methods that run it panic if the system has no descriptor or thread to spare.
#[derive(Clone, Debug)]
#[must_use = "nothing happens until it is run"]
pub struct TestRequest {
    role: Role,
    /// The params that are sent unless `params` has one of the same name.
    defaults: Vec<(&'static str, Vec<u8>)>,
    params: Vec<(String, Vec<u8>)>,
    body: Vec<u8>,
    data: Vec<u8>,
    response_limit: usize,
}

impl TestRequest {
    /// A request with this method, and a path and query such as `/search?q=a%20b`.
    pub fn new(method: &str, uri: &str) -> Self {
        let (path, query) = uri.split_once('?').unwrap_or((uri, ""));
        let defaults = [
            ("GATEWAY_INTERFACE", "CGI/1.1"),
            ("REQUEST_METHOD", method),
            ("REQUEST_URI", uri),
            ("QUERY_STRING", query),
            ("SCRIPT_NAME", ""),
            ("SERVER_PROTOCOL", "HTTP/1.1"),
            ("SERVER_NAME", "localhost"),
            ("SERVER_PORT", "80"),
            ("REMOTE_ADDR", "127.0.0.1"),
            ("REMOTE_PORT", "49152"),
            ("HTTP_HOST", "localhost"),
        ];
        let mut defaults = Vec::from(defaults.map(|(name, value)| (name, value.into())));
        defaults.push(("PATH_INFO", percent_decode_str(path).collect()));
        Self {
            role: Role::Responder,
            defaults,
            params: Vec::new(),
            body: Vec::new(),
            data: Vec::new(),
            response_limit: DEFAULT_RESPONSE_LIMIT,
        }
    }

    /// A GET of this path and query.
    pub fn get(uri: &str) -> Self {
        Self::new("GET", uri)
    }

    /// A POST to this path and query.
    pub fn post(uri: &str) -> Self {
        Self::new("POST", uri)
    }

    /// Adds an HTTP header. One that is added twice is sent as two params, as nginx does.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        let name = name.to_ascii_uppercase().replace('-', "_");
        let prefix = if matches!(&*name, "CONTENT_TYPE" | "CONTENT_LENGTH") { "" } else { "HTTP_" };
        self.params.push((format!("{prefix}{name}"), value.as_ref().into()));
        self
    }

    /// Sets a FastCGI param, in place of any of that name.
    pub fn param(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.params.retain(|(other, _)| other != name);
        self.params.push((name.into(), value.as_ref().into()));
        self
    }

    /// Sets the body, and `CONTENT_LENGTH` unless that is given too.
    pub fn body(mut self, body: impl AsRef<[u8]>) -> Self {
        self.body = body.as_ref().into();
        self.set_default("CONTENT_LENGTH", self.body.len());
        self
    }

    /// Sets the role, which is [`Role::Responder`] otherwise. An authorizer is sent no body.
    pub fn role(self, role: Role) -> Self {
        Self { role, ..self }
    }

    /// Sets the file that a [`Role::Filter`] is to filter.
    pub fn data(mut self, data: impl AsRef<[u8]>) -> Self {
        self.data = data.as_ref().into();
        self.set_default("FCGI_DATA_LENGTH", self.data.len());
        self
    }

    /// Makes the client disconnect once it has the head and this many bytes of the body, to test an endless
    /// stream. The default is 256 MiB.
    pub fn disconnect_after(self, bytes: usize) -> Self {
        Self { response_limit: bytes, ..self }
    }

    /// Runs a handler as [`ProcManager::serve`](crate::ProcManager::serve) does.
    pub fn run(self, handler: impl FnOnce(&mut Request) -> Result<(), BoxError>) -> TestResponse {
        let (request, client) = self.send(false);
        let error = request.and_then(|mut request| {
            let error = hooks::contain(|| handler(&mut request)).err();
            match &error {
                None => drop(request.finish()),
                Some(error) => request.fail_because(500, error),
            }
            error
        });
        TestResponse::collect(client, error)
    }

    /// Runs a handler as [`ProcManager::serve_http`](crate::ProcManager::serve_http) does. It requires the
    /// feature `http-handler`.
    #[cfg(feature = "http-handler")]
    pub fn run_http<B: Into<crate::web::Body>>(
        self,
        handler: impl FnOnce(http::Request<crate::web::Body>) -> Result<http::Response<B>, BoxError>,
    ) -> TestResponse {
        self.run(|request| crate::web::function::call(request, handler))
    }

    /// Runs a service, such as an axum `Router`, as
    /// [`ProcManager::serve_async`](crate::ProcManager::serve_async) does. It requires the feature `tower`,
    /// and a tokio runtime such as that of `#[tokio::test]`.
    #[cfg(feature = "tower")]
    pub async fn run_async<S, B>(self, service: S) -> TestResponse
    where
        S: tower_service::Service<http::Request<crate::web::Incoming>, Response = http::Response<B>>,
        S::Error: Into<BoxError>,
        B: http_body::Body<Error: Into<BoxError>>,
    {
        let (request, client) = self.send(true);
        let error = match request {
            Some(mut request) => crate::web::exchange::serve(&mut request, service).await.error,
            None => None,
        };
        TestResponse::collect(client, error)
    }

    fn set_default(&mut self, name: &'static str, length: usize) {
        self.defaults.retain(|&(other, _)| other != name);
        self.defaults.push((name, length.to_string().into()));
    }

    /// Starts a client on threads of its own, so that neither side's writes wait for the other's.
    fn send(self, is_nonblocking: bool) -> (Option<Request>, JoinHandle<TestResponse>) {
        let (near, far) = UnixStream::pair().expect("cannot make a socket pair");
        let (records, limit) = (self.encode(), self.response_limit);
        let client = thread::spawn(move || {
            thread::scope(|scope| {
                // A request that is refused is not read to its end.
                scope.spawn(|| drop((&far).write_all(&records)));
                TestResponse::read(&far, limit)
            })
        });
        (standalone::receive(near.into(), is_nonblocking).expect("cannot set up the request"), client)
    }

    fn encode(&self) -> BytesMut {
        let mut records = BytesMut::new();
        let is_kept = |(name, _): &&(&str, _)| self.params.iter().all(|(other, _)| other != name);
        let defaults = self.defaults.iter().filter(is_kept).map(|(name, value)| (*name, value));
        let params = defaults.chain(self.params.iter().map(|(name, value)| (name.as_str(), value)));
        encode::begin_request(&mut records, REQUEST_ID, self.role, false);
        encode::params(&mut records, REQUEST_ID, params).expect("a param is too long for FastCGI");
        let streams = [
            (Stream::Stdin, &self.body, self.role != Role::Authorizer),
            (Stream::Data, &self.data, self.role == Role::Filter),
        ];
        for (stream, bytes, _) in streams.into_iter().filter(|&(.., is_sent)| is_sent) {
            encode::stream(&mut records, REQUEST_ID, stream, bytes);
            encode::end_stream(&mut records, REQUEST_ID, stream);
        }
        records
    }
}
