//! Telling whoever started the pool how it is doing: systemd, or the command that made it a daemon.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, process};

use nix::fcntl::OFlag;
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, pipe2, setsid};

use crate::clock::MonoTime;
use crate::error::{Context, Error};
use crate::logging::{OneLine, log_at};
use crate::settings::Settings;
use crate::sys::descriptor;
use crate::sys::process::SingleThreaded;

/// The variables of systemd's notification protocol. They are meant for the manager alone.
pub(crate) const NOTIFY_VARIABLES: [&str; 3] = ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"];

/// How many notifications wait for a systemd that is not reading. Beyond that the oldest are dropped.
const UNSENT_LIMIT: usize = 16;
/// How soon they are tried again.
const RETRY: Duration = Duration::from_millis(50);

/// The protocol is one datagram, sent by hand because the manager may not block on it and the socket
/// may be abstract; the `sd-notify` crate allows for neither.
#[derive(Debug, Default)]
pub(crate) struct Notifier {
    systemd: Option<(UnixDatagram, SocketAddr)>,
    unsent: VecDeque<String>,
    /// How often to feed the watchdog, and when next.
    watchdog: Option<(Duration, MonoTime)>,
    /// A pipe to the waiting command: an exit status, and words to print.
    starter: Option<File>,
    /// That command's standard output.
    stdout: Option<OwnedFd>,
}

impl Notifier {
    pub(crate) fn from_environment() -> Self {
        let systemd = env::var_os("NOTIFY_SOCKET").and_then(|name| {
            let address = match name.as_encoded_bytes() {
                [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
                _ => SocketAddr::from_pathname(name),
            };
            let socket = UnixDatagram::unbound().ok().filter(|socket| socket.set_nonblocking(true).is_ok());
            // Connected now, since with no manager this process may lose its root or its rights.
            socket.zip(address.ok()).inspect(|(socket, address)| drop(socket.connect_addr(address)))
        });
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(process::id()));
        let limit = number("WATCHDOG_USEC").filter(|&limit| limit > 0 && is_ours && systemd.is_some());
        let watchdog = limit
            .map(|limit| ((Duration::from_micros(limit) / 3).max(Duration::from_millis(1)), MonoTime::PAST));
        Self { systemd, watchdog, ..Self::default() }
    }

    /// Goes on in a new session. The calling process waits for the outcome of the start, and exits.
    pub(crate) fn daemonize(&mut self, proof: &SingleThreaded, settings: &Settings) -> Result<(), Error> {
        // A terminal goes away, and whoever reads a pipe would wait for its end. A file can stay.
        let (keeps_stdout, keeps_stderr) = (is_file(io::stdout()), is_file(io::stderr()));
        if !keeps_stderr && settings.log_file.is_none() {
            log_at!(Warn, "a daemon has no standard error, so its log is lost; set --log-file");
        }
        let (read, write) = pipe2(OFlag::O_CLOEXEC).trying_to("open a pipe")?;
        if proof.fork().trying_to("fork the daemon")?.is_some() {
            drop(write);
            await_outcome(read.into());
        }
        self.starter = Some(write.into());
        self.stdout = io::stdout().as_fd().try_clone_to_owned().ok().filter(|_| !keeps_stdout);
        let detach = || {
            let null = descriptor::null()?;
            setsid().and(dup2_stdin(&null))?;
            if !keeps_stdout {
                dup2_stdout(&null)?;
            }
            if !keeps_stderr {
                dup2_stderr(&null)?;
            }
            io::Result::Ok(())
        };
        detach().trying_to("leave the terminal").map_err(|error| self.refuse(error))
    }

    /// Gives a daemon the standard output of the command that is waiting, until the result is dropped.
    pub(super) fn lend_output(&mut self) -> Option<StdoutGuard> {
        dup2_stdout(self.stdout.take()?).ok().map(|()| StdoutGuard)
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
        // In a container, "1" would name another process to the systemd outside.
        let main = Some(process::id()).filter(|&pid| pid != 1).map(|pid| format!("MAINPID={pid}\n"));
        self.notify(&format!("READY=1\n{}STATUS={}", main.unwrap_or_default(), brief(status)));
        self.release_starter(0, "");
    }

    pub(super) fn reloading(&mut self) {
        self.notify(&format!("RELOADING=1\nMONOTONIC_USEC={}\nSTATUS=reloading", MonoTime::now().0 / 1000));
    }

    pub(super) fn stopping(&mut self, cause: &str) {
        self.notify(&format!("STOPPING=1\nSTATUS=stopping: {cause}"));
    }

    /// Whether a command is still waiting to hear how the daemon's start went.
    pub(super) fn has_starter(&self) -> bool {
        self.starter.is_some()
    }

    pub(super) fn ended(&mut self, last_words: &str) {
        self.notify(&format!("STATUS={}", brief(last_words)));
        self.release_starter(1, last_words);
    }

    pub(super) fn tick(&mut self, now: MonoTime) {
        self.flush();
        if let Some((interval, _)) = self.watchdog.filter(|&(_, due)| due <= now) {
            self.watchdog = Some((interval, now + interval));
            // Whatever is waiting must not be crowded out by these.
            if self.unsent.is_empty() {
                self.notify("WATCHDOG=1");
            }
        }
    }

    pub(super) fn deadline(&self) -> MonoTime {
        let retry = if self.unsent.is_empty() { MonoTime::NEVER } else { MonoTime::now() + RETRY };
        self.watchdog.map_or(retry, |(_, due)| due.min(retry))
    }

    fn notify(&mut self, state: &str) {
        if self.systemd.is_some() {
            self.unsent.drain(..self.unsent.len().saturating_sub(UNSENT_LIMIT - 1));
            self.unsent.push_back(format!("{state}\n"));
            self.flush();
        }
    }

    /// A busy systemd's queue can be full, and a lost READY would fail the unit.
    fn flush(&mut self) {
        let Some((socket, address)) = &self.systemd else { return };
        while let Some(state) = self.unsent.front() {
            let sent = socket.send(state.as_bytes()).or_else(|error| match error.kind() {
                io::ErrorKind::WouldBlock => Err(error),
                // The socket may have been made anew.
                _ => socket.connect_addr(address).and_then(|()| socket.send(state.as_bytes())),
            });
            match sent {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) => log_at!(Debug, "cannot notify systemd: {error}"),
                Ok(_) => {}
            }
            self.unsent.pop_front();
        }
    }

    fn release_starter(&mut self, status: u8, words: &str) -> bool {
        self.stdout = None;
        // It is under PIPE_BUF or the reader is waiting, so this does not block.
        self.starter
            .take()
            .map(|mut pipe| pipe.write_all(&[&[status], words.as_bytes(), b"\0"].concat()))
            .is_some()
    }
}

/// systemd ignores the whole of a notification over 4096 bytes, so a status is cut to fit.
fn brief(status: &str) -> String {
    OneLine(status).to_string().chars().take(900).collect()
}

fn is_file(descriptor: impl AsFd) -> bool {
    let file = descriptor.as_fd().try_clone_to_owned().map(File::from);
    file.and_then(|file| file.metadata()).is_ok_and(|found| found.is_file())
}

pub(super) struct StdoutGuard;

impl Drop for StdoutGuard {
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
