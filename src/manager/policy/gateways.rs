//! Services that speak HTTP. Unlike others they can fail to start, on a bad certificate or site, so a
//! generation takes over only when they are ready.

use std::time::Duration;

use super::tasks::{Run, RunState};
use super::{
    Action, Generation, GenerationId, KillReason, Outcome, Phase, Policy, RetireReason, Task, TemplateState,
};
use crate::clock::MonoTime;
use crate::ipc::{ChildId, ChildKind};

/// The wait after a gateway has failed to start.
pub(super) const RETRY_DELAY: Duration = Duration::from_secs(1);

impl Policy {
    /// Whether `generation` has every gateway that it needs.
    pub(super) fn has_gateways(&self, generation: GenerationId) -> bool {
        let is_up = |state| matches!(state, RunState::Ready | RunState::Running);
        self.missing_gateways(generation, is_up).is_empty()
    }

    /// The gateways that `generation` needs and that have no run whose state satisfies `predicate`.
    fn missing_gateways(&self, generation: GenerationId, predicate: impl Fn(RunState) -> bool) -> Vec<Task> {
        let runs = self.runs.values().filter(|run| run.generation == generation && predicate(run.state));
        let has_run = |task: &Task| runs.clone().any(|run| run.task == *task);
        let tasks = self.generations.get(&generation).into_iter().flat_map(|generation| &generation.tasks);
        tasks.filter(|task| self.needs(task.kind()) && !has_run(task)).cloned().collect()
    }

    fn needs(&self, kind: ChildKind) -> bool {
        match kind {
            ChildKind::Gateway { .. } => !self.is_http_drained,
            _ => kind.speaks_http(),
        }
    }

    pub(super) fn reconcile_gateways(&mut self, now: MonoTime) {
        if !self.is_accepting() && !matches!(self.phase, Phase::Draining { .. }) {
            return;
        }
        for (id, Run { generation, task, state }) in self.runs.clone() {
            let is_current = generation == self.current;
            let is_wanted = self.needs(task.kind()) && (is_current || self.is_candidate(generation));
            match state {
                RunState::Starting { .. } | RunState::Ready if !is_wanted => {
                    self.kill_run(id, KillReason::Unwanted)
                }
                RunState::Starting { deadline } if self.is_due(deadline, now) => {
                    self.kill_run(id, KillReason::StartTimeout);
                    self.gateway_failed(generation, "was not ready within the start timeout", now);
                }
                RunState::Ready if is_current => {
                    self.set_run_state(id, RunState::Running);
                    self.actions.push_back(Action::Admit { child: id });
                }
                RunState::Running if task.kind().speaks_http() && !is_current => {
                    self.retire_run(id, RetireReason::Outdated, now + self.config().die_timeout)
                }
                _ => {}
            }
        }
        for generation in [self.current].into_iter().chain(self.candidate.map(|candidate| candidate.id)) {
            self.start_gateways(generation, now);
        }
    }

    fn start_gateways(&mut self, generation: GenerationId, now: MonoTime) {
        let Some(&Generation { config, template, .. }) = self.generations.get(&generation) else { return };
        let is_current = generation == self.current;
        let can_fork = |task: &Task| match template {
            // The first template forks the status service before it preloads.
            TemplateState::Loading { .. } => is_current && task.kind() == ChildKind::HttpStatus,
            TemplateState::Ready => true,
            TemplateState::Killed | TemplateState::Gone => false,
        };
        let is_alive = |state| !matches!(state, RunState::Retiring { .. } | RunState::Killed);
        for task in self.missing_gateways(generation, is_alive).into_iter().filter(can_fork) {
            if is_current && !self.is_due(self.next_gateway, now) {
                return;
            }
            let deadline = now.deadline_after(config.start_timeout);
            self.spawn_run(generation, task, RunState::Starting { deadline });
        }
    }

    pub(super) fn run_ready(&mut self, id: ChildId) {
        if let Some(Run { state: RunState::Starting { .. }, .. }) = self.runs.get(&id) {
            self.set_run_state(id, RunState::Ready);
        }
    }

    pub(super) fn gateway_failed(&mut self, generation: GenerationId, reason: &str, now: MonoTime) {
        if self.is_candidate(generation) {
            self.fail_candidate(format!("the new gateway {reason}"), now);
        } else if self.phase == Phase::Starting && !self.has_served {
            self.kill_all(Outcome::CannotStart { reason: format!("the gateway {reason}") }, now);
        } else if generation == self.current {
            self.next_gateway = now + RETRY_DELAY;
        }
        self.tick_again();
    }

    /// A gateway that is retiring gets `Retire` again, since it can now close its idle connections.
    pub(super) fn http_drained(&mut self) {
        self.is_http_drained = true;
        for (id, Run { task, state, .. }) in self.runs.clone() {
            let is_gateway = matches!(task.kind(), ChildKind::Gateway { .. });
            if is_gateway && matches!(state, RunState::Running | RunState::Retiring { .. }) {
                // The stop's own deadline covers the gateway.
                self.retire_run(id, RetireReason::Stop, MonoTime::NEVER);
            }
        }
    }
}
