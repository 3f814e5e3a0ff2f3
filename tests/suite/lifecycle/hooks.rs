//! What the application and the operator see of a pool's life: hooks, titles and log lines.

use nix::sys::signal::Signal::{SIGKILL, SIGTERM, SIGUSR1, SIGUSR2};

use super::app::*;
use crate::support::pool::TestDir;
use crate::support::wire::Request;
use crate::support::{processes, wait_until};

#[test]
fn hooks_run_in_order_each_in_its_own_process() {
    let mut pool = start("-n 1");
    let (manager, template, worker) = (pool.pid(), pool.template(), pool.workers()[0]);
    let mut kept = pool.keep_alive();
    expect_echo(&mut kept, b"second");
    pool.stop();

    let request = ["pre_dispatch", "served", "post_dispatch", "local_dropped"];
    let in_worker =
        [&["handling_init", "connection"][..], &request, &request, &["worker_exit", "state_dropped"]];
    let mut expected = vec![
        format!("main manager 0 0 {manager}"),
        format!("managing_init manager 0 0 {manager}"),
        format!("preload template 0 1 {template}"),
    ];
    expected.extend(in_worker.concat().iter().map(|event| format!("{event} worker 1 1 {worker}")));
    expected.push(format!("death of {worker}, 1/1, retired, exit status: 0 manager 0 0 {manager}"));
    expected.push(format!("worker_died manager 0 0 {manager}"));
    assert_eq!(pool.events(""), expected);
}

#[test]
fn a_reload_preloads_again_and_leaves_managing_init_out() {
    let mut pool = start("-n 2");
    pool.reload();
    pool.stop();
    let counts =
        ["managing_init", "preload template 0 2", "handling_init worker 1 2", "handling_init worker 2 2"];
    assert_eq!(counts.map(|event| pool.events(event).len()), [1; 4]);
}

#[test]
fn the_connection_hook_is_told_a_tcp_peer() {
    let pool = start("-n 1 --listen 127.0.0.1:0");
    let mut client = pool.connect_tcp();
    expect_echo(&mut client, b"hello");
    let address = client.socket.local_addr().unwrap().as_socket().unwrap();
    assert_eq!(pool.events(&format!("connection:{address} ")).len(), 1);
}

#[test]
fn the_manager_is_told_how_each_worker_died_and_the_replacement_has_its_number() {
    let mut pool = start("-n 1");
    let first = pool.get("").number();
    pool.connect().send(&Request::get("exit=7").bytes()).expect_close();
    pool.wait_for_events(&format!("death of {first}, 1/1, unexpected, exit status: 7"), 1);
    let second = pool.get("").number();
    processes::send(second, SIGKILL);
    pool.wait_for_events(&format!("death of {second}, 1/1, unexpected, signal: 9"), 1);
    pool.stop();
}

#[test]
fn a_panic_in_a_later_hook_is_logged_and_costs_nothing() {
    let hooks = ["connection", "pre_dispatch", "post_dispatch", "worker_exit", "worker_died"];
    let mut pool = start("-n 1");
    hooks.iter().for_each(|hook| drop(pool.write(&format!("panic-{hook}"), "")));
    assert_eq!(pool.get("").number(), pool.get("").number());
    pool.stop();
    for hook in hooks {
        pool.wait_for_log(&format!("{hook} hook failed: it panicked"));
    }
}

#[test]
fn a_handler_can_see_that_a_stop_is_pending_whatever_the_cause() {
    for signal in [SIGTERM, SIGUSR2, SIGKILL] {
        let pool = start("-n 1");
        let mut held = pool.hold_with(pool.connect(), &Request::get("until-stop"));
        assert_eq!(pool.events("served"), [""; 0]);
        pool.signal(signal);
        held.expect_response();
    }
}

#[test]
fn a_worker_that_asks_to_exit_or_gets_term_responds_and_is_replaced() {
    let mut pool = start("-n 1");
    let first = pool.get("leave").number();
    pool.wait_for_new_workers(1, &[first]);
    let mut held = pool.hold();
    processes::send(held.worker, SIGTERM);
    pool.release();
    held.expect_response();
    let idle = pool.wait_for_new_workers(1, &[held.worker]);
    processes::send(idle[0], SIGTERM);
    pool.wait_for_new_workers(1, &idle);
    pool.stop();
    assert_eq!(pool.events("worker_exit").len(), 4);
}

