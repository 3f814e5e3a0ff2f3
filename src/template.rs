//! The template: the program, paused in `manage`, which forks a child on each of the manager's orders.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Pid, setpgid};

use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::hooks::{self, InitHook};
use crate::host;
use crate::ipc::{
    APPLICATION_DESCRIPTORS, Activity, Channel, ChildId, ChildKind, FromTemplate, Received, SharedState,
    ToTemplate, VERSION, WorkerSlotId, message,
};
use crate::logging::{builtin, log_at};
use crate::privileges;
use crate::process::{Process, ProcessRole};
use crate::settings::{LoopKind, Settings};
use crate::sys::{self, SingleThreaded, Zombie, poll, title};

/// How long the preload waits for the order to fork the status server, or the shedder.
const FIRST_ORDER_TIMEOUT: Duration = Duration::from_secs(2);

/// What a newly forked child starts with.
pub(crate) struct ForkedChild {
    pub(crate) channel: OwnedFd,
    pub(crate) slot: WorkerSlotId,
    pub(crate) kind: ChildKind,
    /// The listeners of a gateway or a status server.
    pub(crate) sockets: Vec<OwnedFd>,
}

/// What the template knows of a child that it has not reaped.
struct Child {
    id: ChildId,
    slot: WorkerSlotId,
    is_task: bool,
}

/// Owns the channel to the manager and the table of children. [`connect`](Self::connect) starts the
/// handshake, and [`run`](Self::run) completes it, preloads, and then forks and reaps.
pub(crate) struct Template {
    channel: Channel<FromTemplate, ToTemplate>,
    children: HashMap<Pid, Child>,
}

