//! Drives the policy through random histories on a fake clock, and checks what must always hold.
//!
//! A history is a series of reloads, resizes, kills and broken deploys, then a quiet period in which the pool
//! must recover, and then a stop that must end. Some skip the quiet period. A failure names its seed.

mod invariants;
mod traffic;

use std::collections::BTreeSet;

use super::tests::{GATEWAY, gone};
use super::workers::recycle_limit;
use super::*;
use crate::ipc::RecycleReason;

const HISTORIES: u64 = 5000;
const START_TIMEOUT: Duration = Duration::from_secs(2);
const DIE_TIMEOUT: Duration = Duration::from_secs(3);
const STOP_DELAY: Duration = Duration::from_secs(1);
const CANARY: Duration = Duration::from_millis(800);
const RELOAD: Event = Event::Reload { cause: "the simulation" };
const TASK_LIMIT: u32 = 2;

/// What is wrong with the program that is deployed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Defect {
    None,
    Exits,
    Hangs,
    WorkersExit,
    WorkersHang,
    GatewayExits,
    GatewayHangs,
    /// It starts, and then fails its requests.
    RequestsFail,
}

/// What a process has been told, as the world outside the policy knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Order {
    None,
    Admitted,
    Exit,
}

#[derive(Clone, Copy, Debug)]
struct Child {
    generation: GenerationId,
    kind: ChildKind,
    is_ready: bool,
    order: Order,
}

