//! Builders that share no code with the crate's encoder, and ways to feed a parser.

use std::fmt::Debug;

use bytes::{Bytes, BytesMut};
use fcgi_pm_protocol::server::{Connection, Event, Head, Limits};
use fcgi_pm_protocol::{Params, ProtocolError, Role};

pub(crate) const BEGIN_REQUEST: u8 = 1;
pub(crate) const ABORT_REQUEST: u8 = 2;
pub(crate) const END_REQUEST: u8 = 3;
pub(crate) const PARAMS: u8 = 4;
pub(crate) const STDIN: u8 = 5;
pub(crate) const STDOUT: u8 = 6;
pub(crate) const STDERR: u8 = 7;
pub(crate) const DATA: u8 = 8;
pub(crate) const GET_VALUES: u8 = 9;
pub(crate) const GET_VALUES_RESULT: u8 = 10;
pub(crate) const UNKNOWN_TYPE: u8 = 11;

pub(crate) const RESPONDER: u16 = 1;
pub(crate) const AUTHORIZER: u16 = 2;
pub(crate) const FILTER: u16 = 3;

/// A record whose reserved byte and padding are garbage.
pub(crate) fn padded(kind: u8, id: u16, content: &[u8], padding: u8) -> Vec<u8> {
    let len = u16::try_from(content.len()).unwrap();
    let mut bytes = vec![1, kind];
    bytes.extend(id.to_be_bytes());
    bytes.extend(len.to_be_bytes());
    bytes.extend([padding, 0xee]);
    bytes.extend(content);
    bytes.extend(vec![0xee; padding.into()]);
    bytes
}

pub(crate) fn record(kind: u8, id: u16, content: &[u8]) -> Vec<u8> {
    padded(kind, id, content, 0)
}

pub(crate) fn begin(id: u16, role: u16, flags: u8) -> Vec<u8> {
    let body = [&role.to_be_bytes()[..], &[flags], &[0xee; 5]].concat();
    record(BEGIN_REQUEST, id, &body)
}

pub(crate) fn pair(name: &[u8], value: &[u8]) -> Vec<u8> {
    let length = |len: usize| match len {
        0..128 => vec![len as u8],
        _ => (len as u32 + 0x8000_0000).to_be_bytes().to_vec(),
    };
    [&length(name.len()), &length(value.len()), name, value].concat()
}

pub(crate) fn params(encoded: &[u8]) -> Params {
    Params::parse(Bytes::copy_from_slice(encoded)).unwrap()
}

/// The event for a request that keeps the connection.
pub(crate) fn request(id: u16, role: Role, encoded_params: &[u8]) -> Event {
    Event::Request(Head { id, role, keep_conn: true, params: params(encoded_params) })
}

pub(crate) fn written(write: impl FnOnce(&mut BytesMut)) -> Vec<u8> {
    let mut out = BytesMut::from("earlier");
    write(&mut out);
    out.strip_prefix(b"earlier").unwrap().to_vec()
}

/// The type, content and padding length of each record in `bytes`.
pub(crate) fn frames(mut bytes: &[u8]) -> Vec<(u8, &[u8], usize)> {
    let mut frames = Vec::new();
    while !bytes.is_empty() {
        let len = usize::from(bytes[4]) * 256 + usize::from(bytes[5]);
        let padding = usize::from(bytes[6]);
        frames.push((bytes[1], &bytes[8..8 + len], padding));
        bytes = &bytes[8 + len + padding..];
    }
    frames
}

/// All that a parser made of its input.
#[derive(Debug, PartialEq)]
pub(crate) struct Outcome<E> {
    pub(crate) events: Vec<E>,
    pub(crate) replies: BytesMut,
    pub(crate) error: Option<ProtocolError>,
}

/// Takes the input and the replies.
pub(crate) trait Parser<E>:
    FnMut(&mut BytesMut, &mut BytesMut) -> Result<Option<E>, ProtocolError>
{
}

impl<E, F> Parser<E> for F where F: FnMut(&mut BytesMut, &mut BytesMut) -> Result<Option<E>, ProtocolError> {}

pub(crate) fn server(limits: Limits) -> impl Parser<Event> {
    let mut connection = Connection::new(limits);
    move |input: &mut BytesMut, replies: &mut BytesMut| connection.next_event(input, replies)
}

/// Feeds the pieces one by one until the first error. Also returns the unconsumed input.
pub(crate) fn feed<'a, E>(
    mut parser: impl Parser<E>,
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> (Outcome<E>, BytesMut) {
    let mut outcome = Outcome { events: Vec::new(), replies: BytesMut::new(), error: None };
    let mut input = BytesMut::new();
    for piece in pieces {
        input.extend_from_slice(piece);
        loop {
            match parser(&mut input, &mut outcome.replies) {
                Ok(Some(event)) => outcome.events.push(event),
                Ok(None) => break,
                Err(error) => {
                    outcome.error = Some(error);
                    return (outcome, input);
                }
            }
        }
    }
    (outcome, input)
}

/// Parses `bytes` whole, byte by byte and with trailing bytes, and checks that all three agree.
#[track_caller]
pub(crate) fn three_ways<E: Debug + PartialEq, P: Parser<E>>(
    new_parser: impl Fn() -> P,
    bytes: &[u8],
) -> Outcome<E> {
    const UNFINISHED_RECORD: &[u8] = b"\x01\x05\x00\x01\x00\x09\x00\x00half";

    let (whole, left) = feed(new_parser(), [bytes]);
    let (bytewise, bytewise_left) = feed(new_parser(), bytes.chunks(1));
    let (trailed, trailed_left) = feed(new_parser(), [&[bytes, UNFINISHED_RECORD].concat()[..]]);
    assert_eq!(whole, bytewise, "byte by byte");
    assert_eq!(whole, trailed, "with trailing bytes");
    if whole.error.is_none() {
        assert!(left.is_empty() && bytewise_left.is_empty());
        assert_eq!(trailed_left, UNFINISHED_RECORD);
    }
    whole
}

impl<E> Outcome<E> {
    #[track_caller]
    pub(crate) fn only_events(self) -> Vec<E> {
        assert_eq!(self.error, None);
        assert_eq!(self.replies, "");
        self.events
    }
}
