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
use crate::host;
use crate::logging::log_at;
use crate::sys::child::{self, CStringArray, GroupKillGuard, SpawnConfig, SpawnedChild};
use crate::sys::process::pidfd_open;
use crate::sys::process_group::ProcessGroup;
use crate::sys::{poll, proc};

/// How often to check for a change that gives no event.
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How many processes one line of the log names.
const NAMES_LIMIT: usize = 20;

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
    pub(super) inherited: &'a [BorrowedFd<'a>],
}

/// A child process that leads its own process group, with the thread that logs its output. Dropping it
/// kills the child, and leaves the rest of its group running as background jobs.
pub(crate) struct Child {
    process: SpawnedChild,
    /// The name for the log, as in `php-cgi[4711]`.
    name: String,
    pidfd: Option<OwnedFd>,
    output_logger: Option<OutputLogger>,
    /// Kills the group if this process dies while the child is still running.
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

    /// Signals the child alone.
    pub(super) fn signal(&mut self, signal: Signal) {
        if self.exit().is_none() {
            host::kill(self.pid(), signal);
        }
    }

    pub(super) fn signal_group(&self, signal: Signal) {
        host::kill_group(self.pid(), signal);
    }

    /// The processes of the child's group besides the child.
    pub(super) fn group(&self) -> Vec<u32> {
        if killpg(self.pid(), None).is_err() {
            return Vec::new();
        }
        let is_other = |&pid: &u32| pid != self.pid().as_raw().cast_unsigned();
        ProcessGroup::of(self.pid()).pids().filter(is_other).collect()
    }

    /// Kills the whole group, and gives the last line that it wrote to standard error.
    pub(super) fn kill_group(&mut self) -> Option<String> {
        if self.kill_guard.is_some() {
            let others = self.group();
            if !others.is_empty() {
                log_at!(Warn, "killing {} with {self}", describe_processes(&others));
            }
            self.signal_group(Signal::SIGKILL);
            self.kill_guard = None;
        }
        // The leader may have left its group.
        host::log_signal_failure(self.pid(), self.process.kill());
        self.output_logger.take()?.finish()
    }
}

/// Names processes for the log, as in `sleep[4711], sh[4712]`.
pub(super) fn describe_processes(pids: &[u32]) -> String {
    let mut names: Vec<_> =
        pids.iter().take(NAMES_LIMIT).map(|&pid| format!("{}[{pid}]", proc::name(pid))).collect();
    names.extend((pids.len() > NAMES_LIMIT).then(|| format!("{} more", pids.len() - NAMES_LIMIT)));
    names.join(", ")
}

impl fmt::Display for Child {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        host::log_signal_failure(self.pid(), self.process.kill());
        if let Some(guard) = self.kill_guard.take() {
            guard.disarm();
        }
        // With no job left, the end of the output is near, and it should be in the log before what follows.
        if let (Err(_), Some(logger)) = (killpg(self.pid(), None), self.output_logger.take()) {
            logger.finish();
        }
    }
}
