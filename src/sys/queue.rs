//! How many connections wait in a listener's queue.

use std::os::fd::AsRawFd;
use std::{fs, mem};

use nix::libc;
use socket2::Socket;

/// `None` if the kernel will not tell.
pub(crate) fn length(listener: &Socket, is_tcp: bool) -> Option<u32> {
    match is_tcp {
        _ if !super::poll::is_readable(listener) => Some(0),
        true => of_tcp(listener),
        false => super::unix_diag::queue_length(listener).or_else(|| by_proc(listener)),
    }
}

fn of_tcp(listener: &Socket) -> Option<u32> {
    let mut size = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: zeroes are a valid `tcp_info`.
    let mut info: libc::tcp_info = unsafe { mem::zeroed() };
    let (socket, pointer) = (listener.as_raw_fd(), (&raw mut info).cast());
    // SAFETY: the kernel writes at most `size` bytes of `info`.
    let result = unsafe { libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, pointer, &mut size) };
    // For a listener, this field holds the length of the accept queue.
    (result == 0).then_some(info.tcpi_unacked)
}

/// Queued connections are listed under their listener's name, as still connecting. A relative name may be
/// another listener's too, and a count of 0 contradicts the poll before it, so both give `None`.
fn by_proc(listener: &Socket) -> Option<u32> {
    let address = listener.local_addr().ok()?;
    let path = address.as_pathname().filter(|path| path.is_absolute()).map(|path| path.display().to_string());
    let name =
        path.or_else(|| Some(format!("@{}", String::from_utf8_lossy(address.as_abstract_namespace()?))))?;
    let (table, suffix) = (fs::read("/proc/net/unix").ok()?, format!(" 0 {name}"));
    let is_queued = |line: &&str| line.ends_with(&suffix) && line.split_whitespace().nth(5) == Some("02");
    let count = String::from_utf8_lossy(&table).lines().filter(is_queued).count();
    u32::try_from(count).ok().filter(|&count| count > 0)
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};
    use std::os::unix::net::{UnixListener, UnixStream};

    use super::*;

    #[test]
    fn a_unix_queue_is_counted_by_either_means() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("a b.sock");
        let listener = Socket::from(UnixListener::bind(&path).unwrap());
        assert_eq!(length(&listener, false), Some(0));
        let _clients = [(); 4].map(|()| UnixStream::connect(&path).unwrap());
        let _accepted = listener.accept().unwrap();
        assert_eq!((length(&listener, false), by_proc(&listener)), (Some(3), Some(3)));
    }

    #[test]
    fn a_tcp_queue_is_counted() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let _client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let listener = Socket::from(listener);
        crate::sys::poll::wait(&listener, nix::poll::PollFlags::POLLIN, crate::clock::MonoTime::NEVER)
            .unwrap();
        assert_eq!(length(&listener, true), Some(1));
    }
}
