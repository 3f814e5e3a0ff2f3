//! Logs that take nothing: a full disk, and a pipe that nobody reads.

use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::process::Command;

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::Signal;

use super::{app, lines, printed, serving, start, status_with};
use crate::support::pool::{Pool, TestDir};
use crate::support::processes;

/// Starts a pool whose standard output and error are a pipe that is full already.
fn start_blocked(flags: &str, adjust: impl FnOnce(&mut Command) -> &mut Command) -> (Pool, PipeReader) {
    let (dir, (reader, mut writer)) = (TestDir::new(), io::pipe().unwrap());
    let room = fcntl(&writer, FcntlArg::F_GETPIPE_SZ).unwrap();
    writer.write_all(&vec![b'\n'; room as usize]).unwrap();
    let mut command = app(&dir, flags);
    adjust(&mut command).stdout(writer.try_clone().unwrap()).stderr(writer);
    (serving(Pool::spawn(dir, &mut command)), reader)
}

/// Checks that the manager replaces a worker, reloads and stops.
#[track_caller]
fn expect_supervision(mut pool: Pool) {
    let worker = pool.get("").number();
    status_with(&pool, "/idle", 1);
    processes::send(worker, Signal::SIGKILL);
    status_with(&pool, "/worker_exits/crash", 1);
    assert_ne!(pool.get("").number(), worker);
    pool.signal(Signal::SIGUSR1);
    assert!(printed(pool.control(&["reload"])).contains("generation 2"));
    assert_eq!(pool.get("").status(), 200);
    pool.stop();
}

#[test]
fn a_full_disk_does_not_stop_supervision() {
    let pool = start("-n 1 --log-file /dev/full --access-log /dev/full");
    assert_eq!([pool.get("log=200").status(), pool.get("print=200").status()], [200, 200]);
    expect_supervision(pool);

    let dir = TestDir::new();
    let mut command = app(&dir, "-n 1");
    command.stderr(File::options().write(true).open("/dev/full").unwrap());
    expect_supervision(serving(Pool::spawn(dir, &mut command)));
}

#[test]
fn an_access_log_that_cannot_be_written_is_reported_once() {
    let mut pool = start("-n 1 --access-log /dev/full");
    (0..5).for_each(|_| drop(pool.get("")));
    pool.wait_for_log("cannot write the log /dev/full: No space left");
    pool.stop();
    assert_eq!(pool.lines_with("/dev/full").len(), 1);
}

#[test]
fn a_blocked_pipe_does_not_stop_supervision_or_requests() {
    let (pool, _reader) = start_blocked("-n 1 --access-log -", |command| command);
    assert_eq!(pool.get("log=300").status(), 200);
    expect_supervision(pool);
}

#[test]
fn a_blocked_pipe_behind_the_programs_own_logger_does_not_stop_supervision() {
    let (pool, _reader) = start_blocked("-n 1", |command| command.env("OWN_LOGGER", "1"));
    expect_supervision(pool);
}

#[test]
fn lines_that_were_lost_to_a_blocked_pipe_are_counted_once_it_flows() {
    let (mut pool, reader) = start_blocked("-n 1", |command| command);
    pool.get("log=300");
    let mut file = File::create(pool.path("piped")).unwrap();
    std::thread::spawn(move || io::copy(&mut reader.take(64 << 20), &mut file));
    crate::support::wait_until("the count", || {
        pool.get("fail");
        pool.read("piped").contains("lines were lost")
    });
    pool.stop();
    lines(&pool, "piped", "stopped", 1);
    let count = |line: &String| line.split_once("]: ")?.1.split(' ').next()?.parse::<usize>().ok();
    let lost: usize = lines(&pool, "piped", "lines were lost", 1).iter().filter_map(count).sum();
    let written = lines(&pool, "piped", "xxx", 1).len();
    assert!(written < 300 && written + lost >= 300, "{written} written, {lost} lost");
}
