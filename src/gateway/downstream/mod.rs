//! The client's side of the gateway: HTTP connections, their timeouts, and the handling of each request.

mod access_log;
pub(crate) mod connection;
mod forwarded;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod in_flight;
pub(crate) mod service;
mod stream;
mod timeouts;
mod validate;
