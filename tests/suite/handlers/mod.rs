//! Handlers written with the `http` crate's types: plain functions, tower services and the axum example.

mod asynchronous;
mod bodies;
#[cfg(feature = "http")]
mod browser;
mod guestbook;
mod heads;
mod runtime;
mod servers;
mod testing;

use std::fs;

use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Reply, Request, STDOUT};
use crate::support::{executable, wait_until};

/// The fixture `handlers`, with one worker unless the flags say otherwise.
struct App(Pool);

impl App {
    fn spawn(dir: TestDir, kind: &str, flags: &[&str]) -> Pool {
        let mut command = dir.command(executable("fixture-handlers"));
        command.env("HANDLER", kind).args(PATH_FLAGS).args(flags);
        if !flags.contains(&"-n") {
            command.args(["-n", "1"]);
        }
        Pool::spawn(dir, &mut command)
    }

    /// Runs `test` on each kind of handler, and then checks for a clean stop.
    fn each(flags: &[&str], test: impl Fn(&Self)) {
        Self::each_of(&["function", "tower", "async"], flags, test);
    }

    /// The same for the two ways to run a service.
    fn each_service(flags: &[&str], test: impl Fn(&Self)) {
        Self::each_of(&["tower", "async"], flags, test);
    }

    fn each_of(kinds: &[&str], flags: &[&str], test: impl Fn(&Self)) {
        // An asynchronous worker cannot fork.
        for kind in kinds.iter().filter(|&&kind| kind != "async" || !flags.contains(&"--fork-per-request")) {
            println!("with {kind}");
            let mut app = Self(Self::spawn(TestDir::new(), kind, flags).ready());
            test(&app);
            app.0.stop();
        }
    }

    #[track_caller]
    fn ask(&self, request: &Request) -> Reply {
        self.connect().ask(request).unwrap()
    }

    /// Sends a GET, and does not wait for its reply.
    fn begin(&self, query: &str) -> Client {
        let mut client = self.connect();
        client.send(&Request::get(query).bytes());
        client
    }

    /// Waits for a file that the handler makes, and removes it.
    #[track_caller]
    fn take_file(&self, name: &str) {
        wait_until(name, || fs::remove_file(self.path(name)).is_ok());
    }
}

impl std::ops::Deref for App {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.0
    }
}

/// Reads a response until it ends with `text`, and returns what was read.
#[track_caller]
fn read_until(client: &mut Client, text: &str) -> String {
    let mut seen = String::new();
    while !seen.ends_with(text) {
        let (kind, _, content) = client.record().unwrap();
        assert!(kind == STDOUT && seen.len() < 1 << 20, "{text:?} is not in {seen:.500}");
        seen += str::from_utf8(&content).unwrap();
    }
    seen
}