struct World {
    policy: Policy,
    random: fastrand::Rng,
    now: MonoTime,
    /// Events that are on their way, by time and then order of scheduling.
    pending: BTreeMap<(MonoTime, u64), Event>,
    scheduled: u64,
    defect: Defect,
    is_quiet: bool,
    /// The generations that fail their requests.
    failing: BTreeSet<GenerationId>,
    /// How many trials have begun, and how many have passed.
    trials: [u64; 2],
    /// The gateway, the status server and the shedder, if the pool has them.
    services: Vec<ChildKind>,
    /// Since the stop began, the gateway has accepted every HTTP connection.
    is_http_drained: bool,
    templates: BTreeMap<GenerationId, PolicyConfig>,
    children: BTreeMap<ChildId, Child>,
    awaits_reload: bool,
    /// The clients whose scale command has had no outcome yet.
    scale_clients: BTreeSet<u64>,
    /// When the periodic task was last started.
    last_job: MonoTime,
    /// The end of the stop delay, once a stop has been asked for.
    accepts_until: MonoTime,
    /// When the pool stopped accepting.
    stopped_at: Option<MonoTime>,
    /// The generation whose settings are in effect.
    applied: Option<GenerationId>,
    outcome: Option<Outcome>,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let (config, now) = (random_config(&mut random), MonoTime(1));
        let gateway = random.choice([None, Some(GATEWAY)]).unwrap();
        let status = random.choice([None, Some(ChildKind::Status), Some(ChildKind::HttpStatus)]).unwrap();
        let shedder = random.bool().then_some(ChildKind::Shedder);
        let mut world = Self {
            services: gateway.into_iter().chain(status).chain(shedder).collect(),
            failing: BTreeSet::new(),
            trials: [0; 2],
            is_http_drained: false,
            policy: Policy::new(config, seed, now),
            defect: if random.u8(..20) == 0 { random_defect(&mut random) } else { Defect::None },
            random,
            now,
            pending: BTreeMap::new(),
            scheduled: 0,
            is_quiet: false,
            templates: BTreeMap::new(),
            children: BTreeMap::new(),
            awaits_reload: false,
            scale_clients: BTreeSet::new(),
            last_job: MonoTime::PAST,
            accepts_until: MonoTime::NEVER,
            stopped_at: None,
            applied: None,
            outcome: None,
        };
        world.start_template(GenerationId::FIRST, config);
        world
    }

    /// Schedules `event` for at most `milliseconds` from now.
    fn schedule(&mut self, milliseconds: u64, event: Event) {
        self.scheduled += 1;
        let at = self.now + Duration::from_micros(self.random.u64(..=milliseconds * 1000));
        self.pending.insert((at, self.scheduled), event);
    }

    fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while self.outcome.is_none() {
            let next_event = self.pending.keys().next().map_or(MonoTime::NEVER, |&(at, _)| at);
            self.now = self.now.max(next_event.min(self.policy.deadline()).min(end));
            if self.now == end {
                return;
            }
            if let Some(entry) = self.pending.first_entry().filter(|_| next_event <= self.now) {
                let event = entry.remove();
                self.deliver(event);
            }
            self.settle();
        }
    }

    /// Tells the policy, unless the process that would have said it is gone.
    fn deliver(&mut self, event: Event) {
        let is_possible = match &event {
            Event::ChildGone { child, .. } => self.children.remove(child).is_some(),
            Event::TemplateGone { generation, .. } => self.templates.remove(generation).is_some(),
            Event::ChildReady { child } => {
                self.children.get_mut(child).map(|it| it.is_ready = true).is_some()
            }
            Event::TemplateLoaded { generation } => self.templates.contains_key(generation),
            Event::HttpDrained => {
                self.is_http_drained = true;
                true
            }
            // The workers' queue is drained only when the last gateway has gone.
            Event::Drained if !self.is_http_drained || self.count(|child| child.kind == GATEWAY) > 0 => {
                return self.schedule(20, event);
            }
            _ => true,
        };
        if is_possible {
            self.policy.handle(event, self.now);
        }
    }

    /// Runs actions as the manager does, until the policy has no more at this instant.
    fn settle(&mut self) {
        for _ in 0..100 {
            while let Some(action) = self.policy.next_action() {
                assert_eq!(self.outcome, None, "{action:?} came after the exit");
                self.run_actions(action);
            }
            if self.policy.deadline() > self.now || self.outcome.is_some() {
                return self.check_counts();
            }
            self.policy.tick(self.now);
        }
        panic!("the policy spins");
    }

    fn run_actions(&mut self, action: Action) {
        match action {
            // It died in the same batch of events that caused the action.
            Action::Discard { child } | Action::Kill { child, .. } | Action::Retire { child, .. }
                if !self.children.contains_key(&child) => {}
            Action::StartTemplate { generation, .. } => {
                let config =
                    if self.random.bool() { random_config(&mut self.random) } else { self.policy.config() };
                self.start_template(generation, config);
            }
            Action::KillTemplate { generation } => self.schedule(5, template_gone(generation)),
            Action::Spawn { child: worker, generation, kind } => {
                self.children.insert(worker, Child { generation, kind, is_ready: false, order: Order::None });
                match (kind, self.defect) {
                    _ if !self.templates.contains_key(&generation) => self.schedule(1, gone(worker)),
                    (ChildKind::Task { .. }, _) => {
                        assert_eq!(generation, self.policy.generation(), "a canary's generation ran a task");
                        self.last_job = self.now;
                        self.schedule(1500, gone(worker))
                    }
                    // It serves at once, and waits for no admission.
                    (ChildKind::Status | ChildKind::Supervisor | ChildKind::Shedder, _) => {}
                    (ChildKind::Worker { .. }, Defect::WorkersExit) => self.schedule(20, gone(worker)),
                    (ChildKind::Worker { .. }, Defect::WorkersHang) => {}
                    (_, Defect::GatewayExits) if kind.speaks_http() => self.schedule(20, gone(worker)),
                    (_, Defect::GatewayHangs) if kind.speaks_http() => {}
                    _ => self.schedule(300, Event::ChildReady { child: worker }),
                }
            }
            Action::Admit { child: worker } => {
                let child = self.children.get_mut(&worker).expect("it is alive");
                assert!(child.is_ready && child.order == Order::None, "{child:?} was admitted");
                let is_on_trial = self.policy.trial().is_some_and(|it| it.generation == child.generation);
                let is_canary = is_on_trial && child.kind == ChildKind::Worker { number: 1 };
                let is_current = child.generation == self.policy.generation();
                assert!(is_current || is_canary, "a worker of another generation was admitted");
                child.order = Order::Admitted;
            }
            Action::Retire { child: worker, reason } => {
                self.check_retirement(worker, reason);
                self.order_exit(worker);
                // Now and then one is slow to exit, or never does until it is killed.
                let is_slow = !self.is_quiet && self.random.u8(..10) == 0;
                self.schedule(if is_slow { 8000 } else { 50 }, Event::ChildExiting { child: worker });
                self.schedule(if is_slow { 16000 } else { 100 }, gone(worker));
            }
            Action::Discard { child: worker } => {
                let previous = self.order_exit(worker);
                assert_eq!(previous, Order::None, "a worker that may have a request was discarded");
                self.schedule(5, gone(worker));
            }
            Action::Kill { child: worker, reason } => {
                // A start that fails takes its services with it. No worker has been admitted then.
                let is_ending = self.stopped_at.is_some() || !self.policy.has_served;
                let has_reason = reason == KillReason::RequestTimeout || is_ending;
                let was_serving = self.order_exit(worker) == Order::Admitted;
                assert!(!was_serving || has_reason, "a serving worker was killed: {reason:?}");
                self.schedule(5, gone(worker));
            }
            Action::ApplySettings { generation } => self.applied = Some(generation),
            Action::StopAccepting => {
                assert_eq!(self.now, self.accepts_until, "the stop delay was not honoured");
                self.stopped_at = Some(self.now);
                self.schedule(if self.is_quiet { 50 } else { 2000 }, Event::HttpDrained);
                self.schedule(if self.is_quiet { 100 } else { 4000 }, Event::Drained);
            }
            Action::Report(Notice::Started { .. }) => self.check_announced_generation(),
            Action::Report(Notice::Reloaded { .. }) => {
                self.check_announced_generation();
                self.awaits_reload = false;
            }
            Action::Report(Notice::TrialBegan { generation, .. }) => {
                self.trials[0] += 1;
                let errors = if self.failing.contains(&generation) { 20 } else { 1 };
                let old = Counts { responses: 80, errors: 4, ..Counts::default() };
                let comparison = Comparison { old, new: Counts { responses: 20, errors, ..old } };
                self.schedule(CANARY.as_millis() as u64 - 1, Event::TrialCounted { generation, comparison });
            }
            Action::Report(Notice::TrialPassed { generation, .. }) => {
                self.trials[1] += 1;
                assert!(!self.failing.contains(&generation), "a release that fails its requests has passed");
            }
            Action::Report(Notice::ReloadFailed { .. }) => self.awaits_reload = false,
            Action::Report(Notice::Scaled { client: Some(client), .. }) => {
                assert!(self.scale_clients.remove(&client.0), "a scale command had two outcomes");
            }
            Action::Report(_) => {}
            Action::Exit(outcome) => self.outcome = Some(outcome),
        }
    }

    fn order_exit(&mut self, worker: ChildId) -> Order {
        std::mem::replace(&mut self.children.get_mut(&worker).expect("it is alive").order, Order::Exit)
    }

    fn start_template(&mut self, generation: GenerationId, config: PolicyConfig) {
        self.templates.insert(generation, config);
        self.failing.extend((self.defect == Defect::RequestsFail).then_some(generation));
        // An empty name must not be confused with a service.
        let job = Task::Periodic { name: String::new(), index: 0, every: Duration::from_secs(1) };
        let mut tasks: Vec<_> = self.services.iter().map(|&kind| Task::Service(kind)).collect();
        if self.random.u8(..4) == 0 {
            tasks.push(job);
        }
        if self.random.bool() {
            tasks.push(Task::Supervisor);
        }
        self.schedule(0, Event::TemplateConfigured { generation, config, tasks });
        match self.defect {
            Defect::Exits => self.schedule(100, template_gone(generation)),
            Defect::Hangs => {}
            _ => self.schedule(200, Event::TemplateLoaded { generation }),
        }
    }

    fn inject_fault(&mut self) {
        let workers: Vec<_> = self.children.keys().copied().collect();
        let templates: Vec<_> = self.templates.keys().copied().collect();
        let worker = self.random.choice(workers.clone()).unwrap_or(ChildId(0));
        let generation = self.random.choice(templates.clone()).unwrap_or(GenerationId(0));
        let recycle = |child, reason| Event::WantsRecycle { child, reason };
        let events = match self.random.u8(..15) {
            0 | 1 => vec![RELOAD],
            2 | 3 => vec![gone(worker)],
            4 => vec![template_gone(generation)],
            5 => workers.into_iter().map(gone).chain(templates.into_iter().map(template_gone)).collect(),
            6 => self.serving().map(|(worker, ..)| recycle(worker, RecycleReason::Requests)).collect(),
            7 => {
                use RecycleReason::{Asked, Memory, Stuck, ThreadFailed};
                vec![recycle(worker, self.random.choice([Memory, Asked, Stuck, ThreadFailed]).unwrap())]
            }
            8 => vec![Event::ChildAtFault { child: worker, reason: KillReason::RequestTimeout }],
            9 => {
                self.scheduled += 1;
                self.scale_clients.insert(self.scheduled);
                vec![Event::Scale { workers: self.random.u32(..=8), client: Some(ClientId(self.scheduled)) }]
            }
            12 => vec![Event::RemoveWorker { idlest: Some(worker) }],
            10 => vec![Event::ScaleUp { workers: self.random.u32(1..20) }],
            11 => self.serving().map(|(worker, ..)| Event::WorkerIdle { worker }).collect(),
            _ => {
                self.defect = if self.random.bool() { random_defect(&mut self.random) } else { Defect::None };
                Vec::new()
            }
        };
        for event in events {
            self.awaits_reload |= event == RELOAD;
            self.deliver(event);
        }
        self.settle();
    }

    fn recover(&mut self) {
        (self.defect, self.is_quiet) = (Defect::None, true);
        self.run_for(Duration::from_secs(30));
        if self.outcome.is_some() {
            return;
        }
        let current = self.policy.generation();
        let workers = self.serving().filter(|&(_, _, generation)| generation == current);
        let numbers: BTreeSet<_> = workers.map(|(_, number, _)| number).collect();
        assert_eq!(numbers.len(), self.policy.size().wanted as usize, "the pool has not recovered");
        assert_eq!(self.templates.keys().collect::<Vec<_>>(), [&current], "old templates are left");
        assert!(self.policy.is_ready() && !self.awaits_reload && self.scale_clients.is_empty());
        let is_shared = self.policy.generations[&self.policy.generation()].tasks.contains(&Task::Supervisor);
        let supervisors = self.count_current(ChildKind::Supervisor, |child| child.order == Order::None);
        assert_eq!(supervisors, usize::from(is_shared));
        for &kind in &self.services {
            assert_eq!(self.count_serving(kind), 1, "{kind:?} has not come back");
        }
        let has_job = self.policy.generations[&current].tasks.iter().any(|task| task.period().is_some());
        let has_timers = !self.policy.config().max_age.is_zero() || has_job;
        let has_run = self.last_job + Duration::from_secs(3) > self.now;
        assert!(!has_job || has_run, "the periodic task does not run");
        assert!(has_timers || self.policy.deadline() == MonoTime::NEVER, "an idle pool has a deadline");
    }

    fn stop(&mut self) {
        let is_running = self.policy.phase == Phase::Running;
        let delay = if is_running { self.policy.config().stop_delay } else { Duration::ZERO };
        self.accepts_until = self.now + delay;
        self.deliver(Event::Stop { cause: "the simulation" });
        self.settle();
        while self.outcome.is_none() {
            assert!(self.now <= self.accepts_until + DIE_TIMEOUT + KILL_TIMEOUT, "the stop does not end");
            assert!(!self.policy.is_ready() && self.policy.state() == PoolState::Stopping);
            if !self.is_quiet && self.random.u8(..4) == 0 {
                self.inject_fault();
            }
            self.run_for(Duration::from_millis(200));
        }
        assert!(!self.is_quiet || self.outcome == Some(Outcome::Clean), "{:?}", self.outcome);
    }
}

