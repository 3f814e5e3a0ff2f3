//! Handlers that fail, work on after the response, or start other programs.

use std::io::ErrorKind;
use std::process::Command;

use super::App;
use crate::support::noise;
use crate::support::pool::Pool;
use crate::support::wire::{Client, Request};

fn explicit_loop() -> App {
    App::with_env(&[], &[("EXPLICIT_LOOP", "1")])
}

/// Reads the flushed start of a response, lets the handler go on, and returns how the reply ends.
fn break_midway(app: &App, mut client: Client, step: &str) -> ErrorKind {
    let _ = std::fs::remove_file(app.path("go"));
    client.send(&Request::get(&format!("ok&text=part&flush&await=go&{step}")).keep_alive().bytes());
    assert!(client.record().unwrap().2.ends_with(b"part"));
    app.write("go", "");
    client.reply().unwrap_err().kind()
}

#[test]
fn the_example_of_the_explicit_loop_responds_and_stops() {
    let mut pool = Pool::start("hello", &["-n", "1"]);
    assert_eq!(pool.get("").text(), "Hello from worker 1\n");
    pool.stop();
}

#[test]
fn a_failure_before_the_first_byte_is_a_bare_500_on_a_connection_that_lives_on() {
    let served = [("ok&text=part&err", "told to fail"), ("", "wrote no response")];
    let explicit = [("ok&text=part&err", "dropped without finish()"), ("", "wrote no response")];
    for (mut app, cases) in [(App::start(&[]), served), (explicit_loop(), explicit)] {
        for connect in App::TRANSPORTS {
            let mut client = connect(&app);
            for (query, cause) in cases {
                let reply = client.ask(&Request::post(query, &noise(300_000)).keep_alive()).unwrap();
                assert_eq!((reply.status(), reply.body()), (500, &b""[..]));
                app.expect_logged(&[cause]);
            }
        }
    }
}

#[test]
fn a_failure_after_the_first_byte_cuts_the_connection_and_over_tcp_resets_it() {
    for (mut app, cause) in [(App::start(&[]), "told to fail"), (explicit_loop(), "without finish()")] {
        assert_eq!(break_midway(&app, app.connect(), "err"), ErrorKind::UnexpectedEof);
        assert_eq!(break_midway(&app, app.connect_tcp(), "err"), ErrorKind::ConnectionReset);
        app.expect_logged(&[cause; 2]);
    }
}

#[test]
fn a_panic_under_serve_costs_the_request_and_not_the_worker() {
    let app = App::start(&[]);
    assert_eq!(app.get("ok&text=part&panic").status(), 500);
    assert_eq!(break_midway(&app, app.connect(), "panic"), ErrorKind::UnexpectedEof);
    assert_eq!(break_midway(&app, app.connect_tcp(), "panic"), ErrorKind::ConnectionReset);
    assert_eq!(app.get("ok&pid").number(), app.workers[0]);
    assert_eq!(app.lines_with("failed: it panicked: told to panic").len(), 3);
}

#[test]
fn a_panic_in_the_explicit_loop_gets_a_response_before_the_worker_is_replaced() {
    let app = explicit_loop();
    assert_eq!(app.get("ok&text=part&panic").status(), 500);
    assert_ne!(app.get("ok&pid").number(), app.workers[0]);
}

#[test]
fn a_worker_that_dies_in_mid_response_resets_a_tcp_connection() {
    let app = App::start(&[]);
    assert_eq!(break_midway(&app, app.connect_tcp(), "crash"), ErrorKind::ConnectionReset);
    let mut parked = app.connect_tcp();
    parked.ask(&Request::get("ok").keep_alive()).unwrap();
    assert_eq!(break_midway(&app, parked, "crash"), ErrorKind::ConnectionReset);
}

#[test]
fn a_handler_can_fail_with_an_error_status_and_no_other() {
    let app = App::start(&[]);
    assert_eq!(app.get("ok&text=part&fail=503").status(), 503);
    assert_eq!(app.get("fail=200").status(), 500);
}

#[test]
fn work_after_finish_holds_neither_the_client_nor_the_connection() {
    let app = App::start(&["-n", "3"]);
    let slow = Request::get("ok&pid&finish&await=go&touch=done");
    let (mut kept, mut single) = (app.connect(), app.connect());
    let first = kept.ask(&slow.clone().keep_alive()).unwrap().number();
    single.ask(&slow).unwrap();
    single.expect_close();
    assert_ne!(kept.ask(&Request::get("ok&pid")).unwrap().number(), first);
    app.write("go", "");
    app.wait_for_file("done");
}

#[test]
fn a_write_after_finish_is_an_error_and_reaches_nobody() {
    let mut app = App::start(&[]);
    let mut client = app.connect();
    assert_eq!(client.ask(&Request::get("ok&text=a&finish&finish&text=b").keep_alive()).unwrap().text(), "a");
    app.expect_logged(&["already finished"]);
    assert_eq!(client.ask(&Request::get("ok&text=c")).unwrap().text(), "c");
}

#[test]
fn a_program_that_a_handler_starts_inherits_nothing_of_the_pool() {
    // Whatever started the tests may have passed on descriptors of its own.
    let expected =
        String::from_utf8(Command::new("ls").arg("/proc/self/fd/").output().unwrap().stdout).unwrap();
    assert!(expected.starts_with("0\n1\n"), "{expected}");
    let app = App::start(&[]);
    let mut client = app.connect();
    // A connection that is new and then one that was parked, each with a spool file open.
    for _ in 0..2 {
        let request = Request::post("ok&flush&descriptors", &noise(1_000_000)).keep_alive();
        assert_eq!(client.ask(&request).unwrap().text(), expected);
    }
}
