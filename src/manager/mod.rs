//! The manager: a thin loop that turns system events into the policy's, and carries out its orders.
//!
//! It reads no request, and never waits for another process.

mod desk;
mod drain;
mod keeper;
pub(crate) mod listeners;
mod notices;
mod pid_file;
mod policy;
mod premises;
mod program;
mod shortage;
mod signals;
pub(crate) mod solo;
mod templates;
mod watch;
mod workers;

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::process::{self, ExitStatus};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::Pid;
use socket2::Socket;

use self::desk::Desk;
use self::policy::{Event, GenerationId, Order, Outcome, Plan, Policy};
use self::premises::Premises;
use self::program::Launcher;
use self::signals::{Demand, Signals};
pub(crate) use self::templates::TemplateChannel;
use self::watch::{Token, Watch};
use crate::clock::Moment;
use crate::control::wire::Command;
use crate::error::{Context, Error};
use crate::hooks::{self, DeathHook, InitHook};
use crate::logging::say;
use crate::pool::LoopKind;
use crate::pool::message::WorkerId;
use crate::pool::slot::Ticket;
use crate::process::Process;
use crate::settings::Settings;
use crate::sys::process::Zombie;
use crate::sys::{self, title};

/// How many messages are read from one channel before the others get a turn.
const BURST: usize = 64;

/// The application's hooks that run in the manager.
#[derive(Default)]
pub(crate) struct ManagerHooks {
    pub(crate) init: Option<InitHook>,
    pub(crate) worker_died: Option<DeathHook>,
}

pub(crate) struct Manager {
    policy: Policy,
    premises: Premises,
    watch: Watch,
    signals: Signals,
    desk: Option<Desk>,
    launcher: Launcher,
    /// The file that the current generation runs.
    last_good: Option<File>,
    templates: BTreeMap<GenerationId, templates::Template>,
    workers: BTreeMap<WorkerId, workers::Worker>,
    unmet_fetches: Vec<(WorkerId, Ticket)>,
    needs_rearming: bool,
    commands_wait: bool,
    on_worker_died: Option<DeathHook>,
}

impl Manager {
    /// Opens everything. The managed signals must be blocked, so that none comes too early.
    pub(crate) fn open(
        settings: Settings,
        inherited: Vec<Socket>,
        kind: LoopKind,
        hooks: ManagerHooks,
    ) -> Result<Self, Error> {
        let launcher = Launcher::new();
        // Workers whose template dies become our children, so we still learn how they end.
        prctl::set_child_subreaper(true).trying_to("become a subreaper")?;
        let signals = Signals::catch(sys::signal::managed(), &settings).trying_to("catch signals")?;
        SigSet::empty().thread_set_mask().trying_to("unblock signals")?;
        let watch = Watch::new()
            .and_then(|watch| watch.add(&signals, Token::Signals).map(|()| watch))
            .trying_to("set up epoll")?;
        let desk = settings.control.as_ref().map(|path| Desk::open(path, &watch)).transpose()?;
        let premises = Premises::open(settings, inherited, kind)?;
        Process::current().show_title();
        title::set_state(" (starting)");
        run_init(hooks.init, premises.settings.start_timeout)?;
        Ok(Self {
            policy: Policy::new(Plan::from(&premises.settings), fastrand::u64(..), Moment::now()),
            premises,
            watch,
            signals,
            desk,
            launcher,
            last_good: None,
            templates: BTreeMap::new(),
            workers: BTreeMap::new(),
            unmet_fetches: Vec::new(),
            needs_rearming: false,
            commands_wait: false,
            on_worker_died: hooks.worker_died,
        })
    }

    /// Supervises the pool, starting from its first template, and exits the process.
    pub(crate) fn run(mut self, template: Pid, channel: TemplateChannel) -> ! {
        self.add_template(GenerationId::FIRST, template, channel);
        let reply = loop {
            if let Some(outcome) = self.obey() {
                break notices::farewell(&outcome);
            }
            let desk = self.desk.as_ref().map_or(Moment::NEVER, Desk::deadline);
            match self.watch.wait(self.policy.deadline().min(self.premises.deadline()).min(desk)) {
                Ok(tokens) => self.attend(&tokens),
                Err(error) => break Err(format!("cannot wait for events: {error}")),
            }
        };
        if let Some(desk) = &mut self.desk {
            desk.unlink();
        }
        drop(self.premises);
        match &reply {
            Ok(text) => say!(Info, "{text}"),
            Err(text) => say!(Error, "{text}"),
        }
        if let Some(desk) = &mut self.desk {
            desk.answer(Command::Stop, &reply, &self.watch);
        }
        log::logger().flush();
        process::exit(i32::from(reply.is_err()))
    }

