//! What settings must satisfy beyond each being well-formed, and what follows from several together.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::thread::available_parallelism;

use nix::sys::signal::Signal;
use nix::unistd::{Gid, Uid};

use super::{Address, DECLARATIONS, Endpoint, OnHup, Owner, Settings};
use crate::error::Error;

/// The most workers in one generation.
pub(crate) const MAX_PROCESSES: u32 = 2048;
const MAX_THREADS: u32 = 1024;
/// The most requests that one generation serves at once on threads of their own.
pub(crate) const MAX_CONCURRENCY: u32 = 8192;
/// The most requests that one asynchronous worker serves at once.
pub(crate) const MAX_ASYNC_REQUESTS: u32 = 65_536;
#[cfg(feature = "tower")]
pub(crate) const DEFAULT_CONCURRENCY: u32 = 256;
const MAX_CONNECTIONS: u32 = 1_000_000;

/// Who reads the requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LoopKind {
    /// This crate's `Worker`.
    Native,
    /// Another FastCGI library, which accepts on the listener by itself.
    Foreign,
}

impl Settings {
    /// The fewest workers to run.
    pub(crate) fn processes(&self) -> u32 {
        // The count follows the affinity mask and the cgroup's CPU limit.
        let cpus = || available_parallelism().map_or(1, |it| it.get().try_into().unwrap_or(u32::MAX));
        self.processes.unwrap_or_else(|| cpus().min(self.max_processes.unwrap_or(MAX_PROCESSES)))
    }

    /// The most workers to run.
    pub(crate) fn max_processes(&self) -> u32 {
        self.max_processes.unwrap_or_else(|| self.processes())
    }

    /// Whether the number of workers follows the load.
    pub(crate) fn is_elastic(&self) -> bool {
        self.max_processes() > self.processes()
    }

    /// The most requests that are served at once.
    pub(crate) fn max_concurrency(&self) -> u32 {
        self.max_processes().max(1).saturating_mul(self.requests_per_worker())
    }

    pub(crate) fn requests_per_worker(&self) -> u32 {
        self.concurrency.unwrap_or(self.threads)
    }

    /// How many threads of a worker take requests from the pool, each with a slot on the scoreboard.
    /// `concurrency` is set if and only if the workers are asynchronous.
    pub(crate) fn loops_per_worker(&self) -> u32 {
        if self.concurrency.is_some() { 1 } else { self.threads }
    }

    /// The most threads that wait for requests.
    pub(crate) fn max_loops(&self) -> u32 {
        self.max_processes().max(1).saturating_mul(self.loops_per_worker())
    }

    /// What the pool is called: its title, or else the program's name.
    pub(crate) fn name(&self) -> String {
        let program = || Some(Path::new(&std::env::args_os().next()?).file_name()?.to_owned());
        let name = self.title.clone().or_else(program);
        name.map_or_else(|| "fcgi-pm".into(), |name| name.to_string_lossy().into())
    }

    /// Whether the calling process serves, with no manager.
    pub(crate) fn is_single_process(&self) -> bool {
        self.max_processes() == 0
    }

    /// Whether requests go to other programs, as under `run` and `cgi`.
    pub(crate) fn runs_programs(&self) -> bool {
        !self.program.is_empty() || !self.root.is_empty() || self.is_php_fpm()
    }

    pub(crate) fn is_php_fpm(&self) -> bool {
        self.php_fpm || self.fpm_config.is_some()
    }

    /// Whether one instance of the program serves all workers.
    pub(crate) fn is_shared(&self) -> bool {
        self.shared || self.is_php_fpm()
    }

    /// The variables that `env` sets.
    pub(crate) fn variables(&self) -> impl Iterator<Item = (OsString, OsString)> {
        self.env.iter().map(|variable| (variable.name.clone(), variable.value.clone()))
    }

    /// The signal that stops a FastCGI program.
    pub(crate) fn stop_signal(&self) -> Signal {
        self.stop_signal.unwrap_or(if self.is_php_fpm() { Signal::SIGQUIT } else { Signal::SIGTERM })
    }

    /// The group that workers run as, if it is to change.
    pub(crate) fn primary_group(&self) -> Option<Gid> {
        if let Some(group) = &self.group {
            return Some(group.gid);
        }
        let user = self.user.as_ref()?;
        // A number with no entry gets the group of the same number; keeping root's would be worse.
        Some(user.entry.as_ref().map_or(Gid::from_raw(user.uid.as_raw()), |entry| entry.gid))
    }

    /// These settings with the sockets given to the workers' user and group, unless they have an owner.
    pub(crate) fn with_socket_owner(&self) -> Self {
        let user = self.user.as_ref().map(|user| user.uid);
        let group = if Uid::effective().is_root() { self.primary_group() } else { None };
        let default = group.map(|group| Owner::new(user, group));
        Self { socket_owner: self.socket_owner.clone().or(default), ..self.clone() }
    }

