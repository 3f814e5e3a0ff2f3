//! Hosts that withhold something: capabilities, `/proc`, or a real processor.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::{start_in, wrapped};
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{BINARY, executable};

const NO_PROC: [&str; 6] =
    ["unshare", "--mount", "sh", "-c", r#"mount -t tmpfs none /proc && exec "$@""#, "sh"];

/// Starts `fcgi-pm` by way of `wrapper`, and does not wait. `APP` stands for a FastCGI program.
fn spawn(wrapper: &[&str], line: &str) -> Pool {
    let dir = TestDir::new();
    dir.install(&executable("fixture-programs"), "app");
    let mut command = wrapped(&dir, wrapper, BINARY);
    let line = line.replace("APP", "-- ./app");
    let mut words = line.split_whitespace();
    Pool::spawn(dir, command.args(words.next()).args(PATH_FLAGS).arg("-n1").args(words))
}

#[track_caller]
fn expect_refusal(wrapper: &[&str], line: &str, status: i32, causes: &[&str]) {
    let mut pool = spawn(wrapper, line);
    assert_eq!(pool.wait_for_exit().code(), Some(status), "{line}");
    assert!(causes.iter().all(|cause| pool.log().contains(cause)), "{line} does not name {causes:?}");
    assert!(!pool.path("app.sock").exists());
}

#[test]
#[ignore = "needs root and php-fpm; run tests/run"]
fn a_manager_that_could_not_kill_its_workers_is_refused() {
    let wrapper = ["setpriv", "--bounding-set=-kill"];
    for line in ["run --user nobody APP", "cgi --user nobody APP", "php --user nobody", "check --user nobody"]
    {
        expect_refusal(&wrapper, line, 1, &["lacks CAP_KILL"]);
    }
    spawn(&wrapper, "run APP").ready().stop();
}

#[test]
#[ignore = "needs root and php-fpm; run tests/run"]
fn each_missing_capability_is_named() {
    let wrapper = ["prlimit", "--nofile=1024", "setpriv", "--bounding-set=-all"];
    let all = ["CAP_SETUID", "CAP_SETGID", "CAP_KILL", "CAP_SYS_CHROOT", "CAP_SYS_RESOURCE"];
    expect_refusal(&wrapper, "run --user nobody --chroot . --open-files 2000 APP", 1, &all);
    expect_refusal(&wrapper, "run --socket-owner nobody APP", 1, &["CAP_CHOWN"]);
    expect_refusal(&wrapper, "php --user nobody", 1, &["CAP_CHOWN"]);
    // In a network of its own, low ports are privileged whatever the host's setting.
    let wrapper = [&["unshare", "--net"], &wrapper[..]].concat();
    expect_refusal(&wrapper, "run --listen 80 APP", 1, &["CAP_NET_BIND_SERVICE"]);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn four_capabilities_are_enough_to_serve_as_another_user() {
    let wrapper = ["setpriv", "--bounding-set=-all,+setuid,+setgid,+kill,+chown"];
    let mut pool = start_in(TestDir::new(), &wrapper, &["-n1", "--user=61009", "--socket-mode=666"]);
    let socket = fs::metadata(pool.path("app.sock")).unwrap();
    assert_eq!((socket.uid(), socket.mode() & 0o777), (61009, 0o666));
    pool.get("pid").number();
    assert!(pool.log().contains("without CAP_SYS_PTRACE"));
    assert!(pool.status()["workers"][0]["memory_bytes"].is_null());
    pool.reload();
    pool.stop();
}

#[test]
#[ignore = "needs root and php-fpm; run tests/run"]
fn what_needs_proc_says_so() {
    expect_refusal(&NO_PROC, "run --max-memory 1G APP", 2, &["invalid max-memory", "mount /proc"]);
    expect_refusal(&NO_PROC, "check --max-memory 1G", 2, &["invalid max-memory", "mount /proc"]);
    expect_refusal(&["unshare", "--pid", "--fork"], "run --max-memory 1G APP", 2, &["another pid namespace"]);
    expect_refusal(&NO_PROC, "php", 2, &["/proc, which is not mounted"]);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn an_unknown_figure_is_never_zero() {
    let mut pool = spawn(&NO_PROC, "run --direct --status-listen status.sock APP").ready();
    pool.get("pid").number();
    assert!(pool.warnings()[0].contains("without /proc, a busy program seems idle"));
    let status = pool.status();
    for path in ["/workers/0/memory_bytes", "/busy", "/max_busy", "/times_full", "/request_seconds"] {
        assert!(status.pointer(path).unwrap().is_null(), "{path} in {status}");
    }
    assert!(String::from_utf8_lossy(&pool.control(&["status"]).stdout).contains("memory unknown"));
    let request = Request::get("").param("REQUEST_URI", "/metrics");
    let metrics = Client::unix(pool.path("status.sock")).unwrap().ask(&request).unwrap().text();
    assert!(metrics.contains("\nfcgi_pm_ready 1"));
    for name in ["workers_memory_bytes", "pool_full_total", "request_duration_seconds"] {
        assert!(!metrics.contains(&format!("\nfcgi_pm_{name}")), "{name} in {metrics}");
    }
    pool.stop();
}

#[test]
#[ignore = "needs root and php-fpm; run tests/run"]
fn max_memory_holds_for_php_processes_that_their_worker_may_not_trace() {
    let mut pool = spawn(&[], "php --user nobody --max-memory 40M").ready();
    let script =
        pool.write("big.php", "<?php for ($i = 0; $i < 60000; $i++) $all[] = str_repeat('x', 1000);");
    let request = Request::get("").param("SCRIPT_FILENAME", script.to_str().unwrap());
    assert_eq!(pool.connect().ask(&request).unwrap().status(), 200);
    pool.wait_for_log("it has reached max-memory");
    pool.stop();
}

#[test]
#[ignore = "needs qemu-user; run tests/run"]
fn the_emulators_own_thread_does_not_stop_a_pool() {
    let emulator = format!("qemu-{}", std::env::consts::ARCH);
    for mut pool in [start_in(TestDir::new(), &[&emulator], &["-n2"]), spawn(&[&emulator], "run APP").ready()]
    {
        pool.get("pid").number();
        pool.stop();
        assert!(pool.warnings().iter().all(|line| line.contains("subreaper")));
    }
}
