//! The handler that passes each request to the generation's shared instance.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, thread};

use log::Level;
use nix::poll::PollFlags;
use nix::unistd::Pid;

use super::Rendezvous;
use super::lease::{Lease, LeaseOutcome, PendingLease};
use crate::child::ChildContext;
use crate::clock::MonoTime;
use crate::error::BoxError;
use crate::ipc::{Activity, ProgramFailure, RecycleReason};
use crate::logging::log_at;
use crate::process::Process;
use crate::program::Launcher;
use crate::program::child::POLL_INTERVAL;
use crate::program::fastcgi::connection::{Connector, ProgramConnection, Readiness};
use crate::program::fastcgi::relay::{Program, Relay};
use crate::program::output_log::LineLogger;
use crate::program::php::Fpm;
use crate::program::response::Failure;
use crate::sys::{poll, proc, unix_diag};
use crate::worker::{Handler, RecycleLimits, Request, WorkerContext};

/// How long a process that was sent the stop signal has to act on it while it cannot accept a connection.
const STOP_SIGNAL_GRACE: Duration = Duration::from_millis(100);
/// How often a wait for a lease checks whether the worker must exit.
const EXIT_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// PHP-FPM times a request from the end of the last one on its connection. Where it logs that time, a
/// connection that has been idle for longer than this is replaced first.
const TIMED_IDLE_LIMIT: Duration = Duration::from_millis(1);

/// Owns one thread's lease and its connection to the instance. It takes a request from the pool only while a
/// process or thread of the program is waiting on that connection.
///
/// The limits on requests, memory and time apply to the program's process and not to the worker.
pub(crate) struct SharedRelay {
    context: ChildContext,
    rendezvous: Arc<Rendezvous>,
    fpm: Option<Arc<Fpm>>,
    /// How many connections an instance must take at once to have one for this thread.
    concurrency: u32,
    lease: Option<Lease>,
    connector: Connector,
    relay: Relay,
    limits: RecycleLimits,
    started_at: MonoTime,
    /// The process that served the last request.
    server: Option<Pid>,
    /// What is to be done to that process, once it is waiting on our connection again.
    recycle: Option<Recycle>,
    idle_since: MonoTime,
}

enum Recycle {
    Stop(RecycleReason),
    /// The process has served another request since the stop signal, and has not exited after it.
    Kill,
}

/// Why no process of the program is waiting for a request.
enum NotReady {
    CannotStart(String),
    TimedOut,
}

impl SharedRelay {
    /// Returns once an instance is ready. The connection is made only after the worker is admitted, since the
    /// worker that it replaces may have the last free process until then.
    pub(crate) fn start(
        context: &WorkerContext,
        rendezvous: Arc<Rendezvous>,
        launcher: &Launcher,
    ) -> Result<Self, BoxError> {
        let mut relay = Self {
            context: context.for_slot(context.slot_id),
            rendezvous,
            fpm: launcher.fpm.clone(),
            concurrency: Process::current().number() * context.settings.threads,
            lease: None,
            connector: Connector::new(launcher.dialect()),
            relay: Relay::new(),
            limits: RecycleLimits::new(&context.settings, MonoTime::now()),
            started_at: MonoTime::now(),
            server: None,
            recycle: None,
            idle_since: MonoTime::NEVER,
        };
        // The manager's start timeout limits this wait.
        match relay.take_lease(MonoTime::NEVER, false) {
            Err(NotReady::CannotStart(reason)) => Err(reason.into()),
            _ => Ok(relay),
        }
    }

    /// With no request in flight, it also gives up when the worker must exit.
    fn take_lease(&mut self, deadline: MonoTime, has_request: bool) -> Result<(), NotReady> {
        let mut pending = None;
        while self.lease.is_none() {
            if MonoTime::now() >= deadline || !has_request && self.context.must_exit() {
                return Err(NotReady::TimedOut);
            }
            let ask = || PendingLease::new(&self.rendezvous, self.context.slot_id, self.concurrency);
            let asked = pending.take().map_or_else(ask, Ok);
            let asked = asked
                .map_err(|error| NotReady::CannotStart(format!("cannot reach the supervisor: {error}")))?;
            match asked.wait(deadline.min(MonoTime::now() + EXIT_CHECK_INTERVAL)) {
                LeaseOutcome::Granted(lease) => self.lease = Some(lease),
                LeaseOutcome::Pending(asked) => pending = Some(asked),
                LeaseOutcome::Refused(reason) => return Err(NotReady::CannotStart(reason)),
                LeaseOutcome::Lost => {}
            }
        }
        Ok(())
    }

