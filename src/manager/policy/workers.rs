//! Keeping a generation at its desired size: starting, replacing and ending workers.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use super::RetireReason::{Outdated, Recycle, Surplus};
use super::canary::CANARY_NUMBER;
use super::{
    Action, Backoff, Generation, GenerationId, KILL_TIMEOUT, KillReason, Notice, Outcome, Phase, Policy,
    RetireReason, TemplateState,
};
use crate::clock::MonoTime;
use crate::ipc::{ChildId, ChildKind, RecycleReason};

/// How many workers of a generation start at once. More messages would not fit in its template's channel.
const STARTING_LIMIT: usize = 128;

#[derive(Clone, Copy, Debug)]
pub(super) struct Worker {
    pub(super) generation: GenerationId,
    pub(super) number: u32,
    pub(super) state: WorkerState,
}

/// A worker is `Ready` while it waits for the rest of a candidate generation, or for the first gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WorkerState {
    Starting { deadline: MonoTime },
    Ready,
    Serving { max_age_at: MonoTime, recycle: Option<RecycleReason> },
    Retiring { deadline: MonoTime },
    Killed { deadline: MonoTime },
}

impl WorkerState {
    pub(super) fn is_serving(self) -> bool {
        matches!(self, Self::Serving { .. })
    }

    fn awaits_admission(self) -> bool {
        matches!(self, Self::Starting { .. } | Self::Ready)
    }
}

/// How many workers of a generation are recycled at a time.
pub(super) fn recycle_limit(processes: u32) -> usize {
    (processes as usize / 4).max(1)
}

impl Policy {
    pub(super) fn workers_of(&self, generation: GenerationId) -> Vec<ChildId> {
        self.workers.iter().filter(|(_, worker)| worker.generation == generation).map(|(&id, _)| id).collect()
    }

    pub(super) fn ready_workers(&self, generation: GenerationId) -> Vec<ChildId> {
        let is_ready = |id: &_| self.workers.get(id).is_some_and(|it| it.state == WorkerState::Ready);
        self.workers_of(generation).into_iter().filter(is_ready).collect()
    }

    /// The numbers of the workers of `generation` whose state satisfies `predicate`.
    pub(super) fn numbers(
        &self,
        generation: GenerationId,
        predicate: impl Fn(WorkerState) -> bool,
    ) -> Vec<u32> {
        let workers = self.workers.values().filter(|it| it.generation == generation && predicate(it.state));
        workers.map(|it| it.number).collect()
    }

    /// Whether a worker of the current generation serves under every number.
    pub(super) fn is_complete(&self) -> bool {
        let serving = BTreeSet::from_iter(self.numbers(self.current, WorkerState::is_serving));
        self.current().is_some_and(|current| current.desired.is_subset(&serving))
    }

    pub(super) fn set_worker_state(&mut self, id: ChildId, state: WorkerState) {
        self.workers.entry(id).and_modify(|worker| worker.state = state);
        self.tick_again();
    }

    pub(super) fn worker_ready(&mut self, id: ChildId, now: MonoTime) {
        let Some(worker) = self.workers.get(&id).filter(|it| is_starting(it.state)) else { return };
        if self.is_candidate(worker.generation) {
            return self.set_worker_state(id, WorkerState::Ready);
        }
        if self.has_served {
            self.admit_worker(id, now);
        } else {
            self.set_worker_state(id, WorkerState::Ready);
        }
        if std::mem::take(&mut self.worker_backoff).failures > 0 {
            self.report(Notice::WorkersRecovered);
        }
    }

    /// A gateway that cannot start ends the pool, so no worker may have taken a request by then.
    pub(super) fn admit_first_workers(&mut self, now: MonoTime) {
        if !self.has_served && self.has_gateways(self.current) {
            for id in self.ready_workers(self.current) {
                self.admit_worker(id, now);
            }
        }
    }

    pub(super) fn admit_worker(&mut self, id: ChildId, now: MonoTime) {
        let generation = self.workers.get(&id).and_then(|worker| self.generations.get(&worker.generation));
        let age = generation.map_or(Duration::ZERO, |generation| generation.config.max_age);
        let jitter = Duration::from_nanos(self.random.u64(..=(MonoTime::PAST + age).0 / 10));
        let max_age_at = now.deadline_after(age - jitter);
        self.set_worker_state(id, WorkerState::Serving { max_age_at, recycle: None });
        self.has_served = true;
        self.actions.push_back(Action::Admit { child: id });
    }

    pub(super) fn worker_wants_recycle(&mut self, id: ChildId, reason: RecycleReason) {
        // The stop signal went to the whole process group, and the pool is to serve until the delay ends.
        if reason == RecycleReason::Asked && matches!(self.phase, Phase::StopDelay { .. }) {
            return;
        }
        if let Some(Worker { state: WorkerState::Serving { recycle, .. }, .. }) = self.workers.get_mut(&id)
            && !recycle.is_some_and(RecycleReason::is_urgent)
        {
            *recycle = Some(reason);
        }
    }

