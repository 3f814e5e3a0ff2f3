//! How many workers to have: growing on demand, shrinking when idle, and resizing by hand.

use super::{Backoff, ClientId, Generation, Notice, Policy, Size, WorkerState};
use crate::ipc::message::ChildId;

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
        self.is_on_trial = wanted == 0;
    }

    /// Adds the lowest free numbers, or drops the highest.
    fn resize(&mut self, wanted: u32) {
        while self.desired.len() > wanted as usize {
            self.desired.pop_last();
        }
        let free: Vec<_> = (1..)
            .filter(|number| !self.desired.contains(number))
            .take(wanted as usize - self.desired.len())
            .collect();
        self.desired.extend(free);
    }
}

impl Policy {
    pub(in crate::manager) fn size(&self) -> Size {
        self.generations.get(&self.current).map(Generation::size).unwrap_or_default()
    }

    pub(super) fn scale(&mut self, workers: u32, client: Option<ClientId>) {
        let refusal = match self.generations.get(&self.current) {
            _ if !self.is_open() => Some("the pool is stopping"),
            _ if !self.has_served => Some("the pool is still starting"),
            Some(current) if workers == 0 && !current.is_elastic() => {
                Some("without --max-processes, a pool of 0 would never answer")
            }
            _ => None,
        };
        if let Some(reason) = refusal {
            return self.report(Notice::Scaled { client, outcome: Err(reason.into()) });
        }
        self.announce_size();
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
            // No worker would ever start to clear it.
            self.worker_backoff = Backoff::default();
        }
        self.generations.entry(self.current).and_modify(|current| {
            (current.manual_size, current.is_on_trial) = (Some(workers), false);
            current.resize(workers);
        });
        // One that has not sent its settings yet takes the size over when it does.
        let candidate = self.candidate.and_then(|candidate| self.generations.get_mut(&candidate.id));
        if let Some(candidate) =
            candidate.filter(|it| !it.desired.is_empty() && (workers > 0 || it.is_elastic()))
        {
            candidate.manual_size = Some(workers);
            candidate.set_initial_size(workers);
        }
    }

    pub(super) fn announce_size(&mut self) {
        let outcome = match () {
            () if self.scaling.is_empty() => return,
            () if !self.is_open() => Err("the pool is stopping".into()),
            () if self.is_complete() => Ok(self.size().wanted),
            () if self.worker_backoff.failures + self.recovery_backoff.failures > 0 => {
                Err("new workers are failing to start; the pool keeps trying".into())
            }
            () => return,
        };
        for (client, _) in std::mem::take(&mut self.scaling) {
            self.report(Notice::Scaled { client, outcome: outcome.clone() });
        }
    }

    /// Workers that are on their way count toward the demand.
    pub(super) fn grow(&mut self, workers: u32) {
        let serving = self
            .workers
            .values()
            .filter(|worker| matches!(worker.state, WorkerState::Serving { .. }))
            .count() as u32;
        if let Some(current) = self
            .generations
            .get_mut(&self.current)
            .filter(|current| !current.desired.is_empty() || self.has_served)
        {
            let Size { wanted, max, .. } = current.size();
            current.resize(serving.min(wanted).saturating_add(workers).min(max).max(wanted));
            current.is_on_trial = false;
        }
    }

    pub(super) fn shrink(&mut self, id: ChildId) {
        let Size { min, wanted, .. } = self.size();
        let is_surplus = |worker: &&super::Worker| {
            worker.generation == self.current
                && matches!(worker.state, WorkerState::Serving { .. })
                && wanted > min
        };
        let is_served = |number: u32| {
            self.workers
                .values()
                .any(|it| it.number == number && matches!(it.state, WorkerState::Serving { .. }))
        };
        if let (Some(worker), Some(current)) =
            (self.workers.get(&id).filter(is_surplus), self.generations.get_mut(&self.current))
        {
            // A worker that serves is worth more than one that is slow to start, or cannot.
            let vacant = current.desired.iter().copied().rfind(|&number| !is_served(number));
            current.desired.remove(&vacant.unwrap_or(worker.number));
        }
    }

    /// Lets the only worker of an on-demand pool go, now that it has shown that the program starts.
    pub(super) fn end_trial(&mut self) {
        let has_passed = self.is_complete();
        if let Some(current) =
            self.generations.get_mut(&self.current).filter(|current| current.is_on_trial && has_passed)
        {
            current.is_on_trial = false;
            current.desired.clear();
            self.deadline = crate::clock::MonoTime::PAST;
        }
    }
}
