use bytes::BytesMut;
use fcgi_pm_protocol::server::{Connection, Event, Head, Limits, Refusal};
use fcgi_pm_protocol::{ProtocolError, RecordType, Role, Stream, UsageError};

use crate::support::*;

fn run(limits: Limits, records: &[Vec<u8>]) -> Outcome<Event> {
    three_ways(|| server(limits), &records.concat())
}

#[track_caller]
fn events(records: &[Vec<u8>]) -> Vec<Event> {
    run(Limits::new(), records).only_events()
}

#[track_caller]
fn error(records: &[Vec<u8>]) -> ProtocolError {
    run(Limits::new(), records).error.unwrap()
}

#[track_caller]
fn receive(connection: &mut Connection, records: &[Vec<u8>]) -> Vec<Event> {
    let parser = |input: &mut _, replies: &mut _| connection.next_event(input, replies);
    feed(parser, [&records.concat()[..]]).0.only_events()
}

/// A request with no params, up to its input.
fn head(id: u16, role: u16) -> Vec<u8> {
    [begin(id, role, 1), record(PARAMS, id, b"")].concat()
}

fn input(id: u16, stream: Stream, data: &'static str) -> Event {
    Event::Input { id, stream, data: data.into() }
}

fn input_end(id: u16, stream: Stream) -> Event {
    Event::InputEnd { id, stream }
}

fn refused(id: u16, reason: Refusal) -> Event {
    Event::Refused { id, keep_conn: true, reason }
}

#[test]
fn a_post_with_a_name_split_across_records_is_read() {
    let bytes = b"\x01\x01\x00\x01\x00\x08\x00\x00\x00\x01\x00\0\0\0\0\0\
                  \x01\x04\x00\x01\x00\x05\x03\x00\x0b\x02SER\0\0\0\
                  \x01\x04\x00\x01\x00\x0a\x00\x00VER_PORT80\
                  \x01\x04\x00\x01\x00\x00\x00\x00\
                  \x01\x05\x00\x01\x00\x0c\x00\x00quantity=100\
                  \x01\x05\x00\x01\x00\x00\x00\x00";
    let params = params(b"\x0b\x02SERVER_PORT80");
    let expected = [
        Event::Request(Head { id: 1, role: Role::Responder, keep_conn: false, params }),
        input(1, Stream::Stdin, "quantity=100"),
        input_end(1, Stream::Stdin),
    ];
    assert_eq!(events(&[bytes.to_vec()]), expected);
}

#[test]
fn only_the_lowest_flag_keeps_the_connection() {
    for (flags, keep_conn) in [(0xfe, false), (0xff, true)] {
        let events = events(&[begin(1, RESPONDER, flags), record(ABORT_REQUEST, 1, b"")]);
        assert_eq!(events, [Event::Aborted { id: 1, keep_conn }]);
    }
}

#[test]
fn twenty_kilobytes_of_params_are_the_same_wherever_they_are_cut() {
    let mut pairs = Vec::new();
    for name_len in [0, 127, 128] {
        pairs.extend([0, 127, 128].map(|len| (vec![b'n'; name_len], vec![b'v'; len])));
    }
    pairs.push((b"HTTP_COOKIE".to_vec(), (0..19_000).map(|index| index as u8).collect()));
    let encoded: Vec<u8> = pairs.iter().flat_map(|(name, value)| pair(name, value)).collect();
    assert!(params(&encoded).iter().eq(pairs.iter().map(|(name, value)| (&name[..], &value[..]))));

    let expected = [request(1, Role::Responder, &encoded)];
    for cut in 1..encoded.len() {
        let padding = (cut % 256) as u8;
        let records = [
            begin(1, RESPONDER, 1),
            padded(PARAMS, 1, &encoded[..cut], padding),
            padded(PARAMS, 1, &encoded[cut..], 255 - padding),
            padded(PARAMS, 1, b"", padding),
        ];
        assert_eq!(receive(&mut Connection::new(Limits::new()), &records), expected);
    }

    let mut records = vec![begin(1, RESPONDER, 1)];
    records.extend(encoded.chunks(1).map(|byte| record(PARAMS, 1, byte)));
    records.push(record(PARAMS, 1, b""));
    assert_eq!(events(&records), expected);
}

