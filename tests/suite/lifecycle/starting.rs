//! Starting a pool, and failing to.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::app::*;
use crate::support::pool::{Pool, TestDir};
use crate::support::{executable, processes, wait_until};

#[track_caller]
fn expect_failed_start(mut pool: Pool, reason: &str) -> Pool {
    assert_eq!(pool.wait_for_exit().code(), Some(1));
    assert!(pool.log().contains(reason), "wanted {reason:?}");
    assert!(!pool.log().contains("ready: serving"));
    wait_until("every process to end", || pool.processes().is_empty());
    pool
}

#[track_caller]
fn expect_no_files(pool: &Pool) {
    assert!(["app.sock", "app.pid", "control.sock"].iter().all(|name| !pool.path(name).exists()));
}

#[test]
fn the_manager_has_a_template_and_the_template_has_the_workers() {
    let mut pool = start("-n 3");
    let (template, workers) = (pool.template(), pool.wait_for_new_workers(3, &[]));
    assert_eq!(processes::parent(template), Some(pool.pid()));
    assert!(workers.iter().all(|&worker| processes::parent(worker) == Some(template)));
    let mut held = [pool.hold(), pool.hold(), pool.hold()];
    assert!(workers.iter().all(|&worker| held.iter().any(|held| held.worker == worker)));
    pool.release();
    held.iter_mut().for_each(Held::expect_response);
    pool.stop();
}

#[test]
fn a_running_thread_is_an_error_that_says_so() {
    for step in ["thread-main", "thread-preload"] {
        expect_no_files(&expect_failed_start(launch(dir_with(&[step]), "-n 1"), "2 threads are running"));
    }
}

#[test]
fn a_start_up_hook_that_fails_or_panics_ends_the_start_with_its_reason() {
    for hook in ["managing_init", "preload", "handling_init"] {
        for fault in ["fail", "panic"] {
            let pool = launch(dir_with(&[&format!("{fault}-{hook}")]), "-n 2");
            let pool = expect_failed_start(pool, &format!("the {hook} hook failed"));
            assert!(pool.wait_for_log("hook failed").contains(&format!("was told to {fault}")));
            expect_no_files(&pool);
        }
    }
}

#[test]
fn a_start_up_hook_that_never_returns_is_killed_at_the_start_timeout() {
    for hook in ["preload", "handling_init", "managing_init"] {
        let pool = launch(dir_with(&[&format!("hang-{hook}")]), "-n 2 --start-timeout 300ms");
        expect_no_files(&expect_failed_start(pool, "within the start timeout"));
    }
}

#[test]
fn a_replacement_that_hangs_is_killed_and_the_rest_serve_on() {
    let mut pool = start("-n 2 --start-timeout 2s");
    let workers = pool.workers();
    pool.write("hang-handling_init", "");
    processes::send(workers[0], Signal::SIGKILL);
    let hanging = pool.wait_for_events("handling_init", 3);
    assert_eq!(pool.get("").number(), workers[1]);
    pool.wait_for_log(&format!("(pid {hanging}): it was not ready within the start timeout"));
    pool.remove("hang-handling_init");
    pool.wait_for_new_workers(2, &[workers[0], hanging]);
    pool.stop();
}

#[test]
fn workers_that_cannot_start_are_tried_ever_more_slowly_until_they_can() {
    let mut pool = start("-n 4");
    let old = pool.workers();
    pool.write("fail-handling_init", "");
    old.iter().for_each(|&pid| processes::send(pid, Signal::SIGKILL));
    wait_for_death(&old);
    let mut queued = pool.connect();
    queued.send(&crate::support::wire::Request::get("generation").bytes());
    let began = Instant::now();
    std::thread::sleep(Duration::from_secs(10));
    let spawns = pool.events("handling_init").len() - 4;
    assert!((2..3 * began.elapsed().as_secs() as usize).contains(&spawns), "{spawns} spawns");
    assert_eq!(pool.lines_with("was told to fail").len(), 1);
    pool.remove("fail-handling_init");
    assert_eq!(queued.reply().unwrap().number(), 1);
    pool.wait_for_new_workers(4, &old);
    pool.wait_for_log("workers are starting again");
    pool.stop();
}

