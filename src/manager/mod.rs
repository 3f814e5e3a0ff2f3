//! The manager's event loop. It reads no request, and until its exit never waits for another process.

mod autoscale;
mod canary;
mod children;
mod control_server;
mod daemon;
mod events;
mod init_hook;
mod log_writer;
mod pid_file;
mod policy;
mod poller;
mod queue_timeout;
mod reporter;
mod request_timeout;
mod resources;
mod signals;
pub(crate) mod single_process;
pub(crate) mod sockets;
mod stats;
pub(crate) mod systemd;
mod templates;

use std::time::Duration;
use std::{io, mem, process, thread};

use nix::sys::prctl;
use nix::sys::signal::SigSet;
use nix::unistd::Pid;
use socket2::Socket;

use self::autoscale::LoadMonitor;
use self::canary::TrialMonitor;
use self::children::{Children, Exit};
use self::control_server::ControlServer;
use self::events::Events;
use self::policy::{Action, ClientId, Event, GenerationId, Outcome, Policy, PolicyConfig};
use self::poller::{Poller, Token};
use self::queue_timeout::QueueTimer;
use self::reporter::Reporter;
use self::request_timeout::RequestTimer;
use self::resources::Resources;
use self::signals::{SignalAction, Signals};
use self::sockets::Sockets;
use self::stats::Counters;
use self::systemd::Notifier;
pub(crate) use self::templates::TemplateChannel;
use self::templates::Templates;
use crate::clock::MonoTime;
use crate::control::wire::Command;
use crate::error::{Context, Error};
use crate::hooks::{DeathHook, InitHook};
use crate::ipc::{ChildId, ChildKind};
use crate::logging::log_at;
use crate::process::Process;
use crate::settings::{LoopKind, Settings};
use crate::sys::{self, Zombie, title};

/// How many messages are read from one channel before the others get a turn.
const BURST: usize = 64;
/// How long an exiting manager waits for orphaned processes. The program of a killed worker dies a
/// moment after it, but an application's own daemon may stay for good.
const ORPHAN_GRACE: Duration = Duration::from_millis(200);

/// The application's hooks that run in the manager.
#[derive(Default)]
pub(crate) struct ManagerHooks {
    pub(crate) init: Option<InitHook>,
    pub(crate) worker_died: Option<DeathHook>,
}

/// Connects the parts that own the manager's state. Call [`open`](Self::open), then [`run`](Self::run).
///
/// Each round of the loop waits on the poller and lets the parts read their input. They put what they
/// learn in `events`. The [`Policy`] turns events into actions, and the parts carry those out.
pub(crate) struct Manager {
    policy: Policy,
    events: Events,
    /// The settings of the current generation.
    settings: Settings,
    poller: Poller,
    signals: Signals,
    /// Reaping waits until a stop that came with the SIGCHLD has begun, since a signal to the whole process
    /// group causes both, and those deaths are no failure.
    has_zombies: bool,
    resources: Resources,
    templates: Templates,
    children: Children,
    request_timer: RequestTimer,
    queue_timer: QueueTimer,
    load_monitor: LoadMonitor,
    trial_monitor: TrialMonitor,
    counters: Counters,
    reporter: Reporter,
}

/// The parts that describe the running pool, borrowed together.
#[derive(Clone, Copy)]
struct PoolView<'a> {
    policy: &'a Policy,
    settings: &'a Settings,
    sockets: &'a Sockets,
    children: &'a Children,
}