impl Template {
    pub(crate) fn connect(channel: OwnedFd) -> Self {
        Process::assume(ProcessRole::Template, 0, 0);
        let template = Self { channel: channel.into(), children: HashMap::new() };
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

    /// Returns only in children, with `settings` as the manager has them.
    pub(crate) fn run(
        mut self,
        settings: &mut Settings,
        kind: LoopKind,
        tasks: Vec<(String, Duration)>,
        preload: Option<InitHook>,
    ) -> (SharedState, ForkedChild) {
        let run = || {
            let (shared, process_group) = self.join(settings, kind, tasks)?;
            // Probes and queued requests need a response however long the preload takes. The orders come with
            // the welcome.
            let services = [settings.status_listen.is_some(), !settings.queue_timeout.is_zero()];
            for _ in services.into_iter().filter(|&is_set| is_set && Process::current().generation() == 1) {
                let order = self.channel.receive(MonoTime::now() + FIRST_ORDER_TIMEOUT);
                if let Some(child) = self.fork(order, &single_threaded()?) {
                    return Ok((shared, child));
                }
            }
            let proof = self.load(preload, process_group)?;
            let child = self.serve(&shared, kind, &proof)?;
            Ok((shared, child))
        };
        run().unwrap_or_else(|error| self.fail(&error))
    }

    /// Gets the pool and the manager's process group, and gives up privileges.
    fn join(
        &self,
        settings: &mut Settings,
        kind: LoopKind,
        tasks: Vec<(String, Duration)>,
    ) -> Result<(SharedState, Pid), Error> {
        let message = FromTemplate::Settings { entries: settings.entries(), kind, tasks };
        let sent = match self.channel.send(&message, &[]) {
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => message
                .write_to_file()
                .and_then(|file| self.channel.send(&FromTemplate::SettingsInFile, &[file.as_fd()])),
            sent => sent,
        };
        sent.trying_to("send the settings")?;
        // The manager's start timeout limits this wait.
        let Received::Message(
            ToTemplate::Welcome { generation, process_group, inherited, unchanged },
            ancillary,
        ) = self.channel.receive(MonoTime::NEVER)
        else {
            process::exit(1);
        };
        let shared = SharedState::join(ancillary.descriptors, &inherited).trying_to("join the pool")?;
        settings.apply(&unchanged)?;
        if !builtin::needs_no_manager(settings) {
            shared.logs.connect_logger();
        }
        if settings.log_file.is_some() {
            shared.logs.capture_output().trying_to("redirect the output to the log")?;
        }
        Process::assume(ProcessRole::Template, 0, generation).show_title(settings);
        title::set_state(" (loading)");
        // Behind a wrapper that does not `exec`, this process has no parent-death signal yet.
        sys::process::die_with(Pid::parent()).trying_to("set the parent-death signal")?;
        if kind == LoopKind::Native {
            // Workers keep their duplicates of parked connections above the application's descriptors.
            sys::descriptor::raise_limit(APPLICATION_DESCRIPTORS + settings.max_connections as usize);
        }
        privileges::name_user(settings, &single_threaded()?);
        // PHP-FPM's master is root, so here each child but the supervisor changes its user itself.
        if settings.is_php_fpm() {
            privileges::confine_as_root(settings)
        } else {
            privileges::confine(settings)
        }?;
        Ok((shared, Pid::from_raw(process_group.cast_signed())))
    }

    fn load(&self, preload: Option<InitHook>, process_group: Pid) -> Result<SingleThreaded, Error> {
        hooks::run_init("preload", preload)?;
        let proof = single_threaded()?;

        // From here on, the signals that reach the whole process group are the manager's business.
        sys::signal::keep_zombies()
            .and_then(|()| Ok(sys::signal::managed().thread_block()?))
            .trying_to("block signals")?;
        // This fails only if a wrapper has started a session, and then there is no group to share.
        let _ = setpgid(Pid::from_raw(0), process_group);
        prctl::set_pdeathsig(None).trying_to("clear the parent-death signal")?;
        title::set_state(" (ready)");
        self.report(&FromTemplate::Loaded);
        Ok(proof)
    }

    fn serve(
        &mut self,
        shared: &SharedState,
        kind: LoopKind,
        proof: &SingleThreaded,
    ) -> Result<ForkedChild, Error> {
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        let exits = SignalFd::with_flags(&Signal::SIGCHLD.into(), flags).trying_to("watch for SIGCHLD")?;
        // A child may have exited during the preload, when nothing was listening for that.
        host::kill(Pid::this(), Signal::SIGCHLD);
        loop {
            let mut watched =
                [self.channel.as_fd(), exits.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
            poll::wait_any(&mut watched, MonoTime::NEVER).trying_to("wait for the manager's messages")?;
            while let Ok(Some(_)) = exits.read_signal() {}
            self.reap_children();
            let order = self.channel.try_receive();
            if !matches!(order, Received::Nothing | Received::Message(ToTemplate::Fork { .. }, _)) {
                self.exit(shared, kind);
            }
            if let Some(child) = self.fork(order, proof) {
                return Ok(child);
            }
        }
    }

    /// Forks if `order` says so. Returns `Some` in the child, and `None` in the template.
    fn fork(&mut self, order: Received<ToTemplate>, proof: &SingleThreaded) -> Option<ForkedChild> {
        let Received::Message(ToTemplate::Fork { worker: id, kind, slot }, ancillary) = order else {
            return None;
        };
        let mut descriptors = ancillary.descriptors.into_iter();
        let channel = descriptors.next().ok_or(io::Error::from(nix::errno::Errno::EMFILE));
        match channel.and_then(|channel| Ok((fork_with_signals_blocked(proof)?, channel))) {
            Ok((Some(pid), _)) => {
                self.children
                    .insert(pid, Child { id, slot, is_task: matches!(kind, ChildKind::Task { .. }) });
            }
            Ok((None, channel)) => {
                let generation = Process::current().generation();
                match kind {
                    ChildKind::Worker { number } => Process::assume(ProcessRole::Worker, number, generation),
                    _ => Process::assume(ProcessRole::Task, 0, generation),
                };
                return Some(ForkedChild { channel, slot, kind, sockets: descriptors.collect() });
            }
            Err(error) => self.report(&FromTemplate::ForkFailed { worker: id, reason: error.to_string() }),
        }
        None
    }

    fn reap_children(&mut self) {
        while let Some(zombie) = Zombie::find() {
            if let Some(child) = self.children.remove(&zombie.pid) {
                if child.is_task {
                    // A task leads a process group, and nothing in that outlives it.
                    host::kill_group(zombie.pid, Signal::SIGKILL);
                }
                // The report comes first: if the template dies in between, the manager inherits the zombie.
                let status = zombie.status.into_raw().cast_unsigned();
                self.report(&FromTemplate::Exited { worker: child.id, status });
            }
            zombie.reap();
        }
    }

    /// Exits because the channel has closed, which usually means that the manager has died.
    fn exit(&mut self, shared: &SharedState, kind: LoopKind) -> ! {
        // A dying process closes its descriptors one by one.
        let soon = MonoTime::now() + Duration::from_millis(500);
        if poll::wait(&shared.lifeline, PollFlags::POLLIN, soon).is_ok_and(|events| !events.is_empty()) {
            match kind {
                LoopKind::Native => shared.abandon(),
                // Shutting the socket down would fail the external loop's `accept`.
                LoopKind::Foreign => shared.scoreboard.set_manager_gone(),
            }
            // Nobody is left to enforce the start timeout of these children.
            for (&pid, child) in &self.children {
                if shared.scoreboard.worker_slot(child.slot).activity() == Activity::Starting {
                    host::kill(pid, Signal::SIGKILL);
                }
            }
            log_at!(Warn, "the manager has died; workers exit when their requests finish");
            // Nobody else is left to kill what the running tasks leave behind. SIGCHLD is blocked, so no
            // exit is missed.
            let sigchld = SigSet::from(Signal::SIGCHLD);
            while self.children.values().any(|child| child.is_task) && sigchld.wait().is_ok() {
                self.reap_children();
            }
        }
        process::exit(0)
    }

    /// A failure is ignored: if the manager is gone, the next receive says so.
    fn report(&self, report: &FromTemplate) {
        while self.channel.send(report, &[]).is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {}
    }
}

pub(crate) fn single_threaded() -> Result<SingleThreaded, Error> {
    SingleThreaded::check().map_err(|count| Error::Threads { count })
}

/// The child starts with the pool's signals blocked, so that none kills it before it has its handlers.
fn fork_with_signals_blocked(proof: &SingleThreaded) -> io::Result<Option<Pid>> {
    let mask = sys::signal::managed().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let forked = proof.fork();
    if !matches!(forked, Ok(None)) {
        mask.thread_set_mask()?;
    }
    forked
}
