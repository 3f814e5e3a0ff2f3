//! Framing: where one record ends and the next begins.

use bytes::{Buf, Bytes, BytesMut};

use crate::{ProtocolError, RecordType};

/// The length of a record's header.
pub const HEADER_LEN: usize = 8;

/// The most content that one record can carry.
pub const MAX_CONTENT_LEN: usize = 65535;

/// The length of the longest record, with its header and padding. An input buffer must be able to
/// grow to this size.
pub const MAX_RECORD_LEN: usize = HEADER_LEN + MAX_CONTENT_LEN + 255;

/// The request id of records that concern the connection as a whole.
pub(crate) const MANAGEMENT_ID: u16 = 0;

const VERSION: u8 = 1;
const TLS_ALERT: u8 = 0x15;
const TLS_HANDSHAKE: u8 = 0x16;

/// One record, without its padding.
///
/// ```
/// use bytes::BytesMut;
/// use fcgi_pm_protocol::{Record, RecordType};
///
/// let mut input = BytesMut::from(&b"\x01\x06\x00\x01\x00\x02\x00\x00h"[..]);
/// assert_eq!(Record::decode(&mut input)?, None);
/// input.extend_from_slice(b"i");
/// let whole = Record { kind: RecordType::Stdout, id: 1, content: "hi".into() };
/// assert_eq!(Record::decode(&mut input)?, Some(whole));
/// # Ok::<(), fcgi_pm_protocol::ProtocolError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// The record's type.
    pub kind: RecordType,
    /// The request that it belongs to, or 0 for a management record.
    pub id: u16,
    /// The content, which shares the input buffer's memory.
    pub content: Bytes,
}

impl Record {
    /// Takes the first record from `input`. Returns `None`, and consumes nothing, until all of it
    /// has arrived.
    ///
    /// # Errors
    ///
    /// Fails as soon as the first byte is not version 1, so a peer that speaks another protocol
    /// is not kept waiting.
    #[inline]
    pub fn decode(input: &mut BytesMut) -> Result<Option<Self>, ProtocolError> {
        let Some(header) = Header::peek(input)? else { return Ok(None) };
        Ok(Some(Self { kind: header.kind, id: header.id, content: header.take(input) }))
    }
}

/// A record's header.
///
/// The methods that take `input` need the buffer that [`Header::peek`] found the header in,
/// unchanged.
#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub(crate) kind: RecordType,
    pub(crate) id: u16,
    pub(crate) len: u16,
    pub(crate) padding: u8,
}

impl Header {
    /// The header of the first record, if the whole record is in `input`.
    #[inline]
    pub(crate) fn peek(input: &[u8]) -> Result<Option<Self>, ProtocolError> {
        match *input {
            [VERSION, kind, id1, id0, len1, len0, padding, _, ..] => {
                let id = u16::from_be_bytes([id1, id0]);
                let header = Self { kind: kind.into(), id, len: u16::from_be_bytes([len1, len0]), padding };
                Ok((input.len() >= header.record_len()).then_some(header))
            }
            [] | [VERSION, ..] => Ok(None),
            [first, ..] => Err(not_fastcgi(first)),
        }
    }

    #[inline]
    pub(crate) fn to_bytes(self) -> [u8; HEADER_LEN] {
        let [id1, id0] = self.id.to_be_bytes();
        let [len1, len0] = self.len.to_be_bytes();
        let kind = self.kind.into();
        [VERSION, kind, id1, id0, len1, len0, self.padding, 0]
    }

    #[inline]
    fn record_len(self) -> usize {
        HEADER_LEN + usize::from(self.len) + usize::from(self.padding)
    }

    /// Consumes the record and returns its content.
    #[inline(always)]
    pub(crate) fn take(self, input: &mut BytesMut) -> Bytes {
        if self.len == 0 {
            self.skip(input);
            return Bytes::new();
        }
        input.advance(HEADER_LEN);
        let content = input.split_to(self.len.into()).freeze();
        input.advance(self.padding.into());
        content
    }

    /// Consumes a record whose content is a structure of eight bytes, and returns those.
    #[inline]
    pub(crate) fn take_body(self, input: &mut BytesMut) -> Result<[u8; 8], ProtocolError> {
        let (kind, len) = (self.kind, usize::from(self.len));
        let body = input[HEADER_LEN..][..len].first_chunk().copied();
        self.skip(input);
        body.ok_or(ProtocolError::ShortBody { kind, len })
    }

    /// Consumes the record without touching the buffer's reference count.
    #[inline]
    pub(crate) fn skip(self, input: &mut BytesMut) {
        input.advance(self.record_len());
    }
}

/// Judges by the first byte alone, so the error does not depend on how the input was split.
#[cold]
fn not_fastcgi(first: u8) -> ProtocolError {
    match first {
        b'A'..=b'Z' => ProtocolError::Http,
        TLS_ALERT | TLS_HANDSHAKE => ProtocolError::Tls,
        other => ProtocolError::UnsupportedVersion(other),
    }
}
