//! From an `http::Response` to a request's output.

use std::io::{self, Write};

use fcgi_pm_protocol::cgi::HOP_BY_HOP;
use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE};
use http::response::Parts;
use http::{HeaderMap, HeaderName};

use super::length;
use crate::error::BoxError;
use crate::worker::Request;

const ACCEL_BUFFERING: &str = "x-accel-buffering";

/// A response whose header has been set, and how many bytes its body still needs.
pub(super) struct Outgoing {
    remaining: Option<u64>,
}

impl Outgoing {
    /// Sets the header. It goes out with the first chunk, so that a failure until then is still a 500. `size`
    /// is that of the body, if it is known.
    pub(super) fn begin(request: &mut Request, head: &Parts, size: Option<u64>) -> Result<Self, BoxError> {
        let Parts { status, headers, .. } = head;
        if status.is_informational() {
            return Err(format!("FastCGI cannot carry status {status}, nor upgrade a connection").into());
        }
        // Even 200 is set: without a status, web servers make a redirect of any response with a `Location`.
        request.set_status(status.as_u16())?;
        for (name, value) in headers.iter().filter(|(name, _)| is_forwarded(name, headers)) {
            request.add_header(name.as_str(), value)?;
        }
        let (is_head, is_bodiless) = (request.method() == "HEAD", matches!(status.as_u16(), 204 | 304));
        let declared = match headers.get(CONTENT_LENGTH) {
            Some(text) => {
                Some(length(text.as_bytes()).ok_or("the response's Content-Length is not a number")?)
            }
            // A handler may have left out the body for HEAD, and 0 is then not its length.
            None => size.filter(|&size| !(is_bodiless || is_head && size == 0)),
        };
        if let Some(length) = declared
            && status.as_u16() != 204
        {
            request.add_header("content-length", length.to_string())?;
        }
        let outgoing = Self { remaining: if is_head || is_bodiless { Some(0) } else { declared } };
        if is_event_stream(headers) && !outgoing.is_complete() {
            let is_nginx = request.param("SERVER_SOFTWARE").is_some_and(|name| name.starts_with(b"nginx"));
            if is_nginx && !headers.contains_key(ACCEL_BUFFERING) {
                request.add_header(ACCEL_BUFFERING, "no")?;
            }
            // The first event may be a long way off, and a browser waits for the header.
            request.flush()?;
        }
        Ok(outgoing)
    }

    /// Whether the body need not be asked for more.
    pub(super) fn is_complete(&self) -> bool {
        self.remaining == Some(0)
    }

    /// Sends `chunk` now, waiting for the web server if it must. The last goes with the request's end.
    pub(super) fn send(&mut self, request: &mut Request, chunk: &[u8], is_last: bool) -> io::Result<()> {
        request.write_all(chunk)?;
        self.remaining = self.remaining.map(|remaining| remaining.saturating_sub(chunk.len() as u64));
        if is_last || self.is_complete() { Ok(()) } else { request.flush() }
    }
}

fn is_forwarded(name: &HeaderName, headers: &HeaderMap) -> bool {
    let mut options =
        headers.get_all(CONNECTION).iter().flat_map(|list| list.as_bytes().split(|&byte| byte == b','));
    // The length is given apart, and to a web server a `Status` header is the status.
    !(name == CONTENT_LENGTH
        || name == "status"
        || HOP_BY_HOP.contains(&name.as_str())
        || options.any(|option| option.trim_ascii().eq_ignore_ascii_case(name.as_ref())))
}

pub(super) fn is_event_stream(headers: &HeaderMap) -> bool {
    let kind = headers.get(CONTENT_TYPE).and_then(|kind| kind.as_bytes().split(|&byte| byte == b';').next());
    kind.is_some_and(|kind| kind.trim_ascii().eq_ignore_ascii_case(b"text/event-stream"))
}
