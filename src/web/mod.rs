//! The bodies for handlers that are written with the `http` crate's types.
//!
//! [`ProcManager::serve_http`](crate::ProcManager::serve_http) takes a plain function, and
//! `ProcManager::serve_tower` any tower `Service`. Both get the request as the client sent it: the
//! whole path and query, with the host in the `Host` header. Its extensions hold the FastCGI
//! [`Params`](crate::Params), and the client's [`SocketAddr`](std::net::SocketAddr) if the web server
//! gave one.

mod body;
mod function;
#[cfg(feature = "tower")]
mod incoming;
mod request;
mod response;
#[cfg(feature = "tower")]
mod service;
#[cfg(feature = "tower")]
mod waker;

pub use self::body::Body;
#[cfg(feature = "tower")]
pub use self::incoming::Incoming;

/// The most that is read from a body at a time.
const CHUNK_SIZE: usize = 64 * 1024;

/// A length in a header or a param. Web servers say that they know none with nothing, or with `-1`.
fn length(text: &[u8]) -> Option<u64> {
    str::from_utf8(text.trim_ascii()).ok()?.parse().ok()
}
