//! The tools that the binary stands in for, when a link gives it their name.

mod fcgiwrap;
mod spawn_fcgi;

use std::env;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;
use fcgi_pm::{BoxError, Flags, ProcManager};
use nix::sys::stat::{Mode, umask};

/// Acts as the tool whose name this process was started under, if it is one.
pub(crate) fn run() -> Option<ExitCode> {
    match Path::new(&env::args_os().next()?).file_name()?.to_str()? {
        spawn_fcgi::SpawnFcgi::NAME => Some(act_as::<spawn_fcgi::SpawnFcgi>()),
        fcgiwrap::Fcgiwrap::NAME => Some(act_as::<fcgiwrap::Fcgiwrap>()),
        _ => None,
    }
}

/// Another tool's command line.
trait Tool: Parser {
    const NAME: &str;
    /// What the tool exits with when it cannot start.
    const FAILURE: u8;

    fn run(self) -> Result<ExitCode, BoxError>;

    fn print_error(message: impl Display) {
        let _ = writeln!(io::stderr(), "{}: {message}", Self::NAME);
    }
}

fn act_as<T: Tool>() -> ExitCode {
    match T::try_parse() {
        Ok(tool) => tool.run().unwrap_or_else(|error| {
            T::print_error(error);
            T::FAILURE.into()
        }),
        Err(error) => {
            let _ = error.print();
            if error.use_stderr() { T::FAILURE.into() } else { ExitCode::SUCCESS }
        }
    }
}

/// A pool with the built-in logger.
fn pool() -> ProcManager {
    ProcManager::new().flags(Flags::default())
}

/// What the umask leaves of `mode`.
fn masked(mode: u32) -> u32 {
    let mask = umask(Mode::all());
    umask(mask);
    mode & !mask.bits()
}
