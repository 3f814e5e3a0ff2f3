//! Programs through stops, reloads, recycling and kills.

use std::fs;
use std::os::unix::fs::symlink;

use nix::sys::signal::Signal;

use super::*;
use crate::support::processes::wait_for_end;

const BROKEN: &str = "#!/bin/sh\necho broken deploy >&2; exit 3\n";

fn wrapper(arguments: &str) -> String {
    format!("#!/bin/sh\nexec {} {arguments}\n", fixture())
}

#[test]
fn a_stop_signals_the_program_only_after_its_request() {
    let mut pool = run_fixture(&["--stop-signal", "USR1"], &[]);
    let mut client = begin(&pool, "gate");
    pool.signal(Signal::SIGTERM);
    pool.wait_for_log("stopping");
    pool.write("open", "");
    assert_eq!(client.reply().unwrap().text(), "hello\n");
    pool.expect_clean_exit();
    assert_eq!(journal(&pool), ["gate", "passed", &format!("signal {}", Signal::SIGUSR1 as i32)]);
}

#[test]
fn a_program_that_works_on_after_its_response_shows_as_busy() {
    let mut pool = run_fixture(&[], &[]);
    let shows = |figures| {
        wait_until(figures, || {
            String::from_utf8_lossy(&pool.control(&["status", "--json"]).stdout).contains(figures)
        })
    };
    pool.get("work-on");
    shows(r#""method":"","uri":"""#);
    shows(r#""busy":1,"idle":0"#);
    pool.write("open", "");
    shows(r#""busy":0,"idle":1"#);
    pool.stop();
}

#[test]
fn work_after_the_response_holds_up_no_request_and_is_not_cut_by_a_reload() {
    let mut pool = run_fixture(&["-n", "2"], &[]);
    assert_eq!(pool.get("work-on").text(), "hello\n");
    for _ in 0..5 {
        assert_eq!(pool.get("").text(), "hello\n");
    }
    pool.signal(Signal::SIGUSR2);
    wait_for_journal(&pool, "signal 15");
    pool.write("open", "");
    wait_for_journal(&pool, "worked");
    pool.stop();
}

#[test]
fn a_program_that_ignores_the_stop_signal_is_killed_with_its_children() {
    let mut pool = run_fixture(&["--die-timeout", "4s"], &["deaf"]);
    let helper = pool.get("helper").number();
    pool.signal(Signal::SIGTERM);
    assert_eq!(pool.wait_for_exit().code(), Some(0));
    wait_for_end(helper);
    pool.wait_for_log("it did not exit after the stop signal");
}

#[test]
fn neither_a_program_nor_its_children_outlive_a_killed_worker() {
    let mut pool = run_fixture(&[], &[]);
    let (program, helper) = (pool.get("pid").number(), pool.get("helper").number());
    processes::send(processes::parent(program).unwrap(), Signal::SIGKILL);
    [program, helper].into_iter().for_each(wait_for_end);
    assert_eq!(pool.get("").text(), "hello\n");
    pool.stop();
}

#[test]
fn nothing_is_left_when_the_whole_pool_is_killed_at_once() {
    let pool = run_fixture(&["-n", "2"], &[]);
    pool.get("helper");
    nix::sys::signal::killpg(nix::unistd::Pid::from_raw(pool.pid().cast_signed()), Signal::SIGKILL).unwrap();
    wait_until("every process to end", || pool.processes().is_empty());
}

#[test]
fn each_thread_has_an_instance_of_the_program_and_stops_it() {
    let mut pool = run_fixture(&["--threads", "3"], &[]);
    let clients = ["gate=1", "gate=2", "gate=3"].map(|query| begin(&pool, query));
    pool.signal(Signal::SIGTERM);
    pool.write("open", "");
    for mut client in clients {
        assert_eq!(client.reply().unwrap().text(), "hello\n");
    }
    pool.expect_clean_exit();
    assert_eq!(journal(&pool).iter().filter(|line| *line == "signal 15").count(), 3);
}

#[test]
fn recycling_goes_by_the_memory_of_the_program() {
    let mut pool = run_fixture(&["--max-memory", "32MiB"], &[]);
    let program = pool.get("pid").number();
    assert_eq!(pool.get("pid").number(), program);
    pool.get("grow");
    wait_for_end(program);
    assert_eq!(journal(&pool).last().unwrap(), "signal 15");
    pool.stop();
}

#[test]
fn a_reload_follows_a_release_link_and_nothing_else_does() {
    let dir = TestDir::new();
    for release in ["one", "two"] {
        fs::create_dir(dir.path(release)).unwrap();
        // It finds its neighbours by its own name.
        dir.script(&format!("{release}/app"), &wrapper("one-shot \"$(cat \"${0%/*}/name\")\""));
        dir.write(&format!("{release}/name"), release);
    }
    symlink("one", dir.path("current")).unwrap();
    let mut pool = spawn(dir, "run", &["current/app"]).ready();
    symlink("two", pool.path("next")).unwrap();
    fs::rename(pool.path("next"), pool.path("current")).unwrap();
    for _ in 0..3 {
        assert_eq!(pool.get("version").text(), "one");
    }
    assert!(pool.control(&["reload"]).status.success());
    wait_until("the new release", || pool.get("version").text() == "two");
    pool.stop();
}

/// Deploys a broken file over `app`, whose every instance exits after three requests.
fn survives_a_broken_deploy(dir: TestDir, deploy: impl Fn(&TestDir)) {
    let mut pool = spawn(dir, "run", &["./app", "short-lived"]).ready();
    deploy(&pool);
    let reload = pool.control(&["reload"]);
    assert!(!reload.status.success());
    assert!(String::from_utf8_lossy(&reload.stderr).contains("broken deploy"));
    for _ in 0..7 {
        assert_eq!(pool.get("").text(), "hello\n");
    }
    let worker = pool.titled("worker 1 of generation 1")[0];
    processes::send(worker, Signal::SIGKILL);
    wait_for_end(worker);
    assert_eq!(pool.get("").text(), "hello\n");

    pool.script("app", &wrapper("mended"));
    assert!(pool.control(&["reload"]).status.success());
    wait_until("the new program", || pool.get("version").text() == "mended");
    pool.stop();
}

#[test]
fn a_generation_keeps_its_binary_when_a_broken_file_takes_the_name() {
    let dir = TestDir::new();
    dir.install(fixture().as_ref(), "app");
    survives_a_broken_deploy(dir, |dir| drop(dir.script("app", BROKEN)));
}

#[test]
fn a_generation_keeps_its_script_when_a_broken_file_takes_the_name() {
    let dir = TestDir::new();
    dir.script("app", &wrapper("\"$@\""));
    survives_a_broken_deploy(dir, |dir| drop(dir.script("app", BROKEN)));
}

#[test]
fn a_generation_keeps_its_script_when_that_is_overwritten_in_place() {
    let dir = TestDir::new();
    dir.script("app", &wrapper("\"$@\""));
    survives_a_broken_deploy(dir, |dir| {
        assert!(dir.command("cp").arg(dir.write("broken", BROKEN)).arg("app").status().unwrap().success());
    });
}

#[test]
fn a_script_that_cannot_run_without_its_name_gives_way_to_its_successor() {
    let dir = TestDir::new();
    let script = |version| format!("#!/bin/sh\nexec \"${{0%/*}}/neighbour\" one-shot {version}\n");
    symlink(fixture(), dir.path("neighbour")).unwrap();
    dir.script("app", &script("old"));
    let mut pool = spawn(dir, "run", &["./app"]).ready();
    pool.script("app", &script("new"));
    assert_eq!([(); 2].map(|()| pool.get("version").text()), ["old", "new"]);
    pool.stop();
}
