use bytes::BytesMut;
use fastrand::Rng;
use fcgi_pm_protocol::server::{Connection, Event, Limits};
use fcgi_pm_protocol::{Role, Stream, client};

use crate::support::*;

/// Runs a case for each seed. The output of a failed test ends with the seed that failed.
fn for_seeds(count: u64, case: impl Fn(&mut Rng)) {
    for seed in 0..count {
        println!("seed {seed}");
        case(&mut Rng::with_seed(seed));
    }
}

fn random_bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// Bytes whose length is often near a boundary of the encoding.
fn awkward_bytes(rng: &mut Rng) -> Vec<u8> {
    let len = match rng.u8(..20) {
        0 => rng.usize(65_500..65_560),
        1 => rng.usize(..100_000),
        2..6 => rng.usize(126..130),
        _ => rng.usize(..20),
    };
    random_bytes(rng, len)
}

/// Cuts `bytes` into pieces of 1 to `max` bytes.
fn split<'a>(rng: &mut Rng, mut bytes: &'a [u8], max: usize) -> Vec<&'a [u8]> {
    let mut pieces = Vec::new();
    while !bytes.is_empty() {
        let (piece, rest) = bytes.split_at(rng.usize(1..=max.min(bytes.len())));
        pieces.push(piece);
        bytes = rest;
    }
    pieces
}

/// Mostly well-framed records in no sensible order, so that parsing gets past the first header.
fn garbage(rng: &mut Rng) -> Vec<u8> {
    let mut bytes = Vec::new();
    for _ in 0..rng.usize(..30) {
        let id = rng.u16(..4);
        let content: Vec<u8> = (0..rng.usize(..12)).map(|_| rng.u8(..3)).collect();
        bytes.extend(match rng.u8(..8) {
            0 => begin(id.max(1), rng.u16(..5), rng.u8(..)),
            1 | 2 => record(PARAMS, id, b""),
            3 => record(rng.u8(..14), id, b""),
            _ => padded(rng.u8(..14), id, &content, rng.u8(..9)),
        });
    }
    for _ in 0..rng.usize(..3).min(bytes.len()) {
        let index = rng.usize(..bytes.len());
        bytes[index] = rng.u8(..);
    }
    bytes
}

/// Hands the connection to a fresh one at `cut`, and returns the events of both.
fn resume_at(bytes: &[u8], cut: usize) -> Vec<Event> {
    let mut first = Connection::new(Limits::new());
    let parser = |input: &mut _, replies: &mut _| first.next_event(input, replies);
    let (before, unconsumed) = feed(parser, [&bytes[..cut]]);
    let saved = written(|out| first.save_partial_heads(out));
    let (after, _) = feed(server(Limits::new()), [&saved[..], &unconsumed, &bytes[cut..]]);
    before.only_events().into_iter().chain(after.only_events()).collect()
}

#[test]
fn what_a_client_sends_is_what_the_server_reads_however_it_is_split() {
    for_seeds(200, |rng| {
        let (id, keep_conn) = (rng.u16(1..), rng.bool());
        let pairs: Vec<_> = (0..rng.usize(..8)).map(|_| (awkward_bytes(rng), awkward_bytes(rng))).collect();
        let inputs = [Stream::Stdin, Stream::Data].map(|stream| (stream, awkward_bytes(rng)));
        let (mut client, mut out) = (client::Connection::new(), BytesMut::new());
        client.begin_request(id, Role::Filter, keep_conn, pairs.clone(), &mut out).unwrap();
        for (stream, data) in &inputs {
            client.send_input(id, *stream, data, &mut out).unwrap();
            client.end_input(id, *stream, &mut out).unwrap();
        }

        let (outcome, left) = feed(server(Limits::new()), split(rng, &out, 500));
        assert!(left.is_empty());
        let mut events = outcome.only_events().into_iter();
        let Some(Event::Request(head)) = events.next() else {
            panic!("no request");
        };
        assert_eq!((head.id, head.role, head.keep_conn), (id, Role::Filter, keep_conn));
        assert!(head.params.iter().eq(pairs.iter().map(|(name, value)| (&name[..], &value[..]))));
        let (mut read, mut current) = (Vec::new(), Vec::new());
        for event in events {
            match event {
                Event::Input { data, .. } => current.extend_from_slice(&data),
                Event::InputEnd { stream, .. } => read.push((stream, std::mem::take(&mut current))),
                other => panic!("unexpected {other:?}"),
            }
        }
        assert_eq!(read, inputs);
    });
}

#[test]
fn garbage_never_panics_and_means_the_same_however_it_is_split() {
    let limits = Limits::new().max_params(16).max_requests(2);
    for_seeds(5000, |rng| {
        let bytes = garbage(rng);
        let pieces = split(rng, &bytes, 20);
        assert_eq!(feed(server(limits), [&bytes[..]]).0, feed(server(limits), pieces.clone()).0);
        let client = crate::client::client;
        assert_eq!(feed(client(), [&bytes[..]]).0, feed(client(), pieces).0);
    });
}

#[test]
fn a_connection_used_after_an_error_does_not_panic() {
    for_seeds(2000, |rng| {
        let (mut input, mut out) = (BytesMut::from(&garbage(rng)[..]), BytesMut::new());
        let mut connection = Connection::new(Limits::new());
        for _ in 0..40 {
            let _ = connection.next_event(&mut input, &mut out);
            let _ = connection.end_request(rng.u16(..20), 0, &mut out);
            connection.save_partial_heads(&mut out);
        }
    });
}

#[test]
fn interleaved_heads_resume_at_any_cut() {
    for_seeds(20, |rng| {
        let mut queues = Vec::new();
        for id in 1..=3 {
            let len = rng.usize(..200);
            let encoded = [pair(b"A", &random_bytes(rng, len)), pair(b"B", b"")].concat();
            let mut records = vec![begin(id, rng.u16(1..=3), rng.u8(..))];
            for piece in split(rng, &encoded, 60) {
                records.push(padded(PARAMS, id, piece, rng.u8(..9)));
            }
            records.push(record(PARAMS, id, b""));
            queues.push(records.into_iter());
        }
        let mut bytes = Vec::new();
        while queues.iter().any(|queue| queue.len() > 0) {
            bytes.extend(queues[rng.usize(..3)].next().unwrap_or_default());
        }

        let expected = feed(server(Limits::new()), [&bytes[..]]).0.only_events();
        assert_eq!(expected.len(), 3);
        for cut in 0..=bytes.len() {
            assert_eq!(resume_at(&bytes, cut), expected, "cut at {cut}");
        }
    });
}

#[test]
fn a_head_longer_than_a_record_resumes() {
    for_seeds(20, |rng| {
        let encoded = pair(b"A", &random_bytes(rng, 200_000));
        let mut bytes = begin(1, RESPONDER, 1);
        for piece in encoded.chunks(65_535).chain([&[][..]]) {
            bytes.extend(record(PARAMS, 1, piece));
        }
        let events = resume_at(&bytes, rng.usize(..bytes.len()));
        assert_eq!(events, [request(1, Role::Responder, &encoded)]);
    });
}
