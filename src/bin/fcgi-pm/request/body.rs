//! What a request sends after its params.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::failure::Failure;

/// How much of a pipe's content is held in memory; more goes to a temporary file.
const IN_MEMORY: usize = 1 << 20;
/// How much of a pipe's content is held at all.
const MAX_SPOOLED: u64 = 4 << 30;

pub(super) struct Body {
    pub(super) reader: Box<dyn Read + Send>,
    /// Unknown only for a pipe that is sent as it comes.
    pub(super) length: Option<u64>,
}

/// What to do with input whose length shows only at its end.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pipes {
    /// Read it all first. PHP and most CGI scripts read no further than CONTENT_LENGTH.
    Measure,
    Stream,
}

impl Body {
    pub(super) fn text(text: &[u8]) -> Self {
        Self { reader: Box::new(Cursor::new(text.to_vec())), length: Some(text.len() as u64) }
    }

    /// The values of `--data`, joined with `&`.
    pub(super) fn joined(parts: &[OsString], pipes: Pipes) -> Result<Option<Self>, Failure> {
        let open = |part: &OsString| match part.as_bytes() {
            [b'@', path @ ..] => Self::file(OsStr::from_bytes(path).as_ref(), pipes),
            text => Ok(Self::text(text)),
        };
        let parts = parts.iter().map(open).collect::<Result<Vec<_>, _>>()?;
        Ok(parts.into_iter().reduce(|whole, part| whole.followed_by(Self::text(b"&")).followed_by(part)))
    }

    /// A file, or standard input for `-`.
    pub(super) fn file(path: &Path, pipes: Pipes) -> Result<Self, Failure> {
        let (name, file) = match path.to_str() {
            Some("-") => ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from)),
            _ => (format!("{path:?}"), File::open(path)),
        };
        file.and_then(|file| Self::opened(file, pipes))
            .map_err(|error| Failure::Local(format!("cannot read {name}: {error}")))
    }

    fn opened(mut file: File, pipes: Pipes) -> io::Result<Self> {
        let metadata = file.metadata()?;
        // A small file is measured by reading it, since those in /proc and /sys misstate their size.
        if metadata.is_file() && metadata.len() > IN_MEMORY as u64 {
            let length = metadata.len().saturating_sub(file.stream_position()?);
            return Ok(Self { reader: Box::new(file.take(length)), length: Some(length) });
        }
        if pipes == Pipes::Stream {
            return Ok(Self { reader: Box::new(file), length: None });
        }
        let mut spool = tempfile::spooled_tempfile(IN_MEMORY);
        let length = io::copy(&mut file.take(MAX_SPOOLED + 1), &mut spool)?;
        if length > MAX_SPOOLED {
            return Err(io::Error::other("it is longer than 4 GiB; give a Content-Length header, or a file"));
        }
        spool.rewind()?;
        Ok(Self { reader: Box::new(spool), length: Some(length) })
    }

    fn followed_by(self, next: Self) -> Self {
        let length = self.length.zip(next.length).map(|(first, second)| first + second);
        Self { reader: Box::new(self.reader.chain(next.reader)), length }
    }
}
