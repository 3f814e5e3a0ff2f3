//! `--daemon`.

use std::fs;
use std::process::{Output, Stdio};

use nix::sys::signal::Signal;

use super::{FIXTURE, SINGLE_PROCESS};
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{executable, processes, wait_for, wait_until};

/// Runs the command to its end with pipes for all three standard descriptors, and checks that no
/// process has kept one.
#[track_caller]
fn run(dir: &TestDir, flags: &[&str]) -> Output {
    let mut command = dir.command(executable(FIXTURE));
    command.arg("--daemon").args(flags).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let name = |end: i32| fs::read_link(format!("/proc/self/fd/{end}")).unwrap().display().to_string();
    let pipes = {
        use std::os::fd::AsRawFd;
        let (stdin, stdout, stderr) = (child.stdin.as_ref(), child.stdout.as_ref(), child.stderr.as_ref());
        [stdin.unwrap().as_raw_fd(), stdout.unwrap().as_raw_fd(), stderr.unwrap().as_raw_fd()].map(name)
    };
    wait_for("the command to return", || child.try_wait().unwrap());
    for pid in dir.processes() {
        assert!(!processes::descriptors(pid).iter().any(|it| pipes.contains(it)), "{pid} holds a pipe");
    }
    child.wait_with_output().unwrap()
}

fn worker(dir: &TestDir) -> u32 {
    Client::unix(dir.path("app.sock")).unwrap().ask(&Request::get("pid")).unwrap().number()
}

fn manager(dir: &TestDir) -> u32 {
    dir.read("app.pid").trim().parse().unwrap()
}

#[track_caller]
fn stop(dir: &TestDir) {
    processes::send(manager(dir), Signal::SIGTERM);
    wait_until("the daemon to end", || dir.processes().is_empty());
    assert!(!dir.path("app.pid").exists() && !dir.path("app.sock").exists());
}

#[test]
fn the_command_returns_only_once_the_pool_serves() {
    for places in [PATH_FLAGS, SINGLE_PROCESS] {
        let dir = TestDir::new();
        let gate = dir.write("gate", "");
        let mut command = dir.command(executable(FIXTURE));
        let mut pool = Pool::spawn(dir, command.args(places).arg("--daemon"));
        wait_until("a worker to start", || pool.path("app.pid").exists() && !pool.workers().is_empty());
        assert_eq!(pool.manager.try_wait().unwrap(), None);
        fs::remove_file(gate).unwrap();
        assert!(pool.wait_for_exit().success());
        worker(&pool);
        stop(&pool);
    }
}

#[test]
fn a_daemon_has_its_own_session_and_the_pid_file_and_reloads() {
    let dir = TestDir::new();
    let output = run(&dir, &[&PATH_FLAGS[..], &["-n1", "--log-file", "app.log"]].concat());
    assert!(output.status.success(), "{output:?}");
    let (pid, old) = (manager(&dir), worker(&dir));
    assert_eq!(processes::parent(old).and_then(processes::parent), Some(pid));
    assert_eq!(processes::stat(pid, 6), Some(pid.to_string()));
    assert!(dir.fcgi_pm(&["reload", "--control", "control.sock"]).status.success());
    wait_until("a new worker", || worker(&dir) != old);
    assert_eq!(manager(&dir), pid);

    let second = run(&dir, &["--listen", "other.sock", "--pid-file", "app.pid"]);
    assert_eq!(second.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&second.stderr).contains(&format!("already running as pid {pid}")));
    stop(&dir);
    assert!(dir.read("app.log").contains("reloaded: "));
}

#[test]
fn a_daemon_with_no_manager_or_log_says_so_and_holds_no_pipe() {
    let dir = TestDir::new();
    let output = run(&dir, &SINGLE_PROCESS);
    assert!(output.status.success(), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("set --log-file"));
    assert_eq!(worker(&dir), manager(&dir));
    stop(&dir);
}

#[test]
fn each_kind_of_failure_reaches_the_caller() {
    let (both, managed) = (&["-n0", "-n1"][..], &["-n1"][..]);
    for (sizes, file, flags, code, reason) in [
        (both, "none", &["--backlog=0"][..], 2, "invalid backlog"),
        (both, "none", &["--listen=missing/app.sock"], 1, "cannot listen on missing/app.sock"),
        (both, "none", &["--pid-file=missing/app.pid"], 1, "cannot write the pid file"),
        (both, "none", &["--access-log=missing/log"], 1, "cannot open the log"),
        (both, "none", &["--chdir=missing"], 1, "cannot change to the directory"),
        (both, "broken", &[], 1, "the release is broken"),
        (managed, "none", &["--control=missing/control.sock"], 1, "the control socket"),
        (managed, "gate", &["--start-timeout=500ms"], 1, "start timeout"),
    ] {
        for size in sizes {
            let dir = TestDir::new();
            dir.write(file, "");
            let output = run(&dir, &[&[size, "--listen=app.sock", "--log-file=app.log"], flags].concat());
            assert_eq!(output.status.code(), Some(code), "{size} {output:?}");
            assert!(String::from_utf8_lossy(&output.stderr).contains(reason), "{size} {output:?}");
            wait_until("the daemon to end", || dir.processes().is_empty());
            assert!(!dir.path("app.sock").exists());
        }
    }
}

#[test]
fn a_daemon_that_is_killed_while_it_starts_fails_the_command() {
    let dir = TestDir::new();
    dir.write("gate", "");
    let mut command = dir.command(executable(FIXTURE));
    let mut pool = Pool::spawn(dir, command.args(PATH_FLAGS).args(["-n1", "--daemon"]));
    wait_until("a worker to start", || !pool.workers().is_empty());
    processes::send(manager(&pool), Signal::SIGKILL);
    assert_eq!(pool.wait_for_exit().code(), Some(1));
    pool.wait_for_log("the daemon died before it was serving");
}
