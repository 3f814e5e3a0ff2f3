//! Graceful stops, and forced ones.

use std::os::unix::fs::chown;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::{self, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use nix::unistd::geteuid;

use super::app::*;
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{self, Client, Request};
use crate::support::{NOBODY, executable, noise, processes, wait_for, wait_until};

/// Connections in every state, each with what it has yet to send.
fn crowd(pool: &Pool, sent_parts: &[usize]) -> Vec<(Client, Vec<u8>)> {
    let bytes = Request::post("echo", b"in time").bytes();
    let mut crowd = Vec::new();
    for &thirds in sent_parts {
        let (sent, rest) = bytes.split_at(bytes.len() * thirds / 3);
        for mut client in [pool.connect(), pool.connect_tcp()] {
            client.send(sent);
            crowd.push((client, rest.to_vec()));
        }
    }
    crowd
}

fn stop_serves_every_accepted_request(mut pool: Pool, stop: impl FnOnce(&Pool)) {
    // Silent and half-sent ones that the pool has taken in: each queue is served in order.
    let mut waiting = crowd(&pool, &[0, 1]);
    let kept = || {
        [pool.connect(), pool.connect_tcp()].map(|mut client| {
            expect_echo(&mut client, b"first");
            client
        })
    };
    let (idle, asking) = (kept(), kept());
    let mut held = pool.hold();
    // The only worker is busy, so these stay in the queues.
    waiting.extend(crowd(&pool, &[0, 1, 3]));
    for mut client in asking {
        client.send(&Request::post("echo", b"in time").keep_alive().bytes());
        waiting.push((client, Vec::new()));
    }

    stop(&pool);
    pool.wait_for_log("stopping: ");
    for (client, rest) in &mut waiting {
        client.send(rest);
    }
    assert!(Client::unix(pool.path("app.sock")).is_err(), "the socket still accepts");
    pool.release();

    held.expect_response();
    for (index, (mut client, _)) in waiting.into_iter().enumerate() {
        assert_eq!(
            client.reply().unwrap_or_else(|error| panic!("client {index}: {error}")).text(),
            "in time"
        );
    }
    idle.into_iter().for_each(|mut client| client.expect_close());
    pool.expect_clean_exit();
    assert_eq!(pool.warnings(), [""; 0]);
}

const ONE_WORKER: &str = "-n 1 --listen 127.0.0.1:0";
const STOP_SIGNALS: [Signal; 4] = [SIGTERM, SIGHUP, SIGQUIT, SIGINT];

#[test]
fn each_stop_signal_to_the_manager_serves_every_accepted_request() {
    for signal in STOP_SIGNALS {
        stop_serves_every_accepted_request(start(ONE_WORKER), |pool| pool.signal(signal));
    }
}

#[test]
fn each_stop_signal_to_the_process_group_serves_every_accepted_request() {
    for signal in STOP_SIGNALS {
        stop_serves_every_accepted_request(start(ONE_WORKER), |pool| pool.signal_group(signal));
    }
}

#[test]
fn a_stop_that_reaches_the_manager_last_serves_every_accepted_request() {
    stop_serves_every_accepted_request(start(ONE_WORKER), |pool| {
        pool.titled("of generation").into_iter().for_each(|pid| processes::send(pid, SIGTERM));
        pool.signal(SIGTERM);
    });
}

#[test]
fn a_stop_with_no_manager_serves_every_accepted_request() {
    let pool = launch_bare(TestDir::new(), "-n 0 --pid-file app.pid --listen app.sock --listen 127.0.0.1:0");
    pool.wait_for_events("handling_init", 1);
    stop_serves_every_accepted_request(pool, |pool| pool.signal(SIGTERM));
}

#[test]
fn a_stop_serves_a_queue_longer_than_the_connection_limit() {
    let mut pool = start("-n 1 --listen 127.0.0.1:0 --max-connections 2");
    let mut held = pool.hold();
    let queued = crowd(&pool, &[3; 20]);
    pool.signal(SIGTERM);
    pool.wait_for_log("stopping: ");
    pool.release();
    held.expect_response();
    queued.into_iter().for_each(|(mut client, _)| assert_eq!(client.reply().unwrap().text(), "in time"));
    pool.expect_clean_exit();
}

#[test]
fn under_load_everyone_who_gets_in_before_a_stop_is_served() {
    stop_under_load(start("-n 2 --listen 127.0.0.3:0"));
}

/// Recent kernels deny such a pool the socket filter that a root pool uses.
#[test]
fn an_unprivileged_pool_stops_accepting_over_tcp_too() {
    let dir = TestDir::new();
    let mut command = dir.command(dir.install(&executable(FIXTURE), "app"));
    if geteuid().is_root() {
        chown(dir.root(), Some(NOBODY), None).unwrap();
        command.uid(NOBODY).gid(NOBODY);
    }
    command.args(PATH_FLAGS).args(["-n", "2", "--listen", "127.0.0.3:0"]);
    stop_under_load(Pool::spawn(dir, &mut command).ready());
}

fn stop_under_load(mut pool: Pool) {
    let (path, address) = (pool.path("app.sock"), pool.tcp_addresses()[0]);
    let load = |is_tcp: bool| {
        while let Ok(mut client) = if is_tcp { Client::tcp(address) } else { Client::unix(&path) } {
            assert_eq!(client.ask(&Request::get("sleep=1")).unwrap().status(), 200);
        }
    };
    std::thread::scope(|scope| {
        for is_tcp in [true, false].repeat(3) {
            scope.spawn(move || load(is_tcp));
        }
        pool.wait_for_events("served", 100);
        pool.signal_group(SIGTERM);
    });
    pool.expect_clean_exit();
    assert_eq!(pool.lines_with("cannot refuse"), [""; 0]);
}

#[test]
fn a_worker_that_dies_during_a_stop_is_replaced_for_the_queue() {
    let mut pool = start(ONE_WORKER);
    let held = pool.hold();
    let queued = crowd(&pool, &[3]);
    pool.signal(SIGTERM);
    pool.wait_for_log("stopping: ");
    processes::send(held.worker, Signal::SIGKILL);
    queued.into_iter().for_each(|(mut client, _)| assert_eq!(client.reply().unwrap().text(), "in time"));
    pool.expect_clean_exit();
}

#[test]
fn a_three_second_request_outlives_term_with_default_settings() {
    let mut pool = start("");
    let mut client = pool.connect();
    client.send(&Request::get("sleep=3000").bytes());
    let worker = pool.wait_for_events("pre_dispatch", 1);
    pool.signal(SIGTERM);
    assert_eq!(client.reply().unwrap().number(), worker);
    pool.expect_clean_exit();
}

#[test]
fn the_response_comes_before_destructors_and_they_before_the_exit() {
    let mut pool = start("-n 1");
    let mut held = pool.hold();
    pool.signal_group(SIGTERM);
    pool.wait_for_log("stopping: ");
    pool.release();
    held.expect_response();
    pool.expect_clean_exit();
    let events = pool.events("");
    let names = events.iter().filter_map(|event| event.split(' ').next());
    let last: Vec<_> = names.skip_while(|&name| name != "served").collect();
    let expected =
        ["served", "post_dispatch", "local_dropped", "worker_exit", "state_dropped", "death", "worker_died"];
    assert_eq!(last, expected);
}

#[test]
fn a_trickling_upload_is_whole_though_its_worker_is_told_to_retire() {
    let mut pool = start("-n 1");
    let request = Request::post("echo", &noise(1_000_000));
    let mut client = pool.connect();
    client.send(&request.head());
    for (index, piece) in request.body.chunks(50_000).enumerate() {
        client.send(&wire::records(wire::STDIN, 1, piece));
        if index == 10 {
            processes::send(pool.wait_for_events("pre_dispatch", 1), SIGTERM);
            pool.reload();
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    assert!(client.send(&wire::record(wire::STDIN, 1, b"")).reply().unwrap().body() == request.body);
    pool.stop();
}

#[test]
fn connections_that_stay_quiet_do_not_turn_a_stop_into_a_kill() {
    let mut pool = start("-n 2 --listen 127.0.0.1:0 --die-timeout 8s");
    let quiet = crowd(&pool, &[0, 1]);
    pool.stop();
    quiet.into_iter().for_each(|(mut client, _)| client.expect_close());
    assert_eq!(pool.lines_with("dropped a connection while stopping").len(), 4);
}

#[test]
fn a_worker_that_outlasts_the_die_timeout_is_killed_and_the_exit_says_so() {
    let mut pool = start("-n 2 --die-timeout 500ms");
    let mut held = pool.hold();
    let began = Instant::now();
    pool.signal(SIGTERM);
    assert_eq!(pool.wait_for_exit().code(), Some(1));
    assert!(began.elapsed() >= Duration::from_millis(500));
    held.client.expect_close();
    assert!(
        pool.wait_for_log("was serving GET /?hold").contains("did not exit within the die timeout (500ms)")
    );
    assert_eq!(pool.processes(), [0; 0]);
    assert!(!pool.path("app.pid").exists() && !pool.path("app.sock").exists());
}

#[test]
fn a_frozen_template_and_worker_do_not_hold_up_a_stop_for_ever() {
    let mut pool = start("-n 1 --die-timeout 200ms");
    pool.titled("of generation").into_iter().for_each(|pid| processes::send(pid, Signal::SIGSTOP));
    pool.signal(SIGTERM);
    assert_eq!(pool.wait_for_exit().code(), Some(1));
    assert_eq!(pool.processes(), [0; 0]);
}

#[test]
fn a_second_int_kills_at_once() {
    let mut pool = start("-n 1 --die-timeout 1h");
    let mut held = pool.hold();
    pool.signal_group(SIGINT);
    pool.wait_for_log("stopping: SIGINT");
    pool.signal_group(SIGINT);
    assert_eq!(pool.wait_for_exit().code(), Some(1));
    held.client.expect_close();
    pool.wait_for_log("interrupted twice");
    assert_eq!(pool.processes(), [0; 0]);
}

#[test]
fn a_second_term_changes_nothing() {
    let mut pool = start("-n 1");
    let mut held = pool.hold();
    pool.signal_group(SIGTERM);
    pool.wait_for_log("stopping: SIGTERM");
    for signal in [SIGTERM, SIGHUP, SIGQUIT, SIGINT, Signal::SIGUSR2] {
        pool.signal_group(signal);
    }
    pool.wait_for_log("reload failed: the pool is stopping");
    pool.release();
    held.expect_response();
    pool.expect_clean_exit();
}

#[test]
fn with_no_manager_the_die_timeout_still_holds() {
    let mut pool =
        launch_bare(TestDir::new(), "-n 0 --listen app.sock --pid-file app.pid --die-timeout 200ms");
    pool.wait_for_events("handling_init", 1);
    let mut held = pool.hold();
    pool.signal(SIGTERM);
    assert_eq!(pool.wait_for_exit().code(), Some(1));
    held.client.expect_close();
    assert!(!pool.path("app.pid").exists());
}

#[test]
fn a_stop_while_the_pool_starts_is_clean() {
    for step in ["preload", "handling_init"] {
        for stop in [Pool::signal, Pool::signal_group] {
            let mut pool = launch(dir_with(&[&format!("hang-{step}")]), "-n 2");
            pool.wait_for_events(step, 1);
            stop(&pool, SIGTERM);
            pool.expect_clean_exit();
        }
    }
}

#[test]
fn a_stop_during_managing_init_takes_effect_when_the_hook_returns() {
    let mut pool = launch(dir_with(&["hang-managing_init"]), "-n 1");
    pool.wait_for_events("managing_init", 1);
    pool.signal_group(SIGTERM);
    pool.remove("hang-managing_init");
    pool.expect_clean_exit();
}

#[test]
fn before_manage_is_called_a_signal_has_its_default_effect() {
    let mut pool = launch(dir_with(&["hang-main"]), "-n 1");
    pool.wait_for_events("main", 1);
    pool.signal(SIGTERM);
    assert_eq!(pool.wait_for_exit().signal(), Some(SIGTERM as i32));
}

/// Heals, reloads and stops, all of which need signals.
fn run_whole_lifecycle(mut pool: Pool) {
    let first =
        wait_for("a response", || Client::unix(pool.path("app.sock")).ok()).ask(&Request::get("")).unwrap();
    processes::send(first.number(), Signal::SIGKILL);
    pool.wait_for_events(&format!("death of {}", first.number()), 1);
    pool.signal(Signal::SIGUSR2);
    wait_until("the reload", || pool.get("generation").number() == 2);
    processes::send(pool.wait_for_new_workers(1, &[])[0], Signal::SIGKILL);
    pool.wait_for_events("handling_init worker 1 2", 2);
    let mut held = pool.hold_with(pool.connect(), &Request::get("until-stop"));
    pool.signal_group(SIGTERM);
    held.expect_response();
    pool.expect_clean_exit();
}

#[test]
fn inherited_blocked_signals_make_no_difference() {
    run_whole_lifecycle(launch_through(TestDir::new(), &["env", "--block-signal"], "-n 1"));
}

#[test]
fn inherited_ignored_signals_make_no_difference() {
    run_whole_lifecycle(launch_through(TestDir::new(), &["env", "--ignore-signal"], "-n 1"));
}

#[test]
fn closed_standard_descriptors_make_no_difference() {
    run_whole_lifecycle(launch_through(
        TestDir::new(),
        &["sh", "-c", r#"exec "$0" "$@" <&- >&- 2>&-"#],
        "-n 1",
    ));
}

#[test]
fn a_log_pipe_that_nobody_reads_makes_no_difference() {
    let (dir, (_, writer)) = (TestDir::new(), std::io::pipe().unwrap());
    let mut command = command(&dir, "-n 1");
    run_whole_lifecycle(Pool::spawn(dir, command.stderr(writer)));
}
