//! The life of a shared instance: its start, its replacement, and what happens to its processes.

use nix::sys::signal::Signal;

use super::*;
use crate::support::{printed, wait_for};

fn prefork(flags: &str) -> Pool {
    spawn(dir_with("probe.pl", "app"), &format!("run --shared {flags} -- ./app")).ready()
}

fn threaded(flags: &str) -> Pool {
    spawn(dir_with("probe.py", "app.py"), &format!("run --shared {flags} -- /usr/bin/python3 app.py threads"))
        .ready()
}

fn leader(pool: &Pool) -> u32 {
    processes::parent(get(pool, "").number()).unwrap()
}

#[test]
#[ignore = "needs Perl's FCGI; run tests/run"]
fn a_program_that_takes_too_few_connections_fails_the_start_with_both_numbers() {
    let pool = spawn(dir_with("probe.pl", "app"), "run --shared -n 2 --max-processes 5 -- ./app 3");
    let log = failure(pool, 1);
    assert!(log.contains("accepts 3 connections at once, and the pool may send it 5"), "{log}");
}

#[test]
#[ignore = "needs Perl's FCGI; run tests/run"]
fn scaling_past_the_instances_size_starts_a_larger_one_and_loses_nothing() {
    let pool = prefork("-n 2");
    let (old, mut held) = (leader(&pool), hold(&pool, "late"));
    printed(pool.control(&["scale", "5"]));
    assert_eq!(servers(&pool, 4, "gate").len(), 4);
    pool.write("late", "");
    assert_eq!(held.reply().unwrap().status(), 200);
    processes::wait_for_end(old);
    assert_eq!(servers(&pool, 5, "again").len(), 5);
    pool.reload();
    assert_eq!(servers(&pool, 5, "reloaded").len(), 5);
    stop(pool);
}

#[test]
#[ignore = "needs Perl's FCGI; run tests/run"]
fn scaling_past_what_the_program_can_take_fails_and_the_pool_serves_on() {
    let pool = spawn(dir_with("probe.pl", "app"), "run --shared -n 2 -- ./app 2").ready();
    let old = leader(&pool);
    assert_eq!(pool.control(&["scale", "3"]).status.code(), Some(1));
    pool.wait_for_log("accepts 2 connections at once, and the pool may send it 3");
    assert_eq!((servers(&pool, 2, "gate").len(), leader(&pool)), (2, old));
    stop(pool);
}

#[test]
#[ignore = "needs Perl's FCGI; run tests/run"]
fn a_broken_deploy_leaves_the_old_instance_serving() {
    let pool = prefork("-n 2");
    let old = leader(&pool);
    pool.write("broken", "");
    let outcome = pool.control(&["reload"]);
    assert!(String::from_utf8_lossy(&outcome.stderr).contains("exited with status 3"), "{outcome:?}");
    assert_eq!(leader(&pool), old);
    stop(pool);
}

#[test]
#[ignore = "needs Perl's FCGI; run tests/run"]
fn an_instance_whose_leader_is_killed_finishes_its_requests_and_is_replaced_by_the_same_code() {
    let pool = prefork("-n 2");
    let (old, mut held) = (leader(&pool), hold(&pool, "gate"));
    pool.script("app", "#!/bin/sh\nexit 3\n");
    processes::send(old, Signal::SIGKILL);
    wait_until("a new instance", || {
        processes::parent(get(&pool, "").number()).is_some_and(|it| ![old, pool.pid()].contains(&it))
    });
    pool.write("gate", "");
    processes::wait_for_end(held.reply().unwrap().number());
    assert_eq!((exits(&pool, "crash"), servers(&pool, 2, "again").len()), (1, 2));
    stop(pool);
}

#[test]
#[ignore = "needs flup; run tests/run"]
fn a_killed_instance_or_supervisor_costs_only_the_requests_in_flight() {
    let pool = threaded("-n 3");
    for (round, victim) in ["instance", "supervisor"].into_iter().enumerate() {
        let (old, mut held) = (get(&pool, "").number(), hold(&pool, "never"));
        let supervisor = processes::parent(old).unwrap();
        processes::send(if victim == "instance" { old } else { supervisor }, Signal::SIGKILL);
        assert_eq!(held.reply().unwrap().status(), 502);
        processes::wait_for_end(old);
        assert_eq!(servers(&pool, 3, &format!("gate{round}")).len(), 1);
    }
    assert_eq!(pool.read("journal").matches("hold=never").count(), 2);
    stop(pool);
}

#[test]
#[ignore = "needs Perl's FCGI; run tests/run"]
fn the_instance_does_not_outlive_a_killed_pool() {
    let pool = prefork("-n 2");
    let (members, mut held) = (family(&pool), hold(&pool, "gate"));
    pool.signal(Signal::SIGKILL);
    pool.wait_for_log("the manager has died");
    pool.write("gate", "");
    assert_eq!(held.reply().unwrap().status(), 200);
    members.into_iter().for_each(processes::wait_for_end);

    let pool = prefork("-n 2");
    let (members, _held) = (family(&pool), hold(&pool, "never"));
    pool.signal_group(Signal::SIGKILL);
    members.into_iter().for_each(processes::wait_for_end);
}

