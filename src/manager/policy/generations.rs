//! Starting a generation, switching to it, and giving it up.

use std::collections::BTreeSet;

use super::{
    Action, Backoff, GenerationId, Notice, Outcome, Phase, Policy, PolicyConfig, Program, Task, Trial,
};
use crate::clock::MonoTime;

#[derive(Debug, Default)]
pub(super) struct Generation {
    pub(super) config: PolicyConfig,
    pub(super) template: TemplateState,
    pub(super) tasks: Vec<Task>,
    /// The numbers that should have a worker.
    pub(super) desired: BTreeSet<u32>,
    /// The size that an operator has set by hand, in place of `processes`.
    pub(super) manual_size: Option<u32>,
    /// Whether the generation wants no worker, and is starting one only to show that it can.
    pub(super) is_test_start: bool,
    /// The highest number that has been started; the start delay spaces the first round.
    pub(super) started: u32,
    pub(super) next_start: MonoTime,
    pub(super) next_supervisor: MonoTime,
}

impl Generation {
    pub(super) fn is_gone(&self) -> bool {
        self.template == TemplateState::Gone
    }

    pub(super) fn loading(config: PolicyConfig, now: MonoTime) -> Self {
        Self { config, template: TemplateState::Loading { since: now }, ..Self::default() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[rustfmt::skip]
pub(super) enum TemplateState {
    Loading { since: MonoTime },
    Ready,
    Killed,
    #[default]
    Gone,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate {
    pub(super) id: GenerationId,
    pub(super) purpose: Purpose,
    /// Whether the current generation could go on serving in its place, as it has since the candidate began.
    pub(super) has_fallback: bool,
    pub(super) trial: Option<Trial>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The candidate takes over when all its workers are ready, or not at all.
    Reload,
    /// The current template is lost, so the candidate takes over with its first ready worker.
    Recovery,
}

impl TemplateState {
    pub(super) fn is_alive(self) -> bool {
        matches!(self, Self::Loading { .. } | Self::Ready)
    }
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
        self.candidate = Some(Candidate { id, purpose, has_fallback: self.has_fallback(), trial: None });
        self.actions.push_back(Action::StartTemplate { generation: id, program });
    }

    pub(super) fn drop_candidate(&mut self, now: MonoTime) {
        let Some(candidate) = self.candidate.take() else { return };
        for worker in self.workers_of(candidate.id) {
            self.discard_worker(worker, now);
        }
        self.retire_canary(candidate.id, now);
    }

    pub(super) fn fail_candidate(&mut self, reason: String, now: MonoTime) {
        let Some(candidate) = self.candidate else { return };
        let notice = match candidate.purpose {
            Purpose::Reload => Notice::ReloadFailed { reason },
            Purpose::Recovery => Notice::RecoveryFailed { reason, retry: self.recovery_backoff.fail(now) },
        };
        self.drop_candidate(now);
        self.report(notice);
    }

    fn loading_generation(&mut self, id: GenerationId) -> Option<&mut Generation> {
        self.generations.get_mut(&id).filter(|it| matches!(it.template, TemplateState::Loading { .. }))
    }

    pub(super) fn template_configured(&mut self, id: GenerationId, config: PolicyConfig, tasks: Vec<Task>) {
        // A size that was set by hand lasts until the setting itself is changed.
        let current = self.current().filter(|current| current.config.processes == config.processes);
        let (manual_size, size) = (current.and_then(|current| current.manual_size), self.size().wanted);
        // A pool that can no longer grow would never respond with no worker.
        let manual_size = manual_size.filter(|&size| size > 0 || config.max_processes > config.processes);
        if let Some(generation) = self.loading_generation(id) {
            generation.config = config;
            generation.tasks = tasks;
            generation.manual_size = manual_size;
            generation.set_initial_size(size);
        }
    }

    pub(super) fn template_loaded(&mut self, id: GenerationId) {
        if let Some(generation) = self.loading_generation(id) {
            generation.template = TemplateState::Ready;
        }
    }

    pub(super) fn template_failed(&mut self, id: GenerationId, reason: String, now: MonoTime) {
        if self.kill_template(id) {
            self.template_lost(id, reason, now);
        }
    }

    pub(super) fn template_gone(&mut self, id: GenerationId, reason: String, now: MonoTime) {
        let Some(generation) = self.generations.get_mut(&id) else { return };
        if std::mem::replace(&mut generation.template, TemplateState::Gone).is_alive() {
            self.template_lost(id, reason, now);
        }
    }

    fn template_lost(&mut self, id: GenerationId, reason: String, now: MonoTime) {
        if self.is_candidate(id) {
            return self.fail_candidate(format!("the new program {reason}"), now);
        }
        // Only the current template has anything more to fork.
        if id != self.current || matches!(self.phase, Phase::Exiting { .. }) {
            return;
        }
        if self.has_served {
            self.report(Notice::TemplateLost { generation: id, reason });
        } else {
            self.kill_all(Outcome::CannotStart { reason: format!("the program {reason}") }, now);
        }
    }

    /// Returns whether the template was still alive.
    pub(super) fn kill_template(&mut self, id: GenerationId) -> bool {
        let alive = self.generations.get_mut(&id).filter(|it| it.template.is_alive());
        let Some(generation) = alive else { return false };
        generation.template = TemplateState::Killed;
        self.actions.push_back(Action::KillTemplate { generation: id });
        true
    }

    pub(super) fn expire_templates(&mut self, now: MonoTime) {
        for id in self.generation_ids() {
            let Some(&Generation { template, config, .. }) = self.generations.get(&id) else { continue };
            if let TemplateState::Loading { since } = template
                && self.is_due(since.deadline_after(config.start_timeout), now)
            {
                self.template_failed(id, config.start_timeout_reason(), now);
            }
        }
    }

    /// Replaces a lost template. If the program on disk will not start, every other attempt runs
    /// the last executable that did.
    pub(super) fn recover_template(&mut self, now: MonoTime) {
        let lost = self.current().is_some_and(|it| !it.template.is_alive());
        if lost && self.candidate.is_none() && self.is_due(self.recovery_backoff.until, now) {
            let is_even_attempt = self.recovery_backoff.failures.is_multiple_of(2);
            let program = if is_even_attempt { Program::OnDisk } else { Program::LastGood };
            self.start_candidate(Purpose::Recovery, program, now);
            self.tick_again();
        }
    }

    pub(super) fn commit_candidate(&mut self, now: MonoTime) {
        let Some(Candidate { id, purpose, .. }) = self.candidate else { return };
        let Some(size) = self.generations.get(&id).map(Generation::size) else { return };
        let needed = if purpose == Purpose::Reload { size.wanted.max(1) as usize } else { 1 };
        let ready = self.ready_workers(id);
        let canaries = self.numbers(id, |state| state.is_serving()).len().min(1);
        if ready.len() + canaries < needed || !self.has_gateways(id) || self.is_held_back(id) {
            return;
        }
        if purpose == Purpose::Reload {
            self.reloaded = id;
        }
        let old = std::mem::replace(&mut self.current, id);
        self.candidate = None;
        self.worker_backoff = Backoff::default();
        self.recovery_backoff = Backoff::default();
        for worker in self.workers_of(old) {
            self.discard_worker(worker, now);
        }
        for worker in ready {
            self.admit_worker(worker, now);
        }
        if self.phase == Phase::Starting {
            self.phase = Phase::Running;
        }
        // The old workers are retired first, so whoever learns of the reload finds only new ones.
        self.retire_replaced(now);
        self.reconcile_gateways(now);
        self.end_test_start();
        self.actions.push_back(Action::ApplySettings { generation: id });
        self.report(Notice::Reloaded { generation: id, workers: self.size().wanted });
    }

    pub(super) fn report_start(&mut self) {
        let is_starting = self.phase == Phase::Starting;
        if is_starting && self.has_served && self.is_complete() && self.has_gateways(self.current) {
            self.phase = Phase::Running;
            self.actions.push_back(Action::ApplySettings { generation: self.current });
            self.report(Notice::Started { workers: self.size().wanted });
        }
    }

    /// Ends templates that will fork no more, once they have reaped their last worker.
    pub(super) fn remove_old_generations(&mut self) {
        for id in self.generation_ids() {
            let is_current = id == self.current;
            let wanted = self.is_candidate(id) || is_current && !matches!(self.phase, Phase::Exiting { .. });
            if !wanted && self.workers_of(id).is_empty() && self.runs.values().all(|it| it.generation != id) {
                self.kill_template(id);
                self.generations.retain(|&key, it| key != id || is_current || !it.is_gone());
            }
        }
    }

    pub(super) fn generation_ids(&self) -> Vec<GenerationId> {
        self.generations.keys().copied().collect()
    }
}
