//! The manager's dealings with templates: starting them, the handshake, and their end.

use std::fs::File;
use std::os::fd::AsFd;
use std::process::ExitStatus;
use std::time::Duration;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, Uid, getpgrp};

use super::reexec;
use crate::ipc::channel::{Channel, Received};
use crate::ipc::message;
use crate::ipc::message::{ChildKind, FromTemplate, ToTemplate, VERSION};
use crate::logging::log_at;
use crate::manager::policy::{Event, GenerationId, PolicyConfig, Program, Task};
use crate::manager::poller::Token;
use crate::manager::sockets::http_listeners;
use crate::manager::{BURST, Manager};
use crate::settings::{Entries, LoopKind, Settings};
use crate::sys::proc;
use crate::sys::process::describe_exit;

pub(crate) type TemplateChannel = Channel<ToTemplate, FromTemplate>;

#[derive(Debug)]
pub(crate) struct Template {
    /// A child of the manager, so the pid is ours until we reap it.
    pub(crate) pid: Pid,
    pub(crate) channel: Option<TemplateChannel>,
    stage: Stage,
    /// What takes effect if its generation takes over.
    pub(crate) offer: Option<PendingSettings>,
    /// How many threads each of its workers has.
    pub(crate) threads: u32,
    /// The names of its periodic tasks.
    pub(crate) tasks: Vec<String>,
    /// The certificates and keys of its gateway.
    pub(crate) credentials: Option<File>,
}

/// How far the handshake has come. Each message is accepted at one stage only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Started,
    Greeted,
    Welcomed,
    Loaded,
}

#[derive(Debug)]
pub(crate) struct PendingSettings {
    pub(crate) settings: Settings,
    /// Changed settings that need a restart.
    pub(crate) deferred: Vec<String>,
    pub(crate) file: Option<File>,
}

impl Manager {
    pub(crate) fn start_template(&mut self, generation: GenerationId, program: Program) {
        let pinned = self.last_good.as_ref().filter(|_| program == Program::LastGood);
        let started = TemplateChannel::pair()
            .and_then(|(channel, far)| Ok((self.reexec.spawn(pinned, far.as_fd())?, channel)));
        match started {
            Ok((pid, channel)) => self.add_template(generation, pid, channel),
            Err(error) => {
                let reason = format!("could not be run: {}: {error}", self.reexec.path.display());
                self.tell(Event::TemplateGone { generation, reason });
            }
        }
    }

    pub(crate) fn add_template(&mut self, generation: GenerationId, pid: Pid, channel: TemplateChannel) {
        let watched = self.poller.add(&channel, Token::Template(generation));
        self.templates.insert(
            generation,
            Template {
                pid,
                channel: Some(channel),
                stage: Stage::Started,
                offer: None,
                threads: 1,
                tasks: Vec::new(),
                credentials: None,
            },
        );
        if let Err(error) = watched {
            self.tell(Event::TemplateFailed { generation, reason: format!("could not be watched: {error}") });
        }
    }

    pub(crate) fn kill_template(&mut self, generation: GenerationId) {
        if let Some(template) = self.templates.get(&generation) {
            let _ = kill(template.pid, Signal::SIGKILL);
        }
    }

    pub(crate) fn hear_template(&mut self, generation: GenerationId, limit: usize) {
        for _ in 0..limit {
            let Some(template) = self.templates.get_mut(&generation) else { return };
            let Some(channel) = &template.channel else { return };
            let outcome = match channel.try_receive() {
                Received::Nothing => return,
                // Its exit status will say more.
                Received::Closed => return self.poller.remove(template.channel.take()),
                Received::Malformed => Err("sent something that is not the handshake".into()),
                Received::Message(report, ancillary) => {
                    self.template_reported(generation, report, ancillary.sender)
                }
            };
            if let Err(reason) = outcome {
                self.tell(Event::TemplateFailed { generation, reason });
            }
        }
    }

