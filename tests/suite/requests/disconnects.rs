//! Clients that hang up or abort.

use std::net::Shutdown;
use std::time::Instant;

use super::{App, expect_open};
use crate::support::wire::{ABORT, END, Request, STDIN, record, records};
use crate::support::{TIMEOUT, noise};

#[test]
fn a_hang_up_at_any_point_of_a_request_costs_one_log_line() {
    let mut app = App::start(&[]);
    let bytes = Request::post("ok&echo", b"body").bytes();
    for cut in 1..bytes.len() {
        app.connect().send(&bytes[..cut]);
        app.expect_logged(&["client disconnected"]);
    }
}

#[test]
fn a_hang_up_in_a_large_body_or_response_costs_one_log_line() {
    let mut app = App::start(&[]);
    for connect in App::TRANSPORTS {
        for query in ["ok&count", "ok&echo", "status=403", "try-read&ok&text=fine"] {
            connect(&app).send(&Request::get(query).head()).send(&records(STDIN, 1, &noise(500_000)));
            app.expect_logged(&["client disconnected"]);
        }
        connect(&app).send(&Request::get("ok&endless").bytes()).record().unwrap();
        app.expect_logged(&["client disconnected"]);
    }
}

#[test]
fn a_close_before_or_between_requests_is_not_logged() {
    let mut app = App::start(&[]);
    for connect in App::TRANSPORTS {
        drop(connect(&app));
        connect(&app).ask(&Request::get("ok").keep_alive()).unwrap();
        // lighttpd and HAProxy disconnect as soon as they have the declared length.
        let mut client = connect(&app);
        client.send(&Request::get("length=1&text=a&flush&await-gone").bytes()).record().unwrap();
    }
    app.wait_until_parked();
    app.expect_logged(&[]);
}

#[test]
fn a_client_that_only_stops_sending_gets_its_response() {
    let app = App::start(&[]);
    for connect in App::TRANSPORTS {
        let mut client = connect(&app);
        client.send(&Request::get("ok&blocks=100").bytes()).socket.shutdown(Shutdown::Write).unwrap();
        assert_eq!(client.reply().unwrap().body().len(), 5_000_000);
    }
}

#[test]
fn a_handler_learns_that_its_client_has_gone_and_may_just_return() {
    let mut app = App::start(&[]);
    for (round, connect) in App::TRANSPORTS.into_iter().enumerate() {
        assert_eq!(connect(&app).ask(&Request::get("ok&gone")).unwrap().text(), "false");
        for ending in ["", "err"] {
            let mark = format!("waiting-{round}{ending}");
            let mut client = connect(&app);
            client.send(&Request::get(&format!("touch={mark}&await-gone&{ending}")).bytes());
            app.wait_for_file(&mark);
            drop(client);
            app.expect_logged(&["client disconnected"]);
        }
    }
}

#[test]
fn an_endless_response_to_head_ends_when_the_client_disconnects() {
    let mut app = App::start(&[]);
    for connect in App::TRANSPORTS {
        let request = Request::get("ok&endless").param("REQUEST_METHOD", "HEAD");
        let (.., header) = connect(&app).send(&request.bytes()).record().unwrap();
        assert_eq!(header, b"Content-Type: text/plain\r\n\r\n");
        app.expect_logged(&[]);
    }
}

#[test]
fn an_aborted_request_is_ended_at_any_stage_and_the_connection_lives_on() {
    let mut app = App::start(&[]);
    let mut client = app.connect();
    let upload = Request::get("ok&count").keep_alive();
    let stages = [
        upload.begin(),
        upload.head(),
        [upload.head(), records(STDIN, 1, &noise(300_000))].concat(),
        Request::get("await-gone").keep_alive().bytes(),
    ];
    for sent in stages {
        assert_eq!(client.send(&sent).send(&record(ABORT, 1, b"")).reply().unwrap().status(), 499);
        app.expect_logged(&["aborted"]);
        assert_eq!(client.ask(&Request::get("ok&text=next").keep_alive()).unwrap().text(), "next");
    }
    // One that comes too late is ignored.
    expect_open(client.send(&record(ABORT, 1, b"")));
}

#[test]
fn an_abort_and_then_a_close_cost_one_log_line() {
    let mut app = App::start(&[]);
    let request = Request::get("await=closed&ok&count").keep_alive();
    app.connect().send(&[request.head(), records(STDIN, 1, &noise(70_000)), record(ABORT, 1, b"")].concat());
    app.write("closed", "");
    app.expect_logged(&["aborted"]);
}

#[test]
fn an_abort_ends_a_response_that_is_being_read_as_fast_as_it_is_written() {
    let mut app = App::start(&[]);
    let mut client = app.connect();
    client.send(&[Request::get("ok&endless").keep_alive().bytes(), record(ABORT, 1, b"")].concat());
    let deadline = Instant::now() + TIMEOUT;
    while client.record().unwrap().0 != END {
        assert!(Instant::now() < deadline, "the response goes on");
    }
    expect_open(&mut client);
    app.expect_logged(&["aborted"]);
}
