//! The manager's decisions, free of system calls.
//!
//! Events and the time go in; actions and the next deadline come out. An event only records the actual
//! state. [`Policy::tick`] then compares that with the desired state, and acts on the difference.

mod backoff;
mod canary;
mod comparison;
mod gateways;
mod generations;
#[cfg(test)]
mod simulation;
mod sizing;
mod supervisors;
mod tasks;
#[cfg(test)]
mod tests;
mod types;
mod workers;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use self::backoff::Backoff;
pub(super) use self::canary::Trial;
pub(super) use self::comparison::{Comparison, Counts};
use self::generations::{Candidate, Generation, Purpose, TemplateState};
use self::tasks::Run;
use self::types::TaskKey;
pub(super) use self::types::{
    Action, ClientId, Event, GenerationId, KillReason, Notice, Outcome, PolicyConfig, PoolState, Program,
    RetireReason, Size, Task,
};
use self::workers::{Worker, WorkerState};
use crate::clock::MonoTime;
use crate::ipc::{ChildId, ChildKind};

/// How long a killed process may take to be reported gone.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);
/// Why a command is refused or abandoned during a stop.
const STOPPING: &str = "the pool is stopping";

/// Where the pool is in its life. It only moves down this list.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[rustfmt::skip]
enum Phase {
    /// The first generation is not complete yet.
    #[default]
    Starting,
    Running,
    /// A stop has been asked for. The pool reports that it is not ready, and serves until the stop delay ends.
    StopDelay { until: MonoTime, cause: &'static str },
    /// The pool accepts no new connection, and keeps its workers for those that came before.
    Draining { deadline: MonoTime },
    /// Nothing waits for a worker any more, and all workers are exiting.
    Exiting { deadline: MonoTime },
    /// Every process has been killed.
    Killing { deadline: MonoTime, outcome: Outcome },
    Finished,
}

/// Owns the pool's phase, and the desired and actual state of every generation and child.
///
/// Give it events with [`handle`](Self::handle), call [`tick`](Self::tick) whenever its
/// [`deadline`](Self::deadline) has come, and after either take every [`next_action`](Self::next_action).
#[derive(Debug, Default)]
pub(super) struct Policy {
    phase: Phase,
    /// Every generation that is current, is a candidate, or still has a process.
    generations: BTreeMap<GenerationId, Generation>,
    current: GenerationId,
    /// The last generation that came of a reload. Workers from before it have the die timeout to exit.
    reloaded: GenerationId,
    /// The generation that is starting in order to replace the current one.
    candidate: Option<Candidate>,
    workers: BTreeMap<ChildId, Worker>,
    /// The processes that are running tasks.
    runs: BTreeMap<ChildId, Run>,
    /// When each task may next start, by its key.
    next_runs: BTreeMap<TaskKey, MonoTime>,
    /// When a gateway may start again, after one has failed to.
    next_gateway: MonoTime,
    is_http_drained: bool,
    /// The operators who wait to hear that the pool has its new size, and the size that each asked for.
    scaling: Vec<(Option<ClientId>, u32)>,
    /// Whether, as of the last tick, a worker was serving or could be expected to start.
    can_serve: bool,
    last_generation: GenerationId,
    last_child: u64,
    worker_backoff: Backoff,
    recovery_backoff: Backoff,
    /// The number of the worker that last failed to start, so that the others get their turn.
    last_failed: u32,
    /// Whether a worker has ever been admitted. Until then, a failure to start ends the pool.
    has_served: bool,
    /// How many children were killed during the stop, perhaps with a request in flight.
    killed_at_die_timeout: usize,
    random: fastrand::Rng,
    actions: VecDeque<Action>,
    deadline: MonoTime,
}

impl Policy {
    /// A policy whose first template has been forked and is loading.
    pub(super) fn new(config: PolicyConfig, seed: u64, now: MonoTime) -> Self {
        Self {
            generations: [(GenerationId::FIRST, Generation::loading(config, now))].into(),
            current: GenerationId::FIRST,
            reloaded: GenerationId::FIRST,
            last_generation: GenerationId::FIRST,
            random: fastrand::Rng::with_seed(seed),
            ..Self::default()
        }
    }

