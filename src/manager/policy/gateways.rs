//! Services that speak HTTP. Unlike others they can fail to start, on a bad certificate or site, so a
//! generation takes over only when they are ready.

use std::time::Duration;

use super::tasks::{Run, State};
use super::{Cause, Generation, GenerationId, Order, Outcome, Phase, Policy, Task, Template, Why};
use crate::clock::Moment;
use crate::ipc::message::{Duty, WorkerId};

/// The wait after a gateway has failed to start.
const RETRY: Duration = Duration::from_secs(1);

impl Policy {
    /// Whether `generation` has every gateway that it needs.
    pub(super) fn has_gateways(&self, generation: GenerationId) -> bool {
        self.missing_gateways(generation, |state| matches!(state, State::Ready | State::Running)).is_empty()
    }

    /// The gateways that `generation` needs and that have no run whose state is `such`.
    fn missing_gateways(&self, generation: GenerationId, such: impl Fn(State) -> bool) -> Vec<Task> {
        let has_run = |task: &Task| {
            self.runs.values().any(|run| run.generation == generation && run.task == *task && such(run.state))
        };
        let tasks = self.generations.get(&generation).into_iter().flat_map(|generation| &generation.tasks);
        tasks.filter(|task| self.needs(task.duty) && !has_run(task)).cloned().collect()
    }

    fn needs(&self, duty: Duty) -> bool {
        match duty {
            Duty::Gateway { .. } => !self.are_gates_closed,
            _ => duty.speaks_http(),
        }
    }

    pub(super) fn tend_gateways(&mut self, now: Moment) {
        if !self.is_open() && !matches!(self.phase, Phase::Draining { .. }) {
            return;
        }
        for (id, Run { generation, task, state }) in self.runs.clone() {
            let is_current = generation == self.current;
            let is_wanted = self.needs(task.duty) && (is_current || self.is_candidate(generation));
            match state {
                State::Starting { .. } | State::Ready if !is_wanted => self.kill_run(id, Why::Unwanted),
                State::Starting { deadline } if self.is_due(deadline, now) => {
                    self.kill_run(id, Why::StartTimeout);
                    self.gateway_failed(generation, "was not ready within the start timeout", now);
                }
                State::Ready if is_current => {
                    self.set_run_state(id, State::Running);
                    self.orders.push_back(Order::Admit { worker: id });
                }
                State::Running if task.duty.speaks_http() && !is_current => {
                    self.set_run_state(id, State::Retiring { deadline: now + self.plan().die_timeout });
                    self.orders.push_back(Order::Retire { worker: id, cause: Cause::Outdated });
                }
                _ => {}
            }
        }
        for generation in [self.current].into_iter().chain(self.candidate.map(|candidate| candidate.id)) {
            self.start_gateways(generation, now);
        }
    }

    fn start_gateways(&mut self, generation: GenerationId, now: Moment) {
        let Some(&Generation { plan, template, .. }) = self.generations.get(&generation) else { return };
        let is_current = generation == self.current;
        let can_fork = |task: &Task| match template {
            // The first template forks the status service before it preloads.
            Template::Loading { .. } => is_current && task.duty == Duty::WebStatus,
            Template::Ready => true,
            Template::Killed | Template::Gone => false,
        };
        let is_alive = |state| matches!(state, State::Starting { .. } | State::Ready | State::Running);
        for task in self.missing_gateways(generation, is_alive).into_iter().filter(can_fork) {
            if is_current && !self.is_due(self.next_gateway, now) {
                return;
            }
            self.last_worker.0 += 1;
            self.orders.push_back(Order::StartWorker {
                worker: self.last_worker,
                generation,
                duty: task.duty,
            });
            let state = State::Starting { deadline: now.limit(plan.start_timeout) };
            self.runs.insert(self.last_worker, Run { generation, task, state });
            self.deadline = Moment::PAST;
        }
    }

    fn set_run_state(&mut self, id: WorkerId, state: State) {
        self.runs.entry(id).and_modify(|run| run.state = state);
        self.deadline = Moment::PAST;
    }

    pub(super) fn run_ready(&mut self, id: WorkerId) {
        if let Some(Run { state: State::Starting { .. }, .. }) = self.runs.get(&id) {
            self.set_run_state(id, State::Ready);
        }
    }

    pub(super) fn gateway_failed(&mut self, generation: GenerationId, reason: &str, now: Moment) {
        if self.is_candidate(generation) {
            self.fail_candidate(format!("the new gateway {reason}"), now);
        } else if self.phase == Phase::Starting && !self.has_served {
            self.kill_all(Outcome::CannotStart { reason: format!("the gateway {reason}") }, now);
        } else if generation == self.current {
            self.next_gateway = now + RETRY;
        }
        self.deadline = Moment::PAST;
    }

