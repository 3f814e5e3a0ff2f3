//! What the targets share: ways to read the fuzzer's bytes.

/// In an input this stands for [`STRETCH`] letters, so that a short input can reach a limit.
const MARK: &[u8] = b"<64K>";
const STRETCH: usize = 65_400;
const MOST_STRETCHES: usize = 5;

/// A stream of bytes, and a way to cut it that the input's last byte chooses.
pub struct Input {
    pub bytes: Vec<u8>,
    seed: u8,
}

impl Input {
    pub fn new(data: &[u8]) -> Self {
        let (&seed, mut rest) = data.split_last().unwrap_or((&0, &[]));
        let mut bytes = Vec::new();
        for _ in 0..MOST_STRETCHES {
            let Some(at) = rest.windows(MARK.len()).position(|window| window == MARK) else { break };
            bytes.extend_from_slice(&rest[..at]);
            bytes.resize(bytes.len() + STRETCH, b'x');
            rest = &rest[at + MARK.len()..];
        }
        bytes.extend_from_slice(rest);
        Self { bytes, seed }
    }

    /// The stream as reads might bring it: from single bytes to nearly all at once.
    pub fn pieces(&self) -> Vec<&[u8]> {
        let mut random = fastrand::Rng::with_seed(self.seed.into());
        let longest = (1 + self.bytes.len() / 64) << (self.seed % 8);
        let (mut pieces, mut rest) = (Vec::new(), &self.bytes[..]);
        while !rest.is_empty() {
            let (piece, after) = rest.split_at(random.usize(1..=longest).min(rest.len()));
            pieces.push(piece);
            rest = after;
        }
        pieces
    }
}

/// What is before the first `mark`, and what is after it.
pub fn halves(bytes: &[u8], mark: u8) -> (&[u8], &[u8]) {
    bytes.iter().position(|&byte| byte == mark).map_or((bytes, &[]), |at| (&bytes[..at], &bytes[at + 1..]))
}

/// The name and the value of each line, which `mark` separates.
pub fn pairs(lines: &[u8], mark: u8) -> Vec<(&[u8], &[u8])> {
    lines.split(|&byte| byte == b'\n').map(|line| halves(line, mark)).collect()
}
