//! `queue-timeout`. The pairwise test has the refusal itself, for every kind of pool and connection.

use std::net::Shutdown;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::app::{dir_with, expect_echo, expect_refusal, launch, start, wait_for_death};
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::{ABORT, Client, Request, record};
use crate::support::{noise, processes, wait_for, wait_until};

#[track_caller]
fn expect_shed(client: &mut Client) {
    let reply = client.reply().unwrap();
    assert_eq!((reply.status(), reply.header("Retry-After").as_deref()), (503, Some("1")));
}

fn send(mut client: Client, request: &Request) -> Client {
    client.send(&request.bytes());
    client
}

/// Waits until the manager has timed all that is queued.
fn wait_for_queue(pool: &Pool, length: u32) {
    wait_until("the queue to be timed", || {
        let status = pool.status();
        status["queue"] == length && status["connections"] == length && status["queue_wait_seconds"] != 0.0
    });
}

#[test]
fn shedding_is_logged_once_and_counted_and_a_keep_alive_connection_outlives_it() {
    let mut pool = start("-n 1 --queue-timeout 200ms");
    let (mut kept, mut held) = (pool.keep_alive(), pool.hold());
    for _ in 0..3 {
        let began = Instant::now();
        expect_shed(kept.send(&Request::post("echo", b"late").keep_alive().bytes()));
        assert!(began.elapsed() >= Duration::from_millis(200), "it was refused early");
    }
    pool.release();
    held.expect_response();
    expect_echo(&mut kept, b"in time");
    pool.wait_for_log("shedding ended: 3 requests got 503");
    assert_eq!((pool.lines_with("shedding began").len(), pool.events("pre_dispatch").len()), (1, 3));
    let status = pool.status();
    assert_eq!([&status["shed_requests"], &status["responses"]["5xx"], &status["requests"]], [3, 3, 3]);
    assert!(status["queue_seconds"].as_f64() >= Some(0.6) && status["queue_wait_seconds"] == 0.0, "{status}");
    pool.stop();
}

#[test]
fn the_wait_begins_with_the_request_and_not_with_the_connection() {
    let pool = start("-n 1 --queue-timeout 200ms");
    let (_held, mut silent) = (pool.hold(), pool.connect());
    expect_shed(&mut send(pool.connect(), &Request::get("")));
    let began = Instant::now();
    expect_shed(silent.send(&Request::get("").bytes()));
    assert!(began.elapsed() >= Duration::from_millis(200), "it was refused early");
}

#[test]
fn a_get_whose_client_has_left_is_skipped_and_a_post_is_not() {
    let pool = start("-n 1 --queue-timeout 1h --listen 127.0.0.1:0");
    let mut held = pool.hold();
    let (get, post) = (Request::get(""), Request::post("echo", b"trigger"));
    let head = get.clone().param("REQUEST_METHOD", "HEAD");
    let leaving = [
        send(pool.connect(), &get),
        send(pool.connect_tcp(), &get),
        send(pool.connect(), &head),
        send(pool.connect(), &post),
        send(pool.connect_tcp(), &post),
    ];
    let (mut aborted, mut half_closed) = (send(pool.connect(), &get), send(pool.connect(), &get));
    wait_for_queue(&pool, 7);
    aborted.send(&record(ABORT, 1, b""));
    half_closed.socket.shutdown(Shutdown::Write).unwrap();
    // Another test's fork may hold a duplicate of the descriptor for a moment.
    leaving.iter().for_each(|client| client.socket.shutdown(Shutdown::Both).unwrap());
    pool.release();
    held.expect_response();
    assert_eq!(half_closed.reply().unwrap().status(), 200);
    wait_until("four to be skipped and four to run", || {
        let status = pool.status();
        status["skipped_requests"] == 4 && status["requests"] == 4
    });
    assert_eq!((pool.status()["shed_requests"].as_u64(), pool.warnings()), (Some(0), vec![]));
}

