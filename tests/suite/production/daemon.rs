//! `--daemon`.

use std::fs;
use std::process::{Output, Stdio};

use nix::sys::signal::Signal;

use super::{FIXTURE, SOLO};
use crate::support::pool::{PLACES, Pool, Yard};
use crate::support::wire::{Client, Request};
use crate::support::{example, processes, wait_for, wait_until};

/// Runs the command to its end with pipes for all three standard descriptors, and checks that no
/// process has kept one.
#[track_caller]
fn run(yard: &Yard, flags: &[&str]) -> Output {
    let mut command = yard.command(example(FIXTURE));
    command.arg("--daemon").args(flags).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let name = |end: i32| fs::read_link(format!("/proc/self/fd/{end}")).unwrap().display().to_string();
    let pipes = {
        use std::os::fd::AsRawFd;
        let (stdin, stdout, stderr) = (child.stdin.as_ref(), child.stdout.as_ref(), child.stderr.as_ref());
        [stdin.unwrap().as_raw_fd(), stdout.unwrap().as_raw_fd(), stderr.unwrap().as_raw_fd()].map(name)
    };
    wait_for("the command to return", || child.try_wait().unwrap());
    for pid in yard.processes() {
        assert!(!processes::descriptors(pid).iter().any(|it| pipes.contains(it)), "{pid} holds a pipe");
    }
    child.wait_with_output().unwrap()
}

fn worker(yard: &Yard) -> u32 {
    Client::unix(yard.path("app.sock")).unwrap().ask(&Request::get("pid")).unwrap().number()
}

fn manager(yard: &Yard) -> u32 {
    yard.read("app.pid").trim().parse().unwrap()
}

#[track_caller]
fn stop(yard: &Yard) {
    processes::send(manager(yard), Signal::SIGTERM);
    wait_until("the daemon to end", || yard.processes().is_empty());
    assert!(!yard.path("app.pid").exists() && !yard.path("app.sock").exists());
}

#[test]
fn the_command_returns_only_once_the_pool_serves() {
    for places in [PLACES, SOLO] {
        let yard = Yard::new();
        let gate = yard.write("gate", "");
        let mut command = yard.command(example(FIXTURE));
        let mut pool = Pool::spawn(yard, command.args(places).arg("--daemon"));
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
    let yard = Yard::new();
    let output = run(&yard, &[&PLACES[..], &["-n1", "--log-file", "app.log"]].concat());
    assert!(output.status.success(), "{output:?}");
    let (pid, old) = (manager(&yard), worker(&yard));
    assert_eq!(processes::parent(old).and_then(processes::parent), Some(pid));
    assert_eq!(processes::stat(pid, 6), Some(pid.to_string()));
    assert!(yard.fcgi_pm(&["reload", "--control", "control.sock"]).status.success());
    wait_until("a new worker", || worker(&yard) != old);
    assert_eq!(manager(&yard), pid);

    let second = run(&yard, &["--listen", "other.sock", "--pid-file", "app.pid"]);
    assert_eq!(second.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&second.stderr).contains(&format!("already running as pid {pid}")));
    stop(&yard);
    assert!(yard.read("app.log").contains("reloaded: "));
}

#[test]
fn a_daemon_with_no_manager_or_log_says_so_and_holds_no_pipe() {
    let yard = Yard::new();
    let output = run(&yard, &SOLO);
    assert!(output.status.success(), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("set --log-file"));
    assert_eq!(worker(&yard), manager(&yard));
    stop(&yard);
}

#[test]
fn each_kind_of_failure_reaches_the_caller() {
    let (both, managed) = (&["-n0", "-n1"][..], &["-n1"][..]);
    for (sizes, file, flags, code, reason) in [
        (both, "none", &["--backlog=0"][..], 2, "invalid backlog"),
        (both, "none", &["--listen=missing/app.sock"], 1, "cannot listen on missing/app.sock"),
        (both, "none", &["--pid-file=missing/app.pid"], 1, "cannot write the pid file"),
        (both, "none", &["--access-log=missing/log"], 1, "cannot open the log"),
        (both, "none", &["--chdir=missing"], 1, "cannot change to the folder"),
        (both, "broken", &[], 1, "the release is broken"),
        (managed, "none", &["--control=missing/control.sock"], 1, "the control socket"),
        (managed, "gate", &["--start-timeout=500ms"], 1, "start timeout"),
    ] {
        for size in sizes {
            let yard = Yard::new();
            yard.write(file, "");
            let output = run(&yard, &[&[size, "--listen=app.sock", "--log-file=app.log"], flags].concat());
            assert_eq!(output.status.code(), Some(code), "{size} {output:?}");
            assert!(String::from_utf8_lossy(&output.stderr).contains(reason), "{size} {output:?}");
            wait_until("the daemon to end", || yard.processes().is_empty());
            assert!(!yard.path("app.sock").exists());
        }
    }
}

#[test]
fn a_daemon_that_is_killed_while_it_starts_fails_the_command() {
    let yard = Yard::new();
    yard.write("gate", "");
    let mut command = yard.command(example(FIXTURE));
    let mut pool = Pool::spawn(yard, command.args(PLACES).args(["-n1", "--daemon"]));
    wait_until("a worker to start", || !pool.workers().is_empty());
    processes::send(manager(&pool), Signal::SIGKILL);
    assert_eq!(pool.wait_for_exit().code(), Some(1));
    pool.wait_for_log("the daemon died before it was serving");
}
