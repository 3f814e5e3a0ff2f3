//! A running program or script, together with its process group.

use std::collections::BTreeMap;
use std::ffi::{CString, OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;
use std::{fmt, io, thread};

use log::Level;
use nix::poll::PollFlags;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::output_log::{Lines, Scribe};
use crate::clock::MonoTime;
use crate::logging::log_at;
use crate::sys::child::{self, CStringArray, GroupKillGuard, SpawnConfig, Spawned};
use crate::sys::poll;

/// How often to look at what gives no event.
pub(super) const GLANCE: Duration = Duration::from_millis(10);
/// How long the rest of a group has to follow its leader out.
const STRAGGLERS: Duration = Duration::from_secs(1);

pub(super) type Environment = BTreeMap<OsString, OsString>;

/// All that goes into starting a child.
pub(super) struct Invocation<'a> {
    pub(super) file: &'a Path,
    /// The name that it is told it has, and then its arguments.
    pub(super) words: &'a [OsString],
    pub(super) environment: &'a Environment,
    pub(super) directory: Option<&'a Path>,
    /// Its standard input, output and error.
    pub(super) standard: [OwnedFd; 3],
    pub(super) inherited: Option<BorrowedFd<'a>>,
}

/// Dropping it kills the whole group.
pub(super) struct Child {
    process: Spawned,
    /// As in `php-cgi[4711]`.
    name: String,
    pidfd: Option<OwnedFd>,
    scribe: Option<Scribe>,
    /// Present until the group is let go.
    tether: Option<GroupKillGuard>,
}

impl Child {
    pub(super) fn spawn(invocation: Invocation<'_>) -> io::Result<Self> {
        let Invocation { file, words, environment, directory, standard, inherited } = invocation;
        let text = |path: &Path| CString::new(path.as_os_str().as_bytes());
        let variables = environment.iter().map(|(name, value)| [&**name, value].join(OsStr::new("=")));
        let (process, tether) = child::spawn(SpawnConfig {
            file: text(file)?,
            arguments: CStringArray::new(words)?,
            environment: CStringArray::new(variables)?,
            directory: directory.map(text).transpose()?,
            standard,
            inherited,
        })?;
        let name = words.first().and_then(|name| Path::new(name).file_name()).unwrap_or_default();
        let (name, pidfd) = (format!("{}[{}]", name.display(), process.pid), child::pidfd(process.pid));
        Ok(Self { process, name, pidfd, scribe: None, tether: Some(tether) })
    }

    /// For logging a stream of its under its name.
    pub(super) fn lines(&self, level: Level) -> Lines {
        Lines::new(&self.name, level)
    }

    /// Has a thread log what comes from these pipes.
    pub(super) fn transcribe(&mut self, pipes: Vec<(io::PipeReader, Lines)>) -> io::Result<()> {
        self.scribe = Some(Scribe::start(pipes)?);
        Ok(())
    }

    /// Its process id, which is also its group's.
    pub(super) fn pid(&self) -> Pid {
        self.process.pid
    }

    /// Becomes readable when it ends, where the kernel offers that.
    pub(super) fn pidfd(&self) -> Option<BorrowedFd<'_>> {
        self.pidfd.as_ref().map(AsFd::as_fd)
    }

    /// How it ended, if it has.
    pub(super) fn ending(&mut self) -> Option<Ending> {
        self.process.status().map(Ending)
    }

    pub(super) fn wait_until(&mut self, deadline: MonoTime) -> Option<Ending> {
        loop {
            let ending = self.ending();
            if ending.is_some() || MonoTime::now() >= deadline {
                return ending;
            }
            if self.pidfd().is_none_or(|it| poll::wait(it, PollFlags::POLLIN, deadline).is_err()) {
                thread::sleep(GLANCE);
            }
        }
    }

    /// Signals the whole group, so that a program behind a wrapper script hears it too.
    pub(super) fn signal(&self, signal: Signal) {
        let _ = killpg(self.pid(), signal);
    }

    /// Gives a group that was told to stop until `deadline` to do so, and kills what is left.
    pub(super) fn see_out(&mut self, deadline: MonoTime) {
        if self.wait_until(deadline).is_none() {
            log_at!(Warn, "killing {self}: it did not exit when it was told to");
        }
        let deadline = deadline.min(MonoTime::now() + STRAGGLERS);
        while has_members(self.pid()) && MonoTime::now() < deadline {
            thread::sleep(GLANCE);
        }
        self.kill();
    }

    /// Kills the group, and gives the last line that it wrote to standard error.
    pub(super) fn kill(&mut self) -> Option<String> {
        if self.tether.take().is_some() {
            self.signal(Signal::SIGKILL);
        }
        // It may have left its group.
        self.process.kill();
        self.scribe.take()?.finish()
    }

    /// Lets the rest of the group run on after the leader's end, if there is any.
    pub(super) fn into_remnant(mut self) -> Option<Remnant> {
        if self.ending().is_none() || !has_members(self.pid()) {
            return None;
        }
        self.scribe = None;
        Some(Remnant { group: self.pid(), _tether: self.tether.take()? })
    }
}

impl fmt::Display for Child {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}

/// What a script has left running in the background. Dropping it kills that.
pub(super) struct Remnant {
    group: Pid,
    _tether: GroupKillGuard,
}

impl Remnant {
    pub(super) fn is_running(&self) -> bool {
        has_members(self.group)
    }
}

fn has_members(group: Pid) -> bool {
    killpg(group, None).is_ok()
}

/// An exit status that reads as the rest of a sentence.
#[derive(Clone, Copy)]
pub(super) struct Ending(pub(super) ExitStatus);

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.signal().map(|number| (number, Signal::try_from(number))) {
            Some((_, Ok(signal))) => write!(f, "was killed by {signal}"),
            Some((number, _)) => write!(f, "was killed by signal {number}"),
            None => write!(f, "exited with status {}", self.0.code().unwrap_or_default()),
        }
    }
}
