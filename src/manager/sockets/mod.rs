//! The listeners and parked connections that the manager holds, and how a stop drains them.

pub(crate) mod drain;
pub(crate) mod exhaustion;
pub(crate) mod http_listeners;
pub(crate) mod listeners;
pub(crate) mod parked;
