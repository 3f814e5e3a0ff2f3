//! The items of `fcgi_pm_protocol`. If a line here does not compile, a released program does not
//! either: mend the crate, not the line. For a new item, add a line in the forms of `notation.rs`.
#![allow(dead_code, clippy::init_numbered_fields, clippy::unnecessary_literal_unwrap)]

use std::error::Error;
use std::fmt::Display;
use std::hash::Hash;
use std::iter::FusedIterator;

use bytes::{Bytes, BytesMut};
use fcgi_pm_protocol::server::{Head, Limits, Refusal};
use fcgi_pm_protocol::*;

use super::notation::{Shared, Value};

const _: [usize; 3] = [HEADER_LEN, MAX_CONTENT_LEN, MAX_RECORD_LEN];
const _: Limits = Limits::new().max_params(1).max_requests(1).max_connections(1);

types! {
    Role: Value, Copy, Hash, Display;
    Stream: Value, Copy, Hash, Display;
    ProtocolStatus: Value, Copy, Hash, Display;
    RecordType: Value, Copy, Hash, Display, From<u8>, From<Stream>, Into<u8>;
    Record: Value;
    Params: Value, Default, Hash;
    &'static Params: IntoIterator<IntoIter = Pairs<'static>>;
    Pairs<'static>: Shared, Clone, FusedIterator<Item = (&'static [u8], &'static [u8])>;
    ProtocolError: Value, Error;
    UsageError: Value, Error;

    client::Connection: Shared, Default;
    client::Event: Value;

    server::Connection: Shared;
    server::Event: Value;
    Head: Value;
    Limits: Value, Copy, Default, Hash;
    Refusal: Value, Copy, Hash, Display;
}

