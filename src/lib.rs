//! A prefork FastCGI process manager. Stops, reloads and worker restarts drop no requests, a crash affects
//! only that worker's requests, and any idle worker can serve any connection.
//!
//! ```
//! use std::io::Write;
//!
//! use fcgi_pm::ProcManager;
//!
//! fn main() -> Result<(), fcgi_pm::BoxError> {
//! #   include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/", "hello");
//!     let mut worker = ProcManager::new().processes(4).pid_file("app.pid").manage()?;
//!     while let Some(mut request) = worker.accept()? {
//!         request.add_header("Content-Type", "text/plain")?;
//!         // A write fails if the client has gone, which must not end the worker.
//!         if request.write_all(b"hello\n").is_ok() {
//!             request.finish()?;
//!         }
//!     }
//!     Ok(())
//! }
//! ```
//!
//! # The life of a pool
//!
//! ```text
//! manager           pid file, listeners, signals; its pid never changes, and it reads no request
//! └─ template       one for each generation: the program, paused in manage()
//!    ├─ worker × n  the request loop
//!    └─ gateway     for http:// and https:// addresses: HTTP in, FastCGI to the workers
//! ```
//!
//! 1. The process that calls [`ProcManager::manage`] forks a template and becomes the manager.
//! 2. The template runs the `preload` hook, and then forks a worker whenever the manager asks.
//! 3. `manage` returns in each worker. It is ready when it first calls [`Worker::accept`].
//! 4. Workers take requests from one queue. A connection that is keep-alive, or slow to send, is parked
//!    in the pool, so any idle worker can serve it and it outlives every one of them.
//! 5. On USR2 the manager runs the program again, as the next template. When all the new workers
//!    are ready the old ones exit, each after its request; otherwise nothing changes.
//! 6. On TERM the sockets take no new connection, every queued request is served, `accept` returns
//!    `None`, and the manager exits after its last worker.
//!
//! [`ProcManager::serve`] runs the loop for a closure, `ProcManager::from_args` gives a program the
//! standard flags, and [`pm_manage`] wraps the loop of another FastCGI library. [`testing`] runs a handler in
//! a unit test.
//!
//! **Whatever the program makes before `manage` or `serve` is copied into every worker.** A random generator
//! then draws the same numbers in each, a connection is shared by all, and a destructor runs in each that
//! exits. Make those in [`handling_init`](ProcManager::handling_init), or after `manage`.
//!
//! # Features
//!
//! `cli`, on by default, brings the flags, a logger and the `fcgi-pm` command.
//!
//! `http`, on by default, brings the gateway behind `http://` and `https://` addresses. Without it
//! there is no async runtime.
//!
//! `http-handler` brings `ProcManager::serve_http`, for a function from `http::Request` to
//! `http::Response`. `tower` adds `ProcManager::serve_async` and `serve_tower`, for an axum `Router` or any
//! other tower `Service`. Both are off by default.
//!
//! # Types from other crates
//!
//! These are in the interface on purpose, and no others are: [`Params`] and [`Role`] from
//! `fcgi-pm-protocol`, which brings `bytes` 1; the traits of `clap` 4 with `cli`; `http` 1 with
//! `http-handler`; and `http-body` 1, `bytes` 1 and `tower-service` 0.3 with `tower`.

#[cfg(not(target_os = "linux"))]
compile_error!("fcgi-pm runs on Linux only");

mod builder;
mod child;
mod clock;
mod control;
mod error;
#[cfg(all(fuzzing, feature = "cli", feature = "http"))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(feature = "http")]
mod gateway;
mod hooks;
mod host;
mod ipc;
mod launch;
mod logging;
mod manager;
mod privileges;
mod process;
mod program;
mod settings;
mod status;
mod sync;
mod sys;
mod task;
mod template;
pub mod testing;
#[cfg(feature = "http-handler")]
pub mod web;
mod worker;

pub use fcgi_pm_protocol::{Params, Role};

#[cfg(all(feature = "cli", feature = "http"))]
pub use self::builder::serve_sites::ServeFlags;
pub use self::builder::{ProcManager, pm_manage};
pub use self::control::{Control, ControlError};
pub use self::error::{BoxError, Error};
pub use self::hooks::{Peer, WorkerDeath};
pub use self::process::{Process, ProcessRole};
pub use self::settings::{Address, AddressError, LogFormat, OnHup, ToAddress};
#[cfg(feature = "cli")]
pub use self::settings::{CgiFlags, Flags, RunFlags};
pub use self::status::Status;
pub use self::worker::modes::external_loop::{DispatchGuard, pm_dispatch, pm_post_dispatch, pm_pre_dispatch};
pub use self::worker::{HeaderError, Request, Worker};

#[cfg(all(doctest, feature = "cli"))]
#[doc = include_str!("../docs/library.md")]
struct LibraryManual;

#[cfg(all(doctest, feature = "cli"))]
#[doc = include_str!("../README.md")]
struct Readme;
