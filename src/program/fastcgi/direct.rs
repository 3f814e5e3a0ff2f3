//! `direct`: the program has the public socket, and its worker only starts, watches and stops it.

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use socket2::Socket;

use super::launcher::{FileChoice, Launcher};
use super::servers::Servers;
use crate::clock::MonoTime;
use crate::error::{BoxError, Error};
use crate::ipc::ProgramFailure;
use crate::logging::log_at;
use crate::program::child::{Child, POLL_INTERVAL};
use crate::settings::Settings;
use crate::sys::process::describe_exit;
use crate::sys::process_group::ProcessGroup;
use crate::worker::WorkerContext;
use crate::worker::modes::direct::DirectWorker;

/// The settings that are about requests or connections.
pub(crate) const RELAY_ONLY_SETTINGS: &[&str] = &[
    "allow",
    "max-requests",
    "request-timeout",
    "read-timeout",
    "write-timeout",
    "keepalive-timeout",
    "max-params",
    "max-body",
    "max-connections",
    "max-processes",
    "idle-timeout",
    "threads",
    "access-log",
    "slow-after",
];

/// How often the program's memory is measured.
const MEMORY_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The least time from one start to the next.
const RESTART_INTERVAL: Duration = Duration::from_millis(50);
/// After this many instances in a row have failed within one check interval, the manager's backoff takes
/// over.
const FAILURES_LIMIT: u32 = 10;
/// How long a process group has to stop after SIGSTOP.
const SIGSTOP_TIMEOUT: Duration = Duration::from_millis(200);

pub(crate) fn run(
    context: WorkerContext,
    launcher: impl FnOnce(&Settings) -> Result<Launcher, BoxError>,
) -> Result<(), Error> {
    let mut worker = DirectWorker::new(context)?;
    if let Err(error) = launcher(&worker.context.settings).and_then(|it| supervise(&mut worker, &it)) {
        worker.context.fail(&error);
    }
    worker.shut_down();
    Ok(())
}

fn supervise(worker: &mut DirectWorker, launcher: &Launcher) -> Result<(), BoxError> {
    let (choice, loading_time) = trial_start(launcher)?;
    let listener = worker.take_listener()?;
    let mut servers = Servers::new(&listener);
    let (mut ready_at, mut failures) = (MonoTime::now() + loading_time, 0);
    while !worker.context.must_exit() {
        let started = MonoTime::now();
        let mut child = launcher.spawn(choice, listener.try_clone().map(Into::into))?;
        let mut is_recorded = false;
        let exit = loop {
            if let Some(exit) = child.exit() {
                break exit;
            }
            if worker.context.must_exit() {
                stop(&mut child, &servers, &listener, &launcher.settings);
                return Ok(());
            }
            let now = MonoTime::now();
            if now >= ready_at {
                worker.report_ready();
                ready_at = MonoTime::NEVER;
            }
            if !is_recorded && now >= started + loading_time {
                is_recorded = true;
                servers.record_start(&child);
            }
            worker.check_recycle(child.pid());
            let interval = if child.pidfd().is_some() { MEMORY_CHECK_INTERVAL } else { POLL_INTERVAL };
            worker.wait_interruptible(child.pidfd(), ready_at.min(now + interval));
        };
        let (has_failed, exit) = (!exit.success(), describe_exit(exit));
        failures =
            if has_failed && MonoTime::now() < started + MEMORY_CHECK_INTERVAL { failures + 1 } else { 0 };
        if failures >= FAILURES_LIMIT {
            let error = format_args!("keeps failing on the public socket: it {exit}");
            return Err(launcher.kill_and_explain(&mut child, error).into());
        }
        if has_failed {
            worker.context.slot.count_failure(ProgramFailure::Crash);
            log_at!(Warn, "{child} {exit}");
        } else {
            log_at!(Debug, "{child} {exit}");
        }
        servers.kill(&child);
        drop(child);
        worker.wait_interruptible(None, started + RESTART_INTERVAL);
    }
    Ok(())
}

/// Tries the program on a private socket, since on the public one any instance might respond. Returns the
/// file that works, and how long it takes to load.
fn trial_start(launcher: &Launcher) -> Result<(FileChoice, Duration), String> {
    let began = MonoTime::now();
    let (instance, choice) = launcher.start_and_probe()?;
    let loading_time = MonoTime::now().since(began);
    instance.stop(&launcher.settings);
    Ok((choice, loading_time))
}

/// Signals the program at a moment when it holds no connection, or else shortly before the die timeout.
fn stop(child: &mut Child, servers: &Servers, listener: &Socket, settings: &Settings) {
    let (began, limit) = (MonoTime::now(), settings.die_timeout);
    let (signal_at, deadline) = (began + limit / 10 * 8, began + limit / 10 * 9);
    while child.exit().is_none() && !freeze_if_idle(child, listener) {
        if MonoTime::now() >= signal_at {
            log_at!(Warn, "signalling {child} though it holds a connection: the die timeout is near");
            break;
        }
        thread::sleep(POLL_INTERVAL);
    }
    // The leader alone is asked first, since it may be a manager that signals its children itself.
    child.signal(settings.stop_signal());
    child.signal_group(Signal::SIGCONT);
    // A program whose handler only sets a flag may take one more request before it checks the flag.
    let halfway = MonoTime::now() + deadline.since(MonoTime::now()) / 2;
    if child.wait_until(halfway).is_none() || !servers.wait(child, MonoTime::now() + POLL_INTERVAL) {
        servers.signal(child, settings.stop_signal());
        servers.wait(child, deadline);
    }
    if child.wait_until(deadline).is_none() {
        log_at!(Warn, "killing {child}: it did not exit after the stop signal");
        child.kill_group();
    }
    servers.kill(child);
}

/// Leaves the group stopped if it is idle, so that it cannot accept between the check and the signal.
fn freeze_if_idle(child: &Child, listener: &Socket) -> bool {
    let group = ProcessGroup::of(child.pid());
    if group.holds_connection(listener) {
        return false;
    }
    child.signal_group(Signal::SIGSTOP);
    let deadline = MonoTime::now() + SIGSTOP_TIMEOUT;
    while !group.is_stopped() && MonoTime::now() < deadline {
        thread::sleep(POLL_INTERVAL / 10);
    }
    let is_idle = group.is_stopped() && !ProcessGroup::of(child.pid()).holds_connection(listener);
    if !is_idle {
        child.signal_group(Signal::SIGCONT);
    }
    is_idle
}
