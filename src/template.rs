//! The template: the program, paused in `manage`, forking a worker on each of the manager's orders.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill, killpg};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Pid, setpgid};

use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::hooks::{self, InitHook};
use crate::ipc::channel::{Channel, Received};
use crate::ipc::message::{self, ChildId, ChildKind, FromTemplate, ToTemplate, VERSION};
use crate::ipc::scoreboard::worker_slot::{Activity, WorkerSlotId};
use crate::ipc::{APPLICATION_DESCRIPTORS, SharedState};
use crate::logging::{builtin, log_at};
use crate::privileges;
use crate::process::{Process, ProcessRole};
use crate::settings::{LoopKind, Settings};
use crate::sys::process::{SingleThreaded, Zombie};
use crate::sys::{self, poll, title};

/// What a newly forked worker starts with.
pub(crate) struct Newborn {
    pub(crate) shared: SharedState,
    pub(crate) channel: OwnedFd,
    pub(crate) slot: WorkerSlotId,
    pub(crate) child_kind: ChildKind,
    /// The sockets that its duty needs.
    pub(crate) sockets: Vec<OwnedFd>,
}

/// How long the preload waits for the order to fork the status service.
const FIRST_ORDER: Duration = Duration::from_secs(2);

type Children = HashMap<Pid, (ChildId, WorkerSlotId, ChildKind)>;

/// The template's end of its channel.
pub(crate) struct Template {
    channel: Channel<FromTemplate, ToTemplate>,
}

impl Template {
    pub(crate) fn greet(channel: OwnedFd) -> Self {
        Process::assume(ProcessRole::Template, 0, 0);
        let template = Self { channel: channel.into() };
        template.report(&FromTemplate::Hello { version: VERSION });
        template
    }

    /// Gives the manager the reason why this generation cannot start, and exits.
    pub(crate) fn fail(&self, error: &Error) -> ! {
        if self.channel.send(&FromTemplate::Failed { reason: message::reason(error) }, &[]).is_err() {
            log_at!(Error, "{error}");
        }
        process::exit(error.exit_code().into())
    }

    /// Returns only in workers and tasks, with `settings` as the manager has them.
    pub(crate) fn run(
        self,
        settings: &mut Settings,
        kind: LoopKind,
        tasks: Vec<(String, Duration)>,
        preload: Option<InitHook>,
    ) -> Newborn {
        let live = || {
            let (shared, process_group) = self.join(settings, kind, tasks)?;
            let mut children = Children::new();
            // Probes must be answered however long the preload takes. The order comes with the welcome.
            if settings.status_listen.is_some()
                && Process::current().generation() == 1
                && let Received::Message(ToTemplate::Fork { worker, child_kind, slot }, ancillary) =
                    self.channel.receive(MonoTime::now() + FIRST_ORDER)
            {
                let proof = single_threaded()?;
                let mask = sys::signal::managed()
                    .thread_swap_mask(SigmaskHow::SIG_BLOCK)
                    .trying_to("block signals")?;
                if let Some((channel, sockets)) =
                    self.fork((worker, slot, child_kind), ancillary.descriptors, &mut children, &proof)
                {
                    return Ok(Newborn { shared, channel, slot, child_kind, sockets });
                }
                mask.thread_set_mask().trying_to("unblock signals")?;
            }
            let proof = self.load(preload, process_group)?;
            self.serve(shared, kind, children, &proof)
        };
        live().unwrap_or_else(|error| self.fail(&error))
    }

    /// Gets the pool and the manager's process group, and gives up privileges.
    fn join(
        &self,
        settings: &mut Settings,
        kind: LoopKind,
        tasks: Vec<(String, Duration)>,
    ) -> Result<(SharedState, Pid), Error> {
        self.channel
            .send(&FromTemplate::Settings { entries: settings.entries(), kind, tasks }, &[])
            .trying_to("send the settings")?;
        // The manager's start timeout limits this wait.
        let Received::Message(ToTemplate::Welcome { generation, process_group, inherited, kept }, ancillary) =
            self.channel.receive(MonoTime::NEVER)
        else {
            process::exit(1);
        };
        let shared = SharedState::join(ancillary.descriptors, &inherited).trying_to("join the pool")?;
        settings.apply(&kept)?;
        if !builtin::needs_no_manager(settings) {
            shared.logs.connect_logger();
        }
        if settings.log_file.is_some() {
            shared.logs.capture_output().trying_to("redirect the output to the log")?;
        }
        Process::assume(ProcessRole::Template, 0, generation).show_title(settings);
        title::set_state(" (loading)");
        // Behind a wrapper that does not `exec`, this process has not been tied to anything yet.
        sys::process::die_with(Pid::parent()).trying_to("stay tied to the manager")?;
        if kind == LoopKind::Native {
            // Workers keep their copies of parked connections above the application's descriptors.
            sys::descriptor::raise_limit(APPLICATION_DESCRIPTORS + settings.max_connections as usize);
        }
        privileges::name_user(settings, &single_threaded()?);
        privileges::confine(settings)?;
        Ok((shared, Pid::from_raw(process_group.cast_signed())))
    }

    fn load(&self, preload: Option<InitHook>, process_group: Pid) -> Result<SingleThreaded, Error> {
        hooks::run_init("preload", preload)?;
        let proof = single_threaded()?;

        // From here on, the signals that reach the whole process group are the manager's business.
        sys::signal::keep_zombies()
            .and_then(|()| Ok(sys::signal::managed().thread_block()?))
            .trying_to("block signals")?;
        // It fails only if a wrapper has started a session, and then there is no group to share.
        let _ = setpgid(Pid::from_raw(0), process_group);
        prctl::set_pdeathsig(None).trying_to("outlive the manager")?;
        title::set_state(" (ready)");
        self.report(&FromTemplate::Loaded);
        Ok(proof)
    }

