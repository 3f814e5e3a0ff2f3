//! The manager's decisions, free of system calls.
//!
//! Events and the time go in; orders and the next deadline come out. An event only records what is
//! so. [`Policy::tick`] then compares that with what is wanted, and orders the difference.

mod backoff;
mod gateways;
mod generations;
#[cfg(test)]
mod simulation;
mod sizing;
mod tasks;
#[cfg(test)]
mod tests;
mod types;
mod workers;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use self::backoff::Backoff;
use self::generations::{Candidate, Generation, Purpose, Template};
use self::tasks::Run;
pub(super) use self::types::{
    Action, ClientId, Event, GenerationId, KillReason, Notice, Outcome, PolicyConfig, Program, RetireReason,
    Size, Task,
};
use self::workers::{Worker, WorkerState};
use crate::clock::MonoTime;
use crate::ipc::message::ChildId;

/// How long a killed process may take to be reported gone.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Phase {
    /// No worker has been ready yet, so a failure is final.
    Starting,
    Running,
    /// The doors are shut, and the pool is kept at strength for what came in before.
    Draining {
        deadline: MonoTime,
    },
    /// Nothing waits for a worker any more, and all are leaving.
    Exiting {
        deadline: MonoTime,
    },
    /// Everything has been killed.
    Killing {
        deadline: MonoTime,
        outcome: Outcome,
    },
    Finished,
}

#[derive(Debug)]
pub(super) struct Policy {
    phase: Phase,
    /// Every generation that is current, is a candidate, or still has a process.
    generations: BTreeMap<GenerationId, Generation>,
    current: GenerationId,
    /// The last generation that came of a reload. Workers from before it have the die timeout to leave.
    reloaded: GenerationId,
    /// The generation that is starting in order to replace the current one.
    candidate: Option<Candidate>,
    workers: BTreeMap<ChildId, Worker>,
    /// The processes that are running tasks.
    runs: BTreeMap<ChildId, Run>,
    /// When each task may next start, by its key.
    next_runs: BTreeMap<Option<String>, MonoTime>,
    /// When a gateway may start again, after one has failed to.
    next_gateway: MonoTime,
    is_http_drained: bool,
    /// The operators who wait to hear that the pool has its new size, and the size that each asked for.
    scaling: Vec<(Option<ClientId>, u32)>,
    /// As of the last tick, a request would be answered.
    is_serving: bool,
    last_generation: GenerationId,
    last_worker: ChildId,
    worker_backoff: Backoff,
    recovery_backoff: Backoff,
    /// The number of the worker that last failed to start, so that the others get their turn.
    last_failed: u32,
    has_served: bool,
    /// Workers that were killed during the stop with a request perhaps in hand.
    overdue: usize,
    random: fastrand::Rng,
    actions: VecDeque<Action>,
    deadline: MonoTime,
}

impl Policy {
    /// A policy whose first template has been forked and is loading.
    pub(super) fn new(config: PolicyConfig, seed: u64, now: MonoTime) -> Self {
        Self {
            phase: Phase::Starting,
            generations: [(GenerationId::FIRST, Generation::loading(config, now))].into(),
            current: GenerationId::FIRST,
            reloaded: GenerationId::FIRST,
            candidate: None,
            workers: BTreeMap::new(),
            runs: BTreeMap::new(),
            next_runs: BTreeMap::new(),
            next_gateway: MonoTime::PAST,
            is_http_drained: false,
            scaling: Vec::new(),
            is_serving: false,
            last_generation: GenerationId::FIRST,
            last_worker: ChildId(0),
            worker_backoff: Backoff::default(),
            recovery_backoff: Backoff::default(),
            last_failed: 0,
            has_served: false,
            overdue: 0,
            random: fastrand::Rng::with_seed(seed),
            actions: VecDeque::new(),
            deadline: MonoTime::PAST,
        }
    }

    pub(super) fn handle(&mut self, event: Event, now: MonoTime) {
        match event {
            Event::Stop => self.stop(now),
            Event::Drained => self.drained(now),
            Event::HttpDrained => self.http_drained(),
            Event::KillNow => self.kill_all(Outcome::Interrupted, now),
            Event::Reload if self.is_open() => self.start_candidate(Purpose::Reload, Program::OnDisk, now),
            Event::Reload => self.report(Notice::ReloadFailed { reason: "the pool is stopping".into() }),
            Event::Scale { workers, client } => self.scale(workers, client),
            Event::ScaleUp { workers } => self.grow(workers),
            Event::WorkerIdle { worker } => self.shrink(worker),
            Event::WorkerAtFault { worker, why } if self.runs.contains_key(&worker) => {
                self.kill_run(worker, why)
            }
            Event::WorkerGone { worker, reason } if self.runs.contains_key(&worker) => {
                self.run_gone(worker, &reason, now)
            }
            Event::WorkerReady { worker } if self.runs.contains_key(&worker) => self.run_ready(worker),
            Event::TemplateConfigured { generation, config, tasks } => {
                self.template_configured(generation, config, tasks)
            }
            Event::TemplateLoaded { generation } => self.template_loaded(generation),
            Event::TemplateFailed { generation, reason } => self.template_failed(generation, reason, now),
            Event::TemplateGone { generation, reason } => self.template_gone(generation, reason, now),
            Event::WorkerReady { worker } => self.worker_ready(worker, now),
            Event::WorkerWantsRecycle { worker, reason } => self.worker_wants_recycle(worker, reason),
            Event::WorkerExiting { worker } => self.worker_exiting(worker, now),
            Event::WorkerAtFault { worker, why } => self.kill_worker(worker, why, now),
            Event::WorkerGone { worker, reason } => self.worker_gone(worker, reason, now),
        }
        self.deadline = MonoTime::PAST;
    }