impl Manager {
    /// Opens everything, and on success takes the `notifier`. The managed signals must be blocked, so
    /// that none arrives before it has a handler.
    pub(crate) fn open(
        settings: Settings,
        inherited: Vec<Socket>,
        kind: LoopKind,
        hooks: ManagerHooks,
        notifier: &mut Notifier,
    ) -> Result<Self, Error> {
        // Workers whose template dies become our children, so we still learn how they exit.
        let subreaper = prctl::set_child_subreaper(true);
        let signals = Signals::catch(sys::signal::managed(), &settings).trying_to("catch signals")?;
        SigSet::empty().thread_set_mask().trying_to("unblock signals")?;
        let poller = Poller::new().trying_to("set up epoll")?;
        poller.add(&signals, Token::Signals).trying_to("set up epoll")?;
        let events = Events::default();
        let templates = Templates::new(&poller, &events);
        let control = ControlServer::open(settings.control.as_deref(), &poller)?;
        // The title can only be set up before the log writer's threads start.
        Process::current().show_title(&settings);
        title::set_state(" (starting)");
        let resources = Resources::open(&settings, inherited, kind)?;
        let (mut resources, control) = init_hook::run(hooks.init, &settings, resources, control, notifier)?;
        resources.capture_output(&settings)?;
        let queue_timer = QueueTimer::new(&poller, &resources.sockets).trying_to("watch the event queue")?;
        // Some versions of qemu-user refuse the call.
        if let Err(error) = subreaper {
            log_at!(
                Warn,
                "cannot become a subreaper: {error}; if a template dies, its workers' exits are not noticed"
            );
        }
        Ok(Self {
            policy: Policy::new(PolicyConfig::from(&settings), fastrand::u64(..), MonoTime::now()),
            templates,
            children: Children::new(&poller, &events, kind, hooks.worker_died),
            request_timer: RequestTimer::default(),
            queue_timer,
            load_monitor: LoadMonitor::new(&poller, &events),
            trial_monitor: TrialMonitor::default(),
            counters: Counters::new(),
            reporter: Reporter::new(mem::take(notifier), control),
            settings,
            poller,
            signals,
            has_zombies: false,
            resources,
            events,
        })
    }

    /// Supervises the pool, starting from its first template, and exits the process.
    pub(crate) fn run(mut self, template: Pid, channel: TemplateChannel) -> ! {
        self.templates.add(GenerationId::FIRST, template, channel);
        let outcome = loop {
            if let Some(outcome) = self.run_actions() {
                break Ok(outcome);
            }
            match self.poller.wait(self.deadline()) {
                Ok(tokens) => self.handle_input(&tokens),
                Err(error) => break Err(error),
            }
        };
        let deadline = MonoTime::now() + ORPHAN_GRACE;
        while sys::process::reap_all() && MonoTime::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
        process::exit(self.reporter.report_exit(outcome, self.resources))
    }

    fn deadline(&self) -> MonoTime {
        MonoTime::earliest([
            self.policy.deadline(),
            self.children.deadline(),
            self.resources.sockets.deadline(),
            self.reporter.deadline(),
            self.queue_timer.deadline(),
            self.load_monitor.deadline(),
            self.trial_monitor.deadline(self.policy.trial()),
        ])
    }

    fn handle_input(&mut self, tokens: &[Token]) {
        for &token in tokens {
            match token {
                Token::Signals => self.handle_signals(),
                Token::Child(id) => self.children.read_messages(id, BURST, &mut self.resources.sockets),
                Token::Template(generation) => self.read_template_messages(generation, BURST),
                Token::Control => self.reporter.control.set_readable(),
                Token::Queue => {
                    self.load_monitor.check_now();
                    self.queue_timer.wake();
                }
            }
        }
        self.children.reply_to_early_fetches(&mut self.resources.sockets);
        self.remove_lost_children();
        let now = MonoTime::now();
        for id in self.children.take_status_requests() {
            let json = self.status_json(now);
            self.children.send_status(id, &json);
        }
        self.reporter.notifier.tick(now);
        let Self { policy, settings, children, resources: Resources { sockets, .. }, .. } = self;
        if sockets.tick(now) {
            self.request_timer.check(PoolView { policy, settings, sockets, children }, now, &self.events);
            self.load_monitor.check_now();
        }
        self.events.extend(sockets.drain(|| self.children.has_gateway(), now));
    }