    fn attend(&mut self, tokens: &[Token]) {
        for &token in tokens {
            match token {
                Token::Signals => self.answer_signals(),
                Token::Worker(id) => self.hear_worker(id, BURST),
                Token::Template(id) => self.hear_template(id, BURST),
                Token::Control => self.commands_wait = true,
            }
        }
        self.answer_unmet_fetches();
        let now = Moment::now();
        if self.premises.tick(now) {
            self.time_requests(now);
        }
        self.drain(now);
    }

    /// Lets the policy act on all it has been told, and carries out its orders. Commands are taken
    /// only with no order outstanding, so the next outcome of a reload is the one that they await.
    fn obey(&mut self) -> Option<Outcome> {
        loop {
            while let Some(order) = self.policy.next_order() {
                match order {
                    Order::StartTemplate { generation, program } => self.start_template(generation, program),
                    Order::KillTemplate { generation } => self.kill_template(generation),
                    Order::StartWorker { worker, generation, number } => {
                        self.start_worker(worker, generation, number)
                    }
                    Order::Admit { worker } => self.admit_worker(worker),
                    Order::Retire { worker } => self.retire_worker(worker),
                    Order::Discard { worker } => self.discard_worker(worker),
                    Order::Kill { worker, why } => self.kill_worker(worker, why),
                    Order::Report(notice) => self.publish(notice),
                    Order::Exit(outcome) => return Some(outcome),
                }
            }
            let now = Moment::now();
            if self.policy.deadline() <= now {
                self.policy.tick(now);
            } else if !self.take_commands(now) {
                break;
            }
        }
        if std::mem::take(&mut self.needs_rearming) {
            self.rearm();
        }
        None
    }

    fn tell(&mut self, event: Event) {
        self.policy.handle(event, Moment::now());
    }

    fn answer_signals(&mut self) {
        for demand in self.signals.demands(self.premises.settings.on_hup) {
            match demand {
                Demand::Stop { cause } => self.stop(cause),
                Demand::KillNow => self.tell(Event::KillNow),
                Demand::Reload { cause } => self.reload(cause),
                Demand::Reap => self.reap(),
            }
        }
    }

    /// Returns whether there were any.
    fn take_commands(&mut self, now: Moment) -> bool {
        let is_due = std::mem::take(&mut self.commands_wait);
        let Some(desk) = self.desk.as_mut().filter(|desk| is_due || desk.deadline() <= now) else {
            return false;
        };
        let commands = desk.commands(&self.watch, now);
        for command in &commands {
            match command {
                Command::Reload => self.reload("asked on the control socket"),
                Command::Stop => self.stop("asked on the control socket"),
            }
        }
        !commands.is_empty()
    }

    fn reload(&mut self, cause: &str) {
        if !self.is_stopping() {
            say!(Info, "reloading: {cause}");
            title::set_state(" (reloading)");
        }
        self.tell(Event::Reload);
    }

    fn stop(&mut self, cause: &str) {
        let now = Moment::now();
        if self.premises.shut(cause, now) {
            self.tell(Event::Stop);
            self.drain(now);
        }
    }

    fn drain(&mut self, now: Moment) {
        if self.premises.drain(now) {
            self.tell(Event::Drained);
        }
    }

    fn is_stopping(&self) -> bool {
        !self.premises.is_open()
    }

    /// Reaps templates, adopted workers, and quietly any other orphan that has come our way.
    fn reap(&mut self) {
        while let Some(zombie) = Zombie::find() {
            let template = self.templates.iter().find(|(_, template)| template.pid == zombie.pid);
            if let Some((&generation, _)) = template {
                self.template_gone(generation, zombie.status);
            } else if let Some(worker) = self.worker_by_pid(zombie.pid) {
                self.worker_gone(worker, Ok(zombie.status));
            }
            zombie.reap();
        }
    }
}

/// Runs `managing_init`. Nobody supervises the manager, so a thread keeps the time.
fn run_init(hook: Option<InitHook>, timeout: Duration) -> Result<(), Error> {
    let (done, waiting) = mpsc::channel::<()>();
    if hook.is_some() && !timeout.is_zero() {
        let timer = move || {
            if waiting.recv_timeout(timeout) == Err(RecvTimeoutError::Timeout) {
                say!(Error, "cannot start: the managing_init hook did not return within the start timeout");
                process::exit(1);
            }
        };
        thread::Builder::new().spawn(timer).trying_to("start a thread")?;
    }
    let result = hooks::run_init("managing_init", hook);
    drop(done);
    result
}

/// How a process ended, as the rest of a sentence about it.
fn ending(status: ExitStatus) -> String {
    match (status.code(), status.signal()) {
        (Some(code), _) => format!("exited with status {code}"),
        (None, number) => match number.map(Signal::try_from) {
            Some(Ok(signal)) => format!("was killed by {signal}"),
            _ => format!("was killed by signal {}", number.unwrap_or_default()),
        },
    }
}
