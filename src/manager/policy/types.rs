//! The policy's inputs and outputs.

use std::fmt;
use std::time::Duration;

use super::Comparison;
use crate::ipc::{ChildId, ChildKind, RecycleReason};
use crate::settings::{MAX_CONCURRENCY, MAX_PROCESSES, Settings};

/// Counts the starts of the program. A start that fails uses up its number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct GenerationId(pub(crate) u32);

impl GenerationId {
    pub(crate) const FIRST: Self = Self(1);
}

impl fmt::Display for GenerationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "generation {}", self.0)
    }
}

/// Names one connection to the control socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ClientId(pub(crate) u64);

/// The settings that the policy acts on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PolicyConfig {
    pub(crate) processes: u32,
    pub(crate) max_processes: u32,
    /// The most workers that an operator may ask for.
    pub(crate) scale_limit: u32,
    pub(crate) max_tasks: u32,
    pub(crate) start_delay: Duration,
    pub(crate) start_timeout: Duration,
    pub(crate) stop_delay: Duration,
    pub(crate) die_timeout: Duration,
    pub(crate) max_age: Duration,
    pub(crate) canary: Duration,
}

impl PolicyConfig {
    pub(super) fn start_timeout_reason(&self) -> String {
        format!("was not ready within the start timeout ({})", humantime::format_duration(self.start_timeout))
    }
}

impl From<&Settings> for PolicyConfig {
    fn from(settings: &Settings) -> Self {
        Self {
            processes: settings.processes(),
            max_processes: settings.max_processes(),
            scale_limit: (MAX_CONCURRENCY / settings.loops_per_worker()).min(MAX_PROCESSES),
            max_tasks: settings.max_tasks,
            start_delay: settings.start_delay,
            start_timeout: settings.start_timeout,
            stop_delay: settings.stop_delay,
            die_timeout: settings.die_timeout,
            max_age: settings.max_age,
            canary: settings.canary,
        }
    }
}

/// Work for a process that is not a worker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Task {
    /// `name` identifies the task across generations, and `index` within its template.
    Periodic { name: String, index: u32, every: Duration },
    /// The status server, the shedder or the gateway, which is always running.
    Service(ChildKind),
    /// The process that runs a shared program.
    Supervisor,
}

impl Task {
    pub(super) fn kind(&self) -> ChildKind {
        match *self {
            Self::Periodic { index, .. } => ChildKind::Task { index },
            Self::Service(kind) => kind,
            Self::Supervisor => ChildKind::Supervisor,
        }
    }

    pub(super) fn period(&self) -> Option<Duration> {
        if let Self::Periodic { every, .. } = self { Some(*every) } else { None }
    }

    pub(super) fn key(&self) -> TaskKey {
        match self {
            Self::Periodic { name, .. } => TaskKey::Periodic(name.clone()),
            Self::Service(ChildKind::Shedder) => TaskKey::Shedder,
            _ => TaskKey::OtherService,
        }
    }
}

/// What identifies a task's schedule across generations.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TaskKey {
    Periodic(String),
    Shedder,
    OtherService,
}

/// What the pool is doing, as the status and the process title show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PoolState {
    Starting,
    Serving,
    Reloading,
    Stopping,
}

impl PoolState {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Serving => "serving",
            Self::Reloading => "reloading",
            Self::Stopping => "stopping",
        }
    }
}

/// How many workers the pool wants, and between which bounds that moves by itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Size {
    pub(crate) min: u32,
    pub(crate) wanted: u32,
    pub(crate) max: u32,
}