    /// A recycled worker may take its time over its last request, but not over its exit. One that exits
    /// of its own accord is replaced without waiting for that.
    pub(super) fn worker_exiting(&mut self, id: ChildId, now: MonoTime) {
        let latest = now + self.config().die_timeout;
        let deadline = match self.workers.get(&id).map(|worker| worker.state) {
            Some(WorkerState::Retiring { deadline }) => latest.min(deadline),
            Some(WorkerState::Serving { .. }) => latest,
            _ => return,
        };
        self.set_worker_state(id, WorkerState::Retiring { deadline });
    }

    pub(super) fn retire_worker(&mut self, id: ChildId, reason: RetireReason, deadline: MonoTime) {
        self.set_worker_state(id, WorkerState::Retiring { deadline });
        self.actions.push_back(Action::Retire { child: id, reason });
    }

    /// Ends a worker if it was never admitted.
    pub(super) fn discard_worker(&mut self, id: ChildId, now: MonoTime) {
        if self.workers.get(&id).is_some_and(|worker| worker.state.awaits_admission()) {
            self.set_worker_state(id, WorkerState::Retiring { deadline: now + self.config().die_timeout });
            self.actions.push_back(Action::Discard { child: id });
        }
    }

    pub(super) fn kill_worker(&mut self, id: ChildId, reason: KillReason, now: MonoTime) {
        let is_alive = |worker: &&Worker| !matches!(worker.state, WorkerState::Killed { .. });
        let Some(&worker) = self.workers.get(&id).filter(is_alive) else { return };
        self.set_worker_state(id, WorkerState::Killed { deadline: now + KILL_TIMEOUT });
        self.actions.push_back(Action::Kill { child: id, reason });
        if reason == KillReason::DieTimeout && !self.is_accepting() {
            self.killed_at_die_timeout += 1;
        }
        let config = self.generations.get(&worker.generation).map(|it| it.config).unwrap_or_default();
        let reason = match reason {
            KillReason::StartTimeout => config.start_timeout_reason(),
            _ => "had to be killed".into(),
        };
        self.worker_lost(worker, &reason, now);
    }

    pub(super) fn worker_gone(&mut self, id: ChildId, reason: String, now: MonoTime) {
        if let Some(worker) = self.workers.remove(&id) {
            self.worker_lost(worker, &reason, now);
        }
    }

    /// A worker that had served is simply missing now; one that had not is a sign of trouble.
    fn worker_lost(&mut self, worker: Worker, reason: &str, now: MonoTime) {
        if !worker.state.awaits_admission() || matches!(self.phase, Phase::Killing { .. }) {
            return;
        }
        let reason = format!("worker {} {reason}", worker.number);
        if self.is_candidate(worker.generation) {
            return self.fail_candidate(format!("the new {reason}"), now);
        }
        if self.has_served {
            if self.worker_backoff.failures == 0 {
                self.report(Notice::WorkersFailing { reason });
            }
        } else if self.numbers(self.current, WorkerState::awaits_admission).is_empty() {
            return self.kill_all(Outcome::CannotStart { reason }, now);
        }
        self.worker_backoff.fail(now);
        self.last_failed = worker.number;
    }

    pub(super) fn expire_workers(&mut self, now: MonoTime) {
        for id in self.workers.keys().copied().collect::<Vec<_>>() {
            let Some(&Worker { generation, state, .. }) = self.workers.get(&id) else { continue };
            match state {
                WorkerState::Starting { deadline } if self.is_due(deadline, now) => {
                    self.kill_worker(id, KillReason::StartTimeout, now)
                }
                WorkerState::Serving { max_age_at, recycle: None } if self.is_due(max_age_at, now) => {
                    self.worker_wants_recycle(id, RecycleReason::Age)
                }
                WorkerState::Retiring { deadline } if self.is_due(deadline, now) => {
                    self.kill_worker(id, KillReason::DieTimeout, now)
                }
                // The template should have reported the exit. Without that template, the manager reaps it.
                WorkerState::Killed { deadline } if self.is_due(deadline, now) => {
                    self.set_worker_state(id, WorkerState::Killed { deadline: MonoTime::NEVER });
                    self.template_failed(generation, "stopped responding".into(), now);
                }
                _ => {}
            }
        }
    }

