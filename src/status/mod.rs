//! What a pool is doing, and the forms in which that is shown.

mod fpm;
mod metrics;
pub(crate) mod server;
mod table;

use std::collections::BTreeMap;
use std::{fmt, io};

use serde::{Deserialize, Serialize};

/// A pool's status at one moment, from [`Control::status`](crate::Control::status).
///
/// `Display` gives the table that `fcgi-pm status` prints.
#[derive(Clone, Debug)]
pub struct Status(Figures);

impl Status {
    pub(crate) fn new(figures: Figures) -> Self {
        Self(figures)
    }

    pub(crate) fn named(self, name: &str) -> Self {
        Self(Figures { name: name.into(), ..self.0 })
    }

    pub(crate) fn from_json(json: &[u8]) -> io::Result<Self> {
        Ok(Self(serde_json::from_slice(json)?))
    }

    /// Whether a reload is trying a canary, or starting the rest of its generation.
    pub(crate) fn has_canary(&self) -> bool {
        self.0.canary.is_some()
    }

    /// One JSON object on one line. Later versions may add fields, and keep these.
    pub fn to_json(&self) -> String {
        serde_json::to_string(&self.0).unwrap_or_default()
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        table::write(&self.0, f)
    }
}

/// The field names are those of the JSON. Text in them is escaped already, as for a log line.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Figures {
    pub(crate) name: String,
    pub(crate) pid: u32,
    pub(crate) state: String,
    pub(crate) ready: bool,
    pub(crate) generation: u32,
    pub(crate) start_time: u64,
    pub(crate) uptime_seconds: f64,
    pub(crate) min_processes: u32,
    pub(crate) max_processes: u32,
    pub(crate) threads: u32,
    /// How many requests each worker serves at once.
    pub(crate) concurrency: u32,
    /// `busy`, `idle` and `limit` count requests. `None` is unknown, here and below.
    pub(crate) busy: Option<u32>,
    pub(crate) idle: Option<u32>,
    pub(crate) limit: u32,
    pub(crate) queue: Option<u32>,
    /// How long the oldest request in the queue has waited.
    pub(crate) queue_wait_seconds: Option<f64>,
    /// How long all requests together have waited.
    pub(crate) queue_seconds: Option<f64>,
    pub(crate) shed_requests: u64,
    pub(crate) skipped_requests: u64,
    pub(crate) backlog: u32,
    pub(crate) connections: u32,
    pub(crate) requests: Option<u64>,
    pub(crate) slow_requests: u64,
    pub(crate) max_busy: Option<u32>,
    pub(crate) max_queue: Option<u32>,
    pub(crate) times_full: Option<u64>,
    pub(crate) request_seconds: Option<f64>,
    /// This is empty if it is unknown.
    pub(crate) request_histogram: Vec<Bucket>,
    /// By status class, as in `2xx`.
    pub(crate) responses: Option<BTreeMap<String, u64>>,
    pub(crate) worker_exits: BTreeMap<String, u64>,
    pub(crate) last_reload: Option<LastReload>,
    pub(crate) canary: Option<CanaryFigures>,
    pub(crate) workers: Vec<WorkerFigures>,
    pub(crate) tasks: Vec<TaskFigures>,
}

impl Figures {
    /// The memory of all workers and their programs, unless none of it could be measured.
    fn memory(&self) -> Option<u64> {
        let tasks = self.tasks.iter().map(|task| task.memory_bytes);
        let known = self.workers.iter().map(|worker| worker.memory_bytes).chain(tasks).flatten();
        known.reduce(u64::saturating_add).or(self.workers.is_empty().then_some(0))
    }
}

/// How many requests took at most so long; `None` is any time at all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Bucket {
    pub(crate) le_seconds: Option<f64>,
    pub(crate) count: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LastReload {
    pub(crate) ok: bool,
    pub(crate) message: String,
    pub(crate) age_seconds: f64,
}

/// The trial that a reload is in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CanaryFigures {
    pub(crate) generation: u32,
    pub(crate) seconds_left: f64,
    pub(crate) new: TrialCounts,
    pub(crate) old: TrialCounts,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct TrialCounts {
    pub(crate) responses: u64,
    pub(crate) errors: u64,
    pub(crate) crashes: u64,
    pub(crate) timeouts: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct WorkerFigures {
    pub(crate) pid: u32,
    pub(crate) number: u32,
    pub(crate) generation: u32,
    pub(crate) state: String,
    pub(crate) threads: u32,
    pub(crate) requests: Option<u64>,
    pub(crate) memory_bytes: Option<u64>,
    pub(crate) age_seconds: f64,
    pub(crate) current: Vec<RequestFigures>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RequestFigures {
    pub(crate) method: String,
    pub(crate) uri: String,
    pub(crate) age_seconds: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TaskFigures {
    pub(crate) pid: u32,
    pub(crate) name: String,
    pub(crate) age_seconds: f64,
    /// For a supervisor, the memory of its program that no worker's figure includes.
    #[serde(default)]
    pub(crate) memory_bytes: Option<u64>,
}

impl WorkerFigures {
    pub(crate) fn idle_threads(&self) -> u32 {
        let is_serving = matches!(&*self.state, "idle" | "busy");
        if is_serving { self.threads.saturating_sub(self.current.len() as u32) } else { 0 }
    }
}
