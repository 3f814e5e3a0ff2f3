//! A response that is being written: its header, the rules that follow from it, and the bytes not yet sent.

use std::io::Write;
use std::{fmt, io};

use bytes::{BufMut, BytesMut};
use fcgi_pm_protocol::cgi::{self, HeadError, HeadParser};
use fcgi_pm_protocol::{HEADER_LEN, MAX_CONTENT_LEN, Role, Stream, encode};

/// The longest response header. With its status line it fits in one record.
const HEAD_LIMIT: usize = MAX_CONTENT_LEN - 64;
/// The status by which a verbatim response is counted if a web server cannot read its head.
const UNREADABLE_STATUS: u16 = 502;
/// With one of these the web server makes the body, so a length with no body is no mistake.
#[rustfmt::skip]
const DELEGATING: [&str; 6] = [
    "location", "x-accel-redirect", "x-sendfile", "x-sendfile2", "x-lighttpd-send-file", "x-lighttpd-sendfile",
];

/// Why a status or header was not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HeaderError {
    /// The name is empty, or has a character that HTTP does not allow in one.
    InvalidName,
    /// The value has a CR, an LF or another control character besides tab.
    InvalidValue,
    /// The status is not from 100 to 599.
    InvalidStatus,
    /// The header as a whole is over 64 KiB.
    TooLarge,
    /// The header was ended by an earlier write, flush or finish.
    TooLate,
    /// What was written in place of a header is not lines of `Name: value`.
    Malformed,
}

impl fmt::Display for HeaderError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InvalidName => "a header's name must be letters, digits and punctuation such as '-'",
            Self::InvalidValue => "a header's value must not hold CR, LF or another control character",
            Self::InvalidStatus => "a status must be from 100 to 599",
            Self::TooLarge => "the response header is over 64 KiB",
            Self::TooLate => "the status and headers must be set before the first write",
            Self::Malformed => "the response does not start with header lines and a blank line",
        })
    }
}

impl std::error::Error for HeaderError {}

impl From<HeaderError> for io::Error {
    fn from(error: HeaderError) -> Self {
        Self::new(io::ErrorKind::InvalidInput, error)
    }
}

/// How far the head of a response has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum HeadState {
    #[default]
    Empty,
    /// `set_status` and `add_header` are making the header.
    Building,
    /// The application is writing the header itself.
    Parsing,
    /// What the application wrote cannot be a header.
    Invalid(HeaderError),
    Complete,
}

/// What the header says about the body.
#[derive(Clone, Copy, Debug, Default)]
struct HeadInfo {
    status: Option<u16>,
    length: Option<u64>,
    has_location: bool,
    is_delegated: bool,
}

/// Owns the unsent part of a response. After [`reset`](Self::reset), each write goes through
/// [`body_of`](Self::body_of) and [`buffer`](Self::buffer); [`close_record`](Self::close_record) gives the
/// bytes to send, and [`start_record`](Self::start_record) follows each send.
#[derive(Debug, Default)]
pub(crate) struct Response {
    pub(crate) head_state: HeadState,
    /// The lines that `add_header` has made.
    head: Vec<u8>,
    /// The head that the application writes itself.
    parser: HeadParser<HEAD_LIMIT>,
    info: HeadInfo,
    is_head_request: bool,
    is_authorizer: bool,
    /// Whether the bytes are another program's, which go out as they are. The head is read only for its status.
    is_verbatim: bool,
    /// How much body the application has written.
    pub(crate) written: u64,
    /// One STDOUT record, with room in front for its header.
    record: BytesMut,
}

impl Response {
    pub(crate) fn reset(&mut self, role: Role, method: &[u8]) {
        self.head.clear();
        self.parser.clear();
        self.start_record();
        self.head_state = HeadState::Empty;
        self.info = HeadInfo::default();
        self.is_head_request = method == b"HEAD" && role == Role::Responder;
        self.is_authorizer = role == Role::Authorizer;
        self.is_verbatim = false;
        self.written = 0;
    }

    /// An authorizer's verdict is still checked, since a web server would take stray output for consent.
    pub(crate) fn set_verbatim(&mut self) {
        self.is_verbatim = !self.is_authorizer;
    }

    /// The line of the head that is unfinished or was refused.
    pub(crate) fn last_line(&self) -> &[u8] {
        self.parser.last_line()
    }

    /// Replaces all that was written with a bare `status`.
    pub(crate) fn replace(&mut self, status: u16) {
        self.reset(Role::Responder, b"GET");
        self.record.extend_from_slice(cgi::empty_response(status).as_bytes());
        self.head_state = HeadState::Complete;
        self.info.status = Some(status);
    }

    pub(crate) fn status(&self) -> u16 {
        self.info.status.unwrap_or(if self.info.has_location { 302 } else { 200 })
    }

