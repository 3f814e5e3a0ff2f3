//! Behind real web servers.
