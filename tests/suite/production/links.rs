//! Links planted where the manager makes its files.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::net::UnixListener;

use nix::sys::signal::Signal;

use super::{FIXTURE, start_in};
use crate::support::pool::{Pool, Yard};
use crate::support::{example, wait_until};

const FLAGS: [&str; 6] =
    ["--pid-file", "--listen", "--control", "--status-listen", "--log-file", "--access-log"];

/// All that following a link could change.
fn state(yard: &Yard, name: &str) -> Option<(u64, u32, u32, u64)> {
    fs::metadata(yard.path(name)).ok().map(|found| (found.ino(), found.mode(), found.uid(), found.len()))
}

#[track_caller]
fn assert_refused(yard: Yard, flag: &str) {
    let before = state(&yard, "victim");
    let mut command = yard.command(example(FIXTURE));
    let mut pool = Pool::spawn(yard, command.args(["-n1", "--listen", "app.sock", flag, "planted"]));
    assert_eq!(pool.wait_for_exit().code(), Some(1), "{flag}");
    assert!(pool.log().contains("planted"), "{flag}");
    assert_eq!(state(&pool, "victim"), before, "{flag}");
}

#[test]
fn a_symbolic_link_to_a_file_a_dead_socket_or_nothing_is_refused() {
    let victims: [fn(&Yard); 3] = [
        |yard| drop(yard.write("victim", "precious")),
        |yard| drop(UnixListener::bind(yard.path("victim")).unwrap()),
        |_| {},
    ];
    for (flag, make) in FLAGS.into_iter().flat_map(|flag| victims.map(|make| (flag, make))) {
        let yard = Yard::new();
        make(&yard);
        symlink("victim", yard.path("planted")).unwrap();
        assert_refused(yard, flag);
    }
}

#[test]
fn a_hard_link_is_refused_or_replaced_and_never_written_through() {
    let plant = |name| {
        let yard = Yard::new();
        fs::hard_link(yard.write("victim", "precious"), yard.path(name)).unwrap();
        yard
    };
    FLAGS[1..].iter().for_each(|flag| assert_refused(plant("planted"), flag));
    let mut pool = start_in(plant("app.pid"), &[], &["-n1"]);
    pool.stop();
    assert_eq!(pool.read("victim"), "precious");
}

#[test]
fn links_planted_while_the_pool_runs_are_not_followed() {
    let mut pool = start_in(Yard::new(), &[], &["-n1", "--access-log", "access.log"]);
    pool.write("victim", "precious");
    for name in ["access.log", "app.pid", "control.sock"] {
        fs::rename(pool.path(name), pool.path(&format!("{name}.1"))).unwrap();
        symlink("victim", pool.path(name)).unwrap();
    }
    pool.signal(Signal::SIGUSR1);
    pool.wait_for_log("it is a link");
    pool.get("afterwards");
    wait_until("the old log to go on", || pool.read("access.log.1").contains("afterwards"));
    pool.signal(Signal::SIGTERM);
    assert!(pool.wait_for_exit().success());
    assert_eq!(pool.read("victim"), "precious");
}
