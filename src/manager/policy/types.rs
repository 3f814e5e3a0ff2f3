//! What the policy is told, and what it says.

use std::fmt;
use std::time::Duration;

use crate::ipc::message::{ChildId, ChildKind, RecycleReason};
use crate::settings::Settings;

/// Counts the starts of the program. One that fails uses up its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
    pub(crate) max_tasks: u32,
    pub(crate) start_delay: Duration,
    pub(crate) start_timeout: Duration,
    pub(crate) die_timeout: Duration,
    pub(crate) max_age: Duration,
}

impl From<&Settings> for PolicyConfig {
    fn from(settings: &Settings) -> Self {
        let &Settings { start_delay, start_timeout, die_timeout, max_age, max_tasks, .. } = settings;
        Self {
            processes: settings.processes(),
            max_processes: settings.max_processes(),
            max_tasks,
            start_delay,
            start_timeout,
            die_timeout,
            max_age,
        }
    }
}

/// Work for a process that is not a worker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Task {
    /// It identifies the task from one generation to the next.
    pub(crate) name: String,
    pub(crate) child_kind: ChildKind,
    /// `None` for a service, which is always running.
    pub(crate) every: Option<Duration>,
}

impl Task {
    /// What identifies it from one generation to the next. A periodic task may have any name, the empty
    /// one too, and must not be taken for the status server.
    pub(super) fn key(&self) -> Option<String> {
        self.every.map(|_| self.name.clone())
    }
}

/// How many workers the pool wants, and between which bounds that moves by itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Size {
    pub(crate) min: u32,
    pub(crate) wanted: u32,
    pub(crate) max: u32,
}

/// Something that has happened. A `reason` completes a sentence about the process: "exited with status 1".
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Stop,
    /// Since the stop began, every connection has been answered or is in a worker's hands.
    Drained,
    /// Since the stop began, the gateway has accepted every HTTP connection.
    HttpDrained,
    KillNow,
    Reload,
    /// An operator wants this many workers, by a signal or as a `client` of the control socket.
    Scale {
        workers: u32,
        client: Option<ClientId>,
    },
    /// No worker is idle, and this many more would have work.
    ScaleUp {
        workers: u32,
    },
    /// It has been idle for the idle timeout.
    WorkerIdle {
        worker: ChildId,
    },
    TemplateConfigured {
        generation: GenerationId,
        config: PolicyConfig,
        tasks: Vec<Task>,
    },
    TemplateLoaded {
        generation: GenerationId,
    },
    /// It is of no use, though it may still be running.
    TemplateFailed {
        generation: GenerationId,
        reason: String,
    },
    TemplateGone {
        generation: GenerationId,
        reason: String,
    },
    WorkerReady {
        worker: ChildId,
    },
    WorkerWantsRecycle {
        worker: ChildId,
        reason: RecycleReason,
    },
    WorkerExiting {
        worker: ChildId,
    },
    WorkerAtFault {
        worker: ChildId,
        why: KillReason,
    },
    WorkerGone {
        worker: ChildId,
        reason: String,
    },
}

/// Something to do. Each start is answered by a `…Gone` event in the end, even if it fails at once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    StartTemplate {
        generation: GenerationId,
        program: Program,
    },
    KillTemplate {
        generation: GenerationId,
    },
    StartWorker {
        worker: ChildId,
        generation: GenerationId,
        child_kind: ChildKind,
    },
    /// Let a ready worker take work.
    Admit {
        worker: ChildId,
    },
    /// Have it leave after the request in hand.
    Retire {
        worker: ChildId,
        cause: RetireReason,
    },
    /// End a worker that was never admitted.
    Discard {
        worker: ChildId,
    },
    Kill {
        worker: ChildId,
        why: KillReason,
    },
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
    /// Its generation was replaced.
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
    /// It sent what is no message.
    Malformed,
    Unwanted,
}

/// News for the log, and for whoever asked for a reload.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    /// The first generation is at full strength.
    Started {
        workers: u32,
    },
    /// A new generation has taken over.
    Switched {
        generation: GenerationId,
        workers: u32,
    },
    ReloadFailed {
        reason: String,
    },
    TemplateLost {
        generation: GenerationId,
        reason: String,
    },
    RecoveryFailed {
        reason: String,
        retry: Duration,
    },
    /// Said for the first failure of a run only.
    WorkersFailing {
        reason: String,
    },
    WorkersRecovered,
    /// The size that an operator asked for has been reached, or will not be.
    Scaled {
        client: Option<ClientId>,
        outcome: Result<u32, String>,
    },
}

/// How the pool ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Clean,
    TimedOut,
    Interrupted,
    CannotStart { reason: String },
}
