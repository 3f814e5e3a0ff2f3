//! The application's callbacks, and what they are told.

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitStatus;

use crate::error::{BoxError, Error};
use crate::logging::log_at;
use crate::process::Process;

/// A hook that runs once in its process, and can fail that process's start.
pub(crate) type InitHook = Box<dyn FnOnce(Process) -> Result<(), BoxError> + Send>;
pub(crate) type DeathHook = Box<dyn FnMut(&WorkerDeath) + Send>;

/// Runs `hook`, if there is one. A panic is a failure like any other.
pub(crate) fn run_init(name: &'static str, hook: Option<InitHook>) -> Result<(), Error> {
    let Some(hook) = hook else { return Ok(()) };
    contain(|| hook(Process::current())).map_err(|source| Error::Hook { name, source })
}

/// Calls a hook whose outcome changes nothing. A panic is only logged.
pub(crate) fn notify(name: &str, hook: impl FnOnce()) {
    if let Err(error) = catch_panic(hook) {
        log_at!(Error, "the {name} hook failed: {error}");
    }
}

/// Calls application code, and turns a panic into an error.
pub(crate) fn contain<T>(call: impl FnOnce() -> Result<T, BoxError>) -> Result<T, BoxError> {
    catch_panic(call)?
}

fn catch_panic<T>(call: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(call)).map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        format!("it panicked: {}", text.unwrap_or("no message"))
    })
}

/// The other end of a new connection, for [`ProcManager::on_connection`](crate::ProcManager::on_connection).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Peer {
    pub(crate) address: Option<SocketAddr>,
}

impl Peer {
    /// The web server's address, if it connected over TCP.
    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }
}

/// A worker that has exited, for [`ProcManager::on_worker_died`](crate::ProcManager::on_worker_died).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WorkerDeath {
    /// Its process id.
    pub pid: u32,
    /// Its number, from 1.
    pub number: u32,
    /// Its generation, from 1.
    pub generation: u32,
    /// Its exit status.
    pub status: ExitStatus,
    /// Whether it had been told to exit, for a stop, a reload or a recycle.
    pub retired: bool,
}
