//! systemd's notification protocol, `sd_notify`, with its watchdog.

use std::collections::VecDeque;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io, process};

use super::daemon::StartupPipe;
use crate::clock::MonoTime;
use crate::logging::{OneLine, log_at};

/// How many notifications wait for a systemd that is not reading. Beyond that the oldest are dropped.
const UNSENT_LIMIT: usize = 16;
/// How soon they are tried again.
const RETRY_DELAY: Duration = Duration::from_millis(50);
/// What is added to an extension of systemd's timeout, since the start timeout may be off.
const TIMEOUT_MARGIN: Duration = Duration::from_secs(90);

/// Tells whoever started the pool how it is doing: systemd, or the command that waits for a daemon.
///
/// A notification is one datagram, sent by hand because the manager may not block on it and the socket
/// may be abstract; the `sd-notify` crate allows for neither.
#[derive(Debug, Default)]
pub(crate) struct Notifier {
    systemd: Option<(UnixDatagram, SocketAddr)>,
    unsent: VecDeque<String>,
    /// How often to feed the watchdog, and when next.
    watchdog: Option<(Duration, MonoTime)>,
    pub(crate) startup_pipe: StartupPipe,
}

impl Notifier {
    pub(crate) fn from_environment() -> Self {
        let systemd = env::var_os("NOTIFY_SOCKET").and_then(|name| {
            let address = match name.as_encoded_bytes() {
                [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
                _ => SocketAddr::from_pathname(name),
            };
            let socket = UnixDatagram::unbound().ok().filter(|socket| socket.set_nonblocking(true).is_ok());
            // The socket is connected now, since with no manager this process may lose its root or its rights.
            socket.zip(address.ok()).inspect(|(socket, address)| drop(socket.connect_addr(address)))
        });
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(process::id()));
        let limit = number("WATCHDOG_USEC").filter(|&limit| limit > 0 && is_ours && systemd.is_some());
        let watchdog = limit
            .map(|limit| ((Duration::from_micros(limit) / 3).max(Duration::from_millis(1)), MonoTime::PAST));
        Self { systemd, watchdog, ..Self::default() }
    }

    /// The pool is serving, after its start or the end of a reload.
    pub(super) fn ready(&mut self, status: &str) {
        // In a container, "1" would name another process to the systemd outside.
        let main = Some(process::id()).filter(|&pid| pid != 1).map(|pid| format!("MAINPID={pid}\n"));
        self.notify(&format!("READY=1\n{}STATUS={}", main.unwrap_or_default(), truncate(status)));
        self.startup_pipe.report(0, "");
    }

    pub(super) fn reloading(&mut self) {
        self.notify(&format!("RELOADING=1\nMONOTONIC_USEC={}\nSTATUS=reloading", MonoTime::now().0 / 1000));
    }

    /// Keeps systemd from giving up on a reload that may take `time` more.
    pub(super) fn extend_timeout(&mut self, time: Duration, status: &str) {
        // systemd takes the highest number for infinity, and ignores it.
        let microseconds = time.saturating_add(TIMEOUT_MARGIN).as_micros().min(i64::MAX as u128);
        self.notify(&format!("EXTEND_TIMEOUT_USEC={microseconds}\nSTATUS=reloading: {status}"));
    }

    pub(super) fn stopping(&mut self, cause: &str) {
        self.notify(&format!("STOPPING=1\nSTATUS=stopping: {cause}"));
    }

    pub(super) fn exiting(&mut self, message: &str) {
        self.notify(&format!("STATUS={}", truncate(message)));
        self.startup_pipe.report(1, message);
    }

    pub(super) fn tick(&mut self, now: MonoTime) {
        self.flush();
        if let Some((interval, _)) = self.watchdog.filter(|&(_, due)| due <= now) {
            self.watchdog = Some((interval, now + interval));
            // The watchdog must not push a waiting notification out of the queue.
            if self.unsent.is_empty() {
                self.notify("WATCHDOG=1");
            }
        }
    }

    pub(super) fn deadline(&self) -> MonoTime {
        let retry = if self.unsent.is_empty() { MonoTime::NEVER } else { MonoTime::now() + RETRY_DELAY };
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
}

/// systemd ignores the whole of a notification over 4096 bytes, so a status is cut to fit.
fn truncate(status: &str) -> String {
    OneLine(status).to_string().chars().take(900).collect()
}
