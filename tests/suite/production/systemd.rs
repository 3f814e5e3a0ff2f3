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

use super::{FIXTURE, SOLO, wrapped};
use crate::support::pool::{PLACES, Pool, Yard};
use crate::support::wire::{Client, Request};
use crate::support::{BINARY, PATIENCE, example, wait_for, wait_until};

const VARIABLES: [&str; 6] =
    ["LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES", "NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"];

/// The test's stand-in for systemd's end.
struct Notify {
    socket: UnixDatagram,
    name: String,
}

impl Notify {
    fn at_path(yard: &Yard) -> Self {
        let path = yard.path("notify.sock");
        Self { socket: UnixDatagram::bind(&path).unwrap(), name: path.display().to_string() }
    }

    fn in_the_abstract(yard: &Yard) -> Self {
        let name = yard.root().to_str().unwrap();
        let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap();
        Self { socket, name: format!("@{name}") }
    }

    fn command(&self, yard: &Yard) -> Command {
        let mut command = yard.command(example(FIXTURE));
        command.env("NOTIFY_SOCKET", &self.name);
        command
    }

    fn receive(&self, patience: Duration) -> Option<String> {
        let mut bytes = [0; 4096];
        self.socket.set_read_timeout(Some(patience)).unwrap();
        self.socket.recv(&mut bytes).ok().map(|count| String::from_utf8_lossy(&bytes[..count]).into())
    }

    /// The next notification, which must hold `line`.
    #[track_caller]
    fn expect(&self, line: &str) -> String {
        let message = self.receive(PATIENCE).expect("no notification came");
        assert!(message.lines().any(|it| it == line), "{message:?} lacks {line}");
        message
    }

    /// Passes over notifications until one holds `line`.
    #[track_caller]
    fn skip_to(&self, line: &str) {
        let deadline = Instant::now() + PATIENCE;
        while !self.receive(PATIENCE).expect("no notification came").lines().any(|it| it == line) {
            assert!(Instant::now() < deadline, "gave up waiting for {line}");
        }
    }
}

