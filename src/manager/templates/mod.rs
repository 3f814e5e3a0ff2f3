//! Starting each generation's template, and the manager's side of the handshake with it.

mod reexec;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::unistd::{Pid, Uid, getpgrp};

use self::reexec::Reexec;
use super::policy::{Event, GenerationId, PolicyConfig, Program, Task};
use super::poller::{Poller, Token};
use super::{Events, Exit, PoolView};
use crate::host;
use crate::ipc::{
    Channel, ChildId, ChildKind, Credentials, FromTemplate, Received, ToTemplate, VERSION, Wire, message,
};
use crate::logging::log_at;
use crate::settings::{Entries, Settings};
use crate::sys::{describe_exit, proc, shared_memory};

pub(crate) type TemplateChannel = Channel<ToTemplate, FromTemplate>;

type ChildExit = (ChildId, Exit);

/// Owns a [`Template`] from [`start`](Self::start) until its process exits and [`remove`](Self::remove)
/// is called. If its generation takes over, [`commit`](Self::commit) is called in between.
pub(super) struct Templates {
    table: BTreeMap<GenerationId, Template>,
    poller: Poller,
    events: Events,
    reexec: Reexec,
    /// The executable of the current generation.
    last_good: Option<File>,
}

#[derive(Debug)]
pub(crate) struct Template {
    pub(super) generation: GenerationId,
    /// How many threads each of its workers has.
    pub(super) threads: u32,
    /// How many requests each worker serves at once, if they are asynchronous.
    pub(super) concurrency: Option<u32>,
    /// Whether its workers serve PHP-FPM's status page.
    pub(super) is_php_fpm: bool,
    pub(super) task_names: Vec<String>,
    /// The certificates and keys of its gateway.
    pub(super) credentials: Option<Arc<File>>,
    /// The process is a child of the manager, so this pid is not reused until we reap it.
    pid: Pid,
    channel: Option<TemplateChannel>,
    handshake: Handshake,
    pending: Option<PendingSettings>,
}

/// How far the handshake has come. Each message is accepted at one step only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Handshake {
    AwaitingHello,
    AwaitingSettings,
    Loading,
    Done,
}

/// What takes effect if a generation takes over.
#[derive(Debug)]
pub(super) struct PendingSettings {
    pub(super) settings: Settings,
    /// The keys that have changed and that only a restart can apply.
    pub(super) needs_restart: Vec<String>,
    executable: Option<File>,
}

impl Templates {
    pub(super) fn new(poller: &Poller, events: &Events) -> Self {
        let (poller, events) = (poller.clone(), events.clone());
        Self { table: BTreeMap::new(), poller, events, reexec: Reexec::new(), last_good: None }
    }

    pub(super) fn get(&self, generation: GenerationId) -> Option<&Template> {
        self.table.get(&generation)
    }

    pub(super) fn find_by_pid(&self, pid: Pid) -> Option<GenerationId> {
        self.table.values().find(|template| template.pid == pid).map(|template| template.generation)
    }

    pub(super) fn start(&mut self, generation: GenerationId, program: Program) {
        let executable = if program == Program::LastGood { self.last_good.as_ref() } else { None };
        let spawn = |(channel, end): (_, OwnedFd)| Ok((self.reexec.spawn(executable, end.as_fd())?, channel));
        match TemplateChannel::pair().and_then(spawn) {
            Ok((pid, channel)) => self.add(generation, pid, channel),
            Err(error) => {
                let reason = format!("could not be run: {}: {error}", self.reexec.path.display());
                self.events.push(Event::TemplateGone { generation, reason });
            }
        }
    }

