//! `fcgi-pm request`: a FastCGI client in the manner of curl.

mod body;
mod exchange;
mod failure;
mod flags;
mod params;
mod response;
mod trace;

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::{Arc, mpsc};
use std::thread;

use self::exchange::Progress;
use self::failure::Failure;
pub(crate) use self::flags::Flags;

/// Sends the request and prints the response. The exit status says how it went.
pub(crate) fn run(flags: Flags) -> ExitCode {
    match within_timeout(flags) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            print_error(&failure);
            failure.exit_code()
        }
    }
}

/// The work is done in other threads, which end with the process. So one limit covers every wait:
/// for a name server, the application, standard input and the reader of standard output.
fn within_timeout(flags: Flags) -> Result<(), Failure> {
    let (address, limit) = (flags.address.clone(), flags.timeout);
    let (outcomes, outcome) = mpsc::channel();
    let progress = Arc::new(Progress::new(outcomes));
    let shared = Arc::clone(&progress);
    spawn(move || shared.finish(exchange::run(&flags, &shared)))?;
    outcome.recv_timeout(limit).unwrap_or_else(|_| Err(Failure::timeout(&address, limit, progress.stage())))
}

fn spawn(work: impl FnOnce() + Send + 'static) -> Result<(), Failure> {
    let spawned = thread::Builder::new().spawn(work);
    spawned.map(drop).map_err(|error| Failure::Local(format!("cannot start a thread: {error}")))
}

fn print_error(message: impl std::fmt::Display) {
    let _ = io::stderr().write_all(format!("fcgi-pm: {message}\n").as_bytes());
}
