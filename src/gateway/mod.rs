//! HTTP and HTTPS in front of the pool.
//!
//! The gateway is a process of its own, with one thread that serves every client. It speaks FastCGI to the
//! workers as any web server would.

mod body;
#[cfg(feature = "cli")]
mod check;
mod deadline;
pub(crate) mod downstream;
mod fastcgi;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod phase;
mod request;
mod server;
mod sites;
mod spool;
mod text;
mod tls;

use self::body::{Body, DefaultPage, page};
#[cfg(feature = "cli")]
pub(crate) use self::check::check;
use self::fastcgi::Upstream;
use self::fastcgi::params::Script;
use self::request::{Client, Request};
pub(crate) use self::server::run;
