//! The `request` command, and the names of other tools that the binary answers to.