    /// Waits until the program is reading the start of a request on our connection.
    fn wait_until_ready(&mut self, mut deadline: MonoTime, has_request: bool) -> Result<(), NotReady> {
        let began = MonoTime::now();
        loop {
            self.take_lease(
                deadline.min(began.deadline_after(self.context.settings.start_timeout)),
                has_request,
            )?;
            let Some(lease) = &self.lease else { continue };
            match self.connector.poll_ready(began, || lease.connect()) {
                Ok(Readiness::Ready) => return Ok(()),
                Ok(Readiness::NotYet) => {}
                // The program is at its limit for a moment, or has died.
                Ok(Readiness::Closed) | Err(_) => thread::sleep(POLL_INTERVAL),
            }
            let now = MonoTime::now();
            if self.context.shared.scoreboard.is_manager_gone() {
                deadline = deadline.min(now + self.context.settings.die_timeout);
            }
            if now >= deadline {
                return Err(NotReady::TimedOut);
            }
            match &self.connector.connection {
                // The process is working on after its last response.
                Some(connection) if connection.is_reused => {}
                _ if !has_request && self.context.must_exit() => return Err(NotReady::TimedOut),
                _ if lease.is_outdated() => {
                    self.connector.connection = None;
                    self.lease = None;
                }
                // On demand, PHP-FPM forks once for all the connections that arrive together.
                Some(_) if self.fpm.is_some() && self.context.settings.is_elastic() => drop(lease.connect()),
                _ => {}
            }
        }
    }

    fn relay(&mut self, request: &mut Request) -> Result<(), Failure> {
        if self.fpm.as_ref().is_some_and(|fpm| fpm.logs_times)
            && self.idle_since + TIMED_IDLE_LIMIT < MonoTime::now()
        {
            self.connector.connection = None;
        }
        self.wait_until_ready(request.deadline, true).map_err(|reason| match reason {
            NotReady::CannotStart(cause) => Failure::Program(ProgramFailure::Start, cause),
            NotReady::TimedOut => {
                Failure::Status(504, "the program did not accept the request in time".into())
            }
        })?;
        if let Some(fpm) = &self.fpm
            && fpm.respond_to_monitoring(request)?
        {
            return Ok(());
        }
        let Some(lease) = &mut self.lease else { return Ok(()) };
        let mut serving = Serving { lease, stderr_log: None, is_fpm: self.fpm.is_some() };
        let outcome = self.relay.run(request, &mut self.connector, &mut serving);
        serving.stderr_log.iter_mut().for_each(LineLogger::flush);
        self.server = self.relay.last_writer;
        match outcome {
            Ok(()) => self.check_limits(),
            // The supervisor counts the death of an instance.
            Err(Failure::Program(ProgramFailure::Crash, cause)) if !serving.lease.is_prefork => {
                return Err(Failure::bad_gateway(cause));
            }
            Err(_) => {}
        }
        outcome
    }

    fn check_limits(&mut self) {
        let Some(pid) = self.server else { return };
        self.limits.program_pid = Some(pid);
        self.recycle = match self.rendezvous.count_request(pid.as_raw().cast_unsigned()) {
            Some(requests) => self.limits.check(requests).map(Recycle::Stop),
            None => Some(Recycle::Kill),
        };
    }

    /// Has the process that served the last request replaced. If that has gone on to another worker's
    /// connection, that worker finds it over the limit in turn.
    fn recycle_server(&mut self, recycle: Recycle) {
        let (Some(lease), Some(pid), Some(connection)) =
            (&mut self.lease, self.server, &self.connector.connection)
        else {
            return;
        };
        // On a new connection another process may be waiting.
        let is_waiting = || connection.writer == Some(pid) || serves(pid, connection);
        let reason = match recycle {
            Recycle::Stop(reason) if !lease.is_prefork => {
                if lease.is_outdated() || !lease.replace_instance(reason.describe()) {
                    return;
                }
                reason
            }
            Recycle::Stop(reason) if is_waiting() => {
                let name = lease.name.clone();
                if !self.stop_server() {
                    return;
                }
                log_at!(Info, "recycling process {pid} of {name}: {}", reason.describe());
                reason
            }
            Recycle::Kill if is_waiting() && lease.end_server(connection, true).is_some() => {
                log_at!(Info, "killed idle process {pid} of {}: it ignores the stop signal", lease.name);
                self.connector.connection = None;
                return;
            }
            _ => return,
        };
        let is_memory = reason == RecycleReason::Memory;
        self.context.slot.count_failure(if is_memory {
            ProgramFailure::MaxMemory
        } else {
            ProgramFailure::MaxRequests
        });
    }

