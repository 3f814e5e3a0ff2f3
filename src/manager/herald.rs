//! Telling whoever started the pool how it is doing: systemd, or the command that made it a daemon.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, process};

use nix::fcntl::OFlag;
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, pipe2, setsid};

use crate::clock::Moment;
use crate::error::{Context, Error};
use crate::logging::{OneLine, say};
use crate::settings::Settings;
use crate::sys::descriptor;
use crate::sys::process::SingleThreaded;

/// The variables of systemd's notification protocol. They are meant for the manager alone.
pub(crate) const NOTIFY_VARIABLES: [&str; 3] = ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"];

/// The protocol is one datagram, sent by hand because the manager may not block on it and the socket
/// may be abstract; the `sd-notify` crate allows for neither.
#[derive(Debug, Default)]
pub(crate) struct Herald {
    systemd: Option<(UnixDatagram, SocketAddr)>,
    /// How often to feed the watchdog, and when next.
    watchdog: Option<(Duration, Moment)>,
    /// A pipe to the waiting command: an exit status, and words to print.
    starter: Option<File>,
    /// That command's standard output.
    stdout: Option<OwnedFd>,
}

impl Herald {
    pub(crate) fn from_environment() -> Self {
        let systemd = env::var_os("NOTIFY_SOCKET").and_then(|name| {
            let address = match name.as_encoded_bytes() {
                [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
                _ => SocketAddr::from_pathname(name),
            };
            let socket = UnixDatagram::unbound().ok().filter(|socket| socket.set_nonblocking(true).is_ok());
            socket.zip(address.ok())
        });
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(process::id()));
        let limit = number("WATCHDOG_USEC").filter(|&limit| limit > 0 && is_ours && systemd.is_some());
        let watchdog = limit
            .map(|limit| ((Duration::from_micros(limit) / 3).max(Duration::from_millis(1)), Moment::PAST));
        Self { systemd, watchdog, starter: None, stdout: None }
    }

    /// Goes on in a new session. The calling process waits for the outcome of the start, and exits.
    pub(crate) fn daemonize(&mut self, proof: &SingleThreaded, settings: &Settings) -> Result<(), Error> {
        // A terminal goes away, and whoever reads a pipe would wait for its end. A file can stay.
        let stderr = io::stderr().as_fd().try_clone_to_owned().map(File::from);
        let keeps_stderr = stderr.and_then(|file| file.metadata()).is_ok_and(|found| found.is_file());
        if !keeps_stderr && settings.log_file.is_none() {
            say!(Warn, "a daemon has no standard error, so its log is lost; set --log-file");
        }
        let (read, write) = pipe2(OFlag::O_CLOEXEC).trying_to("open a pipe")?;
        if proof.fork().trying_to("fork the daemon")?.is_some() {
            drop(write);
            await_outcome(read.into());
        }
        self.starter = Some(write.into());
        self.stdout = io::stdout().as_fd().try_clone_to_owned().ok();
        let detach = || {
            let null = descriptor::null()?;
            setsid().and(dup2_stdin(&null)).and(dup2_stdout(&null))?;
            if !keeps_stderr {
                dup2_stderr(&null)?;
            }
            io::Result::Ok(())
        };
        detach().trying_to("leave the terminal").map_err(|error| self.refuse(error))
    }

    /// Gives a daemon the standard output of the command that is waiting, until the result is dropped.
    pub(super) fn lend_output(&mut self) -> Option<Loan> {
        dup2_stdout(self.stdout.take()?).ok().map(|()| Loan)
    }

    /// In a daemon, hands a failure to start to the waiting command and exits.
    pub(crate) fn refuse(&mut self, error: Error) -> Error {
        if self.release_starter(error.exit_code(), &error.to_string()) {
            process::exit(error.exit_code().into());
        }
        error
    }

    /// The pool is serving, after its start or the end of a reload.
    pub(super) fn ready(&mut self, status: &str) {
        self.notify(&format!("READY=1\nMAINPID={}\nSTATUS={}", process::id(), OneLine(status)));
        self.release_starter(0, "");
    }

    pub(super) fn reloading(&self) {
        self.notify(&format!("RELOADING=1\nMONOTONIC_USEC={}\nSTATUS=reloading", Moment::now().0 / 1000));
    }

    pub(super) fn stopping(&self, cause: &str) {
        self.notify(&format!("STOPPING=1\nSTATUS=stopping: {cause}"));
    }

    /// Whether a command is still waiting to hear how the daemon's start went.
    pub(super) fn has_starter(&self) -> bool {
        self.starter.is_some()
    }

    pub(super) fn ended(&mut self, last_words: &str) {
        self.notify(&format!("STATUS={}", OneLine(last_words)));
        self.release_starter(1, last_words);
    }

    pub(super) fn tick(&mut self, now: Moment) {
        if let Some((interval, _)) = self.watchdog.filter(|&(_, due)| due <= now) {
            self.watchdog = Some((interval, now + interval));
            self.notify("WATCHDOG=1");
        }
    }

    pub(super) fn deadline(&self) -> Moment {
        self.watchdog.map_or(Moment::NEVER, |(_, due)| due)
    }

    fn notify(&self, state: &str) {
        if let Some(Err(error)) =
            self.systemd.as_ref().map(|(socket, to)| socket.send_to_addr(format!("{state}\n").as_bytes(), to))
        {
            say!(Debug, "cannot notify systemd: {error}");
        }
    }

    fn release_starter(&mut self, status: u8, words: &str) -> bool {
        // It is under PIPE_BUF or the reader is waiting, so this does not block.
        self.starter
            .take()
            .map(|mut pipe| pipe.write_all(&[&[status], words.as_bytes(), b"\0"].concat()))
            .is_some()
    }
}

pub(super) struct Loan;

impl Drop for Loan {
    fn drop(&mut self) {
        let _ = io::stdout().flush();
        let _ = descriptor::null().map(dup2_stdout);
    }
}

/// The manager's start timeout limits this wait.
fn await_outcome(pipe: File) -> ! {
    let mut bytes = io::BufReader::new(pipe).bytes().map_while(Result::ok);
    let (status, words) = match bytes.next() {
        Some(status) => {
            (status, String::from_utf8_lossy(&bytes.take_while(|&byte| byte != 0).collect::<Vec<_>>()).into())
        }
        None => (1, String::from("cannot start: the daemon died before it was serving")),
    };
    if status != 0 {
        let _ = writeln!(io::stderr(), "{}", OneLine(words));
    }
    process::exit(status.into())
}