/// Something that has happened. A `cause` says who asked, and a `reason` in words completes a sentence about
/// the process, as in "exited with status 1".
#[derive(Clone, Debug, PartialEq, Eq)]
#[rustfmt::skip]
pub(crate) enum Event {
    Stop { cause: &'static str },
    /// Since the stop began, every connection has had its response or is held by a worker.
    Drained,
    /// Since the stop began, the gateway has accepted every HTTP connection.
    HttpDrained,
    KillNow,
    Reload { cause: &'static str },
    /// An operator wants this many workers, by a signal or as a `client` of the control socket.
    Scale { workers: u32, client: Option<ClientId> },
    /// An operator wants one worker fewer, and `idlest` is the one to do without.
    RemoveWorker { idlest: Option<ChildId> },
    /// No worker is idle, and this many more would have work.
    ScaleUp { workers: u32 },
    /// The worker has been idle for the idle timeout.
    WorkerIdle { worker: ChildId },
    /// The latest counts of the trial of `generation`.
    TrialCounted { generation: GenerationId, comparison: Comparison },
    TemplateConfigured { generation: GenerationId, config: PolicyConfig, tasks: Vec<Task> },
    TemplateLoaded { generation: GenerationId },
    /// The template is of no use, though it may still be running.
    TemplateFailed { generation: GenerationId, reason: String },
    TemplateGone { generation: GenerationId, reason: String },
    ChildReady { child: ChildId },
    WantsRecycle { child: ChildId, reason: RecycleReason },
    ChildExiting { child: ChildId },
    ChildAtFault { child: ChildId, reason: KillReason },
    ChildGone { child: ChildId, reason: String },
}

/// Something to do. Each start of a process leads to a `…Gone` event in the end, even if it fails at once.
#[derive(Clone, Debug, PartialEq, Eq)]
#[rustfmt::skip]
pub(crate) enum Action {
    StartTemplate { generation: GenerationId, program: Program },
    KillTemplate { generation: GenerationId },
    Spawn { child: ChildId, generation: GenerationId, kind: ChildKind },
    /// Lets a ready child take work.
    Admit { child: ChildId },
    /// Has a child exit after its requests in flight.
    Retire { child: ChildId, reason: RetireReason },
    /// Ends a child that was never admitted.
    Discard { child: ChildId },
    Kill { child: ChildId, reason: KillReason },
    /// Puts the settings of a generation that has taken over into effect.
    ApplySettings { generation: GenerationId },
    /// Closes the listeners to new connections. `HttpDrained` and `Drained` follow.
    StopAccepting,
    Report(Notice),
    Exit(Outcome),
}

/// Which file a new template runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Program {
    /// Whatever is at the program's path now.
    OnDisk,
    /// The file that the current generation ran, even if it has been replaced since.
    LastGood,
}

/// Why a worker is retired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RetireReason {
    Stop,
    /// Its generation was replaced, or dropped.
    Outdated,
    /// The pool has shrunk.
    Surplus,
    Recycle(RecycleReason),
}

/// Why a worker is killed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KillReason {
    StartTimeout,
    DieTimeout,
    RequestTimeout,
    /// It sent a malformed message.
    Malformed,
    Unwanted,
}

/// News for the log, and for whoever has sent a command.
#[derive(Clone, Debug, PartialEq, Eq)]
#[rustfmt::skip]
pub(crate) enum Notice {
    /// All workers of the first generation are serving.
    Started { workers: u32 },
    Reloading { cause: &'static str },
    /// A canary serves for `duration`. The rest of its generation may then take `start_limit` to start.
    TrialBegan { generation: GenerationId, duration: Duration, start_limit: Duration },
    TrialPassed { generation: GenerationId, comparison: Comparison },
    /// A new generation has taken over.
    Reloaded { generation: GenerationId, workers: u32 },
    ReloadFailed { reason: String },
    TemplateLost { generation: GenerationId, reason: String },
    RecoveryFailed { reason: String, retry: Duration },
    /// This is reported only for the first of consecutive failures.
    WorkersFailing { reason: String },
    WorkersRecovered,
    /// The size that an operator asked for has been reached, or will not be.
    Scaled { client: Option<ClientId>, outcome: Result<u32, String> },
    StopDelayed { cause: &'static str, delay: Duration },
    Stopping { cause: &'static str },
}

/// How the pool ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Clean,
    TimedOut,
    Interrupted,
    CannotStart { reason: String },
}
