//! The request and keep-alive timeouts, and the clock that they use.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, thread};

use super::app::*;
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::Request;

#[test]
fn a_request_over_its_timeout_costs_its_worker_and_is_named_in_the_log() {
    let mut pool = start("-n 2 --request-timeout 1s");
    let mut bystander = pool.keep_alive();
    let began = Instant::now();
    let mut held = pool.hold_with(pool.keep_alive(), &Request::post("hold=never", b"").keep_alive());
    held.client.expect_close();
    assert!(began.elapsed() >= Duration::from_secs(1));
    pool.wait_for_log(&format!("(pid {}): POST /?hold=never is over the request timeout", held.worker));
    expect_echo(&mut bystander, b"untouched");
    pool.wait_for_new_workers(2, &[held.worker]);
    pool.stop();
}

#[test]
fn only_time_inside_a_request_counts_toward_the_request_timeout() {
    let mut pool = start("-n 1 --request-timeout 1500ms");
    let (worker, request) = (pool.get("").number(), Request::get("").bytes());
    let (mut kept, mut slow) = (pool.keep_alive(), pool.connect());
    slow.send(&request[..20]);
    thread::sleep(Duration::from_millis(1700));
    assert_eq!(slow.send(&request[20..]).reply().unwrap().number(), worker);
    for _ in 0..9 {
        assert_eq!(kept.ask(&Request::get("sleep=200").keep_alive()).unwrap().number(), worker);
    }
    pool.stop();
}

#[test]
fn the_request_timeout_holds_for_old_workers_and_during_a_stop() {
    let mut pool = start("-n 1 --request-timeout 1s --die-timeout 1h");
    let mut old = pool.hold();
    pool.reload();
    let mut new = pool.hold();
    pool.stop();
    old.client.expect_close();
    new.client.expect_close();
    assert_eq!(pool.lines_with("over the request timeout").len(), 2);
}

#[test]
fn a_keep_alive_connection_is_closed_at_the_keepalive_timeout_after_its_last_request() {
    let mut pool = start("-n 1 --keepalive-timeout 2s");
    let mut kept = pool.keep_alive();
    thread::sleep(Duration::from_millis(300));
    let began = Instant::now();
    expect_echo(&mut kept, b"second");
    kept.expect_close();
    assert!(began.elapsed() >= Duration::from_secs(2));
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn a_request_that_waits_for_a_worker_is_not_dropped_at_the_keepalive_timeout() {
    let mut pool = start("-n 1 --keepalive-timeout 2s");
    let (mut asking, mut idle) = (pool.keep_alive(), pool.keep_alive());
    let _held = pool.hold();
    asking.send(&Request::get("generation").bytes());
    idle.expect_close();
    pool.release();
    assert_eq!(asking.reply().unwrap().number(), 1);
    pool.stop();
}

fn faketime() -> PathBuf {
    let directories = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    let mut candidates = directories.map(|directory| directory.join("faketime/libfaketimeMT.so.1"));
    candidates.find(|library| library.exists()).expect("libfaketime is not installed")
}

#[test]
#[ignore = "needs libfaketime; run tests/run"]
fn a_jump_of_the_wall_clock_kills_no_worker_and_closes_no_connection() {
    let dir = TestDir::new();
    let mut command = command(&dir, "-n 2 --request-timeout 1h --max-age 1h --keepalive-timeout 1h");
    command.env("LD_PRELOAD", faketime()).env("FAKETIME_TIMESTAMP_FILE", dir.write("offset", "+0"));
    command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    let mut pool = Pool::spawn(dir, &mut command).ready();
    let (workers, mut kept, mut held) = (pool.workers(), pool.keep_alive(), pool.hold());
    let today = pool.get("clock").number();
    for offset in ["+1d", "-1d"] {
        fs::rename(pool.write("offset.new", offset), pool.path("offset")).unwrap();
        assert!(pool.get("clock").number().abs_diff(today) > 80_000, "the clock did not jump");
        // A connection that stalls has the manager check every deadline.
        pool.connect().send(&Request::get("").begin());
        pool.keep_alive();
        expect_echo(&mut kept, offset.as_bytes());
    }
    pool.release();
    held.expect_response();
    assert_eq!(pool.workers(), workers);
    pool.stop();
    assert_eq!([pool.lines_with("killing"), pool.lines_with("recycling")].concat(), [""; 0]);
}