    fn serve(
        &self,
        shared: SharedState,
        kind: LoopKind,
        mut children: Children,
        proof: &SingleThreaded,
    ) -> Result<Newborn, Error> {
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        let deaths =
            SignalFd::with_flags(&SigSet::from(Signal::SIGCHLD), flags).trying_to("watch for SIGCHLD")?;
        // A child may have ended during the preload, when nothing was listening for that.
        let _ = kill(Pid::this(), Signal::SIGCHLD);
        loop {
            let mut watched =
                [self.channel.as_fd(), deaths.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
            poll::wait_any(&mut watched, MonoTime::NEVER).trying_to("wait for orders")?;
            while let Ok(Some(_)) = deaths.read_signal() {}
            while let Some(zombie) = Zombie::find() {
                // Reported before it is reaped: if we die in between, the manager inherits the zombie.
                if let Some((worker, _, child_kind)) = children.remove(&zombie.pid) {
                    if let ChildKind::Task { .. } = child_kind {
                        // A run leads a process group, and nothing in that outlives it.
                        let _ = killpg(zombie.pid, Signal::SIGKILL);
                    }
                    self.report(&FromTemplate::Exited {
                        worker,
                        status: zombie.status.into_raw().cast_unsigned(),
                    });
                }
                zombie.reap();
            }
            match self.channel.try_receive() {
                Received::Message(ToTemplate::Fork { worker, child_kind, slot }, ancillary) => {
                    if let Some((channel, sockets)) =
                        self.fork((worker, slot, child_kind), ancillary.descriptors, &mut children, proof)
                    {
                        return Ok(Newborn { shared, channel, slot, child_kind, sockets });
                    }
                }
                Received::Nothing => {}
                Received::Message(ToTemplate::Welcome { .. }, _) | Received::Malformed | Received::Closed => {
                    leave(&shared, kind, &children)
                }
            }
        }
    }

    /// Returns the child's channel and sockets in the child, and `None` in the template.
    fn fork(
        &self,
        (worker, slot, child_kind): (ChildId, WorkerSlotId, ChildKind),
        descriptors: Vec<OwnedFd>,
        children: &mut Children,
        proof: &SingleThreaded,
    ) -> Option<(OwnedFd, Vec<OwnedFd>)> {
        let mut descriptors = descriptors.into_iter();
        let channel = descriptors.next().ok_or(io::Error::from(nix::errno::Errno::EMFILE));
        match channel.and_then(|channel| Ok((proof.fork()?, channel))) {
            Ok((Some(pid), _)) => drop(children.insert(pid, (worker, slot, child_kind))),
            Ok((None, channel)) => {
                let generation = Process::current().generation();
                match child_kind {
                    ChildKind::Worker { number } => Process::assume(ProcessRole::Worker, number, generation),
                    _ => Process::assume(ProcessRole::Task, 0, generation),
                };
                return Some((channel, descriptors.collect()));
            }
            Err(error) => self.report(&FromTemplate::ForkFailed { worker, reason: error.to_string() }),
        }
        None
    }

    /// If the manager is gone, the next look at the channel says so.
    fn report(&self, report: &FromTemplate) {
        while self.channel.send(report, &[]).is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {}
    }
}

pub(crate) fn single_threaded() -> Result<SingleThreaded, Error> {
    SingleThreaded::check().map_err(|count| Error::Threads { count })
}

/// Waits for the tasks that are running, since nobody else is left to kill what they leave behind.
fn outlast_runs(children: &Children) {
    let mut runs: Vec<_> = children
        .iter()
        .filter(|(_, (.., child_kind))| matches!(child_kind, ChildKind::Task { .. }))
        .map(|(&pid, _)| pid)
        .collect();
    while !runs.is_empty() {
        match Zombie::find() {
            Some(zombie) => {
                if runs.extract_if(.., |run| *run == zombie.pid).count() > 0 {
                    let _ = killpg(zombie.pid, Signal::SIGKILL);
                }
                zombie.reap();
            }
            // It is blocked, so none is missed.
            None if SigSet::from(Signal::SIGCHLD).wait().is_ok() => {}
            None => return,
        }
    }
}

/// Exits because the channel has closed, which usually means that the manager has died.
fn leave(shared: &SharedState, kind: LoopKind, children: &Children) -> ! {
    // A dying process closes its descriptors one by one.
    let soon = MonoTime::now() + Duration::from_millis(500);
    if poll::wait(&shared.lifeline, PollFlags::POLLIN, soon).is_ok_and(|events| !events.is_empty()) {
        match kind {
            LoopKind::Native => shared.abandon(),
            // Shutting the socket down would fail the foreign loop's `accept`.
            LoopKind::Foreign => shared.scoreboard.set_manager_gone(),
        }
        // Nobody is left to hold these to the start timeout.
        for (&pid, &(_, slot, _)) in children {
            if shared.scoreboard.worker_slot(slot).activity() == Activity::Starting {
                let _ = kill(pid, Signal::SIGKILL);
            }
        }
        log_at!(Warn, "the manager is gone; workers leave as they finish");
        outlast_runs(children);
    }
    process::exit(0)
}