#[test]
fn params_in_one_record_are_not_copied_and_the_buffer_is_reused() {
    let bytes = [begin(1, RESPONDER, 1), record(PARAMS, 1, b"\x01\x01A1"), record(PARAMS, 1, b"")];
    let bytes = bytes.concat();
    let mut connection = Connection::new(Limits::new());
    let (mut input, mut out) = (BytesMut::with_capacity(256), BytesMut::new());
    let memory = input.spare_capacity_mut().as_ptr_range();
    for _ in 0..100 {
        input.extend_from_slice(&bytes);
        let Ok(Some(Event::Request(head))) = connection.next_event(&mut input, &mut out) else {
            panic!("no request");
        };
        assert!(memory.contains(&head.params.as_bytes().as_ptr().cast()));
        connection.end_request(1, 0, &mut out).unwrap();
    }
}

#[test]
fn interleaved_requests_are_kept_apart() {
    let records = [
        begin(1, RESPONDER, 1),
        record(PARAMS, 1, b"\x01\x01"),
        begin(3, RESPONDER, 1),
        record(PARAMS, 3, b"\x01\x01B2"),
        record(PARAMS, 1, b"A1"),
        record(PARAMS, 3, b""),
        record(STDIN, 3, b"three"),
        record(PARAMS, 1, b""),
        record(STDIN, 1, b""),
    ];
    let expected = [
        request(3, Role::Responder, b"\x01\x01B2"),
        input(3, Stream::Stdin, "three"),
        request(1, Role::Responder, b"\x01\x01A1"),
        input_end(1, Stream::Stdin),
    ];
    assert_eq!(events(&records), expected);
}

#[test]
fn a_filter_reads_stdin_and_data() {
    let records = [head(1, FILTER), record(STDIN, 1, b""), record(DATA, 1, b"file"), record(DATA, 1, b"")];
    let expected = [
        request(1, Role::Filter, b""),
        input_end(1, Stream::Stdin),
        input(1, Stream::Data, "file"),
        input_end(1, Stream::Data),
    ];
    assert_eq!(events(&records), expected);
}

#[test]
fn inputs_that_the_role_lacks_are_ignored() {
    for (number, role, kind) in [
        (AUTHORIZER, Role::Authorizer, STDIN),
        (AUTHORIZER, Role::Authorizer, DATA),
        (RESPONDER, Role::Responder, DATA),
    ] {
        let records = [head(1, number), record(kind, 1, b""), record(kind, 1, b"x")];
        assert_eq!(events(&records), [request(1, role, b"")]);
    }
}

#[test]
fn records_for_inactive_ids_are_ignored() {
    let records: Vec<_> = (2..=255).map(|kind| padded(kind, 9, b"stray", 3)).collect();
    assert_eq!(events(&records), []);
}

#[test]
fn unknown_types_and_repeated_ends_do_not_disturb_a_request() {
    let records = [
        head(1, RESPONDER),
        record(99, 1, b"?"),
        record(PARAMS, 1, b""),
        record(STDIN, 1, b""),
        record(STDIN, 1, b""),
    ];
    assert_eq!(events(&records), [request(1, Role::Responder, b""), input_end(1, Stream::Stdin)]);
}

#[test]
fn ending_a_request_closes_stdout_and_works_once() {
    let mut connection = Connection::new(Limits::new());
    receive(&mut connection, &[head(1, RESPONDER)]);
    assert_eq!(
        written(|out| connection.end_request(1, 938, out).unwrap()),
        b"\x01\x06\x00\x01\0\0\0\0\x01\x03\x00\x01\x00\x08\0\0\x00\x00\x03\xaa\0\0\0\0"
    );
    assert!(connection.is_idle());
    let mut out = BytesMut::new();
    assert_eq!(connection.end_request(1, 0, &mut out), Err(UsageError::NotActive { id: 1 }));
    assert!(out.is_empty());
}

