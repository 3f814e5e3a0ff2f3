//! `--direct`: the program on the public socket.

use nix::sys::signal::Signal;

use super::*;
use crate::support::processes::wait_for_end;

#[test]
fn the_program_serves_the_socket_while_its_worker_stands_still() {
    let mut pool = run_fixture(&["--direct"], &[]);
    let worker = pool.workers()[0];
    processes::send(worker, Signal::SIGSTOP);
    assert_eq!(processes::parent(pool.get("pid").number()), Some(worker));
    processes::send(worker, Signal::SIGCONT);
    pool.stop();
}

#[test]
fn settings_that_need_to_see_requests_are_refused_with_the_reason() {
    for [flag, value] in
        [["--max-requests", "5"], ["--request-timeout", "1s"], ["--allow", "::1"], ["--max-body", "1K"]]
    {
        let log = failure(spawn_fixture(&["--direct", flag, value], &[]), 2);
        assert!(
            log.contains(&format!("invalid {}: with direct the program accepts connections", &flag[2..]))
        );
    }
}

#[test]
fn a_program_that_does_not_speak_fastcgi_fails_the_start() {
    assert!(failure(spawn_fixture(&["--direct"], &["junk"]), 1).contains("does not speak FastCGI"));
}

#[test]
fn a_program_that_exits_is_started_again() {
    let mut pool = run_fixture(&["--direct"], &["one-shot"]);
    let first = pool.get("pid").number();
    assert!(pool.connect().ask(&Request::get("crash")).is_err());
    assert_ne!(pool.get("pid").number(), first);
    pool.stop();
}

#[test]
fn a_reload_waits_for_the_connection_that_the_old_program_holds() {
    let mut pool = run_fixture(&["--direct"], &[]);
    let old = pool.get("pid").number();
    let mut client = begin(&pool, "gate");
    pool.signal(Signal::SIGUSR2);
    assert_ne!(pool.get("pid").number(), old);
    wait_until("the new worker", || pool.titled("(watching)").len() == 2);
    pool.wait_for_log("reloaded");
    pool.write("open", "");
    assert_eq!(client.reply().unwrap().text(), "hello\n");
    drop(client);
    wait_for_end(old);
    pool.stop();
}

#[test]
fn a_request_over_tcp_is_finished_when_the_manager_is_killed() {
    let (dir, port) = (TestDir::new(), crate::support::front::Port::reserve());
    let mut command = dir.command(BINARY);
    command.args(["run", "--direct", "-n", "2", "--listen", &port.address().to_string(), &fixture()]);
    let pool = Pool::spawn(dir, &mut command).ready();
    let mut client = Client::tcp(port.address()).unwrap();
    client.send(&Request::get("gate").bytes());
    wait_for_journal(&pool, "gate");
    pool.signal(Signal::SIGKILL);
    wait_until("the idle worker to exit", || pool.workers().len() == 1);
    pool.write("open", "");
    assert_eq!(client.reply().unwrap().text(), "hello\n");
    drop(client);
    wait_until("every process to end", || pool.processes().is_empty());
}

#[test]
fn a_program_that_has_grown_is_replaced() {
    let mut pool = run_fixture(&["--direct", "--max-memory", "32MiB"], &[]);
    let program = pool.get("pid").number();
    pool.get("grow");
    wait_for_end(program);
    assert_eq!(pool.get("").text(), "hello\n");
    pool.stop();
}
