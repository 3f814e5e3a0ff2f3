//! What a pool opens at its start and releases at its exit: the log, the sockets and the pid file.

use std::path::PathBuf;

use nix::unistd::Uid;
use socket2::Socket;

use super::log_writer::LogWriter;
use super::pid_file::PidFile;
use super::sockets::Sockets;
use crate::error::{Context, Error};
use crate::logging::log_at;
use crate::settings::{LoopKind, Settings};

/// The fields are dropped in this order, so the pid file is held for as long as the sockets are.
pub(super) struct Resources {
    pub(super) sockets: Sockets,
    _pid_file: Option<PidFile>,
    pub(super) log_writer: LogWriter,
}

impl Resources {
    /// Opens the sockets before the pid file, so that whoever sees that file can connect.
    pub(super) fn open(settings: &Settings, inherited: Vec<Socket>, kind: LoopKind) -> Result<Self, Error> {
        let (log_writer, logs) = LogWriter::open(settings)?;
        let mut sockets = Sockets::open(settings, inherited, kind, logs)?;
        let create = |path: PathBuf| PidFile::create(&path).map_err(|source| Error::PidFile { path, source });
        let _pid_file = settings.pid_file.clone().map(create).transpose()?;
        sockets.parked.set_limits(settings, settings.max_processes());
        sockets.log_addresses(settings);
        if settings.user.is_none() && Uid::effective().is_root() {
            log_at!(Warn, "workers run as root; set --user");
        }
        crate::host::log_limitations(settings);
        Ok(Self { sockets, _pid_file, log_writer })
    }

    /// Sends what this process prints to the log file, if there is one.
    pub(super) fn capture_output(&mut self, settings: &Settings) -> Result<(), Error> {
        if settings.log_file.is_none() {
            return Ok(());
        }
        self.log_writer.capture_output(&self.sockets.shared.logs).trying_to("redirect the output to the log")
    }

    /// Releases everything but the log, to which the exit is still to be written.
    pub(super) fn close(self) -> LogWriter {
        self.log_writer
    }
}
