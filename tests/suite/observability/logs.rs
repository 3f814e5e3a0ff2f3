//! What is logged, where and in what form.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::{io, thread};

use nix::sys::signal::Signal;
use serde_json::Value;

use super::{HOSTILE, app, begin, expect_inert, lines, printed, release, serving, start};
use crate::support::TIMEOUT;
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::Request;

/// Starts a pool whose standard output and error are a pipe, which a thread copies to the file `piped`.
fn start_piped(flags: &str) -> Pool {
    let (dir, (reader, writer)) = (TestDir::new(), io::pipe().unwrap());
    let mut file = File::create(dir.path("piped")).unwrap();
    thread::spawn(move || io::copy(&mut reader.take(64 << 20), &mut file));
    let mut command = app(&dir, flags);
    serving(Pool::spawn(dir, command.stdout(writer.try_clone().unwrap()).stderr(writer)))
}

/// Has four workers write 16 KB lines at once, and checks every one in `file`.
#[track_caller]
fn expect_whole_lines(mut pool: Pool, verb: &str, file: &str) {
    let clients: Vec<_> = (0..8).map(|_| begin(&pool, &Request::get(&format!("{verb}=20")))).collect();
    release(&pool, clients);
    let lines = lines(&pool, file, "xxx", 160);
    assert_eq!(lines.len(), 160);
    for line in lines {
        let (speaker, json) = line.split_once("]: ").unwrap();
        let json: Value = serde_json::from_str(json).unwrap();
        assert!(speaker.ends_with(&format!("[{}", json["pid"])), "{speaker}");
        assert_eq!(json["text"].as_str().unwrap().len(), 16_000);
    }
    pool.stop();
}

#[test]
fn long_lines_stay_whole_in_a_pipe_that_the_access_log_shares() {
    expect_whole_lines(start_piped("-n 4 --access-log -"), "log", "piped");
}

#[test]
fn long_lines_stay_whole_when_standard_error_is_a_file() {
    expect_whole_lines(start("-n 4"), "log", "log");
}

#[test]
fn long_lines_stay_whole_in_a_log_file() {
    expect_whole_lines(start("-n 4 --log-file app.log"), "log", "app.log");
}

#[test]
fn long_printed_lines_stay_whole_in_a_log_file_and_in_a_pipe_that_is_one() {
    expect_whole_lines(start("-n 4 --log-file app.log"), "print", "app.log");
    expect_whole_lines(start_piped("-n 4 --log-file /dev/stderr"), "print", "piped");
}

#[test]
fn a_slow_request_is_logged_once_while_it_still_runs() {
    let flags = "-n 1 --slow-after 100ms";
    let logged = format!("{flags} --log-file app.log");
    for (mut pool, file) in
        [(start(flags), "log"), (start_piped(flags), "piped"), (start(&logged), "app.log")]
    {
        let held = begin(&pool, &Request::get("hold"));
        let line = lines(&pool, file, "slow request", 1).remove(0);
        let worker = pool.wait_for_busy(1)[0];
        let (_, time) = line.split_once(&format!("(pid {worker}) has been serving GET /?hold for ")).unwrap();
        assert!(time.trim_end_matches('s').parse::<f64>().unwrap() >= 0.1);
        assert_eq!(pool.status()["slow_requests"], 1);
        release(&pool, [held]);
        pool.stop();
        lines(&pool, file, "stopped", 1);
        assert_eq!(lines(&pool, file, "slow request", 1).len(), 1);
    }
}

#[test]
fn the_access_log_has_a_line_for_each_request() {
    let mut pool = start("-n 1 --access-log access.log");
    let reply = pool.connect().ask(&Request::post("a=1", b"x").param("REMOTE_ADDR", "192.0.2.7")).unwrap();
    pool.get("fail");
    pool.stop();
    let lines = lines(&pool, "access.log", "", 2);
    let expected = format!(" 192.0.2.7 \"POST /?a=1\" 200 {} ", reply.body().len());
    assert!(
        lines[0].contains(&expected) && lines[0].ends_with(&format!("s pid={}", reply.number())),
        "{lines:?}"
    );
    assert!(lines[1].contains(" - \"GET /?fail\" 500 ") && lines.len() == 2, "{lines:?}");
}

#[test]
fn usr1_opens_both_logs_again() {
    let mut pool = start("-n 1 --log-file app.log --access-log access.log");
    let files = ["app.log", "access.log"];
    files.iter().for_each(|file| fs::rename(pool.path(file), pool.path(&format!("{file}.1"))).unwrap());
    pool.signal(Signal::SIGUSR1);
    crate::support::wait_until("new logs", || files.iter().all(|file| pool.path(file).exists()));
    let worker = pool.get("say").number();
    lines(&pool, "app.log", &format!("output[{worker}]: printed by {worker}"), 1);
    lines(&pool, "access.log", "GET /?say", 1);
    printed(pool.control(&["reload"]));
    let worker = pool.get("say").number();
    lines(&pool, "app.log", &format!("printed by {worker}"), 1);
    pool.stop();
    assert!(pool.read("app.log.1").contains("ready: serving") && pool.read("app.log").ends_with("stopped\n"));
    assert_eq!(pool.log(), "");
}

