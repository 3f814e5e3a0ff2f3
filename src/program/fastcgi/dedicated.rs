//! `fcgi-pm run`: the handler that passes each request to the worker's own instance of the program.

use std::fmt;

use nix::unistd::Pid;

use super::connection::ProgramConnection;
use super::instance::{Instance, NotReady};
use super::launcher::Launcher;
use super::relay::{Program, Relay};
use crate::clock::MonoTime;
use crate::error::BoxError;
use crate::ipc::{ProgramFailure, WorkerSlot};
use crate::logging::log_at;
use crate::process::Process;
use crate::program::child::Child;
use crate::program::output_log::LineLogger;
use crate::program::response::Failure;
use crate::worker::{Handler, Request};

/// Owns one instance of the program.
///
/// `start` waits until the program is ready. The worker then calls `handle` and `between_requests` by
/// turns, and both replace an instance that has exited.
pub(crate) struct DedicatedRelay {
    launcher: Launcher,
    instance: Option<Instance>,
    /// Whether a request has just counted the program's failure, so that its exit must not count again.
    is_failure_counted: bool,
    slot: WorkerSlot,
    relay: Relay,
    /// Whether each instance serves one request only, as `fork-per-request` asks.
    is_one_shot: bool,
    has_served: bool,
}

impl DedicatedRelay {
    pub(crate) fn start(launcher: Launcher, slot: WorkerSlot, is_one_shot: bool) -> Result<Self, BoxError> {
        let instance = Some(launcher.start_and_probe()?.0);
        let mut relay = Self {
            launcher,
            instance,
            is_failure_counted: false,
            slot,
            relay: Relay::new(),
            is_one_shot,
            has_served: false,
        };
        relay.wait_until_idle();
        relay.restart_if_gone()?;
        Ok(relay)
    }

    /// Waits for the program to be ready for a request. One that never will be is killed.
    fn wait_until_ready(&mut self, deadline: MonoTime) {
        let is_failure_counted = std::mem::take(&mut self.is_failure_counted);
        let Some(instance) = &mut self.instance else { return };
        let Err(reason) = instance.wait_until_ready(deadline, self.launcher.settings.die_timeout) else {
            return;
        };
        let child = &mut instance.child;
        match reason {
            NotReady::Exited(exit) if exit.success() => log_at!(Debug, "{child} {reason}"),
            NotReady::Exited(_) => log_at!(Warn, "{child} {reason}"),
            _ => log_at!(Warn, "killing {child}: it {reason}"),
        }
        match reason {
            _ if is_failure_counted => {}
            NotReady::Exited(exit) if exit.success() => {}
            NotReady::TimedOut => {
                child.kill_group();
                self.slot.count_failure(ProgramFailure::Timeout);
            }
            _ => self.slot.count_failure(ProgramFailure::Crash),
        }
        self.instance = None;
    }

    fn wait_until_idle(&mut self) {
        self.wait_until_ready(MonoTime::now().deadline_after(self.launcher.settings.request_timeout));
    }

    fn restart_if_gone(&mut self) -> Result<(), BoxError> {
        if self.instance.is_none() && !Process::current().stop_pending() {
            let restarted = self.launcher.restart(MonoTime::NEVER);
            self.instance = Some(restarted.inspect_err(|_| self.slot.count_failure(ProgramFailure::Start))?);
        }
        Ok(())
    }

    fn relay(&mut self, request: &mut Request) -> Result<(), Failure> {
        self.wait_until_ready(request.deadline);
        let instance = match &mut self.instance {
            Some(instance) => instance,
            None => match self.launcher.restart(request.deadline) {
                Ok(instance) => self.instance.insert(instance),
                Err(cause) if MonoTime::now() >= request.deadline => return Err(Failure::Status(504, cause)),
                Err(cause) => return Err(Failure::Program(ProgramFailure::Start, cause)),
            },
        };
        let Instance { child, stderr_log, connector, .. } = instance;
        let outcome = self.relay.run(request, connector, &mut Serving { child, stderr_log });
        stderr_log.flush();
        outcome
    }
}

impl Handler for DedicatedRelay {
    const ENFORCES_TIMEOUT: bool = true;

    fn handle(&mut self, request: &mut Request) -> Result<(), BoxError> {
        self.has_served = true;
        if let Err(failure) = self.relay(request) {
            self.is_failure_counted = matches!(failure, Failure::Program(..));
            failure.report(request, self.slot);
        }
        Ok(())
    }

    /// A program may work on after its response, or exit. Until it is back, this worker takes no
    /// request that another could serve, and does not count as idle for a stop.
    fn between_requests(&mut self) -> Result<(), BoxError> {
        self.wait_until_idle();
        if self.is_one_shot
            && std::mem::take(&mut self.has_served)
            && let Some(used) = self.instance.take()
        {
            used.stop(&self.launcher.settings);
        }
        self.restart_if_gone()
    }

    fn program_pid(&self) -> Option<Pid> {
        self.instance.as_ref().map(|instance| instance.child.pid())
    }
}

impl Drop for DedicatedRelay {
    fn drop(&mut self) {
        if let Some(instance) = self.instance.take() {
            instance.stop(&self.launcher.settings);
        }
    }
}

/// An instance while it serves a request.
struct Serving<'a> {
    child: &'a mut Child,
    stderr_log: &'a mut LineLogger,
}

impl Program for Serving<'_> {
    fn has_exited(&mut self, _: &ProgramConnection) -> bool {
        self.child.exit().is_some()
    }

    fn pass_stderr(&mut self, bytes: &[u8], _: &mut Request) {
        self.stderr_log.push(bytes);
    }

    fn time_out(&mut self, _: &ProgramConnection) -> Failure {
        self.child.kill_group();
        Failure::timeout(&self.child)
    }
}

impl fmt::Display for Serving<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.child.fmt(f)
    }
}