    pub(super) fn handle(&mut self, event: Event, now: MonoTime) {
        let is_run = |child| self.runs.contains_key(&child);
        match event {
            Event::Stop { cause } => self.stop(cause, now),
            Event::Drained => self.drained(now),
            Event::HttpDrained => self.http_drained(),
            Event::KillNow => self.kill_all(Outcome::Interrupted, now),
            Event::Reload { cause } => self.reload(cause, now),
            Event::Scale { workers, client } => self.scale(workers, client),
            Event::RemoveWorker { idlest } => self.remove_worker(idlest),
            Event::ScaleUp { workers } => self.grow(workers),
            Event::WorkerIdle { worker } => self.shrink(worker),
            Event::TrialCounted { generation, comparison } => self.trial_counted(generation, comparison, now),
            Event::TemplateConfigured { generation, config, tasks } => {
                self.template_configured(generation, config, tasks)
            }
            Event::TemplateLoaded { generation } => self.template_loaded(generation),
            Event::TemplateFailed { generation, reason } => self.template_failed(generation, reason, now),
            Event::TemplateGone { generation, reason } => self.template_gone(generation, reason, now),
            Event::ChildReady { child } if is_run(child) => self.run_ready(child),
            Event::ChildReady { child } => self.worker_ready(child, now),
            Event::WantsRecycle { child, reason } => self.worker_wants_recycle(child, reason),
            Event::ChildExiting { child } => self.worker_exiting(child, now),
            Event::ChildAtFault { child, reason } if is_run(child) => self.kill_run(child, reason),
            Event::ChildAtFault { child, reason } => self.kill_worker(child, reason, now),
            Event::ChildGone { child, reason } if is_run(child) => self.run_gone(child, &reason, now),
            Event::ChildGone { child, reason } => self.worker_gone(child, reason, now),
        }
        self.tick_again();
    }

    /// Acts on everything that is due.
    pub(super) fn tick(&mut self, now: MonoTime) {
        self.deadline = MonoTime::NEVER;
        match self.phase.clone() {
            Phase::StopDelay { until, cause } if self.is_due(until, now) => self.stop_accepting(cause, now),
            Phase::Draining { deadline } | Phase::Exiting { deadline } if self.is_due(deadline, now) => {
                self.die_timeout_expired(now)
            }
            _ => {}
        }
        self.expire_templates(now);
        self.expire_workers(now);
        if self.is_accepting() || matches!(self.phase, Phase::Draining { .. }) {
            self.recover_template(now);
            self.reconcile_canary(now);
            self.commit_candidate(now);
            self.admit_first_workers(now);
            self.end_test_start();
            self.retire_replaced(now);
            self.start_workers(now);
        }
        self.report_size();
        self.reconcile_gateways(now);
        self.report_start();
        self.reconcile_tasks(now);
        self.reconcile_supervisors(now);
        self.can_serve = self.workers.values().any(|worker| worker.state.is_serving()) || !self.is_failing();
        self.remove_old_generations();
        self.finish(now);
    }

    pub(super) fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(super) fn deadline(&self) -> MonoTime {
        self.deadline
    }

    /// Whether a load balancer should send requests here.
    pub(super) fn is_ready(&self) -> bool {
        self.phase == Phase::Running && self.can_serve
    }