functions! {
    fn Record::decode(input: &mut BytesMut) -> Result<Option<Record>, ProtocolError>;
    fn Params::parse(bytes: Bytes) -> Result<Params, ProtocolError>;
    fn Params::iter(it: &Params) -> Pairs<'_>;
    fn Params::get(it: &Params, name: impl AsRef<[u8]>) -> Option<&[u8]>;
    fn Params::as_bytes(it: &Params) -> &[u8];

    fn encode::begin_request(out: &mut BytesMut, id: u16, role: Role, keep_conn: bool);
    fn encode::params(
        out: &mut BytesMut,
        id: u16,
        pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<(), UsageError>;
    fn encode::stream(out: &mut BytesMut, id: u16, stream: Stream, data: &[u8]);
    fn encode::end_stream(out: &mut BytesMut, id: u16, stream: Stream);
    fn encode::stream_header(id: u16, stream: Stream, len: u16) -> [u8; 8];
    fn encode::end_request(out: &mut BytesMut, id: u16, app_status: u32, status: ProtocolStatus);
    fn encode::abort_request(out: &mut BytesMut, id: u16);
    fn encode::get_values(out: &mut BytesMut, names: impl IntoIterator<Item = impl AsRef<[u8]>>);

    fn client::Connection::new() -> client::Connection;
    fn client::Connection::begin_request(
        it: &mut client::Connection,
        id: u16,
        role: Role,
        keep_conn: bool,
        pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
        out: &mut BytesMut,
    ) -> Result<(), UsageError>;
    fn client::Connection::send_input(
        it: &mut client::Connection, id: u16, stream: Stream, data: &[u8], out: &mut BytesMut,
    ) -> Result<(), UsageError>;
    fn client::Connection::end_input(it: &mut client::Connection, id: u16, stream: Stream, out: &mut BytesMut)
        -> Result<(), UsageError>;
    fn client::Connection::abort_request(it: &mut client::Connection, id: u16, out: &mut BytesMut)
        -> Result<(), UsageError>;
    fn client::Connection::get_values(
        it: &client::Connection, names: impl IntoIterator<Item = impl AsRef<[u8]>>, out: &mut BytesMut,
    );
    fn client::Connection::next_event(it: &mut client::Connection, input: &mut BytesMut)
        -> Result<Option<client::Event>, ProtocolError>;
    fn client::Connection::is_idle(it: &client::Connection) -> bool;

    fn server::Connection::new(limits: Limits) -> server::Connection;
    fn server::Connection::reset(it: &mut server::Connection);
    fn server::Connection::next_event(it: &mut server::Connection, input: &mut BytesMut, replies: &mut BytesMut)
        -> Result<Option<server::Event>, ProtocolError>;
    fn server::Connection::end_request(it: &mut server::Connection, id: u16, app_status: u32, out: &mut BytesMut)
        -> Result<(), UsageError>;
    fn server::Connection::is_idle(it: &server::Connection) -> bool;
    fn server::Connection::active(it: &server::Connection) -> impl Iterator<Item = u16>;
    fn server::Connection::save_partial_heads(it: &server::Connection, out: &mut BytesMut);

    fn Limits::new() -> Limits;
    fn Limits::max_params(it: Limits, bytes: usize) -> Limits;
    fn Limits::max_requests(it: Limits, count: usize) -> Limits;
    fn Limits::max_connections(it: Limits, count: usize) -> Limits;
}

closed! {
    Role: Responder, Authorizer, Filter;
    Stream: Stdin, Data, Stdout, Stderr;
    ProtocolStatus: RequestComplete, CantMpxConn, Overloaded, UnknownRole;
    server::Event: Request, Input, InputEnd, Aborted, Refused;
}

buildable! {
    Record { kind: RecordType, id: u16, content: Bytes }
    Head { id: u16, role: Role, keep_conn: bool, params: Params }

    Role::Responder {}
    Role::Authorizer {}
    Role::Filter {}

    Stream::Stdin {}
    Stream::Data {}
    Stream::Stdout {}
    Stream::Stderr {}

    ProtocolStatus::RequestComplete {}
    ProtocolStatus::CantMpxConn {}
    ProtocolStatus::Overloaded {}
    ProtocolStatus::UnknownRole {}

    RecordType::BeginRequest {}
    RecordType::AbortRequest {}
    RecordType::EndRequest {}
    RecordType::Params {}
    RecordType::Stdin {}
    RecordType::Stdout {}
    RecordType::Stderr {}
    RecordType::Data {}
    RecordType::GetValues {}
    RecordType::GetValuesResult {}
    RecordType::UnknownType {}
    RecordType::Other { 0: u8 }

    client::Event::Stdout { id: u16, data: Bytes }
    client::Event::Stderr { id: u16, data: Bytes }
    client::Event::End { id: u16, app_status: u32, protocol_status: ProtocolStatus }
    client::Event::Values { 0: Params }
    client::Event::UnknownType { 0: RecordType }

    server::Event::Request { 0: Head }
    server::Event::Input { id: u16, stream: Stream, data: Bytes }
    server::Event::InputEnd { id: u16, stream: Stream }
    server::Event::Aborted { id: u16, keep_conn: bool }
    server::Event::Refused { id: u16, keep_conn: bool, reason: Refusal }

    Refusal::ParamsTooLarge { limit: usize }
    Refusal::UnknownRole { 0: u16 }
    Refusal::TooManyRequests { limit: usize }

    ProtocolError::Http {}
    ProtocolError::HttpServer {}
    ProtocolError::Tls {}
    ProtocolError::UnsupportedVersion { 0: u8 }
    ProtocolError::ShortBody { kind: RecordType, len: usize }
    ProtocolError::TruncatedPair { offset: usize }
    ProtocolError::ReservedId {}
    ProtocolError::IdInUse { id: u16 }
    ProtocolError::InputBeforeParams { id: u16, stream: Stream }
    ProtocolError::DataAfterEnd { id: u16, kind: RecordType }
    ProtocolError::WrongDirection { id: u16, kind: RecordType }
    ProtocolError::UnknownProtocolStatus { id: u16, status: u8 }

    UsageError::ReservedId {}
    UsageError::IdInUse { id: u16 }
    UsageError::NotActive { id: u16 }
    UsageError::StreamNotOpen { id: u16, stream: Stream }
    UsageError::PairTooLong { len: usize }
}

// The module `cgi` is hidden from the documentation, but released versions of `fcgi-pm` use it.
const _: [&str; 7] = cgi::HOP_BY_HOP;

functions! {
    fn cgi::HeadParser::push<'a>(it: &mut cgi::HeadParser<1>, input: &'a [u8]) -> Result<Option<&'a [u8]>, cgi::HeadError>;
    fn cgi::HeadParser::status(it: &cgi::HeadParser<1>) -> u16;
    fn cgi::HeadParser::status_text(it: &cgi::HeadParser<1>) -> &[u8];
    fn cgi::HeadParser::headers(it: &cgi::HeadParser<1>) -> impl ExactSizeIterator<Item = (&[u8], &[u8])>;
    fn cgi::HeadParser::is_irregular(it: &cgi::HeadParser<1>) -> bool;
    fn cgi::HeadParser::as_bytes(it: &cgi::HeadParser<1>) -> &[u8];
    fn cgi::HeadParser::last_line(it: &cgi::HeadParser<1>) -> &[u8];
    fn cgi::HeadParser::clear(it: &mut cgi::HeadParser<1>);
    fn cgi::parse_status(text: &[u8]) -> Option<u16>;
    fn cgi::is_token(text: &[u8]) -> bool;
    fn cgi::empty_response(status: u16) -> String;
    fn cgi::reason_phrase(status: u16) -> &'static str;
}

buildable! {
    cgi::HeadError::TooLarge {}
    cgi::HeadError::InvalidStatus {}
    cgi::HeadError::InvalidLine {}
}
