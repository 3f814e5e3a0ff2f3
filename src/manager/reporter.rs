//! Reporting the pool's state and the outcome of each command: to the log, the process title, systemd and
//! the clients of the control socket.

use std::io;

use humantime::format_duration;

use super::control_server::ControlServer;
use super::policy::{Notice, Outcome, PoolState};
use super::resources::Resources;
use super::systemd::Notifier;
use crate::clock::MonoTime;
use crate::control::wire::{Command, Reply};
use crate::logging::{OneLine, log_at};
use crate::status::LastReload;
use crate::sys::title;

/// Owns the connections to those who wait for news of the pool. Call [`set_state`](Self::set_state) before
/// [`report`](Self::report), so that whoever gets a reply finds the process title up to date.
pub(super) struct Reporter {
    pub(super) notifier: Notifier,
    pub(super) control: ControlServer,
    /// The changed settings that the last reload could not apply.
    pub(super) needs_restart: Vec<String>,
    state: PoolState,
    last_reload: Option<(Reply, MonoTime)>,
}

impl Reporter {
    pub(super) fn new(notifier: Notifier, control: ControlServer) -> Self {
        Self { notifier, control, needs_restart: Vec::new(), state: PoolState::Starting, last_reload: None }
    }

    pub(super) fn deadline(&self) -> MonoTime {
        self.notifier.deadline().min(self.control.deadline())
    }

    pub(super) fn set_state(&mut self, state: PoolState) {
        if self.state != state {
            self.state = state;
            title::set_state(&format!(" ({})", state.name()));
        }
    }

    pub(super) fn last_reload(&self, now: MonoTime) -> Option<LastReload> {
        let (reply @ (Ok(text) | Err(text)), at) = self.last_reload.as_ref()?;
        let age_seconds = super::stats::seconds(now.since(*at));
        Some(LastReload { ok: reply.is_ok(), message: OneLine(text).to_string(), age_seconds })
    }

    /// `is_ready` is whether the pool is serving at this moment.
    pub(super) fn report(&mut self, notice: Notice, is_ready: bool) {
        match notice {
            Notice::Started { workers } => {
                log_at!(Info, "ready: serving with {}", count(workers));
                self.notifier.ready(&format!("serving with {}", count(workers)));
            }
            Notice::Reloading { cause } => {
                log_at!(Info, "reloading: {cause}");
                self.notifier.reloading();
            }
            Notice::TrialBegan { generation, duration, start_limit } => {
                let text = format!("trying a canary of {generation} for {}", format_duration(duration));
                log_at!(Info, "{text}");
                self.notifier.extend_timeout(duration.saturating_add(start_limit), &text);
            }
            Notice::TrialPassed { generation, comparison } => {
                log_at!(Info, "the canary of {generation} has passed ({comparison})")
            }
            Notice::Reloaded { generation, workers } => {
                let mut text = format!("reloaded: {generation} is serving with {}", count(workers));
                log_at!(Info, "{text}");
                if !self.needs_restart.is_empty() {
                    let keys = self.needs_restart.join(", ");
                    let warning = format!("a change of {keys} needs a restart, so the old value stays");
                    log_at!(Warn, "{warning}");
                    text = format!("{text}; {warning}");
                }
                self.end_reload(Ok(text), is_ready);
            }
            Notice::ReloadFailed { reason } => {
                let is_stopping = self.state == PoolState::Stopping;
                let result = if is_stopping { "" } else { "; the old generation keeps serving" };
                log_at!(Error, "reload failed: {reason}{result}");
                self.end_reload(Err(format!("reload failed: {reason}")), is_ready);
            }
            Notice::TemplateLost { generation, reason } => {
                log_at!(Warn, "the template of {generation} {reason}; starting the program again");
            }
            Notice::RecoveryFailed { reason, retry } => {
                let retry = format_duration(retry);
                log_at!(Error, "cannot replace the template: {reason}; trying again in {retry}");
            }
            Notice::WorkersFailing { reason } => log_at!(Error, "{reason}; trying again until one starts"),
            Notice::WorkersRecovered => log_at!(Info, "workers are starting again"),
            Notice::Scaled { client, outcome } => {
                let reply = outcome.map(|workers| format!("scaled to {}", count(workers)));
                let reply = reply.map_err(|reason| format!("cannot scale: {reason}"));
                match &reply {
                    Ok(text) => log_at!(Info, "{text}"),
                    Err(text) => log_at!(Warn, "{text}"),
                }
                if let Some(client) = client {
                    self.control.reply_to(client, &reply);
                }
            }
            Notice::StopDelayed { cause, delay } => {
                let delay = format_duration(delay);
                let meanwhile = "until then /ready fails and requests are served";
                log_at!(Info, "stopping in {delay}: {cause}; {meanwhile}");
                self.notifier.stopping(cause);
            }
            Notice::Stopping { cause } => {
                self.notifier.stopping(cause);
                log_at!(Info, "stopping: {cause}");
            }
        }
    }

    fn end_reload(&mut self, reply: Reply, is_ready: bool) {
        // systemd has no notification for a failed reload; the pool is ready all the same.
        if is_ready {
            let (Ok(text) | Err(text)) = &reply;
            self.notifier.ready(text);
        }
        self.control.reply_to_all(Command::Reload, &reply);
        self.last_reload = Some((reply, MonoTime::now()));
    }

    /// Releases the sockets and the pid file, so that whoever learns of the exit can start a new manager,
    /// and then reports it. Returns the exit status.
    pub(super) fn report_exit(mut self, outcome: io::Result<Outcome>, resources: Resources) -> i32 {
        self.control.remove_socket_file();
        let log_writer = resources.close();
        let reply = match &outcome {
            Ok(Outcome::Clean) => Ok("stopped".into()),
            Ok(Outcome::TimedOut) => Err("stopped by force: work was unfinished at the die timeout".into()),
            Ok(Outcome::Interrupted) => Err("stopped by force: interrupted twice".into()),
            Ok(Outcome::CannotStart { reason }) => Err(format!("cannot start: {reason}")),
            Err(error) => Err(format!("cannot wait for events: {error}")),
        };
        let (Ok(text) | Err(text)) = &reply;
        match reply {
            Ok(_) => log_at!(Info, "{text}"),
            Err(_) => log_at!(Error, "{text}"),
        }
        if matches!(outcome, Ok(Outcome::CannotStart { .. })) && !self.notifier.startup_pipe.is_open() {
            log_writer.echo(text);
        }
        drop(log_writer);
        log::logger().flush();
        self.notifier.exiting(text);
        self.control.reply_to_all(Command::Stop, &reply);
        i32::from(reply.is_err())
    }
}

fn count(workers: u32) -> String {
    format!("{workers} worker{}", if workers == 1 { "" } else { "s" })
}
