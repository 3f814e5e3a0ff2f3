//! Putting the policy's news into words, for the log and for the control socket's clients.

use humantime::format_duration;

use super::policy::{GenerationId, Notice, Outcome};
use super::{Manager, Mood};
use crate::clock::MonoTime;
use crate::control::wire::{Command, Reply};
use crate::logging::log_at;

impl Manager {
    pub(super) fn publish(&mut self, notice: Notice) {
        match notice {
            Notice::Started { workers } => {
                self.take_over(GenerationId::FIRST);
                log_at!(Info, "ready: serving with {}", count(workers));
                if self.mood == Mood::Starting {
                    self.set_mood(Mood::Serving);
                }
                self.resources.notifier.ready(&format!("serving with {}", count(workers)));
            }
            Notice::Switched { generation, workers } => {
                let deferred = self.take_over(generation);
                let mut text = format!("reloaded: {generation} is serving with {}", count(workers));
                log_at!(Info, "{text}");
                if !deferred.is_empty() {
                    let warning = format!(
                        "a change of {} needs a restart, so the old value stays",
                        deferred.join(", ")
                    );
                    log_at!(Warn, "{warning}");
                    text = format!("{text}; {warning}");
                }
                self.conclude_reload(&Ok(text));
            }
            Notice::ReloadFailed { reason } => {
                let text = format!("reload failed: {reason}");
                log_at!(
                    Error,
                    "{text}{}",
                    if self.is_stopping() { "" } else { "; the old generation goes on serving" }
                );
                self.conclude_reload(&Err(text));
            }
            Notice::TemplateLost { generation, reason } => {
                log_at!(Warn, "the template of {generation} {reason}; starting the program again");
            }
            Notice::RecoveryFailed { reason, retry } => {
                log_at!(
                    Error,
                    "cannot replace the template: {reason}; trying again in {}",
                    format_duration(retry)
                );
            }
            Notice::WorkersFailing { reason } => log_at!(Error, "{reason}; trying again until one starts"),
            Notice::WorkersRecovered => log_at!(Info, "workers are starting again"),
            Notice::Scaled { client, outcome } => {
                let reply = outcome
                    .map(|workers| format!("scaled to {}", count(workers)))
                    .map_err(|reason| format!("cannot scale: {reason}"));
                match &reply {
                    Ok(text) => log_at!(Info, "{text}"),
                    Err(text) => log_at!(Warn, "{text}"),
                }
                if let (Some(control_server), Some(client)) = (&mut self.control_server, client) {
                    control_server.answer_client(client, &reply, &self.poller);
                }
            }
        }
    }

    /// Puts a generation's settings in force. Returns the keys that must wait for a restart.
    fn take_over(&mut self, generation: GenerationId) -> Vec<String> {
        let Some(offer) = self.templates.get_mut(&generation).and_then(|template| template.offer.take())
        else {
            return Vec::new();
        };
        self.resources.parked.workers = self.policy.size().max;
        self.resources.parked.size(&offer.settings);
        self.resources.settings = offer.settings;
        self.last_good = offer.file.or(self.last_good.take());
        offer.deferred
    }

    fn conclude_reload(&mut self, reply: &Reply) {
        let (Ok(text) | Err(text)) = reply;
        self.counters.last_reload = Some((reply.is_ok(), text.clone(), MonoTime::now()));
        // systemd has no word for a failed reload; the pool is ready all the same.
        if !self.is_stopping() && (reply.is_ok() || self.policy.is_serving()) {
            self.resources.notifier.ready(text);
        }
        if !self.is_stopping() {
            self.set_mood(if reply.is_ok() || self.policy.is_serving() {
                Mood::Serving
            } else {
                Mood::Starting
            });
        }
        self.answer(Command::Reload, reply);
    }

    pub(super) fn answer(&mut self, command: Command, reply: &Reply) {
        if let Some(control_server) = &mut self.control_server {
            control_server.answer(command, reply, &self.poller);
        }
    }
}

/// The last word of a manager that ends with `outcome`.
pub(super) fn exit_message(outcome: &Outcome) -> Reply {
    match outcome {
        Outcome::Clean => Ok("stopped".into()),
        Outcome::TimedOut => Err("stopped by force: work was left at the die timeout".into()),
        Outcome::Interrupted => Err("stopped by force: interrupted twice".into()),
        Outcome::CannotStart { reason } => Err(format!("cannot start: {reason}")),
    }
}

fn count(workers: u32) -> String {
    format!("{workers} worker{}", if workers == 1 { "" } else { "s" })
}
