//! Counting what the pool is doing and has done, for its status.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::Manager;
use super::children::child::{Child, ChildState};
use super::policy::{KillReason, RetireReason};
use crate::clock::MonoTime;
use crate::ipc::message::RecycleReason;
use crate::ipc::scoreboard::worker_slot::{Activity, BOUNDS, ProgramFailure, STATUS_CLASSES, WorkerSlot};
use crate::logging::OneLine;
use crate::settings::{LoopKind, Settings};
use crate::status::{Bucket, Figures, LastReload, RequestFigures, Status, TaskFigures, WorkerFigures};
use crate::sys::proc::{Stat, private_memory};

/// How long one census may spend on measuring memory. The rest keep their last figure.
const MEASURING_BUDGET: Duration = Duration::from_millis(50);
/// How long a measure of memory is good for, so that frequent questions cost the manager little.
const MEASURE_LIFE: Duration = Duration::from_millis(500);
/// How many of the children that a worker has started by itself count towards its memory.
const CHILD_LIMIT: usize = 16;
/// A worker that is not back for more this long after a request counts as busy with it.
const CLEARING_UP: Duration = Duration::from_millis(50);
/// Why workers end. Each is listed from the start, so that a rate can be taken of it.
const REASONS: [&str; 12] = [
    "stop",
    "reload",
    "shrink",
    "max_requests",
    "max_memory",
    "max_age",
    "signal",
    "request_timeout",
    "die_timeout",
    "start_failure",
    "exit",
    "crash",
];

/// The totals that outlive workers.
#[derive(Debug)]
pub(super) struct Counters {
    born: MonoTime,
    /// In seconds since 1970.
    start_time: u64,
    departed: Totals,
    exits: BTreeMap<String, u64>,
    pub(super) slow_requests: u64,
    pub(super) most_busy: u32,
    pub(super) longest_queue: u32,
    pub(super) times_full: u64,
    pub(super) last_reload: Option<(bool, String, MonoTime)>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Totals {
    requests: u64,
    buckets: [u64; BOUNDS.len()],
    time: Duration,
    responses: [u64; STATUS_CLASSES.len()],
    failures: [u64; ProgramFailure::ALL.len()],
}

impl Totals {
    /// A seat may hold any numbers at all.
    fn add(&mut self, slot: WorkerSlot) {
        let (buckets, time) = slot.times();
        add_each(&mut self.buckets, &buckets);
        add_each(&mut self.responses, &slot.responses());
        add_each(&mut self.failures, &ProgramFailure::ALL.map(|failure| slot.failures(failure)));
        (self.requests, self.time) =
            (self.requests.saturating_add(slot.requests()), self.time.saturating_add(time));
    }
}

fn add_each(totals: &mut [u64], counts: &[u64]) {
    for (total, &count) in totals.iter_mut().zip(counts) {
        *total = total.saturating_add(count);
    }
}

impl Counters {
    pub(super) fn new() -> Self {
        Self {
            born: MonoTime::now(),
            start_time: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs()),
            departed: Totals::default(),
            exits: REASONS.into_iter().map(|reason| (reason.into(), 0)).collect(),
            slow_requests: 0,
            most_busy: 0,
            longest_queue: 0,
            times_full: 0,
            last_reload: None,
        }
    }