    /// Checks the ranges, and the settings that depend on each other.
    pub(crate) fn validate(&self) -> Result<(), Error> {
        let ranges = [
            ("processes", self.processes(), 0, MAX_PROCESSES),
            ("max-processes", self.max_processes(), self.processes(), MAX_PROCESSES),
            ("threads", self.threads, 1, MAX_THREADS.min(MAX_CONCURRENCY / self.max_processes().max(1))),
            ("concurrency", self.concurrency.unwrap_or(1), 1, MAX_ASYNC_REQUESTS),
            ("max-connections", self.max_connections, 1, MAX_CONNECTIONS),
            ("backlog", self.backlog, 1, u32::MAX),
            ("max-tasks", self.max_tasks, 1, 64),
            ("open-files", self.open_files.unwrap_or(64), 32, u32::MAX),
        ];
        for (key, value, least, most) in ranges {
            if value < least {
                return Err(Error::setting(key, format_args!("{value} is too few; the minimum is {least}")));
            }
            if value > most {
                return Err(Error::setting(key, format_args!("{value} is too many; the maximum is {most}")));
            }
        }
        self.validate_http(LoopKind::Native)?;
        self.validate_distinct_addresses()?;
        let needs_manager = [
            ("max-requests", self.max_requests != 0),
            ("max-memory", self.max_memory.0 != 0),
            ("max-age", !self.max_age.is_zero()),
            ("request-timeout", !self.request_timeout.is_zero()),
            ("queue-timeout", !self.queue_timeout.is_zero()),
            ("canary", !self.canary.is_zero()),
            ("slow-after", !self.slow_after.is_zero()),
            ("stop-delay", !self.stop_delay.is_zero()),
            ("control", self.control.is_some()),
            ("status-listen", self.status_listen.is_some()),
            ("on-hup", self.on_hup == OnHup::Reload),
            ("threads", self.loops_per_worker() > 1),
            ("fork-per-request", self.fork_per_request),
            ("task", !self.task.is_empty()),
            ("shared", self.shared),
            ("processes", self.is_php_fpm()),
        ];
        if self.is_single_process() {
            refuse(&needs_manager, "it needs a manager; set processes to 1 or more")?;
        }
        if self.exit_with_parent && self.daemon {
            return Err(Error::setting("exit-with-parent", "a daemon's parent exits at once"));
        }
        if self.runs_programs() {
            self.refuse_concurrency()?;
        }
        if self.fork_per_request && self.concurrency.is_some() {
            let reason = "an asynchronous worker cannot fork; use `serve_tower` for that";
            return Err(Error::setting("fork-per-request", reason));
        }
        if self.fork_per_request && self.threads > 1 && !self.runs_programs() {
            return Err(Error::setting("fork-per-request", "a worker with several threads cannot fork"));
        }
        Ok(())
    }

    /// Refuses one address or path for two settings, which would later look like another process's doing.
    fn validate_distinct_addresses(&self) -> Result<(), Error> {
        let endpoint_of = |address: &Address| match address.transport().0 {
            Endpoint::File(path) => Some(Endpoint::File(std::path::absolute(&path).unwrap_or(path))),
            Endpoint::Tcp { port: 0, .. } => None,
            endpoint => Some(endpoint),
        };
        let file = |path: &PathBuf| Address(Endpoint::File(path.clone()));
        let mut taken = Vec::new();
        for address in &self.listen {
            let entry = ("listen", endpoint_of(address));
            if entry.1.is_some() && taken.contains(&entry) {
                return Err(Error::setting("listen", format_args!("{address} is given twice")));
            }
            taken.push(entry);
        }
        for (key, address) in [
            ("status-listen", self.status_listen.clone()),
            ("control", self.control.as_ref().map(file)),
            ("pid-file", self.pid_file.as_ref().map(file)),
        ] {
            let Some(address) = address else { continue };
            let wanted = endpoint_of(&address);
            if wanted.is_some()
                && let Some((other, _)) = taken.iter().find(|(_, used)| *used == wanted)
            {
                let reason = format!("{address} is given as {other} too; choose another");
                return Err(Error::setting(key, reason));
            }
            taken.push((key, wanted));
        }
        Ok(())
    }

    /// Refuses what only this crate's own request loop can do.
    pub(crate) fn validate_for(&self, kind: LoopKind) -> Result<(), Error> {
        self.validate_http(kind)?;
        let needs_requests = [
            ("max-processes", self.is_elastic()),
            ("threads", self.threads > 1),
            ("fork-per-request", self.fork_per_request),
            ("access-log", self.access_log.is_some()),
            ("allow", !self.allow.is_empty()),
            ("queue-timeout", !self.queue_timeout.is_zero()),
            ("canary", !self.canary.is_zero()),
        ];
        let reason = "the program accepts its own connections, so the pool cannot see them";
        if kind == LoopKind::Foreign { refuse(&needs_requests, reason) } else { Ok(()) }
    }

    /// Refuses `concurrency` in a pool whose workers are not asynchronous.
    pub(crate) fn refuse_concurrency(&self) -> Result<(), Error> {
        let reason = "it is for a program that calls `serve_async`; here, set `threads`";
        refuse(&[("concurrency", self.concurrency.is_some())], reason)
    }

    /// Refuses the settings of `run` and `cgi` in a program that serves requests itself.
    pub(crate) fn refuse_programs(&self) -> Result<(), Error> {
        let default = Self::default();
        let mut changed = DECLARATIONS.iter().filter(|it| (it.get)(self) != (it.get)(&default));
        let Some(declaration) = changed.find(|it| it.is_for_programs()) else { return Ok(()) };
        Err(Error::setting(&declaration.key(), "it is for `fcgi-pm run` and `fcgi-pm cgi`"))
    }
}

/// Fails for the first key that is marked.
fn refuse(keys: &[(&str, bool)], reason: &str) -> Result<(), Error> {
    keys.iter().find(|(_, is_wrong)| *is_wrong).map_or(Ok(()), |(key, _)| Err(Error::setting(key, reason)))
}