    fn template_reported(
        &mut self,
        generation: GenerationId,
        report: FromTemplate,
        sender: Option<Pid>,
    ) -> Result<(), String> {
        let Some(template) = self.templates.get_mut(&generation) else { return Ok(()) };
        match (template.stage, report) {
            (Stage::Started, FromTemplate::Hello { version: VERSION }) => template.stage = Stage::Greeted,
            (Stage::Started, FromTemplate::Hello { version }) => {
                return Err(format!(
                    "speaks version {version} of the handshake, and this manager version {VERSION}; it needs a restart"
                ));
            }
            (_, FromTemplate::Failed { reason }) => return Err(format!("failed: {reason}")),
            (Stage::Greeted, FromTemplate::Settings { entries, kind, tasks }) => {
                template.stage = Stage::Welcomed;
                self.welcome(generation, entries, kind, tasks, sender)?;
            }
            (Stage::Welcomed, FromTemplate::Loaded) => {
                template.stage = Stage::Loaded;
                self.tell(Event::TemplateLoaded { generation });
            }
            (Stage::Welcomed | Stage::Loaded, FromTemplate::ForkFailed { worker, reason })
                if self.belongs(worker, generation) =>
            {
                self.worker_gone(worker, Err(format!("could not be forked: {reason}")));
            }
            (Stage::Loaded, FromTemplate::Exited { worker, status }) if self.belongs(worker, generation) => {
                self.worker_gone(
                    worker,
                    Ok(std::os::unix::process::ExitStatusExt::from_raw(status.cast_signed())),
                );
            }
            // The manager learned of it another way first.
            (Stage::Loaded, FromTemplate::ForkFailed { .. } | FromTemplate::Exited { .. }) => {}
            _ => return Err("broke the order of the handshake".into()),
        }
        Ok(())
    }

    fn welcome(
        &mut self,
        generation: GenerationId,
        entries: Entries,
        kind: LoopKind,
        periodic: Vec<(String, Duration)>,
        sender: Option<Pid>,
    ) -> Result<(), String> {
        if kind != self.resources.kind {
            return Err("has another kind of request loop; it needs a restart".into());
        }
        let (settings, kept) = self
            .resources
            .settings
            .reloaded(entries)
            .map_err(|error| format!("failed: {}", message::reason(&error)))?;
        let (config, deferred) =
            (PolicyConfig::from(&settings), kept.iter().map(|(key, _)| key.clone()).collect());
        let names = periodic.iter().map(|(name, _)| name.clone()).collect();
        let periodic = periodic.into_iter().zip(0..).map(|((name, every), index)| Task {
            name,
            child_kind: ChildKind::Task { index },
            every: Some(every),
        });
        let status = settings.status_listen.as_ref().map(|address| Task {
            name: String::new(),
            child_kind: if address.is_web() { ChildKind::HttpStatus } else { ChildKind::Status },
            every: None,
        });
        let tasks = periodic.chain(status).chain(self.resources.http_listeners.task()).collect();
        let credentials =
            http_listeners::read_credentials(&settings).map_err(|reason| format!("failed: {reason}"))?;
        let old = &self.resources.settings;
        if old.user.is_some() && settings.user.is_none() && Uid::effective().is_root() {
            log_at!(Warn, "the new workers run as root; set --user");
        }
        if !old.allow.is_empty() && settings.allow.is_empty() {
            log_at!(Warn, "the new workers take connections from anyone, since --allow is no longer set");
        }
        let file = sender.filter(|_| proc::has_our_pids()).and_then(reexec::pin);
        let shared = &self.resources.parked.shared;
        let process_group = getpgrp().as_raw().cast_unsigned();
        let welcome = ToTemplate::Welcome {
            generation: generation.0,
            process_group,
            inherited: shared.inherited(),
            kept,
        };
        if let Some(template) = self.templates.get_mut(&generation) {
            (template.threads, template.tasks) = (settings.threads, names);
            template.credentials = credentials;
            template.offer = Some(PendingSettings { settings, deferred, file });
            let sent =
                template.channel.as_ref().map(|channel| channel.try_send(&welcome, &shared.descriptors()));
            match sent {
                Some(Err(error)) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                    return Err(format!("could not be given the sockets: {error}"));
                }
                _ => {}
            }
        }
        self.tell(Event::TemplateConfigured { generation, config, tasks });
        Ok(())
    }

    /// Call it before the process is reaped, while its process group is still ours to signal.
    pub(crate) fn template_gone(&mut self, generation: GenerationId, status: ExitStatus) {
        // An honest template has at most a report for each worker left to read.
        self.hear_template(generation, BURST + self.workers.len());
        let Some(template) = self.templates.remove(&generation) else { return };
        if template.stage != Stage::Loaded {
            let _ = killpg(template.pid, Signal::SIGKILL);
        }
        self.poller.remove(template.channel);
        let early = if template.stage == Stage::Loaded { "" } else { " before it was ready" };
        self.tell(Event::TemplateGone { generation, reason: format!("{}{early}", describe_exit(status)) });
        self.forget_unborn();
    }
}