#[test]
fn workers_and_the_template_disregard_the_signals_that_are_for_the_manager() {
    let mut pool = start("-n 1");
    let worker = pool.get("").number();
    for pid in [worker, pool.template()] {
        [SIGUSR1, SIGUSR2].into_iter().for_each(|signal| processes::send(pid, signal));
    }
    assert_eq!(pool.get("").number(), worker);
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn with_no_signals_a_worker_keeps_the_default_actions() {
    let mut pool = start("-n 1 --no-signals");
    let worker = pool.get("").number();
    processes::send(worker, SIGTERM);
    pool.wait_for_log(&format!("(pid {worker}) was killed by SIGTERM"));
    pool.stop();
}

#[test]
fn with_no_signals_the_application_handles_term_and_the_manager_still_retires_it() {
    let mut pool = start("-n 1 --no-signals --note-term");
    let worker = pool.get("").number();
    processes::send(worker, SIGTERM);
    pool.wait_for_events("term", 1);
    assert_eq!(pool.get("").number(), worker);
    pool.reload();
    wait_for_death(&[worker]);
    pool.stop();
    assert_eq!((pool.events("term").len(), pool.events("worker_exit").len()), (1, 2));
}

#[test]
fn titles_show_role_and_state() {
    let mut pool = launch(dir_with(&["hang-preload", "hang-handling_init"]), "-n 1");
    let expect = |titles: &[&str]| {
        for title in titles {
            wait_until(title, || pool.titled(&format!("fixture-lifecycle: {title}")).len() == 1);
        }
    };
    expect(&["manager (starting)", "template of generation 1 (loading)"]);
    pool.remove("hang-preload");
    expect(&["template of generation 1 (ready)", "worker 1 of generation 1 (starting)"]);
    pool.remove("hang-handling_init");
    expect(&["manager (serving)", "worker 1 of generation 1 (idle)"]);
    pool.write("hang-preload", "");
    pool.signal(SIGUSR2);
    expect(&["manager (reloading)", "template of generation 2 (loading)"]);
    let _held = pool.hold();
    pool.write("hang-worker_exit", "");
    pool.signal(SIGTERM);
    expect(&["manager (stopping)", "worker 1 of generation 1 (busy)"]);
    pool.release();
    expect(&["worker 1 of generation 1 (leaving)"]);
    pool.remove("hang-worker_exit");
    pool.expect_clean_exit();
}

#[test]
fn each_log_line_has_time_level_role_and_pid_whatever_a_request_holds() {
    let mut pool = start("-n 1 --listen 127.0.0.1:0 --allow 127.0.0.2");
    let worker = pool.get("").number();
    pool.connect_tcp().expect_close();
    let forgery = Request::get("exit=1").param("REQUEST_URI", "/\nforged \x1b[31m");
    pool.connect().send(&forgery.bytes()).expect_close();
    pool.stop();
    let speakers = [format!("manager[{}]:", pool.pid()), format!("worker[{worker}]:")];
    for line in pool.log().lines() {
        let words: Vec<_> = line.split_whitespace().collect();
        assert!(humantime::parse_rfc3339(words[0]).is_ok() && ["INFO", "WARN"].contains(&words[1]), "{line}");
        assert!(speakers.iter().any(|speaker| speaker == words[2]) && !line.contains('\x1b'), "{line}");
    }
    assert!(pool.log().contains(&speakers[1]) && pool.log().contains(r"\nforged"));
}

#[test]
fn rust_log_filters_the_log() {
    let mut pool = launch_through(TestDir::new(), &["env", "RUST_LOG=warn"], "-n 1");
    pool.wait_for_events("handling_init", 1);
    pool.connect().send(&Request::get("exit=1").bytes()).expect_close();
    pool.stop();
    assert_eq!((pool.lines_with(" INFO ").len(), pool.warnings().len()), (0, 1));
}
