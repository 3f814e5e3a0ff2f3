//! A worker's tokio runtime, and the service that is made in it.

use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

use crate::error::{BoxError, Chain};
use crate::hooks;

/// How long a worker that is exiting waits for `spawn_blocking` calls.
pub(super) const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn start(threads: u32) -> Result<Runtime, String> {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(threads as usize).thread_name("tokio").enable_all();
    builder.build().map_err(|error| format!("cannot start tokio: {error}"))
}

pub(super) fn make_service<S>(
    runtime: &Runtime,
    make: impl AsyncFnOnce() -> Result<S, BoxError>,
) -> Result<S, String> {
    hooks::contain(|| runtime.block_on(make()))
        .map_err(|error| format!("cannot make the service: {}", Chain(&*error)))
}
