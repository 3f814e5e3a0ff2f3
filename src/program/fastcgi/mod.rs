//! Running a FastCGI program: behind a relay, or directly on the public socket.

mod connection;
pub(crate) mod direct;
mod instance;
pub(super) mod launcher;
mod private_socket;
mod probe;
pub(super) mod relay;
mod stall;
