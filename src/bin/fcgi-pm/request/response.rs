//! Printing the answer, and judging it.

use std::io::{self, ErrorKind, Write};
use std::ops::ControlFlow;

use super::failure::Failure;
use super::syntax::{is_token, split};
use super::trace::Excerpt;

const MAX_HEAD: usize = 1 << 20;

/// Which parts of the answer are printed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Show {
    Head,
    Body,
    Both,
}

/// A CGI response that is on its way to the output.
pub(super) struct Response {
    output: Box<dyn Write>,
    show: Show,
    is_to_head: bool,
    head: Head,
    /// How much of the body has come; `None` until the head has ended.
    body_length: Option<u64>,
}

impl Response {
    pub(super) fn new(output: Box<dyn Write>, show: Show, method: &[u8]) -> Self {
        Self { output, show, is_to_head: method == b"HEAD", head: Head::default(), body_length: None }
    }

    /// Takes the next piece. It breaks off when the output's reader has left, as `head` does.
    pub(super) fn take(&mut self, mut data: &[u8]) -> Result<ControlFlow<()>, Failure> {
        if self.body_length.is_none() {
            let Some(rest) = self.head.take(data)? else { return Ok(ControlFlow::Continue(())) };
            data = rest;
            if self.show != Show::Body && print(&mut self.output, &self.head.text)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        *self.body_length.get_or_insert(0) += data.len() as u64;
        print(&mut self.output, if self.show == Show::Head { b"" } else { data })
    }

    /// Judges an answer that the application has ended.
    pub(super) fn finish(&self) -> Result<(), Failure> {
        let Some(length) = self.body_length else {
            return Err(Failure::Broken(match &self.head.text[..] {
                [] => "the application ended it without an answer".into(),
                text => format!("the answer ends within its headers: {}", Excerpt(text)),
            }));
        };
        let has_body = !self.is_to_head && !matches!(self.head.code(), 204 | 304);
        match self.head.content_length {
            Some(promised) if has_body && promised != length => Err(Failure::Broken(format!(
                "the body has {length} bytes, but Content-Length says {promised}"
            ))),
            _ => self.judge_status(),
        }
    }

    pub(super) fn judge_status(&self) -> Result<(), Failure> {
        match &self.head.status {
            Some((400.., text)) => Err(Failure::Status(text.clone())),
            _ => Ok(()),
        }
    }
}

/// Writes at once. A reader that has left is no failure, only a reason to stop.
pub(super) fn print(output: &mut dyn Write, data: &[u8]) -> Result<ControlFlow<()>, Failure> {
    match output.write_all(data).and_then(|()| output.flush()) {
        Ok(()) => Ok(ControlFlow::Continue(())),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(ControlFlow::Break(())),
        Err(error) => Err(Failure::Local(format!("cannot write the answer: {error}"))),
    }
}

#[derive(Default)]
struct Head {
    text: Vec<u8>,
    /// Where in `text` the unfinished line starts.
    line_start: usize,
    status: Option<(u16, String)>,
    content_length: Option<u64>,
}

impl Head {
    /// Returns what follows the head, once that has ended.
    fn take<'a>(&mut self, mut data: &'a [u8]) -> Result<Option<&'a [u8]>, Failure> {
        while let Some(piece) = data.split_inclusive(|&byte| byte == b'\n').next() {
            data = &data[piece.len()..];
            self.text.extend(piece);
            if self.text.len() > MAX_HEAD {
                return Err(Failure::Broken("the answer's headers go on for more than 1 MiB".into()));
            }
            match &self.text[self.line_start..] {
                b"\n" | b"\r\n" => return Ok(Some(data)),
                [line @ .., b'\n'] => {
                    let line = line.trim_ascii_end().to_vec();
                    self.read_line(&line).ok_or_else(|| {
                        Failure::Broken(format!(
                            "this line of the answer is not a valid header: {}",
                            Excerpt(&line)
                        ))
                    })?;
                    self.line_start = self.text.len();
                }
                _ => {}
            }
        }
        Ok(None)
    }

    fn read_line(&mut self, line: &[u8]) -> Option<()> {
        let is_first = self.line_start == 0;
        let (name, value) = match line {
            // Scripts that were written to speak HTTP themselves begin so.
            _ if is_first && line.starts_with(b"HTTP/") => (&b"status"[..], split(line, b' ')?.1),
            [b' ' | b'\t', ..] if !is_first => return Some(()),
            _ => split(line, b':').filter(|(name, _)| is_token(name))?,
        };
        let value = value.trim_ascii();
        if name.eq_ignore_ascii_case(b"status") {
            let digits = split(value, b' ').map_or(value, |(digits, _)| digits);
            let code = number(digits).filter(|code| (100..1000).contains(code))?;
            self.status.get_or_insert((code, value.escape_ascii().to_string()));
        } else if name.eq_ignore_ascii_case(b"content-length") {
            self.content_length = Some(number(value)?);
        }
        Some(())
    }

    fn code(&self) -> u16 {
        self.status.as_ref().map_or(200, |(code, _)| *code)
    }
}

fn number<T: std::str::FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

/// The application's STDERR stream, passed on to ours.
#[derive(Default)]
pub(super) struct Complaints {
    is_mid_line: bool,
}

impl Complaints {
    /// Control characters are escaped, so that the application cannot command the terminal.
    pub(super) fn take(&mut self, data: &[u8]) {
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
            self.take(b"\n");
        }
    }
}

impl Drop for Complaints {
    fn drop(&mut self) {
        self.end_line();
    }
}