    pub(super) fn add(&mut self, generation: GenerationId, pid: Pid, channel: TemplateChannel) {
        if let Err(error) = self.poller.add(&channel, Token::Template(generation)) {
            let reason = format!("could not be watched: {error}");
            self.events.push(Event::TemplateFailed { generation, reason });
        }
        let template = Template {
            generation,
            threads: 1,
            concurrency: None,
            is_php_fpm: false,
            task_names: Vec::new(),
            credentials: None,
            pid,
            channel: Some(channel),
            handshake: Handshake::AwaitingHello,
            pending: None,
        };
        self.table.insert(generation, template);
    }

    /// Records that `generation` has taken over, and returns its settings.
    pub(super) fn commit(&mut self, generation: GenerationId) -> Option<PendingSettings> {
        let mut pending = self.table.get_mut(&generation)?.pending.take()?;
        self.last_good = pending.executable.take().or(self.last_good.take());
        Some(pending)
    }

    pub(super) fn kill(&self, generation: GenerationId) {
        if let Some(template) = self.get(generation) {
            host::kill(template.pid, Signal::SIGKILL);
        }
    }

    /// Call this before the process is reaped, while its process group is still ours to signal.
    pub(super) fn remove(&mut self, generation: GenerationId, status: ExitStatus) {
        let Some(template) = self.table.remove(&generation) else { return };
        template.channel.iter().for_each(|channel| self.poller.remove(channel));
        let mut reason = describe_exit(status);
        if template.handshake != Handshake::Done {
            host::kill_group(template.pid, Signal::SIGKILL);
            reason += " before it was ready";
        }
        self.events.push(Event::TemplateGone { generation, reason });
    }

    /// Reads up to `limit` messages of one template, and returns the exits that it reported.
    pub(super) fn read_messages(
        &mut self,
        id: GenerationId,
        limit: usize,
        pool: PoolView<'_>,
    ) -> Vec<ChildExit> {
        let mut exits = Vec::new();
        let Some(template) = self.table.get_mut(&id) else { return exits };
        for _ in 0..limit {
            let Some(channel) = &template.channel else { break };
            let handled = match channel.try_receive() {
                Received::Nothing => break,
                // Its exit status will say more.
                Received::Closed => {
                    self.poller.remove(channel);
                    template.channel = None;
                    break;
                }
                Received::Malformed => Err("sent an invalid handshake".into()),
                Received::Message(FromTemplate::SettingsInFile, mut extra) => {
                    let file = extra.descriptors.pop().map(File::from);
                    match file.as_ref().and_then(FromTemplate::read_from_file) {
                        Some(message) => template.handle_message(message, extra.sender, pool, &mut exits),
                        None => Err("sent settings that cannot be read".into()),
                    }
                }
                Received::Message(message, extra) => {
                    template.handle_message(message, extra.sender, pool, &mut exits)
                }
            };
            let failed = |reason| Some(Event::TemplateFailed { generation: id, reason });
            self.events.extend(handled.unwrap_or_else(failed));
        }
        exits
    }
}

impl Template {
    pub(super) fn send(&self, message: &ToTemplate, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        self.channel.as_ref().ok_or(ErrorKind::BrokenPipe)?.try_send(message, descriptors)
    }

    fn handle_message(
        &mut self,
        message: FromTemplate,
        sender: Option<Pid>,
        pool: PoolView<'_>,
        exits: &mut Vec<ChildExit>,
    ) -> Result<Option<Event>, String> {
        match (self.handshake, message) {
            (_, FromTemplate::Failed { reason }) => return Err(format!("failed: {reason}")),
            (Handshake::AwaitingHello, FromTemplate::Hello { version: VERSION }) => {
                self.handshake = Handshake::AwaitingSettings
            }
            (Handshake::AwaitingHello, FromTemplate::Hello { version }) => {
                return Err(format!(
                    "speaks version {version} of the handshake, and this manager version {VERSION}; it needs a restart"
                ));
            }
            (Handshake::AwaitingSettings, FromTemplate::Settings { entries, kind, tasks }) => {
                self.handshake = Handshake::Loading;
                if kind != pool.sockets.loop_kind {
                    return Err("has another kind of request loop; it needs a restart".into());
                }
                return self.configure(entries, tasks, sender, pool).map(Some);
            }
            (Handshake::Loading, FromTemplate::Loaded) => {
                self.handshake = Handshake::Done;
                return Ok(Some(Event::TemplateLoaded { generation: self.generation }));
            }
            (Handshake::Loading | Handshake::Done, FromTemplate::ForkFailed { worker, reason }) => {
                exits.push((worker, Err(format!("could not be forked: {reason}"))))
            }
            (Handshake::Done, FromTemplate::Exited { worker, status }) => {
                exits.push((worker, Ok(ExitStatus::from_raw(status.cast_signed()))))
            }
            _ => return Err("sent a handshake message out of order".into()),
        }
        Ok(None)
    }

