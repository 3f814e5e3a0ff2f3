//! The client behind a trusted proxy.

use std::net::{IpAddr, SocketAddr};

use hyper::HeaderMap;

use crate::gateway::Client;
use crate::settings::Network;

/// The client of a request that has come from `peer`.
///
/// Each proxy appends its own peer to `X-Forwarded-For`, so an entry is true only if the one to its right is
/// trusted. What is further left is the client's own text, and is never read.
pub(super) fn client(peer: Client, headers: &HeaderMap, trusted: &[Network]) -> Client {
    let is_trusted = |address: SocketAddr| trusted.iter().any(|network| network.contains(address.ip()));
    if !is_trusted(peer.remote) {
        return peer;
    }
    let mut client = peer;
    for address in from_the_right(headers, "x-forwarded-for").map_while(parse_address) {
        client.remote = address;
        if !is_trusted(address) {
            break;
        }
    }
    match from_the_right(headers, "x-forwarded-proto").next() {
        Some(scheme) if scheme.eq_ignore_ascii_case(b"https") => client.is_tls = true,
        Some(scheme) if scheme.eq_ignore_ascii_case(b"http") => client.is_tls = false,
        _ => {}
    }
    client
}

/// The entries of a list. They are split as bytes, so that nothing a client adds can hide a proxy's entry.
fn from_the_right<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let lines = headers.get_all(name).into_iter().rev();
    let entries = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
    entries.map(<[u8]>::trim_ascii).filter(|entry| !entry.is_empty())
}

/// An address as proxies write it: with or without brackets and a port. An unknown port is 0.
fn parse_address(entry: &[u8]) -> Option<SocketAddr> {
    let text = str::from_utf8(entry).ok()?;
    let (address, port) = match text.parse::<SocketAddr>() {
        Ok(address) => (address.ip(), address.port()),
        Err(_) => {
            let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
            (bare.parse::<IpAddr>().ok()?, 0)
        }
    };
    Some(SocketAddr::new(address.to_canonical(), port))
}