fn template_gone(generation: GenerationId) -> Event {
    Event::TemplateGone { generation, reason: "exited".into() }
}

fn random_config(random: &mut fastrand::Rng) -> PolicyConfig {
    let processes = random.u32(..=6);
    let growth = if processes == 0 || random.bool() { random.u32(1..=2) } else { 0 };
    PolicyConfig {
        processes,
        max_processes: processes + growth,
        scale_limit: 7,
        max_tasks: TASK_LIMIT,
        start_delay: Duration::from_millis(random.choice([0, 0, 100]).unwrap()),
        start_timeout: START_TIMEOUT,
        stop_delay: random.choice([Duration::ZERO, STOP_DELAY]).unwrap(),
        die_timeout: DIE_TIMEOUT,
        max_age: Duration::from_secs(random.choice([0, 0, 0, 7]).unwrap()),
        canary: random.choice([Duration::ZERO, CANARY]).unwrap(),
    }
}

fn random_defect(random: &mut fastrand::Rng) -> Defect {
    use Defect::*;
    random.choice([Exits, Hangs, WorkersExit, WorkersHang, GatewayExits, GatewayHangs, RequestsFail]).unwrap()
}

fn run_history(seed: u64) -> (Outcome, [u64; 2]) {
    let mut world = World::new(seed);
    let lead_in = if world.random.u8(..8) == 0 { 100 } else { 1500 };
    world.run_for(Duration::from_millis(lead_in));
    for _ in 0..world.random.u8(..30) {
        if world.outcome.is_none() {
            world.inject_fault();
            let pause = world.random.choice([0, 10, 200, 1000]).unwrap();
            world.run_for(Duration::from_millis(pause));
        }
    }
    if world.random.bool() {
        world.recover();
    }
    if world.outcome.is_none() {
        world.stop();
    }
    let outcome = world.outcome.unwrap();
    assert!(world.children.is_empty() && world.templates.is_empty(), "processes outlive the manager");
    assert!(!world.awaits_reload && world.scale_clients.is_empty(), "a command never got a reply");
    let was_stopped = world.stopped_at.is_some();
    assert!(was_stopped || !world.policy.has_served, "a pool that had served gave up: {outcome:?}");
    (outcome, world.trials)
}

#[test]
fn every_history_keeps_the_invariants() {
    let (mut outcomes, mut trials) = ([0; 3], [0; 2]);
    for seed in 0..HISTORIES {
        let outcome = std::panic::catch_unwind(|| run_history(seed));
        let (outcome, [begun, passed]) = outcome.unwrap_or_else(|_| panic!("in the history of seed {seed}"));
        trials = [trials[0] + begun - passed, trials[1] + passed];
        match outcome {
            Outcome::Clean => outcomes[0] += 1,
            Outcome::TimedOut | Outcome::Interrupted => outcomes[1] += 1,
            Outcome::CannotStart { .. } => outcomes[2] += 1,
        }
    }
    assert!(outcomes.iter().all(|&count| count > HISTORIES / 100), "an ending is hardly tried: {outcomes:?}");
    assert!(trials.iter().all(|&count| count > HISTORIES / 100), "few canaries fail or pass: {trials:?}");
}
