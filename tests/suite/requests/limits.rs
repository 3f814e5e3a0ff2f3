//! Requests that are too large.

use super::App;
use crate::support::noise;
use crate::support::wire::{Request, pairs};

#[test]
fn params_are_taken_up_to_a_mebibyte_and_get_431_beyond() {
    let mut app = App::start(&[]);
    let sized = |size: usize| {
        let filled = |length| Request::get("ok").param("FILL", noise(length)).keep_alive();
        filled(size - (pairs(&filled(128).params).len() - 128))
    };
    for connect in App::TRANSPORTS {
        let mut client = connect(&app);
        for size in [(1 << 20) + 1, 3 << 20] {
            assert_eq!(client.ask(&sized(size)).unwrap().status(), 431);
            assert_eq!(client.ask(&sized(1 << 20)).unwrap().status(), 200);
            app.expect_logged(&["431"]);
        }
    }
}

#[test]
fn a_body_over_the_limit_gets_413_whether_or_not_it_was_declared_or_read() {
    let mut app = App::start(&["--max-body", "200000"]);
    for connect in App::TRANSPORTS {
        let mut client = connect(&app);
        for (query, length) in [("ok", "900000"), ("ok", ""), ("ok&count", "-1"), ("ok&echo", "5")] {
            let large = Request::post(query, &noise(900_000)).param("CONTENT_LENGTH", length);
            assert_eq!(client.ask(&large.keep_alive()).unwrap().status(), 413, "{query}");
            assert_eq!(
                client.ask(&Request::post("ok&count", &noise(200_000)).keep_alive()).unwrap().number(),
                200_000
            );
            app.expect_logged(&["larger than max-body"]);
        }
    }
}

#[test]
fn an_absurd_declared_length_gets_413_before_any_body() {
    let mut app = App::start(&[]);
    for length in ["1073741825", "99999999999999999999999999"] {
        let request = Request::get("ok").param("CONTENT_LENGTH", length);
        assert_eq!(app.connect().send(&request.head()).reply().unwrap().status(), 413);
        app.expect_logged(&["413"]);
    }
}

#[test]
fn a_refused_client_can_send_all_of_its_request_before_it_reads() {
    let mut app = App::start(&["--max-body", "1000", "--max-params", "1000"]);
    let filler = noise(5_000_000);
    for connect in App::TRANSPORTS {
        for (request, status) in
            [(Request::post("ok", &filler), 413), (Request::get("ok").param("A", &filler), 431)]
        {
            let mut client = connect(&app);
            assert_eq!(client.ask(&request).unwrap().status(), status);
            client.expect_close();
            app.expect_logged(&[&status.to_string()]);
        }
    }
}

#[test]
fn a_refused_client_that_disconnects_in_mid_record_costs_no_second_log_line() {
    let mut app = App::start(&["--max-body", "1000"]);
    let bytes = Request::post("ok", &noise(2000)).keep_alive().bytes();
    let mut client = app.connect();
    assert_eq!(client.send(&bytes[..1000]).reply().unwrap().status(), 413);
    app.wait_until_parked();
    drop(client);
    app.wait_until_parked();
    app.expect_logged(&["413"]);
}

#[test]
fn a_stalled_request_with_nowhere_to_wait_gets_503_and_holds_no_worker() {
    let app = App::start(&["--max-connections", "1"]);
    let request = Request::post("ok&echo", b"body").keep_alive();
    let mut parked = app.connect();
    parked.ask(&request).unwrap();
    // The worker is kept busy until the head is there: a connection that has sent none is just closed.
    parked.send(&Request::get("touch=busy&await=go&ok").keep_alive().bytes());
    app.wait_for_file("busy");
    let mut surplus = app.connect();
    surplus.send(&request.head());
    app.write("go", "");
    assert_eq!(surplus.reply().unwrap().status(), 503);
    surplus.expect_close();
    assert_eq!(parked.reply().unwrap().status(), 200);
    assert_eq!(parked.ask(&request).unwrap().text(), "body");
}
