//! Socket activation and the notification protocol.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixStream};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nix::time::ClockId;

use super::{FIXTURE, SINGLE_PROCESS, wrapped};
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{BINARY, TIMEOUT, executable, wait_for, wait_until};

const VARIABLES: [&str; 6] =
    ["LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES", "NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"];

/// The test's stand-in for systemd's end.
struct Notify {
    socket: UnixDatagram,
    name: String,
}

impl Notify {
    fn at_path(dir: &TestDir) -> Self {
        let path = dir.path("notify.sock");
        Self { socket: UnixDatagram::bind(&path).unwrap(), name: path.display().to_string() }
    }

    fn in_the_abstract(dir: &TestDir) -> Self {
        let name = dir.root().to_str().unwrap();
        let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap();
        Self { socket, name: format!("@{name}") }
    }

    fn command(&self, dir: &TestDir) -> Command {
        let mut command = dir.command(executable(FIXTURE));
        command.env("NOTIFY_SOCKET", &self.name);
        command
    }

    fn receive(&self, timeout: Duration) -> Option<String> {
        let mut bytes = [0; 4096];
        self.socket.set_read_timeout(Some(timeout)).unwrap();
        self.socket.recv(&mut bytes).ok().map(|count| String::from_utf8_lossy(&bytes[..count]).into())
    }

    /// The next notification, which must hold `line`.
    #[track_caller]
    fn expect(&self, line: &str) -> String {
        let message = self.receive(TIMEOUT).expect("no notification came");
        assert!(message.lines().any(|it| it == line), "{message:?} lacks {line}");
        message
    }

    /// Passes over notifications until one holds `line`.
    #[track_caller]
    fn skip_to(&self, line: &str) {
        let deadline = Instant::now() + TIMEOUT;
        while !self.receive(TIMEOUT).expect("no notification came").lines().any(|it| it == line) {
            assert!(Instant::now() < deadline, "gave up waiting for {line}");
        }
    }
}

#[test]
fn the_journal_gets_levels_and_no_second_time() {
    let dir = TestDir::new();
    let (journal, stderr) = UnixStream::pair().unwrap();
    let stderr = fs::File::from(OwnedFd::from(stderr));
    let identity = stderr.metadata().map(|it| format!("{}:{}", it.dev(), it.ino())).unwrap();
    let mut command = dir.command(executable(FIXTURE));
    command.args(PATH_FLAGS).env("JOURNAL_STREAM", identity).stderr(stderr);
    let pool = Pool::spawn(dir, &mut command);
    journal.set_read_timeout(Some(TIMEOUT)).unwrap();
    let line =
        BufReader::new(journal).lines().map(Result::unwrap).find(|line| line.contains("ready: ")).unwrap();
    assert!(line.starts_with(&format!("<6>INFO  manager[{}]: ready: ", pool.pid())), "{line}");
}

fn microseconds() -> u128 {
    Duration::from(ClockId::CLOCK_MONOTONIC.now().unwrap()).as_micros()
}

#[test]
fn systemd_hears_of_the_start_of_good_and_failed_reloads_and_of_the_stop() {
    for open in [Notify::at_path, Notify::in_the_abstract] {
        let dir = TestDir::new();
        let (notify, gate) = (open(&dir), dir.write("gate", ""));
        let mut command = notify.command(&dir);
        let mut pool = Pool::spawn(dir, command.args(PATH_FLAGS).arg("-n2"));
        wait_until("the workers to start", || pool.workers().len() == 2);
        assert_eq!(notify.receive(Duration::from_millis(100)), None);
        fs::remove_file(gate).unwrap();
        assert_eq!(
            notify.expect("READY=1"),
            format!("READY=1\nMAINPID={}\nSTATUS=serving with 2 workers\n", pool.pid())
        );

        for status in ["STATUS=reloaded: generation 2", "STATUS=reload failed: "] {
            let before = microseconds();
            pool.signal(Signal::SIGUSR2);
            let message = notify.expect("RELOADING=1");
            let stamp = message.lines().find_map(|line| line.strip_prefix("MONOTONIC_USEC=")).unwrap();
            assert!((before..=microseconds()).contains(&stamp.parse().unwrap()));
            assert!(notify.expect("READY=1").contains(status));
            pool.get("pid").number();
            pool.write("broken", "");
        }
        pool.stop();
        notify.expect("STOPPING=1");
        notify.expect("STATUS=stopped");
    }
}

#[test]
fn systemd_is_asked_to_wait_for_a_canary() {
    let dir = TestDir::new();
    let notify = Notify::at_path(&dir);
    let mut command = notify.command(&dir);
    let pool = Pool::spawn(dir, command.args(PATH_FLAGS).args(["-n1", "--canary=1h", "--start-timeout=30s"]));
    notify.expect("READY=1");
    pool.signal(Signal::SIGUSR2);
    notify.expect("RELOADING=1");
    notify.expect("EXTEND_TIMEOUT_USEC=3720000000");
}

#[test]
fn a_failed_start_is_never_called_ready() {
    let dir = TestDir::new();
    let notify = Notify::at_path(&dir);
    dir.write("broken", "");
    let mut command = notify.command(&dir);
    assert_eq!(Pool::spawn(dir, command.args(PATH_FLAGS)).wait_for_exit().code(), Some(1));
    let message = notify.receive(TIMEOUT).unwrap();
    assert!(
        message.starts_with("STATUS=cannot start") && message.contains("the release is broken"),
        "{message}"
    );
}

