//! Binding the listening sockets.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::libc;
use socket2::{SockAddr, Socket, Type};

use super::socket_file::{self, SocketFile};
use crate::error::{Context, Error};
use crate::ipc::{Listener, MAX_LISTENERS};
use crate::settings::{Address, Endpoint, LoopKind, Settings};
use crate::sys::descriptor::file_id;

const DEFAULT_PORT: u16 = 9000;
/// How long an address that is in use is tried again. The processes of a manager that was killed need
/// a moment to release it, and a supervisor starts the next manager at once.
const BIND_TIMEOUT: Duration = Duration::from_secs(1);
const IN_USE: &str = "another process is serving it; stop that one or choose another address";

/// Every listener of the pool, and the socket files that were made for them.
pub(crate) fn open(
    settings: &Settings,
    inherited: Vec<Socket>,
    kind: LoopKind,
) -> Result<(Vec<Listener>, Vec<SocketFile>), Error> {
    // An external loop with no address opens a socket of its own.
    let default = (inherited.is_empty() && kind == LoopKind::Native).then(|| Address::loopback(DEFAULT_PORT));
    let addresses = if settings.listen.is_empty() { default.as_slice() } else { &settings.listen };
    let mut sockets: Vec<_> = inherited.into_iter().map(|socket| (socket, true)).collect();
    let mut files = Vec::new();
    for address in addresses {
        if sockets.iter().any(|(socket, is_inherited)| *is_inherited && is_bound_to(socket, address)) {
            continue;
        }
        let bound = retry_if_in_use(|| match &address.0 {
            Endpoint::File(path) => {
                let owner = settings.socket_owner.as_ref();
                let (socket, file) = socket_file::bind(path, settings.socket_mode, owner, settings.backlog)?;
                files.push(file);
                Ok(vec![socket])
            }
            _ => bind_each(address, addresses, settings.backlog),
        });
        let bound = bound.map_err(|source| Error::listen(address, source))?;
        sockets.extend(bound.into_iter().map(|socket| (socket, false)));
    }
    let max = if kind == LoopKind::Foreign { 1 } else { MAX_LISTENERS };
    if sockets.len() > max {
        let reason = format!("{} sockets are given, and this program supports at most {max}", sockets.len());
        return Err(Error::setting("listen", reason));
    }
    let listeners = sockets.into_iter().map(|(socket, is_inherited)| {
        let is_tcp = !socket.local_addr()?.is_unix();
        socket.set_nonblocking(kind == LoopKind::Native)?;
        if is_tcp {
            // Accepted connections inherit the option.
            socket.set_tcp_nodelay(true)?;
        }
        Listener::new(socket, is_inherited)
    });
    Ok((listeners.collect::<io::Result<_>>().trying_to("prepare a listener")?, files))
}

/// Whether `socket` is bound to `address`.
pub(crate) fn is_bound_to(socket: &Socket, address: &Address) -> bool {
    let Ok(bound) = socket.local_addr() else { return false };
    match &address.0 {
        Endpoint::File(path) => {
            let file = |path: &Path| fs::metadata(path).ok().map(|found| file_id(&found));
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

fn retry_if_in_use<T>(mut bind: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + BIND_TIMEOUT;
    let mut pause = Duration::from_millis(5);
    loop {
        match bind() {
            Err(error) if error.kind() == ErrorKind::AddrInUse && Instant::now() < deadline => {
                thread::sleep(pause);
                pause = (pause * 2).min(BIND_TIMEOUT / 5);
            }
            result => return result,
        }
    }
}

/// A listener's address as the kernel has it, with the real port in place of 0.
pub(super) fn describe(socket: &Socket) -> String {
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
        socket.bind(target).map_err(|error| match target.as_socket() {
            Some(target) if target.port() < 1024 && error.kind() == ErrorKind::PermissionDenied => {
                io::Error::new(
                    error.kind(),
                    format!("{error}; a port below 1024 requires CAP_NET_BIND_SERVICE"),
                )
            }
            _ => explain(error),
        })?;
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

pub(super) fn listen(socket: &Socket, backlog: u32) -> io::Result<()> {
    socket.listen(backlog.try_into().unwrap_or(i32::MAX)).map_err(explain)
}

pub(super) fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::AddrInUse => io::Error::new(error.kind(), IN_USE),
        ErrorKind::NotFound => io::Error::new(error.kind(), "its directory does not exist"),
        _ => error,
    }
}
