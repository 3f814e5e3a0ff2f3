//! Opening the listening sockets, or taking over inherited ones.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::fcntl::AtFlags;
use nix::libc;
use nix::unistd::fchownat;
use socket2::{Domain, SockAddr, SockRef, Socket, Type};

use crate::error::{Context, Error};
use crate::ipc::{Listener, MAX_LISTENERS};
use crate::logging::log_at;
use crate::settings::{Address, Endpoint, LoopKind, Mode, Owner, Settings};
use crate::sys::descriptor;

/// The variables of systemd's socket activation.
pub(crate) const ACTIVATION_VARIABLES: [&str; 3] = ["LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"];
const DEFAULT_PORT: u16 = 9000;
/// How long an address that is taken is tried again. The processes of a manager that was killed need
/// a moment to give it up, and a supervisor starts the next one at once.
const HANDOVER: Duration = Duration::from_secs(1);
const TAKEN: &str = "another process is serving it; stop that one or choose another address";

/// Takes the listeners that this process was started with, less those that `listen` leaves out.
pub(crate) fn inherit(settings: &Settings) -> Result<Vec<Socket>, Error> {
    let listens = |descriptor: &OwnedFd| {
        let socket = SockRef::from(descriptor);
        socket.is_listener().unwrap_or(false) && socket.r#type().is_ok_and(|kind| kind == Type::STREAM)
    };
    let number = |name| env::var(name).ok()?.parse::<i32>().ok();
    let is_for_us = number("LISTEN_PID") == Some(std::process::id().cast_signed());
    let mut sockets = Vec::new();
    for number in
        (3..).take(number("LISTEN_FDS").filter(|_| is_for_us).map_or(0, |count| count.max(0) as usize))
    {
        let socket = descriptor::adopt(number, listens).trying_to("take over systemd's socket")?;
        sockets.push(socket.ok_or_else(|| Error::Listen {
            address: format!("descriptor {number} from systemd"),
            source: io::Error::other("it is not a listening stream socket; use ListenStream= and Accept=no"),
        })?);
    }
    if !settings.listen.is_empty() {
        sockets.retain(|socket| {
            let is_named = settings.listen.iter().any(|address| serves(&SockRef::from(socket), address));
            if !is_named {
                let address = name(&SockRef::from(socket));
                log_at!(Warn, "systemd's socket {address} is not served, since --listen does not name it");
            }
            is_named
        });
    } else if sockets.is_empty() {
        sockets.extend(descriptor::adopt(0, listens).trying_to("take over the listener on descriptor 0")?);
    }
    Ok(sockets.into_iter().map(Socket::from).collect())
}

/// Every listener of the pool, and the socket files that were made for them.
pub(crate) fn open(
    settings: &Settings,
    inherited: Vec<Socket>,
    kind: LoopKind,
) -> Result<(Vec<Listener>, Vec<SocketFile>), Error> {
    // A foreign loop with no address opens a socket of its own.
    let default = (inherited.is_empty() && kind == LoopKind::Native).then(|| Address::loopback(DEFAULT_PORT));
    let addresses = if settings.listen.is_empty() { default.as_slice() } else { &settings.listen };
    let mut sockets: Vec<_> = inherited.into_iter().map(|socket| (socket, true)).collect();
    let mut files = Vec::new();
    for (index, address) in addresses.iter().enumerate() {
        if addresses[..index].iter().any(|earlier| is_same(earlier, address)) {
            return Err(Error::setting("listen", format_args!("{address} is given twice")));
        }
        if sockets.iter().any(|(socket, is_inherited)| *is_inherited && serves(socket, address)) {
            continue;
        }
        let bound = patiently(|| match &address.0 {
            Endpoint::File(path) => {
                let bound =
                    bind_file(path, settings.socket_mode, settings.socket_owner.as_ref(), settings.backlog);
                bound.map(|(socket, file)| {
                    files.push(file);
                    vec![socket]
                })
            }
            _ => bind_each(address, addresses, settings.backlog),
        });
        let bound = bound.map_err(|source| Error::Listen { address: address.to_string(), source })?;
        sockets.extend(bound.into_iter().map(|socket| (socket, false)));
    }
    let max = if kind == LoopKind::Foreign { 1 } else { MAX_LISTENERS };
    if sockets.len() > max {
        return Err(Error::setting(
            "listen",
            format_args!("it makes {} sockets, and this program takes {max}", sockets.len()),
        ));
    }
    let listeners = sockets.into_iter().map(|(socket, is_inherited)| {
        let is_tcp = !socket.local_addr()?.is_unix();
        socket.set_nonblocking(kind == LoopKind::Native)?;
        if is_tcp {
            // Connections inherit it.
            socket.set_tcp_nodelay(true)?;
        }
        Listener::new(socket, is_inherited)
    });
    Ok((listeners.collect::<io::Result<_>>().trying_to("prepare a listener")?, files))
}