#[test]
fn workers_that_die_after_they_were_ready_are_replaced_with_no_back_off() {
    let mut pool = start("-n 1");
    for _ in 0..20 {
        pool.connect().send(&crate::support::wire::Request::get("exit=3").bytes()).expect_close();
    }
    pool.wait_for_lines("exited with status 3 while serving GET /?exit=3", 20);
    assert_eq!(pool.lines_with("trying again"), [""; 0]);
    pool.stop();
}

#[test]
fn the_start_delay_spaces_the_workers_and_the_first_serves_at_once() {
    let began = Instant::now();
    start("-n 3 --start-delay 300ms").stop();
    assert!(began.elapsed() >= Duration::from_millis(600));

    let mut pool = launch(TestDir::new(), "-n 2 --start-delay 1h");
    let first = pool.wait_for_events("handling_init", 1);
    assert_eq!(pool.get("").number(), first);
    assert_eq!(pool.workers(), [first]);
    pool.stop();
}

#[test]
fn a_worker_that_dies_is_replaced_without_waiting_for_the_start_delay() {
    let mut pool = launch(TestDir::new(), "-n 2 --start-delay 1h");
    pool.wait_for_events("handling_init", 1);
    let first = pool.get("").number();
    processes::send(first, Signal::SIGKILL);
    wait_for_death(&[first]);
    assert_ne!(pool.get("").number(), first);
    pool.stop();
}

#[test]
fn with_processes_0_the_calling_process_serves() {
    let mut pool = launch_bare(TestDir::new(), "-n 0 --listen app.sock --pid-file app.pid");
    assert_eq!(pool.wait_for_events("handling_init worker 1 1", 1), pool.pid());
    let mut kept = pool.keep_alive();
    assert_eq!(pool.get("").number(), pool.pid());
    assert_eq!(pool.processes(), [pool.pid()]);
    assert_eq!(pool.read("app.pid"), format!("{}\n", pool.pid()));
    pool.signal(Signal::SIGUSR2);
    pool.wait_for_log("cannot reload");
    expect_echo(&mut kept, b"second");
    pool.stop();
    assert_eq!(pool.events("state_dropped").len(), 1);
}

#[test]
fn with_processes_0_a_failed_hook_leaves_no_files() {
    let pool = launch_bare(dir_with(&["fail-handling_init"]), "-n 0 --listen app.sock --pid-file app.pid");
    expect_no_files(&expect_failed_start(pool, "the handling_init hook failed"));
}

#[test]
fn wrong_flags_exit_with_2_and_open_nothing() {
    let dir = TestDir::new();
    let cases = [
        ("--no-such-flag", "--no-such-flag"),
        ("-n many", "many"),
        ("-n 99999", "too many"),
        ("--die-timeout soon", "soon"),
        ("--max-memory lots", "lots"),
        ("--socket-mode 999", "999"),
        ("--socket-owner no-such-user", "no-such-user"),
        ("--allow 10.0.0.0/33", "10.0.0.0/33"),
        ("--on-hup explode", "explode"),
        ("--listen :9000", "no host"),
        ("--listen app.sock", "given twice"),
        ("--listen ./app.sock", "given twice"),
        ("--max-connections 0", "the minimum is 1"),
        ("-n 0 --max-requests 5", "needs a manager"),
    ];
    for (flags, complaint) in cases {
        expect_refusal(&dir, &format!("--listen app.sock --pid-file app.pid {flags}"), 2, complaint);
        assert!(!dir.path("app.sock").exists() && !dir.path("app.pid").exists());
    }
    let status = dir.command(executable("probe")).arg("--no-such-flag").status().unwrap();
    assert_eq!(status.code(), Some(2));
}
