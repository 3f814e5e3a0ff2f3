//! The pool's counters, and the status that is built from them and from the scoreboard.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::PoolView;
use super::children::{Child, ChildState};
use super::policy::RetireReason::{self, Recycle};
use super::policy::{Counts, KillReason, Trial};
use crate::clock::MonoTime;
use crate::ipc::{
    Activity, BOUNDS, ChildKind, ProgramFailure, QueueCounter, RecycleReason, STATUS_CLASSES, WorkerSlot,
};
use crate::logging::OneLine;
use crate::settings::{LoopKind, Settings};
use crate::status::{
    Bucket, CanaryFigures, Figures, LastReload, RequestFigures, Status, TaskFigures, TrialCounts,
    WorkerFigures,
};

/// A worker that is not idle again this long after a request counts as busy with it.
const FINISHING_GRACE: Duration = Duration::from_millis(50);
/// Why workers end. Each reason is listed from the start, so that a rate can be taken of it.
#[rustfmt::skip]
const REASONS: [&str; 12] = [
    "stop", "reload", "shrink", "max_requests", "max_memory", "max_age", "signal",
    "request_timeout", "die_timeout", "start_failure", "exit", "crash",
];

/// The totals that outlive workers.
#[derive(Debug, Default)]
pub(super) struct Counters {
    started_at: MonoTime,
    /// In seconds since 1970.
    start_time: u64,
    of_exited_workers: Totals,
    exits: BTreeMap<String, u64>,
    max_busy: u32,
    max_queue: u32,
    pub(super) times_full: u64,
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
    /// The sums saturate, since a corrupt slot may hold any number.
    fn add(&mut self, slot: &WorkerSlot) {
        let (buckets, time) = slot.times();
        add_each(&mut self.buckets, &buckets);
        add_each(&mut self.responses, &slot.responses());
        add_each(&mut self.failures, &ProgramFailure::ALL.map(|failure| slot.failures(failure)));
        self.requests = self.requests.saturating_add(slot.requests());
        self.time = self.time.saturating_add(time);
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
            started_at: MonoTime::now(),
            start_time: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs()),
            exits: REASONS.into_iter().map(|reason| (reason.into(), 0)).collect(),
            ..Self::default()
        }
    }

    pub(super) fn record_load(&mut self, busy: u32, queue: u32) {
        self.max_busy = self.max_busy.max(busy);
        self.max_queue = self.max_queue.max(queue);
    }

    /// Returns the reason under which the exit is counted, if it is.
    pub(super) fn record_exit(&mut self, worker: &Child, succeeded: bool) -> Option<&'static str> {
        if worker.kind == ChildKind::Supervisor {
            worker.slots.iter().for_each(|slot| self.of_exited_workers.add(slot));
        }
        worker.number()?;
        for slot in &worker.slots {
            // The web server gives its client a 502 for a request that died with its worker.
            if slot.awaits_response() {
                slot.count_response(502);
            }
            worker.request_table.iter().flat_map(|table| table.iter()).for_each(|_| slot.count_response(502));
            self.of_exited_workers.add(slot);
        }
        let lost_its_program = worker.slots.iter().any(|slot| slot.failures(ProgramFailure::Start) > 0);
        let reason = match worker.state {
            ChildState::Starting | ChildState::Killed(KillReason::StartTimeout) => "start_failure",
            ChildState::Killed(KillReason::RequestTimeout)
            | ChildState::Retired(Recycle(RecycleReason::Stuck)) => "request_timeout",
            ChildState::Killed(KillReason::DieTimeout) => "die_timeout",
            ChildState::Killed(KillReason::Unwanted) => "stop",
            ChildState::Discarded => "reload",
            // The worker gave up because its program would not start, and has counted that itself.
            ChildState::Retired(Recycle(RecycleReason::ThreadFailed)) if lost_its_program => return None,
            _ if lost_its_program && worker.failure.is_some() => return None,
            ChildState::Retired(Recycle(RecycleReason::ThreadFailed)) => "crash",
            _ if !succeeded => "crash",
            ChildState::Admitted { .. } | ChildState::Killed(KillReason::Malformed) => "exit",
            // What became of the instance has been counted.
            ChildState::Retired(Recycle(RecycleReason::Instance)) => return None,
            ChildState::Retired(RetireReason::Stop) => "stop",
            ChildState::Retired(RetireReason::Outdated) => "reload",
            ChildState::Retired(RetireReason::Surplus) => "shrink",
            ChildState::Retired(Recycle(RecycleReason::Requests)) => "max_requests",
            ChildState::Retired(Recycle(RecycleReason::Memory)) => "max_memory",
            ChildState::Retired(Recycle(RecycleReason::Age)) => "max_age",
            ChildState::Retired(Recycle(RecycleReason::Asked)) => "signal",
        };
        *self.exits.entry(reason.into()).or_default() += 1;
        Some(reason)
    }

    pub(super) fn status(
        &mut self,
        PoolView { policy, settings, sockets, children }: PoolView<'_>,
        slow_requests: u64,
        queued_since: MonoTime,
        last_reload: Option<LastReload>,
        now: MonoTime,
    ) -> Status {
        let (size, sees_requests) = (policy.size(), !settings.direct);
        let (mut totals, mut workers, mut tasks) = (self.of_exited_workers, Vec::new(), Vec::new());
        let mut idle = 0;
        for worker in children.iter() {
            let Some(pid) = worker.pid().map(|pid| pid.as_raw().cast_unsigned()) else { continue };
            if let Some(number) = worker.number() {
                let figures = describe(worker, pid, number, sees_requests, now);
                if matches!(&*figures.state, "idle" | "busy") {
                    idle += worker.capacity.saturating_sub(figures.current.len() as u32);
                }
                workers.push(figures);
            } else {
                let age_seconds = seconds(now.since(worker.spawned_at));
                let (name, memory_bytes) =
                    (OneLine(&worker.name).to_string(), worker.memory.map(|(bytes, _)| bytes));
                tasks.push(TaskFigures { pid, name, age_seconds, memory_bytes });
            }
            if matches!(worker.kind, ChildKind::Worker { .. } | ChildKind::Supervisor) {
                worker.slots.iter().for_each(|slot| totals.add(slot));
            }
        }
        workers.sort_by_key(|worker| (worker.number, worker.generation));
        let busy = workers.iter().map(|worker| worker.current.len() as u32).sum();
        let is_native = sockets.loop_kind == LoopKind::Native;
        let queue =
            if is_native || !sockets.shared.listeners.is_empty() { sockets.parked.waiting() } else { None };
        self.record_load(busy, queue.unwrap_or(0));
        let cumulative = totals.buckets.into_iter().scan(0_u64, |sum, count| {
            *sum = sum.saturating_add(count);
            Some(*sum)
        });
        let bucket =
            |(bound, count)| Bucket { le_seconds: (bound != u64::MAX).then(|| bound as f64 / 1e6), count };
        let mut worker_exits = self.exits.clone();
        for (failure, count) in ProgramFailure::ALL.into_iter().zip(totals.failures) {
            let reason = match failure {
                ProgramFailure::Crash => "crash",
                ProgramFailure::Timeout => "request_timeout",
                ProgramFailure::Start => "start_failure",
                ProgramFailure::MaxRequests => "max_requests",
                ProgramFailure::MaxMemory => "max_memory",
            };
            worker_exits.entry(reason.into()).and_modify(|total| *total = total.saturating_add(count));
        }
        let total = |counter| sockets.shared.scoreboard.total(counter);
        let [shed, skipped] = [QueueCounter::Shed, QueueCounter::Skipped].map(total);
        add_each(
            &mut totals.responses,
            &[0, 0, 0, skipped, shed.saturating_add(total(QueueCounter::NoRoom))],
        );
        let is_queue_timed = !settings.queue_timeout.is_zero();
        // Another library's loop, like a program on the public socket, sends its responses unseen.
        let responses =
            is_native.then(|| STATUS_CLASSES.map(String::from).into_iter().zip(totals.responses).collect());
        Status::new(Figures {
            name: OneLine(name(settings)).to_string(),
            pid: std::process::id(),
            state: policy.state().name().into(),
            ready: policy.is_ready(),
            generation: policy.generation().0,
            start_time: self.start_time,
            uptime_seconds: seconds(now.since(self.started_at)),
            min_processes: size.min,
            max_processes: size.max,
            threads: settings.threads,
            concurrency: settings.requests_per_worker(),
            busy: sees_requests.then_some(busy),
            idle: sees_requests.then_some(idle),
            limit: size.max.saturating_mul(settings.requests_per_worker()),
            queue,
            queue_wait_seconds: is_queue_timed.then(|| seconds(now.since(queued_since))),
            queue_seconds: is_queue_timed.then(|| total(QueueCounter::Nanoseconds) as f64 / 1e9),
            shed_requests: shed,
            skipped_requests: skipped,
            backlog: settings.backlog,
            connections: sockets.parked.count() as u32,
            requests: sees_requests.then_some(totals.requests),
            slow_requests,
            max_busy: sees_requests.then_some(self.max_busy),
            max_queue: (queue.is_some() || self.max_queue > 0).then_some(self.max_queue),
            times_full: sees_requests.then_some(self.times_full),
            request_seconds: sees_requests.then(|| seconds(totals.time)),
            request_histogram: BOUNDS
                .into_iter()
                .zip(cumulative)
                .filter(|_| sees_requests)
                .map(bucket)
                .collect(),
            responses,
            worker_exits,
            last_reload,
            canary: policy.trial().map(|trial| describe_trial(trial, now)),
            workers,
            tasks,
        })
    }
}