#[test]
fn ready_waits_for_a_systemd_whose_queue_is_full() {
    let dir = TestDir::new();
    let notify = Notify::at_path(&dir);
    // One sender can run out of buffer before the queue is full.
    let fill = |_| {
        let sender = UnixDatagram::unbound().unwrap();
        sender.set_nonblocking(true).unwrap();
        (0..10_000).take_while(|_| sender.send_to(b"other", &notify.name).is_ok()).count()
    };
    assert!((0..1000).map(fill).any(|sent| sent == 0));
    let mut command = notify.command(&dir);
    let mut pool = Pool::spawn(dir, command.args(PATH_FLAGS).arg("-n1")).ready();
    assert!(pool.control(&["status"]).status.success());
    notify.skip_to("READY=1");
    pool.stop();
}

#[test]
fn the_watchdog_is_fed_with_or_without_a_manager() {
    for places in [PATH_FLAGS, SINGLE_PROCESS] {
        let dir = TestDir::new();
        let notify = Notify::at_path(&dir);
        let mut command = notify.command(&dir);
        let mut pool = Pool::spawn(dir, command.args(places).env("WATCHDOG_USEC", "150000"));
        notify.skip_to("READY=1");
        (0..3).for_each(|_| drop(notify.expect("WATCHDOG=1")));
        pool.signal(Signal::SIGTERM);
        notify.skip_to("STOPPING=1");
        pool.expect_clean_exit();
    }
}

#[test]
fn another_processs_watchdog_is_not_fed() {
    let dir = TestDir::new();
    let notify = Notify::at_path(&dir);
    let mut command = notify.command(&dir);
    command.args(PATH_FLAGS).env("WATCHDOG_USEC", "3000").env("WATCHDOG_PID", std::process::id().to_string());
    let mut pool = Pool::spawn(dir, &mut command);
    notify.expect("READY=1");
    pool.stop();
    notify.expect("STOPPING=1");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn with_no_manager_systemd_is_told_from_inside_a_chroot() {
    let dir = TestDir::new();
    let notify = Notify::at_path(&dir);
    let mut command = notify.command(&dir);
    let _pool = Pool::spawn(dir, command.args(SINGLE_PROCESS).args(["--chroot", ".", "--user", "61009"]));
    notify.expect("READY=1");
}

/// Has `systemd-socket-activate` listen on two sockets, and wakes it with a request that must be served.
fn activate(dir: TestDir, notify: &Notify, program: &str, arguments: &[&str]) -> Pool {
    let listen = |name| format!("--listen={}", dir.path(name).display());
    let (first, second, socket) =
        (listen("app.sock"), listen("second.sock"), format!("-ENOTIFY_SOCKET={}", notify.name));
    let wrapper = ["systemd-socket-activate", &first, &second, "--fdname=a:b", "-ETEST_DIR", &socket];
    // The shell keeps its pid for the program.
    let watchdog = ["sh", "-c", r#"WATCHDOG_USEC=600000000 WATCHDOG_PID=$$ exec "$@""#, "sh"];
    let mut command = wrapped(&dir, &[&wrapper[..], &watchdog].concat(), program);
    let pool = Pool::spawn(dir, command.args(arguments));
    pool.wait_for_log("second.sock");
    let mut client = wait_for("the socket", || Client::unix(pool.path("app.sock")).ok());
    client.ask(&Request::get("pid")).unwrap().number();
    notify.skip_to("READY=1");
    pool
}

#[test]
#[ignore = "needs systemd; run tests/run"]
fn activated_sockets_are_served_and_never_unlinked_and_no_variable_gets_through() {
    let fixture = executable(FIXTURE);
    let fixture = fixture.to_str().unwrap();
    // A program that is no pool of ours, and so hides no variable.
    let script = r#"#!/bin/sh
printf 'Content-Type: text/plain\n\n'
case $QUERY_STRING in pid) echo $$ ;; *) printenv "${QUERY_STRING#*=}" || printf unset ;; esac
"#;
    let relayed = ["sh", "-c", r#"env > environment; exec "$0" -n0"#, fixture];
    for (program, arguments) in [
        (fixture, &["-n2", "--control=control.sock"][..]),
        (fixture, &["-n0"]),
        (BINARY, &["cgi", "-n1", "--control=control.sock", "--inherit-env", "--", "./script"]),
        (BINARY, &[&["run", "-n1", "--control=control.sock", "--"][..], &relayed].concat()),
    ] {
        let dir = TestDir::new();
        dir.script("script", script);
        let notify = Notify::at_path(&dir);
        let mut pool = activate(dir, &notify, program, arguments);
        for _generation in 1..=2 {
            let mut client = Client::unix(pool.path("second.sock")).unwrap();
            for name in VARIABLES {
                let reply = client.ask(&Request::get(&format!("variable={name}")).keep_alive()).unwrap();
                assert_eq!(reply.text(), "unset", "{name} with {arguments:?}");
                assert!(!pool.read("environment").contains(name));
            }
            if arguments != ["-n0"] {
                pool.reload();
            }
        }
        pool.signal(Signal::SIGTERM);
        assert!(pool.wait_for_exit().success());
        assert!(pool.path("app.sock").exists() && pool.path("second.sock").exists());
    }
}

#[test]
#[ignore = "needs systemd; run tests/run"]
fn an_activated_socket_that_listen_also_names_is_used_as_it_is() {
    let dir = TestDir::new();
    let notify = Notify::at_path(&dir);
    let flags = ["-n1", "--listen=app.sock", "--socket-mode=0600"];
    let mut pool = activate(dir, &notify, executable(FIXTURE).to_str().unwrap(), &flags);
    assert!(pool.wait_for_log("is not served").contains("second.sock"));
    pool.signal(Signal::SIGTERM);
    assert!(pool.wait_for_exit().success());
    assert_ne!(fs::metadata(pool.path("app.sock")).unwrap().mode() & 0o777, 0o600);
}