    /// Checks the template's settings against the `current` ones, and sends it the pool's descriptors.
    fn configure(
        &mut self,
        entries: Entries,
        tasks: Vec<(String, Duration)>,
        sender: Option<Pid>,
        PoolView { settings: current, sockets, .. }: PoolView<'_>,
    ) -> Result<Event, String> {
        let (settings, unchanged) =
            current.reloaded(entries).map_err(|error| format!("failed: {}", message::reason(&error)))?;
        self.credentials = read_credentials(&settings).map_err(|reason| format!("failed: {reason}"))?;
        self.threads = settings.loops_per_worker();
        self.concurrency = settings.concurrency;
        self.is_php_fpm = settings.is_php_fpm();
        self.task_names = tasks.iter().map(|(name, _)| name.clone()).collect();
        if current.user.is_some() && settings.user.is_none() && Uid::effective().is_root() {
            log_at!(Warn, "the new workers run as root; set --user");
        }
        if !current.allow.is_empty() && settings.allow.is_empty() {
            log_at!(Warn, "the new workers accept connections from anyone, since --allow is no longer set");
        }
        let status_server = (settings.status_listen.as_ref())
            .map(|address| if address.is_web() { ChildKind::HttpStatus } else { ChildKind::Status });
        let shedder = (!settings.queue_timeout.is_zero()).then_some(ChildKind::Shedder);
        let services = [status_server, shedder, sockets.http.gateway_kind()].into_iter().flatten();
        let services = services.map(Task::Service).chain(settings.is_shared().then_some(Task::Supervisor));
        let periodic = (0..).zip(tasks).map(|(index, (name, every))| Task::Periodic { name, index, every });
        let (generation, config) = (self.generation, PolicyConfig::from(&settings));
        self.pending = Some(PendingSettings {
            settings,
            needs_restart: unchanged.iter().map(|(key, _)| key.clone()).collect(),
            executable: if proc::has_our_pids() { sender.and_then(reexec::open_executable) } else { None },
        });
        let welcome = ToTemplate::Welcome {
            generation: generation.0,
            process_group: getpgrp().as_raw().cast_unsigned(),
            inherited: sockets.shared.inherited(),
            unchanged,
        };
        let tasks = periodic.chain(services).collect();
        match self.send(&welcome, &sockets.shared.descriptors()) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                Err(format!("could not be given the sockets: {error}"))
            }
            _ => Ok(Event::TemplateConfigured { generation, config, tasks }),
        }
    }
}

/// Copies the certificates and keys to a file in memory. A gateway that is replaced later then gets
/// what its generation started with, whatever has become of the files.
fn read_credentials(settings: &Settings) -> Result<Option<Arc<File>>, String> {
    if !settings.has_tls() {
        return Ok(None);
    }
    let credentials: Credentials = settings.read_certificates()?;
    let mut bytes = Vec::new();
    credentials.put(&mut bytes);
    shared_memory::memory_file("fcgi-pm credentials")
        .and_then(|mut file| file.write_all(&bytes).map(|()| Some(Arc::new(file))))
        .map_err(|error| format!("cannot store the certificates: {error}"))
}
