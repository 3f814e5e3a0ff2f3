//! How many workers to have: growing on demand, shrinking when idle, and resizing by hand.

use super::{Backoff, ClientId, Generation, Notice, Policy, PoolState, STOPPING, Size};
use crate::ipc::ChildId;

impl Generation {
    pub(super) fn size(&self) -> Size {
        let min = self.manual_size.unwrap_or(self.config.processes);
        let max = if self.is_elastic() { self.config.max_processes.max(min) } else { min };
        Size { min, wanted: self.desired.len() as u32, max }
    }

    fn is_elastic(&self) -> bool {
        self.config.max_processes > self.config.processes
    }

    /// Sets a new generation's size as near to that of the old one as its bounds allow.
    pub(super) fn set_initial_size(&mut self, old_size: u32) {
        let Size { min, max, .. } = self.size();
        let wanted = old_size.min(max).max(min);
        self.resize(wanted.max(1));
        self.is_test_start = wanted == 0;
    }

    /// Adds the lowest free numbers, or drops the highest.
    fn resize(&mut self, wanted: u32) {
        while self.desired.len() > wanted as usize {
            self.desired.pop_last();
        }
        let free = (1..).filter(|number| !self.desired.contains(number));
        let added: Vec<_> = free.take(wanted as usize - self.desired.len()).collect();
        self.desired.extend(added);
    }
}

impl Policy {
    pub(in crate::manager) fn size(&self) -> Size {
        self.current().map(Generation::size).unwrap_or_default()
    }

    pub(super) fn scale(&mut self, workers: u32, client: Option<ClientId>) {
        let limit = self.config().scale_limit;
        let too_many = format!("{workers} is too many; the maximum is {limit}");
        let is_fixed = self.current().is_some_and(|current| !current.is_elastic());
        let refusal = match workers {
            _ if workers > limit => Some(too_many.as_str()),
            _ if !self.is_accepting() => Some(STOPPING),
            _ if !self.has_served => Some("the pool is still starting"),
            0 if is_fixed => Some("without --max-processes, a pool of 0 would never serve a request"),
            _ => None,
        };
        if let Some(reason) = refusal {
            return self.report(Notice::Scaled { client, outcome: Err(reason.into()) });
        }
        self.report_size();
        for (earlier, size) in std::mem::take(&mut self.scaling) {
            if earlier.is_some() && size == workers {
                self.scaling.push((earlier, size));
            } else if earlier.is_some() {
                let reason = format!("a later command asked for {workers} before the pool had {size}");
                self.report(Notice::Scaled { client: earlier, outcome: Err(reason) });
            }
        }
        self.scaling.push((client, workers));
        if workers == 0 {
            // No worker would ever start and clear the backoff.
            self.worker_backoff = Backoff::default();
        }
        self.generations.entry(self.current).and_modify(|current| {
            current.manual_size = Some(workers);
            current.is_test_start = false;
            current.resize(workers);
        });
        // A candidate that has not sent its settings yet takes the size over when it does.
        let candidate = self.candidate.and_then(|candidate| self.generations.get_mut(&candidate.id));
        let Some(candidate) = candidate else { return };
        if !candidate.desired.is_empty() && (workers > 0 || candidate.is_elastic()) {
            candidate.manual_size = Some(workers);
            candidate.set_initial_size(workers);
        }
    }

    /// Taking a worker from a pool that has grown by itself must not raise its minimum size.
    pub(super) fn remove_worker(&mut self, idlest: Option<ChildId>) {
        let Size { min, wanted, .. } = self.size();
        match idlest {
            Some(worker) if wanted > min && self.state() != PoolState::Stopping => {
                self.shrink(worker);
                self.report(Notice::Scaled { client: None, outcome: Ok(self.size().wanted) });
            }
            _ => self.scale(wanted.saturating_sub(1), None),
        }
    }

    pub(super) fn report_size(&mut self) {
        if self.scaling.is_empty() {
            return;
        }
        let outcome = if !self.is_accepting() {
            Err(STOPPING.into())
        } else if self.is_complete() {
            Ok(self.size().wanted)
        } else if self.is_failing() {
            Err("new workers are failing to start; the pool keeps trying".into())
        } else {
            return;
        };
        for (client, _) in std::mem::take(&mut self.scaling) {
            self.report(Notice::Scaled { client, outcome: outcome.clone() });
        }
    }

    /// Workers that are still starting count toward the demand.
    pub(super) fn grow(&mut self, workers: u32) {
        let own = self.workers.values().filter(|worker| !self.is_candidate(worker.generation));
        let serving = own.filter(|worker| worker.state.is_serving()).count() as u32;
        let Some(current) = self.generations.get_mut(&self.current) else { return };
        if !current.desired.is_empty() || self.has_served {
            let Size { wanted, max, .. } = current.size();
            current.resize(serving.min(wanted).saturating_add(workers).min(max).max(wanted));
            current.is_test_start = false;
        }
    }

    pub(super) fn shrink(&mut self, id: ChildId) {
        let Size { min, wanted, .. } = self.size();
        // A canary needs an old worker to be compared with.
        let min = min.max(self.trial().is_some().into());
        let Some(worker) = self.workers.get(&id) else { return };
        let Some(current) = self.generations.get_mut(&self.current) else { return };
        let is_served = |number| self.workers.values().any(|it| it.number == number && it.state.is_serving());
        if worker.generation == self.current && worker.state.is_serving() && wanted > min {
            // A worker that serves is worth more than one that is slow to start, or cannot.
            let vacant = current.desired.iter().copied().rfind(|&number| !is_served(number));
            current.desired.remove(&vacant.unwrap_or(worker.number));
        }
    }

    /// Retires the only worker of an on-demand pool, now that it has shown that the program starts.
    pub(super) fn end_test_start(&mut self) {
        let has_passed = self.is_complete();
        let Some(current) = self.generations.get_mut(&self.current) else { return };
        if current.is_test_start && has_passed {
            current.is_test_start = false;
            current.desired.clear();
            self.tick_again();
        }
    }
}
