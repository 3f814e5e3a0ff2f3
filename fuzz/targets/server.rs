//! What a web server sends: the codec's server side, and the worker's saving and restoring of it.
#![no_main]

use bytes::BytesMut;
use fcgi_pm_fuzz::Input;
use fcgi_pm_protocol::server::{Connection, Event, Head, Limits};
use fcgi_pm_protocol::{MAX_RECORD_LEN, ProtocolError, client};

const MAX_PARAMS: usize = 300;
const MAX_REQUESTS: usize = 3;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let input = Input::new(data);
    let outcome = read(&[&input.bytes]);
    assert_eq!(outcome, read(&input.pieces()));
    for event in &outcome.events {
        match event {
            Event::Request(head) => expect_round_trip(head),
            Event::Input { data, .. } => assert!(!data.is_empty()),
            _ => {}
        }
    }
    expect_readable(outcome.replies);
    fcgi_pm::fuzzing::handovers(&input.pieces());
});

#[derive(Debug, Default, PartialEq)]
struct Outcome {
    events: Vec<Event>,
    replies: BytesMut,
    error: Option<ProtocolError>,
}

fn read(pieces: &[&[u8]]) -> Outcome {
    let mut connection = Connection::new(Limits::new().max_params(MAX_PARAMS).max_requests(MAX_REQUESTS));
    let (mut input, mut outcome) = (BytesMut::new(), Outcome::default());
    for piece in pieces {
        input.extend_from_slice(piece);
        while let Some(next) = connection.next_event(&mut input, &mut outcome.replies).transpose() {
            let Ok(event) = next else { return Outcome { error: next.err(), ..outcome } };
            if let Event::InputEnd { id, .. } | Event::Aborted { id, .. } = event {
                connection.end_request(id, 0, &mut outcome.replies).expect("an event of no active request");
            }
            outcome.events.push(event);
        }
        let mut held = BytesMut::new();
        connection.save_partial_heads(&mut held);
        assert!(input.len() < MAX_RECORD_LEN && connection.active().count() <= MAX_REQUESTS);
        assert!(held.len() <= MAX_REQUESTS * (MAX_PARAMS + 32));
    }
    outcome
}

/// The client side writes the head as bytes that give it again.
fn expect_round_trip(head: &Head) {
    assert!(head.id != 0 && head.params.as_bytes().len() <= MAX_PARAMS);
    let mut bytes = BytesMut::new();
    let (id, role, keep_conn) = (head.id, head.role, head.keep_conn);
    client::Connection::new().begin_request(id, role, keep_conn, head.params.iter(), &mut bytes).unwrap();
    let [Event::Request(again)] = &read(&[&bytes]).events[..] else { panic!("{head:?} is not read back") };
    assert_eq!((again.id, again.role, again.keep_conn), (id, role, keep_conn));
    assert!(again.params.iter().eq(head.params.iter()));
}

/// The replies are whole records that the client side accepts.
fn expect_readable(mut replies: BytesMut) {
    let mut client = client::Connection::new();
    while client.next_event(&mut replies).unwrap().is_some() {}
    assert!(replies.is_empty());
}
