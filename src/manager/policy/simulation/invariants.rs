//! What must hold at every step of a history.

use super::*;

impl World {
    /// The admitted workers, with their numbers.
    pub(super) fn serving(&self) -> impl Iterator<Item = (ChildId, u32, GenerationId)> {
        self.children.iter().filter_map(|(&id, child)| match (child.kind, child.order) {
            (ChildKind::Worker { number }, Order::Admitted) => Some((id, number, child.generation)),
            _ => None,
        })
    }

    pub(super) fn count(&self, predicate: impl Fn(&Child) -> bool) -> usize {
        self.children.values().filter(|child| predicate(child)).count()
    }

    pub(super) fn count_current(&self, kind: ChildKind, predicate: impl Fn(&Child) -> bool) -> usize {
        self.count(|child| child.kind == kind && child.generation == self.policy.current && predicate(child))
    }

    /// How many of the current generation serve as this kind.
    pub(super) fn count_serving(&self, kind: ChildKind) -> usize {
        let order = if kind.speaks_http() { Order::Admitted } else { Order::None };
        self.count_current(kind, |child| child.order == order)
    }

    /// A generation that is reported as serving has its settings in effect, and can be reached over HTTP.
    pub(super) fn check_announced_generation(&self) {
        assert_eq!(self.applied, Some(self.policy.generation()), "its settings are not in effect");
        for &kind in self.services.iter().filter(|kind| kind.speaks_http()) {
            let is_closed = kind == GATEWAY && self.is_http_drained;
            assert!(is_closed || self.count_serving(kind) == 1, "the pool was announced without {kind:?}");
        }
    }

    /// No worker or gateway retires before its replacement is serving.
    pub(super) fn check_retirement(&self, worker: ChildId, reason: RetireReason) {
        let Child { kind, generation, .. } = self.children[&worker];
        let current = self.policy.generation();
        if kind == GATEWAY && !self.is_http_drained {
            let has_successor = self.count_current(GATEWAY, |child| child.is_ready) > 0;
            assert!(has_successor, "the gateway was retired for {reason:?} with nobody to take over");
        }
        if kind == ChildKind::Supervisor {
            let is_its_worker =
                |it: &Child| it.generation == generation && matches!(it.kind, ChildKind::Worker { .. });
            assert!(
                !self.children.values().any(is_its_worker),
                "a supervisor was retired before its workers"
            );
        }
        let ChildKind::Worker { number } = kind else { return };
        let mut newer = self.serving().filter(|&(id, _, other)| (other, id) > (generation, worker));
        let is_replaced = newer.any(|(_, other, its)| other == number && its == current.max(generation));
        let is_dropped_canary = generation > current && !self.policy.is_candidate(generation);
        let successors = self.serving().filter(|&(_, _, generation)| generation == current).count();
        let is_desired = self.policy.generations[&current].desired.contains(&number);
        let holds = match reason {
            RetireReason::Stop => self.stopped_at.is_some(),
            RetireReason::Outdated => {
                is_dropped_canary || is_replaced || successors >= self.policy.size().wanted as usize
            }
            RetireReason::Recycle(reason) => is_replaced || reason.is_urgent(),
            RetireReason::Surplus => is_replaced || !is_desired,
        };
        assert!(holds, "worker {number} was retired for {reason:?} with nobody to take over");
    }

    pub(super) fn check_counts(&self) {
        let size = self.policy.size();
        let is_loaded = size.wanted > 0 || self.policy.has_served;
        assert!(!is_loaded || size.min <= size.wanted && size.wanted <= size.max.max(1), "{size:?}");
        let current = self.policy.generation();
        let is_working = |child: &Child| child.generation == current && child.order != Order::Exit;
        let working = self.count(|child| matches!(child.kind, ChildKind::Worker { .. }) && is_working(child));
        // Replacements that were under way when the pool shrank may be more than its new share.
        let limit = size.wanted as usize + recycle_limit(size.max.max(8));
        assert!(working <= limit, "{working} workers for {size:?}");
        assert!(self.count(|child| matches!(child.kind, ChildKind::Task { .. })) <= TASK_LIMIT as usize);
        for (_, number, generation) in self.serving().filter(|&(_, _, generation)| generation > current) {
            let is_on_trial = self.policy.trial().is_some_and(|trial| trial.generation == generation);
            assert!(is_on_trial && number == 1, "worker {number} of {generation} serves outside a trial");
        }
        for &kind in &self.services {
            let alive = self.count(|child| child.kind == kind && is_working(child));
            assert!(alive <= 1, "{alive} processes are of the kind {kind:?}");
        }
    }
}
