//! The request loop for a handler.

use std::time::Duration;

use nix::unistd::Pid;

use super::{RecycleLimits, Request, Worker, WorkerContext};
use crate::clock::MonoTime;
use crate::error::{BoxError, Error};
use crate::hooks;
use crate::settings::Settings;

/// How long the manager delays its kill for a handler that ends overdue requests itself. Before it can
/// respond with 504, such a handler searches `/proc` and waits for its program's last output.
const HANDLER_GRACE: Duration = Duration::from_secs(2);

/// Handles requests, one at a time. It is dropped when its worker exits.
pub(crate) trait Handler {
    /// Whether the handler ends a request by itself at [`Request::deadline`]. The manager then kills the
    /// worker only if that takes too long.
    const ENFORCES_TIMEOUT: bool = false;

    /// Whether the handler applies `max-requests` and `max-memory` to its program, so the worker need not.
    const ENFORCES_RECYCLING: bool = false;

    /// `Ok` finishes the request, and `Err` or a panic fails it with 500.
    fn handle(&mut self, request: &mut Request) -> Result<(), BoxError>;

    /// Runs once the worker is admitted and after each request, outside its timeout. An error makes the worker exit, to be replaced.
    fn between_requests(&mut self) -> Result<(), BoxError> {
        Ok(())
    }

    /// The process whose memory `max-memory` limits, if that is not the worker.
    fn program_pid(&self) -> Option<Pid> {
        None
    }
}

impl<F: Fn(&mut Request) -> Result<(), BoxError>> Handler for F {
    fn handle(&mut self, request: &mut Request) -> Result<(), BoxError> {
        self(request)
    }
}

/// Runs `thread_init` and makes the handler for the calling thread, which has this `number`.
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

/// Runs one thread's request loop. The manager delays its kill by `grace` more than the handler needs.
pub(super) fn run<H: Handler>(worker: &mut Worker, mut handler: H, grace: Duration) -> Result<(), BoxError> {
    worker.accounting.grace = grace + if H::ENFORCES_TIMEOUT { HANDLER_GRACE } else { Duration::ZERO };
    if H::ENFORCES_RECYCLING {
        worker.accounting.limits = RecycleLimits::new(&Settings::default(), MonoTime::PAST);
    }
    worker.start()?;
    loop {
        handler.between_requests()?;
        worker.context.slot.set_program_pid(handler.program_pid().map(|pid| pid.as_raw().cast_unsigned()));
        let Some(mut request) = worker.accept()? else { return Ok(()) };
        match hooks::contain(|| handler.handle(&mut request)) {
            Ok(()) => request.finish()?,
            Err(error) => request.fail_because(500, &error),
        }
        drop(request);
        worker.accounting.limits.program_pid = handler.program_pid();
        worker.post_dispatch();
    }
}
