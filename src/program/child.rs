//! A running program or script, together with its process group.

use std::collections::BTreeMap;
use std::ffi::{CString, OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;
use std::{fmt, io, thread};

use log::Level;
use nix::poll::PollFlags;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::output_log::{LineLogger, OutputLogger};
use crate::clock::MonoTime;
use crate::logging::log_at;
use crate::sys::child::{self, CStringArray, GroupKillGuard, SpawnConfig, SpawnedChild};
use crate::sys::poll;
use crate::sys::process::pidfd_open;

/// How often to check for a change that gives no event.
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How long the rest of a process group has to exit after its leader.
const GROUP_EXIT_GRACE: Duration = Duration::from_secs(1);

pub(super) type Environment = BTreeMap<OsString, OsString>;

/// All that goes into starting a child.
pub(super) struct ChildCommand<'a> {
    pub(super) file: &'a Path,
    /// The child's `argv[0]`, and then its arguments.
    pub(super) argv: &'a [OsString],
    pub(super) environment: &'a Environment,
    pub(super) directory: Option<&'a Path>,
    /// The child's standard input, output and error.
    pub(super) stdio: [OwnedFd; 3],
    pub(super) inherited: Option<BorrowedFd<'a>>,
}

/// A child process that leads its own process group, with the thread that logs its output. Dropping it
/// kills the whole group.
pub(super) struct Child {
    process: SpawnedChild,
    /// The name for the log, as in `php-cgi[4711]`.
    name: String,
    pidfd: Option<OwnedFd>,
    output_logger: Option<OutputLogger>,
    /// This is present until the group is killed or becomes background jobs.
    kill_guard: Option<GroupKillGuard>,
}

impl Child {
    pub(super) fn spawn(command: ChildCommand<'_>) -> io::Result<Self> {
        let ChildCommand { file, argv, environment, directory, stdio, inherited } = command;
        let text = |path: &Path| CString::new(path.as_os_str().as_bytes());
        let variables = environment.iter().map(|(name, value)| [&**name, value].join(OsStr::new("=")));
        let (process, kill_guard) = child::spawn(SpawnConfig {
            file: text(file)?,
            arguments: CStringArray::new(argv)?,
            environment: CStringArray::new(variables)?,
            directory: directory.map(text).transpose()?,
            stdio,
            inherited,
        })?;
        let name = argv.first().and_then(|name| Path::new(name).file_name()).unwrap_or_default();
        let (name, pidfd) = (format!("{}[{}]", name.display(), process.pid), pidfd_open(process.pid).ok());
        Ok(Self { process, name, pidfd, output_logger: None, kill_guard: Some(kill_guard) })
    }

    /// A logger for one of the child's streams, under its name.
    pub(super) fn line_logger(&self, level: Level) -> LineLogger {
        LineLogger::new(&self.name, level)
    }

    /// Has a thread log what comes from these pipes.
    pub(super) fn log_output(&mut self, pipes: Vec<(io::PipeReader, LineLogger)>) -> io::Result<()> {
        self.output_logger = Some(OutputLogger::start(pipes)?);
        Ok(())
    }

    /// The child's process id, which is also its group's.
    pub(super) fn pid(&self) -> Pid {
        self.process.pid
    }

    /// A descriptor that becomes readable when the child exits, where the kernel offers that.
    pub(super) fn pidfd(&self) -> Option<BorrowedFd<'_>> {
        self.pidfd.as_ref().map(AsFd::as_fd)
    }

    /// The child's exit status, if it has exited.
    pub(super) fn exit(&mut self) -> Option<ExitStatus> {
        self.process.status()
    }

    pub(super) fn wait_until(&mut self, deadline: MonoTime) -> Option<ExitStatus> {
        loop {
            let exit = self.exit();
            if exit.is_some() || MonoTime::now() >= deadline {
                return exit;
            }
            if self.pidfd().is_none_or(|it| poll::wait(it, PollFlags::POLLIN, deadline).is_err()) {
                thread::sleep(POLL_INTERVAL);
            }
        }
    }

    /// Signals the whole group, so that a program behind a wrapper script gets the signal too.
    pub(super) fn signal(&self, signal: Signal) {
        let _ = killpg(self.pid(), signal);
    }

    /// Gives a group that was told to stop until `deadline` to do so, and kills what is left.
    pub(super) fn wait_then_kill(&mut self, deadline: MonoTime) {
        if self.wait_until(deadline).is_none() {
            log_at!(Warn, "killing {self}: it did not exit when it was told to");
        }
        let deadline = deadline.min(MonoTime::now() + GROUP_EXIT_GRACE);
        while has_members(self.pid()) && MonoTime::now() < deadline {
            thread::sleep(POLL_INTERVAL);
        }
        self.kill();
    }

    /// Kills the group, and gives the last line that it wrote to standard error.
    pub(super) fn kill(&mut self) -> Option<String> {
        if self.kill_guard.take().is_some() {
            self.signal(Signal::SIGKILL);
        }
        // The leader may have left its group.
        self.process.kill();
        self.output_logger.take()?.finish()
    }

    /// Lets the rest of the group, if there is any, run on after the leader's exit.
    pub(super) fn into_background_jobs(mut self) -> Option<BackgroundJobs> {
        if self.exit().is_none() || !has_members(self.pid()) {
            return None;
        }
        self.output_logger = None;
        Some(BackgroundJobs { group: self.pid(), _kill_guard: self.kill_guard.take()? })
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
pub(super) struct BackgroundJobs {
    group: Pid,
    _kill_guard: GroupKillGuard,
}

impl BackgroundJobs {
    pub(super) fn is_running(&self) -> bool {
        has_members(self.group)
    }
}

fn has_members(group: Pid) -> bool {
    killpg(group, None).is_ok()
}
