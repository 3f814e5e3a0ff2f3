//! What the web server gets for a test's request.

use std::borrow::Cow;
use std::io::Read;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;
use std::{fmt, panic};

use bytes::BytesMut;
use fcgi_pm_protocol::cgi::HeadParser;
use fcgi_pm_protocol::{Record, RecordType};

use crate::error::BoxError;
use crate::sys;

/// What a web server reports for a request that ends with no head.
const BAD_GATEWAY: u16 = 502;

/// The response to a [`TestRequest`](super::TestRequest), as the web server got it.
pub struct TestResponse {
    status: u16,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    server_log: Vec<u8>,
    is_complete: bool,
    error: Option<BoxError>,
}

impl TestResponse {
    /// The HTTP status. It is 502 if the connection ended with no response.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// The first value of a header, whose name may be in any case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers().find(|(other, _)| other.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// The name and value of each header, in order. Bytes that are not UTF-8 are replaced.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.headers.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// The body.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The body as text. Bytes that are not UTF-8 are replaced.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }

    /// The lines of [`Request::log_to_server`](crate::Request::log_to_server).
    pub fn server_log(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.server_log)
    }

    /// Whether the response came to its end. One that fails after it has begun does not.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// The error that the handler returned, or the message of its panic.
    pub fn error(&self) -> Option<&(dyn std::error::Error + Send + Sync + 'static)> {
        self.error.as_deref()
    }

    pub(super) fn collect(client: JoinHandle<Self>, error: Option<BoxError>) -> Self {
        Self { error, ..client.join().unwrap_or_else(|failure| panic::resume_unwind(failure)) }
    }

    /// Reads until the request or the connection ends, or `limit` bytes of the body have come.
    pub(super) fn read(mut socket: &UnixStream, limit: usize) -> Self {
        let (mut input, mut block) = (BytesMut::new(), vec![0; 64 * 1024]);
        let (mut head, mut has_head) = (HeadParser::<{ 1 << 20 }>::default(), false);
        let (mut body, mut server_log, mut is_complete) = (Vec::new(), Vec::new(), false);
        while !(is_complete || has_head && body.len() >= limit) {
            let Ok(count @ 1..) = sys::retry(|| socket.read(&mut block)) else { break };
            input.extend_from_slice(&block[..count]);
            while let Ok(Some(record)) = Record::decode(&mut input) {
                match record.kind {
                    RecordType::Stdout if has_head => body.extend_from_slice(&record.content),
                    RecordType::Stdout => {
                        if let Ok(Some(rest)) = head.push(&record.content) {
                            body.extend_from_slice(rest);
                            has_head = true;
                        }
                    }
                    RecordType::Stderr => server_log.extend_from_slice(&record.content),
                    RecordType::EndRequest => is_complete = true,
                    _ => {}
                }
            }
        }
        let _ = socket.shutdown(Shutdown::Both);
        is_complete &= body.len() <= limit;
        body.truncate(limit);
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let headers = head.headers().filter(|(name, _)| !name.eq_ignore_ascii_case(b"status"));
        let headers = headers.map(|(name, value)| (text(name), text(value))).collect();
        let status = if has_head { head.status() } else { BAD_GATEWAY };
        Self { status, headers, body, server_log, is_complete, error: None }
    }
}

impl fmt::Debug for TestResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestResponse")
            .field("status", &self.status)
            .field("headers", &self.headers)
            .field("body", &format_args!("{:.1000}", self.text()))
            .field("is_complete", &self.is_complete)
            .field("error", &self.error)
            .finish_non_exhaustive()
    }
}