    /// Sends the stop signal to the process that is waiting on our connection, and closes that.
    fn stop_server(&mut self) -> bool {
        let (Some(lease), Some(connection)) = (&self.lease, &self.connector.connection) else { return false };
        let Some(pid) = lease.end_server(connection, false) else { return false };
        self.rendezvous.record_stop_signal(pid);
        // PHP sets a flag, which it checks when the connection has closed.
        if !self.connector.dialect.is_php() {
            let _ = poll::wait(&connection.socket, PollFlags::POLLIN, MonoTime::now() + STOP_SIGNAL_GRACE);
        }
        self.connector.connection = None;
        true
    }

    /// A program may work on after its response, or be slow to come for a new connection. Until it is
    /// waiting on ours, this worker takes no request that another could serve.
    fn wait_until_idle(&mut self) -> Result<(), BoxError> {
        loop {
            let is_unlimited = self.fpm.as_ref().is_some_and(|fpm| !fpm.times_finished_requests)
                && self.connector.connection.is_some();
            let timeout = if is_unlimited { Duration::ZERO } else { self.context.settings.request_timeout };
            match self.wait_until_ready(MonoTime::now().deadline_after(timeout), false) {
                Ok(()) => return Ok(()),
                Err(NotReady::CannotStart(reason)) => {
                    self.context.slot.count_failure(ProgramFailure::Start);
                    return Err(reason.into());
                }
                Err(NotReady::TimedOut) => self.end_overdue_work(),
            }
            if self.context.must_exit() {
                return Ok(());
            }
        }
    }

    fn end_overdue_work(&mut self) {
        let Some(lease) = &mut self.lease else { return };
        match self.connector.take() {
            Some(connection) if connection.is_reused => {
                self.context.slot.count_failure(ProgramFailure::Timeout);
                log_at!(Warn, "{}, after its response", time_out(lease, &connection));
            }
            _ if self.context.must_exit() => {}
            _ => drop(
                lease.replace_instance("none of its processes accepted a request within the request timeout"),
            ),
        }
    }
}

fn serves(pid: Pid, connection: &ProgramConnection) -> bool {
    let inode = unix_diag::peer_inode(&connection.socket);
    inode.is_some_and(|inode| proc::sockets(pid.as_raw().cast_unsigned()).contains(&inode.into()))
}

/// Kills the process that serves `connection`, or has the instance replaced if it serves others too. Returns
/// what was done, for the log.
fn time_out(lease: &mut Lease, connection: &ProgramConnection) -> String {
    match lease.end_server(connection, true) {
        Some(pid) => format!("killed process {pid} of {}: it was over the request timeout", lease.name),
        None => {
            lease.replace_instance("a request is over the request timeout, and cannot be killed alone");
            format!("gave up on {}: it was over the request timeout", lease.name)
        }
    }
}

impl Handler for SharedRelay {
    const ENFORCES_TIMEOUT: bool = true;
    const ENFORCES_RECYCLING: bool = true;

    fn handle(&mut self, request: &mut Request) -> Result<(), BoxError> {
        if let Err(failure) = self.relay(request) {
            failure.report(request, self.context.slot);
        }
        Ok(())
    }

    fn between_requests(&mut self) -> Result<(), BoxError> {
        self.context.slot.set_activity(Activity::Finishing);
        self.wait_until_idle()?;
        if let Some(recycle) = self.recycle.take() {
            self.recycle_server(recycle);
            self.wait_until_idle()?;
        }
        if self.fpm.as_ref().is_some_and(|fpm| fpm.logs_times) {
            self.idle_since = MonoTime::now();
        }
        Ok(())
    }

    fn program_pid(&self) -> Option<Pid> {
        if self.lease.as_ref()?.is_prefork { self.server } else { None }
    }
}

impl Drop for SharedRelay {
    /// The manager replaces a worker at `max-age`, less up to a tenth, and its process goes with it.
    fn drop(&mut self) {
        let is_old =
            self.started_at.deadline_after(self.context.settings.max_age / 10 * 9) <= MonoTime::now();
        if is_old {
            self.stop_server();
        }
    }
}

/// The instance while it serves a request.
struct Serving<'a> {
    lease: &'a mut Lease,
    stderr_log: Option<LineLogger>,
    is_fpm: bool,
}

impl Program for Serving<'_> {
    fn has_exited(&mut self, connection: &ProgramConnection) -> bool {
        connection.writer.is_some_and(proc::has_exited)
    }

    /// PHP-FPM sends PHP's errors to the web server's log, unless they have a file of their own.
    fn pass_stderr(&mut self, bytes: &[u8], request: &mut Request) {
        if !self.is_fpm || request.pass_to_server_log(bytes).is_err() {
            self.stderr_log.get_or_insert_with(|| LineLogger::new(&self.lease.name, Level::Warn)).push(bytes);
        }
    }

    fn time_out(&mut self, connection: &ProgramConnection) -> Failure {
        Failure::Program(ProgramFailure::Timeout, time_out(self.lease, connection))
    }
}

impl fmt::Display for Serving<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.lease.name)
    }
}