#[test]
fn large_and_multiplexed_requests_are_refused_too() {
    let pool = start("-n 1 --queue-timeout 100ms");
    let _held = pool.hold();
    expect_shed(&mut send(pool.connect(), &Request::post("echo", &noise(3_000_000))));

    // The rest of this body comes after the refusal, and must be read though no worker is free.
    let upload = Request::post("echo", &noise(3_000_000)).keep_alive().bytes();
    let mut slow = pool.connect();
    expect_shed(slow.send(&upload[..100_000]));
    slow.send(&upload[100_000..]).expect_close();

    let [first, second] = [1, 2].map(|id| Request { id, ..Request::get("").keep_alive() }.bytes());
    let mut both = pool.connect();
    expect_shed(both.send(&[first, second].concat()));
    expect_shed(&mut both);
    assert_eq!(pool.events("pre_dispatch").len(), 1);
}

#[test]
fn requests_are_refused_with_no_slot_left_for_them() {
    let pool = start("-n 1 --queue-timeout 100ms --max-connections 2");
    let (_idle, _held) = ([pool.keep_alive(), pool.keep_alive()], pool.hold());
    let mut queued: Vec<_> = (0..50).map(|_| send(pool.connect(), &Request::get(""))).collect();
    queued.iter_mut().for_each(expect_shed);
}

#[test]
fn requests_are_refused_while_the_idle_workers_are_frozen() {
    let pool = start("-n 2 --queue-timeout 100ms");
    for worker in pool.workers() {
        processes::send(worker, Signal::SIGSTOP);
        let is_stopped = || std::fs::read_to_string(format!("/proc/{worker}/stat")).unwrap().contains(") T ");
        wait_until("the worker to stop", is_stopped);
    }
    expect_shed(&mut send(pool.connect(), &Request::get("")));
}

#[test]
fn requests_are_refused_during_the_preload_and_while_a_pool_of_zero_cannot_grow() {
    let pool = launch(dir_with(&["hang-preload"]), "-n 0 --max-processes 2 --queue-timeout 100ms");
    pool.wait_for_file("app.pid");
    expect_shed(&mut send(pool.connect(), &Request::get("")));
    pool.remove("hang-preload");
    let pool = pool.ready();
    wait_until("the first worker to exit", || pool.workers().is_empty());
    pool.write("hang-handling_init", "");
    expect_shed(&mut send(pool.connect(), &Request::get("")));
}

#[test]
fn shedding_survives_its_process_a_reload_and_a_stop() {
    let mut pool = start("-n 1");
    pool.write("flags", "--queue-timeout 200ms");
    pool.reload();
    pool.reload();
    let mut held = pool.hold();
    let shedder = wait_for("one shedder", || <[u32; 1]>::try_from(pool.titled("(shedder)")).ok());
    processes::send(shedder[0], Signal::SIGKILL);
    expect_shed(&mut send(pool.connect(), &Request::get("")));

    let mut queued = send(pool.connect(), &Request::get(""));
    pool.signal(Signal::SIGTERM);
    expect_shed(&mut queued);
    pool.release();
    held.expect_response();
    pool.expect_clean_exit();
}

#[test]
fn a_reload_can_turn_the_timeout_off() {
    let pool = start("-n 1");
    pool.write("flags", "--queue-timeout 1h");
    pool.reload();
    let (_held, mut queued) = (pool.hold(), send(pool.connect(), &Request::get("generation")));
    wait_for_queue(&pool, 1);
    pool.write("flags", "");
    pool.reload();
    assert_eq!(queued.reply().unwrap().number(), 3);
    wait_until("the shedder to exit", || pool.titled("(shedder)").is_empty());
}

#[test]
fn the_shedder_exits_with_a_killed_manager() {
    let pool = start("-n 1 --queue-timeout 1s");
    let shedder = wait_for("the shedder", || pool.titled("(shedder)").pop());
    pool.signal(Signal::SIGKILL);
    wait_for_death(&[shedder]);
}

#[test]
fn both_settings_need_a_manager() {
    for key in ["queue-timeout", "canary"] {
        expect_refusal(&TestDir::new(), &format!("-n 0 --{key} 1s"), 2, "it needs a manager");
    }
}
