//! Tests with real processes, signals and sockets.
//!
//! Those marked `#[ignore]` need Debian packages or root; `tests/run` provides for them and runs all.

mod commands;
#[cfg(feature = "http")]
mod gateway;
#[cfg(feature = "tower")]
mod handlers;
mod imports;
mod life;
mod operating;
mod packaging;
#[cfg(all(feature = "http", feature = "tower"))]
mod pairwise;
mod production;
mod programs;
mod requests;
mod support;
#[cfg(feature = "http")]
mod surface;
mod web;
