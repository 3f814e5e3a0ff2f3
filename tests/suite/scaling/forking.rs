//! `--fork-per-request`.

use std::thread;
use std::time::Duration;

use super::{App, ask};
use crate::support::processes::wait_for_end;
use crate::support::wire::{self, DATA, Request, STDIN, STDOUT};
use crate::support::{noise, processes};

/// Runs `test` on a pool of one under `serve`, and then under the explicit loop. The worker must survive.
fn under_both_loops(test: impl Fn(&App, u32)) {
    for flags in ["", "--explicit"] {
        let mut app = App::start(&format!("-n 1 --fork-per-request {flags}"));
        let worker = app.worker_count()[0];
        test(&app, worker);
        assert_eq!(app.get("").number(), worker);
        app.stop();
        assert_eq!(app.noted("worker_exit"), [worker]);
    }
}

#[test]
fn nothing_leaks_from_one_request_to_the_next() {
    under_both_loops(|app, worker| {
        let mut kept = app.keep();
        let open = || processes::descriptors(worker).len();
        app.get("");
        // With a request in flight, so that both counts are taken at the same point.
        let count_in_request = |gate| {
            let mut held = app.occupy(1, gate);
            let count = open();
            held[0].socket.shutdown(std::net::Shutdown::Write).unwrap();
            app.open(gate, &mut held);
            count
        };
        let before = count_in_request("first");
        for _ in 0..10 {
            assert_eq!(app.get("count").number(), 0);
            assert_eq!(kept.ask(&Request::get("count").keep_alive()).unwrap().number(), 0);
        }
        assert!(count_in_request("second") <= before + 1);
    });
}

#[test]
fn one_hook_runs_in_the_worker_and_the_rest_in_the_request_fork() {
    under_both_loops(|app, worker| {
        app.get("");
        let copy = app.wait_for_noted("post_dispatch", 1)[0];
        assert_ne!(copy, worker);
        let events = app.read("events");
        let expected =
            format!("before_fork {worker}\nafter_fork {copy}\npre_dispatch {copy}\npost_dispatch {copy}\n");
        assert!(events.ends_with(&expected), "{events}");
    });
}

#[test]
fn a_request_fork_that_dies_gives_500_and_the_connection_lives_on() {
    under_both_loops(|app, worker| {
        let mut kept = app.keep();
        for query in ["die", "exit", "panic"] {
            for body in [Vec::new(), noise(1 << 20)] {
                assert_eq!(
                    kept.ask(&Request::post(query, &body).keep_alive()).unwrap().status(),
                    500,
                    "{query}"
                );
                assert_eq!(ask(&mut kept), worker);
            }
        }
        assert!(app.wait_for_log("was serving POST /?die").ends_with("was killed by SIGKILL"));
        assert!(app.wait_for_log("was serving POST /?exit").ends_with("exited with status 0"));
    });
}

#[test]
fn large_bodies_pass_both_ways() {
    under_both_loops(|app, _| {
        let mut kept = app.keep();
        for size in [0, 65535, 65536, 65537, 3 << 20] {
            let body = noise(size);
            assert!(kept.ask(&Request::post("echo", &body).keep_alive()).unwrap().body() == body, "{size}");
        }
        let unread = Request::post("flood=2000000", &noise(2 << 20));
        assert_eq!(kept.ask(&unread).unwrap().body().len(), 2_000_000);
    });
}

#[test]
fn a_slow_upload_that_never_pauses_for_long_is_not_timed_out() {
    let mut app = App::start("-n 1 --fork-per-request --read-timeout 2s");
    let (body, mut client) = (noise(100_000), app.connect());
    client.send(&Request::post("echo", &body).head()).send(&wire::records(STDIN, 1, &body[..90_000]));
    for piece in body[90_000..].chunks(400) {
        thread::sleep(Duration::from_millis(100));
        client.send(&wire::record(STDIN, 1, piece));
    }
    assert!(client.send(&wire::record(STDIN, 1, b"")).reply().unwrap().body() == body);
    app.stop();
}

