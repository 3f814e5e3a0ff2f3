//! `--config` and `fcgi-pm check`.

use std::fs;

use super::printed;
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{BINARY, executable};

/// From a file in `etc`, these are where [`Pool`] looks.
const PATH_FLAGS: &str = "listen = '../app.sock'\npid_file = '../app.pid'\ncontrol = '../control.sock'\n";

/// A directory with `etc/app.toml`, and beside that the FastCGI program `app` and the CGI script `script`.
fn dir_with(settings: &str) -> TestDir {
    let dir = TestDir::new();
    fs::create_dir_all(dir.path("etc/www")).unwrap();
    std::os::unix::fs::symlink(executable("fixture-programs"), dir.path("etc/app")).unwrap();
    dir.script("etc/script", "#!/bin/sh\nprintf 'Content-Type: text/plain\\n\\n%s' \"$WORD\"\n");
    configure(&dir, settings);
    dir
}

/// The first of `settings` is on line 4.
fn configure(dir: &TestDir, settings: &str) {
    dir.write("etc/app.toml", format!("{PATH_FLAGS}{settings}"));
}

#[track_caller]
fn start(settings: &str, arguments: &[&str]) -> Pool {
    let dir = dir_with(settings);
    let mut command = dir.command(BINARY);
    Pool::spawn(dir, command.args(arguments).args(["--config", "etc/app.toml"])).ready()
}

fn reload(pool: &Pool, settings: &str) -> std::process::Output {
    configure(pool, settings);
    pool.fcgi_pm(&["reload", "--config", "etc/app.toml"])
}

#[track_caller]
fn expect_complaint(output: &std::process::Output, code: i32, expected: &str) {
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(complaint.contains(expected), "{expected:?} is not in {complaint:?}");
    assert_eq!(output.status.code(), Some(code));
}

#[test]
fn the_file_names_the_program_and_a_reload_reads_it_again() {
    let mut pool = start("processes = 1\nprogram = ['./app', 'one']", &["run"]);
    assert_eq!(pool.get("version").text(), "one");
    printed(reload(&pool, "processes = 3\nprogram = ['./app', 'two']"));
    assert_eq!(pool.get("version").text(), "two");
    assert_eq!(pool.status()["limit"], 3);
    pool.stop();
}

#[test]
fn flags_win_over_the_file_also_after_a_reload() {
    let settings = "processes = 3\nprogram = './script'\nenv = { WORD = 'file' }";
    let mut pool = start(settings, &["cgi", "-n", "1", "--env", "WORD=flag"]);
    for _ in 0..2 {
        assert_eq!(pool.get("").text(), "flag");
        assert_eq!(pool.status()["limit"], 1);
        printed(reload(&pool, settings));
    }
    pool.stop();
}

#[test]
fn paths_start_from_the_file_even_when_workers_change_directory() {
    let mut pool = start("processes = 1\nchdir = 'www'\nprogram = './script'\nenv = ['WORD=a']", &["cgi"]);
    assert_eq!(pool.get("").text(), "a");
    printed(reload(&pool, "processes = 1\nchdir = 'www'\nroot = '.'\nenv = ['WORD=b']"));
    let request = Request::get("").param("SCRIPT_FILENAME", pool.path("etc/script").to_str().unwrap());
    assert_eq!(pool.connect().ask(&request).unwrap().text(), "b");
    pool.stop();
}

#[test]
fn a_bad_file_fails_the_reload_and_the_old_generation_serves_on() {
    let mut pool = start("processes = 1\nprogram = './app'", &["run"]);
    let program = pool.get("pid").number();
    for (settings, expected) in [
        ("procesess = 2", r#"line 4: there is no setting "procesess"; the nearest is "processes""#),
        ("\ndie-timeout = 'soon'", "line 5: invalid die-timeout"),
        ("max-age = 2h", "line 4: "),
        ("processes = 4\nmax-processes = 2", "line 5: invalid max-processes"),
    ] {
        let expected = format!("etc/app.toml, {expected}");
        expect_complaint(&reload(&pool, &format!("{settings}\nprogram = './app'")), 1, &expected);
        let last = &pool.status()["last_reload"];
        assert!(last["ok"] == false && last["message"].as_str().unwrap().contains(&expected), "{last}");
        assert_eq!(pool.get("pid").number(), program);
    }
    printed(pool.fcgi_pm(&["stop", "--config", "etc/app.toml"]));
    pool.expect_clean_exit();
}

#[test]
fn a_reload_names_the_changes_that_need_a_restart_and_applies_the_rest() {
    let mut pool = start("processes = 1\nprogram = './app'", &["run"]);
    let changed = "processes = 2\nprogram = './app'\nstatus-listen = 'status.sock'\nlog-format = 'json'";
    let outcome = printed(reload(&pool, changed));
    assert!(outcome.contains("a change of status-listen, log-format needs a restart"), "{outcome}");
    assert_eq!(pool.status()["limit"], 2);
    assert!(Client::unix(pool.path("etc/status.sock")).is_err());
    pool.stop();
    assert_eq!(pool.lines_with("{\""), [""; 0]);
}

#[test]
fn what_check_prints_means_the_same_from_any_directory() {
    let dir = dir_with("program = ['./app', 'a \"b\"']\nmax_memory = '1G'\nchdir = 'www'\n[env]\nA = 1");
    let first =
        printed(dir.fcgi_pm(&["check", "--config", "etc/app.toml", "-n", "3", "--log-file", "x.log"]));
    let root = dir.root().canonicalize().unwrap().display().to_string();
    for line in ["processes = 3", "max-memory = \"1GiB\"", &format!("log-file = \"{root}/x.log\"")] {
        assert!(first.lines().any(|it| it == line), "{line} is not in {first}");
    }
    dir.write("etc/www/copy.toml", &first);
    assert_eq!(printed(dir.fcgi_pm(&["check", "--config", "etc/www/copy.toml"])), first);
    assert!(!dir.path("app.sock").exists() && !dir.path("x.log").exists());
}

#[test]
fn a_wrong_or_missing_file_is_refused_with_status_2() {
    let dir = dir_with("program = './app'\nthreads = 0");
    for command in ["check", "run", "cgi"] {
        let output = dir.fcgi_pm(&[command, "--config", "etc/app.toml"]);
        expect_complaint(&output, 2, "etc/app.toml, line 5: invalid threads: 0 is too few");
        expect_complaint(&dir.fcgi_pm(&[command, "--config", "none.toml"]), 2, "none.toml: cannot read it");
    }
}

#[test]
fn check_refuses_what_a_start_would() {
    let dir = dir_with("");
    for (settings, expected) in [
        ("max-requests = 5\ndirect = true", "line 4: invalid max-requests: with direct"),
        ("root = 'www'\nprogram = './script'", "line 4: invalid root: a fixed script"),
        ("direct = true\nroot = 'www'", "line 4: invalid direct: it is for FastCGI programs"),
        ("ready-path = 'up'", "line 4: invalid ready-path"),
        ("program = './gone'", "line 4: invalid program: cannot run"),
        ("program = 'app --fast'", "each argument separately"),
        ("root = 'gone'", "line 4: invalid root: "),
    ] {
        configure(&dir, settings);
        expect_complaint(&dir.fcgi_pm(&["check", "--config", "etc/app.toml"]), 2, expected);
    }
    for settings in ["", "direct = true", "root = 'www'", "program = './script'\ninherit-env = true"] {
        configure(&dir, settings);
        printed(dir.fcgi_pm(&["check", "--config", "etc/app.toml"]));
    }
}
