//! The ways to serve: the plain request loop, threads, async, a fork for each request, and loops that are not ours.

#[cfg(feature = "tower")]
pub(crate) mod asynchronous;
pub(crate) mod direct;
pub(crate) mod external_loop;
pub(super) mod fork_per_request;
pub(crate) mod shedder;
mod threads;

use std::time::Duration;

use super::handler::{self, Handler};
use super::{Worker, WorkerContext};
use crate::error::{BoxError, Error};

/// Serves until the worker must exit. `make` is called on each thread that serves, and the worker is
/// ready when it has returned; its error is the reason why the worker could not start.
pub(crate) fn serve<H: Handler>(
    context: WorkerContext,
    make: impl Fn(&WorkerContext) -> Result<H, BoxError> + Sync,
) -> Result<(), Error> {
    if context.settings.threads > 1 {
        threads::serve(&context, &make);
        return Ok(());
    }
    let handler = handler::prepare(&context, 1, &make).unwrap_or_else(|error| context.fail(&error));
    let mut worker = Worker::new(context);
    handler::run(&mut worker, handler, Duration::ZERO).map_err(|error| worker.context.fail(&error))
}
