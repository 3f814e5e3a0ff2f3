//! The `managing_init` hook. Nobody supervises the manager, so a thread keeps its time.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::{process, thread};

use super::control_server::Desk;
use super::resources::Premises;
use super::systemd::Herald;
use crate::error::{Context, Error};
use crate::hooks::{self, InitHook};
use crate::logging::say;

/// Gives back what the manager has opened. On failure that is closed, and `herald` has its value back.
pub(super) fn run(
    hook: Option<InitHook>,
    mut premises: Premises,
    desk: Option<Desk>,
    herald: &mut Herald,
) -> Result<(Premises, Option<Desk>), Error> {
    let _loan = premises.herald.lend_output();
    let timeout = premises.settings.start_timeout;
    let (premises, desk, outcome) = if hook.is_none() || timeout.is_zero() {
        (premises, desk, hooks::run_init("managing_init", hook))
    } else {
        let (done, waiting) = mpsc::channel::<()>();
        let timer = move || {
            if waiting.recv_timeout(timeout) != Err(RecvTimeoutError::Timeout) {
                return (premises, desk);
            }
            let reason = "cannot start: the managing_init hook did not return within the start timeout";
            say!(Error, "{reason}");
            drop(desk);
            let (mut herald, scribe) = premises.close();
            drop(scribe);
            herald.ended(reason);
            process::exit(1)
        };
        let timer = thread::Builder::new().spawn(timer).trying_to("start a thread")?;
        let outcome = hooks::run_init("managing_init", hook);
        drop(done);
        let (premises, desk) = timer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        (premises, desk, outcome)
    };
    match outcome {
        Ok(()) => Ok((premises, desk)),
        Err(error) => {
            *herald = premises.close().0;
            Err(error)
        }
    }
}
