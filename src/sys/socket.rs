//! Socket calls that `socket2` and `nix` leave unsafe or leave out.

use std::io::{self, IoSlice};
use std::mem::{self, MaybeUninit};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::{ptr, slice};

use bytes::BytesMut;
use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{ControlMessage, MsgFlags, SockFlag, accept4, sendmsg};
use nix::unistd::Pid;
use socket2::Socket;
#[cfg(any(feature = "http", feature = "tower"))]
use tokio::io::{Interest, unix::AsyncFd};

/// The most descriptors that one message carries.
pub(crate) const MAX_DESCRIPTORS: usize = 80;

/// Accepts a connection, non-blocking and closed on exec.
pub(crate) fn accept(listener: impl AsFd) -> io::Result<Socket> {
    Ok(accept4(listener, SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC)?.into())
}

/// Receives into the spare capacity of `buffer`, which is not zeroed first.
pub(crate) fn receive(socket: &Socket, buffer: &mut BytesMut) -> io::Result<usize> {
    let count = socket.recv(buffer.spare_capacity_mut())?;
    // SAFETY: `recv` wrote that many bytes at the start of the spare capacity.
    unsafe { buffer.set_len(buffer.len() + count) };
    Ok(count)
}

/// As [`receive`], and on a socket with `SO_PASSCRED` also learns the `sender`, unless that is known.
pub(crate) fn receive_from(
    socket: &Socket,
    buffer: &mut BytesMut,
    sender: &mut Option<Pid>,
) -> io::Result<usize> {
    if sender.is_some() {
        return receive(socket, buffer);
    }
    let (count, ancillary) = receive_ancillary(socket, buffer.spare_capacity_mut())?;
    // SAFETY: `recvmsg` wrote that many bytes at the start of the spare capacity.
    unsafe { buffer.set_len(buffer.len() + count) };
    *sender = ancillary.sender.filter(|pid| pid.as_raw() > 0);
    Ok(count)
}

/// Whether bytes are waiting to be read. End-of-file is not a byte.
pub(crate) fn has_input(socket: &Socket) -> bool {
    let flags = libc::MSG_PEEK | libc::MSG_DONTWAIT;
    socket.recv_with_flags(&mut [MaybeUninit::uninit()], flags).is_ok_and(|count| count > 0)
}

/// Whether the peer has neither sent anything nor hung up.
pub(crate) fn is_open_and_silent(socket: &Socket) -> bool {
    let peeked = socket.recv_with_flags(&mut [MaybeUninit::uninit()], libc::MSG_PEEK | libc::MSG_DONTWAIT);
    peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}

/// The memory that is taken by what a Unix socket has sent and its peer has not read.
fn send_queue_size(socket: &Socket) -> libc::c_int {
    let mut size = 0;
    // SAFETY: the request writes one `int`, or nothing if it fails.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut size) };
    size
}

/// Whether the peer of a Unix socket has yet to read some of what was sent to it.
pub(crate) fn has_unread_output(socket: &Socket) -> bool {
    // The kernel counts whole buffers, and keeps 1 of the last until it has woken the sender.
    send_queue_size(socket) > 1
}

/// Whether the peer of a Unix socket, which has hung up, left unread something that was sent to it.
#[cfg(feature = "http")]
pub(crate) fn was_left_unread(socket: &Socket) -> bool {
    // In this order: a close sets the error before it empties the queue.
    send_queue_size(socket) > 0
        || matches!(socket.take_error(), Ok(Some(error)) if error.kind() == io::ErrorKind::ConnectionReset)
}

/// How many bytes a TCP socket has taken and not yet sent, or 0 if the kernel does not say.
#[cfg(feature = "http")]
pub(crate) fn unsent_bytes(socket: impl AsFd) -> u64 {
    let mut count: libc::c_int = 0;
    // SAFETY: the request writes one `int`, or nothing if it fails.
    unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::SIOCOUTQNSD as _, &raw mut count) };
    count.try_into().unwrap_or(0)
}

/// What the peer of a TCP socket has done with its end.
#[cfg(feature = "http")]
pub(crate) enum PeerState {
    Open,
    /// It will send no more.
    HalfClosed,
    /// It has reset the connection, or has stopped responding.
    Closed,
}

/// The state of the peer, even if some of its input is still unread.
#[cfg(feature = "http")]
pub(crate) fn peer_state(socket: impl AsFd) -> PeerState {
    // nix has no flag for POLLRDHUP.
    let mut watched = libc::pollfd { fd: socket.as_fd().as_raw_fd(), events: libc::POLLRDHUP, revents: 0 };
    // SAFETY: there is one entry, as stated.
    unsafe { libc::poll(&mut watched, 1, 0) };
    match watched.revents {
        0 => PeerState::Open,
        libc::POLLRDHUP => PeerState::HalfClosed,
        _ => PeerState::Closed,
    }
}

