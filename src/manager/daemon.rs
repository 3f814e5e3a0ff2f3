//! `--daemon`: detaching from the terminal, while the command that was typed waits to learn how the start went.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::process;

use nix::fcntl::OFlag;
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, pipe2, setsid};

use crate::error::{Context, Error};
use crate::logging::{OneLine, log_at};
use crate::settings::Settings;
use crate::sys::{SingleThreaded, descriptor};

/// The daemon's link to the waiting command. It is open from [`daemonize`](Self::daemonize) until the
/// first [`report`](Self::report), and never in a pool that is not a daemon.
#[derive(Debug, Default)]
pub(crate) struct StartupPipe {
    /// The pipe carries an exit status, and then a message that ends with a zero byte.
    pipe: Option<File>,
    /// The command's standard output.
    stdout: Option<OwnedFd>,
}

impl StartupPipe {
    /// Returns in a new session. The calling process waits for the outcome of the start, and exits.
    pub(crate) fn daemonize(&mut self, proof: &SingleThreaded, settings: &Settings) -> Result<(), Error> {
        // A terminal goes away, and whoever reads a pipe would wait for its end. A file can stay.
        let (keeps_stdout, keeps_stderr) = (is_file(io::stdout()), is_file(io::stderr()));
        if !keeps_stderr && settings.log_file.is_none() {
            log_at!(Warn, "a daemon has no standard error, so its log is lost; set --log-file");
        }
        let (read, write) = pipe2(OFlag::O_CLOEXEC).trying_to("open a pipe")?;
        if proof.fork().trying_to("fork the daemon")?.is_some() {
            drop(write);
            wait_for_start(read.into());
        }
        self.pipe = Some(write.into());
        let mut detach = || {
            let null = descriptor::null()?;
            setsid().and(dup2_stdin(&null))?;
            if !keeps_stdout {
                self.stdout = io::stdout().as_fd().try_clone_to_owned().ok();
                dup2_stdout(&null)?;
            }
            if !keeps_stderr {
                dup2_stderr(&null)?;
            }
            io::Result::Ok(())
        };
        detach().trying_to("detach from the terminal").map_err(|error| self.fail(error))
    }

    pub(super) fn is_open(&self) -> bool {
        self.pipe.is_some()
    }

    /// Gives the daemon the command's standard output until the guard is dropped.
    pub(super) fn borrow_stdout(&mut self) -> Option<StdoutGuard> {
        dup2_stdout(self.stdout.take()?).ok().map(|()| StdoutGuard)
    }

    /// In a daemon, hands a failure to start to the command and exits. Otherwise returns it.
    pub(crate) fn fail(&mut self, error: Error) -> Error {
        if self.is_open() {
            self.report(error.exit_code(), &error.to_string());
            process::exit(error.exit_code().into());
        }
        error
    }

    /// Lets the command exit with `status`.
    pub(super) fn report(&mut self, status: u8, message: &str) {
        self.stdout = None;
        if let Some(mut pipe) = self.pipe.take() {
            // The command is reading, so this does not block. If it has been killed, nobody needs to know.
            let _ = pipe.write_all(&[&[status], message.as_bytes(), b"\0"].concat());
        }
    }
}

pub(super) struct StdoutGuard;

impl Drop for StdoutGuard {
    fn drop(&mut self) {
        let _ = io::stdout().flush();
        let _ = descriptor::null().map(dup2_stdout);
    }
}

fn is_file(descriptor: impl AsFd) -> bool {
    let file = descriptor.as_fd().try_clone_to_owned().map(File::from);
    file.and_then(|file| file.metadata()).is_ok_and(|found| found.is_file())
}

/// The manager's start timeout limits this wait.
fn wait_for_start(pipe: File) -> ! {
    let mut bytes = io::BufReader::new(pipe).bytes().map_while(Result::ok);
    let (status, message) = match bytes.next() {
        Some(status) => (status, bytes.take_while(|&byte| byte != 0).collect()),
        None => (1, b"cannot start: the daemon died before it was serving".to_vec()),
    };
    if status != 0 {
        let _ = writeln!(io::stderr(), "{}", OneLine(String::from_utf8_lossy(&message)));
    }
    process::exit(status.into())
}
