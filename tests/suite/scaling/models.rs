//! Stops, reloads, a lost manager and timeouts are the same under every dispatch model.

use nix::sys::signal::Signal::{SIGINT, SIGKILL, SIGTERM};
use nix::sys::signal::killpg;
use nix::unistd::Pid;

use super::{App, ask};
use crate::support::processes::wait_for_end;
use crate::support::wire::Request;

/// Each model serves two requests at once.
macro_rules! under_each_model {
    ($($model:ident: $flags:literal,)+) => {$(
        mod $model {
            under_each_model!($flags =>
                a_stop_serves_what_is_running_and_what_is_queued
                a_signal_to_the_whole_group_is_a_graceful_stop
                a_stop_kills_what_outlasts_the_die_timeout
                a_reload_loses_nothing_on_keep_alive_connections
                a_killed_manager_leaves_only_running_requests_to_finish
                a_request_over_its_timeout_costs_no_other
            );
        }
    )+};
    ($flags:literal => $($behaviour:ident)+) => {$(
        #[test]
        fn $behaviour() {
            super::$behaviour($flags);
        }
    )+};
}

under_each_model! {
    on_demand: "-n 0 --max-processes 2",
    threads: "-n 1 --threads 2",
    forking: "-n 2 --fork-per-request",
    forking_loop: "-n 2 --fork-per-request --explicit",
    program_threads: "run -n 1 --threads 2 -- FIXTURE --processes=0",
    script_threads: "cgi -n 1 --threads 2 -- SCRIPT",
}

#[track_caller]
fn start(model: &str, flags: &str) -> App {
    App::start(&model.replacen("-n ", &format!("{flags} -n "), 1))
}

fn a_stop_serves_what_is_running_and_what_is_queued(model: &str) {
    let mut app = start(model, "");
    let (mut idle, kept) = (app.keep(), app.keep());
    let mut clients = app.occupy(2, "go");
    clients.extend([kept, app.connect(), app.connect()].map(|client| app.send_hold(client, "go")));
    app.signal(SIGTERM);
    idle.expect_close();
    app.open("go", &mut clients);
    app.expect_clean_exit();
}

fn a_signal_to_the_whole_group_is_a_graceful_stop(model: &str) {
    let mut app = start(model, "");
    let mut clients = app.occupy(2, "go");
    clients.push(app.send_hold(app.connect(), "go"));
    killpg(Pid::from_raw(app.pid().cast_signed()), SIGINT).unwrap();
    app.wait_for_log("stopping: SIGINT");
    app.open("go", &mut clients);
    app.expect_clean_exit();
}

fn a_stop_kills_what_outlasts_the_die_timeout(model: &str) {
    let mut app = start(model, "--die-timeout 300ms");
    let mut held = app.occupy(1, "never");
    app.signal(SIGTERM);
    assert_eq!(app.wait_for_exit().code(), Some(1));
    held[0].expect_close();
    app.wait_for_log("was serving GET /?hold=never");
    app.wait_for_all_to_exit();
}

fn a_reload_loses_nothing_on_keep_alive_connections(model: &str) {
    let mut app = start(model, "");
    let mut idle = app.keep();
    let mut held = app.occupy(2, "go");
    let mut queued = app.connect();
    queued.send(&Request::get("").keep_alive().bytes());
    app.order("reload");
    let new = [queued.reply().unwrap().number(), ask(&mut idle)];
    let old = app.open("go", &mut held);
    for worker in new.into_iter().chain(held.iter_mut().map(ask)) {
        assert!(!old.contains(&worker));
    }
    old.into_iter().for_each(wait_for_end);
    app.stop();
}

fn a_killed_manager_leaves_only_running_requests_to_finish(model: &str) {
    let app = start(model, "");
    let mut idle = app.keep();
    let mut held = app.occupy(1, "go");
    app.signal(SIGKILL);
    app.wait_for_log("the manager has died");
    app.wait_for_workers(1);
    app.open("go", &mut held);
    held[0].expect_close();
    idle.expect_close();
    app.wait_for_all_to_exit();
}

fn a_request_over_its_timeout_costs_no_other(model: &str) {
    let mut app = start(model, "--request-timeout 2s");
    let mut bystander = app.keep();
    let mut held = app.occupy(1, "never");
    let culprit = app.noted("holding")[0];
    ask(&mut bystander);
    // A program's or a script's worker is not the one that is stuck, and can respond for it.
    if model.contains(" -- ") {
        assert_eq!(held[0].reply().unwrap().status(), 504);
    } else {
        held[0].expect_close();
    }
    app.wait_for_log("GET /?hold=never");
    wait_for_end(culprit);
    ask(&mut bystander);
    let mut clients = app.occupy(2, "go");
    app.open("go", &mut clients);
    app.stop();
}

#[test]
fn a_reload_can_change_the_model() {
    let mut app = App::start("-n 1");
    let mut kept = app.keep();
    for (flags, at_once) in [("--threads 3", 3), ("--fork-per-request --max-processes 2", 2), ("", 1)] {
        app.write("flags", flags);
        app.order("reload");
        let gate = format!("go-{at_once}");
        let mut clients = app.occupy(at_once, &gate);
        app.open(&gate, &mut clients);
        ask(&mut kept);
    }
    assert!(!app.noted("after_fork").is_empty());
    app.stop();
}
