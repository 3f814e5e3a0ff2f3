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

use self::autoscale::LoadMonitor;
use self::children::child;
use self::children::reexec::Reexec;
use self::children::templates;
pub(crate) use self::children::templates::TemplateChannel;
use self::control_server::ControlServer;
use self::policy::{Action, Event, GenerationId, Notice, Outcome, Policy, PolicyConfig};
use self::poller::{Poller, Token};
use self::resources::Resources;
use self::signals::{SignalAction, Signals};
use self::stats::Counters;
use self::systemd::Notifier;
use crate::clock::MonoTime;
use crate::control::wire::Command;
use crate::error::{Context, Error};
use crate::hooks::{DeathHook, InitHook};
use crate::ipc::message::ChildId;
use crate::ipc::scoreboard::connection_slot::ConnectionId;
use crate::logging::{self, log_at};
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
        until: MonoTime,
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
    counters: Counters,
    load_monitor: LoadMonitor,
    policy: Policy,
    resources: Resources,
    poller: Poller,
    signals: Signals,
    control_server: Option<ControlServer>,
    reexec: Reexec,
    /// The file that the current generation runs.
    last_good: Option<File>,
    templates: BTreeMap<GenerationId, templates::Template>,
    workers: BTreeMap<ChildId, child::Child>,
    unmet_fetches: Vec<(ChildId, ConnectionId)>,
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
        notifier: &mut Notifier,
    ) -> Result<Self, Error> {
        let reexec = Reexec::new();
        // Workers whose template dies become our children, so we still learn how they end.
        prctl::set_child_subreaper(true).trying_to("become a subreaper")?;
        let signals = Signals::catch(sys::signal::managed(), &settings).trying_to("catch signals")?;
        SigSet::empty().thread_set_mask().trying_to("unblock signals")?;
        let poller = Poller::new()
            .and_then(|poller| poller.add(&signals, Token::Signals).map(|()| poller))
            .trying_to("set up epoll")?;
        let control_server =
            settings.control.as_ref().map(|path| ControlServer::open(path, &poller)).transpose()?;
        // Before the log's threads start.
        Process::current().show_title(&settings);
        title::set_state(" (starting)");
        let resources = Resources::open(settings, inherited, kind, notifier)?;
        let (mut resources, control_server) =
            init_hook::run(hooks.init, resources, control_server, notifier)?;
        resources.capture_output()?;
        Ok(Self {
            mood: Mood::Starting,
            counters: Counters::new(),
            load_monitor: LoadMonitor::default(),
            policy: Policy::new(PolicyConfig::from(&resources.settings), fastrand::u64(..), MonoTime::now()),
            resources,
            poller,
            signals,
            control_server,
            reexec,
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
            if let Some(outcome) = self.run_actions() {
                break outcomes::exit_message(&outcome);
            }
            match self.poller.wait(self.deadline()) {
                Ok(tokens) => self.attend(&tokens),
                Err(error) => break Err(format!("cannot wait for events: {error}")),
            }
        };
        see_orphans_out();
        if let Some(control_server) = &mut self.control_server {
            control_server.unlink();
        }
        let (mut notifier, log_writer) = self.resources.close();
        let (Ok(text) | Err(text)) = &reply;
        logging::emit(
            if reply.is_ok() { log::Level::Info } else { log::Level::Error },
            format_args!("{text}"),
        );
        if self.mood == Mood::Starting && !notifier.has_starter() {
            log_writer.echo(text);
        }
        drop(log_writer);
        log::logger().flush();
        notifier.ended(text);
        if let Some(control_server) = &mut self.control_server {
            control_server.answer(Command::Stop, &reply, &self.poller);
        }
        process::exit(i32::from(reply.is_err()))
    }

    fn deadline(&self) -> MonoTime {
        if !self.unmet_fetches.is_empty() {
            return MonoTime::PAST;
        }
        let control_server = self.control_server.as_ref().map_or(MonoTime::NEVER, ControlServer::deadline);
        let bow = if let Mood::Bowing { until, .. } = self.mood { until } else { MonoTime::NEVER };
        self.policy
            .deadline()
            .min(self.resources.deadline())
            .min(self.load_monitor.deadline())
            .min(control_server)
            .min(bow)
    }

    fn attend(&mut self, tokens: &[Token]) {
        for &token in tokens {
            match token {
                Token::Signals => self.answer_signals(),
                Token::Child(id) => self.hear_worker(id, BURST),
                Token::Template(id) => self.hear_template(id, BURST),
                Token::Control => self.commands_wait = true,
                Token::Queue => self.load_monitor.look_now(),
            }
        }
        self.answer_unmet_fetches();
        self.show_readiness();
        let now = MonoTime::now();
        if self.resources.tick(now) {
            self.time_requests(now);
            self.load_monitor.look_now();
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
    fn run_actions(&mut self) -> Option<Outcome> {
        loop {
            while let Some(action) = self.policy.next_action() {
                match action {
                    Action::StartTemplate { generation, program } => self.start_template(generation, program),
                    Action::KillTemplate { generation } => self.kill_template(generation),
                    Action::StartWorker { worker, generation, child_kind } => {
                        self.start_worker(worker, generation, child_kind)
                    }
                    Action::Admit { worker } => self.admit_worker(worker),
                    Action::Retire { worker, cause } => self.retire_worker(worker, cause),
                    Action::Discard { worker } => self.discard_worker(worker),
                    Action::Kill { worker, why } => self.kill_worker(worker, why),
                    Action::Report(notice) => self.publish(notice),
                    Action::Exit(outcome) => return Some(outcome),
                }
            }
            let now = MonoTime::now();
            if self.policy.deadline() <= now {
                self.policy.tick(now);
                self.load_monitor.look_soon(now);
                self.show_readiness();
            } else if self.load_monitor.deadline() <= now {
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
        self.policy.handle(event, MonoTime::now());
    }

    fn answer_signals(&mut self) {
        for demand in self.signals.demands(self.resources.settings.on_hup) {
            match demand {
                SignalAction::Stop { cause } => self.stop(cause),
                SignalAction::KillNow => self.tell(Event::KillNow),
                SignalAction::Reload { cause } => self.reload(cause),
                SignalAction::Reopen => self.resources.log_writer.reopen(),
                SignalAction::Resize { by } => self.resize(by),
                SignalAction::Reap => self.reap(),
            }
        }
    }

    /// Returns whether there were any.
    fn take_commands(&mut self, now: MonoTime) -> bool {
        let is_due = std::mem::take(&mut self.commands_wait);
        let Some(control_server) =
            self.control_server.as_mut().filter(|control_server| is_due || control_server.deadline() <= now)
        else {
            return false;
        };
        let commands = control_server.commands(&self.poller, now);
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
        log_at!(Info, "reloading: {cause}");
        self.resources.notifier.reloading();
        self.set_mood(Mood::Reloading);
        self.tell(Event::Reload);
    }

    fn stop(&mut self, cause: &'static str) {
        let delay = self.resources.settings.stop_delay;
        if self.is_stopping() {
            // A second request neither hastens nor prolongs it.
        } else if delay.is_zero() || self.mood == Mood::Starting {
            self.shut(cause);
        } else {
            log_at!(
                Info,
                "stopping in {}: {cause}; until then /ready fails and requests are served",
                humantime::format_duration(delay)
            );
            self.resources.notifier.stopping(cause);
            self.set_mood(Mood::Bowing { until: MonoTime::now() + delay, cause });
        }
    }

    fn shut(&mut self, cause: &str) {
        let now = MonoTime::now();
        self.set_mood(Mood::Stopping);
        self.resources.shut(cause, now);
        self.tell(Event::Stop);
        self.drain(now);
    }

    fn set_mood(&mut self, mood: Mood) {
        self.mood = mood;
        title::set_state(&format!(" ({})", mood.name()));
        self.show_readiness();
    }

    fn show_readiness(&self) {
        self.resources.parked.shared.scoreboard.set_ready(self.policy.is_serving() && !self.is_stopping());
    }

    fn drain(&mut self, now: MonoTime) {
        self.see_gateways_off(now);
        if self.resources.drain(now) {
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
    let deadline = MonoTime::now() + Duration::from_millis(200);
    while crate::sys::process::reap_all() && MonoTime::now() < deadline {
        thread::sleep(Duration::from_millis(1));
    }
}
