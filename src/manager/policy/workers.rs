//! Keeping a generation at strength: starting, replacing and ending workers.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use humantime::format_duration;

use super::{
    Backoff, Cause, GenerationId, KILL_PATIENCE, Notice, Order, Outcome, Phase, Policy, Template, Why,
};
use crate::clock::Moment;
use crate::ipc::message::{Duty, Wear, WorkerId};

/// How many workers of a generation start at once. More orders would not fit in its template's channel.
const STARTING_LIMIT: usize = 128;

#[derive(Clone, Copy, Debug)]
pub(super) struct Worker {
    pub(super) generation: GenerationId,
    pub(super) number: u32,
    pub(super) life: Life,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Life {
    Starting {
        deadline: Moment,
    },
    /// It waits for the rest of a candidate generation, or for the first gateway.
    Ready,
    Serving {
        expires: Moment,
        worn: Option<Wear>,
    },
    Retiring {
        deadline: Moment,
    },
    Killed {
        deadline: Moment,
    },
}

/// How many worn workers of a generation are replaced at a time.
pub(super) fn recycle_limit(processes: u32) -> usize {
    (processes as usize / 4).max(1)
}

impl Policy {
    pub(super) fn lives(&self) -> Vec<(WorkerId, Life)> {
        self.workers.iter().map(|(&id, worker)| (id, worker.life)).collect()
    }

    pub(super) fn members(&self, generation: GenerationId) -> Vec<WorkerId> {
        self.workers.iter().filter(|(_, worker)| worker.generation == generation).map(|(&id, _)| id).collect()
    }

    /// The numbers of the workers of `generation` whose life is `such`.
    fn numbers(&self, generation: GenerationId, such: impl Fn(Life) -> bool) -> impl Iterator<Item = u32> {
        self.workers
            .values()
            .filter(move |it| it.generation == generation && such(it.life))
            .map(|it| it.number)
    }

    /// Whether a worker of the current generation serves under every number.
    pub(super) fn is_complete(&self) -> bool {
        let serving: BTreeSet<_> =
            self.numbers(self.current, |life| matches!(life, Life::Serving { .. })).collect();
        self.generations.get(&self.current).is_some_and(|generation| generation.roster.is_subset(&serving))
    }

    fn set_life(&mut self, id: WorkerId, life: Life) {
        self.workers.entry(id).and_modify(|worker| worker.life = life);
        // It may have a new deadline.
        self.deadline = Moment::PAST;
    }

    pub(super) fn worker_ready(&mut self, id: WorkerId, now: Moment) {
        let Some(&Worker { generation, life: Life::Starting { .. }, .. }) = self.workers.get(&id) else {
            return;
        };
        if self.is_candidate(generation) {
            return self.set_life(id, Life::Ready);
        }
        if self.has_served {
            self.admit_worker(id, now);
        } else {
            self.set_life(id, Life::Ready);
        }
        if std::mem::take(&mut self.worker_backoff).failures > 0 {
            self.report(Notice::WorkersRecovered);
        }
    }

    /// A gateway that cannot start ends the pool, so no worker may have taken a request by then.
    pub(super) fn admit_first_workers(&mut self, now: Moment) {
        if !self.has_served && self.has_gateways(self.current) {
            for id in self.members(self.current) {
                if self.workers.get(&id).is_some_and(|worker| worker.life == Life::Ready) {
                    self.admit_worker(id, now);
                }
            }
        }
    }

    pub(super) fn admit_worker(&mut self, id: WorkerId, now: Moment) {
        let age = self.plan().max_age;
        let jitter = Duration::from_nanos(self.random.u64(..=(Moment::PAST + age).0 / 10));
        self.set_life(id, Life::Serving { expires: now.limit(age - jitter), worn: None });
        self.has_served = true;
        self.orders.push_back(Order::Admit { worker: id });
    }

    pub(super) fn worker_worn(&mut self, id: WorkerId, wear: Wear) {
        if let Some(Worker { life: Life::Serving { worn, .. }, .. }) = self.workers.get_mut(&id)
            && !matches!(worn, Some(Wear::Asked | Wear::Stuck | Wear::ThreadFailed))
        {
            *worn = Some(wear);
        }
    }

    /// A recycled worker may take its time over its last request, but not over its exit. One that leaves
    /// unasked is replaced without waiting for that.
    pub(super) fn worker_leaving(&mut self, id: WorkerId, now: Moment) {
        let latest = now + self.plan().die_timeout;
        match self.workers.get(&id).map(|worker| worker.life) {
            Some(Life::Retiring { deadline }) => {
                self.set_life(id, Life::Retiring { deadline: latest.min(deadline) })
            }
            Some(Life::Serving { .. }) => self.set_life(id, Life::Retiring { deadline: latest }),
            _ => {}
        }
    }

