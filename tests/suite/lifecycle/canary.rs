//! `canary`.

use std::process::{Child, Output, Stdio};

use nix::sys::signal::Signal;
use serde_json::Value;

use super::app::{expect_output, start, wait_for_death};
use crate::support::pool::Pool;
use crate::support::wire::Request;
use crate::support::{BINARY, printed, processes, wait_for, wait_until};

/// Begins a reload into this version of the fixture, and waits until its canary serves.
fn begin_trial(pool: &Pool, version: &str) -> Child {
    let trials = pool.lines_with("trying a canary").len();
    pool.write("version", version);
    let mut command = pool.command(BINARY);
    command.args(["reload", "--control", "control.sock"]).stdout(Stdio::piped()).stderr(Stdio::piped());
    let reload = command.spawn().unwrap();
    pool.wait_for_lines("trying a canary", trials + 1);
    reload
}

/// Calls `work` until the reload has ended.
fn finish(mut reload: Child, mut work: impl FnMut()) -> Output {
    wait_until("the reload to end", || {
        work();
        reload.try_wait().unwrap().is_some()
    });
    reload.wait_with_output().unwrap()
}

/// The pids of the workers of one generation that are serving.
fn workers_of(pool: &Pool, generation: u32) -> Vec<u32> {
    let is_serving = |worker: &&Value| worker["state"] == "idle" || worker["state"] == "busy";
    let status = pool.status();
    let workers = status["workers"].as_array().unwrap().iter().filter(is_serving);
    workers.filter(|it| it["generation"] == generation).map(|it| it["pid"].as_u64().unwrap() as u32).collect()
}

#[test]
fn a_release_that_fails_or_crashes_is_dropped_long_before_its_time_is_up() {
    for (version, processes) in [("failing", 1), ("failing", 20), ("crashing", 3)] {
        let mut pool = start(&format!("-n {processes} --canary 1h"));
        let (old, mut failures) = (workers_of(&pool, 1), 0);
        let output = finish(begin_trial(&pool, version), || {
            failures +=
                usize::from(!pool.connect().ask(&Request::get("")).is_ok_and(|it| it.status() == 200));
        });
        expect_output(&output, 1, "the canary failed more often than the old generation (new: 5xx ");
        expect_output(&output, 1, "; old: 5xx 0 of ");
        assert!((3..=20).contains(&failures), "{failures} requests failed");
        assert_eq!((workers_of(&pool, 1), pool.status()["canary"].is_null()), (old, true));
        assert!((0..50).all(|_| pool.get("generation").number() == 1));
        pool.stop();
    }
}

#[test]
fn a_release_that_times_out_is_dropped() {
    let pool = start("-n 4 --canary 1h");
    pool.write("flags", "--request-timeout 100ms");
    let output = finish(begin_trial(&pool, "hanging"), || drop(pool.connect().ask(&Request::get(""))));
    expect_output(&output, 1, "the canary failed more often");
    assert!(!String::from_utf8_lossy(&output.stderr).contains("timeouts 0; old"), "{output:?}");
}

#[test]
fn one_keep_alive_connection_reaches_both_sides_and_failures_on_both_are_no_reason_to_drop() {
    for processes in [3, 20] {
        let pool = start(&format!("-n {processes} --canary 1h"));
        let (mut kept, mut reload) = (pool.keep_alive(), begin_trial(&pool, ""));
        let mut served = [0; 2];
        wait_until("both generations to serve", || {
            served[kept.ask(&Request::get("generation").keep_alive()).unwrap().number() as usize - 1] += 1;
            assert_eq!(kept.ask(&Request::get("error").keep_alive()).unwrap().status(), 500);
            served.iter().all(|&count| count >= 8)
        });
        assert!(served[0] > served[1], "{served:?}");
        assert_eq!((reload.try_wait().unwrap(), workers_of(&pool, 2).len()), (None, 1));
        assert!(pool.status()["canary"]["new"]["responses"].as_u64() >= Some(4));
        assert!(printed(pool.control(&["status"])).contains("  canary    generation 2, 59m"));
    }
}

