//! The ordinary habits of Rust programs work with the library, or get an error that says what to do.

use std::process::{Command, Output, Stdio};

use nix::sys::signal::Signal;

use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{executable, printed, wait_until};

fn command(dir: &TestDir, case: &str, flags: &str) -> Command {
    let mut command = dir.command(executable("fixture-library"));
    command.env("CASE", case).env("COLUMNS", "9999").env("NO_COLOR", "1").args(flags.split_whitespace());
    command
}

fn spawn(case: &str, flags: &str) -> Pool {
    let dir = TestDir::new();
    let mut command = command(&dir, case, flags);
    Pool::spawn(dir, command.args(PATH_FLAGS))
}

fn run(case: &str, flags: &str) -> Output {
    let dir = TestDir::new();
    command(&dir, case, flags).stdout(Stdio::piped()).stderr(Stdio::piped()).output().unwrap()
}

fn begin(pool: &Pool, query: &str) -> Client {
    let mut client = pool.connect();
    client.send(&Request::get(query).bytes());
    client
}

#[test]
fn a_panic_ends_its_request_in_another_librarys_loop() {
    for query in ["panic", "caught-panic", "guarded-panic"] {
        let mut pool = spawn("foreign", "-n 1 --die-timeout 1h").ready();
        let worker = pool.get("").number();
        let _client = begin(&pool, query);
        pool.wait_for_log("no luck");
        pool.wait_for_busy(0);
        assert_eq!(pool.get("").number(), worker);
        pool.stop();
    }
}

#[test]
fn a_panic_that_its_handler_catches_ends_no_other_request() {
    let mut pool = spawn("foreign", "-n 1").ready();
    let mut held = begin(&pool, "hold");
    pool.wait_for_busy(1);
    assert_eq!(pool.get("own-panic").status(), 200);
    // This later panic's log line shows that the time of the first is up too.
    let _client = begin(&pool, "panic");
    pool.wait_for_log("counts as ended");
    assert_eq!(pool.status()["busy"], 1);
    pool.signal(Signal::SIGTERM);
    pool.write("go", "");
    assert_eq!(held.reply().unwrap().status(), 200);
    pool.expect_clean_exit();
}

#[test]
fn a_request_on_another_thread_is_waited_for() {
    let mut pool = spawn("moved", "-n 1").ready();
    let (old, mut client) = (pool.workers()[0], begin(&pool, ""));
    pool.wait_for_file("moved");
    pool.reload();
    pool.wait_for_log("the loop has ended");
    pool.write("go", "");
    assert_eq!(client.reply().unwrap().number(), old);
    pool.stop();

    let mut pool = spawn("moved", "-n 1 --fork-per-request").ready();
    let mut client = begin(&pool, "");
    pool.wait_for_file("moved");
    pool.write("go", "");
    assert_eq!(client.reply().unwrap().status(), 200);
    pool.stop();
}

#[test]
fn a_request_on_another_thread_is_cut_at_the_die_timeout_and_logged() {
    let mut pool = spawn("moved", "-n 1 --die-timeout 300ms").ready();
    let mut client = begin(&pool, "");
    pool.wait_for_file("moved");
    pool.reload();
    client.expect_close();
    pool.wait_for_log("the die timeout (300ms)");
    pool.stop();
}

#[test]
fn an_error_is_logged_with_each_of_its_sources_once() {
    let mut pool = spawn("chain", "-n 1").ready();
    assert_eq!(pool.get("").status(), 500);
    assert!(pool.wait_for_log("GET /? failed").ends_with("failed: no page: no query: no disk"));
    pool.stop();
    spawn("chain-in-hook", "-n 1").wait_for_log("hook failed: no page: no query: no disk");
}

#[test]
fn tracing_can_be_installed_after_the_flags_and_the_pools_lines_keep_their_levels() {
    for (flags, file, level) in [
        ("-n 1", "log", " WARN fcgi_pm: "),
        ("-n 1 --log-file pool.log", "pool.log", " WARN  manager["),
        ("-n 1 --log-format json", "log", r#""level":"warn""#),
    ] {
        let mut pool = spawn("tracing", flags);
        wait_until("the pool to be ready", || pool.read(file).contains("ready: serving"));
        begin(&pool, "crash").expect_close();
        let is_the_crash = |line: &str| line.contains("while serving") && line.contains(level);
        wait_until(level, || pool.read(file).lines().any(is_the_crash));
        pool.stop();
    }
}

#[test]
fn a_program_can_have_the_logger_before_the_pool_starts() {
    let mut pool = spawn("early-log", "-n 1").ready();
    assert_eq!(pool.lines_with("before the start").len(), 1);
    pool.stop();
}

#[test]
fn tokio_main_gets_an_error_that_says_to_remove_it() {
    for (case, flags) in [
        ("multi_thread serve", "-n 1"),
        ("multi_thread serve_async", "-n 1"),
        ("current_thread serve_async", "-n 1"),
        ("current_thread serve_tower", "-n 1"),
        ("multi_thread serve_tower", "-n 0"),
        ("current_thread serve", "-n 1 --listen http://127.0.0.1:0"),
    ] {
        let output = run(case, &format!("--listen app.sock {flags}"));
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && error.contains("remove #[tokio::main]"),
            "{case}: {error}"
        );
    }
}

#[test]
fn the_help_shows_the_programs_own_defaults_and_version() {
    let line = |help: &str, text: &str| help.lines().find(|line| line.contains(text)).unwrap().to_owned();
    let help = printed(run("own-defaults", "--help"));
    assert!(line(&help, "whose body exceeds").ends_with("[default: 10MiB]"), "{help}");
    assert!(line(&help, "Listen on this").ends_with("[default: 127.0.0.1:9123]"), "{help}");
    assert!(help.contains("--version") && help.contains("--concurrency"));
    assert_eq!(printed(run("own-defaults", "--version")), "fixture-library 1.2.3\n");
    let help = printed(run("own-flag-last", "--help"));
    assert!(line(&help, "whose body exceeds").ends_with("[default: 10MiB]"), "{help}");

    // This program gives no version, and fails before it would start a pool.
    assert!(!printed(run("fails-first", "--help")).contains("--version"));
    assert_eq!(run("fails-first", "--version").status.code(), Some(2));
}

#[test]
fn a_programs_own_flag_wins_over_a_later_setting_of_the_same_name() {
    for case in ["own-flag-first", "own-flag-last"] {
        let output = printed(run(case, "--concurrency high --threads 3"));
        assert!(output.starts_with("its own is Some(\"high\")"), "{output}");
        assert!(output.contains("\nthreads = 3") && !output.contains("\nconcurrency"), "{output}");
    }
}

#[test]
fn an_address_can_be_a_port_a_socket_address_or_a_path() {
    let settings: toml::Table = printed(run("addresses", "")).parse().unwrap();
    let listen: Vec<_> =
        settings["listen"].as_array().unwrap().iter().map(|it| it.as_str().unwrap()).collect();
    assert_eq!(listen[..2], ["127.0.0.1:9000", "127.0.0.1:9001"]);
    assert!(listen[2].ends_with("/a.sock") && listen[3].ends_with("/b.sock"));
    assert_eq!(settings["status-listen"].as_str(), Some("127.0.0.1:9002"));
}
