//! Running a FastCGI program: behind a relay, or directly on the public socket.

pub(crate) mod connection;
pub(crate) mod direct;
pub(crate) mod instance;
pub(crate) mod private_socket;
pub(crate) mod probe;
pub(crate) mod relay;
pub(crate) mod stall;