    pub(crate) fn set_status(&mut self, status: u16) -> Result<(), HeaderError> {
        self.check_building()?;
        if !(100..600).contains(&status) {
            return Err(HeaderError::InvalidStatus);
        }
        self.info.status = Some(status);
        self.head_state = HeadState::Building;
        Ok(())
    }

    pub(crate) fn add_header(&mut self, name: &[u8], value: &[u8]) -> Result<(), HeaderError> {
        self.check_building()?;
        if !cgi::is_token(name) {
            return Err(HeaderError::InvalidName);
        }
        if value.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t') {
            return Err(HeaderError::InvalidValue);
        }
        if name.eq_ignore_ascii_case(b"status") {
            return self.set_status(cgi::parse_status(value).ok_or(HeaderError::InvalidStatus)?);
        }
        if self.head.len() + name.len() + value.len() + 4 > HEAD_LIMIT {
            return Err(HeaderError::TooLarge);
        }
        [name, b": ", value, b"\r\n"].into_iter().for_each(|part| self.head.extend_from_slice(part));
        self.info.note(name, value);
        self.head_state = HeadState::Building;
        Ok(())
    }

    /// Ends a header that `set_status` and `add_header` have made.
    pub(crate) fn seal(&mut self) {
        if self.head_state == HeadState::Building {
            if let Some(status) = self.info.status {
                let reason = cgi::reason_phrase(status);
                let _ = write!((&mut self.record).writer(), "Status: {status} {reason}\r\n");
            }
            self.record.extend_from_slice(&self.head);
            self.record.extend_from_slice(b"\r\n");
            self.head_state = HeadState::Complete;
        }
    }

    /// Takes what belongs to the header from a write, and returns the part that is to be sent as body.
    pub(crate) fn body_of<'a>(&mut self, bytes: &'a [u8]) -> Result<&'a [u8], HeaderError> {
        if self.is_verbatim {
            self.observe(bytes);
            return Ok(bytes);
        }
        self.seal();
        let body = match self.head_state {
            HeadState::Invalid(error) => return Err(error),
            HeadState::Empty | HeadState::Parsing => {
                self.read_head(bytes).inspect_err(|&error| self.head_state = HeadState::Invalid(error))?
            }
            HeadState::Building | HeadState::Complete => bytes,
        };
        // HAProxy fails a response that has more body than it should.
        let left = self.info.length.map_or(u64::MAX, |length| length.saturating_sub(self.written));
        let room = if self.has_no_body() { 0 } else { left };
        self.written += body.len() as u64;
        Ok(&body[..body.len().min(usize::try_from(room).unwrap_or(usize::MAX))])
    }

    fn observe(&mut self, mut bytes: &[u8]) {
        if self.head_state != HeadState::Complete && !bytes.is_empty() {
            self.head_state = HeadState::Complete;
            match self.parser.push(bytes) {
                Ok(Some(body)) => {
                    self.parser.headers().for_each(|(name, value)| self.info.note(name, value));
                    self.info.status = Some(self.parser.status());
                    bytes = body;
                }
                Ok(None) => return self.head_state = HeadState::Parsing,
                Err(HeadError::TooLarge) => self.info.status = Some(self.parser.status()),
                Err(_) => self.info.status = Some(UNREADABLE_STATUS),
            }
        }
        self.written += bytes.len() as u64;
    }

    /// Ends a verbatim response, whose head may be unfinished.
    pub(crate) fn end_verbatim(&mut self) {
        if self.is_verbatim && self.head_state == HeadState::Parsing {
            self.head_state = HeadState::Complete;
            self.info.status = Some(UNREADABLE_STATUS);
        }
    }

    /// The declared length and the written one, if they differ and it matters.
    pub(crate) fn wrong_length(&self) -> Option<(u64, u64)> {
        let is_excused = self.has_no_body() || self.info.is_delegated && self.written == 0;
        let length = self.info.length?;
        (length != self.written && !is_excused && !self.is_verbatim).then_some((length, self.written))
    }

    /// Whether the web server may have all that it needs, and be gone, before the request has ended.
    pub(crate) fn is_delivered(&self) -> bool {
        self.unsent() == 0
            && (self.has_no_body() || self.info.length.is_some_and(|length| length <= self.written))
    }

    pub(crate) fn unsent(&self) -> usize {
        self.record.len().saturating_sub(HEADER_LEN)
    }

    /// Holds `body` back for a later write, if it fits.
    pub(crate) fn buffer(&mut self, body: &[u8]) -> bool {
        let fits = self.unsent() + body.len() <= MAX_CONTENT_LEN;
        if fits {
            self.record.extend_from_slice(body);
        }
        fits
    }

    /// The unsent bytes as a record, or nothing. More records may be appended before it is sent.
    pub(crate) fn close_record(&mut self, id: u16) -> &mut BytesMut {
        match u16::try_from(self.unsent()) {
            Ok(length @ 1..) => {
                self.record[..HEADER_LEN].copy_from_slice(&encode::stream_header(id, Stream::Stdout, length))
            }
            _ => self.record.clear(),
        }
        &mut self.record
    }

    pub(crate) fn start_record(&mut self) {
        self.record.clear();
        self.record.extend_from_slice(&[0; HEADER_LEN]);
    }

    fn has_no_body(&self) -> bool {
        self.is_head_request || matches!(self.info.status, Some(204 | 304))
    }

    fn check_building(&self) -> Result<(), HeaderError> {
        match self.head_state {
            HeadState::Empty | HeadState::Building => Ok(()),
            _ => Err(HeaderError::TooLate),
        }
    }

    /// Collects a header that the application writes itself, and returns what follows its blank line.
    fn read_head<'a>(&mut self, bytes: &'a [u8]) -> Result<&'a [u8], HeaderError> {
        let parsed = self.parser.push(bytes).map_err(|error| match error {
            HeadError::TooLarge => HeaderError::TooLarge,
            HeadError::InvalidStatus => HeaderError::InvalidStatus,
            _ => HeaderError::Malformed,
        });
        let Some(body) = parsed? else {
            if !bytes.is_empty() {
                self.head_state = HeadState::Parsing;
            }
            return Ok(&[]);
        };
        // A lenient web server would take stray output for 200, which grants access.
        if self.is_authorizer && self.parser.is_irregular() {
            return Err(HeaderError::Malformed);
        }
        self.info.status = Some(self.parser.status());
        for (name, value) in self.parser.headers() {
            self.info.note(name, value);
        }
        self.record.extend_from_slice(self.parser.as_bytes());
        self.head_state = HeadState::Complete;
        Ok(body)
    }
}

