//! Starting the `lifecycle` fixture, and what these tests ask of a running pool.

use std::fs;
use std::net::SocketAddr;
use std::process::{Command, Output, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{executable, processes, wait_for, wait_until};

pub(super) const FIXTURE: &str = "fixture-lifecycle";

/// The fixture with the usual places and `flags`.
pub(super) fn command(dir: &TestDir, flags: &str) -> Command {
    let mut command = dir.command(executable(FIXTURE));
    command.args(PATH_FLAGS).args(flags.split_whitespace());
    command
}

/// A directory with these empty files, which steer the fixture.
pub(super) fn dir_with(files: &[&str]) -> TestDir {
    let dir = TestDir::new();
    files.iter().for_each(|name| drop(dir.write(name, "")));
    dir
}

/// Starts the fixture, and does not wait.
pub(super) fn launch(dir: TestDir, flags: &str) -> Pool {
    let mut command = command(&dir, flags);
    Pool::spawn(dir, &mut command)
}

#[track_caller]
pub(super) fn start(flags: &str) -> Pool {
    launch(TestDir::new(), flags).ready()
}

/// Starts the fixture with `flags` alone, and does not wait.
pub(super) fn launch_bare(dir: TestDir, flags: &str) -> Pool {
    let mut command = dir.command(executable(FIXTURE));
    Pool::spawn(dir, command.args(flags.split_whitespace()))
}

/// Starts a copy of the fixture named `app`, which a test can replace.
#[track_caller]
pub(super) fn start_installed(flags: &str) -> Pool {
    let dir = TestDir::new();
    let mut command = dir.command(dir.install(&executable(FIXTURE), "app"));
    Pool::spawn(dir, command.args(PATH_FLAGS).args(flags.split_whitespace())).ready()
}

/// Starts the fixture by way of another command, and does not wait.
pub(super) fn launch_through(dir: TestDir, wrapper: &[&str], flags: &str) -> Pool {
    let mut command = dir.command(wrapper[0]);
    command.args(&wrapper[1..]).arg(executable(FIXTURE)).args(PATH_FLAGS).args(flags.split_whitespace());
    Pool::spawn(dir, &mut command)
}

/// Runs the fixture with `flags` alone, and expects it to exit with `status` and to say `complaint`.
#[track_caller]
pub(super) fn expect_refusal(dir: &TestDir, flags: &str, status: i32, complaint: &str) {
    let mut command = dir.command(executable(FIXTURE));
    let mut child = command.args(flags.split_whitespace()).stderr(Stdio::piped()).spawn().unwrap();
    wait_for("the refusal", || child.try_wait().unwrap());
    expect_output(&child.wait_with_output().unwrap(), status, complaint);
}

/// Expects `text` on standard output after a success, and on standard error after a failure.
#[track_caller]
pub(super) fn expect_output(output: &Output, status: i32, text: &str) {
    let said = String::from_utf8_lossy(if status == 0 { &output.stdout } else { &output.stderr });
    assert!(output.status.code() == Some(status) && said.contains(text), "wanted {text:?}: {output:?}");
}

#[track_caller]
pub(super) fn wait_for_death(pids: &[u32]) {
    wait_until("processes to end", || !pids.iter().any(|&pid| processes::is_alive(pid)));
}

#[track_caller]
pub(super) fn expect_echo(client: &mut Client, body: &[u8]) {
    assert!(
        client.ask(&Request::post("echo", body).keep_alive()).unwrap().body() == body,
        "the echo differs"
    );
}

impl TestDir {
    pub(super) fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    /// The fixture's events that begin with `start`.
    pub(super) fn events(&self, start: &str) -> Vec<String> {
        self.read("events").lines().filter(|line| line.starts_with(start)).map(String::from).collect()
    }

    /// Waits for the `count`th such event, and returns the pid in it.
    #[track_caller]
    pub(super) fn wait_for_events(&self, start: &str, count: usize) -> u32 {
        let event =
            wait_for(&format!("{count} of {start:?}"), || self.events(start).into_iter().nth(count - 1));
        event.rsplit(' ').next().unwrap().parse().unwrap()
    }

    #[track_caller]
    pub(super) fn wait_for_lines(&self, text: &str, count: usize) {
        wait_until(&format!("{count} of {text:?} in the log"), || self.lines_with(text).len() >= count);
    }

    /// The TCP addresses that the log says are listened on.
    pub(super) fn tcp_addresses(&self) -> Vec<SocketAddr> {
        let lines = self.lines_with("listening on ");
        lines.iter().filter_map(|line| line.rsplit(' ').next()?.parse().ok()).collect()
    }
}

/// A request that a worker has in flight.
pub(super) struct Held {
    pub(super) client: Client,
    pub(super) worker: u32,
}

impl Held {
    #[track_caller]
    pub(super) fn expect_response(&mut self) {
        assert_eq!(self.client.reply().unwrap().number(), self.worker);
    }
}

impl Pool {
    /// Occupies a worker until [`release`](Self::release).
    #[track_caller]
    pub(super) fn hold(&self) -> Held {
        self.hold_with(self.connect(), &Request::get("hold=released"))
    }

    #[track_caller]
    pub(super) fn hold_with(&self, mut client: Client, request: &Request) -> Held {
        let before = self.events("holding").len();
        client.send(&request.bytes());
        Held { client, worker: self.wait_for_events("holding", before + 1) }
    }

    pub(super) fn release(&self) {
        self.write("released", "");
    }

    #[track_caller]
    pub(super) fn connect_tcp(&self) -> Client {
        Client::tcp(self.tcp_addresses()[0]).unwrap()
    }

    /// A keep-alive connection that has had a response.
    #[track_caller]
    pub(super) fn keep_alive(&self) -> Client {
        let mut client = self.connect();
        expect_echo(&mut client, b"first");
        client
    }

    /// Waits until there is one template, and returns it.
    #[track_caller]
    pub(super) fn template(&self) -> u32 {
        wait_for("one template", || <[u32; 1]>::try_from(self.titled(": template ")).ok())[0]
    }

    /// Waits until there are `count` workers, all idle and none of them among `old`.
    #[track_caller]
    pub(super) fn wait_for_new_workers(&self, count: usize, old: &[u32]) -> Vec<u32> {
        let is_new = |pid: &u32| !old.contains(pid) && processes::title(*pid).contains("(idle)");
        wait_for("new workers", || {
            Some(self.workers()).filter(|now| now.len() == count && now.iter().all(is_new))
        })
    }

    /// Runs `action` while one client sends requests on a keep-alive connection and one on new connections.
    /// Every request must get its own response.
    pub(super) fn under_load(&self, action: impl FnOnce()) {
        struct Finish<'a>(&'a AtomicBool);
        impl Drop for Finish<'_> {
            fn drop(&mut self) {
                self.0.store(true, Ordering::Relaxed);
            }
        }
        let (is_over, sent) = (AtomicBool::new(false), AtomicUsize::new(0));
        let load = |mut kept: Option<Client>| {
            while !is_over.load(Ordering::Relaxed) {
                let body = sent.fetch_add(1, Ordering::Relaxed).to_string();
                match &mut kept {
                    Some(client) => expect_echo(client, body.as_bytes()),
                    None => assert_eq!(
                        self.connect().ask(&Request::post("echo", body.as_bytes())).unwrap().text(),
                        body
                    ),
                }
                thread::sleep(std::time::Duration::from_millis(1));
            }
        };
        thread::scope(|scope| {
            let _finish = Finish(&is_over);
            for kept in [Some(self.keep_alive()), None] {
                scope.spawn(|| load(kept));
            }
            wait_until("the load to begin", || sent.load(Ordering::Relaxed) > 4);
            action();
        });
    }
}
