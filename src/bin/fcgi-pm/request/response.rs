//! Printing the response, and checking it.

use std::io::{self, ErrorKind, Write};
use std::ops::ControlFlow;

use fcgi_pm_protocol::cgi::{HeadError, HeadParser};

use super::failure::Failure;
use super::flags::Flags;
use super::trace::Excerpt;

const MAX_HEAD: usize = 1 << 20;

/// A CGI response that is on its way to the output.
pub(super) struct Response {
    output: Box<dyn Write>,
    shows_head: bool,
    shows_body: bool,
    is_head_request: bool,
    head: HeadParser<MAX_HEAD>,
    /// How much of the body has come; `None` until the head has ended.
    body_length: Option<u64>,
}

impl Response {
    pub(super) fn new(output: Box<dyn Write>, flags: &Flags, method: Option<&[u8]>) -> Self {
        Self {
            output,
            shows_head: flags.head || flags.include,
            shows_body: !flags.head,
            is_head_request: method == Some(b"HEAD"),
            head: HeadParser::default(),
            body_length: None,
        }
    }

    /// Takes the next piece. It breaks off when the output's reader has closed the pipe, as `head` does.
    pub(super) fn push(&mut self, mut data: &[u8]) -> Result<ControlFlow<()>, Failure> {
        if self.body_length.is_none() {
            data = match self.head.push(data) {
                Ok(Some(body)) => body,
                Ok(None) => return Ok(ControlFlow::Continue(())),
                Err(HeadError::TooLarge) => {
                    return Err(Failure::Broken("the response's headers are larger than 1 MiB".into()));
                }
                Err(_) => return Err(invalid_header(self.head.last_line())),
            };
            if self.shows_head && print(&mut self.output, self.head.as_bytes())?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        *self.body_length.get_or_insert(0) += data.len() as u64;
        print(&mut self.output, if self.shows_body { data } else { b"" })
    }

    /// Checks a response that the application has ended.
    pub(super) fn finish(&self) -> Result<(), Failure> {
        let Some(length) = self.body_length else {
            return Err(Failure::Broken(match self.head.as_bytes() {
                [] => "the application ended it without a response".into(),
                text => format!("the response ends within its headers: {}", Excerpt(text)),
            }));
        };
        let has_body = !self.is_head_request && !matches!(self.head.status(), 204 | 304);
        match self.content_length()? {
            Some(declared) if has_body && declared != length => Err(Failure::Broken(format!(
                "the body has {length} bytes, but Content-Length says {declared}"
            ))),
            _ => self.check_status(),
        }
    }

    pub(super) fn check_status(&self) -> Result<(), Failure> {
        match self.head.status() {
            400.. => Err(Failure::Status(self.head.status_text().escape_ascii().to_string())),
            _ => Ok(()),
        }
    }

    fn content_length(&self) -> Result<Option<u64>, Failure> {
        let lengths = self.head.headers().filter(|(name, _)| name.eq_ignore_ascii_case(b"content-length"));
        let Some((name, value)) = lengths.last() else { return Ok(None) };
        let length = String::from_utf8_lossy(value).parse();
        length.map(Some).map_err(|_| invalid_header(&[name, b": ", value].concat()))
    }
}

fn invalid_header(line: &[u8]) -> Failure {
    Failure::Broken(format!("this line of the response is not a valid header: {}", Excerpt(line)))
}

/// Writes at once. A closed pipe is no failure, only a reason to stop.
pub(super) fn print(output: &mut dyn Write, data: &[u8]) -> Result<ControlFlow<()>, Failure> {
    match output.write_all(data).and_then(|()| output.flush()) {
        Ok(()) => Ok(ControlFlow::Continue(())),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(ControlFlow::Break(())),
        Err(error) => Err(Failure::Local(format!("cannot write the response: {error}"))),
    }
}

/// The application's STDERR stream, passed on to ours.
#[derive(Default)]
pub(super) struct StderrPrinter {
    is_mid_line: bool,
}

impl StderrPrinter {
    /// Control characters are escaped, so that the application cannot command the terminal.
    pub(super) fn push(&mut self, data: &[u8]) {
        let mut text = Vec::with_capacity(data.len());
        for &byte in data {
            match byte {
                b'\n' | b'\t' => text.push(byte),
                _ if byte.is_ascii_control() => text.extend(byte.escape_ascii()),
                _ => text.push(byte),
            }
        }
        let _ = io::stderr().write_all(&text);
        self.is_mid_line = !data.ends_with(b"\n");
    }

    /// PHP, for one, does not end its last line.
    pub(super) fn end_line(&mut self) {
        if self.is_mid_line {
            self.push(b"\n");
        }
    }
}

impl Drop for StderrPrinter {
    fn drop(&mut self) {
        self.end_line();
    }
}
