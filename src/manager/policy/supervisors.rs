//! With `shared`, each generation has a supervisor for its program, from before its first worker until after
//! its last.

use std::time::Duration;

use super::tasks::{Run, RunState};
use super::{GenerationId, Phase, Policy, RetireReason, Task, TemplateState};
use crate::clock::MonoTime;

/// A generation's supervisor is started at most this often.
const RESTART_INTERVAL: Duration = Duration::from_millis(200);

impl Policy {
    pub(super) fn reconcile_supervisors(&mut self, now: MonoTime) {
        for (id, Run { generation, task, state }) in self.runs.clone() {
            if task == Task::Supervisor && state == RunState::Running && !self.needs_supervisor(generation) {
                self.retire_run(id, RetireReason::Outdated, now + self.config().die_timeout);
            }
        }
        for id in self.generation_ids() {
            let is_its = |run: &Run| run.generation == id && run.task == Task::Supervisor;
            let Some(generation) = self.generations.get(&id) else { continue };
            let can_start =
                generation.template == TemplateState::Ready && generation.tasks.contains(&Task::Supervisor);
            let due = generation.next_supervisor;
            if can_start
                && self.needs_supervisor(id)
                && !self.runs.values().any(is_its)
                && self.is_due(due, now)
            {
                self.generations.entry(id).and_modify(|it| it.next_supervisor = now + RESTART_INTERVAL);
                self.spawn_run(id, Task::Supervisor, RunState::Running);
            }
        }
    }

    fn needs_supervisor(&self, generation: GenerationId) -> bool {
        let may_start_workers = (generation == self.current || self.is_candidate(generation))
            && (self.is_accepting() || matches!(self.phase, Phase::Draining { .. }));
        may_start_workers || !self.workers_of(generation).is_empty()
    }
}
