//! Tests with real processes, signals and sockets.
//!
//! Those marked `#[ignore]` need Debian packages or root; `tests/run` provides for them and runs all.

mod cli;
mod deployment;
#[cfg(feature = "http")]
mod gateway;
#[cfg(feature = "tower")]
mod handlers;
mod imports;
#[cfg(feature = "http")]
mod library;
mod lifecycle;
mod observability;
mod packaging;
#[cfg(all(feature = "http", feature = "tower"))]
mod pairwise;
mod programs;
#[cfg(feature = "http")]
mod public_api;
mod requests;
mod scaling;
#[cfg(feature = "http")]
mod shared;
mod support;
mod web_servers;