    /// One that is retiring is told again, since it can now give up its idle connections.
    pub(super) fn gates_closed(&mut self) {
        self.are_gates_closed = true;
        for (id, Run { task, state, .. }) in self.runs.clone() {
            if let (Duty::Gateway { .. }, State::Running | State::Retiring { .. }) = (task.duty, state) {
                // The stop's own deadline covers it.
                self.set_run_state(id, State::Retiring { deadline: Moment::NEVER });
                self.orders.push_back(Order::Retire { worker: id, cause: Cause::Stop });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manager::policy::{Event, Notice, Plan};

    const GATEWAY: Duty = Duty::Gateway { plain: 1, inherited: 0 };
    const NOW: Moment = Moment(1);

    fn plan() -> Plan {
        Plan { processes: 1, max_processes: 1, die_timeout: Duration::from_secs(30), ..Plan::default() }
    }

    fn tell(policy: &mut Policy, event: Event) -> Vec<Order> {
        policy.handle(event, NOW);
        while policy.deadline() <= NOW {
            policy.tick(NOW);
        }
        std::iter::from_fn(|| policy.next_order()).collect()
    }

    fn started(orders: &[Order], wanted: Duty) -> Option<WorkerId> {
        orders.iter().find_map(|order| match *order {
            Order::StartWorker { worker, duty, .. } if duty == wanted => Some(worker),
            _ => None,
        })
    }

    /// Readies a generation's worker, which must not be enough, and returns its starting gateway.
    fn load(policy: &mut Policy, generation: u32) -> WorkerId {
        let (generation, tasks) =
            (GenerationId(generation), vec![Task { name: String::new(), duty: GATEWAY, every: None }]);
        tell(policy, Event::TemplatePlanned { generation, plan: plan(), tasks });
        let orders = tell(policy, Event::TemplateLoaded { generation });
        let worker = started(&orders, Duty::Serve { number: 1 }).unwrap();
        let after = tell(policy, Event::WorkerReady { worker });
        assert!(after.iter().all(|order| matches!(order, Order::Admit { .. })), "{after:?}");
        started(&orders, GATEWAY).unwrap()
    }

    fn serving() -> (Policy, WorkerId) {
        let mut policy = Policy::new(plan(), 1, NOW);
        let worker = load(&mut policy, 1);
        let orders = tell(&mut policy, Event::WorkerReady { worker });
        assert!(orders.contains(&Order::Report(Notice::Started { workers: 1 })));
        assert!(orders.contains(&Order::Admit { worker }));
        (policy, worker)
    }

    fn gone(worker: WorkerId) -> Event {
        Event::WorkerGone { worker, reason: "failed".into() }
    }

    #[test]
    fn the_old_gateway_retires_once_the_new_one_is_ready_and_before_that_is_told() {
        let (mut policy, old) = serving();
        tell(&mut policy, Event::Reload);
        let new = load(&mut policy, 2);
        let orders = tell(&mut policy, Event::WorkerReady { worker: new });
        assert!(orders.contains(&Order::Admit { worker: new }));
        assert!(orders.contains(&Order::Retire { worker: old, cause: Cause::Outdated }));
        assert!(matches!(orders.last(), Some(Order::Report(Notice::Switched { .. }))), "{orders:?}");
    }

    #[test]
    fn a_gateway_that_cannot_start_fails_the_reload_and_the_old_one_stays() {
        let (mut policy, old) = serving();
        tell(&mut policy, Event::Reload);
        let new = load(&mut policy, 2);
        let orders = tell(&mut policy, gone(new));
        assert!(
            orders.contains(&Order::Report(Notice::ReloadFailed { reason: "the new gateway failed".into() }))
        );
        assert_eq!(policy.runs[&old].state, State::Running);
    }

    #[test]
    fn a_gateway_that_has_served_is_replaced_at_once_and_one_that_has_not_after_a_pause() {
        let (mut policy, first) = serving();
        let second = started(&tell(&mut policy, gone(first)), GATEWAY).unwrap();
        assert_eq!(tell(&mut policy, gone(second)), []);
        assert_eq!(policy.deadline(), NOW + RETRY);
    }

    #[test]
    fn a_stop_keeps_a_gateway_until_the_queues_are_empty() {
        let (mut policy, first) = serving();
        assert_eq!(tell(&mut policy, Event::Stop), []);
        let worker = started(&tell(&mut policy, gone(first)), GATEWAY).unwrap();
        tell(&mut policy, Event::WorkerReady { worker });
        assert_eq!(tell(&mut policy, Event::GatesClosed), [Order::Retire { worker, cause: Cause::Stop }]);
        assert_eq!(tell(&mut policy, gone(worker)), []);
    }
}
