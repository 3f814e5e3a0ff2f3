//! The client's side of the gateway: HTTP connections, their timeouts, and the handling of each request.

pub(crate) mod connection;
pub(crate) mod service;
pub(crate) mod timeouts;
