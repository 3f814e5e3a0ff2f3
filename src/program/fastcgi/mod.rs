//! Running a FastCGI program: behind a relay, or directly on the public socket.

pub(super) mod connection;
pub(super) mod dedicated;
pub(crate) mod direct;
pub(super) mod instance;
pub(super) mod launcher;
pub(super) mod private_socket;
mod probe;
pub(crate) mod ready_request;
pub(super) mod relay;
mod servers;
mod stall;
