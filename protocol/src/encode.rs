//! Writing records. Each function appends to a buffer and checks no state.
//!
//! ```
//! use bytes::BytesMut;
//! use fcgi_pm_protocol::{Stream, encode};
//!
//! let mut out = BytesMut::new();
//! encode::stream(&mut out, 1, Stream::Stdout, b"hello");
//! assert_eq!(&out[..], b"\x01\x06\x00\x01\x00\x05\x03\x00hello\0\0\0");
//! ```

use bytes::BytesMut;

use crate::params::Length;
use crate::record::{Header, MANAGEMENT_ID};
use crate::types::KEEP_CONN;
use crate::{HEADER_LEN, MAX_CONTENT_LEN, ProtocolStatus, RecordType, Role, Stream, UsageError};

const ALIGNMENT: usize = 8;

/// The most content that needs no padding.
const MAX_ALIGNED_LEN: usize = MAX_CONTENT_LEN / ALIGNMENT * ALIGNMENT;

/// Web servers cut long log entries, HAProxy at about 1 KB.
const MAX_STDERR_LEN: usize = 1000;

/// Appends BEGIN_REQUEST. With `keep_conn`, the application leaves the connection open afterwards.
#[inline]
pub fn begin_request(out: &mut BytesMut, id: u16, role: Role, keep_conn: bool) {
    let [role1, role0] = (role as u16).to_be_bytes();
    let flags = if keep_conn { KEEP_CONN } else { 0 };
    let body = [role1, role0, flags, 0, 0, 0, 0, 0];
    record(out, RecordType::BeginRequest, id, &body);
}

/// Appends a whole PARAMS stream, with its closing record.
///
/// A pair is split only if it is too long for any record, because some applications parse each
/// record by itself.
///
/// # Errors
///
/// Fails, leaving `out` as it was, if a name or value is 2 GiB or longer.
pub fn params(
    out: &mut BytesMut,
    id: u16,
    pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
) -> Result<(), UsageError> {
    let start = out.len();
    let mut writer = PairWriter::open(out, RecordType::Params, id);
    for (name, value) in pairs {
        if let Err(error) = writer.push(name.as_ref(), value.as_ref()) {
            out.truncate(start);
            return Err(error);
        }
    }
    if writer.len() > 0 {
        writer.next_record();
    }
    writer.close();
    Ok(())
}

/// Appends `data` to a stream, in as many records as it takes, each padded to a multiple of eight
/// bytes. Empty `data` appends nothing, since an empty record would end the stream.
///
/// STDERR goes in pieces of at most 1000 bytes that always have padding: HAProxy 2.6 can crash on
/// an unpadded STDERR record.
#[inline]
pub fn stream(out: &mut BytesMut, id: u16, stream: Stream, data: &[u8]) {
    if stream == Stream::Stderr {
        for piece in data.chunks(MAX_STDERR_LEN) {
            let padding = ALIGNMENT - piece.len() % ALIGNMENT;
            padded_record(out, RecordType::Stderr, id, piece, padding);
        }
    } else {
        records(out, stream.into(), id, data);
    }
}

/// Appends the empty record that ends a stream.
#[inline]
pub fn end_stream(out: &mut BytesMut, id: u16, stream: Stream) {
    out.extend_from_slice(&stream_header(id, stream, 0));
}

/// The header for `len` bytes of a stream with no padding, for vectored writes.
///
/// A `len` of 0 ends the stream. For STDERR use [`stream`], which pads.
#[inline]
#[must_use]
pub fn stream_header(id: u16, stream: Stream, len: u16) -> [u8; HEADER_LEN] {
    header(stream.into(), id, len.into(), 0)
}

/// Appends END_REQUEST. `app_status` is what a CGI program would exit with.
#[inline]
pub fn end_request(out: &mut BytesMut, id: u16, app_status: u32, status: ProtocolStatus) {
    let [app3, app2, app1, app0] = app_status.to_be_bytes();
    let body = [app3, app2, app1, app0, status as u8, 0, 0, 0];
    record(out, RecordType::EndRequest, id, &body);
}

/// Appends ABORT_REQUEST.
#[inline]
pub fn abort_request(out: &mut BytesMut, id: u16) {
    record(out, RecordType::AbortRequest, id, &[]);
}

/// Appends GET_VALUES, asking for variables such as `FCGI_MPXS_CONNS`.
///
/// The query is a single record. A name that does not fit in its 65,535 bytes is omitted, and so gets no
/// value, like any name that the application does not know.
pub fn get_values(out: &mut BytesMut, names: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let pairs = names.into_iter().map(|name| (name, b""));
    management_pairs(out, RecordType::GetValues, pairs);
}

