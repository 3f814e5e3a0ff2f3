//! What is not FastCGI. Each case costs its own connection and one log line.

use super::{App, expect_open};
use crate::support::noise;
use crate::support::processes::peak_memory;
use crate::support::wire::{
    ABORT, BEGIN, GET_VALUES, PARAMS, Request, STDIN, STDOUT, record, records, stream,
};

#[test]
fn a_malformed_connection_is_closed_and_its_cause_is_named() {
    let mut app = App::start(&[]);
    let request = Request::get("ok&count").keep_alive();
    let (begin, head) = (request.begin(), request.head());
    let after = |start: &[u8], rest: Vec<u8>| [start, &rest].concat();
    let in_large_body = after(&head, records(STDIN, 1, &noise(200_000)));
    let cases = [
        (b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n".to_vec(), "looks like HTTP"),
        (after(b"POST / HTTP/1.1\r\n\r\n", noise(2_000_000)), "looks like HTTP"),
        (b"\x16\x03\x01\x02\x00\x01".to_vec(), "TLS"),
        (vec![2; 16], "version 2"),
        (after(&[0x87], request.bytes()), "version 135"),
        (record(BEGIN, 1, &[0, 1]), "needs a body of 8 bytes"),
        (Request { id: 0, ..request.clone() }.begin(), "id 0"),
        (after(&begin, begin.clone()), "still active"),
        (after(&begin, stream(PARAMS, 1, &[0xff; 8])), "runs past the end"),
        (after(&begin, stream(PARAMS, 1, b"\x04\x09NAMEcut")), "runs past the end"),
        (record(GET_VALUES, 0, &[0xff; 8]), "runs past the end"),
        (after(&begin, record(STDIN, 1, b"early")), "before the end of PARAMS"),
        (after(&head, record(PARAMS, 1, b"\x01\x01ab")), "after its closing record"),
        (after(&head, record(STDOUT, 1, b"backwards")), "may only receive"),
        (after(&in_large_body, vec![0; 8]), "version 0"),
        (after(&in_large_body, begin.clone()), "still active"),
    ];
    let mut bystander = app.connect();
    bystander.ask(&request).unwrap();
    for connect in App::TRANSPORTS {
        for (bytes, cause) in &cases {
            connect(&app).send(bytes).expect_close();
            app.expect_logged(&[cause]);
        }
    }
    expect_open(&mut bystander);
}

#[test]
fn a_request_that_stalls_is_dropped_at_the_read_timeout() {
    let mut app = App::start(&["--read-timeout", "1s"]);
    let small = Request::post("ok", b"body").bytes();
    // Too much to be parked, so the worker itself must give up.
    let large = Request::get("ok").param("FILL", noise(300_000)).bytes();
    let stalls = [&small[..3], &small[..30], &small[..small.len() - 8], &large[..290_000]];
    let clients = stalls.map(|bytes| {
        let mut client = app.connect();
        client.send(bytes);
        client
    });
    clients.into_iter().for_each(|mut client| client.expect_close());
    app.expect_logged(&["read timeout"; 4]);
}

#[test]
fn a_stream_of_aborted_requests_costs_one_log_line() {
    let mut app = App::start(&[]);
    let bytes = [Request::get("").keep_alive().begin(), record(ABORT, 1, b"")].concat().repeat(5000);
    let replies = super::converse(&mut app.connect(), &bytes, 5000);
    assert!(replies.iter().all(|reply| reply.status() == 499));
    app.expect_logged(&["aborted"]);
}

#[test]
fn records_for_no_request_are_skipped_in_flat_memory() {
    let mut app = App::start(&[]);
    let (before, stray) = (peak_memory(app.workers[0]), records(STDIN, 9, &noise(1 << 20)));
    let mut client = app.connect();
    for _ in 0..48 {
        client.send(&stray);
    }
    assert_eq!(client.ask(&Request::get("ok")).unwrap().status(), 200);
    assert!(peak_memory(app.workers[0]) < before + 4096);
    app.expect_logged(&[]);
}

#[test]
fn a_client_that_asks_and_never_reads_is_dropped_in_flat_memory() {
    let mut app = App::start(&["--write-timeout", "500ms"]);
    let before = peak_memory(app.workers[0]);
    let questions = record(GET_VALUES, 0, b"\x0f\x00FCGI_MPXS_CONNS").repeat(1_000_000);
    assert!(std::io::Write::write_all(&mut app.connect().socket, &questions).is_err());
    assert!(peak_memory(app.workers[0]) < before + 4096);
    app.expect_logged(&["write timeout"]);
}
