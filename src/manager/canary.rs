//! During a canary's trial: counting what each generation does, and giving the canary its share of requests.
//!
//! The kernel gives each request to the worker that slept last, so under a light load one side would get them
//! all. At each sample the manager draws lots, and wakes an idle worker of the side that wins. That worker
//! goes back to sleep, and is then the first in line.

use std::collections::BTreeMap;
use std::time::Duration;

use super::PoolView;
use super::children::Child;
use super::policy::{Comparison, Counts, Event, GenerationId, Trial};
use crate::clock::MonoTime;
use crate::ipc::{Activity, ChildId, ProgramFailure};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);

/// Call [`check`](Self::check) whenever the [`deadline`](Self::deadline) has come.
#[derive(Default)]
pub(super) struct TrialMonitor {
    /// The generation whose trial the other fields describe.
    generation: Option<GenerationId>,
    /// What the old generation's workers had done before the trial.
    before: BTreeMap<ChildId, Counts>,
    of_exited_workers: Comparison,
    next_check: MonoTime,
}

impl TrialMonitor {
    pub(super) fn deadline(&self, trial: Option<Trial>) -> MonoTime {
        match trial {
            None => MonoTime::NEVER,
            Some(trial) if self.generation == Some(trial.generation) => self.next_check,
            Some(_) => MonoTime::PAST,
        }
    }

    /// Returns the counts, for the policy to judge.
    pub(super) fn check(&mut self, pool: PoolView<'_>, now: MonoTime) -> Option<Event> {
        let trial = pool.policy.trial()?;
        let workers = || pool.children.iter().filter(|child| child.number().is_some());
        if self.generation != Some(trial.generation) {
            let old = workers().filter(|worker| worker.generation != trial.generation);
            let before = old.map(|worker| (worker.id, totals(worker))).collect();
            *self = Self { generation: Some(trial.generation), before, ..Self::default() };
        }
        let mut comparison = self.of_exited_workers;
        let stuck_by = now - trial.until.since(trial.began) / 2;
        for worker in workers() {
            let is_stuck =
                |&&(_, started): &&(String, MonoTime)| trial.began <= started && started < stuck_by;
            let stuck = worker.requests().iter().filter(is_stuck).count() as u64;
            self.add(&mut comparison, worker, Counts { stuck, ..totals(worker) }, pool.policy.generation());
        }
        // A canary that has just failed a request waits for its turn, and the policy must judge that first.
        if comparison.new.errors == trial.comparison.new.errors {
            give_turn(pool, trial.generation, comparison);
        }
        self.next_check = now + SAMPLE_INTERVAL.max(MonoTime::now().since(now) * 10).min(SAMPLE_INTERVAL * 5);
        Some(Event::TrialCounted { generation: trial.generation, comparison })
    }

    /// Keeps the counts of a worker that has ended for `reason`, as the status names it.
    pub(super) fn record_exit(&mut self, worker: &Child, reason: Option<&str>, current: GenerationId) {
        let exit = Counts {
            crashes: (reason == Some("crash")).into(),
            timeouts: (reason == Some("request_timeout")).into(),
            ..Counts::default()
        };
        let mut comparison = self.of_exited_workers;
        self.add(&mut comparison, worker, totals(worker).combine(exit, u64::saturating_add), current);
        self.of_exited_workers = comparison;
    }

    fn add(&self, comparison: &mut Comparison, worker: &Child, counts: Counts, current: GenerationId) {
        let side = match worker.generation {
            generation if Some(generation) == self.generation => &mut comparison.new,
            generation if generation == current => &mut comparison.old,
            _ => return,
        };
        let before = self.before.get(&worker.id).copied().unwrap_or_default();
        *side = side.combine(counts.combine(before, u64::saturating_sub), u64::saturating_add);
    }
}

fn totals(worker: &Child) -> Counts {
    let of_slots = worker.slots.iter().map(|slot| {
        let responses @ [.., errors] = slot.responses();
        Counts {
            responses: responses.into_iter().fold(0, u64::saturating_add),
            errors,
            crashes: slot
                .failures(ProgramFailure::Crash)
                .saturating_add(slot.failures(ProgramFailure::Start)),
            timeouts: slot.failures(ProgramFailure::Timeout),
            stuck: 0,
        }
    });
    of_slots.fold(Counts::default(), |sum, counts| sum.combine(counts, u64::saturating_add))
}

fn give_turn(pool: PoolView<'_>, canary: GenerationId, comparison: Comparison) {
    let old_workers = pool.children.serving_workers().filter(|worker| worker.generation != canary).count();
    let is_canarys_turn = fastrand::f64() < comparison.canary_chance(old_workers);
    let last_used = |worker: &Child| {
        worker.slots.iter().filter(|slot| slot.activity() == Activity::Idle).map(|slot| slot.ended()).max()
    };
    let side =
        pool.children.serving_workers().filter(|worker| (worker.generation == canary) == is_canarys_turn);
    // The worker that was used last is the least likely to be on standby.
    let idle = side.rev().filter_map(|worker| Some((last_used(worker)?, worker)));
    if let Some((_, worker)) = idle.max_by_key(|&(at, _)| at) {
        worker.wake();
    }
}
