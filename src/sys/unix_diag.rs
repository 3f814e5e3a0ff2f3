//! Asking the kernel about a Unix socket, by sock_diag(7).

use std::io::Read;

use nix::libc;
use socket2::{Protocol, Socket, Type};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const UNIX_DIAG_PEER: u16 = 2;
const UNIX_DIAG_RQLEN: u16 = 4;

/// How many connections wait to be accepted from a listener.
pub(crate) fn queue_length(listener: &Socket) -> Option<u32> {
    attribute(listener, UNIX_DIAG_RQLEN)
}

/// The inode number of the other end of a connection, once that has been accepted.
pub(crate) fn peer_inode(socket: &Socket) -> Option<u32> {
    attribute(socket, UNIX_DIAG_PEER).filter(|&inode| inode != 0)
}

/// The kernel replies during the send, so this does not wait.
fn attribute(socket: &Socket, wanted: u16) -> Option<u32> {
    let inode = u32::try_from(nix::sys::stat::fstat(socket).ok()?.st_ino).ok()?;
    let protocol = Protocol::from(libc::NETLINK_SOCK_DIAG);
    let mut netlink = Socket::new(libc::AF_NETLINK.into(), Type::DGRAM.nonblocking(), Some(protocol)).ok()?;
    let (kind, flags) = (SOCK_DIAG_BY_FAMILY, libc::NLM_F_REQUEST as u16);
    let header = [&40_u32.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]];
    // Family, any state, this inode, what to show, and no cookie.
    let (family, any) = ([libc::AF_UNIX as u8, 0, 0, 0], [0xff; 4]);
    let request = [family, any, inode.to_ne_bytes(), (1_u32 << wanted).to_ne_bytes(), any, any];
    netlink.send(&[header.concat(), request.concat()].concat()).ok()?;

    let mut reply = [0; 256];
    let count = netlink.read(&mut reply).ok()?;
    find_attribute(&reply[..count], wanted)
}

pub(super) fn find_attribute(reply: &[u8], wanted: u16) -> Option<u32> {
    let u16_at = |bytes: &[u8], at: usize| Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?));
    if u16_at(reply, 4)? != SOCK_DIAG_BY_FAMILY {
        return None;
    }
    // The attributes follow two headers of 16 bytes.
    let mut attributes = reply.get(32..)?;
    while u16_at(attributes, 2)? != wanted {
        attributes = attributes.get(usize::from(u16_at(attributes, 0)?).max(4).next_multiple_of(4)..)?;
    }
    Some(u32::from_ne_bytes(*attributes.get(4..)?.first_chunk()?))
}
