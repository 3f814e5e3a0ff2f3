//! The handler that runs a CGI script (RFC 3875) for each request.

mod body;
mod environment;
mod script;
mod stderr;

use std::ffi::OsStr;
use std::fs;
use std::io::{self, ErrorKind, PipeReader, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use log::Level;
use nix::poll::{PollFd, PollFlags};
use nix::sys::signal::Signal;

use self::body::Body;
use self::script::Script;
use self::stderr::Stderr;
use super::child::{Child, ChildCommand, Environment};
use super::executable::{self, cannot_run};
use super::response::{Failure, ResponseForwarder, check_complete, check_head};
use crate::clock::MonoTime;
use crate::error::BoxError;
use crate::ipc::{ProgramFailure, WorkerSlot};
use crate::logging::log_at;
use crate::settings::Settings;
use crate::sys::process::describe_exit;
use crate::sys::{self, poll};
use crate::worker::{Handler, Request};

/// The end of a script's output is usually its exit. The response waits this long to see if it crashed.
const EXIT_STATUS_TIMEOUT: Duration = Duration::from_millis(100);
/// How long a script may run on without a client, and then again after TERM. Also how long output
/// that an exited script's children hold open may stay silent.
const SCRIPT_GRACE: Duration = Duration::from_secs(1);

/// A worker's handler under `fcgi-pm cgi`. It runs each script to its exit, and leaves its background jobs alone.
pub(crate) struct Cgi {
    settings: Settings,
    slot: WorkerSlot,
    /// The one script, if requests do not choose.
    fixed: Option<PathBuf>,
    inherited: Environment,
    buffer: Box<[u8]>,
}

impl Cgi {
    pub(crate) fn new(settings: &Settings, slot: WorkerSlot) -> Result<Self, BoxError> {
        for root in &settings.root {
            fs::metadata(root).map_err(|error| format!("cannot use the root {}: {error}", root.display()))?;
        }
        let fixed = settings.root.is_empty().then(|| executable::find(settings)).transpose()?;
        let inherited = settings.inherit_env.then(environment::inheritable).unwrap_or_default();
        Ok(Self { settings: settings.clone(), slot, fixed, inherited, buffer: vec![0; 64 * 1024].into() })
    }

    fn start(&self, request: &mut Request) -> Result<RunningScript, Failure> {
        let script = match &self.fixed {
            Some(file) => Script::fixed(file)?,
            None => Script::requested(request.params(), &self.settings.root)?,
        };
        let runs_any_file = self.settings.root.iter().any(|root| root == Path::new("/"));
        let mut environment = environment::build(request.params(), &script, &self.inherited, runs_any_file)?;
        // Under fcgiwrap, libfcgi sets this.
        environment.insert("FCGI_ROLE".into(), format!("{:?}", request.role()).to_uppercase().into());
        let (body, stdin) = Body::open(request)?;
        if let Some(length) = body.measured {
            environment.insert("CONTENT_LENGTH".into(), length.to_string().into());
        }
        environment.extend(self.settings.env.iter().map(|it| (it.name.clone(), it.value.clone())));
        // fcgiwrap has this param too.
        let directory = match environment.get(OsStr::new("FCGI_CHDIR")).map(|it| it.as_bytes()) {
            Some(b"-") => None,
            None | Some(b"") => script.file.parent(),
            Some(directory) => Some(Path::new(OsStr::from_bytes(directory))),
        };
        if let Some(directory) = directory.filter(|directory| !directory.is_dir()) {
            let cause =
                format!("cannot run a script in {:.400}: no such directory", directory.to_string_lossy());
            return Err(Failure::Status(403, cause));
        }
        let arguments = self.settings.program.iter().skip(1).cloned();
        let argv: Vec<_> = [script.file.clone().into()].into_iter().chain(arguments).collect();
        let started = io::pipe().and_then(|(output, stdout)| {
            let (errors, stderr) = io::pipe()?;
            let (file, argv, environment) = (&*script.file, &*argv, &environment);
            let stdio = [stdin, stdout.into(), stderr.into()];
            let child =
                Child::spawn(ChildCommand { file, argv, environment, directory, stdio, inherited: &[] })?;
            let errors = Stderr::new(errors, &child, self.settings.forward_stderr);
            Ok(RunningScript { child, body, output, errors })
        });
        started.map_err(|error| {
            let cause = cannot_run(&script.file, &error);
            match error.kind() {
                ErrorKind::PermissionDenied => Failure::Status(403, cause),
                ErrorKind::ArgumentListTooLong => Failure::Status(431, cause),
                _ => Failure::Program(ProgramFailure::Start, cause),
            }
        })
    }
}

impl Handler for Cgi {
    const ENFORCES_TIMEOUT: bool = true;

    fn handle(&mut self, request: &mut Request) -> Result<(), BoxError> {
        let mut run = match self.start(request) {
            Ok(run) => run,
            Err(failure) => {
                failure.report(request, self.slot);
                return Ok(());
            }
        };
        let outcome = run.run_until_eof(request, &mut self.buffer, self.settings.ignore_client_abort);
        let RunningScript { mut child, body, output, errors } = run;
        // A script must not take part of a body for the whole.
        let may_finish = self.settings.ignore_client_abort && body.is_complete();
        let mut pipes = Vec::from_iter(errors.finish(request, &mut self.buffer));
        // Whoever still holds the output may write to it, though not to the client.
        if poll::wait(&output, PollFlags::empty(), MonoTime::PAST).is_ok_and(|events| events.is_empty()) {
            pipes.push((output, child.line_logger(Level::Debug)));
        }
        if let Err(error) = if pipes.is_empty() { Ok(()) } else { child.log_output(pipes) } {
            log_at!(Warn, "cannot log the rest of the output of {child}: {error}");
        }
        match outcome {
            Ok(()) => request.finish()?,
            Err(failure @ Failure::Client(_)) if may_finish => failure.report(request, self.slot),
            Err(failure) => {
                if MonoTime::now() >= request.deadline {
                    child.kill_group();
                } else if child.exit().is_none() {
                    log_at!(Debug, "stopping {child}, with its process group");
                    child.signal_group(Signal::SIGTERM);
                    failure.report(request, self.slot);
                    child.wait_until(request.deadline.min(MonoTime::now() + SCRIPT_GRACE));
                    child.kill_group();
                    return Ok(());
                }
                failure.report(request, self.slot);
                return Ok(());
            }
        }
        drop(body);
        // A script may close its output and work on, within the request's time.
        match child.wait_until(request.deadline) {
            Some(exit) if exit.success() => {}
            Some(exit) => {
                if exit.code().is_none() {
                    self.slot.count_failure(ProgramFailure::Crash);
                }
                log_at!(Info, "{child} {}", describe_exit(exit));
            }
            None => {
                self.slot.count_failure(ProgramFailure::Timeout);
                log_at!(Warn, "killing {child}: it has responded, but is over the request timeout");
                child.kill_group();
            }
        }
        Ok(())
    }
}

/// A script that is serving a request.
struct RunningScript {
    child: Child,
    body: Body,
    output: PipeReader,
    errors: Stderr,
}

impl RunningScript {
    /// Feeds and reads the script by turns until its output ends.
    fn run_until_eof(
        &mut self,
        request: &mut Request,
        buffer: &mut [u8],
        ignores_abort: bool,
    ) -> Result<(), Failure> {
        let mut response = ResponseForwarder::new();
        let (mut last_output, mut abandon_at) = (MonoTime::now(), MonoTime::NEVER);
        loop {
            self.body.feed(request)?;
            self.errors.drain(request, buffer);
            if self.wait(response.wake_at(request)).map_err(Failure::bad_gateway)? {
                match sys::retry(|| self.output.read(buffer)).map_err(Failure::bad_gateway)? {
                    0 => break,
                    count => response.pass(&buffer[..count], request, &self.child)?,
                }
                last_output = MonoTime::now();
            }
            let now = MonoTime::now();
            if now >= request.deadline {
                return Err(Failure::timeout(&self.child));
            }
            if !response.flush_if_due(request, now)? {
                continue;
            }
            if now >= last_output + SCRIPT_GRACE
                && self.child.exit().is_some()
                && !poll::is_readable(&self.output)
            {
                break;
            }
            if !ignores_abort && request.client_gone() {
                abandon_at = abandon_at.min(now + SCRIPT_GRACE);
            }
            if now >= abandon_at {
                return Err(Failure::Status(
                    502,
                    format!("stopped {}: its client has disconnected", self.child),
                ));
            }
        }
        let exit = self.child.wait_until(request.deadline.min(MonoTime::now() + EXIT_STATUS_TIMEOUT));
        let child = &self.child;
        let Some(exit) = exit.filter(|exit| !exit.success()) else {
            return check_complete(request, child).map_err(Failure::bad_gateway);
        };
        let ending = format!("{child} {}", describe_exit(exit));
        // What a script wrote before a signal ended it cannot be taken for the whole.
        if exit.code().is_none() {
            return Err(Failure::crash(ending));
        }
        check_head(request, ending + " and").map_err(Failure::crash)
    }

    /// Waits for output, standard error, room for more of the body, or the deadline. Returns whether there
    /// is output.
    fn wait(&self, deadline: MonoTime) -> io::Result<bool> {
        let mut watched = vec![PollFd::new(self.output.as_fd(), PollFlags::POLLIN)];
        watched.extend(self.body.pipe().map(|pipe| PollFd::new(pipe, PollFlags::POLLOUT)));
        watched.extend(self.errors.pipe().map(|pipe| PollFd::new(pipe, PollFlags::POLLIN)));
        poll::wait_any(&mut watched, deadline)?;
        Ok(watched[0].any() != Some(false))
    }
}
