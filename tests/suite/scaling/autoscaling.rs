//! Growing when requests wait, and shrinking when workers idle.

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM};

use super::{App, ask};
use crate::support::processes::wait_for_end;
use crate::support::wire::Request;
use crate::support::{processes, wait_until};

#[track_caller]
fn expect_growth_and_shrinking(line: &str, requests: usize, [least, most]: [usize; 2]) {
    let mut app = App::start(line);
    app.wait_for_workers(least);
    for gate in ["first", "second"] {
        let mut clients = app.occupy(requests, gate);
        app.wait_for_workers(most);
        app.open(gate, &mut clients);
        app.wait_for_workers(least);
    }
    app.stop();
    assert_eq!(app.warnings(), [""; 0]);
}

#[test]
fn a_burst_grows_the_pool_and_idleness_shrinks_it() {
    expect_growth_and_shrinking("-n 1 --max-processes 8 --idle-timeout 200ms", 8, [1, 8]);
}

#[test]
fn an_on_demand_pool_grows_from_zero_and_returns_there() {
    expect_growth_and_shrinking("-n 0 --max-processes 3 --idle-timeout 200ms", 3, [0, 3]);
}

#[test]
fn a_pool_with_threads_grows_by_whole_workers() {
    expect_growth_and_shrinking("-n 1 --max-processes 3 --threads 2 --idle-timeout 200ms", 5, [1, 3]);
}

#[test]
fn a_pool_of_programs_grows_and_shrinks() {
    let line = "run -n 0 --max-processes 3 --idle-timeout 200ms --env RUST_LOG=off -- FIXTURE --processes=0";
    expect_growth_and_shrinking(line, 3, [0, 3]);
}

#[test]
fn requests_on_keep_alive_connections_grow_the_pool_even_from_zero() {
    let mut app = App::start("-n 0 --max-processes 3 --idle-timeout 200ms");
    let kept = [app.keep(), app.keep(), app.keep()];
    app.wait_for_workers(0);
    let mut clients = kept.map(|client| app.send_hold(client, "go"));
    app.wait_for_noted("holding", 3);
    app.open("go", &mut clients);
    app.stop();
}

#[test]
fn workers_that_are_slow_to_start_count_toward_the_demand() {
    let mut app = App::start("-n 1 --max-processes 8");
    let mut clients = app.occupy(1, "go");
    app.write("hang-handling_init", "");
    clients.extend([(); 2].map(|()| app.send_hold(app.connect(), "go")));
    app.wait_for_noted("handling_init", 3);
    // Time for the manager to check the queue many times over.
    thread::sleep(Duration::from_millis(300));
    assert_eq!(app.worker_count().len(), 3);
    app.delete("hang-handling_init");
    app.wait_for_noted("holding", 3);
    app.open("go", &mut clients);
    app.stop();
}

#[test]
fn shrinking_gives_up_a_worker_that_has_not_started_before_one_that_serves() {
    let mut app = App::start("-n 1 --max-processes 2 --idle-timeout 200ms");
    let mut clients = app.occupy(1, "go");
    app.write("hang-handling_init", "");
    clients.push(app.send_hold(app.connect(), "go"));
    let workers = app.wait_for_noted("handling_init", 2);
    app.open("go", &mut clients);
    wait_for_end(workers[1]);
    assert_eq!(app.get("").number(), workers[0]);
    app.stop();
}

#[test]
fn a_program_that_works_on_after_its_response_does_not_pass_for_idle() {
    let mut app = App::start("run -n 1 --max-processes 2 -- FIXTURE --processes=0");
    let first = app.get("afterwards=go").number();
    assert_ne!(app.get("").number(), first);
    app.write("go", "");
    app.stop();
}