/// Whether `socket` is bound to `address`.
pub(crate) fn serves(socket: &Socket, address: &Address) -> bool {
    let Ok(bound) = socket.local_addr() else { return false };
    match &address.0 {
        Endpoint::File(path) => {
            let file = |path: &Path| fs::metadata(path).ok().map(|found| identity(&found));
            file(path).is_some_and(|named| bound.as_pathname().and_then(file) == Some(named))
        }
        Endpoint::Abstract(_) | Endpoint::Tcp { .. } | Endpoint::Http { .. } => {
            // `ListenStream=80` makes one socket on `[::]`, which is `0.0.0.0` too.
            let in_ipv4 = bound
                .as_socket_ipv6()
                .filter(|it| it.ip().is_unspecified() && socket.only_v6().is_ok_and(|only| !only))
                .map(|it| SockAddr::from(SocketAddr::from((Ipv4Addr::UNSPECIFIED, it.port()))));
            let is_bound = |named: &SockAddr| *named == bound || Some(named) == in_ipv4.as_ref();
            address.transport().resolve().is_ok_and(|all| all.iter().any(is_bound))
        }
    }
}

fn is_same(one: &Address, other: &Address) -> bool {
    match (&one.0, &other.0) {
        (Endpoint::File(one), Endpoint::File(other)) => {
            matches!((std::path::absolute(one), std::path::absolute(other)), (Ok(one), Ok(other)) if one == other)
        }
        (Endpoint::Tcp { port: 0, .. }, _) => false,
        (one, other) => one == other,
    }
}

fn patiently<T>(mut bind: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + HANDOVER;
    let mut pause = Duration::from_millis(5);
    loop {
        match bind() {
            Err(error) if error.kind() == ErrorKind::AddrInUse && Instant::now() < deadline => {
                thread::sleep(pause);
                pause = (pause * 2).min(HANDOVER / 5);
            }
            result => return result,
        }
    }
}

/// A listener's address as the kernel has it, with the real port in place of 0.
pub(crate) fn describe(listener: &Listener) -> String {
    name(&listener.socket)
}

fn name(socket: &Socket) -> String {
    let describe = |address: SockAddr| {
        let name =
            || address.as_abstract_namespace().map(|name| format!("@{}", String::from_utf8_lossy(name)));
        let path = || address.as_pathname().map(|path| path.display().to_string());
        address.as_socket().map(|address| address.to_string()).or_else(path).or_else(name)
    };
    socket.local_addr().ok().and_then(describe).unwrap_or_else(|| "an unnamed socket".into())
}

