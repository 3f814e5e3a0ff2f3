//! Workers with several threads.

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use super::{App, ask};
use crate::support::processes;
use crate::support::processes::wait_for_end;
use crate::support::wire::Request;

#[test]
fn each_thread_runs_its_start_hook_and_serves_a_request_of_its_own() {
    for handler in ["", "--relay-to FIXTURE", "--script SCRIPT"] {
        let mut app = App::start(&format!("-n 1 --threads 3 {handler}"));
        let worker = app.worker_count()[0];
        for number in 1..=3 {
            let noted = app.noted(&format!("thread_init_{number}"));
            assert_eq!(noted.iter().filter(|&&pid| pid == worker).count(), 1);
        }
        let mut clients = app.occupy(3, "go");
        assert_eq!(app.worker_count(), [worker]);
        app.open("go", &mut clients);
        app.stop();
        assert_eq!(app.noted("worker_exit").iter().filter(|&&pid| pid == worker).count(), 1);
    }
}

#[test]
fn one_thread_that_cannot_start_fails_the_start_or_the_reload() {
    App::expect_failure(
        &[("fail-thread_init_2", "")],
        "-n 1 --threads 3",
        1,
        "thread_init_2 was told to fail",
    );
    App::expect_failure(
        &[("hang-thread_init_2", "")],
        "-n 1 --threads 3 --start-timeout 300ms",
        1,
        "timeout",
    );
    let mut app = App::start("-n 1 --threads 3");
    app.write("fail-thread_init_3", "");
    let worker = app.get("").number();
    assert_eq!(app.control(&["reload"]).status.code(), Some(1));
    assert_eq!(app.get("").number(), worker);
    app.stop();
}

#[test]
fn threads_are_refused_with_the_explicit_loop_and_with_forking() {
    App::expect_failure(&[], "--threads 2 --explicit", 2, "threads need `serve`");
    App::expect_failure(&[], "--threads 2 --fork-per-request", 2, "cannot fork");
}

#[test]
fn a_stuck_thread_has_its_worker_replaced_while_the_others_finish() {
    let mut app = App::start("-n 1 --threads 3 --request-timeout 4s");
    let (worker, mut stuck) = (app.worker_count()[0], app.occupy(1, "never"));
    thread::sleep(Duration::from_secs(2));
    let mut neighbour = app.occupy(1, "go");
    stuck[0].expect_close();
    assert_eq!(app.open("go", &mut neighbour), [worker]);
    wait_for_end(worker);
    assert_ne!(ask(&mut neighbour[0]), worker);
    app.stop();
}

#[test]
fn the_request_timeout_holds_after_a_long_idleness_and_with_every_thread_stuck() {
    let mut app = App::start("-n 1 --threads 2 --request-timeout 300ms");
    let worker = app.worker_count()[0];
    thread::sleep(Duration::from_secs(1));
    let mut stuck = [(); 2].map(|()| app.send_hold(app.connect(), "never"));
    stuck.iter_mut().for_each(|client| client.expect_close());
    wait_for_end(worker);
    app.get("").number();
    app.stop();
}

#[test]
fn a_panic_costs_neither_the_thread_nor_the_worker() {
    let mut app = App::start("-n 1 --threads 2");
    let worker = app.worker_count()[0];
    (0..3).for_each(|_| assert_eq!(app.get("panic").status(), 500));
    let mut clients = app.occupy(2, "go");
    assert_eq!(app.open("go", &mut clients), [worker; 2]);
    app.stop();
}

#[test]
fn a_killed_worker_loses_the_requests_of_all_its_threads_and_no_more() {
    let mut app = App::start("-n 1 --threads 2");
    let mut bystander = app.keep();
    let mut held = [app.keep(), app.keep()].map(|client| app.send_hold(client, "never"));
    processes::send(app.wait_for_noted("holding", 2)[0], SIGKILL);
    held.iter_mut().for_each(|client| client.expect_close());
    ask(&mut bystander);
    app.stop();
}

#[test]
fn a_signalled_worker_finishes_on_every_thread_and_is_replaced() {
    let mut app = App::start("-n 1 --threads 8");
    let (worker, mut held) = (app.worker_count()[0], app.occupy(2, "go"));
    processes::send(worker, SIGTERM);
    app.wait_for_workers(2);
    assert_eq!(app.open("go", &mut held), [worker; 2]);
    wait_for_end(worker);
    app.stop();
}

#[test]
fn no_request_is_lost_or_mixed_up_through_recycling_and_reloads() {
    let mut app = App::start("-n 2 --threads 4 --max-requests 25 --request-timeout 1h");
    thread::scope(|scope| {
        for client in 0..6 {
            let app = &app;
            scope.spawn(move || {
                let mut connection = app.connect();
                for round in 0..100 {
                    if client % 2 == 0 {
                        connection = app.connect();
                    }
                    let body = format!("{client} {round}");
                    let request = Request { keep: client % 2 == 1, ..Request::post("echo", body.as_bytes()) };
                    assert_eq!(connection.ask(&request).unwrap().text(), body);
                }
            });
        }
        (0..2).for_each(|_| drop(app.order("reload")));
    });
    app.wait_for_log("it has reached max-requests");
    app.stop();
    assert_eq!(app.warnings(), [""; 0]);
}