#[test]
fn a_steady_trickle_does_not_keep_surplus_workers() {
    for flags in ["", "--threads 2"] {
        let mut app = App::start(&format!("-n 1 --max-processes 3 --idle-timeout 500ms {flags}"));
        let mut clients = app.occupy(if flags.is_empty() { 3 } else { 6 }, "go");
        app.open("go", &mut clients);
        wait_until("the pool to shrink", || {
            ask(&mut clients[0]);
            thread::sleep(Duration::from_millis(20));
            app.get("");
            app.worker_count().len() == 1
        });
        app.stop();
    }
}

#[test]
fn a_long_request_is_not_idleness() {
    let mut app = App::start("-n 0 --max-processes 2 --idle-timeout 100ms");
    let mut long = app.occupy(1, "go");
    wait_for_end(app.get("").number());
    let worker = app.open("go", &mut long)[0];
    assert_eq!(app.noted("holding"), [worker]);
    app.stop();
}

#[test]
fn no_request_is_lost_to_a_worker_that_is_being_retired() {
    let mut app = App::start("-n 0 --max-processes 2 --idle-timeout 1ms");
    let mut kept = app.keep();
    for pause in 0..40 {
        ask(&mut kept);
        app.get("").number();
        thread::sleep(Duration::from_millis(pause));
    }
    app.stop();
    assert_eq!(app.lines_with("worker "), [""; 0]);
}

#[test]
fn a_full_pool_queues_and_says_so_once() {
    let mut app = App::start("-n 1 --max-processes 2");
    let mut clients = app.occupy(2, "go");
    clients.extend([(); 3].map(|()| app.send_hold(app.connect(), "go")));
    app.wait_for_log("raise --max-processes");
    assert_eq!(app.worker_count().len(), 2);
    app.open("go", &mut clients);
    app.stop();
    assert_eq!(app.warnings().len(), 1);
}

#[test]
fn a_stop_starts_a_worker_for_requests_that_are_queued_at_a_pool_of_zero() {
    let mut app = App::start("-n 0 --max-processes 2 --idle-timeout 100ms");
    let kept = app.keep();
    app.wait_for_workers(0);
    app.signal(SIGSTOP);
    let mut clients = [kept, app.connect(), app.connect()].map(|client| app.send_hold(client, "go"));
    app.signal(SIGTERM);
    app.signal(SIGCONT);
    app.wait_for_log("stopping");
    app.open("go", &mut clients);
    app.expect_clean_exit();
}

#[test]
fn an_on_demand_pool_still_refuses_a_program_whose_workers_cannot_start() {
    App::expect_failure(&[("fail-handling_init", "")], "-n 0 --max-processes 2", 1, "told to fail");
    let mut app = App::start("-n 0 --max-processes 2");
    app.write("fail-handling_init", "");
    assert_eq!(app.control(&["reload"]).status.code(), Some(1));
    app.delete("fail-handling_init");
    app.get("").number();
    app.stop();
}

#[test]
fn a_frozen_template_is_replaced_once_a_worker_misses_its_start_timeout() {
    let mut app = App::start("-n 1 --start-timeout 2s");
    let (mut kept, template) = (app.keep(), app.titled(": template")[0]);
    processes::send(template, SIGSTOP);
    let worker = app.worker_count()[0];
    wait_until("the worker to be idle", || processes::title(worker).contains("(idle)"));
    processes::send(worker, SIGKILL);
    wait_for_end(worker);
    assert_ne!(kept.ask(&Request::get("")).unwrap().number(), worker);
    app.wait_for_log("stopped responding");
    wait_for_end(template);
    app.stop();
}

#[test]
#[cfg(feature = "http")]
fn a_pool_with_an_http_address_grows_and_counts_when_it_is_full() {
    for (size, flag) in [(0, "--listen"), (1, "--listen"), (0, "--status-listen"), (1, "--status-listen")] {
        let mut app = App::start(&format!("-n {size} --max-processes 4 {flag} http://127.0.0.1:0"));
        let mut clients = app.occupy(4, "go");
        clients.push(app.send_hold(app.connect(), "go"));
        app.wait_for_log("all 4 workers are busy");
        assert_eq!(app.status()["times_full"], 1);
        app.open("go", &mut clients);
        app.stop();
    }
}