#[test]
fn an_idle_pool_passes_when_the_time_is_up_and_so_does_a_pool_of_zero() {
    for (flags, workers) in [("-n 3", 3), ("-n 0 --max-processes 2 --idle-timeout 50ms", 0)] {
        let mut pool = start(&format!("{flags} --canary 300ms"));
        pool.reload();
        pool.wait_for_log("the canary of generation 2 has passed");
        wait_until("the pool to settle", || {
            workers_of(&pool, 2).len() == workers && pool.workers().len() == workers
        });
        assert_eq!(pool.get("generation").number(), 2);
        pool.stop();
    }
}

#[test]
fn a_pool_of_zero_starts_an_old_worker_to_compare_with() {
    let pool = start("-n 0 --max-processes 2 --idle-timeout 50ms --canary 1h");
    expect_output(&finish(begin_trial(&pool, "failing"), || drop(pool.get(""))), 1, "the canary failed");
}

#[test]
fn a_canary_is_replaced_when_it_is_killed_or_recycled_and_fails_with_its_template() {
    let mut pool = start("-n 2 --canary 1h");
    let old_template = pool.template();
    pool.write("flags", "--max-requests 2");
    let reload = begin_trial(&pool, "");
    let canary = wait_for("the canary", || workers_of(&pool, 2).pop());
    processes::send(canary, Signal::SIGKILL);
    wait_until("the crash to be counted", || pool.status()["canary"]["new"]["crashes"] == 1);
    wait_until("a canary to be recycled", || {
        pool.get("");
        pool.status()["worker_exits"]["max_requests"].as_u64() >= Some(2)
    });
    let canary = wait_for("the canary", || workers_of(&pool, 2).pop());
    let new_template = pool.titled(": template ").into_iter().find(|&pid| pid != old_template);
    processes::send(new_template.unwrap(), Signal::SIGKILL);
    expect_output(&finish(reload, || ()), 1, "the new program was killed");
    wait_for_death(&[canary]);
    assert_eq!(pool.get("generation").number(), 1);
    pool.stop();
}

#[test]
fn during_a_trial_the_old_generation_is_scaled_and_shedding_counts_against_neither() {
    let pool = start("-n 1 --canary 1h --queue-timeout 100ms");
    let reload = begin_trial(&pool, "");
    printed(pool.control(&["scale", "2"]));
    assert_eq!((workers_of(&pool, 1).len(), workers_of(&pool, 2).len()), (2, 1));
    wait_until("three idle workers", || pool.titled("(idle)").len() == 3);
    let _held = [(); 3].map(|()| pool.hold());
    assert!((0..5).all(|_| pool.get("").status() == 503));
    let canary = &pool.status()["canary"];
    assert_eq!([&canary["old"]["errors"], &canary["new"]["errors"]], [0, 0]);
    pool.signal(Signal::SIGTERM);
    expect_output(&finish(reload, || ()), 1, "the pool is stopping");
}

#[test]
fn another_reload_or_a_stop_ends_the_trial_and_lets_the_canary_finish_its_request() {
    let mut pool = start("-n 1 --canary 1h");
    let mut held = vec![pool.hold()];
    let first = begin_trial(&pool, "");
    held.push(pool.hold());
    let second = begin_trial(&pool, "");
    held.push(pool.hold());
    assert_eq!(workers_of(&pool, 2), [0; 0]);
    pool.signal(Signal::SIGTERM);
    for reload in [first, second] {
        expect_output(&finish(reload, || ()), 1, "the pool is stopping");
    }
    pool.release();
    held.iter_mut().for_each(|held| held.expect_response());
    pool.expect_clean_exit();
}

#[test]
fn reload_shows_the_trial_on_a_terminal() {
    let pool = start("-n 1 --canary 1h");
    let reload = format!("'{BINARY}' reload --control control.sock");
    let mut reload = pool.command("script").args(["-qfec", &reload, "screen"]).spawn().unwrap();
    wait_until("the progress", || pool.read("screen").contains("left   failed 0 of 0"));
    pool.signal(Signal::SIGTERM);
    assert_eq!(reload.wait().unwrap().code(), Some(1));
}
