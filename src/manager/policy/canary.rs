//! A reload's trial: one worker of the new generation serves beside the old one before the rest start.

use super::RetireReason::{Outdated, Recycle};
use super::{Candidate, Comparison, GenerationId, Notice, Phase, Policy, Purpose, Worker, WorkerState};
use crate::clock::MonoTime;

/// The number of the worker that is tried.
pub(super) const CANARY_NUMBER: u32 = 1;

/// A trial lasts from the canary's admission until its generation takes over or is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Trial {
    pub(crate) generation: GenerationId,
    pub(crate) began: MonoTime,
    pub(crate) until: MonoTime,
    pub(crate) comparison: Comparison,
    /// The time is up, and the rest of the generation is starting.
    has_passed: bool,
}

impl Policy {
    pub(in crate::manager) fn trial(&self) -> Option<Trial> {
        self.candidate?.trial
    }

    /// Whether `generation` may have no worker but its canary. With no old generation that is complete and
    /// can replace its workers, there is nothing to fall back on.
    pub(super) fn is_held_back(&self, generation: GenerationId) -> bool {
        let is_reloaded = self.is_candidate(generation) && self.is_reloading();
        is_reloaded
            && self.generations.get(&generation).is_some_and(|it| !it.config.canary.is_zero())
            && self.candidate.is_some_and(|candidate| candidate.has_fallback)
            && !self.trial().is_some_and(|trial| trial.has_passed)
    }

    pub(super) fn has_fallback(&self) -> bool {
        self.phase != Phase::Starting && self.current().is_some_and(|current| current.template.is_alive())
    }

    pub(super) fn trial_counted(&mut self, generation: GenerationId, comparison: Comparison, now: MonoTime) {
        let trial = self.candidate.as_mut().and_then(|candidate| candidate.trial.as_mut());
        let Some(trial) = trial.filter(|trial| trial.generation == generation) else { return };
        trial.comparison = comparison;
        if comparison.is_new_worse(false) {
            self.fail_trial(comparison, now);
        }
    }

    fn fail_trial(&mut self, comparison: Comparison, now: MonoTime) {
        self.fail_candidate(
            format!("the canary failed more often than the old generation ({comparison})"),
            now,
        );
    }

    pub(super) fn reconcile_canary(&mut self, now: MonoTime) {
        let Some(Candidate { id, purpose: Purpose::Reload, .. }) = self.candidate else { return };
        let has_fallback = self.has_fallback();
        if let Some(candidate) = &mut self.candidate {
            candidate.has_fallback &= has_fallback;
        }
        if self.trial().is_none() && self.is_held_back(id) && self.has_gateways(id) {
            self.begin_trial(id, now);
        }
        let Some(trial) = self.trial() else { return };
        self.replace_canary(id, now);
        if !trial.has_passed && self.is_due(trial.until, now) {
            self.end_trial(trial, now);
        }
    }

    fn begin_trial(&mut self, generation: GenerationId, now: MonoTime) {
        let Some(config) = self.generations.get(&generation).map(|it| it.config) else { return };
        if self.ready_workers(generation).is_empty() {
            return;
        }
        let (until, comparison) = (now + config.canary, Comparison::default());
        self.set_trial(Trial { generation, began: now, until, comparison, has_passed: false });
        // A pool that has shrunk to nothing needs an old worker to compare with.
        if self.size().wanted == 0 {
            self.grow(1);
        }
        let start_limit =
            config.start_timeout.saturating_add(config.start_delay.saturating_mul(config.processes));
        self.report(Notice::TrialBegan { generation, duration: config.canary, start_limit });
    }

    fn end_trial(&mut self, trial: Trial, now: MonoTime) {
        let Trial { generation, comparison, .. } = trial;
        if comparison.is_new_worse(true) {
            return self.fail_trial(comparison, now);
        }
        self.set_trial(Trial { has_passed: true, ..trial });
        // The pool may have grown or shrunk meanwhile.
        let size = self.size().wanted;
        self.generations.entry(generation).and_modify(|it| it.set_initial_size(size));
        self.report(Notice::TrialPassed { generation, comparison });
    }

    fn set_trial(&mut self, trial: Trial) {
        if let Some(candidate) = &mut self.candidate {
            candidate.trial = Some(trial);
        }
        self.tick_again();
    }

    /// Admits the canary, or its replacement, and retires one that is due for recycling.
    fn replace_canary(&mut self, generation: GenerationId, now: MonoTime) {
        let mut has_successor = false;
        for id in self.workers_of(generation).into_iter().rev() {
            let Some(&Worker { number: CANARY_NUMBER, state, .. }) = self.workers.get(&id) else { continue };
            match state {
                WorkerState::Ready => self.admit_worker(id, now),
                WorkerState::Serving { recycle: Some(reason), .. } if has_successor || reason.is_urgent() => {
                    self.retire_worker(id, Recycle(reason), MonoTime::NEVER);
                    continue;
                }
                WorkerState::Serving { .. } => {}
                _ => continue,
            }
            has_successor = true;
        }
    }

    /// Ends the canary of a generation that is dropped. It has the die timeout for its requests in flight.
    pub(super) fn retire_canary(&mut self, generation: GenerationId, now: MonoTime) {
        let deadline = now + self.config().die_timeout;
        for id in self.workers_of(generation) {
            match self.workers.get(&id).map(|worker| worker.state) {
                Some(WorkerState::Serving { .. }) => self.retire_worker(id, Outdated, deadline),
                Some(WorkerState::Retiring { deadline: MonoTime::NEVER }) => {
                    self.set_worker_state(id, WorkerState::Retiring { deadline })
                }
                _ => {}
            }
        }
    }
}
