//! The bodies for handlers that are written with the `http` crate's types.
//!
//! [`ProcManager::serve_http`](crate::ProcManager::serve_http) takes a plain function, and
//! `ProcManager::serve_async` and `serve_tower` any tower `Service`. All get the request as the client sent it: the
//! whole path and query, with the host in the `Host` header. Its extensions hold the FastCGI
//! [`Params`](crate::Params), and the client's [`SocketAddr`](std::net::SocketAddr) if the web server
//! gave one.

#[cfg(feature = "tower")]
mod asynchronous;
mod body;
#[cfg(feature = "tower")]
pub(crate) mod exchange;
pub(crate) mod function;
#[cfg(feature = "tower")]
mod incoming;
#[cfg(feature = "tower")]
mod readiness;
mod request;
mod response;
#[cfg(feature = "tower")]
mod runtime;
#[cfg(feature = "tower")]
mod service;
#[cfg(feature = "tower")]
mod waker;

pub use self::body::Body;
#[cfg(feature = "tower")]
pub use self::incoming::Incoming;

/// The most that is read from a body at a time.
const CHUNK_SIZE: usize = 64 * 1024;
/// How often a request that is waiting checks for an abort, or for a close over TCP.
#[cfg(feature = "tower")]
const CLIENT_CHECK_INTERVAL: std::time::Duration = std::time::Duration::from_millis(100);

/// A length in a header or a param. Web servers say that they know none with nothing, or with `-1`.
fn length(text: &[u8]) -> Option<u64> {
    str::from_utf8(text.trim_ascii()).ok()?.parse().ok()
}
