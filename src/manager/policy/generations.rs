//! Starting a generation, switching to it, and giving it up.

use std::collections::BTreeSet;

use humantime::format_duration;

use super::{
    Action, Backoff, GenerationId, Notice, Outcome, Phase, Policy, PolicyConfig, Program, Task, WorkerState,
};
use crate::clock::MonoTime;

#[derive(Debug)]
pub(super) struct Generation {
    pub(super) config: PolicyConfig,
    pub(super) template: Template,
    pub(super) tasks: Vec<Task>,
    /// The numbers that should have a worker.
    pub(super) desired: BTreeSet<u32>,
    /// The size that an operator has set by hand, in place of `processes`.
    pub(super) manual_size: Option<u32>,
    /// It wants no worker, and is starting one only to show that it can.
    pub(super) is_on_trial: bool,
    /// The highest number that has been started; the start delay spaces the first round.
    pub(super) started: u32,
    pub(super) next_start: MonoTime,
}

impl Generation {
    pub(super) fn loading(config: PolicyConfig, now: MonoTime) -> Self {
        Self {
            config,
            template: Template::Loading { since: now },
            tasks: Vec::new(),
            desired: BTreeSet::new(),
            manual_size: None,
            is_on_trial: false,
            started: 0,
            next_start: MonoTime::PAST,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Template {
    Loading { since: MonoTime },
    Ready,
    Killed,
    Gone,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate {
    pub(super) id: GenerationId,
    pub(super) purpose: Purpose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It takes over when all its workers are ready, or not at all.
    Reload,
    /// The current template is lost, so it takes over with its first ready worker.
    Recovery,
}

impl Policy {
    pub(super) fn is_candidate(&self, generation: GenerationId) -> bool {
        self.candidate.is_some_and(|candidate| candidate.id == generation)
    }

    /// Starts the program again. A start that is under way may be of an older file, so it is dropped.
    pub(super) fn start_candidate(&mut self, purpose: Purpose, program: Program, now: MonoTime) {
        self.drop_candidate(now);
        self.last_generation.0 = self.last_generation.0.wrapping_add(1);
        let id = self.last_generation;
        self.generations.insert(id, Generation::loading(self.config(), now));
        self.candidate = Some(Candidate { id, purpose });
        self.actions.push_back(Action::StartTemplate { generation: id, program });
    }

    pub(super) fn drop_candidate(&mut self, now: MonoTime) {
        let Some(candidate) = self.candidate.take() else { return };
        for worker in self.members(candidate.id) {
            self.discard_worker(worker, now);
        }
    }

    pub(super) fn fail_candidate(&mut self, reason: String, now: MonoTime) {
        let notice = match self.candidate.map(|candidate| candidate.purpose) {
            Some(Purpose::Reload) => Notice::ReloadFailed { reason },
            Some(Purpose::Recovery) => {
                Notice::RecoveryFailed { reason, retry: self.recovery_backoff.fail(now) }
            }
            None => return,
        };
        self.drop_candidate(now);
        self.report(notice);
    }

    pub(super) fn template_configured(&mut self, id: GenerationId, config: PolicyConfig, tasks: Vec<Task>) {
        // A size that was set by hand lasts until the setting itself is changed.
        let current = self
            .generations
            .get(&self.current)
            .filter(|current| current.config.processes == config.processes);
        let (manual_size, size) = (current.and_then(|current| current.manual_size), self.size().wanted);
        // A pool that can no longer grow would never answer with no worker.
        let manual_size = manual_size.filter(|&size| size > 0 || config.max_processes > config.processes);
        if let Some(generation @ Generation { template: Template::Loading { .. }, .. }) =
            self.generations.get_mut(&id)
        {
            (generation.config, generation.tasks, generation.manual_size) = (config, tasks, manual_size);
            generation.set_initial_size(size);
        }
    }

    pub(super) fn template_loaded(&mut self, id: GenerationId) {
        if let Some(generation @ Generation { template: Template::Loading { .. }, .. }) =
            self.generations.get_mut(&id)
        {
            generation.template = Template::Ready;
        }
    }

    pub(super) fn template_failed(&mut self, id: GenerationId, reason: String, now: MonoTime) {
        if self.kill_template(id) {
            self.template_lost(id, reason, now);
        }
    }

    pub(super) fn template_gone(&mut self, id: GenerationId, reason: String, now: MonoTime) {
        let Some(generation) = self.generations.get_mut(&id) else { return };
        if let Template::Loading { .. } | Template::Ready =
            std::mem::replace(&mut generation.template, Template::Gone)
        {
            self.template_lost(id, reason, now);
        }
    }

    fn template_lost(&mut self, id: GenerationId, reason: String, now: MonoTime) {
        if self.is_candidate(id) {
            self.fail_candidate(format!("the new program {reason}"), now);
        } else if id != self.current || matches!(self.phase, Phase::Exiting { .. }) {
            // It had nothing more to fork.
        } else if self.has_served {
            self.report(Notice::TemplateLost { generation: id, reason });
        } else {
            self.kill_all(Outcome::CannotStart { reason: format!("the program {reason}") }, now);
        }
    }

    /// Returns false if it was beyond killing already.
    pub(super) fn kill_template(&mut self, id: GenerationId) -> bool {
        let alive = |generation: &&mut Generation| {
            matches!(generation.template, Template::Loading { .. } | Template::Ready)
        };
        let Some(generation) = self.generations.get_mut(&id).filter(alive) else { return false };
        generation.template = Template::Killed;
        self.actions.push_back(Action::KillTemplate { generation: id });
        true
    }

    pub(super) fn kill_templates(&mut self) {
        for id in self.generation_ids() {
            self.kill_template(id);
        }
    }

    pub(super) fn expire_templates(&mut self, now: MonoTime) {
        for id in self.generation_ids() {
            if let Some(&Generation { template: Template::Loading { since }, config, .. }) =
                self.generations.get(&id)
                && self.is_due(since.deadline_after(config.start_timeout), now)
            {
                let limit = format_duration(config.start_timeout);
                self.template_failed(id, format!("was not ready within the start timeout ({limit})"), now);
            }
        }
    }

    /// Replaces a lost template. If the program on disk will not start, every other try is of the
    /// file that last did.
    pub(super) fn recover(&mut self, now: MonoTime) {
        let lost = self
            .generations
            .get(&self.current)
            .is_some_and(|it| matches!(it.template, Template::Killed | Template::Gone));
        if lost && self.candidate.is_none() && self.is_due(self.recovery_backoff.until, now) {
            let program = if self.recovery_backoff.failures.is_multiple_of(2) {
                Program::OnDisk
            } else {
                Program::LastGood
            };
            self.start_candidate(Purpose::Recovery, program, now);
            self.deadline = MonoTime::PAST;
        }
    }

    pub(super) fn commit_candidate(&mut self, now: MonoTime) {
        let Some(Candidate { id, purpose }) = self.candidate else { return };
        let Some(workers) = self.generations.get(&id).map(|generation| generation.size().wanted) else {
            return;
        };
        let is_ready =
            |worker: &_| self.workers.get(worker).is_some_and(|worker| worker.state == WorkerState::Ready);
        let ready: Vec<_> = self.members(id).into_iter().filter(is_ready).collect();
        if ready.len() < if purpose == Purpose::Reload { workers.max(1) as usize } else { 1 } {
            return;
        }
        if !self.has_gateways(id) {
            return;
        }
        if purpose == Purpose::Reload {
            self.reloaded = id;
        }
        let old = std::mem::replace(&mut self.current, id);
        self.candidate = None;
        (self.worker_backoff, self.recovery_backoff) = (Backoff::default(), Backoff::default());
        for worker in self.members(old) {
            self.discard_worker(worker, now);
        }
        for worker in ready {
            self.admit_worker(worker, now);
        }
        if self.phase == Phase::Starting {
            self.phase = Phase::Running;
        }
        // The old workers are told first, so whoever hears of the switch finds only new ones.
        self.retire_replaced(now);
        self.reconcile_gateways(now);
        self.end_trial();
        self.report(Notice::Switched { generation: id, workers: self.size().wanted });
    }

    pub(super) fn announce_start(&mut self) {
        if self.phase == Phase::Starting
            && self.has_served
            && self.is_complete()
            && self.has_gateways(self.current)
        {
            self.phase = Phase::Running;
            self.report(Notice::Started { workers: self.size().wanted });
        }
    }

    /// Ends templates that will fork no more, once they have reaped their last worker.
    pub(super) fn dismiss_generations(&mut self) {
        for id in self.generation_ids() {
            let wanted =
                self.is_candidate(id) || id == self.current && !matches!(self.phase, Phase::Exiting { .. });
            if !wanted && self.members(id).is_empty() && self.runs.values().all(|run| run.generation != id) {
                self.kill_template(id);
                self.generations
                    .retain(|&other, it| other != id || id == self.current || it.template != Template::Gone);
            }
        }
    }

    fn generation_ids(&self) -> Vec<GenerationId> {
        self.generations.keys().copied().collect()
    }
}
