//! The processes that a template forks besides workers: runs of periodic tasks, and the status server.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{self, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::SigSet;
use nix::unistd::{Pid, setpgid};
use socket2::Socket;

use crate::clock::MonoTime;
use crate::error::Context;
use crate::hooks::{self, InitHook};
use crate::ipc::channel::Received;
use crate::ipc::message::{FromChild, ToChild};
use crate::ipc::scoreboard::worker_slot::Activity;
use crate::process::Process;
use crate::settings::TaskCommand;
use crate::status::{Status, server};
use crate::sys::{self, signal, title};
use crate::worker::WorkerContext;
use crate::worker::accounting::RequestAccounting;

/// How long the status server waits for the manager.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

/// A job that is run every so often.
pub(crate) struct Periodic {
    pub(crate) name: String,
    pub(crate) every: Duration,
    pub(crate) job: InitHook,
}

impl Periodic {
    /// The run becomes the shell, so that its exit status is the command's.
    pub(crate) fn command(task: &TaskCommand) -> Self {
        let mut shell = Command::new("/bin/sh");
        shell.arg("-c").arg(&task.command).stdin(Stdio::null());
        let job = move |_| {
            SigSet::empty().thread_set_mask()?;
            sys::descriptor::restore_limit()?;
            Err(format!("cannot run /bin/sh: {}", shell.exec()).into())
        };
        Self { name: task.command.clone(), every: task.every, job: Box::new(job) }
    }
}

/// Each task's name and period. The manager tells tasks apart by name, so one that repeats is numbered.
pub(crate) fn schedule(tasks: &[Periodic]) -> Vec<(String, Duration)> {
    let mut entries = Vec::<(String, Duration)>::new();
    for task in tasks {
        let (mut name, mut number) = (task.name.clone(), 1);
        while entries.iter().any(|(taken, _)| *taken == name) {
            number += 1;
            name = format!("{} #{number}", task.name);
        }
        entries.push((name, task.every));
    }
    entries
}

/// Runs `task` once, and exits.
pub(crate) fn run(context: &WorkerContext, task: Option<Periodic>, catch_signals: bool) -> ! {
    // A group of its own, which is killed when the run ends, and which Ctrl-C does not cut short.
    let grouped = setpgid(Pid::from_raw(0), Pid::from_raw(0)).trying_to("start a process group");
    if let Err(error) = grouped.and_then(|()| context.init(catch_signals)) {
        context.fail(&error);
    }
    if let Some(Periodic { name, job, .. }) = task {
        RequestAccounting::new(context).begin(context, b"");
        title::set_state(&format!(" ({name})"));
        if let Err(error) = hooks::contain(|| job(Process::current())) {
            context.fail(&error);
        }
    }
    sys::process::exit_fork()
}

/// Serves `status-listen` until it is retired, and exits.
pub(crate) fn answer_status(context: &WorkerContext, listeners: Vec<OwnedFd>) -> ! {
    let listeners: Vec<_> = listeners.into_iter().map(Socket::from).collect();
    let served = context.init(true).and_then(|()| {
        title::set_state(" (status)");
        context.slot.set_activity(Activity::Idle);
        signal::block_wake()
            .and_then(|mask| server::run(&listeners, context, &mask))
            .trying_to("serve the status")
    });
    served.map_or_else(|error| context.fail(&error), |()| process::exit(0))
}

impl server::Source for WorkerContext {
    fn is_ready(&self) -> bool {
        self.shared.scoreboard.is_ready()
    }

    fn status(&self) -> io::Result<Status> {
        // An answer that came too late for its own question.
        while let Received::Message(..) = self.channel.try_receive() {}
        self.channel.send_within(STATUS_TIMEOUT, &FromChild::Status, &[])?;
        let Received::Message(ToChild::Status, mut ancillary) =
            self.channel.receive(MonoTime::now() + STATUS_TIMEOUT)
        else {
            return Err(io::ErrorKind::TimedOut.into());
        };
        let (mut file, mut json) =
            (File::from(ancillary.descriptors.pop().ok_or(io::ErrorKind::OutOfMemory)?), Vec::new());
        file.rewind()?;
        file.read_to_end(&mut json)?;
        Status::from_json(&json)
    }

    fn admits(&self, client: &Socket) -> bool {
        client
            .peer_addr()
            .is_ok_and(|peer| peer.as_socket().is_none_or(|peer| self.peers.refuses(peer.ip()).is_none()))
    }

    fn must_exit(&self) -> bool {
        Self::must_exit(self)
    }

    fn lifeline(&self) -> BorrowedFd<'_> {
        self.shared.lifeline.as_fd()
    }
}
