//! The manager's threads that write the pool's logs.
//!
//! With one writer, lines stay whole, only root needs to open the files, and USR1 has one place to
//! act. Being threads, they can wait on a full disk or a blocked pipe while supervision goes on.

mod collector;
mod queue;
mod sink;

use std::fs::File;
use std::io::{self, PipeWriter, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Weak, mpsc};
use std::thread;
use std::time::Duration;

use nix::sys::signal::{SigSet, SigmaskHow};
use nix::unistd::{dup2_stderr, dup2_stdout};
use socket2::{Domain, Socket, Type};

use self::collector::Collector;
use self::queue::Queue;
use self::sink::{ApplicationLogger, Destination, Sink};
use crate::error::{Context, Error};
use crate::ipc::{LogChannel, Logs};
use crate::logging::format::Line;
use crate::logging::{self, OneLine, builtin};
use crate::process::Process;
use crate::settings::{LogTarget, Settings};

/// How long an exiting manager waits for each stage of a log that may be blocked.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

/// The manager's log queues, with a writer thread for each and the collector thread that feeds them.
/// [`open`](Self::open) starts them. Dropping it writes out what is queued, and restores the standard
/// descriptors.
#[derive(Default)]
pub(super) struct LogWriter {
    queues: Vec<Arc<Queue>>,
    /// This process's lines, if they go to the program's own logger.
    application_queue: Option<Arc<Queue>>,
    /// Closing the pipe asks the collector for a last batch, after which it closes the channel.
    collector: Option<(PipeWriter, mpsc::Receiver<()>)>,
    /// Standard output and error, while the log file stands in for them.
    saved_stdio: Option<[OwnedFd; 2]>,
    /// While it lives, this process's own lines go to the queue.
    is_open: Arc<()>,
}

impl LogWriter {
    /// Opens the logs. Also gives the pool's ends of the sockets that lead to them.
    pub(super) fn open(settings: &Settings) -> Result<(Self, Logs), Error> {
        let open = |target: &LogTarget| {
            Sink::open(target, settings.name())
                .map_err(|source| Error::Log { target: target.to_string(), source })
        };
        let main = open(settings.log_file.as_ref().unwrap_or(&LogTarget::Stderr))?;
        let access = settings.access_log.as_ref().map(open).transpose()?;
        Self::start(settings, main, access).trying_to("start the log")
    }

    fn start(settings: &Settings, main: Sink, access: Option<Sink>) -> io::Result<(Self, Logs)> {
        let (records, child_records) = LogChannel::pair()?;
        let (output, child_output) = Socket::pair(Domain::UNIX, Type::STREAM, None)?;
        output.set_passcred(true)?;
        let logs = Logs::new(child_records, child_output.into(), output.try_clone()?.into());
        let mut log_writer = Self::default();
        let is_open: Weak<()> = Arc::downgrade(&log_writer.is_open);
        if !logging::is_builtin() && !settings.is_single_process() {
            let (queue, is_open) = (spawn_writer(ApplicationLogger)?, is_open.clone());
            log_writer.application_queue = Some(queue.clone());
            logging::set_application_queue(move |level, line| {
                is_open.upgrade().map(|_| queue.push(level, line.into())).is_some()
            });
        }
        let writes_directly = builtin::needs_no_manager(settings);
        // A program with a logger of its own has no use for ours either.
        if (writes_directly || !logging::is_builtin() && settings.log_file.is_none()) && access.is_none() {
            return Ok((log_writer, logs));
        }
        let access = access.map(|access| (!access.shares_stream_with(&main)).then_some(access));
        let main = spawn_writer(main)?;
        let access = access.map(|own| own.map_or_else(|| Ok(main.clone()), spawn_writer)).transpose()?;
        log_writer.queues.extend(access.iter().chain([&main]).cloned());
        let (finish, stop) = io::pipe()?;
        let (done, wait) = mpsc::channel();
        let format = settings.log_format;
        let unfinished = Default::default();
        let collector = Collector { records, output, finish, format, main: main.clone(), access, unfinished };
        spawn(move || {
            collector.run();
            drop(done);
        })?;
        log_writer.collector = Some((stop, wait));

        if !writes_directly {
            builtin::set_outlet(move |level, message| {
                let line = Line { level, role: &Process::current().role(), pid: std::process::id(), message };
                is_open.upgrade().map(|_| main.push(level, line.render(format))).is_some()
            });
        }
        Ok((log_writer, logs))
    }

    /// Sends what this process and the programs it starts print to the log file.
    pub(super) fn capture_output(&mut self, logs: &Logs) -> io::Result<()> {
        self.saved_stdio =
            Some([io::stdout().as_fd().try_clone_to_owned()?, io::stderr().as_fd().try_clone_to_owned()?]);
        logs.capture_output()
    }

    /// Says on the real standard error what has gone to the log file, for whoever started the pool.
    pub(super) fn echo(&self, message: &str) {
        if let Some(Ok(stderr)) = self.saved_stdio.as_ref().map(|[_, stderr]| stderr.try_clone()) {
            let _ = writeln!(File::from(stderr), "{}", OneLine(message));
        }
    }

    pub(super) fn reopen(&self) {
        self.queues.iter().for_each(|queue| queue.reopen());
    }
}

impl Drop for LogWriter {
    fn drop(&mut self) {
        self.application_queue.iter().for_each(|queue| queue.flush(FLUSH_TIMEOUT));
        if let Some([stdout, stderr]) = self.saved_stdio.take() {
            let _ = dup2_stdout(stdout).and(dup2_stderr(stderr));
        }
        if let Some((stop, wait)) = self.collector.take() {
            drop(stop);
            let _ = wait.recv_timeout(FLUSH_TIMEOUT);
        }
        self.queues.iter().for_each(|queue| queue.flush(FLUSH_TIMEOUT));
    }
}

/// A queue, with a thread that writes it to `destination`.
fn spawn_writer(destination: impl Destination) -> io::Result<Arc<Queue>> {
    let queue = Arc::new(Queue::default());
    let writer = queue.clone();
    spawn(move || writer.write_to(destination)).map(|()| queue)
}

/// Starts a thread that takes no signals.
fn spawn(job: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let spawned = thread::Builder::new().name("fcgi-pm log".into()).spawn(job);
    mask.thread_set_mask()?;
    spawned.map(drop)
}
