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
pub(crate) enum Flaw {
    TooLarge {
        limit: u64,
    },
    /// It ended before its declared length.
    Short {
        declared: u64,
        received: u64,
    },
    Storage {
        error: String,
    },
}

impl Flaw {
    pub(crate) fn status(&self) -> u16 {
        match self {
            Self::TooLarge { .. } => 413,
            Self::Short { .. } => 400,
            Self::Storage { .. } => 500,
        }
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLarge { limit } => write!(f, "the body is larger than max-body ({})", Size(*limit)),
            Self::Short { declared, received } => {
                write!(f, "the body ended after {received} of its declared {declared} bytes")
            }
            Self::Storage { error } => {
                write!(f, "cannot spool the body to {}: {error}", std::env::temp_dir().display())
            }
        }
    }
}

impl From<&Flaw> for io::Error {
    fn from(flaw: &Flaw) -> Self {
        let kind = match flaw {
            Flaw::TooLarge { .. } => io::ErrorKind::FileTooLarge,
            Flaw::Short { .. } => io::ErrorKind::UnexpectedEof,
            Flaw::Storage { .. } => io::ErrorKind::Other,
        };
        Self::new(kind, flaw.to_string())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    Open,
    Ended,
    Flawed(Flaw),
}

/// Unread bytes are in `first`, then `memory`, then `file`.
#[derive(Debug)]
pub(crate) struct Spool {
    /// A record's content, still in the connection's buffer. A handler that keeps up copies no more.
    first: Bytes,
    memory: BytesMut,
    file: Option<File>,
    /// The unread part of the file.
    on_disk: std::ops::Range<u64>,
    received: u64,
    declared: Option<u64>,
    limit: u64,
    /// Nobody will read it, so it is only counted.
    is_discarded: bool,
    pub(crate) flow: Flow,
}

impl Spool {
    /// The declared length only ever makes a stream fail: what counts is what arrives.
    pub(crate) fn open(declared: Option<u64>, limit: u64) -> Self {
        let flow = if declared.is_some_and(|declared| declared > limit) {
            Flow::Flawed(Flaw::TooLarge { limit })
        } else {
            Flow::Open
        };
        let (first, memory) = Default::default();
        Self {
            first,
            memory,
            file: None,
            on_disk: 0..0,
            received: 0,
            declared,
            limit,
            is_discarded: false,
            flow,
        }
    }

    /// A stream that the request's role does not have.
    pub(crate) fn absent() -> Self {
        Self { flow: Flow::Ended, ..Self::open(None, 0) }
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
        matches!(self.flow, Flow::Ended | Flow::Flawed(Flaw::Short { .. }))
    }

    pub(crate) fn push(&mut self, data: Bytes) {
        self.received += data.len() as u64;
        if self.flow != Flow::Open {
            // Its fate is settled.
        } else if self.received > self.limit {
            self.flow = Flow::Flawed(Flaw::TooLarge { limit: self.limit });
        } else if let Err(error) = self.store(data) {
            self.flow = Flow::Flawed(Flaw::Storage { error: error.to_string() });
        }
    }

    pub(crate) fn end(&mut self) {
        if self.flow == Flow::Open {
            self.flow = match self.declared {
                Some(declared) if declared > self.received => {
                    Flow::Flawed(Flaw::Short { declared, received: self.received })
                }
                _ => Flow::Ended,
            };
        }
    }

    /// Drops what is unread, and whatever comes later.
    pub(crate) fn discard(&mut self) {
        (self.first, self.memory, self.file, self.on_disk) = Default::default();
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
            let (mut spool, mut sent, mut read) =
                (Spool::open(None, u64::MAX), Vec::<u8>::new(), Vec::<u8>::new());
            for step in 0..60 {
                let mut block = vec![0; random.usize(1..65536)];
                if random.u8(..60) > step {
                    random.fill(&mut block);
                    sent.extend(&block);
                    spool.push(block.into());
                } else {
                    let count = spool.read(&mut block).unwrap();
                    read.extend(&block[..count]);
                }
            }
            let mut block = vec![0; 70_000];
            while let count @ 1.. = spool.read(&mut block).unwrap() {
                read.extend(&block[..count]);
            }
            assert!(read == sent, "seed {seed}");
        }
    }
}
