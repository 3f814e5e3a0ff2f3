//! A listener that only this process can connect to.
//!
//! An abstract name would be open to every user. So the socket is bound to a file, and the file is
//! unlinked before the socket listens. What remains is our descriptor of it, by way of `/proc`.

use std::fs::{self, File};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{env, io};

use nix::libc;
use nix::sys::stat::{Mode, fchmod};
use nix::unistd::geteuid;
use socket2::{Domain, SockAddr, Socket, Type};
use tempfile::TempPath;

/// Room for the connections that were given up while the program was busy.
const BACKLOG: i32 = 16;

pub(super) struct PrivateSocket {
    listener: Socket,
    address: SockAddr,
    _file: File,
    /// Without `/proc` the file has to keep its name, and only its mode protects it.
    _name: Option<TempPath>,
}

impl PrivateSocket {
    pub(super) fn open() -> Result<Self, String> {
        let temp = env::temp_dir();
        Self::open_in(&temp).or_else(|error| {
            let usual = ["/tmp", "/dev/shm", "/var/tmp", "/run", "."].map(PathBuf::from);
            let of_service = ["RUNTIME_DIRECTORY", "XDG_RUNTIME_DIR"].into_iter().filter_map(env::var_os);
            let mut others = of_service.map(PathBuf::from).chain(usual);
            others.find_map(|directory| Self::open_in(&directory).ok()).ok_or_else(|| {
                format!(
                    "cannot make the program's private socket in {}: {error}; \
                     set TMPDIR to a folder that this user can write to",
                    temp.display()
                )
            })
        })
    }

    fn open_in(directory: &Path) -> io::Result<Self> {
        let listener = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        // The file gets the mode that the socket has when it is bound.
        fchmod(&listener, Mode::S_IRUSR | Mode::S_IWUSR)?;
        let bind = |path: &Path| listener.bind(&SockAddr::unix(path)?);
        let name = tempfile::Builder::new().prefix(".fcgi-pm-").make_in(directory, bind)?.into_temp_path();
        let file = File::options().read(true).custom_flags(libc::O_PATH | libc::O_NOFOLLOW).open(&name)?;
        let found = file.metadata()?;
        if !found.file_type().is_socket() || found.uid() != geteuid().as_raw() {
            return Err(io::Error::other("another user has replaced it"));
        }
        let by_descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
        let (address, name) = if fs::metadata(&by_descriptor).is_ok() {
            name.close()?;
            (SockAddr::unix(by_descriptor)?, None)
        } else {
            (SockAddr::unix(&name)?, Some(name))
        };
        listener.listen(BACKLOG)?;
        Ok(Self { listener, address, _file: file, _name: name })
    }

    /// The listener, for the program's descriptor 0.
    pub(super) fn listener(&self) -> io::Result<OwnedFd> {
        self.listener.try_clone().map(Into::into)
    }

    /// The listener's inode number, by which `/proc` names it.
    pub(super) fn inode(&self) -> Option<u64> {
        fs::metadata(format!("/proc/self/fd/{}", self.listener.as_raw_fd())).ok().map(|found| found.ino())
    }

    /// A non-blocking connection. It is in the queue at once, whether or not the program accepts.
    pub(super) fn connect(&self) -> io::Result<Socket> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.connect(&self.address)?;
        Ok(socket)
    }

    /// Makes the program's `accept` fail, which ends most request loops.
    pub(super) fn shut_down(&self) {
        let _ = self.listener.shutdown(Shutdown::Both);
    }
}
