//! The manager: a thin loop that turns system events into the policy's, and carries out its orders.
//!
//! It reads no request, and until its exit never waits for another process.

mod autoscale;
pub(crate) mod children;
mod control_server;
mod init_hook;
mod log_writer;
mod outcomes;
mod pid_file;
mod policy;
mod poller;
mod resources;
mod signals;
pub(crate) mod single_process;
pub(crate) mod sockets;
mod stats;
pub(crate) mod systemd;

use std::collections::BTreeMap;
use std::fs::File;
use std::time::Duration;
use std::{process, thread};

use nix::sys::prctl;
use nix::sys::signal::SigSet;
use nix::unistd::Pid;
use socket2::Socket;

use self::autoscale::Sizer;
use self::children::child;
use self::children::reexec::Launcher;
use self::children::templates;
pub(crate) use self::children::templates::TemplateChannel;
use self::control_server::Desk;
use self::policy::{Event, GenerationId, Notice, Order, Outcome, Plan, Policy};
use self::poller::{Token, Watch};
use self::resources::Premises;
use self::signals::{Demand, Signals};
use self::stats::Ledger;
use self::systemd::Herald;
use crate::clock::Moment;
use crate::control::wire::Command;
use crate::error::{Context, Error};
use crate::hooks::{DeathHook, InitHook};
use crate::ipc::message::WorkerId;
use crate::ipc::scoreboard::connection_slot::Ticket;
use crate::logging::{self, say};
use crate::process::Process;
use crate::settings::{LoopKind, Settings};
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

/// What the pool is doing, as operators are told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mood {
    Starting,
    Serving,
    Reloading,
    /// A stop was asked for, and the pool serves on until the stop delay is over.
    Bowing {
        until: Moment,
        cause: &'static str,
    },
    Stopping,
}

impl Mood {
    fn name(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Serving => "serving",
            Self::Reloading => "reloading",
            Self::Bowing { .. } | Self::Stopping => "stopping",
        }
    }
}

