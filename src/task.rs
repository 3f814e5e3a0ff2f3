//! The processes that a template forks besides workers: runs of periodic tasks, and the status server.

use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{self, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::SigSet;
use nix::unistd::{Pid, setpgid};
use socket2::Socket;

use crate::child::ChildContext;
use crate::error::{Chain, Context};
use crate::hooks::{self, InitHook};
use crate::ipc::Activity;
use crate::process::Process;
use crate::settings::TaskCommand;
use crate::status::server;
use crate::sys::{self, signal, title};

/// A job that is run every so often.
pub(crate) struct Periodic {
    pub(crate) name: String,
    pub(crate) every: Duration,
    pub(crate) job: InitHook,
}

impl Periodic {
    /// The task's process execs the shell, so that its exit status is the command's.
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
pub(crate) fn run(context: &ChildContext, task: Option<Periodic>, catch_signals: bool) -> ! {
    // The run gets a process group of its own, which is killed when the run ends, and which Ctrl-C does not
    // reach.
    let grouped = setpgid(Pid::from_raw(0), Pid::from_raw(0)).trying_to("start a process group");
    if let Err(error) = grouped.and_then(|()| context.init(catch_signals)) {
        context.fail(&error);
    }
    if let Some(Periodic { name, job, .. }) = task {
        context.begin_request(b"", Duration::ZERO);
        title::set_state(&format!(" ({name})"));
        if let Err(error) = hooks::contain(|| job(Process::current())) {
            context.fail(&Chain(&*error));
        }
    }
    sys::process::exit_fork()
}

/// Serves `status-listen` until it is retired, and exits.
pub(crate) fn serve_status(context: &ChildContext, listeners: Vec<OwnedFd>) -> ! {
    let listeners: Vec<_> = listeners.into_iter().map(Socket::from).collect();
    let served = context.init(true).and_then(|()| {
        title::set_state(" (status)");
        context.slot.set_activity(Activity::Idle);
        let mask = signal::block_wake().trying_to("serve the status")?;
        server::run(&listeners, context, &mask).trying_to("serve the status")
    });
    served.map_or_else(|error| context.fail(&error), |()| process::exit(0))
}
