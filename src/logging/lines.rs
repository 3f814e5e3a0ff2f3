//! Splitting a stream of output into lines.

/// Holds the unfinished line of one stream. A line over `LIMIT` bytes comes out in pieces of that size.
/// Lines lose their trailing blanks, and empty ones are left out.
#[derive(Default)]
pub(crate) struct LineSplitter<const LIMIT: usize>(Vec<u8>);

impl<const LIMIT: usize> LineSplitter<LIMIT> {
    /// Calls `emit` with each line that `bytes` completes.
    pub(crate) fn push(&mut self, mut bytes: &[u8], mut emit: impl FnMut(&str)) {
        while let Some(line) = bytes.split_inclusive(|&byte| byte == b'\n').next() {
            let (piece, rest) = bytes.split_at(line.len().min(LIMIT - self.0.len()));
            self.0.extend_from_slice(piece);
            if piece.ends_with(b"\n") || self.0.len() == LIMIT {
                self.flush(&mut emit);
            }
            bytes = rest;
        }
    }

    /// Calls `emit` with the unfinished line, if there is one.
    pub(crate) fn flush(&mut self, emit: impl FnOnce(&str)) {
        if let line @ [_, ..] = self.0.trim_ascii_end() {
            emit(&String::from_utf8_lossy(line));
        }
        self.0.clear();
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