#[test]
fn an_id_is_reused_after_an_early_response_and_stray_stdin() {
    let mut connection = Connection::new(Limits::new());
    receive(&mut connection, &[head(1, RESPONDER), record(STDIN, 1, b"start")]);
    connection.end_request(1, 0, &mut BytesMut::new()).unwrap();
    let events = receive(&mut connection, &[record(STDIN, 1, b"stray"), head(1, RESPONDER)]);
    assert_eq!(events, [request(1, Role::Responder, b"")]);
}

#[test]
fn an_aborted_request_is_silent_but_stays_active() {
    for start in [begin(1, RESPONDER, 1), head(1, RESPONDER)] {
        let mut records = vec![start, record(ABORT_REQUEST, 1, b"")];
        for kind in [PARAMS, STDIN, ABORT_REQUEST] {
            records.extend([record(kind, 1, b"x"), record(kind, 1, b"")]);
        }
        let mut events = events(&records);
        events.retain(|event| !matches!(event, Event::Request(_)));
        assert_eq!(events, [Event::Aborted { id: 1, keep_conn: true }]);

        let mut connection = Connection::new(Limits::new());
        receive(&mut connection, &records);
        assert!(connection.active().eq([1]));
        connection.end_request(1, 0, &mut BytesMut::new()).unwrap();
    }
}

#[test]
fn reset_forgets_the_requests_and_keeps_the_limits() {
    let mut connection = Connection::new(Limits::new().max_requests(1));
    receive(&mut connection, &[begin(1, RESPONDER, 1)]);
    connection.reset();
    assert!(connection.is_idle());
    let events = receive(&mut connection, &[begin(1, RESPONDER, 1), begin(2, RESPONDER, 1)]);
    assert_eq!(events, [refused(2, Refusal::TooManyRequests { limit: 1 })]);
}

#[test]
fn params_of_exactly_the_limit_are_accepted() {
    let records = [begin(1, RESPONDER, 1), record(PARAMS, 1, b"\x01\x01A1"), record(PARAMS, 1, b"")];
    let events = run(Limits::new().max_params(4), &records).only_events();
    assert_eq!(events, [request(1, Role::Responder, b"\x01\x01A1")]);
}

#[test]
fn params_are_refused_as_soon_as_they_pass_the_limit() {
    let limits = Limits::new().max_params(4);
    let refusal = refused(1, Refusal::ParamsTooLarge { limit: 4 });
    let mut records = vec![begin(1, RESPONDER, 1), record(PARAMS, 1, b"\x01\x09A"), record(PARAMS, 1, b"12")];
    assert_eq!(run(limits, &records).only_events(), std::slice::from_ref(&refusal));

    records.extend([
        record(PARAMS, 1, b"3"),
        record(PARAMS, 1, b""),
        record(STDIN, 1, b"x"),
        head(1, RESPONDER),
    ]);
    assert_eq!(run(limits, &records).only_events(), [refusal, request(1, Role::Responder, b"")]);
}

#[test]
fn an_unknown_role_is_refused() {
    for role in [0, 4, 0x0101] {
        let records = [head(1, role), record(STDIN, 1, b"")];
        assert_eq!(events(&records), [refused(1, Refusal::UnknownRole(role))]);
    }
}

#[test]
fn the_seventeenth_request_is_refused_by_default() {
    let records: Vec<_> = (1..=17).map(|id| begin(id, RESPONDER, 1)).collect();
    assert_eq!(events(&records), [refused(17, Refusal::TooManyRequests { limit: 16 })]);
}

#[test]
fn a_bad_begin_request_is_an_error() {
    assert_eq!(error(&[begin(0, RESPONDER, 0)]), ProtocolError::ReservedId);
    assert_eq!(error(&[head(1, RESPONDER), begin(1, RESPONDER, 0)]), ProtocolError::IdInUse { id: 1 });
    assert_eq!(
        error(&[padded(BEGIN_REQUEST, 1, b"\0\x01\0\0\0\0\0", 1)]),
        ProtocolError::ShortBody { kind: RecordType::BeginRequest, len: 7 }
    );
}

