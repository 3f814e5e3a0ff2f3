//! [`Body`]: what a plain function reads and responds with.

use std::borrow::Cow;
use std::fmt;
use std::io::{self, Cursor, Read};

use bytes::Bytes;

/// The body of a request or a response in [`serve_http`](crate::ProcManager::serve_http).
///
/// Read a request's as it arrives. One that was cut short is an error, never an early end, and so is
/// a read after the response has ended.
///
/// Make a response's from text or bytes, from `()` for none, or [from a reader](Self::from_reader).
pub struct Body(pub(super) Source);

pub(super) enum Source {
    Whole(Cursor<Bytes>),
    Stream(Box<dyn Read + Send>),
}

impl Body {
    /// A body that is streamed: what each read gives is sent before the next read.
    ///
    /// An error fails the response. Set `Content-Length` if you know it.
    pub fn from_reader(reader: impl Read + Send + 'static) -> Self {
        Self(Source::Stream(Box::new(reader)))
    }
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.0 {
            Source::Whole(bytes) => bytes.read(buffer),
            Source::Stream(reader) => reader.read(buffer),
        }
    }
}

impl From<&'static [u8]> for Body {
    fn from(bytes: &'static [u8]) -> Self {
        Self(Source::Whole(Cursor::new(bytes.into())))
    }
}

impl From<Vec<u8>> for Body {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Source::Whole(Cursor::new(bytes.into())))
    }
}

impl From<&'static str> for Body {
    fn from(text: &'static str) -> Self {
        text.as_bytes().into()
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        text.into_bytes().into()
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self(Source::Whole(Cursor::new(bytes)))
    }
}

impl From<Cow<'static, str>> for Body {
    fn from(text: Cow<'static, str>) -> Self {
        match text {
            Cow::Borrowed(text) => text.into(),
            Cow::Owned(text) => text.into(),
        }
    }
}

impl<const N: usize> From<&'static [u8; N]> for Body {
    fn from(bytes: &'static [u8; N]) -> Self {
        bytes.as_slice().into()
    }
}

impl From<()> for Body {
    fn from((): ()) -> Self {
        "".into()
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").finish_non_exhaustive()
    }
}