    pub(super) fn state(&self) -> PoolState {
        match self.phase {
            Phase::Starting | Phase::Running if self.is_reloading() => PoolState::Reloading,
            Phase::Starting => PoolState::Starting,
            Phase::Running => PoolState::Serving,
            _ => PoolState::Stopping,
        }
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

    /// Asks for another tick at once, since something has changed that earlier steps of this one depend on.
    fn tick_again(&mut self) {
        self.deadline = MonoTime::PAST;
    }

    /// Whether the listeners still take new connections.
    fn is_accepting(&self) -> bool {
        matches!(self.phase, Phase::Starting | Phase::Running | Phase::StopDelay { .. })
    }

    fn is_reloading(&self) -> bool {
        self.candidate.is_some_and(|candidate| candidate.purpose == Purpose::Reload)
    }

    fn is_failing(&self) -> bool {
        self.worker_backoff.failures + self.recovery_backoff.failures > 0
    }

    fn current(&self) -> Option<&Generation> {
        self.generations.get(&self.current)
    }

    fn config(&self) -> PolicyConfig {
        self.current().map(|current| current.config).unwrap_or_default()
    }

    fn spawn(&mut self, generation: GenerationId, kind: ChildKind) -> ChildId {
        self.last_child += 1;
        let child = ChildId(self.last_child);
        self.actions.push_back(Action::Spawn { child, generation, kind });
        child
    }

    fn report(&mut self, notice: Notice) {
        self.actions.push_back(Action::Report(notice));
    }

    fn reload(&mut self, cause: &'static str, now: MonoTime) {
        if self.state() == PoolState::Stopping {
            return self.report(Notice::ReloadFailed { reason: STOPPING.into() });
        }
        self.report(Notice::Reloading { cause });
        self.start_candidate(Purpose::Reload, Program::OnDisk, now);
    }

    /// A second request neither hastens nor prolongs a stop.
    fn stop(&mut self, cause: &'static str, now: MonoTime) {
        let delay = self.config().stop_delay;
        match self.phase {
            Phase::Running if !delay.is_zero() => {
                self.phase = Phase::StopDelay { until: now + delay, cause };
                self.report(Notice::StopDelayed { cause, delay });
            }
            Phase::Starting | Phase::Running => self.stop_accepting(cause, now),
            _ => {}
        }
    }

    fn stop_accepting(&mut self, cause: &'static str, now: MonoTime) {
        self.phase = Phase::Draining { deadline: now + self.config().die_timeout };
        self.actions.push_back(Action::StopAccepting);
        self.report(Notice::Stopping { cause });
        if self.is_reloading() {
            self.fail_candidate(STOPPING.into(), now);
        }
        self.tick_again();
    }

    fn drained(&mut self, now: MonoTime) {
        let Phase::Draining { deadline } = self.phase else { return };
        self.phase = Phase::Exiting { deadline };
        self.drop_candidate(now);
        for (id, Worker { state, .. }) in self.workers.clone() {
            if state.is_serving() {
                // The stop's own deadline covers these workers.
                self.retire_worker(id, RetireReason::Stop, MonoTime::NEVER);
            } else {
                self.discard_worker(id, now);
            }
        }
    }

    fn die_timeout_expired(&mut self, now: MonoTime) {
        let clean = self.workers.values().all(|worker| matches!(worker.state, WorkerState::Killed { .. }))
            && !self.has_periodic_runs();
        let outcome = match self.phase {
            Phase::Exiting { .. } if clean && self.killed_at_die_timeout == 0 => Outcome::Clean,
            _ => Outcome::TimedOut,
        };
        self.kill_all(outcome, now);
    }

    fn kill_all(&mut self, outcome: Outcome, now: MonoTime) {
        if matches!(self.phase, Phase::Killing { .. } | Phase::Finished) {
            return;
        }
        let reason = if outcome == Outcome::TimedOut { KillReason::DieTimeout } else { KillReason::Unwanted };
        if self.candidate.take().is_some_and(|candidate| candidate.purpose == Purpose::Reload) {
            self.report(Notice::ReloadFailed { reason: STOPPING.into() });
        }
        self.phase = Phase::Killing { deadline: now + KILL_TIMEOUT, outcome };
        for worker in self.workers.keys().copied().collect::<Vec<_>>() {
            self.kill_worker(worker, reason, now);
        }
        for run in self.runs.keys().copied().collect::<Vec<_>>() {
            self.kill_run(run, reason);
        }
        for id in self.generation_ids() {
            self.kill_template(id);
        }
    }

    fn finish(&mut self, now: MonoTime) {
        let has_children = !self.workers.is_empty() || !self.runs.is_empty();
        let all_gone = !has_children && self.generations.values().all(Generation::is_gone);
        let outcome = match self.phase.clone() {
            Phase::Exiting { .. } if all_gone && self.killed_at_die_timeout == 0 => Outcome::Clean,
            Phase::Exiting { .. } if all_gone => Outcome::TimedOut,
            // A process that is stuck in the kernel must not keep the manager for ever.
            Phase::Killing { deadline, outcome } if all_gone || self.is_due(deadline, now) => outcome,
            _ => return,
        };
        self.phase = Phase::Finished;
        self.actions.push_back(Action::Exit(outcome));
    }
}