#[test]
fn a_pair_that_outruns_the_stream_is_an_error() {
    let records =
        [begin(1, RESPONDER, 1), record(PARAMS, 1, b"\x01\xff\xff\xff\xffA"), record(PARAMS, 1, b"")];
    assert_eq!(error(&records), ProtocolError::TruncatedPair { offset: 0 });
}

#[test]
fn input_before_the_end_of_params_is_an_error() {
    for (kind, stream) in [(STDIN, Stream::Stdin), (DATA, Stream::Data)] {
        let records = [begin(1, FILTER, 1), record(kind, 1, b"")];
        assert_eq!(error(&records), ProtocolError::InputBeforeParams { id: 1, stream });
    }
}

#[test]
fn data_after_the_end_of_its_stream_is_an_error() {
    for kind in [PARAMS, STDIN, DATA] {
        let records = [head(1, FILTER), record(kind, 1, b""), record(kind, 1, b"x")];
        assert_eq!(error(&records), ProtocolError::DataAfterEnd { id: 1, kind: kind.into() });
    }
}

#[test]
fn records_that_only_an_application_sends_are_errors() {
    for kind in [STDOUT, STDERR, END_REQUEST, GET_VALUES_RESULT, UNKNOWN_TYPE] {
        let records = [head(1, RESPONDER), record(kind, 1, b"")];
        assert_eq!(error(&records), ProtocolError::WrongDirection { id: 1, kind: kind.into() });
    }
}

#[test]
fn get_values_gives_each_known_name_once() {
    let names = ["FCGI_MPXS_CONNS", "OTHER", "FCGI_MAX_REQS", "FCGI_MPXS_CONNS", "FCGI_MAX_CONNS"];
    let query = names.map(|name| pair(name.as_bytes(), b"")).concat();
    assert_eq!(
        run(Limits::new().max_connections(32), &[record(GET_VALUES, 0, &query)]).replies,
        b"\x01\x0a\x00\x00\x00\x35\x03\x00\
          \x0f\x01FCGI_MPXS_CONNS0\x0d\x02FCGI_MAX_REQS32\x0e\x02FCGI_MAX_CONNS32\0\0\0"[..]
    );
}

#[test]
fn get_values_gets_a_reply_inside_a_request_even_with_nothing_to_say() {
    let records = [begin(1, RESPONDER, 1), record(GET_VALUES, 0, b""), record(PARAMS, 1, b"")];
    let outcome = run(Limits::new(), &records);
    assert_eq!(outcome.replies, b"\x01\x0a\0\0\0\0\0\0"[..]);
    assert_eq!(outcome.events, [request(1, Role::Responder, b"")]);
}

#[test]
fn a_malformed_get_values_is_an_error() {
    assert_eq!(error(&[record(GET_VALUES, 0, b"\x05\x00A")]), ProtocolError::TruncatedPair { offset: 0 });
}

#[test]
fn other_management_records_get_unknown_type() {
    for kind in [0, STDIN, 12, 255] {
        let replies = run(Limits::new(), &[record(kind, 0, b"?")]).replies;
        assert_eq!(replies, [1, 11, 0, 0, 0, 8, 0, 0, kind, 0, 0, 0, 0, 0, 0, 0][..]);
    }
}

#[test]
fn only_requests_that_await_params_are_saved() {
    let mut connection = Connection::new(Limits::new());
    let records = [
        head(1, RESPONDER),
        begin(2, RESPONDER, 1),
        record(ABORT_REQUEST, 2, b""),
        begin(3, FILTER, 1),
        record(PARAMS, 3, b"\x01\x01A"),
        begin(4, AUTHORIZER, 0),
    ];
    receive(&mut connection, &records);
    assert_eq!(
        written(|out| connection.save_partial_heads(out)),
        b"\x01\x01\x00\x03\x00\x08\0\0\x00\x03\x01\0\0\0\0\0\
          \x01\x04\x00\x03\x00\x03\x05\0\x01\x01A\0\0\0\0\0\
          \x01\x01\x00\x04\x00\x08\0\0\x00\x02\x00\0\0\0\0\0"
    );
}
