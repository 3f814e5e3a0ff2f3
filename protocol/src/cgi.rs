//! The head of a CGI response (RFC 3875, section 6): its parser, and the status reason phrases.
//!
//! This module is for the `fcgi-pm` crate, so it is hidden from the documentation.

use std::ops::Range;

/// The headers that describe one HTTP connection and not the message, so they never cross CGI.
pub const HOP_BY_HOP: [&str; 7] =
    ["connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding", "upgrade"];

/// Why some output cannot be the head of a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HeadError {
    /// The head is longer than the parser's limit.
    TooLarge,
    /// The status is not a number from 100 to 999.
    InvalidStatus,
    /// A line has no name, or has a blank or a control character inside its name.
    InvalidLine,
}

/// Collects the head of a CGI response, of at most `LIMIT` bytes, from output that arrives in pieces.
///
/// Call [`push`](Self::push) until it returns the start of the body or an error, and then read the
/// results. [`clear`](Self::clear) makes it ready for another response and keeps its memory.
///
/// It accepts what nginx does: bare LF, a line without a colon, odd characters in a name, and no
/// lines at all. It also accepts folded lines and blanks before a colon. Only the status is interpreted.
#[derive(Debug, Default)]
pub struct HeadParser<const LIMIT: usize> {
    bytes: Vec<u8>,
    /// Where the line that has not been accepted yet starts.
    line_start: usize,
    /// Where each header's name and value are.
    headers: Vec<(Range<usize>, Range<usize>)>,
    /// The first status, and where its code and phrase are.
    status: Option<(u16, Range<usize>)>,
    is_irregular: bool,
}

impl<const LIMIT: usize> HeadParser<LIMIT> {
    /// Takes the next piece of output. Once the head has ended, returns the rest of the piece.
    ///
    /// # Errors
    ///
    /// If the output cannot be a head. [`last_line`](Self::last_line) then shows why.
    pub fn push<'a>(&mut self, mut input: &'a [u8]) -> Result<Option<&'a [u8]>, HeadError> {
        while let Some(piece) = input.split_inclusive(|&byte| byte == b'\n').next() {
            if self.bytes.len() + piece.len() > LIMIT {
                return Err(HeadError::TooLarge);
            }
            self.bytes.extend_from_slice(piece);
            input = &input[piece.len()..];
            match &self.bytes[self.line_start..] {
                b"\n" | b"\r\n" => {
                    self.is_irregular |= self.line_start == 0;
                    return Ok(Some(input));
                }
                [.., b'\n'] => {
                    self.parse_line()?;
                    self.line_start = self.bytes.len();
                }
                _ => break,
            }
        }
        Ok(None)
    }

    fn parse_line(&mut self) -> Result<(), HeadError> {
        let (start, end) = (self.line_start, self.bytes.len());
        let line = self.bytes[start..].trim_ascii_end();
        // A "non-parsed header" script writes the status line of HTTP itself.
        if start == 0 && line.starts_with(b"HTTP/") {
            let space = line.iter().position(|&byte| byte == b' ').ok_or(HeadError::InvalidStatus)?;
            return self.set_status(space..end);
        }
        // nginx passes over a status line anywhere else.
        if line.starts_with(b"HTTP/") {
            self.is_irregular = true;
            return Ok(());
        }
        // A folded line continues the line above it, which matters only if that is a header.
        if start > 0 && matches!(self.bytes[start], b' ' | b'\t') {
            if let Some((_, value)) = self.headers.last_mut().filter(|(_, value)| value.end == start) {
                value.end = end;
            }
            return Ok(());
        }
        let colon = line.iter().position(|&byte| byte == b':');
        let name = line[..colon.unwrap_or(line.len())].trim_ascii_end();
        let value = colon.map_or(end, |colon| start + colon + 1)..end;
        if name.eq_ignore_ascii_case(b"status") {
            // A web server may not recognize `Status :`, and would take a denial for 200.
            let is_exact = colon == Some(name.len());
            return if is_exact { self.set_status(value) } else { Err(HeadError::InvalidLine) };
        }
        if colon.is_none() || !is_token(name) {
            if name.is_empty() || name.iter().any(|&byte| byte == b' ' || byte.is_ascii_control()) {
                return Err(HeadError::InvalidLine);
            }
            self.is_irregular = true;
        }
        self.headers.push((start..start + name.len(), value));
        Ok(())
    }

    /// The first status counts, as it does in nginx.
    fn set_status(&mut self, text: Range<usize>) -> Result<(), HeadError> {
        match (parse_status(&self.bytes[text.clone()]), &self.status) {
            (Some(code), None) => self.status = Some((code, text)),
            (None, None) => return Err(HeadError::InvalidStatus),
            (code, Some(_)) => self.is_irregular |= code.is_none(),
        }
        Ok(())
    }

    /// The status that the head gives. Without one it is 302 if there is a `Location`, and else 200.
    pub fn status(&self) -> u16 {
        match self.status {
            Some((code, _)) => code,
            None if self.headers().any(|(name, _)| name.eq_ignore_ascii_case(b"location")) => 302,
            None => 200,
        }
    }

    /// The code and the phrase as they were written, or nothing if the status is implied.
    pub fn status_text(&self) -> &[u8] {
        self.status.as_ref().map_or(&[], |(_, text)| self.bytes[text.clone()].trim_ascii())
    }

    /// The name and the trimmed value of every header but `Status`. A folded value has its line breaks.
    pub fn headers(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> {
        let text = |range: &Range<usize>| self.bytes[range.clone()].trim_ascii();
        self.headers.iter().map(move |(name, value)| (text(name), text(value)))
    }

    /// Whether the head is empty or has a line that is not `Name: value`. Web servers differ on such a
    /// head: nginx passes it on, and Apache responds with 500.
    pub fn is_irregular(&self) -> bool {
        self.is_irregular
    }

    /// The head so far, exactly as it was written.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The line that is unfinished or was refused.
    pub fn last_line(&self) -> &[u8] {
        self.bytes[self.line_start..].trim_ascii_end()
    }

    /// Forgets the head.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.headers.clear();
        self.line_start = 0;
        self.status = None;
        self.is_irregular = false;
    }
}

