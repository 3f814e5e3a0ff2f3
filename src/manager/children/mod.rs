//! The manager's child processes: templates, and the workers, gateways and tasks that they fork.

pub(crate) mod child;
pub(crate) mod messages;
pub(crate) mod reexec;
pub(crate) mod templates;
pub(crate) mod workers;
