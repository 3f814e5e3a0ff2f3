//! A listener that only this process, and those that it gives the address, can connect to.
//!
//! An abstract name would be open to every user. So the socket is bound to a file, and the file is
//! unlinked before the socket listens. What remains is our descriptor of it, by way of `/proc`.

use std::ffi::OsString;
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

/// Room for a connection from every worker, and for those that were given up while the program was busy.
const BACKLOG: i32 = 4096;

pub(crate) struct PrivateSocket {
    pub(crate) listener: Socket,
    pub(crate) address: PrivateAddress,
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
                     set TMPDIR to a directory that this user can write to",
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
        let mut address = PrivateAddress { file: file.into(), name: OsString::new() };
        let name = if fs::metadata(address.path()).is_ok() {
            name.close().map(|()| None)?
        } else {
            address.name = name.as_os_str().into();
            Some(name)
        };
        listener.listen(BACKLOG)?;
        Ok(Self { listener, address, _name: name })
    }

    /// The listener, for the program's descriptor 0.
    pub(super) fn listener(&self) -> io::Result<OwnedFd> {
        self.listener.try_clone().map(Into::into)
    }

    /// The listener's inode number, by which `/proc` names it.
    pub(super) fn inode(&self) -> Option<u64> {
        fs::metadata(format!("/proc/self/fd/{}", self.listener.as_raw_fd())).ok().map(|found| found.ino())
    }

    pub(crate) fn connect(&self) -> io::Result<Socket> {
        self.address.connect()
    }

    /// Makes the program's `accept` fail, which ends most request loops.
    pub(super) fn shut_down(&self) {
        let _ = self.listener.shutdown(Shutdown::Both);
    }
}

/// What it takes to connect to a [`PrivateSocket`].
pub(crate) struct PrivateAddress {
    /// The socket's file, opened with `O_PATH`.
    pub(crate) file: OwnedFd,
    /// The file's name, which is empty if it has been unlinked.
    pub(crate) name: OsString,
}

impl PrivateAddress {
    fn path(&self) -> OsString {
        if self.name.is_empty() {
            format!("/proc/self/fd/{}", self.file.as_raw_fd()).into()
        } else {
            self.name.clone()
        }
    }

    /// A non-blocking connection. It is in the queue at once, whether or not the program accepts.
    pub(crate) fn connect(&self) -> io::Result<Socket> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.connect(&SockAddr::unix(self.path())?)?;
        Ok(socket)
    }

    pub(crate) fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { file: self.file.try_clone()?, name: self.name.clone() })
    }
}
