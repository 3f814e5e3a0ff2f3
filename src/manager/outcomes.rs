//! Putting the policy's news into words, for the log and for the control socket's clients.

use humantime::format_duration;

use super::policy::{GenerationId, Notice, Outcome};
use super::{Manager, Mood};
use crate::clock::Moment;
use crate::control::wire::{Command, Reply};
use crate::logging::say;

impl Manager {
    pub(super) fn publish(&mut self, notice: Notice) {
        match notice {
            Notice::Started { workers } => {
                self.take_over(GenerationId::FIRST);
                say!(Info, "ready: serving with {}", count(workers));
                if self.mood == Mood::Starting {
                    self.set_mood(Mood::Serving);
                }
                self.premises.herald.ready(&format!("serving with {}", count(workers)));
            }
            Notice::Switched { generation, workers } => {
                let deferred = self.take_over(generation);
                let mut text = format!("reloaded: {generation} is serving with {}", count(workers));
                say!(Info, "{text}");
                if !deferred.is_empty() {
                    let warning = format!(
                        "a change of {} needs a restart, so the old value stays",
                        deferred.join(", ")
                    );
                    say!(Warn, "{warning}");
                    text = format!("{text}; {warning}");
                }
                self.conclude_reload(&Ok(text));
            }
            Notice::ReloadFailed { reason } => {
                let text = format!("reload failed: {reason}");
                say!(
                    Error,
                    "{text}{}",
                    if self.is_stopping() { "" } else { "; the old generation goes on serving" }
                );
                self.conclude_reload(&Err(text));
            }
            Notice::TemplateLost { generation, reason } => {
                say!(Warn, "the template of {generation} {reason}; starting the program again");
            }
            Notice::RecoveryFailed { reason, retry } => {
                say!(
                    Error,
                    "cannot replace the template: {reason}; trying again in {}",
                    format_duration(retry)
                );
            }
            Notice::WorkersFailing { reason } => say!(Error, "{reason}; trying again until one starts"),
            Notice::WorkersRecovered => say!(Info, "workers are starting again"),
            Notice::Scaled { client, outcome } => {
                let reply = outcome
                    .map(|workers| format!("scaled to {}", count(workers)))
                    .map_err(|reason| format!("cannot scale: {reason}"));
                match &reply {
                    Ok(text) => say!(Info, "{text}"),
                    Err(text) => say!(Warn, "{text}"),
                }
                if let (Some(desk), Some(client)) = (&mut self.desk, client) {
                    desk.answer_client(client, &reply, &self.watch);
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
        self.premises.keeper.workers = self.policy.size().most;
        self.premises.keeper.size(&offer.settings);
        self.premises.settings = offer.settings;
        self.last_good = offer.file.or(self.last_good.take());
        offer.deferred
    }

    fn conclude_reload(&mut self, reply: &Reply) {
        let (Ok(text) | Err(text)) = reply;
        self.ledger.last_reload = Some((reply.is_ok(), text.clone(), Moment::now()));
        // systemd has no word for a failed reload; the pool is ready all the same.
        if !self.is_stopping() && (reply.is_ok() || self.policy.is_serving()) {
            self.premises.herald.ready(text);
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
        if let Some(desk) = &mut self.desk {
            desk.answer(command, reply, &self.watch);
        }
    }
}

/// The last word of a manager that ends with `outcome`.
pub(super) fn farewell(outcome: &Outcome) -> Reply {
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