#[test]
fn a_body_that_is_short_or_too_large_is_refused() {
    let mut app = App::start("-n 1 --fork-per-request --max-body 200000");
    let mut kept = app.keep();
    for (size, declared, status) in [(5, "9", 400), (100_000, "100001", 400), (300_000, "", 413)] {
        let request = Request::post("echo", &noise(size)).param("CONTENT_LENGTH", declared).keep_alive();
        assert_eq!(kept.ask(&request).unwrap().status(), status);
    }
    app.stop();
}

#[test]
fn what_is_flushed_arrives_at_once_and_a_death_after_that_cuts_the_connection() {
    under_both_loops(|app, worker| {
        for verb in ["stream", "stream-and-die"] {
            let mut client = app.connect();
            let (kind, _, first) =
                client.send(&Request::get(&format!("{verb}={verb}")).keep_alive().bytes()).record().unwrap();
            assert!(kind == STDOUT && first.ends_with(b"first "));
            app.write(verb, "");
            match verb {
                "stream" => assert_eq!(client.reply().unwrap().stdout, worker.to_string().as_bytes()),
                _ => client.expect_close(),
            }
        }
    });
}

#[test]
fn the_client_does_not_wait_for_work_after_the_response() {
    under_both_loops(|app, worker| {
        assert_eq!(app.get("afterwards=go").number(), worker);
        assert!(processes::is_alive(app.wait_for_noted("holding", 1)[0]));
        app.write("go", "");
    });
}

#[test]
fn a_request_fork_learns_that_its_client_has_gone() {
    under_both_loops(|app, _| {
        let mut client = app.connect();
        client.send(&Request::get("until-gone").bytes());
        app.wait_for_noted("holding", 1);
        drop(client);
        app.wait_for_noted("deserted", 1);
    });
}

#[test]
fn every_role_and_the_error_stream_work_as_without_a_request_fork() {
    let replies = ["", "--fork-per-request", "--fork-per-request --explicit"].map(|flags| {
        let mut app = App::start(&format!("-n 1 {flags}"));
        let authorizer = |query| Request { role: 2, ..Request::get(query) }.keep_alive().head();
        let filter = Request { role: 3, ..Request::post("echo", b"body ") }.keep_alive().bytes();
        let requests = [
            authorizer("echo"),
            [filter, wire::stream(DATA, 1, &noise(200_000))].concat(),
            Request::get("flood=10").param("REQUEST_METHOD", "HEAD").keep_alive().bytes(),
            authorizer("deny"),
            Request::get("complain").bytes(),
        ];
        let mut client = app.connect();
        let [allowed, filtered, head, denied, complaint] =
            requests.map(|bytes| client.send(&bytes).reply().unwrap());
        assert_eq!([allowed.status(), denied.status()], [200, 403]);
        assert_eq!([filtered.body().len(), head.body().len()], [200_005, 0]);
        assert!(complaint.stderr.ends_with(b"c\n"));
        app.stop();
        (allowed.stdout, filtered.stdout, head.stdout, complaint.stderr)
    });
    assert!(replies.iter().all(|other| *other == replies[0]));
}

#[test]
fn a_request_fork_that_leaves_the_loop_ends_alone() {
    let mut app = App::start("-n 1 --fork-per-request --explicit");
    let mut kept = app.connect();
    let worker = ask(&mut kept);
    assert_eq!(kept.ask(&Request::get("break").keep_alive()).unwrap().status(), 500);
    assert_eq!(ask(&mut kept), worker);
    assert_eq!(app.noted("worker_exit"), [0; 0]);
    app.stop();
}

#[test]
fn a_request_fork_that_asks_to_stop_has_its_worker_replaced() {
    let mut app = App::start("-n 1 --fork-per-request");
    wait_for_end(app.get("leave").number());
    app.get("").number();
    app.stop();
}

#[test]
fn a_worker_with_a_thread_of_its_own_fails_at_the_start() {
    App::expect_failure(&[], "-n 1 --fork-per-request --stray-thread", 1, "start them in after_fork");
}