#[test]
#[ignore = "needs Perl's FCGI; run tests/run"]
fn a_timeout_kills_one_process_of_a_prefork_server_though_it_never_wrote() {
    let pool = prefork("-n 2 --request-timeout 2s");
    let instance = || family(&pool).into_iter().filter(|&pid| processes::title(pid).starts_with("perl-fcgi"));
    let before: BTreeSet<_> = instance().collect();
    assert_eq!(hold(&pool, "never").reply().unwrap().status(), 504);
    assert_eq!(servers(&pool, 2, "gate").len(), 2);
    assert_eq!((before.len(), before.difference(&instance().collect()).count()), (3, 1));
    assert_eq!((exits(&pool, "request_timeout"), exits(&pool, "crash")), (1, 0));
    stop(pool);
}

#[test]
#[ignore = "needs flup; run tests/run"]
fn a_timeout_in_a_threaded_program_replaces_it_after_its_other_requests() {
    let pool = threaded("-n 3 --request-timeout 4s --die-timeout 4s");
    let (old, mut stuck) = (get(&pool, "").number(), hold(&pool, "never"));
    // The other request must be in flight at the timeout, and well within its own.
    wait_until("the timeout to be near", || {
        pool.status()["workers"]
            .as_array()
            .unwrap()
            .iter()
            .any(|it| it["current"][0]["age_seconds"].as_f64() > Some(3.0))
    });
    let mut other = hold(&pool, "gate");
    assert_eq!(stuck.reply().unwrap().status(), 504);
    pool.wait_for_log("cannot be killed alone");
    pool.write("gate", "");
    assert_eq!(other.reply().unwrap().status(), 200);
    processes::wait_for_end(old);
    assert_ne!(get(&pool, "").number(), old);
    stop(pool);
}

#[test]
#[ignore = "needs Perl's FCGI; run tests/run"]
fn the_limits_recycle_the_one_process_that_has_reached_them() {
    let pool = prefork("-n 2 --max-memory 40MiB");
    let (old, mut held) = (leader(&pool), hold(&pool, "gate"));
    let grown = get(&pool, "grow=50000000").number();
    pool.wait_for_log(&format!("recycling process {grown} "));
    // FCGI::ProcManager's servers check for the signal only after a request.
    wait_until("the process to be replaced", || get(&pool, "").number() != grown);
    pool.write("gate", "");
    assert_eq!((processes::parent(held.reply().unwrap().number()), leader(&pool)), (Some(old), old));
    assert!(exits(&pool, "max_memory") >= 1);
    stop(pool);

    let pool = prefork("-n 2 --max-age 1s");
    let (old, first) = (leader(&pool), get(&pool, "").number());
    wait_until("the process to be replaced", || {
        get(&pool, "").status() == 200 && !processes::is_alive(first)
    });
    assert_eq!(leader(&pool), old);
    stop(pool);
}

#[test]
#[ignore = "needs flup; run tests/run"]
fn the_limits_replace_a_threaded_program_as_a_whole_and_cost_no_request() {
    for limit in ["--max-requests 5", "--max-age 1s"] {
        let pool = threaded(&format!("-n 2 {limit}"));
        let (old, mut held) = (get(&pool, "").number(), hold(&pool, "gate"));
        wait_until("a new instance", || get(&pool, "").number() != old);
        pool.write("gate", "");
        assert_eq!(held.reply().unwrap().status(), 200);
        processes::wait_for_end(old);
        stop(pool);
    }
}

#[test]
#[ignore = "needs Perl's FCGI; run tests/run"]
fn each_ready_path_is_asked_for_once_before_any_traffic() {
    let pool = prefork("-n 3 --ready-path /?one --ready-path http://shop.example/?two");
    assert_eq!(pool.read("journal"), "one\ntwo\n");
    pool.reload();
    assert_eq!(pool.read("journal"), "one\ntwo\n".repeat(2));
    stop(pool);
}

#[test]
#[ignore = "needs Perl's FCGI; run tests/run"]
fn the_status_counts_shared_memory_once_and_private_memory_under_its_worker() {
    let pool = prefork("-n 4 --env PRELOAD_BYTES=40000000");
    servers(&pool, 4, "gate");
    let memory = |list: &str| -> Vec<u64> {
        pool.status()[list]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["memory_bytes"].as_u64().unwrap_or(0) / 1_000_000)
            .collect()
    };
    let instance = wait_for("the instance's memory", || Some(memory("tasks")[0]).filter(|&it| it >= 40));
    assert!(instance < 120 && memory("workers").iter().all(|&it| it < 10), "{instance} MB");
    get(&pool, "grow=30000000");
    wait_until("the worker's figure", || memory("workers").iter().filter(|&&it| it >= 30).count() == 1);
    stop(pool);
}