/// Binds each address that a name has, skipping those that this host lacks.
fn bind_each(address: &Address, all: &[Address], backlog: u32) -> io::Result<Vec<Socket>> {
    let bind = |target: &SockAddr| {
        let socket = Socket::new(target.domain(), Type::STREAM, None)?;
        if let Some(target) = target.as_socket() {
            socket.set_reuse_address(true)?;
            if target.is_ipv6() {
                // `[::]` takes IPv4 too, unless that would collide with another address.
                let on_port =
                    |other: &&Address| matches!(other.0, Endpoint::Tcp { port, .. } if port == target.port());
                socket.set_only_v6(all.iter().filter(on_port).count() > 1)?;
            }
        }
        socket.bind(target).map_err(explain)?;
        listen(&socket, backlog)?;
        Ok(socket)
    };
    let (mut sockets, mut absent) = (Vec::new(), io::Error::from(ErrorKind::AddrNotAvailable));
    for result in address.resolve()?.iter().map(bind) {
        match result {
            Ok(socket) => sockets.push(socket),
            Err(error) if is_absent(&error) => absent = error,
            Err(error) => return Err(error),
        }
    }
    if sockets.is_empty() { Err(absent) } else { Ok(sockets) }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT))
}

fn listen(socket: &Socket, backlog: u32) -> io::Result<()> {
    socket.listen(backlog.try_into().unwrap_or(i32::MAX)).map_err(explain)
}

fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::AddrInUse => io::Error::new(error.kind(), TAKEN),
        ErrorKind::NotFound => io::Error::new(error.kind(), "its folder does not exist"),
        _ => error,
    }
}

/// Listens on a socket file. Nobody can connect before its mode and owner are right.
pub(crate) fn bind_file(
    path: &Path,
    mode: Mode,
    owner: Option<&Owner>,
    backlog: u32,
) -> io::Result<(Socket, SocketFile)> {
    let address = SockAddr::unix(path)?;
    let _turn = lock_folder(path);
    remove_if_dead(path, &address)?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&address).map_err(explain)?;
    // The folder may be another user's, who can put anything at the path at any moment. So the file is
    // opened once, checked, and changed through that descriptor.
    let opened = File::options().read(true).custom_flags(libc::O_PATH | libc::O_NOFOLLOW).open(path)?;
    let found = opened.metadata()?;
    if !found.file_type().is_socket() || found.nlink() != 1 {
        return Err(io::Error::other("another process has replaced it"));
    }
    let file = SocketFile { path: std::path::absolute(path)?, identity: identity(&found) };
    if let Some(owner) = owner {
        fchownat(&opened, "", owner.user, owner.group, AtFlags::AT_EMPTY_PATH)
            .map_err(io::Error::from)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot change its owner: {error}")))?;
    }
    let mode = Permissions::from_mode(mode.0);
    match fs::set_permissions(format!("/proc/self/fd/{}", opened.as_raw_fd()), mode.clone()) {
        // With no /proc, there is only the name to go by.
        Err(error) if error.kind() == ErrorKind::NotFound && file.is_in_place() => {
            fs::set_permissions(path, mode)?
        }
        result => result?,
    }
    listen(&socket, backlog)?;
    Ok((socket, file))
}

/// Between `bind` and `listen` a socket looks dead, so managers that start together take turns.
/// It is a courtesy: after a second without the lock, we go on.
fn lock_folder(path: &Path) -> Option<File> {
    let folder = File::open(std::path::absolute(path).ok()?.parent()?).ok()?;
    for _ in 0..100 {
        match folder.try_lock() {
            Err(fs::TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(10)),
            _ => break,
        }
    }
    Some(folder)
}

fn remove_if_dead(path: &Path, address: &SockAddr) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(error),
        Ok(found) if found.file_type().is_socket() => {}
        Ok(_) => {
            return Err(io::Error::new(
                ErrorKind::AlreadyExists,
                "it exists and is not a socket; remove it or choose another path",
            ));
        }
    }
    let probe = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    match probe.connect(address) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(error),
        // Its manager has removed it since we looked.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        // It answered, or its queue is full.
        _ => Err(io::Error::new(ErrorKind::AddrInUse, TAKEN)),
    }
}

/// A socket file that this process made. It is removed on drop, unless another has taken its place.
#[derive(Debug)]
pub(crate) struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

impl SocketFile {
    fn is_in_place(&self) -> bool {
        fs::symlink_metadata(&self.path).is_ok_and(|found| identity(&found) == self.identity)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_in_place() {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// What tells one file from another, for as long as one of them is open.
pub(crate) fn identity(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}