/// The code at the start of the value of a `Status` header. Codes above 599 are the web server's to judge.
pub fn parse_status(text: &[u8]) -> Option<u16> {
    let digits = text.trim_ascii().split(|byte| !byte.is_ascii_digit()).next()?;
    str::from_utf8(digits).ok()?.parse().ok().filter(|status| (100..1000).contains(status))
}

/// Whether HTTP allows `text` as a method or as a header's name.
pub fn is_token(text: &[u8]) -> bool {
    static IS_ALLOWED: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0_u8);
        while byte < 128 {
            table[byte as usize] = byte.is_ascii_alphanumeric()
                || matches!(byte, b'!' | b'#'..=b'\'' | b'*' | b'+' | b'-' | b'.' | b'^'..=b'`' | b'|' | b'~');
            byte += 1;
        }
        table
    };
    !text.is_empty() && text.iter().all(|&byte| IS_ALLOWED[usize::from(byte)])
}

/// A whole response that says no more than `status`. It has no body, so it suits HEAD too.
pub fn empty_response(status: u16) -> String {
    let reason = reason_phrase(status);
    format!("Status: {status} {reason}\r\nContent-Type: text/plain\r\nContent-Length: 0\r\n\r\n")
}

/// The phrase that goes with `status`. Apache treats a status without one as an error.
pub fn reason_phrase(status: u16) -> &'static str {
    match status {
        200 => "OK",
        201 => "Created",
        202 => "Accepted",
        204 => "No Content",
        206 => "Partial Content",
        301 => "Moved Permanently",
        302 => "Found",
        303 => "See Other",
        304 => "Not Modified",
        307 => "Temporary Redirect",
        308 => "Permanent Redirect",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        406 => "Not Acceptable",
        408 => "Request Timeout",
        409 => "Conflict",
        410 => "Gone",
        411 => "Length Required",
        412 => "Precondition Failed",
        413 => "Content Too Large",
        414 => "URI Too Long",
        415 => "Unsupported Media Type",
        416 => "Range Not Satisfiable",
        422 => "Unprocessable Content",
        429 => "Too Many Requests",
        431 => "Request Header Fields Too Large",
        499 => "Client Closed Request",
        500 => "Internal Server Error",
        501 => "Not Implemented",
        502 => "Bad Gateway",
        503 => "Service Unavailable",
        504 => "Gateway Timeout",
        _ => match status / 100 {
            1 => "Informational",
            2 => "Success",
            3 => "Redirection",
            4 => "Client Error",
            _ => "Server Error",
        },
    }
}
