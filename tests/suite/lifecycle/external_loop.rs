//! The `pm_*` functions, around the loop of the `fastcgi` crate.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use super::app::*;
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::{Client, Reply, Request};
use crate::support::{executable, processes, wait_until};

fn start(flags: &str) -> Pool {
    Pool::start("foreign", &flags.split(' ').collect::<Vec<_>>())
}

#[track_caller]
fn server_of(reply: &Reply) -> u32 {
    reply.text().trim().strip_prefix("Hello from pid ").unwrap().parse().unwrap()
}

/// A request that is in flight for `milliseconds`, and its worker.
fn slow_request(pool: &Pool, milliseconds: u32) -> (Client, u32) {
    let mut client = pool.connect();
    client.send(&Request::get(&format!("sleep={milliseconds}")).bytes());
    (client, pool.wait_for_busy(1)[0])
}

#[test]
fn a_foreign_loop_is_served_and_its_workers_are_replaced() {
    let mut pool = start("-n 2");
    let old = pool.workers();
    assert!(old.contains(&server_of(&pool.get(""))));
    old.iter().for_each(|&pid| processes::send(pid, SIGKILL));
    let new = pool.wait_for_new_workers(2, &old);
    assert!(new.contains(&server_of(&pool.get(""))));
    pool.stop();
}

#[test]
fn a_stop_waits_for_a_request_between_the_two_calls() {
    for stop in [Pool::signal, Pool::signal_group] {
        let mut pool = start("-n 2");
        let (mut client, worker) = slow_request(&pool, 1500);
        stop(&pool, SIGTERM);
        assert_eq!(server_of(&client.reply().unwrap()), worker);
        pool.expect_clean_exit();
    }
}

#[test]
fn when_the_manager_is_killed_idle_workers_exit_and_a_busy_one_responds_first() {
    let pool = start("-n 2");
    let (mut client, worker) = slow_request(&pool, 1500);
    pool.signal(SIGKILL);
    assert_eq!(server_of(&client.reply().unwrap()), worker);
    wait_until("every process to exit", || pool.processes().is_empty());
    assert!(!pool.log().contains("panicked"));
}

#[test]
fn a_reload_waits_for_the_request_in_flight() {
    let mut pool = start("-n 2");
    let old = pool.workers();
    let (mut client, worker) = slow_request(&pool, 1500);
    pool.reload();
    assert_eq!(server_of(&client.reply().unwrap()), worker);
    pool.wait_for_new_workers(2, &old);
    pool.stop();
}

#[test]
fn a_loop_with_threads_that_is_never_at_rest_still_exits_when_it_is_told() {
    let mut pool = start("-n 1 --die-timeout 1h");
    let (old, is_over) = (pool.workers(), AtomicBool::new(false));
    let load = || {
        let began = std::time::Instant::now();
        while !is_over.load(Ordering::Relaxed) && began.elapsed() < crate::support::TIMEOUT * 2 {
            server_of(&pool.get("sleep=100"));
        }
    };
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(load);
            thread::sleep(std::time::Duration::from_millis(12));
        }
        pool.reload();
        wait_for_death(&old);
        is_over.store(true, Ordering::Relaxed);
    });
    pool.stop();
}

#[test]
fn a_foreign_worker_is_recycled_and_timed_out() {
    let mut pool = start("-n 1 --max-requests 3 --request-timeout 1500ms");
    let first = pool.workers();
    (0..3).for_each(|_| assert_eq!([server_of(&pool.get(""))], first[..]));
    pool.wait_for_new_workers(1, &first);
    slow_request(&pool, 600_000).0.expect_close();
    pool.wait_for_log("over the request timeout");
    pool.stop();
}

#[test]
fn a_foreign_loop_runs_with_no_manager() {
    let dir = TestDir::new();
    let mut command = dir.command(executable("foreign"));
    let mut pool =
        Pool::spawn(dir, command.args(["-n", "0", "--listen", "app.sock", "--pid-file", "app.pid"]));
    pool.wait_for_log("listening on");
    let (mut client, worker) = slow_request(&pool, 1500);
    pool.signal(SIGTERM);
    assert_eq!([server_of(&client.reply().unwrap()), worker], [pool.pid(); 2]);
    pool.expect_clean_exit();
}

#[test]
fn a_foreign_loop_takes_one_address() {
    let dir = TestDir::new();
    let status =
        dir.command(executable("foreign")).args(["--listen", "a.sock", "--listen", "b.sock"]).status();
    assert_eq!(status.unwrap().code(), Some(2));
    assert!(dir.log().contains("this program supports at most 1") && !dir.path("a.sock").exists());
}