    pub(super) fn record_exit(&mut self, worker: &Child, succeeded: bool) {
        for slot in worker.slots() {
            // The web server gives its client a 502 for a request that died with its worker.
            if slot.awaits_response() {
                slot.count_response(502);
            }
            self.departed.add(slot);
        }
        let lost_its_program = worker.slots().any(|slot| slot.failures(ProgramFailure::Start) > 0);
        let reason = match worker.state {
            ChildState::Starting | ChildState::Killed(KillReason::StartTimeout) => "start_failure",
            ChildState::Killed(KillReason::RequestTimeout)
            | ChildState::Retired(RetireReason::Recycle(RecycleReason::Stuck)) => "request_timeout",
            ChildState::Killed(KillReason::DieTimeout) => "die_timeout",
            ChildState::Killed(KillReason::Unwanted) => "stop",
            ChildState::Discarded => "reload",
            // It gave up because its program would not start, and has counted that itself.
            ChildState::Retired(RetireReason::Recycle(RecycleReason::ThreadFailed)) if lost_its_program => {
                return;
            }
            _ if lost_its_program && worker.failure.is_some() => return,
            ChildState::Retired(RetireReason::Recycle(RecycleReason::ThreadFailed)) => "crash",
            _ if !succeeded => "crash",
            ChildState::Admitted { .. } | ChildState::Killed(KillReason::Malformed) => "exit",
            ChildState::Retired(RetireReason::Stop) => "stop",
            ChildState::Retired(RetireReason::Outdated) => "reload",
            ChildState::Retired(RetireReason::Surplus) => "shrink",
            ChildState::Retired(RetireReason::Recycle(RecycleReason::Requests)) => "max_requests",
            ChildState::Retired(RetireReason::Recycle(RecycleReason::Memory)) => "max_memory",
            ChildState::Retired(RetireReason::Recycle(RecycleReason::Age)) => "max_age",
            ChildState::Retired(RetireReason::Recycle(RecycleReason::Asked)) => "signal",
        };
        *self.exits.entry(reason.into()).or_default() += 1;
    }
}

impl Manager {
    pub(super) fn census(&mut self, now: MonoTime) -> Status {
        self.measure_memory(now);
        let (settings, size) = (&self.resources.settings, self.policy.size());
        let sees_requests = !settings.direct;
        let (mut totals, mut workers, mut tasks) = (self.counters.departed, Vec::new(), Vec::new());
        for worker in self.workers.values() {
            let Some(pid) = worker.pid().map(|pid| pid.as_raw().cast_unsigned()) else { continue };
            match worker.number() {
                Some(number) => workers.push(describe(worker, pid, number, sees_requests, now)),
                None => tasks.push(TaskFigures {
                    pid,
                    name: OneLine(&worker.name).to_string(),
                    age_seconds: seconds(now.since(worker.born)),
                }),
            }
            worker.slots().filter(|_| worker.number().is_some()).for_each(|slot| totals.add(slot));
        }
        workers.sort_by_key(|worker| (worker.number, worker.generation));
        let busy = workers.iter().map(|worker| worker.current.len() as u32).sum();
        let is_serving = |worker: &&WorkerFigures| matches!(&*worker.state, "idle" | "busy");
        let idle = workers
            .iter()
            .filter(is_serving)
            .map(|worker| worker.threads.saturating_sub(worker.current.len() as u32))
            .sum();
        let queue = self.resources.parked.waiting().filter(|_| {
            self.resources.kind == LoopKind::Native || !self.resources.parked.shared.listeners.is_empty()
        });
        let counters = &mut self.counters;
        (counters.most_busy, counters.longest_queue) =
            (counters.most_busy.max(busy), counters.longest_queue.max(queue.unwrap_or(0)));
        let cumulative = totals.buckets.into_iter().scan(0_u64, |sum, count| {
            *sum = sum.saturating_add(count);
            Some(*sum)
        });
        let bucket =
            |(bound, count)| Bucket { le_seconds: (bound != u64::MAX).then(|| bound as f64 / 1e6), count };
        let mut worker_exits = counters.exits.clone();
        for (failure, count) in ProgramFailure::ALL.into_iter().zip(totals.failures) {
            let reason = match failure {
                ProgramFailure::Crash => "crash",
                ProgramFailure::Timeout => "request_timeout",
                ProgramFailure::Start => "start_failure",
            };
            worker_exits.entry(reason.into()).and_modify(|total| *total = total.saturating_add(count));
        }
        // Another library's loop, like a program on the public socket, sends its responses unseen.
        let responses = (self.resources.kind == LoopKind::Native)
            .then(|| STATUS_CLASSES.map(String::from).into_iter().zip(totals.responses).collect());
        Status::new(Figures {
            name: OneLine(name(settings)).to_string(),
            pid: std::process::id(),
            state: self.mood.name().into(),
            ready: self.resources.parked.shared.scoreboard.is_ready(),
            generation: self.policy.generation().0,
            start_time: counters.start_time,
            uptime_seconds: seconds(now.since(counters.born)),
            min_processes: size.min,
            max_processes: size.max,
            threads: settings.threads,
            busy: sees_requests.then_some(busy),
            idle: sees_requests.then_some(idle),
            limit: size.max.saturating_mul(settings.threads),
            queue,
            backlog: settings.backlog,
            connections: self.resources.parked.count() as u32,
            requests: sees_requests.then_some(totals.requests),
            slow_requests: counters.slow_requests,
            max_busy: counters.most_busy,
            max_queue: counters.longest_queue,
            times_full: counters.times_full,
            request_seconds: seconds(totals.time),
            request_histogram: BOUNDS.into_iter().zip(cumulative).map(bucket).collect(),
            responses,
            worker_exits,
            last_reload: counters.last_reload.as_ref().map(|(ok, message, at)| LastReload {
                ok: *ok,
                message: OneLine(message).to_string(),
                age_seconds: seconds(now.since(*at)),
            }),
            workers,
            tasks,
        })
    }