#[test]
fn the_journal_gets_levels_and_no_second_time() {
    let yard = Yard::new();
    let (journal, stderr) = UnixStream::pair().unwrap();
    let stderr = fs::File::from(OwnedFd::from(stderr));
    let identity = stderr.metadata().map(|it| format!("{}:{}", it.dev(), it.ino())).unwrap();
    let mut command = yard.command(example(FIXTURE));
    command.args(PLACES).env("JOURNAL_STREAM", identity).stderr(stderr);
    let pool = Pool::spawn(yard, &mut command);
    journal.set_read_timeout(Some(PATIENCE)).unwrap();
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
        let yard = Yard::new();
        let (notify, gate) = (open(&yard), yard.write("gate", ""));
        let mut command = notify.command(&yard);
        let mut pool = Pool::spawn(yard, command.args(PLACES).arg("-n2"));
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
fn a_failed_start_is_never_called_ready() {
    let yard = Yard::new();
    let notify = Notify::at_path(&yard);
    yard.write("broken", "");
    let mut command = notify.command(&yard);
    assert_eq!(Pool::spawn(yard, command.args(PLACES)).wait_for_exit().code(), Some(1));
    let message = notify.receive(PATIENCE).unwrap();
    assert!(
        message.starts_with("STATUS=cannot start") && message.contains("the release is broken"),
        "{message}"
    );
}

#[test]
fn ready_waits_for_a_systemd_whose_queue_is_full() {
    let yard = Yard::new();
    let notify = Notify::at_path(&yard);
    // One sender can run out of buffer before the queue is full.
    let fill = |_| {
        let sender = UnixDatagram::unbound().unwrap();
        sender.set_nonblocking(true).unwrap();
        (0..10_000).take_while(|_| sender.send_to(b"other", &notify.name).is_ok()).count()
    };
    assert!((0..1000).map(fill).any(|sent| sent == 0));
    let mut command = notify.command(&yard);
    let mut pool = Pool::spawn(yard, command.args(PLACES).arg("-n1")).ready();
    assert!(pool.control(&["status"]).status.success());
    notify.skip_to("READY=1");
    pool.stop();
}

#[test]
fn the_watchdog_is_fed_with_or_without_a_manager() {
    for places in [PLACES, SOLO] {
        let yard = Yard::new();
        let notify = Notify::at_path(&yard);
        let mut command = notify.command(&yard);
        let mut pool = Pool::spawn(yard, command.args(places).env("WATCHDOG_USEC", "150000"));
        notify.skip_to("READY=1");
        (0..3).for_each(|_| drop(notify.expect("WATCHDOG=1")));
        pool.signal(Signal::SIGTERM);
        notify.skip_to("STOPPING=1");
        pool.expect_clean_exit();
    }
}

#[test]
fn another_processs_watchdog_is_not_fed() {
    let yard = Yard::new();
    let notify = Notify::at_path(&yard);
    let mut command = notify.command(&yard);
    command.args(PLACES).env("WATCHDOG_USEC", "3000").env("WATCHDOG_PID", std::process::id().to_string());
    let mut pool = Pool::spawn(yard, &mut command);
    notify.expect("READY=1");
    pool.stop();
    notify.expect("STOPPING=1");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn with_no_manager_systemd_is_told_from_inside_a_chroot() {
    let yard = Yard::new();
    let notify = Notify::at_path(&yard);
    let mut command = notify.command(&yard);
    let _pool = Pool::spawn(yard, command.args(SOLO).args(["--chroot", ".", "--user", "61009"]));
    notify.expect("READY=1");
}

/// Has `systemd-socket-activate` listen on two sockets, and wakes it with a request that must be answered.
fn activate(yard: Yard, notify: &Notify, program: &str, arguments: &[&str]) -> Pool {
    let listen = |name| format!("--listen={}", yard.path(name).display());
    let (first, second, socket) =
        (listen("app.sock"), listen("second.sock"), format!("-ENOTIFY_SOCKET={}", notify.name));
    let wrapper = ["systemd-socket-activate", &first, &second, "--fdname=a:b", "-ETEST_YARD", &socket];
    // The shell keeps its pid for the program.
    let watchdog = ["sh", "-c", r#"WATCHDOG_USEC=600000000 WATCHDOG_PID=$$ exec "$@""#, "sh"];
    let mut command = wrapped(&yard, &[&wrapper[..], &watchdog].concat(), program);
    let pool = Pool::spawn(yard, command.args(arguments));
    pool.wait_for_log("second.sock");
    let mut client = wait_for("the socket", || Client::unix(pool.path("app.sock")).ok());
    client.ask(&Request::get("pid")).unwrap().number();
    notify.skip_to("READY=1");
    pool
}

#[test]
#[ignore = "needs systemd; run tests/run"]
fn activated_sockets_are_served_and_never_unlinked_and_no_variable_gets_through() {
    let fixture = example(FIXTURE);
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
        let yard = Yard::new();
        yard.script("script", script);
        let notify = Notify::at_path(&yard);
        let mut pool = activate(yard, &notify, program, arguments);
        for _generation in 1..=2 {
            let mut client = Client::unix(pool.path("second.sock")).unwrap();
            for name in VARIABLES {
                let reply = client.ask(&Request::get(&format!("variable={name}")).kept()).unwrap();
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
    let yard = Yard::new();
    let notify = Notify::at_path(&yard);
    let flags = ["-n1", "--listen=app.sock", "--socket-mode=0600"];
    let mut pool = activate(yard, &notify, example(FIXTURE).to_str().unwrap(), &flags);
    assert!(pool.wait_for_log("is not served").contains("second.sock"));
    pool.signal(Signal::SIGTERM);
    assert!(pool.wait_for_exit().success());
    assert_ne!(fs::metadata(pool.path("app.sock")).unwrap().mode() & 0o777, 0o600);
}
