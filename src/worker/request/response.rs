//! A response in the making: its header, the rules that follow from it, and the bytes not yet sent.

use std::io::Write;
use std::{fmt, io};

use bytes::{BufMut, BytesMut};
use fcgi_pm_protocol::{HEADER_LEN, MAX_CONTENT_LEN, Stream, encode};

use crate::worker::status;

/// The longest response header. With its status line it fits in one record.
const HEAD_LIMIT: usize = MAX_CONTENT_LEN - 64;
/// With one of these the web server makes the body, so a length with no body is no mistake.
const DELEGATING: [&str; 6] = [
    "location",
    "x-accel-redirect",
    "x-sendfile",
    "x-sendfile2",
    "x-lighttpd-send-file",
    "x-lighttpd-sendfile",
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Stage {
    #[default]
    Blank,
    /// The helpers are making the header.
    Built,
    /// The application is writing the header itself.
    Written,
    /// What it wrote cannot be a header.
    Spoiled(HeaderError),
    Body,
}

/// What the header says about the body.
#[derive(Clone, Copy, Debug, Default)]
struct Terms {
    status: Option<u16>,
    length: Option<u64>,
    is_delegated: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Response {
    pub(crate) stage: Stage,
    head: Vec<u8>,
    terms: Terms,
    answers_head_request: bool,
    /// How much body the application has written.
    pub(crate) written: u64,
    /// One STDOUT record, with room in front for its header.
    record: BytesMut,
}

impl Response {
    pub(crate) fn reset(&mut self, answers_head_request: bool) {
        self.head.clear();
        self.start_record();
        (self.stage, self.terms, self.answers_head_request, self.written) =
            (Stage::Blank, Terms::default(), answers_head_request, 0);
    }

    /// Replaces all that was written with a bare `status`.
    pub(crate) fn replace(&mut self, status: u16) {
        self.reset(false);
        self.record.extend_from_slice(status::page(status).as_bytes());
        (self.stage, self.terms.status) = (Stage::Body, Some(status));
    }

    pub(crate) fn status(&self) -> u16 {
        self.terms.status.unwrap_or(200)
    }

    pub(crate) fn set_status(&mut self, status: u16) -> Result<(), HeaderError> {
        self.check_building()?;
        self.terms.status = Some(valid_status(status).ok_or(HeaderError::InvalidStatus)?);
        self.stage = Stage::Built;
        Ok(())
    }

    pub(crate) fn add_header(&mut self, name: &[u8], value: &[u8]) -> Result<(), HeaderError> {
        self.check_building()?;
        if !is_name(name) {
            return Err(HeaderError::InvalidName);
        }
        if value.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t') {
            return Err(HeaderError::InvalidValue);
        }
        if name.eq_ignore_ascii_case(b"status") {
            return self.set_status(leading_status(value).ok_or(HeaderError::InvalidStatus)?);
        }
        if self.head.len() + name.len() + value.len() + 4 > HEAD_LIMIT {
            return Err(HeaderError::TooLarge);
        }
        [name, b": ", value, b"\r\n"].into_iter().for_each(|part| self.head.extend_from_slice(part));
        self.terms.note(name, value);
        self.stage = Stage::Built;
        Ok(())
    }

    /// Ends a header that the helpers have made.
    pub(crate) fn seal(&mut self) {
        if self.stage == Stage::Built {
            if let Some(status) = self.terms.status {
                let _ =
                    write!((&mut self.record).writer(), "Status: {status} {}\r\n", status::reason(status));
            }
            self.record.extend_from_slice(&self.head);
            self.record.extend_from_slice(b"\r\n");
            self.stage = Stage::Body;
        }
    }

    /// Takes what belongs to the header from a write, and returns the part that is to be sent as body.
    pub(crate) fn body_of<'a>(&mut self, bytes: &'a [u8]) -> Result<&'a [u8], HeaderError> {
        self.seal();
        let body = match self.stage {
            Stage::Spoiled(error) => return Err(error),
            Stage::Blank | Stage::Written => {
                self.read_head(bytes).inspect_err(|&error| self.stage = Stage::Spoiled(error))?
            }
            Stage::Built | Stage::Body => bytes,
        };
        // HAProxy fails a response that has more body than it should.
        let room = if self.has_no_body() {
            0
        } else {
            self.terms.length.map_or(u64::MAX, |length| length.saturating_sub(self.written))
        };
        self.written += body.len() as u64;
        Ok(&body[..body.len().min(usize::try_from(room).unwrap_or(usize::MAX))])
    }

    /// The declared length and the written one, if they differ and it matters.
    pub(crate) fn wrong_length(&self) -> Option<(u64, u64)> {
        let is_excused = self.has_no_body() || self.terms.is_delegated && self.written == 0;
        self.terms
            .length
            .filter(|&length| length != self.written && !is_excused)
            .map(|length| (length, self.written))
    }

    /// Whether the web server may have all that it needs, and be gone, before the request has ended.
    pub(crate) fn is_delivered(&self) -> bool {
        self.unsent() == 0
            && (self.has_no_body() || self.terms.length.is_some_and(|length| length <= self.written))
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
        self.answers_head_request || matches!(self.terms.status, Some(204 | 304))
    }

    fn check_building(&self) -> Result<(), HeaderError> {
        if matches!(self.stage, Stage::Blank | Stage::Built) { Ok(()) } else { Err(HeaderError::TooLate) }
    }

    /// Collects a header that the application writes itself, and returns what follows its blank line.
    fn read_head<'a>(&mut self, mut bytes: &'a [u8]) -> Result<&'a [u8], HeaderError> {
        while self.stage != Stage::Body && !bytes.is_empty() {
            self.stage = Stage::Written;
            let end = bytes
                .iter()
                .take(HEAD_LIMIT)
                .position(|&byte| byte == b'\n')
                .map_or(bytes.len(), |at| at + 1);
            if self.head.len() + end > HEAD_LIMIT {
                return Err(HeaderError::TooLarge);
            }
            self.head.extend_from_slice(&bytes[..end]);
            bytes = &bytes[end..];
            if let Some(lines) = self.head.strip_suffix(b"\n") {
                let start = lines.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
                let line = lines[start..].strip_suffix(b"\r").unwrap_or(&lines[start..]);
                if line.is_empty() && start > 0 {
                    self.record.extend_from_slice(&self.head);
                    self.stage = Stage::Body;
                } else {
                    self.terms.read_line(line, start == 0)?;
                }
            }
        }
        Ok(bytes)
    }
}

