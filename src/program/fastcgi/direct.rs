//! `direct`: the program has the public socket, and its worker only starts, watches and stops it.

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use socket2::Socket;

use super::instance::{Launcher, Source};
use crate::clock::MonoTime;
use crate::error::{BoxError, Error};
use crate::logging::log_at;
use crate::program::child::{Child, GLANCE};
use crate::settings::Settings;
use crate::sys::process_group::Members;
use crate::worker::WorkerContext;
use crate::worker::modes::direct::DirectWorker;

/// The settings that are about requests or connections.
pub(in crate::program) const NEEDS_THE_RELAY: &[&str] = &[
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

/// How often the program's memory is looked at.
const ROUND: Duration = Duration::from_secs(1);
/// The least time from one start to the next.
const RESTART_INTERVAL: Duration = Duration::from_millis(50);
/// After this many copies in a row have failed within a round, the manager's backoff takes over.
const FAILURES_LIMIT: u32 = 10;
/// How long a group is given to come to a halt.
const FREEZE_PATIENCE: Duration = Duration::from_millis(200);

pub(in crate::program) fn run(
    context: WorkerContext,
    launcher: impl FnOnce(&Settings) -> Result<Launcher, BoxError>,
) -> Result<(), Error> {
    let mut worker = DirectWorker::new(context)?;
    if let Err(error) = launcher(worker.settings()).and_then(|it| oversee(&mut worker, &it)) {
        worker.fail(&error);
    }
    worker.leave();
    Ok(())
}

fn oversee(worker: &mut DirectWorker, launcher: &Launcher) -> Result<(), BoxError> {
    let (source, loading_time) = rehearse(launcher)?;
    let listener = worker.take_listener()?;
    let (mut ready_at, mut failures) = (MonoTime::now() + loading_time, 0);
    while !worker.must_exit() {
        let started = MonoTime::now();
        let mut child = launcher.spawn(source, listener.try_clone().map(Into::into))?;
        let ending = loop {
            if let Some(ending) = child.ending() {
                break ending;
            }
            if worker.must_exit() {
                stop(&mut child, &listener, launcher);
                return Ok(());
            }
            let now = MonoTime::now();
            if now >= ready_at {
                worker.report_ready();
                ready_at = MonoTime::NEVER;
            }
            worker.check_recycle(child.pid());
            let notice = child.pidfd();
            worker.wait_interruptible(notice, ready_at.min(now + notice.map_or(GLANCE, |_| ROUND)));
        };
        let has_failed = !ending.0.success();
        failures = if has_failed && MonoTime::now() < started + ROUND { failures + 1 } else { 0 };
        if failures >= FAILURES_LIMIT {
            let fault = format_args!("keeps failing on the public socket: it {ending}");
            return Err(launcher.blame(&mut child, fault).into());
        }
        if has_failed {
            worker.count_crash();
            log_at!(Warn, "{child} {ending}");
        } else {
            log_at!(Debug, "{child} {ending}");
        }
        drop(child);
        worker.wait_interruptible(None, started + RESTART_INTERVAL);
    }
    Ok(())
}

/// Tries the program on a private socket, since on the public one any copy might give the answer.
/// Returns the file that works, and how long it takes to load.
fn rehearse(launcher: &Launcher) -> Result<(Source, Duration), String> {
    let began = MonoTime::now();
    let (instance, source) = launcher.start_proven()?;
    let loading_time = MonoTime::now().since(began);
    instance.stop(launcher);
    Ok((source, loading_time))
}

/// Signals the program at a moment when it holds no connection, or else shortly before the die timeout.
fn stop(child: &mut Child, listener: &Socket, launcher: &Launcher) {
    let (began, limit) = (MonoTime::now(), launcher.settings.die_timeout);
    let (last_call, deadline) = (began + limit / 10 * 8, began + limit / 10 * 9);
    while child.ending().is_none() && !freeze_if_idle(child, listener) {
        if MonoTime::now() >= last_call {
            log_at!(Warn, "signalling {child} though it holds a connection: the die timeout is near");
            break;
        }
        thread::sleep(GLANCE);
    }
    child.signal(launcher.stop_signal());
    child.signal(Signal::SIGCONT);
    // A program that only notes the signal may take one more request before it looks at the note.
    child.see_out(deadline);
}

/// Leaves the group stopped if it is idle, so that it cannot accept between the look and the signal.
fn freeze_if_idle(child: &Child, listener: &Socket) -> bool {
    let members = Members::of(child.pid());
    if members.hold_a_connection(listener) {
        return false;
    }
    child.signal(Signal::SIGSTOP);
    let deadline = MonoTime::now() + FREEZE_PATIENCE;
    while !members.are_frozen() && MonoTime::now() < deadline {
        thread::sleep(GLANCE / 10);
    }
    let is_idle = members.are_frozen() && !Members::of(child.pid()).hold_a_connection(listener);
    if !is_idle {
        child.signal(Signal::SIGCONT);
    }
    is_idle
}