/// Has tokio watch a socket for `interest` alone.
#[cfg(any(feature = "http", feature = "tower"))]
pub(crate) fn register(socket: Socket, interest: Interest) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: a `Socket` owns its descriptor, and keeps it until it is dropped with the `AsyncFd`.
    Ok(unsafe { AsyncFd::register_with_interest(socket, interest) }?)
}

/// Ends a connection in every process that holds it; over TCP with a reset, which a web server can
/// tell from the end of a response.
pub(crate) fn reset(socket: &Socket) {
    let nowhere = libc::sockaddr { sa_family: libc::AF_UNSPEC as libc::sa_family_t, sa_data: [0; 14] };
    // SAFETY: the address is as long as stated. Unix sockets refuse it, which does no harm.
    unsafe { libc::connect(socket.as_raw_fd(), &nowhere, size_of_val(&nowhere) as libc::socklen_t) };
    let _ = socket.shutdown(std::net::Shutdown::Both);
}

/// Sends one message with `descriptors` attached, without waiting.
pub(crate) fn send_message(socket: impl AsFd, data: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    let numbers: Vec<RawFd> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = [ControlMessage::ScmRights(&numbers)];
    let control = if numbers.is_empty() { &[][..] } else { &rights };
    let flags = MsgFlags::MSG_NOSIGNAL | MsgFlags::MSG_DONTWAIT;
    sendmsg::<()>(socket.as_fd().as_raw_fd(), &[IoSlice::new(data)], control, flags, None)?;
    Ok(())
}

/// What came with a message.
#[derive(Debug, Default)]
pub(crate) struct Ancillary {
    /// Fewer than were sent if this process is out of descriptors.
    pub(crate) descriptors: Vec<OwnedFd>,
    /// The sender as the kernel knows it, on a socket with `SO_PASSCRED`.
    pub(crate) sender: Option<Pid>,
}

/// Receives one message into the spare capacity of `buffer`, without waiting.
pub(crate) fn receive_message(socket: impl AsFd, buffer: &mut Vec<u8>) -> io::Result<Ancillary> {
    let (count, ancillary) = receive_ancillary(socket, buffer.spare_capacity_mut())?;
    // SAFETY: `recvmsg` wrote that many bytes at the start of the spare capacity.
    unsafe { buffer.set_len(buffer.len() + count) };
    Ok(ancillary)
}

fn receive_ancillary(socket: impl AsFd, spare: &mut [MaybeUninit<u8>]) -> io::Result<(usize, Ancillary)> {
    // nix's `recvmsg` hides the descriptors that did arrive when some did not, and they would leak.
    let mut control = [0_u64; MAX_DESCRIPTORS / 2 + 8];
    let mut ancillary = Ancillary::default();
    let mut data = libc::iovec { iov_base: spare.as_mut_ptr().cast(), iov_len: spare.len() };
    // SAFETY: both buffers outlive the call and are as long as stated; `control` is aligned for a
    // `cmsghdr`. The kernel fills in `count` bytes and well-formed control messages, and each
    // descriptor in those is new, so nothing else owns it.
    unsafe {
        let mut header: libc::msghdr = mem::zeroed();
        header.msg_iov = &mut data;
        header.msg_iovlen = 1;
        header.msg_control = control.as_mut_ptr().cast();
        header.msg_controllen = size_of_val(&control) as _;
        let flags = libc::MSG_CMSG_CLOEXEC | libc::MSG_DONTWAIT;
        let count = Errno::result(libc::recvmsg(socket.as_fd().as_raw_fd(), &mut header, flags))?;

        let mut next = libc::CMSG_FIRSTHDR(&header);
        while let Some(part) = next.as_ref() {
            let content = libc::CMSG_DATA(next);
            #[allow(clippy::unnecessary_cast, reason = "the field is a u32 in musl")]
            let length = part.cmsg_len as usize - libc::CMSG_LEN(0) as usize;
            match (part.cmsg_level, part.cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_RIGHTS) => {
                    let numbers = slice::from_raw_parts(content.cast::<RawFd>(), length / size_of::<RawFd>());
                    ancillary.descriptors.extend(numbers.iter().map(|&number| OwnedFd::from_raw_fd(number)));
                }
                (libc::SOL_SOCKET, libc::SCM_CREDENTIALS) if length >= size_of::<libc::ucred>() => {
                    ancillary.sender =
                        Some(Pid::from_raw(ptr::read_unaligned(content.cast::<libc::ucred>()).pid));
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(&header, next);
        }
        Ok((count.cast_unsigned(), ancillary))
    }
}