impl Terms {
    fn read_line(&mut self, line: &[u8], is_first: bool) -> Result<(), HeaderError> {
        match (line.iter().position(|&byte| byte == b':'), line) {
            // The status line of a "non-parsed header" script.
            _ if is_first && line.starts_with(b"HTTP/") => {
                let status = line.splitn(2, |&byte| byte == b' ').nth(1).and_then(leading_status);
                self.status = Some(status.ok_or(HeaderError::InvalidStatus)?);
            }
            // A folded line.
            (_, [b' ' | b'\t', ..]) if !is_first => {}
            (Some(colon), _) if is_name(line[..colon].trim_ascii_end()) => {
                let (name, value) = (line[..colon].trim_ascii_end(), &line[colon + 1..]);
                if name.eq_ignore_ascii_case(b"status") {
                    // A web server may not know `Status :`, and take a refusal for 200.
                    if name.len() < colon {
                        return Err(HeaderError::Malformed);
                    }
                    self.status =
                        self.status.or(Some(leading_status(value).ok_or(HeaderError::InvalidStatus)?));
                }
                self.note(name, value);
            }
            _ => return Err(HeaderError::Malformed),
        }
        Ok(())
    }

    fn note(&mut self, name: &[u8], value: &[u8]) {
        if name.eq_ignore_ascii_case(b"content-length") {
            self.length = str::from_utf8(value.trim_ascii()).ok().and_then(|text| text.parse().ok());
        }
        self.is_delegated |= DELEGATING.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()));
    }
}

fn is_name(name: &[u8]) -> bool {
    !name.is_empty()
        && name
            .iter()
            .all(|&byte| byte.is_ascii_alphanumeric() || byte == b'-' || b"_!#$%&'*+.^`|~".contains(&byte))
}

fn valid_status(status: u16) -> Option<u16> {
    (100..600).contains(&status).then_some(status)
}

fn leading_status(text: &[u8]) -> Option<u16> {
    let digits = text.trim_ascii().split(|byte| !byte.is_ascii_digit()).next()?;
    // A script's own codes above 599 are the web server's to judge.
    str::from_utf8(digits).ok()?.parse().ok().filter(|status| (100..1000).contains(status))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn response() -> Response {
        let mut response = Response::default();
        response.reset(false);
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
        assert_eq!(response.stage, Stage::Blank);
    }

    #[test]
    fn a_written_header_ends_at_its_blank_line_wherever_the_writes_are_cut() {
        for text in
            ["Status: 403 No\r\nContent-Length: 4\r\n\r\nbody", "status:403\nContent-Length: 4\n\nbody"]
        {
            for cut in 0..=text.len() {
                let mut response = response();
                let (first, second) = text.as_bytes().split_at(cut);
                let body = [response.body_of(first).unwrap(), response.body_of(second).unwrap()].concat();
                assert_eq!(
                    (&body[..], response.status(), response.wrong_length()),
                    (&b"body"[..], 403, None)
                );
                assert_eq!(unsent(&mut response), text.strip_suffix("body").unwrap());
            }
        }
    }

    #[test]
    fn what_is_not_a_header_spoils_the_response() {
        for text in
            ["hello\n", "\r\n", "A: 1\n<html>\n", "Status: fine\n", "Status : 403\n", "HTTP/1.1 04 No\n"]
        {
            let mut response = response();
            assert!(response.body_of(text.as_bytes()).is_err(), "{text:?}");
            assert!(response.body_of(b"A: 1\n\n").is_err(), "{text:?}");
        }
    }

    #[test]
    fn the_body_is_held_to_its_declared_length() {
        let mut response = response();
        assert_eq!(response.body_of(b"Content-Length: 3\n\nab"), Ok(&b"ab"[..]));
        assert_eq!(response.wrong_length(), Some((3, 2)));
        assert_eq!(response.body_of(b"cd"), Ok(&b"c"[..]));

        response.reset(false);
        response.body_of(b"X-Accel-Redirect: /file\nContent-Length: 3\n\n").unwrap();
        assert_eq!(response.wrong_length(), None);
    }
}
