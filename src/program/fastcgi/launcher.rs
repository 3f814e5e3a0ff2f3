//! Starting instances of a generation's FastCGI program.

use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt, io};

use log::Level;

use super::connection::Dialect;
use super::instance::Instance;
use super::private_socket::PrivateSocket;
use super::probe::{self, ProbeError};
use crate::clock::MonoTime;
use crate::logging::log_at;
use crate::process::SYSTEMD_VARIABLES;
use crate::program::child::{Child, ChildCommand, Environment};
use crate::program::executable::{Executable, cannot_run};
use crate::program::php::{Fpm, Invocation};
use crate::settings::Settings;

/// How long a start may spend on warming more than one process.
const WARM_UP_LIMIT: Duration = Duration::from_secs(5);
/// Variables that are meant for the pool. With the first, a program would refuse its private socket's peer.
const WITHHELD: [&str; 4] =
    ["FCGI_WEB_SERVER_ADDRS", CONCURRENCY_VARIABLE, "FPM_SOCKETS", "SERVER_STARTER_PORT"];
/// Tells a shared instance the most requests that it is sent at once.
const CONCURRENCY_VARIABLE: &str = "FCGI_PM_CONCURRENCY";

/// Which file to run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FileChoice {
    /// What the generation started with.
    Pinned,
    /// Whatever has its name now.
    Current,
}

/// Starts instances of one generation's program. It owns the pinned file and the environment. The first
/// instance comes from [`start_and_probe`](Self::start_and_probe), and later ones from `restart` or
/// `spawn`.
#[derive(Clone)]
pub(crate) struct Launcher {
    executable: Arc<Executable>,
    pub(crate) settings: Settings,
    environment: Environment,
    pub(crate) fpm: Option<Arc<Fpm>>,
    /// How many requests an instance is sent at once.
    concurrency: u32,
}

impl Launcher {
    pub(crate) fn new(executable: Arc<Executable>, fpm: Option<Arc<Fpm>>, settings: &Settings) -> Self {
        let is_inherited = |name: &OsString| {
            !settings.clear_env && !SYSTEMD_VARIABLES.iter().chain(&WITHHELD).any(|it| name == it)
        };
        let inherited = env::vars_os().filter(|(name, _)| is_inherited(name));
        let environment = inherited.chain(settings.variables()).collect();
        Self { executable, environment, settings: settings.clone(), fpm, concurrency: 1 }
    }

    /// A launcher of shared instances, which are told how many requests they get at once.
    pub(crate) fn with_concurrency(mut self, concurrency: u32) -> Self {
        self.environment.insert(CONCURRENCY_VARIABLE.into(), concurrency.to_string().into());
        Self { concurrency, ..self }
    }

    pub(crate) fn dialect(&self) -> Dialect {
        match self.fpm {
            Some(_) => Dialect::PhpFpm,
            None if self.executable.is_php_cgi() => Dialect::PhpCgi,
            None => Dialect::Unknown,
        }
    }

    /// Starts the program with `listener` on its descriptor 0.
    pub(super) fn spawn(&self, choice: FileChoice, listener: io::Result<OwnedFd>) -> Result<Child, String> {
        let (file, inherited) = match choice {
            FileChoice::Pinned if !self.settings.restart_from_disk => self.executable.exec_path(),
            _ => (self.executable.path.clone(), None),
        };
        let spawn = |listener: OwnedFd| {
            let (output, stdout) = io::pipe()?;
            let (errors, stderr) = io::pipe()?;
            let (mut argv, mut environment) = (self.settings.program.clone(), self.environment.clone());
            let mut inherited = Vec::from_iter(inherited);
            // PHP-FPM points its descriptor 0 at /dev/null, so it gets the listener under another number too.
            let spare = listener.try_clone()?;
            let fpm =
                self.fpm.as_ref().map(|fpm| fpm.prepare(&self.settings, self.concurrency, spare.as_raw_fd()));
            let fpm = fpm.transpose()?;
            if let Some(Invocation { command, variable, config }) = &fpm {
                argv.clone_from(command);
                environment.extend([variable.clone()]);
                inherited.extend([spare.as_fd(), config.as_fd()]);
            }
            let mut child = Child::spawn(ChildCommand {
                file: &file,
                argv: &argv,
                environment: &environment,
                directory: None,
                stdio: [listener, stdout.into(), stderr.into()],
                inherited: &inherited,
            })?;
            let mut pipes =
                vec![(output, child.line_logger(Level::Info)), (errors, child.line_logger(Level::Warn))];
            // PHP-FPM's lines have their own time and level, and may be an access log or an application's JSON.
            pipes.iter_mut().for_each(|(_, logger)| logger.is_verbatim = fpm.is_some());
            child.log_output(pipes).map(|()| child)
        };
        listener.and_then(spawn).map_err(|error| cannot_run(&self.executable.path, &error))
    }

