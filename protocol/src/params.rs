//! Name-value pairs and their encoding.

use std::{fmt, iter::FusedIterator};

use bytes::Bytes;

use crate::{ProtocolError, UsageError};

/// Marks a length of four bytes. Lengths below 128 may take one byte instead.
const LONG_LENGTH: u32 = 1 << 31;

/// A valid sequence of name-value pairs, stored as it came on the wire.
///
/// Names and values are arbitrary bytes, and a name may occur more than once.
///
/// ```
/// use fcgi_pm_protocol::Params;
///
/// let params = Params::parse("\x05\x03HTTPSoff\x05\x02HTTPSon".into())?;
/// assert_eq!(params.iter().count(), 2);
/// assert_eq!(params.get("HTTPS"), Some(&b"on"[..]));
/// # Ok::<(), fcgi_pm_protocol::ProtocolError>(())
/// ```
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Params {
    bytes: Bytes,
    /// How far from the end the last pair of each [common](common_index) name starts. 0 is nowhere.
    common: [u32; 6],
}

/// Numbers the names that are looked up for nearly every request.
#[inline(always)]
fn common_index(name: &[u8]) -> Option<usize> {
    match name {
        b"CONTENT_LENGTH" => Some(0),
        b"PATH_INFO" => Some(1),
        b"QUERY_STRING" => Some(2),
        b"REQUEST_METHOD" => Some(3),
        b"REQUEST_URI" => Some(4),
        b"SCRIPT_NAME" => Some(5),
        _ => None,
    }
}

impl Params {
    /// Checks `bytes`, the joined content of a whole stream, and keeps them without copying.
    ///
    /// # Errors
    ///
    /// Fails if a pair runs past the end.
    #[inline]
    pub fn parse(bytes: Bytes) -> Result<Self, ProtocolError> {
        let (mut pairs, mut common) = (Pairs { rest: &bytes }, [0; 6]);
        while let (left, Some((name, _))) = (pairs.rest.len(), pairs.next()) {
            if let Some(index) = common_index(name) {
                common[index] = left as u32;
            }
        }
        match pairs.rest.len() {
            0 => Ok(Self { bytes, common }),
            left => Err(ProtocolError::TruncatedPair { offset: bytes.len() - left }),
        }
    }

    /// The pairs in the order that they were sent, duplicates included.
    #[inline]
    pub fn iter(&self) -> Pairs<'_> {
        Pairs { rest: &self.bytes }
    }

    /// The last value of `name`, which is case-sensitive. Except for a few such as
    /// `QUERY_STRING`, each call scans all the pairs.
    ///
    /// The last one wins because nginx configurations override an included `fastcgi_param` by
    /// repeating it.
    #[inline(always)] // For a literal name, this leaves only one of the two calls.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<&[u8]> {
        let name = name.as_ref();
        match common_index(name) {
            Some(index) if u32::try_from(self.bytes.len()).is_ok() => self.get_common(index),
            _ => self.find_last(name),
        }
    }

    #[inline]
    fn get_common(&self, index: usize) -> Option<&[u8]> {
        let rest = &self.bytes[self.bytes.len() - self.common[index] as usize..];
        Pairs { rest }.next().map(|(_, value)| value)
    }

    fn find_last(&self, wanted: &[u8]) -> Option<&[u8]> {
        self.iter().filter(|(name, _)| *name == wanted).last().map(|(_, value)| value)
    }

    /// The encoded pairs, without record headers.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl<'a> IntoIterator for &'a Params {
    type Item = (&'a [u8], &'a [u8]);
    type IntoIter = Pairs<'a>;

    #[inline]
    fn into_iter(self) -> Pairs<'a> {
        self.iter()
    }
}

impl fmt::Debug for Params {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut map = f.debug_map();
        for (name, value) in self {
            map.key(&format_args!("\"{}\"", name.escape_ascii()));
            map.value(&format_args!("\"{}\"", value.escape_ascii()));
        }
        map.finish()
    }
}

/// The iterator over names and values that [`Params::iter`] returns.
#[derive(Clone, Debug)]
#[must_use = "an iterator does nothing until it is consumed"]
pub struct Pairs<'a> {
    rest: &'a [u8],
}

impl<'a> Iterator for Pairs<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (name_len, value_len, rest) = match *self.rest {
            [name, value, ref rest @ ..] if (name | value) < 128 => (name.into(), value.into(), rest),
            _ => split_lengths(self.rest)?,
        };
        let (pair, rest) = rest.split_at_checked(name_len.checked_add(value_len)?)?;
        self.rest = rest;
        Some(pair.split_at(name_len))
    }
}

impl FusedIterator for Pairs<'_> {}

/// Splits off the lengths of a name and its value, either of which may be long.
#[cold]
fn split_lengths(bytes: &[u8]) -> Option<(usize, usize, &[u8])> {
    let (name_len, rest) = split_length(bytes)?;
    let (value_len, rest) = split_length(rest)?;
    Some((name_len, value_len, rest))
}

fn split_length(bytes: &[u8]) -> Option<(usize, &[u8])> {
    if let [short @ 0..128, rest @ ..] = bytes {
        return Some((usize::from(*short), rest));
    }
    let (long, rest) = bytes.split_first_chunk()?;
    let len = u32::from_be_bytes(*long) & !LONG_LENGTH;
    Some((len.try_into().ok()?, rest))
}

/// The encoded length of a name or a value.
pub(crate) enum Length {
    Short([u8; 1]),
    Long([u8; 4]),
}

impl Length {
    #[inline]
    pub(crate) fn new(len: usize) -> Result<Self, UsageError> {
        match u32::try_from(len) {
            Ok(short @ 0..128) => Ok(Self::Short([short as u8])),
            Ok(long @ 128..LONG_LENGTH) => Ok(Self::Long((long | LONG_LENGTH).to_be_bytes())),
            _ => Err(UsageError::PairTooLong { len }),
        }
    }

    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Short(bytes) => bytes,
            Self::Long(bytes) => bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_length_is_one_below_2_gib() {
        let len = 1 << 31;
        assert_eq!(Length::new(len - 1).unwrap().as_bytes(), [0xff; 4]);
        assert_eq!(Length::new(len).err(), Some(UsageError::PairTooLong { len }));
    }
}
