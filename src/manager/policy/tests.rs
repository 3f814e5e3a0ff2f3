//! The policy's timing, case by case.

use std::time::Duration;

use super::{Cause, Event, GenerationId, Order, Outcome, Plan, Policy, Why};
use crate::clock::Moment;
use crate::ipc::message::{Wear, WorkerId};

const SECOND: Duration = Duration::from_secs(1);

struct Bench {
    policy: Policy,
    now: Moment,
}

impl Bench {
    /// A pool whose workers, numbered as their ids, are all serving.
    fn serving(processes: u32, max_age: Duration) -> Self {
        let plan = Plan {
            processes,
            max_processes: processes,
            die_timeout: 30 * SECOND,
            max_age,
            ..Plan::default()
        };
        let mut bench = Self { policy: Policy::new(plan, 1, Moment(1)), now: Moment(1) };
        bench.tell(Event::TemplatePlanned { generation: GenerationId::FIRST, plan, tasks: Vec::new() });
        for worker in started(&bench.tell(Event::TemplateLoaded { generation: GenerationId::FIRST })) {
            bench.tell(Event::WorkerReady { worker });
        }
        bench
    }

    fn tell(&mut self, event: Event) -> Vec<Order> {
        self.policy.handle(event, self.now);
        self.orders()
    }

    /// Moves the clock to the policy's deadline.
    fn wait(&mut self) -> Vec<Order> {
        self.now = self.policy.deadline();
        self.orders()
    }

    fn orders(&mut self) -> Vec<Order> {
        while self.policy.deadline() <= self.now {
            self.policy.tick(self.now);
        }
        std::iter::from_fn(|| self.policy.next_order()).collect()
    }
}

fn started(orders: &[Order]) -> Vec<WorkerId> {
    orders
        .iter()
        .filter_map(|order| if let Order::StartWorker { worker, .. } = order { Some(*worker) } else { None })
        .collect()
}

fn gone(worker: WorkerId) -> Event {
    Event::WorkerGone { worker, reason: "exited".into() }
}

#[test]
fn a_worker_that_has_served_is_replaced_at_once_however_often() {
    let (mut bench, mut worker) = (Bench::serving(1, Duration::ZERO), WorkerId(1));
    for _ in 0..100 {
        worker = started(&bench.tell(gone(worker)))[0];
        bench.tell(Event::WorkerReady { worker });
    }
    assert_eq!((worker, bench.now), (WorkerId(101), Moment(1)));
}

#[test]
fn sixteen_workers_that_cannot_start_cost_under_thirty_tries_in_ten_seconds() {
    let mut bench = Bench::serving(16, Duration::ZERO);
    let mut starting: Vec<_> = (1..=16).flat_map(|id| started(&bench.tell(gone(WorkerId(id))))).collect();
    let mut tries = 0;
    while bench.now < Moment(1) + 10 * SECOND {
        tries += starting.len();
        assert!(starting.iter().all(|&worker| started(&bench.tell(gone(worker))).is_empty()));
        starting = started(&bench.wait());
    }
    assert!((17..30).contains(&tries), "{tries}");
    assert_eq!(started(&bench.tell(Event::WorkerReady { worker: starting[0] })).len(), 15);
}

#[test]
fn workers_that_wear_out_together_are_replaced_a_quarter_at_a_time() {
    let mut bench = Bench::serving(8, Duration::ZERO);
    let orders: Vec<_> = (1..=8)
        .flat_map(|id| bench.tell(Event::WorkerWorn { worker: WorkerId(id), wear: Wear::Requests }))
        .collect();
    assert_eq!((orders.len(), started(&orders)), (2, vec![WorkerId(9), WorkerId(10)]));
    let orders = bench.tell(Event::WorkerReady { worker: WorkerId(9) });
    let retire = Order::Retire { worker: WorkerId(1), cause: Cause::Worn(Wear::Requests) };
    assert_eq!(
        (&orders[..2], started(&orders).len()),
        (&[Order::Admit { worker: WorkerId(9) }, retire][..], 1)
    );
}

#[test]
fn age_is_lowered_by_up_to_a_tenth_and_differs_between_workers() {
    let mut bench = Bench::serving(8, 100 * SECOND);
    let mut ages = Vec::new();
    while ages.len() < 8 {
        for worker in started(&bench.wait()) {
            ages.push(bench.now.since(Moment(1)));
            for order in bench.tell(Event::WorkerReady { worker }) {
                if let Order::Retire { worker, .. } = order {
                    bench.tell(gone(worker));
                }
            }
        }
    }
    assert!(
        ages.is_sorted_by(|one, next| one < next) && ages[0] >= 90 * SECOND && ages[7] <= 100 * SECOND,
        "{ages:?}"
    );
}

#[test]
fn a_recycled_worker_has_no_deadline_until_its_request_is_done() {
    let (mut bench, old) = (Bench::serving(1, Duration::ZERO), WorkerId(1));
    bench.tell(Event::WorkerWorn { worker: old, wear: Wear::Memory });
    bench.tell(Event::WorkerReady { worker: WorkerId(2) });
    assert_eq!(bench.policy.deadline(), Moment::NEVER);
    bench.tell(Event::WorkerLeaving { worker: old });
    assert_eq!(
        (bench.wait(), bench.now),
        (vec![Order::Kill { worker: old, why: Why::DieTimeout }], Moment(1) + 30 * SECOND)
    );
}

#[test]
fn a_stop_ends_even_if_a_killed_process_never_does() {
    let mut bench = Bench::serving(1, Duration::ZERO);
    bench.tell(Event::Stop);
    bench.tell(Event::Drained);
    assert_eq!(bench.wait()[0], Order::Kill { worker: WorkerId(1), why: Why::DieTimeout });
    assert_eq!((bench.wait(), bench.now), (vec![Order::Exit(Outcome::TimedOut)], Moment(1) + 35 * SECOND));
}
