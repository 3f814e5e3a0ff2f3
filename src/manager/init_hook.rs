//! The `managing_init` hook. Nobody supervises the manager, so a thread keeps its time.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::{process, thread};

use super::control_server::ControlServer;
use super::resources::Resources;
use super::systemd::Notifier;
use crate::error::{Context, Error};
use crate::hooks::{self, InitHook};
use crate::logging::log_at;

/// Gives back what the manager has opened. On failure that is closed, and `notifier` has its value back.
pub(super) fn run(
    hook: Option<InitHook>,
    mut resources: Resources,
    control_server: Option<ControlServer>,
    notifier: &mut Notifier,
) -> Result<(Resources, Option<ControlServer>), Error> {
    let _loan = resources.notifier.lend_output();
    let timeout = resources.settings.start_timeout;
    let (resources, control_server, outcome) = if hook.is_none() || timeout.is_zero() {
        (resources, control_server, hooks::run_init("managing_init", hook))
    } else {
        let (done, waiting) = mpsc::channel::<()>();
        let timer = move || {
            if waiting.recv_timeout(timeout) != Err(RecvTimeoutError::Timeout) {
                return (resources, control_server);
            }
            let reason = "cannot start: the managing_init hook did not return within the start timeout";
            log_at!(Error, "{reason}");
            drop(control_server);
            let (mut notifier, log_writer) = resources.close();
            drop(log_writer);
            notifier.ended(reason);
            process::exit(1)
        };
        let timer = thread::Builder::new().spawn(timer).trying_to("start a thread")?;
        let outcome = hooks::run_init("managing_init", hook);
        drop(done);
        let (resources, control_server) =
            timer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        (resources, control_server, outcome)
    };
    match outcome {
        Ok(()) => Ok((resources, control_server)),
        Err(error) => {
            *notifier = resources.close().0;
            Err(error)
        }
    }
}
