//! Replacing workers that have reached a limit.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::app::*;
use crate::support::wait_until;
use crate::support::wire::Request;

#[test]
fn a_worker_is_replaced_at_max_requests_and_the_connection_is_kept_alive() {
    let mut pool = start("-n 1 --max-requests 20");
    let mut client = pool.connect();
    let mut served = Vec::new();
    let mut runs = || {
        served.push(client.ask(&Request::get("").keep_alive()).unwrap().number());
        served.chunk_by(PartialEq::eq).map(<[u32]>::len).collect::<Vec<_>>()
    };
    let runs =
        crate::support::wait_for("three recycles", || (0..10).map(|_| runs()).find(|runs| runs.len() > 3));
    assert!(runs[0] >= 18, "{runs:?}");
    pool.wait_for_log("it has reached max-requests");
    pool.stop();
    assert_eq!(pool.events("served").len(), served.len());
}

#[test]
fn slow_starters_are_recycled_with_none_lost_and_the_pool_at_strength() {
    let mut pool = launch(dir_with(&["slow-handling_init"]), "-n 4 --max-requests 50").ready();
    let client = || {
        for number in 0..250 {
            let body = number.to_string();
            assert_eq!(pool.connect().ask(&Request::post("echo", body.as_bytes())).unwrap().text(), body);
            std::thread::sleep(Duration::from_millis(8));
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(client))));
    pool.wait_for_events("worker_exit", 2);

    // Under each number, a worker may exit only when a later one has finished its start.
    let (mut starts, mut exits) = (HashMap::new(), HashMap::new());
    for event in pool.events("") {
        let words: Vec<_> = event.split(' ').collect();
        let number = words[2].to_owned();
        match words[0] {
            "slept" => *starts.entry(number).or_insert(0) += 1,
            "worker_exit" => {
                *exits.entry(number.clone()).or_insert(0) += 1;
                assert!(starts[&number] > exits[&number], "{event} came before its replacement");
            }
            _ => {}
        }
    }
    assert_eq!(pool.events("served").len(), 1000);
    pool.stop();
}

#[test]
fn workers_due_for_recycling_serve_on_until_their_replacement_is_ready_one_at_a_time() {
    let mut pool = start("-n 4 --max-requests 1");
    let old = pool.workers();
    pool.write("hang-handling_init", "");
    for round in 0..2 {
        let gate = format!("gate-{round}");
        let mut held =
            [(); 4].map(|()| pool.hold_with(pool.connect(), &Request::get(&format!("hold={gate}"))));
        assert!(held.iter().all(|held| old.contains(&held.worker)));
        pool.write(&gate, "");
        held.iter_mut().for_each(Held::expect_response);
        pool.wait_for_events("handling_init", 5);
    }
    assert_eq!(pool.events("handling_init").len(), 5);
    pool.remove("hang-handling_init");
    pool.wait_for_new_workers(4, &old);
    pool.stop();
}

#[test]
fn a_limit_of_one_request_loses_nothing() {
    let mut pool = start("-n 2 --max-requests 1");
    pool.under_load(|| pool.wait_for_lines("recycling", 30));
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn max_memory_counts_private_memory_and_not_the_template() {
    let mut pool = start("-n 1 --ballast 64 --max-memory 32M");
    let worker = pool.get("grow=4").number();
    assert!((0..20).all(|_| pool.get("sleep=5").number() == worker));
    assert_eq!(pool.get("grow=40").number(), worker);
    pool.wait_for_log(&format!("(pid {worker}): it has reached max-memory"));
    pool.wait_for_new_workers(1, &[worker]);
    pool.stop();
}

#[test]
fn a_max_memory_that_no_worker_can_keep_is_pointed_out() {
    let mut pool = start("-n 1 --max-memory 128");
    pool.get("");
    pool.wait_for_log("a new worker is over max-memory (128B) already");
    pool.stop();
}

#[test]
fn idle_workers_are_replaced_at_max_age() {
    let began = Instant::now();
    let mut pool = start("-n 2 --max-age 1s");
    let mut kept = pool.keep_alive();
    pool.wait_for_log("it has reached max-age");
    assert!(began.elapsed() >= Duration::from_millis(900));
    wait_until("both to be recycled", || {
        (1..=2).all(|number| pool.log().contains(&format!("recycling worker {number}")))
    });
    expect_echo(&mut kept, b"still here");
    pool.stop();
}

#[test]
fn a_recycle_does_not_cut_a_long_request_even_past_the_die_timeout() {
    let pool = start("-n 2 --max-age 300ms --die-timeout 100ms");
    let mut held = pool.hold();
    pool.wait_for_log(&format!("(pid {}): it has reached max-age", held.worker));
    pool.wait_for_lines("recycling", pool.lines_with("recycling").len() + 4);
    pool.release();
    held.expect_response();
}

#[test]
fn a_recycled_worker_that_hangs_in_its_exit_is_killed() {
    let pool = launch(dir_with(&["hang-worker_exit"]), "-n 1 --max-requests 1 --die-timeout 200ms").ready();
    let worker = pool.get("").number();
    pool.wait_for_log(&format!("(pid {worker}): it did not exit within the die timeout"));
    wait_for_death(&[worker]);
}
