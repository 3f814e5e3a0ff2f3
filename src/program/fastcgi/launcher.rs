//! Starting instances of a generation's FastCGI program.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt, io};

use log::Level;

use super::instance::Instance;
use super::private_socket::PrivateSocket;
use super::probe;
use crate::clock::MonoTime;
use crate::logging::log_at;
use crate::process::SYSTEMD_VARIABLES;
use crate::program::child::{Child, ChildCommand, Environment};
use crate::program::executable::{Executable, cannot_run};
use crate::settings::Settings;

/// Which file to run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FileChoice {
    /// What the generation started with.
    Pinned,
    /// Whatever has its name now.
    Current,
}

/// Starts instances of one generation's program. It owns the pinned file and the environment. The first
/// instance comes from [`start_and_probe`](Self::start_and_probe), and later ones from `restart` or
/// `spawn`.
pub(crate) struct Launcher {
    executable: Arc<Executable>,
    pub(super) settings: Settings,
    environment: Environment,
}

impl Launcher {
    pub(crate) fn new(executable: Arc<Executable>, settings: &Settings) -> Self {
        let is_inherited =
            |name: &OsString| !settings.clear_env && !SYSTEMD_VARIABLES.iter().any(|it| name == it);
        let inherited = env::vars_os().filter(|(name, _)| is_inherited(name));
        let given = settings.env.iter().map(|variable| (variable.name.clone(), variable.value.clone()));
        Self { executable, environment: inherited.chain(given).collect(), settings: settings.clone() }
    }

    /// Starts the program with `listener` on its descriptor 0.
    pub(super) fn spawn(&self, choice: FileChoice, listener: io::Result<OwnedFd>) -> Result<Child, String> {
        let (file, inherited) = match choice {
            FileChoice::Pinned => self.executable.exec_path(),
            FileChoice::Current => (self.executable.path.clone(), None),
        };
        let spawn = |listener: OwnedFd| {
            let (output, stdout) = io::pipe()?;
            let (errors, stderr) = io::pipe()?;
            let mut child = Child::spawn(ChildCommand {
                file: &file,
                argv: &self.settings.program,
                environment: &self.environment,
                directory: None,
                stdio: [listener, stdout.into(), stderr.into()],
                inherited,
            })?;
            let pipes =
                vec![(output, child.line_logger(Level::Info)), (errors, child.line_logger(Level::Warn))];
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
        self.executable.exec_path().0 == self.executable.path
    }

    /// Starts an instance and waits until it has passed the probe. Also returns which file worked.
    pub(super) fn start_and_probe(&self) -> Result<(Instance, FileChoice), String> {
        // The deadline is a little ahead of the manager's, which could not say what the program was doing.
        let limit = self.settings.start_timeout;
        let deadline = MonoTime::now().deadline_after(limit - (limit / 10).min(Duration::from_secs(1)));
        self.with_fallback(|choice| {
            let mut instance = self.start(choice)?;
            match probe::run(&mut instance, &self.settings, deadline) {
                Ok(()) => Ok((instance, choice)),
                Err(error) => Err(self.kill_and_explain(&mut instance.child, error)),
            }
        })
    }

    /// Starts another instance. The program has passed the probe before, so it only has to become ready.
    pub(super) fn restart(&self, deadline: MonoTime) -> Result<Instance, String> {
        let deadline = deadline.min(MonoTime::now().deadline_after(self.settings.start_timeout));
        self.with_fallback(|choice| {
            let mut instance = self.start(choice)?;
            let Err(reason) = instance.wait_until_ready(deadline, self.settings.die_timeout) else {
                return Ok(instance);
            };
            Err(self.kill_and_explain(&mut instance.child, format_args!("did not start again: it {reason}")))
        })
    }

    fn start(&self, choice: FileChoice) -> Result<Instance, String> {
        let socket = PrivateSocket::open()?;
        Ok(Instance::new(self.spawn(choice, socket.listener())?, socket))
    }

    /// Kills an instance that did not start, and says why in a sentence.
    pub(super) fn kill_and_explain(&self, child: &mut Child, error: impl fmt::Display) -> String {
        let last_line = child.kill().map(|line| format!("; its last words: {line:.300}")).unwrap_or_default();
        format!("{} {error}{last_line}", self.executable.path.display())
    }
}
