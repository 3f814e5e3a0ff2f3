//! The thread that starts, watches and stops one shared instance, so that the supervisor never waits for it.
//!
//! The thread lives as long as the program does, since the kernel kills the program when the thread ends.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use nix::poll::{PollFd, PollFlags};
use nix::sys::signal::Signal;
use nix::unistd::{Pid, fchownat};
use socket2::Socket;

use super::capacity;
use crate::clock::MonoTime;
use crate::program::Launcher;
use crate::program::child::POLL_INTERVAL;
use crate::program::fastcgi::instance::Instance;
use crate::program::fastcgi::private_socket::PrivateAddress;
use crate::sys::poll;
use crate::sys::process::describe_exit;

/// What the supervisor knows of an instance that has started.
pub(super) struct Started {
    pub(super) name: String,
    pub(super) leader: Pid,
    pub(super) address: PrivateAddress,
    pub(super) listener: Socket,
    pub(super) is_prefork: bool,
    /// The signal that asks one of its processes to exit.
    pub(super) stop_signal: Signal,
}

pub(super) enum Change {
    Started(Started),
    FailedToStart(String),
    /// The program's first process has exited, as the text says.
    Exited(String),
    Stopped,
}

/// The supervisor's handle to the thread. It is readable when there is a [`next_change`](Self::next_change).
pub(super) struct InstanceThread {
    /// The thread writes a byte for each change, and stops the program at the end of its input.
    socket: UnixStream,
    changes: Receiver<Change>,
}

impl InstanceThread {
    pub(super) fn start(launcher: Launcher, concurrency: u32) -> io::Result<Self> {
        let (socket, other_end) = UnixStream::pair()?;
        let (sender, changes) = mpsc::channel();
        thread::Builder::new().name("instance".into()).spawn(move || {
            run(launcher.with_concurrency(concurrency), concurrency, &other_end, &sender);
        })?;
        Ok(Self { socket, changes })
    }

    pub(super) fn next_change(&mut self) -> Option<Change> {
        if !poll::is_readable(&self.socket) {
            return None;
        }
        let _ = self.socket.read(&mut [0]);
        Some(self.changes.try_recv().unwrap_or(Change::Stopped))
    }

    pub(super) fn stop(&self) {
        let _ = self.socket.shutdown(Shutdown::Write);
    }
}

impl AsFd for InstanceThread {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn run(launcher: Launcher, concurrency: u32, mut socket: &UnixStream, changes: &Sender<Change>) {
    let stop_order = socket;
    let mut report = |change| {
        // If either fails, the supervisor is exiting.
        let _ = changes.send(change);
        let _ = socket.write_all(&[0]);
    };
    let (mut instance, started) = match start(&launcher, concurrency) {
        Ok(started) => started,
        Err(reason) => return report(Change::FailedToStart(reason)),
    };
    report(Change::Started(started));
    while !poll::is_readable(stop_order) {
        if let Some(exit) = instance.child.exit() {
            report(Change::Exited(describe_exit(exit)));
            // Its children may live on, and finish the requests that they have.
            let _ = poll::wait(stop_order, PollFlags::POLLIN, MonoTime::NEVER);
            break;
        }
        let pidfd = instance.child.pidfd();
        let deadline = if pidfd.is_some() { MonoTime::NEVER } else { MonoTime::now() + POLL_INTERVAL };
        let mut watched: Vec<_> = pidfd
            .into_iter()
            .chain([stop_order.as_fd()])
            .map(|it| PollFd::new(it, PollFlags::POLLIN))
            .collect();
        let _ = poll::wait_any(&mut watched, deadline);
    }
    instance.stop(&launcher.settings);
}

fn start(launcher: &Launcher, concurrency: u32) -> Result<(Instance, Started), String> {
    let began = MonoTime::now();
    let (mut instance, _) = launcher.start_and_probe()?;
    // We have written PHP-FPM's settings, so there is nothing to find out.
    let is_prefork = launcher.fpm.is_some()
        || capacity::check(&mut instance, concurrency, MonoTime::now().since(began))
            .map_err(|error| launcher.kill_and_explain(&mut instance.child, error))?;
    let describe = || {
        let address = instance.socket.address.try_clone()?;
        if let Some(user) = &launcher.settings.user {
            // Under PHP-FPM this process is still root, and the workers are not.
            fchownat(&address.file, "", Some(user.uid), None, nix::fcntl::AtFlags::AT_EMPTY_PATH)?;
        }
        io::Result::Ok(Started {
            name: instance.child.to_string(),
            leader: instance.child.pid(),
            address,
            listener: instance.socket.listener.try_clone()?,
            is_prefork,
            stop_signal: launcher.settings.stop_signal(),
        })
    };
    let started = describe().map_err(|error| format!("cannot share the program's socket: {error}"))?;
    Ok((instance, started))
}
