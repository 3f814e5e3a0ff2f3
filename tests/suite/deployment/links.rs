//! Links planted where the manager makes its files.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::net::UnixListener;

use nix::sys::signal::Signal;

use super::{FIXTURE, start_in};
use crate::support::pool::{Pool, TestDir};
use crate::support::{executable, wait_until};

const FLAGS: [&str; 6] =
    ["--pid-file", "--listen", "--control", "--status-listen", "--log-file", "--access-log"];

/// All that following a link could change.
fn state(dir: &TestDir, name: &str) -> Option<(u64, u32, u32, u64)> {
    fs::metadata(dir.path(name)).ok().map(|found| (found.ino(), found.mode(), found.uid(), found.len()))
}

#[track_caller]
fn assert_refused(dir: TestDir, flag: &str) {
    let before = state(&dir, "victim");
    let mut command = dir.command(executable(FIXTURE));
    let mut pool = Pool::spawn(dir, command.args(["-n1", "--listen", "app.sock", flag, "planted"]));
    assert_eq!(pool.wait_for_exit().code(), Some(1), "{flag}");
    assert!(pool.log().contains("planted"), "{flag}");
    assert_eq!(state(&pool, "victim"), before, "{flag}");
}

#[test]
fn a_symbolic_link_to_a_file_a_dead_socket_or_nothing_is_refused() {
    let victims: [fn(&TestDir); 3] = [
        |dir| drop(dir.write("victim", "precious")),
        |dir| drop(UnixListener::bind(dir.path("victim")).unwrap()),
        |_| {},
    ];
    for (flag, make) in FLAGS.into_iter().flat_map(|flag| victims.map(|make| (flag, make))) {
        let dir = TestDir::new();
        make(&dir);
        symlink("victim", dir.path("planted")).unwrap();
        assert_refused(dir, flag);
    }
}

#[test]
fn a_hard_link_is_refused_or_replaced_and_never_written_through() {
    let plant = |name| {
        let dir = TestDir::new();
        fs::hard_link(dir.write("victim", "precious"), dir.path(name)).unwrap();
        dir
    };
    FLAGS[1..].iter().for_each(|flag| assert_refused(plant("planted"), flag));
    let mut pool = start_in(plant("app.pid"), &[], &["-n1"]);
    pool.stop();
    assert_eq!(pool.read("victim"), "precious");
}

#[test]
fn links_planted_while_the_pool_runs_are_not_followed() {
    let mut pool = start_in(TestDir::new(), &[], &["-n1", "--access-log", "access.log"]);
    pool.write("victim", "precious");
    for name in ["access.log", "app.pid", "control.sock"] {
        fs::rename(pool.path(name), pool.path(&format!("{name}.1"))).unwrap();
        symlink("victim", pool.path(name)).unwrap();
    }
    pool.signal(Signal::SIGUSR1);
    pool.wait_for_log("it is a symlink");
    pool.get("afterwards");
    wait_until("the old log to go on", || pool.read("access.log.1").contains("afterwards"));
    pool.signal(Signal::SIGTERM);
    assert!(pool.wait_for_exit().success());
    assert_eq!(pool.read("victim"), "precious");
}