    /// Runs until nothing is due. Returns the outcome if the pool has ended.
    ///
    /// Commands are taken only when no action is outstanding, so the next outcome of a reload is the one
    /// that their clients wait for.
    fn run_actions(&mut self) -> Option<Outcome> {
        loop {
            let now = MonoTime::now();
            for event in self.events.take() {
                self.policy.handle(event, now);
            }
            let scoreboard = self.resources.sockets.shared.scoreboard;
            scoreboard.set_ready(self.policy.is_ready());
            scoreboard.set_canary_generation(self.policy.trial().map(|trial| trial.generation.0));
            self.reporter.set_state(self.policy.state());
            if let Some(action) = self.policy.next_action() {
                if let Some(outcome) = self.run_action(action, now) {
                    return Some(outcome);
                }
            } else if mem::take(&mut self.has_zombies) {
                self.reap();
            } else if self.policy.deadline() <= now {
                self.policy.tick(now);
                self.load_monitor.check_soon(now);
            } else if self.load_monitor.deadline() <= now {
                let Self { policy, settings, children, resources: Resources { sockets, .. }, .. } = self;
                let pool = PoolView { policy, settings, sockets, children };
                self.load_monitor.check(pool, &mut self.counters, now);
            } else if self.trial_monitor.deadline(self.policy.trial()) <= now {
                let Self { policy, settings, children, resources: Resources { sockets, .. }, .. } = self;
                self.events
                    .extend(self.trial_monitor.check(PoolView { policy, settings, sockets, children }, now));
            } else if self.queue_timer.deadline() <= now {
                self.queue_timer.check(&self.settings, &mut self.resources.sockets, &self.children, now);
            } else if !self.handle_commands(now) {
                self.children.rearm_if_needed(&mut self.resources.sockets);
                return None;
            }
        }
    }

    fn run_action(&mut self, action: Action, now: MonoTime) -> Option<Outcome> {
        match action {
            Action::StartTemplate { generation, program } => self.templates.start(generation, program),
            Action::KillTemplate { generation } => self.templates.kill(generation),
            Action::Spawn { child, generation, kind } => self.spawn_child(child, generation, kind),
            Action::Admit { child } => self.children.admit(child),
            Action::Retire { child, reason } => self.children.retire(child, reason),
            Action::Discard { child } => self.children.discard(child),
            Action::Kill { child, reason } => self.children.kill(child, reason, self.settings.die_timeout),
            Action::ApplySettings { generation } => self.apply_settings(generation),
            Action::StopAccepting => {
                self.resources.sockets.stop_accepting(self.settings.die_timeout, now);
                self.children.announce_stop();
                self.events.extend(self.resources.sockets.drain(|| self.children.has_gateway(), now));
            }
            Action::Report(notice) => self.reporter.report(notice, self.policy.is_ready()),
            Action::Exit(outcome) => return Some(outcome),
        }
        None
    }

    /// Gives the policy an operator's request at once, since the next request may depend on it.
    fn request(&mut self, event: Event) {
        self.policy.handle(event, MonoTime::now());
    }

    fn handle_signals(&mut self) {
        for action in self.signals.pending(self.settings.on_hup) {
            match action {
                SignalAction::Stop { cause } => self.request(Event::Stop { cause }),
                SignalAction::KillNow => self.request(Event::KillNow),
                SignalAction::Reload { cause } => self.request(Event::Reload { cause }),
                SignalAction::Reopen => {
                    self.resources.log_writer.reopen();
                    self.children.reopen_logs();
                }
                SignalAction::AddWorker => self.scale(self.policy.size().wanted.saturating_add(1), None),
                SignalAction::RemoveWorker => {
                    let idlest = self.children.idlest_worker(self.policy.generation());
                    self.request(Event::RemoveWorker { idlest })
                }
                SignalAction::Reap => self.has_zombies = true,
            }
        }
    }

