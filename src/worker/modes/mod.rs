//! The ways to serve besides one request at a time in the plain loop.

pub(crate) mod direct;
pub(crate) mod external_loop;
pub(crate) mod fork_per_request;
pub(crate) mod threads;