pub(crate) struct Manager {
    mood: Mood,
    ledger: Ledger,
    sizer: Sizer,
    policy: Policy,
    premises: Premises,
    watch: Watch,
    signals: Signals,
    desk: Option<Desk>,
    launcher: Launcher,
    /// The file that the current generation runs.
    last_good: Option<File>,
    templates: BTreeMap<GenerationId, templates::Template>,
    workers: BTreeMap<WorkerId, child::Worker>,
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
        herald: &mut Herald,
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
        // Before the log's threads start.
        Process::current().show_title(&settings);
        title::set_state(" (starting)");
        let premises = Premises::open(settings, inherited, kind, herald)?;
        let (mut premises, desk) = init_hook::run(hooks.init, premises, desk, herald)?;
        premises.capture_output()?;
        Ok(Self {
            mood: Mood::Starting,
            ledger: Ledger::new(),
            sizer: Sizer::default(),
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
                break outcomes::farewell(&outcome);
            }
            match self.watch.wait(self.deadline()) {
                Ok(tokens) => self.attend(&tokens),
                Err(error) => break Err(format!("cannot wait for events: {error}")),
            }
        };
        see_orphans_out();
        if let Some(desk) = &mut self.desk {
            desk.unlink();
        }
        let (mut herald, scribe) = self.premises.close();
        let (Ok(text) | Err(text)) = &reply;
        logging::emit(
            if reply.is_ok() { log::Level::Info } else { log::Level::Error },
            format_args!("{text}"),
        );
        if self.mood == Mood::Starting && !herald.has_starter() {
            scribe.echo(text);
        }
        drop(scribe);
        log::logger().flush();
        herald.ended(text);
        if let Some(desk) = &mut self.desk {
            desk.answer(Command::Stop, &reply, &self.watch);
        }
        process::exit(i32::from(reply.is_err()))
    }

    fn deadline(&self) -> Moment {
        if !self.unmet_fetches.is_empty() {
            return Moment::PAST;
        }
        let desk = self.desk.as_ref().map_or(Moment::NEVER, Desk::deadline);
        let bow = if let Mood::Bowing { until, .. } = self.mood { until } else { Moment::NEVER };
        self.policy.deadline().min(self.premises.deadline()).min(self.sizer.deadline()).min(desk).min(bow)
    }

    fn attend(&mut self, tokens: &[Token]) {
        for &token in tokens {
            match token {
                Token::Signals => self.answer_signals(),
                Token::Worker(id) => self.hear_worker(id, BURST),
                Token::Template(id) => self.hear_template(id, BURST),
                Token::Control => self.commands_wait = true,
                Token::Queue => self.sizer.look_now(),
            }
        }
        self.answer_unmet_fetches();
        self.show_readiness();
        let now = Moment::now();
        if self.premises.tick(now) {
            self.time_requests(now);
            self.sizer.look_now();
        }
        if let Mood::Bowing { until, cause } = self.mood
            && until <= now
        {
            self.shut(cause);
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
                    Order::StartWorker { worker, generation, duty } => {
                        self.start_worker(worker, generation, duty)
                    }
                    Order::Admit { worker } => self.admit_worker(worker),
                    Order::Retire { worker, cause } => self.retire_worker(worker, cause),
                    Order::Discard { worker } => self.discard_worker(worker),
                    Order::Kill { worker, why } => self.kill_worker(worker, why),
                    Order::Report(notice) => self.publish(notice),
                    Order::Exit(outcome) => return Some(outcome),
                }
            }
            let now = Moment::now();
            if self.policy.deadline() <= now {
                self.policy.tick(now);
                self.sizer.look_soon(now);
                self.show_readiness();
            } else if self.sizer.deadline() <= now {
                self.size_pool(now);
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
                Demand::Reopen => self.premises.scribe.reopen(),
                Demand::Resize { by } => self.resize(by),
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
        for &(client, command) in &commands {
            match command {
                Command::Reload => self.reload("asked on the control socket"),
                Command::Stop => self.stop("asked on the control socket"),
                Command::Scale(workers) => self.scale(workers, Some(client)),
                Command::Status => {
                    let reply = Ok(self.census(now).to_json());
                    self.answer(Command::Status, &reply);
                }
            }
        }
        !commands.is_empty()
    }

    fn reload(&mut self, cause: &str) {
        if self.is_stopping() {
            return self.publish(Notice::ReloadFailed { reason: "the pool is stopping".into() });
        }
        say!(Info, "reloading: {cause}");
        self.premises.herald.reloading();
        self.set_mood(Mood::Reloading);
        self.tell(Event::Reload);
    }

    fn stop(&mut self, cause: &'static str) {
        let delay = self.premises.settings.stop_delay;
        if self.is_stopping() {
            // A second request neither hastens nor prolongs it.
        } else if delay.is_zero() || self.mood == Mood::Starting {
            self.shut(cause);
        } else {
            say!(
                Info,
                "stopping in {}: {cause}; until then /ready fails and requests are served",
                humantime::format_duration(delay)
            );
            self.premises.herald.stopping(cause);
            self.set_mood(Mood::Bowing { until: Moment::now() + delay, cause });
        }
    }

    fn shut(&mut self, cause: &str) {
        let now = Moment::now();
        self.set_mood(Mood::Stopping);
        self.premises.shut(cause, now);
        self.tell(Event::Stop);
        self.drain(now);
    }

    fn set_mood(&mut self, mood: Mood) {
        self.mood = mood;
        title::set_state(&format!(" ({})", mood.name()));
        self.show_readiness();
    }

    fn show_readiness(&self) {
        self.premises.keeper.pool.board.set_ready(self.policy.is_serving() && !self.is_stopping());
    }

    fn drain(&mut self, now: Moment) {
        self.see_gateways_off(now);
        if self.premises.drain(now) {
            self.tell(Event::Drained);
        }
    }

    fn is_stopping(&self) -> bool {
        matches!(self.mood, Mood::Bowing { .. } | Mood::Stopping)
    }

    /// Reaps templates, adopted workers, and quietly any other orphan that has come our way.
    fn reap(&mut self) {
        while let Some(zombie) = Zombie::find() {
            let template = self.templates.iter().find(|(_, template)| template.pid == zombie.pid);
            if let Some((&generation, _)) = template {
                self.template_gone(generation, zombie.status);
            } else if let Some(worker) = self.worker_by_pid(zombie.pid) {
                self.adopted_worker_gone(worker, &zombie);
            }
            zombie.reap();
        }
    }
}

/// The program of a killed worker dies a moment after it, and should be gone before the pool is. An
/// application's own daemon may stay, so the wait is short.
fn see_orphans_out() {
    let deadline = Moment::now() + Duration::from_millis(200);
    while crate::sys::process::reap_all() && Moment::now() < deadline {
        thread::sleep(Duration::from_millis(1));
    }
}