    /// Retires each worker that is outdated or due for recycling, once its replacement is serving.
    pub(super) fn retire_replaced(&mut self, now: MonoTime) {
        let (die_timeout, complete) = (self.config().die_timeout, self.is_complete());
        let desired = self.current().map(|current| current.desired.clone()).unwrap_or_default();
        let mut covered = BTreeSet::new();
        // Newest first: a replacement can be due for recycling itself, and still replaces an older worker. An
        // old generation goes on forking while the next one starts, so ids alone do not give that order.
        let mut workers: Vec<_> = self.workers.iter().map(|(&id, &worker)| (id, worker)).collect();
        workers.sort_by_key(|&(id, worker)| Reverse((worker.generation, id)));
        for (id, Worker { generation, number, state }) in workers {
            let (is_current, is_wanted) = (generation == self.current, desired.contains(&number));
            let WorkerState::Serving { recycle, .. } = state else {
                if is_current && !is_wanted {
                    self.discard_worker(id, now);
                }
                continue;
            };
            if self.is_candidate(generation) {
                continue;
            }
            let reason = match recycle {
                // During a stop, a worker's own signal is only the one sent to the whole process group.
                Some(RecycleReason::Asked) if self.is_accepting() => Recycle(RecycleReason::Asked),
                Some(reason @ (RecycleReason::Stuck | RecycleReason::ThreadFailed)) => Recycle(reason),
                _ if !is_current && (covered.contains(&number) || !is_wanted && complete) => Outdated,
                _ if !is_current => continue,
                _ if !is_wanted => Surplus,
                _ if covered.insert(number) => continue,
                recycle => recycle.map_or(Surplus, Recycle),
            };
            // Recycling, shrinking and a lost template are no reason to cut a request short.
            let may_finish = generation >= self.reloaded && reason != Recycle(RecycleReason::Asked);
            self.retire_worker(id, reason, if may_finish { MonoTime::NEVER } else { now + die_timeout });
        }
        if complete {
            // Workers that were being recycled when their generation ended are now just old.
            for (id, Worker { generation, state, .. }) in self.workers.clone() {
                let has_no_deadline = state == WorkerState::Retiring { deadline: MonoTime::NEVER };
                if generation < self.reloaded && has_no_deadline {
                    self.set_worker_state(id, WorkerState::Retiring { deadline: now + die_timeout });
                }
            }
        }
    }

    pub(super) fn start_workers(&mut self, now: MonoTime) {
        self.spawn_missing(self.current, self.worker_backoff, now);
        if let Some(candidate) = self.candidate {
            self.spawn_missing(candidate.id, Backoff::default(), now);
        }
    }

    fn spawn_missing(&mut self, id: GenerationId, backoff: Backoff, now: MonoTime) {
        let ready = self.generations.get(&id).filter(|it| it.template == TemplateState::Ready);
        let Some(&Generation { config, .. }) = ready else { return };
        let mut wanted = self.missing_workers(id);
        if self.is_held_back(id) {
            wanted.retain(|&number| number == CANARY_NUMBER);
        }
        let mut limit = STARTING_LIMIT;
        if backoff.failures > 0 {
            // One at a time, taking turns, in case it is one number that cannot start.
            limit = 1;
            wanted.sort_by_key(|&number| (number <= self.last_failed, number));
        }
        wanted.truncate(limit.saturating_sub(self.numbers(id, is_starting).len()));
        for number in wanted {
            let Some(generation) = self.generations.get(&id) else { return };
            let is_replacement = number <= generation.started;
            let next_start = if is_replacement { MonoTime::PAST } else { generation.next_start };
            if !self.is_due(next_start.max(backoff.until), now) {
                continue;
            }
            if !is_replacement && let Some(generation) = self.generations.get_mut(&id) {
                generation.started = number;
                generation.next_start =
                    if number < config.processes { now + config.start_delay } else { now };
            }
            let deadline = now.deadline_after(config.start_timeout);
            self.deadline = self.deadline.min(deadline);
            let child = self.spawn(id, ChildKind::Worker { number });
            let state = WorkerState::Starting { deadline };
            self.workers.insert(child, Worker { generation: id, number, state });
        }
    }

    /// The numbers that need a new worker: those that have none, then some that are due for recycling.
    fn missing_workers(&self, id: GenerationId) -> Vec<u32> {
        let Some(generation) = self.generations.get(&id) else { return Vec::new() };
        let processes = generation.size().wanted;
        let mut fresh = BTreeSet::from_iter(self.numbers(id, WorkerState::awaits_admission));
        fresh.extend(self.numbers(id, |state| matches!(state, WorkerState::Serving { recycle: None, .. })));
        // Oldest first.
        let due = self.numbers(id, |state| matches!(state, WorkerState::Serving { recycle: Some(_), .. }));
        let (under_way, waiting): (Vec<u32>, Vec<u32>) = due.iter().partition(|it| fresh.contains(it));
        let missing = generation.desired.difference(&fresh).copied().filter(|number| !due.contains(number));
        // Recycled workers can be slow to finish. No more than a pool's worth of them may pile up.
        let retiring = self.numbers(id, |state| matches!(state, WorkerState::Retiring { .. })).len();
        let room = recycle_limit(processes).min((processes as usize).saturating_sub(retiring));
        let room = if self.is_accepting() { room.saturating_sub(under_way.len()) } else { 0 };
        missing.chain(waiting.into_iter().take(room)).collect()
    }
}

fn is_starting(state: WorkerState) -> bool {
    matches!(state, WorkerState::Starting { .. })
}