fn describe_trial(trial: Trial, now: MonoTime) -> CanaryFigures {
    let side = |Counts { responses, errors, crashes, timeouts, .. }| TrialCounts {
        responses,
        errors,
        crashes,
        timeouts,
    };
    CanaryFigures {
        generation: trial.generation.0,
        seconds_left: seconds(trial.until.since(now)),
        new: side(trial.comparison.new),
        old: side(trial.comparison.old),
    }
}

/// A pool of another program goes by that program's name, unless it has a title.
fn name(settings: &Settings) -> String {
    match settings
        .program
        .first()
        .filter(|_| !settings.is_php_fpm())
        .and_then(|program| Path::new(program).file_name())
    {
        Some(program) if settings.title.is_none() => program.display().to_string(),
        None if settings.title.is_none() && settings.is_php_fpm() => "php-fpm".into(),
        _ => settings.name(),
    }
}

fn describe_request(label: &str, age: Duration) -> RequestFigures {
    let label = OneLine(label).to_string();
    let (method, uri) = label.split_once(' ').filter(|_| label != "a request").unwrap_or_default();
    RequestFigures { method: method.into(), uri: uri.into(), age_seconds: seconds(age) }
}

fn describe(worker: &Child, pid: u32, number: u32, sees_requests: bool, now: MonoTime) -> WorkerFigures {
    let is_still_finishing =
        |slot: &&WorkerSlot| slot.activity() == Activity::Finishing && slot.ended() + FINISHING_GRACE <= now;
    let finishing =
        worker.slots.iter().filter(is_still_finishing).map(|slot| (String::new(), slot.started()));
    let requests = worker.requests().into_iter().chain(finishing);
    let current: Vec<_> =
        requests.map(|(label, started)| describe_request(&label, now.since(started))).collect();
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
        threads: worker.slots.len() as u32,
        requests: sees_requests
            .then(|| worker.slots.iter().map(WorkerSlot::requests).fold(0, u64::saturating_add)),
        memory_bytes: worker.memory.map(|(bytes, _)| bytes),
        age_seconds: seconds(now.since(worker.spawned_at)),
        current,
    }
}

pub(super) fn seconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e6
}
