//! The pid file. Its lock, not its content, says whether a manager is running.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::libc;

use crate::logging::log_at;
use crate::sys::descriptor::file_id;

/// How often to start over when other managers change the file under us.
const ATTEMPTS: usize = 8;

/// The locked pid file, removed on drop.
#[derive(Debug)]
pub(super) struct PidFile {
    path: PathBuf,
    file: File,
}

impl PidFile {
    /// A reader finds the old file or the whole new one, and the new one is locked when it appears.
    pub(super) fn create(path: &Path) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let directory = path.parent().ok_or(ErrorKind::IsADirectory)?;
        if !directory.try_exists()? {
            return Err(io::Error::new(ErrorKind::NotFound, "its directory does not exist"));
        }
        for _ in 0..ATTEMPTS {
            let stale = lock_stale(&path)?;
            if stale.as_ref().is_some_and(|stale| !is_at(stale, &path)) {
                continue;
            }
            let mut new = tempfile::Builder::new().prefix(".pid-").tempfile_in(directory)?;
            new.as_file().try_lock()?;
            new.as_file().set_permissions(Permissions::from_mode(0o644))?;
            writeln!(new, "{}", std::process::id())?;
            match if stale.is_some() { new.persist(&path) } else { new.persist_noclobber(&path) } {
                Ok(file) => return Ok(Self { path, file }),
                Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => {}
                Err(failure) => return Err(failure.error),
            }
        }
        Err(io::Error::other("other processes keep replacing it"))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // A process that has given up root, or entered a chroot, may not be able to remove it. The
        // pid must go all the same, or a script would one day signal an unrelated process.
        let is_removed = is_at(&self.file, &self.path) && fs::remove_file(&self.path).is_ok();
        if !is_removed && let Err(error) = self.file.set_len(0) {
            log_at!(Warn, "cannot remove or empty the pid file {}: {error}", self.path.display());
        }
    }
}

/// Locks the file that an earlier manager left behind, if there is one.
fn lock_stale(path: &Path) -> io::Result<Option<File>> {
    match fs::symlink_metadata(path) {
        Ok(found) if !found.is_file() => return Err(io::Error::other("it exists and is not a regular file")),
        _ => {}
    }
    let file = match File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        opened => opened?,
    };
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::Error(error)) => Err(error),
        Err(TryLockError::WouldBlock) => {
            let pid = io::read_to_string(file.take(16)).ok().and_then(|text| text.trim().parse::<u32>().ok());
            let pid = pid.map(|pid| format!(" as pid {pid}")).unwrap_or_default();
            let text =
                format!("another manager is already running{pid}; stop that one or choose another file");
            Err(io::Error::new(ErrorKind::ResourceBusy, text))
        }
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    matches!((file.metadata(), fs::symlink_metadata(path)), (Ok(ours), Ok(there)) if file_id(&ours) == file_id(&there))
}