    /// Calls `start` for the pinned file. If that has lost its name and cannot do without it, as a
    /// script that looks for its neighbours cannot, the file that now has the name is the last resort.
    fn with_fallback<T>(&self, mut start: impl FnMut(FileChoice) -> Result<T, String>) -> Result<T, String> {
        let was_in_place = self.is_in_place();
        let mut outcome = start(FileChoice::Pinned);
        if outcome.is_err() && was_in_place && !self.is_in_place() {
            // A deploy came between the check and the start.
            outcome = start(FileChoice::Pinned);
        }
        match outcome {
            Err(error) if !self.is_in_place() => {
                log_at!(Warn, "{error}; it has been replaced since, so trying the new file");
                start(FileChoice::Current)
            }
            outcome => outcome,
        }
    }

    fn is_in_place(&self) -> bool {
        self.settings.restart_from_disk || self.executable.exec_path().0 == self.executable.path
    }

    /// Starts an instance and waits until it has passed the probe. Also returns which file worked.
    pub(crate) fn start_and_probe(&self) -> Result<(Instance, FileChoice), String> {
        // The deadline is a little ahead of the manager's, which could not say what the program was doing.
        let limit = self.settings.start_timeout;
        let deadline = MonoTime::now().deadline_after(limit - (limit / 10).min(Duration::from_secs(1)));
        self.with_fallback(|choice| {
            let mut instance = self.start(choice)?;
            let probed = probe::run(&mut instance, &self.settings, deadline);
            match probed.and_then(|()| self.warm_up(&mut instance, deadline)) {
                Ok(()) => {
                    instance.servers.record_start(&instance.child);
                    Ok((instance, choice))
                }
                // The pure Ruby library does this, and serves requests well.
                Err(ProbeError::DiedOnGetValues) => {
                    log_at!(Info, "{} died on GET_VALUES; starting it again without that", instance.child);
                    drop(instance);
                    Ok((self.start_and_wait(choice, deadline, "did not start")?, choice))
                }
                Err(error) => Err(self.kill_and_explain(&mut instance.child, error)),
            }
        })
    }

    /// Repeats the `ready-path` requests for PHP-FPM's other processes, which accept in turn. The opcache is
    /// full by now, but each process's first page costs it the page faults for that memory.
    fn warm_up(&self, instance: &mut Instance, deadline: MonoTime) -> Result<(), ProbeError> {
        // A pool that scales forks its processes only when they are needed.
        if self.fpm.is_none() || self.settings.ready_path.is_empty() || self.settings.is_elastic() {
            return Ok(());
        }
        let began = MonoTime::now();
        let end = began + WARM_UP_LIMIT.min(deadline.since(began) / 4);
        let mut rounds = (1..self.concurrency).take_while(|_| MonoTime::now() < end);
        rounds.try_for_each(|_| probe::run(instance, &self.settings, deadline))
    }

    /// Starts another instance. The program has passed the probe before, so it only has to become ready.
    pub(super) fn restart(&self, deadline: MonoTime) -> Result<Instance, String> {
        let deadline = deadline.min(MonoTime::now().deadline_after(self.settings.start_timeout));
        self.with_fallback(|choice| self.start_and_wait(choice, deadline, "did not start again"))
    }

    fn start_and_wait(
        &self,
        choice: FileChoice,
        deadline: MonoTime,
        failure: &str,
    ) -> Result<Instance, String> {
        let mut instance = self.start(choice)?;
        if let Err(reason) = instance.wait_until_ready(deadline, self.settings.die_timeout) {
            return Err(self.kill_and_explain(&mut instance.child, format_args!("{failure}: it {reason}")));
        }
        instance.servers.record_start(&instance.child);
        Ok(instance)
    }

    fn start(&self, choice: FileChoice) -> Result<Instance, String> {
        let socket = PrivateSocket::open()?;
        Ok(Instance::new(self.spawn(choice, socket.listener())?, socket, self.dialect()))
    }

    /// Kills an instance that did not start, and says why in a sentence.
    pub(crate) fn kill_and_explain(&self, child: &mut Child, error: impl fmt::Display) -> String {
        let last_line =
            child.kill_group().map(|line| format!("; its last output: {line:.300}")).unwrap_or_default();
        format!("{} {error}{last_line}", self.executable.path.display())
    }
}
