//! The `request` command, and the names of other tools that the binary stands in for.

mod fcgiwrap;
mod php_fpm;
mod request;
mod spawn_fcgi;

use std::os::unix::fs::symlink;
use std::process::{Command, Output, Stdio};

use crate::support::BINARY;
use crate::support::pool::TestDir;
use crate::support::wire::{Client, Reply, Request};

/// A CGI script that prints its user id and the variable GREETING, and complains.
const SCRIPT: &str = r#"#!/bin/sh
echo a complaint >&2
printf 'Content-Type: text/plain\n\n%s %s' "$(id -u)" "$GREETING"
"#;

/// A directory with the links `spawn-fcgi` and `fcgiwrap`, which any user can run, and `hello.cgi`.
fn linked() -> TestDir {
    let dir = TestDir::new();
    let binary = dir.install(BINARY.as_ref(), "fcgi-pm");
    for name in ["spawn-fcgi", "fcgiwrap"] {
        symlink(&binary, dir.path(name)).unwrap();
    }
    dir.script("hello.cgi", SCRIPT);
    dir
}

/// A shell's command line, whose last command takes over the shell's pid if it starts with `exec`.
fn shell(dir: &TestDir, line: &str) -> Command {
    let mut command = dir.command("sh");
    command.args(["-c", line]);
    command
}

/// Runs a command line, and returns once nothing holds its output open.
fn output_of(dir: &TestDir, line: &str) -> Output {
    shell(dir, line).stdout(Stdio::piped()).stderr(Stdio::piped()).output().unwrap()
}

fn for_script(dir: &TestDir, name: &str) -> Request {
    Request::get("").param("SCRIPT_FILENAME", dir.path(name).to_str().unwrap())
}

/// Asks for a script on `app.sock`.
#[track_caller]
fn run_script(dir: &TestDir, name: &str) -> Reply {
    Client::unix(dir.path("app.sock")).unwrap().ask(&for_script(dir, name)).unwrap()
}

/// What `hello.cgi` prints when it runs as the tests' user.
fn greeting(text: &str) -> String {
    format!("{} {text}", nix::unistd::geteuid())
}

/// Checks the exit status and that standard error holds `complaint`, and returns standard output.
#[track_caller]
fn expect(output: Output, code: i32, complaint: &str) -> String {
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{stderr}");
    assert!(stderr.contains(complaint), "{complaint:?} is not in {stderr:?}");
    String::from_utf8_lossy(&output.stdout).into()
}
