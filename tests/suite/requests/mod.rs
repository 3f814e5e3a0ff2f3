//! Requests and responses on the wire, good and bad.

mod bad_input;
mod bodies;
mod disconnects;
mod handlers;
mod keep_alive;
mod limits;
mod params;
mod responses;
mod roles;

use std::io::Write;
use std::thread;

use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, GET_VALUES, Reply, Request, record};
use crate::support::{executable, wait_until};

/// The fixture `requests`, with one worker unless the flags say otherwise, on a Unix and a TCP socket.
struct App {
    pool: Pool,
    workers: Vec<u32>,
    /// How much of the log has been accounted for.
    lines_seen: usize,
}

impl App {
    fn start(flags: &[&str]) -> Self {
        Self::with_env(flags, &[])
    }

    fn with_env(flags: &[&str], variables: &[(&str, &str)]) -> Self {
        let dir = TestDir::new();
        let mut command = dir.command(executable("fixture-requests"));
        command
            .args(PATH_FLAGS)
            .args(["--listen", "127.0.0.1:0"])
            .args(flags)
            .envs(variables.iter().copied());
        if !flags.contains(&"-n") {
            command.args(["-n", "1"]);
        }
        let pool = Pool::spawn(dir, &mut command).ready();
        Self { workers: pool.workers(), lines_seen: pool.log().lines().count(), pool }
    }

    fn connect_tcp(&self) -> Client {
        let line = self.wait_for_log("listening on 127.0.0.1:");
        Client::tcp(line.rsplit(' ').next().unwrap()).unwrap()
    }

    /// One way to connect for each kind of socket.
    const TRANSPORTS: [fn(&Self) -> Client; 2] = [|app| app.connect(), Self::connect_tcp];

    #[track_caller]
    fn ask(&self, request: &Request) -> Reply {
        self.connect().ask(request).unwrap()
    }

    /// Checks that one line for each of `causes` has been logged since the last call, and no other,
    /// and that the same workers still serve.
    #[track_caller]
    fn expect_logged(&mut self, causes: &[&str]) {
        let news = || self.log().lines().skip(self.lines_seen).map(String::from).collect::<Vec<_>>();
        wait_until(&format!("{causes:?} in the log"), || news().len() >= causes.len());
        assert!(self.workers.contains(&self.get("ok&pid").number()));
        let lines = news();
        assert!(
            lines.len() == causes.len() && lines.iter().zip(causes).all(|(line, cause)| line.contains(cause)),
            "expected {causes:?}, found {lines:#?}"
        );
        self.lines_seen += lines.len();
    }

    /// Returns when the only worker has read what was sent so far, and has let go of that connection.
    fn wait_until_parked(&self) {
        // Events are taken in order, but a new connection may be behind one of these in the queue.
        for _ in 0..2 {
            assert_eq!(self.get("ok").status(), 200);
        }
    }
}

impl std::ops::Deref for App {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.pool
    }
}

/// Sends `bytes` while it reads `count` replies, as a web server does.
#[track_caller]
fn converse(client: &mut Client, bytes: &[u8], count: usize) -> Vec<Reply> {
    let mut sender = client.socket.try_clone().unwrap();
    thread::scope(|scope| {
        scope.spawn(move || sender.write_all(bytes).unwrap());
        (0..count).map(|_| client.reply().unwrap()).collect()
    })
}

/// Checks that the connection is open, and that nothing more was waiting on it.
#[track_caller]
fn expect_open(client: &mut Client) {
    const GET_VALUES_RESULT: u8 = 10;
    let response = client.send(&record(GET_VALUES, 0, b"")).record().unwrap();
    assert_eq!(response, (GET_VALUES_RESULT, 0, Vec::new()));
}