    pub(super) fn retire_worker(&mut self, id: WorkerId, cause: Cause, deadline: Moment) {
        self.set_life(id, Life::Retiring { deadline });
        self.orders.push_back(Order::Retire { worker: id, cause });
    }

    /// Ends a worker if it was never admitted.
    pub(super) fn discard_worker(&mut self, id: WorkerId, now: Moment) {
        if let Some(Worker { life: Life::Starting { .. } | Life::Ready, .. }) = self.workers.get(&id) {
            self.set_life(id, Life::Retiring { deadline: now + self.plan().die_timeout });
            self.orders.push_back(Order::Discard { worker: id });
        }
    }

    pub(super) fn kill_worker(&mut self, id: WorkerId, why: Why, now: Moment) {
        let Some(&worker) = self.workers.get(&id).filter(|it| !matches!(it.life, Life::Killed { .. })) else {
            return;
        };
        self.set_life(id, Life::Killed { deadline: now + KILL_PATIENCE });
        self.orders.push_back(Order::Kill { worker: id, why });
        if why == Why::DieTimeout && !self.is_open() {
            self.overdue += 1;
        }
        let limit =
            self.generations.get(&worker.generation).map(|it| it.plan.start_timeout).unwrap_or_default();
        let reason = match why {
            Why::StartTimeout => {
                format!("was not ready within the start timeout ({})", format_duration(limit))
            }
            _ => "had to be killed".into(),
        };
        self.worker_lost(worker, &reason, now);
    }

    pub(super) fn worker_gone(&mut self, id: WorkerId, reason: String, now: Moment) {
        if let Some(worker) = self.workers.remove(&id) {
            self.worker_lost(worker, &reason, now);
        }
    }

    /// A worker that had served is simply missing now; one that had not is a sign of trouble.
    fn worker_lost(&mut self, worker: Worker, reason: &str, now: Moment) {
        if !matches!(worker.life, Life::Starting { .. } | Life::Ready)
            || matches!(self.phase, Phase::Killing { .. })
        {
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
        } else if self.numbers(self.current, |life| is_starting(life) || life == Life::Ready).next().is_none()
        {
            return self.kill_all(Outcome::CannotStart { reason }, now);
        }
        self.worker_backoff.fail(now);
        self.last_failed = worker.number;
    }

    pub(super) fn expire_workers(&mut self, now: Moment) {
        for id in self.workers.keys().copied().collect::<Vec<_>>() {
            let Some(&Worker { generation, life, .. }) = self.workers.get(&id) else { continue };
            match life {
                Life::Starting { deadline } if self.is_due(deadline, now) => {
                    self.kill_worker(id, Why::StartTimeout, now)
                }
                Life::Serving { expires, worn: None } if self.is_due(expires, now) => {
                    self.worker_worn(id, Wear::Age)
                }
                Life::Retiring { deadline } if self.is_due(deadline, now) => {
                    self.kill_worker(id, Why::DieTimeout, now)
                }
                // Its template should have reported it. Without that template, the manager reaps it.
                Life::Killed { deadline } if self.is_due(deadline, now) => {
                    self.set_life(id, Life::Killed { deadline: Moment::NEVER });
                    self.template_failed(generation, "stopped answering".into(), now);
                }
                _ => {}
            }
        }
    }

