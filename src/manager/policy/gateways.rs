//! Services that speak HTTP. Unlike others they can fail to start, on a bad certificate or site, so a
//! generation takes over only when they are ready.

use std::time::Duration;

use super::tasks::{Run, RunState};
use super::{
    Action, Generation, GenerationId, KillReason, Outcome, Phase, Policy, RetireReason, Task, TemplateState,
};
use crate::clock::MonoTime;
use crate::ipc::message::{ChildId, ChildKind};

/// The wait after a gateway has failed to start.
const RETRY_DELAY: Duration = Duration::from_secs(1);

impl Policy {
    /// Whether `generation` has every gateway that it needs.
    pub(super) fn has_gateways(&self, generation: GenerationId) -> bool {
        self.missing_gateways(generation, |state| matches!(state, RunState::Ready | RunState::Running))
            .is_empty()
    }

    /// The gateways that `generation` needs and that have no run whose state satisfies `predicate`.
    fn missing_gateways(&self, generation: GenerationId, predicate: impl Fn(RunState) -> bool) -> Vec<Task> {
        let has_run = |task: &Task| {
            self.runs
                .values()
                .any(|run| run.generation == generation && run.task == *task && predicate(run.state))
        };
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
                    self.set_run_state(id, RunState::Retiring { deadline: now + self.config().die_timeout });
                    self.actions.push_back(Action::Retire { child: id, reason: RetireReason::Outdated });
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
        let is_alive =
            |state| matches!(state, RunState::Starting { .. } | RunState::Ready | RunState::Running);
        for task in self.missing_gateways(generation, is_alive).into_iter().filter(can_fork) {
            if is_current && !self.is_due(self.next_gateway, now) {
                return;
            }
            self.last_child.0 += 1;
            self.actions.push_back(Action::Spawn { child: self.last_child, generation, kind: task.kind() });
            let state = RunState::Starting { deadline: now.deadline_after(config.start_timeout) };
            self.runs.insert(self.last_child, Run { generation, task, state });
            self.tick_again();
        }
    }

    fn set_run_state(&mut self, id: ChildId, state: RunState) {
        self.runs.entry(id).and_modify(|run| run.state = state);
        self.tick_again();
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
            if let (ChildKind::Gateway { .. }, RunState::Running | RunState::Retiring { .. }) =
                (task.kind(), state)
            {
                // The stop's own deadline covers the gateway.
                self.set_run_state(id, RunState::Retiring { deadline: MonoTime::NEVER });
                self.actions.push_back(Action::Retire { child: id, reason: RetireReason::Stop });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manager::policy::{Event, Notice, PolicyConfig};

    const GATEWAY: ChildKind = ChildKind::Gateway { plain: 1, inherited: 0 };
    const NOW: MonoTime = MonoTime(1);

    fn config() -> PolicyConfig {
        PolicyConfig {
            processes: 1,
            max_processes: 1,
            die_timeout: Duration::from_secs(30),
            ..PolicyConfig::default()
        }
    }

    fn send(policy: &mut Policy, event: Event) -> Vec<Action> {
        policy.handle(event, NOW);
        while policy.deadline() <= NOW {
            policy.tick(NOW);
        }
        std::iter::from_fn(|| policy.next_action()).collect()
    }

    fn started(actions: &[Action], wanted: ChildKind) -> Option<ChildId> {
        actions.iter().find_map(|action| match *action {
            Action::Spawn { child: worker, kind, .. } if kind == wanted => Some(worker),
            _ => None,
        })
    }

    /// Readies a generation's worker, which must not be enough, and returns its starting gateway.
    fn load(policy: &mut Policy, generation: u32) -> ChildId {
        let (generation, tasks) = (GenerationId(generation), vec![Task::Service(GATEWAY)]);
        send(policy, Event::TemplateConfigured { generation, config: config(), tasks });
        let actions = send(policy, Event::TemplateLoaded { generation });
        let worker = started(&actions, ChildKind::Worker { number: 1 }).unwrap();
        let after = send(policy, Event::ChildReady { child: worker });
        assert!(after.iter().all(|action| matches!(action, Action::Admit { .. })), "{after:?}");
        started(&actions, GATEWAY).unwrap()
    }

    fn serving() -> (Policy, ChildId) {
        let mut policy = Policy::new(config(), 1, NOW);
        let worker = load(&mut policy, 1);
        let actions = send(&mut policy, Event::ChildReady { child: worker });
        assert!(actions.contains(&Action::Report(Notice::Started { workers: 1 })));
        assert!(actions.contains(&Action::Admit { child: worker }));
        (policy, worker)
    }

    fn gone(worker: ChildId) -> Event {
        Event::ChildGone { child: worker, reason: "failed".into() }
    }

    #[test]
    fn the_old_gateway_retires_once_the_new_one_is_ready_and_before_that_is_told() {
        let (mut policy, old) = serving();
        send(&mut policy, Event::Reload { cause: "a test" });
        let new = load(&mut policy, 2);
        let actions = send(&mut policy, Event::ChildReady { child: new });
        assert!(actions.contains(&Action::Admit { child: new }));
        assert!(actions.contains(&Action::Retire { child: old, reason: RetireReason::Outdated }));
        assert!(matches!(actions.last(), Some(Action::Report(Notice::Reloaded { .. }))), "{actions:?}");
    }

    #[test]
    fn a_gateway_that_cannot_start_fails_the_reload_and_the_old_one_stays() {
        let (mut policy, old) = serving();
        send(&mut policy, Event::Reload { cause: "a test" });
        let new = load(&mut policy, 2);
        let actions = send(&mut policy, gone(new));
        assert!(
            actions
                .contains(&Action::Report(Notice::ReloadFailed { reason: "the new gateway failed".into() }))
        );
        assert_eq!(policy.runs[&old].state, RunState::Running);
    }

    #[test]
    fn a_gateway_that_has_served_is_replaced_at_once_and_one_that_has_not_after_a_pause() {
        let (mut policy, first) = serving();
        let second = started(&send(&mut policy, gone(first)), GATEWAY).unwrap();
        assert_eq!(send(&mut policy, gone(second)), []);
        assert_eq!(policy.deadline(), NOW + RETRY_DELAY);
    }

    #[test]
    fn a_stop_keeps_a_gateway_until_the_queues_are_empty() {
        let (mut policy, first) = serving();
        let stopping = [Action::StopAccepting, Action::Report(Notice::Stopping { cause: "a test" })];
        assert_eq!(send(&mut policy, Event::Stop { cause: "a test" }), stopping);
        let worker = started(&send(&mut policy, gone(first)), GATEWAY).unwrap();
        send(&mut policy, Event::ChildReady { child: worker });
        assert_eq!(
            send(&mut policy, Event::HttpDrained),
            [Action::Retire { child: worker, reason: RetireReason::Stop }]
        );
        assert_eq!(send(&mut policy, gone(worker)), []);
    }
}
