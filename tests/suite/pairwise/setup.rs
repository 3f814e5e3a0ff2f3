//! What the values of a row add up to: a command line, and what to expect of that pool.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::unistd::Uid;

use super::client::Transport;
use super::covering::Row;
use super::trial::Trial;
use crate::support::BINARY;
use crate::support::pool::{Pool, TestDir};

pub(super) struct Setup {
    fixture: String,
    /// The command line is these three in order.
    command: Vec<String>,
    flags: Vec<String>,
    program: Vec<String>,
    /// Empty files that are made before the start, and that any user can append to.
    pub(super) writable_files: Vec<&'static str>,
    pub(super) needs_root: bool,
    /// The user that the application runs as.
    pub(super) uid: u32,
    pub(super) threads: usize,
    pub(super) concurrency: Option<usize>,
    pub(super) queue_timeout: &'static str,
    pub(super) transport: Transport,
    pub(super) keep_alive: bool,
    pub(super) status_transport: Option<Transport>,
    /// The status with which a worker responds to a crash. With `None` the worker itself is lost.
    pub(super) crash_status: Option<u16>,
    /// The same for a request timeout.
    pub(super) timeout_status: Option<u16>,
    /// Checks that follow every behaviour, while the pool still serves.
    pub(super) before_stop: Vec<fn(&Trial)>,
    /// Checks that follow every behaviour, once the manager has exited.
    pub(super) after_stop: Vec<fn(&Trial)>,
}

impl Setup {
    pub(super) fn new(row: &Row, fixture: &Path) -> Self {
        let mut setup = Self {
            fixture: fixture.to_str().unwrap().into(),
            command: Vec::new(),
            flags: strings(&["--pid-file", "app.pid", "--control", "control.sock"]),
            program: Vec::new(),
            writable_files: vec!["started"],
            needs_root: false,
            uid: Uid::effective().as_raw(),
            threads: 1,
            concurrency: None,
            queue_timeout: "0",
            transport: Transport::Unix,
            keep_alive: false,
            status_transport: None,
            crash_status: None,
            timeout_status: None,
            before_stop: Vec::new(),
            after_stop: Vec::new(),
        };
        row.values().for_each(|value| (value.apply)(&mut setup));
        setup
    }

    pub(super) fn requests_per_worker(&self) -> usize {
        self.concurrency.unwrap_or(self.threads)
    }

    pub(super) fn flags(&mut self, flags: &[&str]) {
        self.flags.extend(strings(flags));
    }

    /// The fixture, in this form, manages its own pool.
    pub(super) fn library(&mut self, form: &str) {
        self.command = strings(&[&self.fixture, form]);
    }

    /// A command of `fcgi-pm` runs the fixture with these arguments.
    pub(super) fn program(&mut self, command: &[&str], arguments: &[&str]) {
        self.command = strings(&[&[BINARY], command].concat());
        self.program = strings(&[&["--", &self.fixture], arguments].concat());
        (self.crash_status, self.timeout_status) = (Some(502), Some(504));
    }

    /// A command of `fcgi-pm` runs one of the fixture's twins in Perl and PHP, which need packages.
    pub(super) fn shared(&mut self, command: &[&str], program: &[&str]) {
        self.program(command, &[]);
        self.program = strings(program);
        self.needs_root = true;
    }

    pub(super) fn beside_fixture(&self, name: &str) -> String {
        Path::new(&self.fixture).with_file_name(name).to_str().unwrap().into()
    }

    pub(super) fn listen(&mut self, transport: Transport, address: &str) {
        self.flags(&["--listen", address]);
        self.transport = transport;
    }

    pub(super) fn status_listen(&mut self, transport: Transport, address: &str) {
        self.flags(&["--status-listen", address]);
        self.status_transport = Some(transport);
    }

    /// Starts the pool with more flags, none of which has a space in it, and does not wait.
    pub(super) fn spawn(&self, flags: &str) -> Pool {
        let dir = TestDir::new();
        for name in &self.writable_files {
            fs::set_permissions(dir.write(name, ""), Permissions::from_mode(0o666)).unwrap();
        }
        let mut command = dir.command(&self.command[0]);
        command
            .args(self.command[1..].iter().map(|word| word.replace("@DIR@", dir.root().to_str().unwrap())))
            .args(&self.flags)
            .args(["--queue-timeout", self.queue_timeout])
            .args(flags.split(' '))
            .args(&self.program);
        Pool::spawn(dir, &mut command)
    }
}

fn strings(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.into()).collect()
}
