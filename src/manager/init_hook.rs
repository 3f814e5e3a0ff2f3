//! The `managing_init` hook. Nobody supervises the manager, so a thread enforces the start timeout.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::{panic, process, thread};

use super::control_server::ControlServer;
use super::resources::Resources;
use super::systemd::Notifier;
use crate::error::{Context, Error};
use crate::hooks::{self, InitHook};
use crate::logging::log_at;
use crate::settings::Settings;

/// Takes what the manager has opened so that a timeout can release it, and gives it back on success.
pub(super) fn run(
    hook: Option<InitHook>,
    settings: &Settings,
    resources: Resources,
    control: ControlServer,
    notifier: &mut Notifier,
) -> Result<(Resources, ControlServer), Error> {
    let _stdout = notifier.startup_pipe.borrow_stdout();
    let timeout = settings.start_timeout;
    if hook.is_none() || timeout.is_zero() {
        return hooks::run_init("managing_init", hook).map(|()| (resources, control));
    }
    let (done, waiting) = mpsc::channel::<()>();
    let timer = move || {
        if waiting.recv_timeout(timeout) != Err(RecvTimeoutError::Timeout) {
            return (resources, control);
        }
        let reason = "cannot start: the managing_init hook did not return within the start timeout";
        log_at!(Error, "{reason}");
        drop((control, resources));
        notifier.exiting(reason);
        process::exit(1)
    };
    thread::scope(|scope| {
        let timer = thread::Builder::new().spawn_scoped(scope, timer).trying_to("start a thread")?;
        let outcome = hooks::run_init("managing_init", hook);
        drop(done);
        let opened = timer.join().unwrap_or_else(|panic| panic::resume_unwind(panic));
        outcome.map(|()| opened)
    })
}
