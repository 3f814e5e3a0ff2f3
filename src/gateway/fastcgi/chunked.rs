//! The body of an application that declares `Transfer-Encoding: chunked`.
//!
//! Some write the chunks themselves, as they would to a client. Others have only copied the header from
//! another server's response, and write plain content. The first line tells which.

use std::io;

use bytes::Bytes;

const LINE_LIMIT: usize = 4096;

#[derive(Default)]
pub(crate) struct Decoder {
    state: State,
    /// The part of a line that has come.
    line: Vec<u8>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    FirstSize,
    Size,
    /// This many bytes of a chunk are to come.
    Data(u64),
    DataEnd,
    Trailers,
    NotChunked,
}

impl Decoder {
    /// The content in the next piece of the body.
    pub(crate) fn push(&mut self, mut input: &[u8]) -> io::Result<Bytes> {
        let mut content = Vec::new();
        while let [byte, rest @ ..] = input {
            match self.state {
                State::Trailers => break,
                State::NotChunked => content.extend_from_slice(std::mem::take(&mut input)),
                State::Data(remaining) => {
                    let (data, rest) = input.split_at(remaining.min(input.len() as u64) as usize);
                    let remaining = remaining - data.len() as u64;
                    self.state = if remaining == 0 { State::DataEnd } else { State::Data(remaining) };
                    content.extend_from_slice(data);
                    input = rest;
                }
                State::FirstSize | State::Size | State::DataEnd => {
                    self.line.push(*byte);
                    input = rest;
                    match self.after_line() {
                        Some(state) => self.state = state,
                        None if self.state == State::FirstSize => {
                            content.append(&mut self.line);
                            self.state = State::NotChunked;
                        }
                        None => return Err(io::Error::other("its chunked coding is malformed")),
                    }
                }
            }
        }
        Ok(content.into())
    }

    /// The state that the line so far leads to, unless it cannot be framing.
    fn after_line(&mut self) -> Option<State> {
        let digits = self.line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
        let (size, rest) = self.line.split_at(digits);
        let is_plausible = match self.state {
            State::DataEnd => b"\r\n".starts_with(&self.line),
            _ => (1..=16).contains(&digits) && (b"\r\n".starts_with(rest) || rest.starts_with(b";")),
        };
        if !is_plausible || self.line.len() > LINE_LIMIT {
            return None;
        }
        if !self.line.ends_with(b"\n") {
            return Some(self.state);
        }
        let next = match self.state {
            _ if !self.line.ends_with(b"\r\n") => return None,
            State::DataEnd => State::Size,
            _ => match u64::from_str_radix(str::from_utf8(size).ok()?, 16).ok()? {
                0 => State::Trailers,
                size => State::Data(size),
            },
        };
        self.line.clear();
        Some(next)
    }

    /// The content that was held back, at the end of the body.
    pub(crate) fn finish(self) -> io::Result<Bytes> {
        match self.state {
            State::FirstSize | State::Trailers | State::NotChunked => Ok(self.line.into()),
            _ => Err(io::Error::other("it ends before its last chunk")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_are_decoded_and_other_text_is_kept_wherever_it_is_cut() {
        for (body, expected) in [
            ("2\r\nab\r\nA;x=y\r\n0123\r\n6789\r\n0\r\nTrailer: 1\r\n\r\n", Some("ab0123\r\n6789")),
            ("0\r\n\r\n", Some("")),
            ("", Some("")),
            ("cafe", Some("cafe")),
            ("5\nhello\n", Some("5\nhello\n")),
            ("a;b\nc", Some("a;b\nc")),
            ("{\"a\": 1}\r\n", Some("{\"a\": 1}\r\n")),
            ("2\r\nab\r\n", None),
            ("2\r\nabc\r\n0\r\n\r\n", None),
        ] {
            for cut in 0..=body.len() {
                let (mut decoder, (first, second)) = (Decoder::default(), body.as_bytes().split_at(cut));
                let decode =
                    || io::Result::Ok([decoder.push(first)?, decoder.push(second)?, decoder.finish()?]);
                let content = decode().ok().map(|pieces| pieces.concat());
                assert_eq!(content.as_deref(), expected.map(str::as_bytes), "{body:?} cut at {cut}");
            }
        }
    }
}
