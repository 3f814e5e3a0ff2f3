//! The policy's timing, case by case.

use super::gateways::RETRY_DELAY;
use super::tasks::RunState;
use super::*;
use crate::ipc::RecycleReason;

pub(super) const GATEWAY: ChildKind = ChildKind::Gateway { plain: 1, inherited: 0 };
const SECOND: Duration = Duration::from_secs(1);

struct Harness {
    policy: Policy,
    now: MonoTime,
}

impl Harness {
    fn new(processes: u32, max_age: Duration) -> Self {
        let (max_processes, die_timeout) = (processes, 30 * SECOND);
        let config = PolicyConfig { processes, max_processes, die_timeout, max_age, ..Default::default() };
        Self { policy: Policy::new(config, 1, MonoTime(1)), now: MonoTime(1) }
    }

    /// A pool whose workers, numbered as their ids, are all serving.
    fn serving(processes: u32, max_age: Duration) -> Self {
        let mut harness = Self::new(processes, max_age);
        let (generation, config) = (GenerationId::FIRST, harness.policy.config());
        harness.send(Event::TemplateConfigured { generation, config, tasks: Vec::new() });
        for worker in started(&harness.send(Event::TemplateLoaded { generation: GenerationId::FIRST })) {
            harness.send(Event::ChildReady { child: worker });
        }
        harness
    }

    fn send(&mut self, event: Event) -> Vec<Action> {
        self.policy.handle(event, self.now);
        self.actions()
    }

    /// Moves the clock to the policy's deadline.
    fn wait(&mut self) -> Vec<Action> {
        self.now = self.policy.deadline();
        self.actions()
    }

    fn actions(&mut self) -> Vec<Action> {
        while self.policy.deadline() <= self.now {
            self.policy.tick(self.now);
        }
        std::iter::from_fn(|| self.policy.next_action()).collect()
    }
}

fn spawns(actions: &[Action]) -> impl Iterator<Item = (ChildId, ChildKind)> {
    actions.iter().filter_map(|action| match *action {
        Action::Spawn { child, kind, .. } => Some((child, kind)),
        _ => None,
    })
}

fn started(actions: &[Action]) -> Vec<ChildId> {
    spawns(actions).map(|(child, _)| child).collect()
}

fn spawned(actions: &[Action], wanted: ChildKind) -> Option<ChildId> {
    spawns(actions).find(|&(_, kind)| kind == wanted).map(|(child, _)| child)
}

pub(super) fn gone(worker: ChildId) -> Event {
    Event::ChildGone { child: worker, reason: "exited".into() }
}

#[test]
fn a_worker_that_has_served_is_replaced_at_once_however_often() {
    let (mut harness, mut worker) = (Harness::serving(1, Duration::ZERO), ChildId(1));
    for _ in 0..100 {
        worker = started(&harness.send(gone(worker)))[0];
        harness.send(Event::ChildReady { child: worker });
    }
    assert_eq!((worker, harness.now), (ChildId(101), MonoTime(1)));
}

#[test]
fn sixteen_workers_that_cannot_start_cost_under_thirty_tries_in_ten_seconds() {
    let mut harness = Harness::serving(16, Duration::ZERO);
    let mut starting: Vec<_> = (1..=16).flat_map(|id| started(&harness.send(gone(ChildId(id))))).collect();
    let mut tries = 0;
    while harness.now < MonoTime(1) + 10 * SECOND {
        tries += starting.len();
        assert!(starting.iter().all(|&worker| started(&harness.send(gone(worker))).is_empty()));
        starting = started(&harness.wait());
    }
    assert!((17..30).contains(&tries), "{tries}");
    assert_eq!(started(&harness.send(Event::ChildReady { child: starting[0] })).len(), 15);
}

#[test]
fn workers_that_are_due_for_recycling_together_are_replaced_a_quarter_at_a_time() {
    let mut harness = Harness::serving(8, Duration::ZERO);
    let wants_recycle = |id| Event::WantsRecycle { child: ChildId(id), reason: RecycleReason::Requests };
    let actions: Vec<_> = (1..=8).flat_map(|id| harness.send(wants_recycle(id))).collect();
    assert_eq!((actions.len(), started(&actions)), (2, vec![ChildId(9), ChildId(10)]));
    let actions = harness.send(Event::ChildReady { child: ChildId(9) });
    let retire = Action::Retire { child: ChildId(1), reason: RetireReason::Recycle(RecycleReason::Requests) };
    assert_eq!(actions[..2], [Action::Admit { child: ChildId(9) }, retire]);
    assert_eq!(started(&actions).len(), 1);
}

