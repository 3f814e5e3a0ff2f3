//! The request loop for a handler.

use std::time::Duration;

use nix::unistd::Pid;

use super::modes::threads;
use super::{Request, Worker, WorkerContext};
use crate::error::{BoxError, Error};
use crate::hooks;

/// How long the manager holds back for a handler that ends overdue requests itself.
const GRACE: Duration = Duration::from_millis(250);

/// Answers requests, one at a time. It is dropped when its worker leaves.
pub(crate) trait Handler {
    /// Whether it ends a request by itself at [`Request::deadline`]. The manager then kills the
    /// worker only if that takes too long.
    const ENFORCES_TIMEOUT: bool = false;

    /// `Ok` finishes the request, and `Err` or a panic fails it with 500.
    fn handle(&mut self, request: &mut Request) -> Result<(), BoxError>;

    /// Runs after each request, off its clock. An error makes the worker exit, to be replaced.
    fn between_requests(&mut self) -> Result<(), BoxError> {
        Ok(())
    }

    /// The process whose memory `max-memory` is about, if it is not the worker.
    fn program_pid(&self) -> Option<Pid> {
        None
    }
}

impl<F: Fn(&mut Request) -> Result<(), BoxError>> Handler for F {
    fn handle(&mut self, request: &mut Request) -> Result<(), BoxError> {
        self(request)
    }
}

/// Serves until the worker is to leave. `make` is called on each thread that serves, and the worker is
/// ready when it has returned; its error is the reason why the worker could not start.
pub(crate) fn serve<H: Handler>(
    context: WorkerContext,
    make: impl Fn(&WorkerContext) -> Result<H, BoxError> + Sync,
) -> Result<(), Error> {
    if context.settings.threads > 1 {
        return threads::serve(&context, &make);
    }
    let handler = prepare(&context, 1, &make).unwrap_or_else(|error| context.fail(&error));
    let mut worker = Worker::new(context);
    if let Err(error) = run(&mut worker, handler, Duration::ZERO) {
        worker.context.fail(&error);
    }
    Ok(())
}

/// Readies the calling thread, which has this `number`.
pub(super) fn prepare<H>(
    context: &WorkerContext,
    number: u32,
    make: &impl Fn(&WorkerContext) -> Result<H, BoxError>,
) -> Result<H, BoxError> {
    if let Some(hook) = &context.process.hooks.thread_init {
        hooks::contain(|| hook(number)).map_err(|source| Error::Hook { name: "thread_init", source })?;
    }
    make(context)
}

/// One thread's loop. The manager holds back for `grace` beyond what the handler needs.
pub(super) fn run<H: Handler>(worker: &mut Worker, mut handler: H, grace: Duration) -> Result<(), BoxError> {
    worker.accounting.grace = grace + if H::ENFORCES_TIMEOUT { GRACE } else { Duration::ZERO };
    loop {
        worker.context.slot.set_program_pid(handler.program_pid().map(|pid| pid.as_raw().cast_unsigned()));
        let Some(mut request) = worker.accept()? else { return Ok(()) };
        match hooks::contain(|| handler.handle(&mut request)) {
            Ok(()) => request.finish()?,
            Err(error) => request.fail_because(500, &error),
        }
        drop(request);
        worker.accounting.limits.program_pid = handler.program_pid();
        worker.post_dispatch();
        handler.between_requests()?;
    }
}
