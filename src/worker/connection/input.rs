//! One input stream of a request: the bytes that have arrived and have not been read.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::{fmt, io};

use bytes::{Buf, Bytes, BytesMut};

use crate::settings::Size;

/// How much unread input stays in memory. The rest goes to an unlinked temp file.
const MEMORY_LIMIT: usize = 256 * 1024;

/// Why a stream cannot be read to its end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum BodyError {
    /// The stream is longer than this limit.
    TooLarge(u64),
    /// The stream ended before its declared length.
    Short { declared: u64, received: u64 },
    /// The temp file could not be written, for this reason.
    Storage(String),
}

impl BodyError {
    pub(crate) fn status(&self) -> u16 {
        match self {
            Self::TooLarge(_) => 413,
            Self::Short { .. } => 400,
            Self::Storage(_) => 500,
        }
    }
}

impl fmt::Display for BodyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLarge(limit) => write!(f, "the body is larger than max-body ({})", Size(*limit)),
            Self::Short { declared, received } => {
                write!(f, "the body ended after {received} of its declared {declared} bytes")
            }
            Self::Storage(error) => {
                write!(f, "cannot spool the body to {}: {error}", std::env::temp_dir().display())
            }
        }
    }
}

impl From<&BodyError> for io::Error {
    fn from(error: &BodyError) -> Self {
        let kind = match error {
            BodyError::TooLarge(_) => io::ErrorKind::FileTooLarge,
            BodyError::Short { .. } => io::ErrorKind::UnexpectedEof,
            BodyError::Storage(_) => io::ErrorKind::Other,
        };
        Self::new(kind, error.to_string())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum StreamState {
    #[default]
    Open,
    Ended,
    Failed(BodyError),
}

/// STDIN or DATA of one request. The decoder calls [`push`](Self::push) and [`end`](Self::end), and the
/// handler [`read`](Self::read). Unread bytes are in `first`, then `memory`, then `file`.
#[derive(Debug, Default)]
pub(crate) struct InputStream {
    /// A record's content, still in the connection's buffer. A handler that keeps up copies no more.
    first: Bytes,
    memory: BytesMut,
    file: Option<File>,
    /// The unread part of the file.
    on_disk: std::ops::Range<u64>,
    received: u64,
    declared: Option<u64>,
    limit: u64,
    /// Nobody will read the stream, so its bytes are only counted.
    is_discarded: bool,
    pub(crate) state: StreamState,
}

impl InputStream {
    /// The declared length only ever makes a stream fail: what counts is what arrives.
    pub(crate) fn open(declared: Option<u64>, limit: u64) -> Self {
        let is_too_large = declared.is_some_and(|declared| declared > limit);
        let state =
            if is_too_large { StreamState::Failed(BodyError::TooLarge(limit)) } else { StreamState::Open };
        Self { declared, limit, state, ..Self::default() }
    }

    /// A stream that the request's role does not have.
    pub(crate) fn absent() -> Self {
        Self { state: StreamState::Ended, ..Self::default() }
    }

    pub(crate) fn unread(&self) -> u64 {
        (self.first.len() + self.memory.len()) as u64 + (self.on_disk.end - self.on_disk.start)
    }

    pub(crate) fn received(&self) -> u64 {
        self.received
    }

    /// The unread bytes, if they are all in memory.
    pub(crate) fn in_memory(&self) -> Option<[&[u8]; 2]> {
        self.on_disk.is_empty().then_some([&self.first, &self.memory])
    }

    /// Whether the peer has sent all that it is going to.
    pub(crate) fn is_complete(&self) -> bool {
        matches!(self.state, StreamState::Ended | StreamState::Failed(BodyError::Short { .. }))
    }

    pub(crate) fn push(&mut self, data: Bytes) {
        self.received += data.len() as u64;
        if self.state != StreamState::Open {
            return;
        }
        if self.received > self.limit {
            self.state = StreamState::Failed(BodyError::TooLarge(self.limit));
        } else if let Err(error) = self.store(data) {
            self.state = StreamState::Failed(BodyError::Storage(error.to_string()));
        }
    }

    pub(crate) fn end(&mut self) {
        let Self { state: StreamState::Open, received, .. } = *self else { return };
        self.state = match self.declared {
            Some(declared) if declared > received => {
                StreamState::Failed(BodyError::Short { declared, received })
            }
            _ => StreamState::Ended,
        };
    }

    /// Drops what is unread, and whatever comes later.
    pub(crate) fn discard(&mut self) {
        if self.received > 0 {
            self.first = Bytes::new();
            self.memory = BytesMut::new();
            self.file = None;
            self.on_disk = 0..0;
        }
        self.is_discarded = true;
    }

    /// Reads what has arrived. 0 only means that nothing is here now.
    pub(crate) fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut in_memory = (&mut self.first).chain(&mut self.memory);
        let count = in_memory.remaining().min(buffer.len());
        in_memory.copy_to_slice(&mut buffer[..count]);
        if self.first.is_empty() {
            // Even an empty handle keeps the connection from reusing its buffer.
            self.first = Bytes::new();
        }
        match &self.file {
            Some(file) if count == 0 => {
                let count = usize::try_from(self.unread()).unwrap_or(usize::MAX).min(buffer.len());
                file.read_exact_at(&mut buffer[..count], self.on_disk.start)?;
                self.on_disk.start += count as u64;
                Ok(count)
            }
            _ => Ok(count),
        }
    }

    fn store(&mut self, data: Bytes) -> io::Result<()> {
        if self.is_discarded {
            return Ok(());
        }
        if self.unread() == 0 {
            self.first = data;
        } else if self.on_disk.is_empty() && self.memory.len() + data.len() <= MEMORY_LIMIT {
            self.memory.extend_from_slice(&data);
        } else {
            let file = match &self.file {
                Some(file) => file,
                None => self.file.insert(tempfile::tempfile()?),
            };
            file.write_all_at(&data, self.on_disk.end)?;
            self.on_disk.end += data.len() as u64;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_come_out_in_order_however_reads_and_arrivals_interleave() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut input, mut sent, mut read) =
                (InputStream::open(None, u64::MAX), Vec::<u8>::new(), Vec::<u8>::new());
            for step in 0..60 {
                let mut block = vec![0; random.usize(1..65536)];
                if random.u8(..60) > step {
                    random.fill(&mut block);
                    sent.extend(&block);
                    input.push(block.into());
                } else {
                    let count = input.read(&mut block).unwrap();
                    read.extend(&block[..count]);
                }
            }
            let mut block = vec![0; 70_000];
            while let count @ 1.. = input.read(&mut block).unwrap() {
                read.extend(&block[..count]);
            }
            assert!(read == sent, "seed {seed}");
        }
    }
}
