//! HTTP and HTTPS in front of the pool.
//!
//! The gateway is a process of its own, with one thread that serves every client. It speaks FastCGI
//! to the workers as any web server would, so they know nothing of it.

mod activity;
mod body;
#[cfg(feature = "cli")]
mod check;
mod connection;
mod exchange;
mod front;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod head;
mod limits;
mod phase;
mod server;
mod sites;
mod spool;
mod text;
mod tls;
mod upstream;
mod variables;

use std::net::SocketAddr;

use self::body::{Body, OwnPage, page};
#[cfg(feature = "cli")]
pub(crate) use self::check::check;
pub(crate) use self::server::run;
use self::upstream::Upstream;
use self::variables::Script;

/// The two ends of a client's connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Client {
    pub(crate) remote: SocketAddr,
    pub(crate) local: SocketAddr,
    pub(crate) is_tls: bool,
}
