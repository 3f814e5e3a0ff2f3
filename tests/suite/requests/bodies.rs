//! Request bodies: whole, unread, short, stalled and large.

use super::App;
use crate::support::noise;
use crate::support::processes::peak_memory;
use crate::support::wire::{Request, STDIN, record, records};

#[test]
fn a_body_is_echoed_exactly_to_a_client_that_reads_only_after_sending() {
    let mut app = App::start(&[]);
    for connect in App::TRANSPORTS {
        for size in [0, 1, 65_535, 65_536, 65_537, 400_000, 5_000_000] {
            let body = noise(size);
            assert!(connect(&app).ask(&Request::post("ok&echo", &body)).unwrap().body() == body, "{size}");
        }
    }
    app.expect_logged(&[]);
}

#[test]
fn no_byte_of_the_response_goes_out_before_the_body_is_in() {
    let app = App::start(&[]);
    let request = Request::post("ok&text=early&touch=flushing&flush&count", &noise(200_000));
    let mut client = app.connect();
    client.send(&request.head()).send(&records(STDIN, 1, &request.body));
    app.wait_for_file("flushing");
    // Records are handled in order, so a response that had been flushed would come first.
    super::expect_open(&mut client);
    assert_eq!(client.send(&record(STDIN, 1, b"")).reply().unwrap().text(), "early200000");
}

#[test]
fn a_refusal_that_reads_nothing_leaves_the_connection_fit_for_the_next_request() {
    let mut app = App::start(&[]);
    for connect in App::TRANSPORTS {
        let mut client = connect(&app);
        let denied =
            client.ask(&Request::post("status=403&text=no", &noise(5_000_000)).keep_alive()).unwrap();
        assert_eq!((denied.status(), denied.text()), (403, "no".into()));
        assert_eq!(client.ask(&Request::post("ok&echo", b"next")).unwrap().text(), "next");
    }
    app.expect_logged(&[]);
}

#[test]
fn the_body_is_what_arrives_when_the_declared_length_is_unknown_or_too_small() {
    let app = App::start(&[]);
    let undeclared = Request { body: b"0123456789".into(), ..Request::get("ok&echo") };
    assert_eq!(app.ask(&undeclared).text(), "0123456789");
    for length in ["", "-1", "many", "0", "3"] {
        assert_eq!(app.ask(&undeclared.clone().param("CONTENT_LENGTH", length)).text(), "0123456789");
    }
}

#[test]
fn a_body_shorter_than_declared_never_passes_for_whole() {
    let mut app = App::start(&[]);
    let short = |query, size| Request::post(query, &noise(size)).param("CONTENT_LENGTH", "900000");
    for query in ["ok&echo", "try-read&ok&text=fine", "try-read&ok&flush"] {
        assert_eq!(app.ask(&short(query, 10)).status(), 400, "{query}");
        app.expect_logged(&["ended after 10 of its declared 900000 bytes"]);
    }
    app.connect().send(&short("ok&echo", 300_000).bytes()).expect_close();
    app.expect_logged(&["ended after 300000 of"]);
    assert_eq!(app.ask(&short("try-read&status=422", 10)).status(), 422);
}

#[test]
fn clients_that_go_quiet_in_a_large_body_are_dropped_and_the_next_is_served() {
    let mut app = App::start(&["-n", "2", "--read-timeout", "1s"]);
    let request = Request::post("ok&count", &noise(200_000));
    let mut quiet = [app.connect(), app.connect()];
    for client in &mut quiet {
        client.send(&[request.head(), records(STDIN, 1, &request.body[..100_000])].concat());
    }
    assert_eq!(app.get("ok&text=third").text(), "third");
    quiet.iter_mut().for_each(|client| client.expect_close());
    app.expect_logged(&["read timeout"; 2]);
}

#[test]
fn a_body_that_cannot_be_spooled_fails_its_own_request_alone() {
    let mut app = App::with_env(&[], &[("TMPDIR", "no-such-directory")]);
    let body = noise(1_000_000);
    assert_eq!(app.ask(&Request::post("ok&flush&count", &body)).status(), 500);
    app.expect_logged(&["cannot spool the body to no-such-directory"]);
    // Neither a handler that keeps up nor one that is done needs the directory.
    assert_eq!(app.ask(&Request::post("ok&count", &body)).number(), 1_000_000);
    assert_eq!(app.ask(&Request::post("status=403", &body)).status(), 403);
}

#[test]
fn memory_stays_flat_through_large_bodies_and_responses() {
    let app = App::start(&[]);
    let body = vec![7; 48 << 20];
    app.ask(&Request::post("ok&echo", &body[..1 << 20]));
    let before = peak_memory(app.workers[0]);
    assert_eq!(app.ask(&Request::post("ok&count", &body)).number(), 48 << 20);
    assert_eq!(app.ask(&Request::post("status=403", &body)).status(), 403);
    assert!(app.ask(&Request::post("ok&echo", &body)).body() == body);
    let growth = peak_memory(app.workers[0]).saturating_sub(before);
    assert!(growth < 4096, "it grew by {growth} KiB");
}
