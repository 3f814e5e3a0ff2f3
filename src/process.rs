//! This process's role, number and generation in the pool.

use std::fmt;
use std::sync::{OnceLock, PoisonError, RwLock};

use crate::settings::Settings;
use crate::sys;

/// Tells a reloaded program the number of its channel's descriptor.
pub(crate) const CHANNEL_VARIABLE: &str = "FCGI_PM_CHANNEL";
/// The variables of systemd's socket activation and notifications, which are for the manager alone.
pub(crate) const SYSTEMD_VARIABLES: [&str; 6] =
    ["LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES", "NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"];

/// What a process does in the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ProcessRole {
    /// Holds the sockets and the pid file, and supervises the rest. A program is this until it
    /// calls [`manage`](crate::ProcManager::manage).
    Manager,
    /// The program, paused in `manage`. Workers are forked from it.
    Template,
    /// Serves requests.
    Worker,
    /// Runs a periodic job once, serves the status address, or is a helper such as the HTTP gateway.
    Task,
}

impl fmt::Display for ProcessRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Manager => "manager",
            Self::Template => "template",
            Self::Worker => "worker",
            Self::Task => "task",
        })
    }
}

/// A process's view of itself. Hooks are given one, and [`Process::current`] works anywhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Process {
    role: ProcessRole,
    number: u32,
    generation: u32,
}

static CURRENT: RwLock<Process> =
    RwLock::new(Process { role: ProcessRole::Manager, number: 0, generation: 0 });
static STOP_PENDING: OnceLock<Box<dyn Fn() -> bool + Send + Sync>> = OnceLock::new();

impl Process {
    /// The calling process.
    pub fn current() -> Self {
        *CURRENT.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// What the process does in the pool.
    pub fn role(&self) -> ProcessRole {
        self.role
    }

    /// A worker's number, from 1; 0 in other processes. A replacement has the number of the worker
    /// that it replaces, and the two overlap until the old one has finished its request.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// Which start of the program this process comes from: 1, and higher after each reload. It is
    /// 0 in the manager, which outlives them all.
    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// Whether this worker has been asked to exit, the pool is stopping or the manager is gone. A handler
    /// that streams endlessly should check it, and finish.
    pub fn stop_pending(&self) -> bool {
        STOP_PENDING.get().is_some_and(|pending| pending())
    }

    /// Asks the calling worker to exit after the request in flight, as TERM does; the manager then replaces
    /// it. It is safe to call from a signal handler, and does nothing outside a worker.
    pub fn request_stop() {
        if STOP_PENDING.get().is_some() {
            sys::signal::request_stop();
        }
    }

    /// Whether a running manager has started this program again, as it does for a reload. Ask before
    /// [`manage`](crate::ProcManager::manage), to skip what only the first start should do.
    pub fn is_reload() -> bool {
        std::env::var_os(CHANNEL_VARIABLE).is_some()
    }

    /// Records what this process has become.
    pub(crate) fn assume(role: ProcessRole, number: u32, generation: u32) -> Self {
        let process = Self { role, number, generation };
        *CURRENT.write().unwrap_or_else(PoisonError::into_inner) = process;
        process
    }

    /// Shows the process in `ps`, as in `app: worker 2 of generation 1`.
    pub(crate) fn show_title(&self, settings: &Settings) {
        let Self { role, number, generation } = self;
        let name = settings.name();
        sys::title::set(&match role {
            ProcessRole::Manager => format!("{name:.80}: {role}"),
            ProcessRole::Template | ProcessRole::Task => {
                format!("{name:.80}: {role} of generation {generation}")
            }
            ProcessRole::Worker => format!("{name:.80}: {role} {number} of generation {generation}"),
        });
    }

    /// Sets the function behind [`stop_pending`](Self::stop_pending) in this child.
    pub(crate) fn set_stop_check(pending: impl Fn() -> bool + Send + Sync + 'static) {
        STOP_PENDING.get_or_init(|| Box::new(pending));
    }
}
