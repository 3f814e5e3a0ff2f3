//! Pools with more workers than watch the queue, so that some wait in reserve.

use std::thread::available_parallelism;

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};

use super::app::*;
use crate::support::pool::Pool;
use crate::support::{processes, wait_until};

fn size() -> usize {
    2 * available_parallelism().unwrap().get() + 20
}

/// Gives every worker a request at the same time.
#[track_caller]
fn fill(pool: &Pool) {
    let held: Vec<_> = (0..size()).map(|_| pool.hold()).collect();
    pool.release();
    held.into_iter().for_each(|mut held| held.expect_response());
}

#[test]
fn no_request_waits_while_a_worker_is_on_standby() {
    let mut pool = start(&format!("-n {}", size()));
    fill(&pool);
    pool.stop();
}

#[test]
fn standby_workers_are_woken_after_workers_have_died_while_polling() {
    let mut pool = start(&format!("-n {}", size()));
    for _ in 0..3 {
        let victims = pool.workers();
        victims.iter().for_each(|&pid| processes::send(pid, SIGKILL));
        wait_for_death(&victims);
        wait_until("their replacements", || pool.titled("(idle)").len() == size());
    }
    fill(&pool);
    pool.stop();
}

#[test]
fn the_last_worker_serves_while_all_the_others_are_frozen() {
    let mut pool = start(&format!("-n {}", size()));
    wait_until("every worker to wait", || pool.titled("(idle)").len() == size());
    for awake in pool.workers().into_iter().step_by(7) {
        let others: Vec<_> = pool.workers().into_iter().filter(|&pid| pid != awake).collect();
        others.iter().for_each(|&pid| processes::send(pid, SIGSTOP));
        wait_until("them to stop", || others.iter().all(|&pid| processes::stat(pid, 3).unwrap() == "T"));
        assert_eq!(pool.get("pid").number(), awake);
        others.iter().for_each(|&pid| processes::send(pid, SIGCONT));
        wait_until("them to wait", || others.iter().all(|&pid| processes::stat(pid, 3).unwrap() == "S"));
    }
    pool.stop();
}

#[test]
fn a_large_pool_is_reloaded_and_recycled_under_load() {
    let mut pool = start(&format!("-n {} --max-requests 20", size()));
    pool.under_load(|| (0..3).for_each(|_| pool.reload()));
    fill(&pool);
    pool.stop();
}

#[test]
fn standby_workers_exit_when_the_manager_is_killed() {
    let pool = start(&format!("-n {}", size()));
    pool.signal(SIGKILL);
    pool.wait_for_all_to_exit();
}