#[test]
fn a_log_that_cannot_be_opened_fails_the_start() {
    let dir = TestDir::new();
    std::os::unix::fs::symlink("elsewhere", dir.path("link")).unwrap();
    for (flags, reason) in
        [("--log-file none/a", "directory does not exist"), ("--access-log link", "it is a symlink")]
    {
        assert_eq!(app(&dir, flags).status().unwrap().code(), Some(1));
        dir.wait_for_log(reason);
    }
    assert!(!dir.path("elsewhere").exists() && !dir.path("app.sock").exists());
}

#[test]
fn syslog_gets_one_message_for_each_line_also_after_its_restart() {
    let dir = TestDir::new();
    let path = dir.path("syslog.sock");
    let expect = |daemon: &UnixDatagram, text: &str| {
        daemon.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut buffer = [0; 4096];
        let mut next =
            || daemon.recv(&mut buffer).map(|count| String::from_utf8_lossy(&buffer[..count]).into_owned());
        (0..50).map(|_| next().unwrap()).find(|message| message.contains(text)).unwrap()
    };
    let daemon = UnixDatagram::bind(&path).unwrap();
    let mut command = app(&dir, "-n 1 --title shop --log-file syslog:syslog.sock");
    let mut pool = Pool::spawn(dir, &mut command);
    assert!(expect(&daemon, "ready: serving").starts_with(&format!("<30>shop[{}]: INFO ", pool.pid())));
    // Closing is not enough while another test's fork has a copy.
    daemon.shutdown(std::net::Shutdown::Read).unwrap();
    fs::remove_file(&path).unwrap();
    let daemon = UnixDatagram::bind(&path).unwrap();
    pool.get(&format!("fail={HOSTILE}"));
    let message = expect(&daemon, "cannot serve");
    assert!(message.starts_with("<27>") && !message.contains('\n'), "{message}");
    expect_inert(&message);
    pool.stop();
}

#[test]
fn text_from_a_request_stays_text_in_either_format() {
    for format in ["text", "json"] {
        let mut pool = start(&format!(
            "-n 1 --slow-after 50ms --log-file app.log --access-log access.log --log-format {format}"
        ));
        let names = ["REQUEST_URI", "REQUEST_METHOD", "REMOTE_ADDR"];
        let held = begin(&pool, &names.iter().fold(Request::get("hold"), |it, name| it.param(name, HOSTILE)));
        lines(&pool, "app.log", "slow request", 1);
        release(&pool, [held]);
        pool.get(&format!("fail={HOSTILE}"));
        pool.get("say");
        pool.stop();
        let (main, access) = (pool.read("app.log"), pool.read("access.log"));
        [&main, &access].into_iter().for_each(|log| expect_inert(log));
        assert_eq!(access.lines().count(), 3);
        if format == "text" {
            assert!(access.lines().all(|line| line.split(' ').count() == 8), "{access}");
            continue;
        }
        let parse =
            |log: &str| log.lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>();
        assert_eq!(parse(&access)[0]["uri"], HOSTILE);
        let main = parse(&main);
        assert!(
            main.iter().all(|it| it["time"].is_string() && it["level"].is_string() && it["pid"].is_u64())
        );
        assert!(main.iter().any(|it| it["role"] == "output"));
    }
}

#[test]
fn a_level_for_one_module_does_not_silence_the_pool() {
    let dir = TestDir::new();
    let mut command = super::app(&dir, "-n 1");
    Pool::spawn(dir, command.env("RUST_LOG", "shop=debug")).ready().stop();
}

#[test]
fn a_syslog_socket_of_the_stream_kind_gets_one_line_for_each_message() {
    let dir = TestDir::new();
    let daemon = UnixListener::bind(dir.path("syslog.sock")).unwrap();
    let mut command = app(&dir, "-n 1 --title shop --log-file syslog:syslog.sock");
    let mut pool = serving(Pool::spawn(dir, &mut command));
    let (stream, _) = daemon.accept().unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    let line = BufReader::new(&stream).lines().map(Result::unwrap).find(|it| it.contains("ready: serving"));
    assert!(line.unwrap().starts_with(&format!("<30>shop[{}]: INFO ", pool.pid())));
    pool.stop();
}

#[test]
fn a_standard_descriptor_may_be_named_in_proc() {
    let mut pool = start_piped("-n 1 --log-file /proc/self/fd/2 --access-log /proc/self/fd/1");
    pool.connect().ask(&Request::get("").param("REQUEST_URI", "/logged")).unwrap();
    lines(&pool, "piped", "ready: serving", 1);
    lines(&pool, "piped", "/logged", 1);
    pool.stop();
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_containers_log_may_be_named_by_way_of_pid_1() {
    let dir = TestDir::new();
    let mut command = dir.command("unshare");
    command.args(["--pid", "--fork", "--mount-proc"]).arg(app(&dir, "").get_program());
    command.args(app(&dir, "-n 1 --log-file /proc/1/fd/2").get_args());
    let mut pool = Pool::spawn(dir, &mut command).ready();
    printed(pool.control(&["stop"]));
    pool.expect_clean_exit();
}
