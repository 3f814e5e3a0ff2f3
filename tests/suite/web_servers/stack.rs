//! The ways to put a web server in front of a pool.

use std::iter::successors;

use nix::sys::signal::Signal;

use crate::support::front::{Front, documented};
use crate::support::pool::{Pool, TestDir};
use crate::support::{executable, processes, wait_until};

/// Who starts the pool.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Starter {
    Operator,
    SpawnFcgi,
    WebServer,
}

#[derive(Clone, Copy)]
pub(super) struct Setup {
    /// A file in `docs/web-servers`.
    pub(super) file: &'static str,
    /// Text to replace in it.
    pub(super) edit: Option<(&'static str, &'static str)>,
    pub(super) starter: Starter,
}

impl Setup {
    pub(super) const fn of(file: &'static str) -> Self {
        Self { file, edit: None, starter: Starter::Operator }
    }

    pub(super) const fn by(self, starter: Starter) -> Self {
        Self { starter, ..self }
    }

    pub(super) const fn with(self, old: &'static str, new: &'static str) -> Self {
        Self { edit: Some((old, new)), ..self }
    }

    /// Starts the web server, and an example or fixture behind it.
    #[track_caller]
    pub(super) fn start(self, program: &str, flags: &[&str]) -> Stack {
        let (server, mut site) = documented(self.file);
        if let Some((old, new)) = self.edit {
            site = edited(&site, old, new);
        }
        let flags_with_size = [&["--processes", "4"], flags].concat();
        let back = match self.starter {
            Starter::Operator => Back::Own(Pool::start(program, &flags_with_size)),
            Starter::SpawnFcgi => {
                let dir = TestDir::new();
                let mut command = dir.command("spawn-fcgi");
                command.args(["-n", "-s", "app.sock", "--"]).arg(executable(program)).args(flags_with_size);
                Back::Inherited(Pool::spawn(dir, &mut command).ready())
            }
            Starter::WebServer => {
                let dir = TestDir::new();
                dir.install(&executable(program), "app");
                site = edited(&site, "--processes", &[flags, &["--processes"]].concat().join(" "));
                Back::Spawned(dir)
            }
        };
        Stack { front: Front::site(back.dir(), server, &site), back }
    }
}

/// `text` with `old`, which must be there, replaced.
#[track_caller]
pub(super) fn edited(text: &str, old: &str, new: &str) -> String {
    assert!(text.contains(old), "{old:?} is not in {text}");
    text.replace(old, new)
}

enum Back {
    Own(Pool),
    /// It was given its socket, and so leaves the file.
    Inherited(Pool),
    Spawned(TestDir),
}

impl Back {
    fn dir(&self) -> &TestDir {
        match self {
            Self::Own(pool) | Self::Inherited(pool) => pool,
            Self::Spawned(dir) => dir,
        }
    }
}

pub(super) struct Stack {
    pub(super) front: Front,
    back: Back,
}

impl Stack {
    /// Stops the web server and then the pool. One that the web server spawned must go by itself.
    #[track_caller]
    pub(super) fn stop(mut self) {
        let spawned = descendants(self.front.pid());
        let has_pool = spawned.iter().any(|&pid| processes::title(pid).starts_with("app: "));
        self.front.stop();
        match &mut self.back {
            Back::Own(pool) => pool.stop(),
            Back::Inherited(pool) => {
                pool.signal(Signal::SIGTERM);
                assert_eq!(pool.wait_for_exit().code(), Some(0));
                assert_eq!(pool.processes(), [0; 0], "processes are left");
            }
            Back::Spawned(_) => {
                assert!(has_pool, "the web server had no pool");
                wait_until("the spawned pool to go", || !spawned.iter().copied().any(processes::is_alive));
            }
        }
    }
}

pub(super) fn descendants(ancestor: u32) -> Vec<u32> {
    let descends = |&pid: &u32| {
        successors(processes::parent(pid), |&pid| processes::parent(pid)).any(|pid| pid == ancestor)
    };
    processes::all().into_iter().filter(descends).collect()
}