    /// Returns whether there were any commands.
    fn handle_commands(&mut self, now: MonoTime) -> bool {
        let cause = "requested on the control socket";
        let commands = self.reporter.control.read_commands(now);
        for &(client, command) in &commands {
            match command {
                Command::Reload => self.request(Event::Reload { cause }),
                Command::Stop => self.request(Event::Stop { cause }),
                Command::Scale(workers) => self.scale(workers, Some(client)),
                Command::Status => {
                    let json = self.status_json(now);
                    self.reporter.control.reply_to_all(Command::Status, &Ok(json));
                }
            }
        }
        !commands.is_empty()
    }

    fn scale(&mut self, workers: u32, client: Option<ClientId>) {
        self.request(Event::Scale { workers, client });
        self.resources.sockets.parked.set_limits(&self.settings, self.policy.size().max);
    }

    fn apply_settings(&mut self, generation: GenerationId) {
        if let Some(pending) = self.templates.commit(generation) {
            self.settings = pending.settings;
            self.resources.sockets.parked.set_limits(&self.settings, self.policy.size().max);
            self.reporter.needs_restart = pending.needs_restart;
            self.queue_timer.wake();
        }
    }

    fn status_json(&mut self, now: MonoTime) -> String {
        self.children.measure_memory(now);
        let Self { policy, settings, children, resources: Resources { sockets, .. }, .. } = self;
        let pool = PoolView { policy, settings, sockets, children };
        let last_reload = self.reporter.last_reload(now);
        let (slow_requests, queued_since) = (self.request_timer.slow_requests, self.queue_timer.oldest);
        self.counters.status(pool, slow_requests, queued_since, last_reload, now).to_json()
    }

    fn spawn_child(&mut self, child: ChildId, generation: GenerationId, kind: ChildKind) {
        let template = self.templates.get(generation).ok_or(io::ErrorKind::BrokenPipe.into());
        let sockets = &self.resources.sockets;
        let spawned = template.and_then(|template| self.children.spawn(child, kind, template, sockets));
        let Err(error) = spawned else {
            return;
        };
        if error.kind() == io::ErrorKind::BrokenPipe {
            // The template's last message or its exit status says more, if either has arrived.
            self.read_template_messages(generation, BURST);
            self.reap();
            self.events.push(Event::TemplateFailed { generation, reason: "closed its channel".into() });
        } else if !matches!(kind, ChildKind::Worker { .. }) {
            log_at!(Warn, "cannot start a task: {error}");
        }
        self.events.push(Event::ChildGone { child, reason: format!("could not be started: {error}") });
    }

    fn read_template_messages(&mut self, generation: GenerationId, limit: usize) {
        let Self { policy, settings, children, resources: Resources { sockets, .. }, .. } = self;
        let pool = PoolView { policy, settings, sockets, children };
        for (id, exit) in self.templates.read_messages(generation, limit, pool) {
            // The manager may have learned of the exit another way, and a template is not trusted.
            if self.children.get(id).is_some_and(|child| child.generation == generation) {
                self.remove_child(id, exit);
            }
        }
    }

    /// Reaps templates, the children that they orphaned, and any other process that we have adopted.
    fn reap(&mut self) {
        while let Some(zombie) = Zombie::find() {
            if let Some(generation) = self.templates.find_by_pid(zombie.pid) {
                // An honest template has at most one unread message for each child.
                self.read_template_messages(generation, BURST + self.children.iter().count());
                self.templates.remove(generation, zombie.status);
                self.children.template_exited(generation);
            } else if let Some(id) = self.children.find_orphan(zombie.pid, &mut self.resources.sockets) {
                self.remove_child(id, Ok(zombie.status));
            }
            zombie.reap();
        }
        self.remove_lost_children();
    }

    fn remove_lost_children(&mut self) {
        for id in self.children.take_lost() {
            self.remove_child(id, Err("was lost with its template".into()));
        }
    }

    fn remove_child(&mut self, id: ChildId, exit: Exit) {
        if let Some(child) = self.children.remove(id, &exit, &mut self.resources.sockets) {
            let reason = self.counters.record_exit(&child, exit.is_ok_and(|status| status.success()));
            self.trial_monitor.record_exit(&child, reason, self.policy.generation());
        }
    }
}
