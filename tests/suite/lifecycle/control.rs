//! The control socket, with `fcgi-pm reload` and `fcgi-pm stop`.

use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::{fs, thread};

use nix::sys::signal::Signal::SIGKILL;

use super::app::*;
use crate::support::noise;
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::Client;

fn connect(pool: &Pool) -> socket2::Socket {
    Client::unix(pool.path("control.sock")).unwrap().socket
}

fn first_line(socket: socket2::Socket) -> String {
    io::BufRead::lines(io::BufReader::new(socket)).next().unwrap().unwrap()
}

#[test]
fn only_the_owner_may_use_the_control_socket() {
    let umask = ["sh", "-c", r#"umask 0; exec "$0" "$@""#];
    let pool = launch_through(TestDir::new(), &umask, "-n 1 --socket-mode 666").ready();
    assert_eq!(fs::metadata(pool.path("control.sock")).unwrap().mode() & 0o777, 0o600);
}

#[test]
fn when_reload_returns_only_the_new_generation_takes_requests() {
    let mut pool = start("-n 2");
    for generation in 2..8 {
        let outcome = format!("reloaded: generation {generation} is serving with 2 workers\n");
        expect_output(&pool.control(&["reload"]), 0, &outcome);
        assert!((0..5).all(|_| pool.get("generation").number() == generation));
    }
    pool.stop();
}

#[test]
fn stop_returns_when_the_work_is_done_and_the_places_are_free() {
    let mut pool = start("-n 2");
    let mut held = pool.hold();
    thread::scope(|scope| {
        let stop = scope.spawn(|| {
            expect_output(&pool.control(&["stop"]), 0, "stopped");
            assert_eq!(pool.workers(), [0; 0]);
            assert!(["app.sock", "app.pid", "control.sock"].iter().all(|name| !pool.path(name).exists()));
        });
        pool.wait_for_log("stopping: requested on the control socket");
        expect_output(&pool.control(&["reload"]), 1, "the pool is stopping");
        assert!(!stop.is_finished());
        pool.release();
    });
    held.expect_response();
    pool.expect_clean_exit();
}

#[test]
fn stop_fails_if_a_worker_had_to_be_killed() {
    let mut pool = start("-n 1 --die-timeout 200ms");
    let _held = pool.hold();
    expect_output(&pool.control(&["stop"]), 1, "stopped by force");
    assert_eq!(pool.wait_for_exit().code(), Some(1));
}

#[test]
fn commands_fail_when_there_is_no_manager_or_it_dies() {
    let pool = start("-n 1");
    pool.write("hang-preload", "");
    thread::scope(|scope| {
        scope.spawn(|| expect_output(&pool.control(&["reload"]), 1, "no response from control.sock"));
        pool.wait_for_events("preload", 2);
        pool.signal(SIGKILL);
    });
    wait_for_death(&[pool.pid()]);
    for command in ["reload", "stop"] {
        expect_output(&pool.control(&[command]), 1, "cannot reach a manager at control.sock");
        expect_output(&pool.fcgi_pm(&[command, "--control", "missing"]), 1, "cannot reach a manager");
        expect_output(&pool.fcgi_pm(&[command]), 2, "--control");
    }
}

#[test]
fn a_reload_goes_on_when_its_client_gives_up() {
    let mut pool = start("-n 1");
    pool.write("hang-preload", "");
    expect_output(&pool.control(&["reload", "--timeout", "100ms"]), 1, "may still complete");
    pool.remove("hang-preload");
    pool.wait_for_log("reloaded: generation 2");
    pool.stop();
}

#[test]
fn a_command_sent_to_the_fastcgi_socket_by_mistake_fails() {
    let mut pool = start("-n 1");
    expect_output(&pool.fcgi_pm(&["stop", "--control", "app.sock", "--timeout", "1"]), 1, "no response");
    pool.stop();
}

#[test]
fn junk_on_the_control_socket_is_refused_and_harms_nobody() {
    let mut pool = start("-n 1");
    let worker = pool.get("").number();
    let silent = [(); 20].map(|()| connect(&pool));
    for junk in
        [&b"\n"[..], b"restart\n", b"stop now\n", b"GET / HTTP/1.1\r\n\r\n", &[b'x'; 4096], &noise(4096)]
    {
        let mut socket = connect(&pool);
        socket.write_all(junk).unwrap();
        assert!(first_line(socket).starts_with("error "));
    }
    connect(&pool).write_all(b"stop").unwrap();
    assert_eq!(pool.get("").number(), worker);
    pool.reload();
    drop(silent);
    pool.stop();
}

#[test]
fn a_client_that_has_finished_sending_still_gets_the_outcome() {
    let mut pool = start("-n 1");
    let mut socket = connect(&pool);
    socket.write_all(b"reload\n").unwrap();
    socket.shutdown(std::net::Shutdown::Write).unwrap();
    assert!(first_line(socket).starts_with("ok reloaded"));
    pool.stop();
}