impl HeadInfo {
    fn note(&mut self, name: &[u8], value: &[u8]) {
        if name.eq_ignore_ascii_case(b"content-length") {
            self.length = str::from_utf8(value.trim_ascii()).ok().and_then(|text| text.parse().ok());
        }
        self.has_location |= name.eq_ignore_ascii_case(b"location");
        self.is_delegated |= DELEGATING.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn response() -> Response {
        let mut response = Response::default();
        response.reset(Role::Responder, b"GET");
        response
    }

    fn unsent(response: &mut Response) -> String {
        String::from_utf8_lossy(&response.close_record(1)[HEADER_LEN..]).into()
    }

    #[test]
    fn the_status_comes_first_whenever_it_was_set() {
        let mut response = response();
        response.add_header(b"A", b"1").unwrap();
        response.set_status(404).unwrap();
        assert_eq!(response.body_of(b"gone"), Ok(&b"gone"[..]));
        assert_eq!(response.set_status(200), Err(HeaderError::TooLate));
        assert_eq!(unsent(&mut response), "Status: 404 Not Found\r\nA: 1\r\n\r\n");
    }

    #[test]
    fn text_from_a_request_cannot_add_a_header() {
        let mut response = response();
        for value in ["a\r\nSet-Cookie: x", "a\nb", "a\rb", "a\0b"] {
            assert_eq!(response.add_header(b"Location", value.as_bytes()), Err(HeaderError::InvalidValue));
        }
        for name in ["", "A: b", "A\r\nB", "A B"] {
            assert_eq!(response.add_header(name.as_bytes(), b"x"), Err(HeaderError::InvalidName));
        }
        assert_eq!(response.head_state, HeadState::Empty);
    }

    #[test]
    fn a_written_header_ends_at_its_blank_line_wherever_the_writes_are_cut() {
        let strict = "Status: 403 No\r\nContent-Length: 4\r\n\r\nbody";
        for text in [strict, "status:403\nContent-Length: 4\n\nbody"] {
            for cut in 0..=text.len() {
                let mut response = response();
                let (first, second) = text.as_bytes().split_at(cut);
                let body = [response.body_of(first).unwrap(), response.body_of(second).unwrap()].concat();
                assert_eq!(&body[..], b"body");
                assert_eq!((response.status(), response.wrong_length()), (403, None));
                assert_eq!(unsent(&mut response), text.strip_suffix("body").unwrap());
            }
        }
    }

    #[test]
    fn an_invalid_head_fails_every_later_write() {
        let mut response = response();
        assert_eq!(response.body_of(b"hello world\n"), Err(HeaderError::Malformed));
        assert_eq!(response.body_of(b"A: 1\n\n"), Err(HeaderError::Malformed));
    }

    #[test]
    fn the_body_is_held_to_its_declared_length() {
        let mut response = response();
        assert_eq!(response.body_of(b"Content-Length: 3\n\nab"), Ok(&b"ab"[..]));
        assert_eq!(response.wrong_length(), Some((3, 2)));
        assert_eq!(response.body_of(b"cd"), Ok(&b"c"[..]));

        response.reset(Role::Responder, b"GET");
        response.body_of(b"X-Accel-Redirect: /file\nContent-Length: 3\n\n").unwrap();
        assert_eq!(response.wrong_length(), None);
    }
}