#[test]
fn age_is_lowered_by_up_to_a_tenth_and_differs_between_workers() {
    let mut harness = Harness::serving(8, 100 * SECOND);
    let mut ages = Vec::new();
    while ages.len() < 8 {
        for worker in started(&harness.wait()) {
            ages.push(harness.now.since(MonoTime(1)));
            for action in harness.send(Event::ChildReady { child: worker }) {
                if let Action::Retire { child: worker, .. } = action {
                    harness.send(gone(worker));
                }
            }
        }
    }
    assert!(ages.is_sorted_by(|one, next| one < next), "{ages:?}");
    assert!(ages[0] >= 90 * SECOND && ages[7] <= 100 * SECOND, "{ages:?}");
}

#[test]
fn a_recycled_worker_has_no_deadline_until_its_request_is_done() {
    let (mut harness, old) = (Harness::serving(1, Duration::ZERO), ChildId(1));
    harness.send(Event::WantsRecycle { child: old, reason: RecycleReason::Memory });
    harness.send(Event::ChildReady { child: ChildId(2) });
    assert_eq!(harness.policy.deadline(), MonoTime::NEVER);
    harness.send(Event::ChildExiting { child: old });
    assert_eq!(harness.wait(), [Action::Kill { child: old, reason: KillReason::DieTimeout }]);
    assert_eq!(harness.now, MonoTime(1) + 30 * SECOND);
}

#[test]
fn a_stop_ends_even_if_a_killed_process_never_does() {
    let mut harness = Harness::serving(1, Duration::ZERO);
    harness.send(Event::Stop { cause: "a test" });
    harness.send(Event::Drained);
    assert_eq!(harness.wait()[0], Action::Kill { child: ChildId(1), reason: KillReason::DieTimeout });
    assert_eq!(harness.wait(), [Action::Exit(Outcome::TimedOut)]);
    assert_eq!(harness.now, MonoTime(1) + 35 * SECOND);
}

/// Readies a generation's worker, which must not be enough, and returns its starting gateway.
fn load(harness: &mut Harness, generation: u32) -> ChildId {
    let (generation, tasks) = (GenerationId(generation), vec![Task::Service(GATEWAY)]);
    harness.send(Event::TemplateConfigured { generation, config: harness.policy.config(), tasks });
    let actions = harness.send(Event::TemplateLoaded { generation });
    let worker = spawned(&actions, ChildKind::Worker { number: 1 }).unwrap();
    let after = harness.send(Event::ChildReady { child: worker });
    assert!(after.iter().all(|action| matches!(action, Action::Admit { .. })), "{after:?}");
    spawned(&actions, GATEWAY).unwrap()
}

fn serving_http() -> (Harness, ChildId) {
    let mut harness = Harness::new(1, Duration::ZERO);
    let worker = load(&mut harness, 1);
    let actions = harness.send(Event::ChildReady { child: worker });
    assert!(actions.contains(&Action::Report(Notice::Started { workers: 1 })));
    assert!(actions.contains(&Action::Admit { child: worker }));
    (harness, worker)
}

#[test]
fn the_old_gateway_retires_once_the_new_one_is_ready_and_before_that_is_told() {
    let (mut harness, old) = serving_http();
    harness.send(Event::Reload { cause: "a test" });
    let new = load(&mut harness, 2);
    let actions = harness.send(Event::ChildReady { child: new });
    assert!(actions.contains(&Action::Admit { child: new }));
    assert!(actions.contains(&Action::Retire { child: old, reason: RetireReason::Outdated }));
    assert!(matches!(actions.last(), Some(Action::Report(Notice::Reloaded { .. }))), "{actions:?}");
}

#[test]
fn a_gateway_that_cannot_start_fails_the_reload_and_the_old_one_stays() {
    let (mut harness, old) = serving_http();
    harness.send(Event::Reload { cause: "a test" });
    let new = load(&mut harness, 2);
    let failed = Notice::ReloadFailed { reason: "the new gateway exited".into() };
    assert!(harness.send(gone(new)).contains(&Action::Report(failed)));
    assert_eq!(harness.policy.runs[&old].state, RunState::Running);
}

#[test]
fn a_gateway_that_has_served_is_replaced_at_once_and_one_that_has_not_after_a_pause() {
    let (mut harness, first) = serving_http();
    let second = spawned(&harness.send(gone(first)), GATEWAY).unwrap();
    assert_eq!(harness.send(gone(second)), []);
    assert_eq!(harness.policy.deadline(), harness.now + RETRY_DELAY);
}

#[test]
fn a_stop_keeps_a_gateway_until_the_queues_are_empty() {
    let (mut harness, first) = serving_http();
    let stopping = [Action::StopAccepting, Action::Report(Notice::Stopping { cause: "a test" })];
    assert_eq!(harness.send(Event::Stop { cause: "a test" }), stopping);
    let worker = spawned(&harness.send(gone(first)), GATEWAY).unwrap();
    harness.send(Event::ChildReady { child: worker });
    let retire = Action::Retire { child: worker, reason: RetireReason::Stop };
    assert_eq!(harness.send(Event::HttpDrained), [retire]);
    assert_eq!(harness.send(gone(worker)), []);
}