    /// Retires each old or worn worker whose replacement is serving.
    pub(super) fn retire_replaced(&mut self, now: Moment) {
        let (die_timeout, complete) = (self.plan().die_timeout, self.is_complete());
        let roster =
            self.generations.get(&self.current).map(|current| current.roster.clone()).unwrap_or_default();
        let mut covered = BTreeSet::new();
        // Newest first: a replacement can be worn itself by now, and still replaces an older worker. An old
        // generation goes on forking while the next one starts, so ids alone do not give that order.
        let mut workers: Vec<_> = self.workers.iter().map(|(&id, &worker)| (id, worker)).collect();
        workers.sort_by_key(|&(id, worker)| Reverse((worker.generation, id)));
        for (id, Worker { generation, number, life }) in workers {
            let (is_current, is_wanted) = (generation == self.current, roster.contains(&number));
            let Life::Serving { worn, .. } = life else {
                if is_current && !is_wanted {
                    self.discard_worker(id, now);
                }
                continue;
            };
            let cause = match worn {
                // During a stop, a worker's own signal is only the one sent to the whole process group.
                Some(Wear::Asked) if self.is_open() => Cause::Worn(Wear::Asked),
                Some(wear @ (Wear::Stuck | Wear::ThreadFailed)) => Cause::Worn(wear),
                _ if !is_current && (covered.contains(&number) || !is_wanted && complete) => Cause::Outdated,
                _ if !is_current => continue,
                _ if !is_wanted => Cause::Surplus,
                _ if covered.insert(number) => continue,
                worn => worn.map_or(Cause::Surplus, Cause::Worn),
            };
            // Recycling, shrinking and a lost template are no reason to cut a request short.
            let may_finish = generation >= self.reloaded && cause != Cause::Worn(Wear::Asked);
            self.retire_worker(id, cause, if may_finish { Moment::NEVER } else { now + die_timeout });
        }
        if complete {
            // Workers that were being recycled when their generation ended are now just old.
            let (reloaded, latest) = (self.reloaded, now + die_timeout);
            for worker in self.workers.values_mut().filter(|worker| worker.generation < reloaded) {
                if worker.life == (Life::Retiring { deadline: Moment::NEVER }) {
                    worker.life = Life::Retiring { deadline: latest };
                    self.deadline = Moment::PAST;
                }
            }
        }
    }

    pub(super) fn start_workers(&mut self, now: Moment) {
        self.fill(self.current, self.worker_backoff, now);
        if let Some(candidate) = self.candidate {
            self.fill(candidate.id, Backoff::default(), now);
        }
    }

    fn fill(&mut self, id: GenerationId, backoff: Backoff, now: Moment) {
        let Some(plan) =
            self.generations.get(&id).filter(|it| it.template == Template::Ready).map(|it| it.plan)
        else {
            return;
        };
        let mut wanted = self.vacancies(id);
        let mut limit = STARTING_LIMIT;
        if backoff.failures > 0 {
            // One at a time, taking turns, in case it is one number that cannot start.
            limit = 1;
            wanted.sort_by_key(|&number| (number <= self.last_failed, number));
        }
        wanted.truncate(limit.saturating_sub(self.numbers(id, is_starting).count()));
        for number in wanted {
            let Some(generation) = self.generations.get(&id) else { return };
            let is_replacement = number <= generation.started;
            let next_start = if is_replacement { Moment::PAST } else { generation.next_start };
            if !self.is_due(next_start.max(backoff.until), now) {
                continue;
            }
            if let Some(generation) = self.generations.get_mut(&id).filter(|_| !is_replacement) {
                generation.started = number;
                generation.next_start = if number < plan.processes { now + plan.start_delay } else { now };
            }
            self.last_worker.0 += 1;
            let deadline = now.limit(plan.start_timeout);
            self.deadline = self.deadline.min(deadline);
            self.workers.insert(
                self.last_worker,
                Worker { generation: id, number, life: Life::Starting { deadline } },
            );
            self.orders.push_back(Order::StartWorker {
                worker: self.last_worker,
                generation: id,
                duty: Duty::Serve { number },
            });
        }
    }

    /// The numbers that need a new worker: those that have none, then some whose worker is worn.
    fn vacancies(&self, id: GenerationId) -> Vec<u32> {
        let Some(generation) = self.generations.get(&id) else { return Vec::new() };
        let processes = generation.size().wanted;
        let is_fresh =
            |life| matches!(life, Life::Starting { .. } | Life::Ready | Life::Serving { worn: None, .. });
        let fresh: BTreeSet<_> = self.numbers(id, is_fresh).collect();
        // Oldest first.
        let worn: Vec<_> =
            self.numbers(id, |life| matches!(life, Life::Serving { worn: Some(_), .. })).collect();
        let (under_way, waiting): (Vec<u32>, Vec<u32>) =
            worn.iter().partition(|number| fresh.contains(number));
        let missing = generation
            .roster
            .iter()
            .copied()
            .filter(|number| !fresh.contains(number) && !worn.contains(number));
        // Recycled workers can be slow to finish. No more than a pool's worth of them may pile up.
        let retiring = self.numbers(id, |life| matches!(life, Life::Retiring { .. })).count();
        let room = recycle_limit(processes).min((processes as usize).saturating_sub(retiring));
        let room = if self.is_open() { room.saturating_sub(under_way.len()) } else { 0 };
        missing.chain(waiting.into_iter().take(room)).collect()
    }
}

fn is_starting(life: Life) -> bool {
    matches!(life, Life::Starting { .. })
}
