//! When the manager, or its parent, is gone.

use nix::sys::signal::Signal::{SIGKILL, SIGUSR2};

use super::app::*;
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::Request;
use crate::support::{processes, wait_until};

#[test]
fn idle_workers_exit_when_the_manager_is_killed_and_busy_ones_after_their_request() {
    let pool = start("-n 3");
    let mut kept = pool.keep_alive();
    let mut held = pool.hold_with(pool.connect(), &Request::get("hold=released").keep_alive());
    pool.signal(SIGKILL);
    wait_until("the idle workers to exit", || pool.processes() == [held.worker]);
    pool.release();
    held.expect_response();
    held.client.expect_close();
    kept.expect_close();
    pool.wait_for_all_to_exit();
    assert_eq!(pool.events("state_dropped worker").len(), 3);
}

#[test]
fn workers_exit_when_the_template_is_killed_with_the_manager() {
    let pool = start("-n 2");
    let template = pool.template();
    pool.signal(SIGKILL);
    processes::send(template, SIGKILL);
    pool.wait_for_all_to_exit();
}

#[test]
fn a_program_that_is_loading_dies_with_the_manager() {
    for step in ["main", "preload"] {
        let pool = start("-n 1");
        pool.write(&format!("hang-{step}"), "");
        pool.signal(SIGUSR2);
        pool.wait_for_events(step, 2);
        pool.signal(SIGKILL);
        pool.wait_for_all_to_exit();
    }
}

#[test]
fn a_worker_that_is_stuck_in_its_start_dies_with_the_manager() {
    let pool = launch(dir_with(&["hang-handling_init"]), "-n 1");
    pool.wait_for_events("handling_init", 1);
    pool.signal(SIGKILL);
    pool.wait_for_all_to_exit();
}

#[test]
fn a_new_manager_starts_at_once_in_the_places_of_a_killed_one() {
    let mut pool = start("-n 2 --listen 127.0.0.2:0");
    let flags = format!("-n 2 --listen {}", pool.tcp_addresses()[0]);
    let mut held = Vec::new();
    for round in 2..5 {
        held.push(pool.hold());
        let mut again = command(&pool, &flags);
        pool.signal(SIGKILL);
        pool.manager.wait().unwrap();
        pool.manager = again.spawn().unwrap();
        pool.wait_for_lines("ready: serving", round);
        assert_eq!(pool.read("app.pid"), format!("{}\n", pool.pid()));
    }
    pool.release();
    held.iter_mut().for_each(Held::expect_response);
    wait_for_death(&held.iter().map(|held| held.worker).collect::<Vec<_>>());
    pool.keep_alive();
    expect_echo(&mut pool.connect_tcp(), b"again");
    pool.stop();
}

/// The pool's "manager" is a shell here, and the real one is its child.
fn start_under_a_shell(flags: &str) -> Pool {
    launch_through(TestDir::new(), &["sh", "-c", r#""$0" "$@" & wait"#], flags).ready()
}

#[test]
fn exit_with_parent_stops_gracefully_when_the_parent_is_killed() {
    let pool = start_under_a_shell("-n 2 --exit-with-parent");
    pool.reload();
    let mut held = pool.hold();
    pool.signal(SIGKILL);
    pool.wait_for_log("stopping: the parent process exited");
    pool.release();
    held.expect_response();
    pool.wait_for_all_to_exit();
    assert!(!pool.path("app.pid").exists());
}

#[test]
fn by_default_the_pool_outlives_its_parent() {
    let mut pool = start_under_a_shell("-n 1");
    pool.signal(SIGKILL);
    pool.wait_for_exit();
    pool.reload();
    assert_eq!(pool.get("generation").number(), 2);
}

#[test]
fn the_end_of_the_thread_that_started_it_is_not_the_end_of_the_parent() {
    let mut pool = std::thread::spawn(|| start("-n 1 --exit-with-parent")).join().unwrap();
    pool.reload();
    assert_eq!(pool.lines_with("stopping"), [""; 0]);
    pool.stop();
}