/// Appends one management record that holds those of `pairs` that fit.
pub(crate) fn management_pairs(
    out: &mut BytesMut,
    kind: RecordType,
    pairs: impl Iterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
) {
    let mut writer = PairWriter::open(out, kind, MANAGEMENT_ID);
    for (name, value) in pairs {
        writer.push_if_it_fits(name.as_ref(), value.as_ref());
    }
    writer.close();
}

/// Appends UNKNOWN_TYPE, the reply to a management record of type `kind`.
pub(crate) fn unknown_type(out: &mut BytesMut, kind: RecordType) {
    let body = [kind.into(), 0, 0, 0, 0, 0, 0, 0];
    record(out, RecordType::UnknownType, MANAGEMENT_ID, &body);
}

/// Appends `data` in as many records as it takes, and no closing record.
#[inline]
pub(crate) fn records(out: &mut BytesMut, kind: RecordType, id: u16, data: &[u8]) {
    for piece in data.chunks(MAX_ALIGNED_LEN) {
        record(out, kind, id, piece);
    }
}

#[inline]
fn record(out: &mut BytesMut, kind: RecordType, id: u16, content: &[u8]) {
    padded_record(out, kind, id, content, padding_for(content.len()));
}

#[inline]
fn padded_record(out: &mut BytesMut, kind: RecordType, id: u16, content: &[u8], padding: usize) {
    out.reserve(HEADER_LEN + content.len() + padding);
    out.extend_from_slice(&header(kind, id, content.len(), padding));
    out.extend_from_slice(content);
    out.extend_from_slice(&[0; ALIGNMENT][..padding]);
}

#[inline]
fn header(kind: RecordType, id: u16, len: usize, padding: usize) -> [u8; HEADER_LEN] {
    debug_assert!(len <= MAX_CONTENT_LEN && padding <= ALIGNMENT);
    let header = Header { kind, id, len: len as u16, padding: padding as u8 };
    header.to_bytes()
}

/// PHP rejects a PARAMS record whose content and padding together pass 65,535 bytes, so the
/// longest records go unpadded.
#[inline]
fn padding_for(len: usize) -> usize {
    len.next_multiple_of(ALIGNMENT).min(MAX_ALIGNED_LEN).saturating_sub(len)
}

/// Writes pairs straight into the output, and fills in each header once its length is known.
struct PairWriter<'a> {
    out: &'a mut BytesMut,
    kind: RecordType,
    id: u16,
    /// Where the open record's content starts in `out`.
    start: usize,
}

impl<'a> PairWriter<'a> {
    fn open(out: &'a mut BytesMut, kind: RecordType, id: u16) -> Self {
        out.extend_from_slice(&[0; HEADER_LEN]);
        let start = out.len();
        Self { out, kind, id, start }
    }

    fn len(&self) -> usize {
        self.out.len() - self.start
    }

    fn room(&self) -> usize {
        MAX_CONTENT_LEN - self.len()
    }

    fn has_room_for(&self, parts: [&[u8]; 4]) -> bool {
        let left = parts.iter().try_fold(self.room(), |room, part| room.checked_sub(part.len()));
        left.is_some()
    }

    #[inline]
    fn push(&mut self, name: &[u8], value: &[u8]) -> Result<(), UsageError> {
        if name.len().max(value.len()) < 128 && self.room() >= 2 + name.len() + value.len() {
            self.out.extend_from_slice(&[name.len() as u8, value.len() as u8]);
            self.out.extend_from_slice(name);
            self.out.extend_from_slice(value);
            return Ok(());
        }
        let (name_len, value_len) = (Length::new(name.len())?, Length::new(value.len())?);
        let parts = [name_len.as_bytes(), value_len.as_bytes(), name, value];
        if self.len() > 0 && !self.has_room_for(parts) {
            self.next_record();
        }
        self.write(parts);
        Ok(())
    }

    fn push_if_it_fits(&mut self, name: &[u8], value: &[u8]) {
        if let (Ok(name_len), Ok(value_len)) = (Length::new(name.len()), Length::new(value.len())) {
            let parts = [name_len.as_bytes(), value_len.as_bytes(), name, value];
            if self.has_room_for(parts) {
                self.write(parts);
            }
        }
    }

    fn write(&mut self, parts: [&[u8]; 4]) {
        for mut part in parts {
            while part.len() > self.room() {
                let (fitting, rest) = part.split_at(self.room());
                self.out.extend_from_slice(fitting);
                self.next_record();
                part = rest;
            }
            self.out.extend_from_slice(part);
        }
    }

    fn next_record(&mut self) {
        self.close();
        self.out.extend_from_slice(&[0; HEADER_LEN]);
        self.start = self.out.len();
    }

    fn close(&mut self) {
        let padding = padding_for(self.len());
        let header = header(self.kind, self.id, self.len(), padding);
        self.out[self.start - HEADER_LEN..self.start].copy_from_slice(&header);
        self.out.extend_from_slice(&[0; ALIGNMENT][..padding]);
    }
}