    /// Acts on everything that is due. Call it whenever [`deadline`](Self::deadline) has come.
    pub(super) fn tick(&mut self, now: MonoTime) {
        self.deadline = MonoTime::NEVER;
        if let Phase::Draining { deadline } | Phase::Exiting { deadline } = self.phase
            && self.is_due(deadline, now)
        {
            self.run_out_of_time(now);
        }
        self.expire_templates(now);
        self.expire_workers(now);
        if self.is_open() || matches!(self.phase, Phase::Draining { .. }) {
            self.recover(now);
            self.commit_candidate(now);
            self.admit_first_workers(now);
            self.end_trial();
            self.retire_replaced(now);
            self.start_workers(now);
        }
        self.announce_size();
        self.reconcile_gateways(now);
        self.announce_start();
        self.reconcile_tasks(now);
        let has_a_worker =
            self.workers.values().any(|worker| matches!(worker.state, WorkerState::Serving { .. }));
        let is_failing = self.worker_backoff.failures + self.recovery_backoff.failures > 0;
        self.is_serving = self.phase == Phase::Running && (has_a_worker || !is_failing);
        self.dismiss_generations();
        self.finish(now);
    }

    pub(super) fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(super) fn deadline(&self) -> MonoTime {
        self.deadline
    }

    pub(super) fn is_serving(&self) -> bool {
        self.is_serving
    }

    pub(super) fn generation(&self) -> GenerationId {
        self.current
    }

    /// Whether `deadline` has come. If not, the policy will ask to be woken for it.
    fn is_due(&mut self, deadline: MonoTime, now: MonoTime) -> bool {
        if deadline > now {
            self.deadline = self.deadline.min(deadline);
        }
        deadline <= now
    }

    /// Whether no stop has begun.
    fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Starting | Phase::Running)
    }

    /// The settings in force.
    fn config(&self) -> PolicyConfig {
        self.generations.get(&self.current).map_or_else(PolicyConfig::default, |generation| generation.config)
    }

    fn report(&mut self, notice: Notice) {
        self.actions.push_back(Action::Report(notice));
    }

    fn stop(&mut self, now: MonoTime) {
        if !self.is_open() {
            return;
        }
        self.phase = Phase::Draining { deadline: now + self.config().die_timeout };
        if self.candidate.is_some_and(|candidate| candidate.purpose == Purpose::Reload) {
            self.fail_candidate("the pool is stopping".into(), now);
        }
    }

    fn drained(&mut self, now: MonoTime) {
        let Phase::Draining { deadline } = self.phase else { return };
        self.phase = Phase::Exiting { deadline };
        self.drop_candidate(now);
        for (worker, state) in self.worker_states() {
            match state {
                WorkerState::Starting { .. } | WorkerState::Ready => self.discard_worker(worker, now),
                // The stop's own deadline covers them.
                WorkerState::Serving { .. } => {
                    self.retire_worker(worker, RetireReason::Stop, MonoTime::NEVER)
                }
                WorkerState::Retiring { .. } | WorkerState::Killed { .. } => {}
            }
        }
    }

    fn run_out_of_time(&mut self, now: MonoTime) {
        let clean = self.workers.values().all(|worker| matches!(worker.state, WorkerState::Killed { .. }))
            && !self.has_periodic_runs();
        let outcome = match self.phase {
            Phase::Exiting { .. } if clean && self.overdue == 0 => Outcome::Clean,
            _ => Outcome::TimedOut,
        };
        self.kill_all(outcome, now);
    }

    fn kill_all(&mut self, outcome: Outcome, now: MonoTime) {
        if matches!(self.phase, Phase::Killing { .. } | Phase::Finished) {
            return;
        }
        let why = if outcome == Outcome::TimedOut { KillReason::DieTimeout } else { KillReason::Unwanted };
        if self.candidate.take().is_some_and(|candidate| candidate.purpose == Purpose::Reload) {
            self.report(Notice::ReloadFailed { reason: "the pool is stopping".into() });
        }
        self.phase = Phase::Killing { deadline: now + KILL_TIMEOUT, outcome };
        for (worker, _) in self.worker_states() {
            self.kill_worker(worker, why, now);
        }
        for run in self.runs.keys().copied().collect::<Vec<_>>() {
            self.kill_run(run, why);
        }
        self.kill_templates();
    }

    fn finish(&mut self, now: MonoTime) {
        let all_gone = self.workers.is_empty()
            && self.runs.is_empty()
            && self.generations.values().all(|it| it.template == Template::Gone);
        let outcome = match self.phase.clone() {
            Phase::Exiting { .. } if all_gone && self.overdue == 0 => Outcome::Clean,
            Phase::Exiting { .. } if all_gone => Outcome::TimedOut,
            // A process that is stuck in the kernel must not keep the manager for ever.
            Phase::Killing { deadline, outcome } if all_gone || self.is_due(deadline, now) => outcome,
            _ => return,
        };
        self.phase = Phase::Finished;
        self.actions.push_back(Action::Exit(outcome));
    }
}
