//! Sizing, threads, forking for each request, and tasks.

mod autoscaling;
mod by_hand;
mod forking;
mod idle;
mod models;
mod tasks;
mod threads;

use std::ops::{Deref, DerefMut};
use std::process::Output;
use std::{fs, iter};

use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{BINARY, executable, processes, wait_for};

/// It responds as the fixture does to `hold=GATE`, and to no query.
const SCRIPT: &str = r#"#!/bin/sh
case $QUERY_STRING in hold=*)
    echo "holding $$" >>events
    until [ -e "${QUERY_STRING#hold=}" ]; do sleep 0.02; done
esac
printf 'Content-Type: text/plain\r\n\r\n%s' "$PPID"
"#;

/// A pool of the `scaling` fixture.
struct App(Pool);

impl App {
    /// Starts the fixture, or the command if `line` begins with `run` or `cgi`, and does not wait.
    /// `FIXTURE` and `SCRIPT` in the line stand for their paths, and `+` for a space within a word.
    fn launch(dir: TestDir, line: &str) -> Self {
        let fixture = executable("fixture-scaling");
        let mut words = line.split_whitespace().peekable();
        let subcommand = words.next_if(|word| ["run", "cgi"].contains(word));
        let mut command = dir.command(if subcommand.is_some() { BINARY.as_ref() } else { &*fixture });
        command.args(subcommand).args(PATH_FLAGS).args(["--title", "pool"]);
        command.args(words.map(|word| match word {
            "FIXTURE" => fixture.clone(),
            "SCRIPT" => dir.script("script", SCRIPT),
            _ => word.replace('+', " ").into(),
        }));
        Self(Pool::spawn(dir, &mut command))
    }

    #[track_caller]
    fn start(line: &str) -> Self {
        Self::start_with(&[], line)
    }

    /// Starts in a directory that has these files.
    #[track_caller]
    fn start_with(files: &[(&str, &str)], line: &str) -> Self {
        Self(Self::launch(dir_with(files), line).0.ready())
    }

    /// Expects the start to fail with this status and complaint.
    #[track_caller]
    fn expect_failure(files: &[(&str, &str)], line: &str, status: i32, complaint: &str) {
        let mut app = Self::launch(dir_with(files), line);
        assert_eq!(app.wait_for_exit().code(), Some(status));
        assert!(app.log().contains(complaint));
        app.wait_for_all_to_exit();
    }

    /// The pool's own workers, without their child processes and programs.
    fn worker_count(&self) -> Vec<u32> {
        let is_copy =
            |pid: u32| processes::parent(pid).is_some_and(|it| processes::title(it).contains(": worker"));
        self.titled("pool: worker").into_iter().filter(|&pid| !is_copy(pid)).collect()
    }

    #[track_caller]
    fn wait_for_workers(&self, count: usize) -> Vec<u32> {
        wait_for(&format!("{count} workers"), || {
            Some(self.worker_count()).filter(|worker_count| worker_count.len() == count)
        })
    }

    /// The pids of the processes that have noted `event`, in order.
    fn noted(&self, event: &str) -> Vec<u32> {
        let pid = |line: &str| line.strip_prefix(event)?.strip_prefix(' ')?.parse().ok();
        self.read("events").lines().filter_map(pid).collect()
    }

    #[track_caller]
    fn wait_for_noted(&self, event: &str, count: usize) -> Vec<u32> {
        wait_for(&format!("{count} of {event:?}"), || Some(self.noted(event)).filter(|it| it.len() >= count))
    }

    /// Sends a request that waits for the file `gate`.
    #[track_caller]
    fn send_hold(&self, mut client: Client, gate: &str) -> Client {
        client.send(&Request::get(&format!("hold={gate}")).keep_alive().bytes());
        client
    }

    /// Has `count` more requests running at once, until the file `gate` is there.
    #[track_caller]
    fn occupy(&self, count: usize, gate: &str) -> Vec<Client> {
        let before = self.noted("holding").len();
        let clients = iter::repeat_with(|| self.send_hold(self.connect(), gate)).take(count).collect();
        self.wait_for_noted("holding", before + count);
        clients
    }

    /// Opens `gate`, and returns the workers that respond.
    #[track_caller]
    fn open(&self, gate: &str, clients: &mut [Client]) -> Vec<u32> {
        self.write(gate, "");
        clients.iter_mut().map(|client| client.reply().unwrap().number()).collect()
    }

    /// A keep-alive connection that has had a response.
    #[track_caller]
    fn keep(&self) -> Client {
        let mut client = self.connect();
        ask(&mut client);
        client
    }

    fn delete(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    /// Runs a control command that must succeed, and returns what it says.
    #[track_caller]
    fn order(&self, command: &str) -> String {
        let output @ Output { status, .. } = &self.control(&command.split(' ').collect::<Vec<_>>());
        assert!(status.success(), "{output:?}");
        String::from_utf8_lossy(&output.stdout).trim().into()
    }

    /// The least and the most workers, as the status has them.
    #[track_caller]
    fn bounds(&self) -> [u64; 2] {
        let status = self.status();
        ["min_processes", "max_processes"].map(|key| status[key].as_u64().unwrap())
    }
}

impl Deref for App {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.0
    }
}

impl DerefMut for App {
    fn deref_mut(&mut self) -> &mut Pool {
        &mut self.0
    }
}

fn dir_with(files: &[(&str, &str)]) -> TestDir {
    let dir = TestDir::new();
    files.iter().for_each(|(name, text)| drop(dir.write(name, text)));
    dir
}

/// One request on a keep-alive connection. Returns the worker that responded.
#[track_caller]
fn ask(client: &mut Client) -> u32 {
    client.ask(&Request::get("").keep_alive()).unwrap().number()
}
