//! Setting a pool up from a file, and seeing what it does.

mod config;
mod logs;
mod pages;
mod status;
mod stuck_logs;
mod values;

use std::process::Command;

use serde_json::Value;

use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{executable, printed, wait_for};

/// A URI that would end a field, start a line and steer a terminal.
const HOSTILE: &str = "/a\" 200 0\r\nforged: \u{1b}[2J\u{9b}\u{2028}},{\\";

/// The fixture's command, with flags that have no spaces in them.
fn app(dir: &TestDir, flags: &str) -> Command {
    let mut command = dir.command(executable("fixture-observability"));
    command.args(PATH_FLAGS).args(flags.split_whitespace());
    command
}

#[track_caller]
fn start(flags: &str) -> Pool {
    let dir = TestDir::new();
    let mut command = app(&dir, flags);
    serving(Pool::spawn(dir, &mut command))
}

/// Waits until the pool is ready, wherever its log goes.
#[track_caller]
fn serving(mut pool: Pool) -> Pool {
    wait_for("the pool to serve", || {
        assert_eq!(pool.manager.try_wait().unwrap(), None, "the manager has exited");
        let status: Value = serde_json::from_slice(&pool.control(&["status", "--json"]).stdout).ok()?;
        (status["state"] == "serving").then_some(())
    });
    pool
}

/// Waits for a status that has `value` at this JSON pointer.
#[track_caller]
fn status_with(pool: &Pool, pointer: &str, value: u32) -> Value {
    wait_for(&format!("{pointer} to be {value}"), || {
        Some(pool.status()).filter(|status| status.pointer(pointer).is_some_and(|it| it == value))
    })
}

/// Sends a request on a new connection, and does not wait for the reply.
fn begin(pool: &Pool, request: &Request) -> Client {
    let mut client = pool.connect();
    client.send(&request.bytes());
    client
}

fn hold(pool: &Pool, count: usize) -> Vec<Client> {
    (0..count).map(|_| begin(pool, &Request::get("hold"))).collect()
}

#[track_caller]
fn release(pool: &Pool, clients: impl IntoIterator<Item = Client>) {
    pool.write("go", "");
    clients.into_iter().for_each(|mut client| assert_eq!(client.reply().unwrap().status(), 200));
}

/// Waits until `count` whole lines of the file hold `text`, and returns them.
#[track_caller]
fn lines(dir: &TestDir, file: &str, text: &str, count: usize) -> Vec<String> {
    wait_for(&format!("{count} of {text:?} in {file}"), || {
        let content = dir.read(file);
        let whole = content.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        let found: Vec<_> = whole.filter(|line| line.contains(text)).map(String::from).collect();
        (found.len() >= count).then_some(found)
    })
}

/// Checks that [`HOSTILE`] is there, and can do no harm.
#[track_caller]
fn expect_inert(text: &str) {
    assert!(text.contains("forged"), "{text}");
    assert!(!text.contains(|c: char| c != '\n' && c.is_control() || c == '\u{2028}'), "{text:?}");
    assert!(!text.contains("\nforged"), "{text:?}");
}
