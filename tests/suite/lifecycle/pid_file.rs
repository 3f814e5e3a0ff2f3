//! The pid file.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use super::app::*;
use crate::support::pool::TestDir;
use crate::support::{executable, wait_for};

#[test]
fn the_pid_file_names_the_manager_for_all_to_read_and_survives_a_reload() {
    let mut pool = launch_through(TestDir::new(), &["sh", "-c", r#"umask 077; exec "$0" "$@""#], "-n 1");
    let first_seen = wait_for("the pid file", || fs::read_to_string(pool.path("app.pid")).ok());
    assert_eq!(first_seen, format!("{}\n", pool.pid()));
    assert_eq!(pool.get("generation").number(), 1);
    assert_eq!(fs::metadata(pool.path("app.pid")).unwrap().mode() & 0o777, 0o644);
    pool.reload();
    assert_eq!(pool.read("app.pid"), first_seen);
    pool.stop();
}

#[test]
fn a_pid_file_that_nobody_has_locked_is_replaced_whatever_it_holds() {
    let live = std::process::id().to_string();
    for content in [&b""[..], b"4194303\n", live.as_bytes(), b"-1\n", b"\xff\0junk", &[b'9'; 5000]] {
        let dir = TestDir::new();
        dir.write("app.pid", content);
        let mut pool = launch(dir, "-n 1").ready();
        assert_eq!(pool.read("app.pid"), format!("{}\n", pool.pid()));
        pool.stop();
    }
}

#[test]
fn a_second_manager_is_told_who_holds_the_pid_file() {
    let mut pool = start("-n 1");
    let complaint = format!("already running as pid {}", pool.pid());
    expect_refusal(&pool, "--listen other.sock --pid-file app.pid", 1, &complaint);
    assert!(!pool.path("other.sock").exists());
    assert_eq!(pool.read("app.pid"), format!("{}\n", pool.pid()));
    pool.stop();
}

#[test]
fn of_managers_that_start_together_one_wins() {
    for shared in ["--pid-file app.pid --listen 127.0.0.1:0", "--listen app.sock"] {
        let (dir, program) = (TestDir::new(), executable(FIXTURE));
        dir.write("app.pid", "stale");
        let spawn = |_| dir.command(&program).args(["-n", "1"]).args(shared.split(' ')).spawn().unwrap();
        let mut managers: Vec<_> = (0..5).map(spawn).collect();
        crate::support::wait_until("all but one to give up", || {
            managers.retain_mut(|manager| manager.try_wait().unwrap().is_none());
            managers.len() <= 1
        });
        dir.wait_for_log(&format!("manager[{}]: ready", managers[0].id()));
        assert_eq!(dir.lines_with("listening on").len(), 1);
        managers[0].kill().unwrap();
        managers[0].wait().unwrap();
    }
}

#[test]
fn a_pid_file_that_cannot_be_written_is_an_error_naming_it() {
    let dir = TestDir::new();
    fs::create_dir(dir.path("directory")).unwrap();
    symlink(dir.write("precious", "data"), dir.path("link")).unwrap();
    for (path, why) in [
        ("missing/app.pid", "its directory does not exist"),
        ("directory", "it exists and is not a regular file"),
        ("link", "it exists and is not a regular file"),
    ] {
        expect_refusal(&dir, &format!("--listen app.sock --pid-file {path}"), 1, &format!("{path}: {why}"));
        assert!(!dir.path("app.sock").exists());
    }
    assert_eq!(dir.read("precious"), "data");
}

#[test]
fn files_that_another_has_put_in_our_places_are_left_at_exit() {
    let mut pool = start("-n 1");
    for name in ["app.pid", "app.sock"] {
        fs::rename(pool.write("new", "theirs"), pool.path(name)).unwrap();
    }
    expect_output(&pool.control(&["stop"]), 0, "stopped");
    assert!(pool.wait_for_exit().success());
    assert_eq!([pool.read("app.pid"), pool.read("app.sock")], ["theirs"; 2]);
}
