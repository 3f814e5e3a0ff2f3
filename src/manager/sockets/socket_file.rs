//! The files of Unix sockets: replacing a stale one, setting its mode and owner, and removing it.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::AtFlags;
use nix::libc;
use nix::unistd::fchownat;
use socket2::{Domain, SockAddr, Socket, Type};

use super::listeners::{explain, listen};
use crate::logging::log_at;
use crate::settings::{Mode, Owner};
use crate::sys::descriptor::file_id;

/// Listens on a socket file. Nobody can connect before its mode and owner are right.
pub(crate) fn bind(
    path: &Path,
    mode: Mode,
    owner: Option<&Owner>,
    backlog: u32,
) -> io::Result<(Socket, SocketFile)> {
    let address = SockAddr::unix(path)?;
    let _lock = lock_directory(path);
    remove_if_dead(path, &address)?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&address).map_err(explain)?;
    // The directory may be another user's, who can put anything at the path at any moment. So the file is
    // opened once, checked, and changed through that descriptor.
    let opened = File::options().read(true).custom_flags(libc::O_PATH | libc::O_NOFOLLOW).open(path)?;
    let found = opened.metadata()?;
    if !found.file_type().is_socket() || found.nlink() != 1 {
        return Err(io::Error::other("another process has replaced it"));
    }
    let file = SocketFile { path: std::path::absolute(path)?, id: file_id(&found) };
    // The mode comes first, since changing that of another user's file takes CAP_FOWNER.
    let mode = Permissions::from_mode(mode.0);
    match fs::set_permissions(format!("/proc/self/fd/{}", opened.as_raw_fd()), mode.clone()) {
        // With no /proc, there is only the name to go by.
        Err(error) if error.kind() == ErrorKind::NotFound && file.is_in_place() => {
            fs::set_permissions(path, mode)?
        }
        result => result?,
    }
    if let Some(owner) = owner {
        fchownat(&opened, "", owner.user, owner.group, AtFlags::AT_EMPTY_PATH).map_err(|errno| {
            let hint = if errno == Errno::EPERM { "; that requires root, with CAP_CHOWN" } else { "" };
            let error = io::Error::from(errno);
            io::Error::new(error.kind(), format!("cannot change its owner: {error}{hint}"))
        })?;
    }
    listen(&socket, backlog)?;
    Ok((socket, file))
}

/// Between `bind` and `listen` a socket looks dead, so managers that start together take turns.
/// The lock is advisory: after a second without it, we go on.
fn lock_directory(path: &Path) -> Option<File> {
    let directory = File::open(std::path::absolute(path).ok()?.parent()?).ok()?;
    for _ in 0..100 {
        match directory.try_lock() {
            Err(fs::TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(10)),
            _ => break,
        }
    }
    Some(directory)
}

fn remove_if_dead(path: &Path, address: &SockAddr) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(error),
        Ok(found) if found.file_type().is_socket() => {}
        Ok(_) => {
            let reason = "it exists and is not a socket; remove it or choose another path";
            return Err(io::Error::new(ErrorKind::AlreadyExists, reason));
        }
    }
    let probe = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    match probe.connect(address) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(error),
        // Its manager has removed it since we checked.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        // The socket accepted the connection, or its queue is full.
        _ => Err(explain(ErrorKind::AddrInUse.into())),
    }
}

/// A socket file that this process made. It is removed on drop, unless another has taken its place.
#[derive(Debug)]
pub(crate) struct SocketFile {
    path: PathBuf,
    id: (u64, u64),
}

impl SocketFile {
    fn is_in_place(&self) -> bool {
        fs::symlink_metadata(&self.path).is_ok_and(|found| file_id(&found) == self.id)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_in_place()
            && let Err(error) = fs::remove_file(&self.path)
        {
            log_at!(Info, "cannot remove {}: {error}; the next start replaces it", self.path.display());
        }
    }
}
