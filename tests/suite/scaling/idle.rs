//! An idle pool makes no wake-ups.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, thread};

use super::{App, ask};
use crate::support::wait_until;
use crate::support::wire::{Client, Request};

/// Several times as long as every timer that the pools below are given.
const SILENCE: Duration = Duration::from_millis(2500);
const TIMERS: &str =
    "--request-timeout 1s --slow-after 500ms --status-listen status.sock --access-log access";

/// The context switches of each thread of each process.
fn switches(app: &App) -> BTreeMap<PathBuf, Vec<String>> {
    let threads =
        app.processes().into_iter().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/task"))).flatten();
    let counts = |thread: PathBuf| {
        let status = fs::read_to_string(thread.join("status")).ok()?;
        Some((thread, status.lines().filter(|it| it.contains("ctxt_switches")).map(String::from).collect()))
    };
    threads.filter_map(|thread| counts(thread.ok()?.path())).collect()
}

#[track_caller]
fn expect_silence(line: &str) {
    let mut app = App::start(&line.replace("TIMERS", TIMERS));
    let mut kept = [app.keep(), app.keep()];
    app.get("");
    app.order("status");
    if line.contains("TIMERS") {
        let ping = Request::get("").param("REQUEST_URI", "/ping").param("SCRIPT_NAME", "/ping");
        assert_eq!(Client::unix(app.path("status.sock")).unwrap().ask(&ping).unwrap().status(), 200);
    }
    // The timers of the last request run out first.
    wait_until("the pool to fall silent", || {
        let before = switches(&app);
        assert!(before.len() >= 2 && before.values().all(|counts| counts.len() == 2));
        (0..10).all(|_| {
            thread::sleep(SILENCE / 10);
            switches(&app) == before
        })
    });
    kept.iter_mut().map(ask).for_each(drop);
    app.stop();
}

#[test]
fn a_fixed_pool_is_silent() {
    expect_silence("-n 2");
}

#[test]
fn a_pool_that_sizes_itself_is_silent() {
    expect_silence("-n 1 --max-processes 4 --idle-timeout 300ms TIMERS");
}

#[test]
fn a_pool_of_zero_is_silent() {
    expect_silence("-n 0 --max-processes 4 --idle-timeout 300ms TIMERS");
}

#[test]
fn threads_are_silent() {
    expect_silence("-n 2 --threads 3 TIMERS");
}

#[test]
fn forking_workers_are_silent() {
    expect_silence("-n 2 --fork-per-request TIMERS");
}

#[test]
fn a_pool_of_programs_is_silent() {
    expect_silence("run -n 1 --threads 2 TIMERS -- FIXTURE --processes=0");
}

#[test]
fn a_pool_of_scripts_is_silent() {
    expect_silence("cgi -n 1 --threads 2 TIMERS -- SCRIPT");
}
