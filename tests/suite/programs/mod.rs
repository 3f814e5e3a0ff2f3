//! `fcgi-pm run` and `fcgi-pm cgi`.

mod background;
mod cgi;
mod counts;
mod debian;
mod differential;
mod direct;
mod lifecycle;
mod real;
mod relay;
mod start;

use std::path::Path;

use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Request, STDOUT};
use crate::support::{BINARY, executable, processes, wait_until};

/// Starts `fcgi-pm COMMAND` with one worker unless `arguments` say otherwise, and does not wait.
fn spawn(dir: TestDir, command: &str, arguments: &[&str]) -> Pool {
    let mut fcgi_pm = dir.command(BINARY);
    Pool::spawn(dir, fcgi_pm.arg(command).args(PATH_FLAGS).args(["-n", "1"]).args(arguments))
}

fn fixture() -> String {
    executable("fixture-programs").to_str().unwrap().into()
}

/// Starts a pool of the fixture with these quirks, and does not wait.
fn spawn_fixture(flags: &[&str], quirks: &[&str]) -> Pool {
    spawn(TestDir::new(), "run", &[flags, &["--", &fixture()], quirks].concat())
}

#[track_caller]
fn run_fixture(flags: &[&str], quirks: &[&str]) -> Pool {
    spawn_fixture(flags, quirks).ready()
}

/// Waits for the start to fail with this status, and for nothing to be left. Returns the log.
#[track_caller]
fn failure(mut pool: Pool, status: i32) -> String {
    assert_eq!(pool.wait_for_exit().code(), Some(status));
    wait_until("every process to end", || pool.processes().is_empty());
    assert!(!pool.log().contains("ready: serving"));
    pool.log()
}

/// What the fixture has done so far.
fn journal(dir: &TestDir) -> Vec<String> {
    dir.read("journal").lines().map(String::from).collect()
}

#[track_caller]
fn wait_for_journal(dir: &TestDir, line: &str) {
    wait_until(&format!("{line:?} in the journal"), || journal(dir).iter().any(|it| it == line));
}

/// Sends a GET, and waits until the fixture has begun to run it.
#[track_caller]
fn begin(pool: &Pool, query: &str) -> Client {
    let mut client = pool.connect();
    client.send(&Request::get(query).bytes());
    wait_for_journal(pool, query);
    client
}

/// Reads output until it ends with `text`.
#[track_caller]
fn read_up_to(client: &mut Client, text: &str) {
    let mut output = Vec::new();
    while !output.ends_with(text.as_bytes()) {
        let (kind, _, content) = client.record().unwrap();
        assert_eq!(kind, STDOUT);
        output.extend(content);
    }
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}