    /// Those that were measured longest ago go first.
    fn measure_memory(&mut self, now: MonoTime) {
        let is_due = |worker: &&mut Child| {
            worker.number().is_some() && worker.memory.is_none_or(|(_, at)| at + MEASURE_LIFE <= now)
        };
        let mut workers: Vec<_> = self.workers.values_mut().filter(is_due).collect();
        workers.sort_by_key(|worker| worker.memory.map(|(_, measured)| measured));
        for worker in workers.into_iter().take_while(|_| MonoTime::now() < now + MEASURING_BUDGET) {
            let Some(pid) = worker.pid().map(|pid| pid.as_raw().cast_unsigned()) else { continue };
            let is_its_child =
                |child: &u32| Stat::read(child).and_then(|stat| stat.field(4)) == Some(pid.into());
            // The kernel's list is of the first thread's children alone, and some kernels have none.
            let listed = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
            let listed = listed.split_whitespace().filter_map(|child| child.parse().ok()).take(CHILD_LIMIT);
            let named = worker.slots().filter_map(|slot| slot.program_pid()).filter(is_its_child);
            let programs = listed.chain(named).collect::<BTreeSet<u32>>().into_iter();
            worker.memory =
                private_memory(pid).map(|own| (own + programs.filter_map(private_memory).sum::<u64>(), now));
        }
    }
}

/// A pool of another program goes by that program's name, unless it has a title.
fn name(settings: &Settings) -> String {
    let program = settings.program.first().filter(|_| settings.title.is_none());
    program
        .and_then(|it| Path::new(it).file_name())
        .map_or_else(|| settings.name(), |it| it.display().to_string())
}

fn describe(worker: &Child, pid: u32, number: u32, sees_requests: bool, now: MonoTime) -> WorkerFigures {
    let current: Vec<_> = worker
        .slots()
        .filter_map(|slot| {
            let is_detained = slot.activity() == Activity::Finishing && slot.ended() + CLEARING_UP <= now;
            let label = OneLine(slot.request().or_else(|| is_detained.then(String::new))?).to_string();
            let (method, uri) = label.split_once(' ').filter(|_| label != "a request").unwrap_or_default();
            Some(RequestFigures {
                method: method.into(),
                uri: uri.into(),
                age_seconds: seconds(now.since(slot.started())),
            })
        })
        .collect();
    let state = match worker.state {
        ChildState::Starting => "starting",
        ChildState::Admitted { .. } if !sees_requests => "running",
        ChildState::Admitted { .. } if current.is_empty() => "idle",
        ChildState::Admitted { .. } => "busy",
        ChildState::Retired(_) | ChildState::Discarded | ChildState::Killed(_) => "leaving",
    };
    WorkerFigures {
        pid,
        number,
        generation: worker.generation.0,
        state: state.into(),
        threads: worker.lanes.len() as u32,
        requests: sees_requests
            .then(|| worker.slots().fold(0, |sum: u64, slot| sum.saturating_add(slot.requests()))),
        memory_bytes: worker.memory.map(|(bytes, _)| bytes),
        age_seconds: seconds(now.since(worker.born)),
        current,
    }
}

fn seconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e6
}
