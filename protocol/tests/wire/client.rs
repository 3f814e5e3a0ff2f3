use bytes::BytesMut;
use fcgi_pm_protocol::client::{Connection, Event};
use fcgi_pm_protocol::{ProtocolError, ProtocolStatus, RecordType, Role, Stream, UsageError};

use crate::support::*;

const PAIRS: [(&str, &str); 1] = [("A", "1")];

/// A connection on which request 1 is active.
fn started(role: Role) -> Connection {
    let mut connection = Connection::new();
    connection.begin_request(1, role, true, PAIRS, &mut BytesMut::new()).unwrap();
    connection
}

pub(crate) fn client() -> impl Parser<Event> {
    let mut connection = started(Role::Responder);
    move |input: &mut BytesMut, _: &mut BytesMut| connection.next_event(input)
}

fn run(records: &[Vec<u8>]) -> Outcome<Event> {
    three_ways(client, &records.concat())
}

fn end_record(status: u8) -> Vec<u8> {
    record(END_REQUEST, 1, &[0, 0, 3, 0xaa, status, 0xee, 0xee, 0xee])
}

fn end(protocol_status: ProtocolStatus) -> Event {
    Event::End { id: 1, app_status: 938, protocol_status }
}

fn stdout(data: &'static str) -> Event {
    Event::Stdout { id: 1, data: data.into() }
}

#[test]
fn a_request_is_written_as_the_specification_lays_it_out() {
    let mut connection = Connection::new();
    let bytes = written(|out| {
        connection.begin_request(1, Role::Responder, false, PAIRS, out).unwrap();
        connection.send_input(1, Stream::Stdin, b"hi", out).unwrap();
        connection.end_input(1, Stream::Stdin, out).unwrap();
        connection.abort_request(1, out).unwrap();
        connection.get_values(["V"], out);
    });
    assert_eq!(
        bytes,
        b"\x01\x01\x00\x01\x00\x08\x00\0\x00\x01\0\0\0\0\0\0\
          \x01\x04\x00\x01\x00\x04\x04\0\x01\x01A1\0\0\0\0\
          \x01\x04\x00\x01\x00\x00\x00\0\
          \x01\x05\x00\x01\x00\x02\x06\0hi\0\0\0\0\0\0\
          \x01\x05\x00\x01\x00\x00\x00\0\
          \x01\x02\x00\x01\x00\x00\x00\0\
          \x01\x09\x00\x00\x00\x03\x05\0\x01\x00V\0\0\0\0\0"
    );
}

#[test]
fn output_may_go_on_after_its_empty_record() {
    let records = [
        record(STDOUT, 1, b"a"),
        record(STDOUT, 1, b""),
        record(STDERR, 1, b""),
        padded(STDERR, 1, b"oops", 4),
        record(STDOUT, 1, b"b"),
    ];
    let stderr = Event::Stderr { id: 1, data: "oops".into() };
    assert_eq!(run(&records).only_events(), [stdout("a"), stderr, stdout("b")]);
}

#[test]
fn end_request_needs_no_empty_stdout_and_gives_both_statuses() {
    for (number, status) in [
        (0, ProtocolStatus::RequestComplete),
        (1, ProtocolStatus::CantMpxConn),
        (2, ProtocolStatus::Overloaded),
        (3, ProtocolStatus::UnknownRole),
    ] {
        let records = [record(STDOUT, 1, b"a"), end_record(number)];
        assert_eq!(run(&records).only_events(), [stdout("a"), end(status)]);
    }
}

#[test]
fn inactive_ids_and_unknown_types_are_ignored() {
    let records = [
        record(STDOUT, 2, b"other"),
        record(99, 1, b"?"),
        end_record(0),
        record(STDOUT, 1, b"late"),
        end_record(0),
    ];
    assert_eq!(run(&records).only_events(), [end(ProtocolStatus::RequestComplete)]);
}

#[test]
fn management_replies_are_events() {
    let records = [record(GET_VALUES_RESULT, 0, b"\x01\x01V7"), record(UNKNOWN_TYPE, 0, b"\x09garbage")];
    let expected = [Event::Values(params(b"\x01\x01V7")), Event::UnknownType(RecordType::GetValues)];
    assert_eq!(run(&records).only_events(), expected);
}

#[test]
fn a_malformed_response_is_an_error() {
    let short = |kind| ProtocolError::ShortBody { kind, len: 1 };
    for (record, error) in [
        (end_record(4), ProtocolError::UnknownProtocolStatus { id: 1, status: 4 }),
        (record(END_REQUEST, 1, b"\0"), short(RecordType::EndRequest)),
        (record(UNKNOWN_TYPE, 0, b"\0"), short(RecordType::UnknownType)),
        (record(GET_VALUES_RESULT, 0, b"\x01"), ProtocolError::TruncatedPair { offset: 0 }),
        (begin(1, RESPONDER, 0), ProtocolError::WrongDirection { id: 1, kind: RecordType::BeginRequest }),
    ] {
        assert_eq!(run(&[record]).error, Some(error));
    }
}

#[test]
fn an_http_response_says_that_this_is_the_web_server() {
    let error = run(&[b"HTTP/1.1 400 Bad Request".to_vec()]).error;
    assert_eq!(error, Some(ProtocolError::HttpServer));
}

#[test]
fn ids_are_checked_before_anything_is_written() {
    let (mut connection, mut out) = (started(Role::Responder), BytesMut::new());
    let mut begin = |id| connection.begin_request(id, Role::Responder, true, PAIRS, &mut out);
    assert_eq!(begin(0), Err(UsageError::ReservedId));
    assert_eq!(begin(1), Err(UsageError::IdInUse { id: 1 }));
    let not_active = Err(UsageError::NotActive { id: 2 });
    assert_eq!(connection.send_input(2, Stream::Stdin, b"x", &mut out), not_active);
    assert_eq!(connection.end_input(2, Stream::Stdin, &mut out), not_active);
    assert_eq!(connection.abort_request(2, &mut out), not_active);
    assert!(out.is_empty());
}

#[test]
fn only_the_open_inputs_of_the_role_can_be_sent() {
    for (role, inputs) in [
        (Role::Authorizer, &[][..]),
        (Role::Responder, &[Stream::Stdin]),
        (Role::Filter, &[Stream::Stdin, Stream::Data]),
    ] {
        let (mut connection, mut out) = (started(role), BytesMut::new());
        for stream in [Stream::Stdout, Stream::Stderr, Stream::Stdin, Stream::Data] {
            let ended = connection.end_input(1, stream, &mut out);
            assert_eq!(ended.is_ok(), inputs.contains(&stream));
            let sent = connection.send_input(1, stream, b"x", &mut out);
            assert_eq!(sent, Err(UsageError::StreamNotOpen { id: 1, stream }));
        }
    }
}

#[test]
fn an_aborted_request_takes_no_input_and_holds_its_id_until_it_ends() {
    let (mut connection, mut out) = (started(Role::Responder), BytesMut::new());
    connection.abort_request(1, &mut out).unwrap();
    assert!(connection.send_input(1, Stream::Stdin, b"x", &mut out).is_err());
    assert!(!connection.is_idle());
    connection.next_event(&mut end_record(0)[..].into()).unwrap();
    assert!(connection.is_idle());
    connection.begin_request(1, Role::Responder, true, PAIRS, &mut out).unwrap();
}
