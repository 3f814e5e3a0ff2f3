//! Running tasks on time, and keeping services alive.

use std::time::Duration;

use super::{Action, GenerationId, KillReason, Phase, Policy, RetireReason, Task};
use crate::clock::MonoTime;
use crate::ipc::{ChildId, ChildKind};

/// A service is started at most this often.
const SERVICE_RESTART_INTERVAL: Duration = Duration::from_millis(500);

/// One process that is running a task.
#[derive(Clone, Debug)]
pub(super) struct Run {
    pub(super) generation: GenerationId,
    pub(super) task: Task,
    pub(super) state: RunState,
}

/// Only an HTTP service is ever `Starting` or `Ready`. When ready, it waits for its generation to take over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RunState {
    Starting { deadline: MonoTime },
    Ready,
    Running,
    Retiring { deadline: MonoTime },
    Killed,
}

impl Task {
    /// The others start with their generation.
    fn is_scheduled(&self) -> bool {
        matches!(self, Self::Periodic { .. } | Self::Service(ChildKind::Status | ChildKind::Shedder))
    }
}

impl Policy {
    pub(super) fn reconcile_tasks(&mut self, now: MonoTime) {
        let kill_at = now + self.config().die_timeout;
        let is_exiting = matches!(self.phase, Phase::Exiting { .. });
        let has_ended = is_exiting && self.workers.is_empty() && !self.has_periodic_runs();
        for (id, Run { generation, task, state }) in self.runs.clone() {
            let is_service = matches!(task, Task::Service(_));
            let is_outdated = generation < self.reloaded || is_service && generation != self.current;
            match state {
                // A service runs until all other work has ended.
                _ if is_service && has_ended => self.kill_run(id, KillReason::Unwanted),
                RunState::Retiring { deadline } if self.is_due(deadline, now) => {
                    self.kill_run(id, KillReason::DieTimeout)
                }
                _ if task == Task::Supervisor => {}
                RunState::Running if is_outdated => self.retire_run(id, RetireReason::Outdated, kill_at),
                // The stop's own deadline covers this run.
                RunState::Running if !is_service && !self.is_accepting() => {
                    self.retire_run(id, RetireReason::Stop, MonoTime::NEVER)
                }
                _ => {}
            }
        }
        // The first template forks the status service and the shedder before it preloads.
        let Some(current) = self.current().filter(|it| it.template.is_alive()) else { return };
        let tasks = current.tasks.clone();
        self.next_runs.retain(|key, _| tasks.iter().any(|task| task.key() == *key));
        for task in tasks.into_iter().filter(|task| !has_ended && task.is_scheduled()) {
            self.start_if_due(task, now);
        }
    }

    /// A run that falls due while the task is at its limit starts when one ends; missed runs do not pile up.
    fn start_if_due(&mut self, task: Task, now: MonoTime) {
        let key = task.key();
        let runs = self.runs.values().filter(|it| it.task.key() == key && it.task.is_scheduled());
        let is_serving = matches!(self.phase, Phase::Running | Phase::StopDelay { .. });
        let is_over = matches!(self.phase, Phase::Killing { .. } | Phase::Finished);
        let has_room = match task.period() {
            Some(_) => is_serving && runs.count() < self.config().max_tasks as usize,
            None => !is_over && runs.filter(|run| run.state == RunState::Running).count() == 0,
        };
        let period = task.period().unwrap_or(SERVICE_RESTART_INTERVAL);
        // A reload may have shortened the period.
        let due = self.next_runs.get(&key).map_or(now, |&due| due.min(now + period));
        self.next_runs.insert(task.key(), due);
        if !has_room || !self.is_due(due, now) {
            return;
        }
        let next = if due + period > now && task.period().is_some() { due + period } else { now + period };
        self.next_runs.insert(key, next);
        self.spawn_run(self.current, task, RunState::Running);
    }

    pub(super) fn spawn_run(&mut self, generation: GenerationId, task: Task, state: RunState) {
        let id = self.spawn(generation, task.kind());
        self.runs.insert(id, Run { generation, task, state });
        self.tick_again();
    }

    pub(super) fn set_run_state(&mut self, id: ChildId, state: RunState) {
        self.runs.entry(id).and_modify(|run| run.state = state);
        self.tick_again();
    }

    pub(super) fn retire_run(&mut self, id: ChildId, reason: RetireReason, deadline: MonoTime) {
        self.set_run_state(id, RunState::Retiring { deadline });
        self.actions.push_back(Action::Retire { child: id, reason });
    }

    pub(super) fn has_periodic_runs(&self) -> bool {
        self.runs.values().any(|run| run.task.period().is_some() && run.state != RunState::Killed)
    }

    pub(super) fn kill_run(&mut self, id: ChildId, reason: KillReason) {
        let is_stopping = !self.is_accepting();
        let Some(run) = self.runs.get_mut(&id).filter(|run| run.state != RunState::Killed) else { return };
        run.state = RunState::Killed;
        let reason = if run.task.period().is_none() && is_stopping { KillReason::Unwanted } else { reason };
        self.killed_at_die_timeout += usize::from(reason == KillReason::DieTimeout && is_stopping);
        self.actions.push_back(Action::Kill { child: id, reason });
    }

    pub(super) fn run_gone(&mut self, id: ChildId, reason: &str, now: MonoTime) {
        let Some(run) = self.runs.remove(&id) else { return };
        if matches!(run.state, RunState::Starting { .. } | RunState::Ready) {
            self.gateway_failed(run.generation, reason, now);
        }
    }
}
