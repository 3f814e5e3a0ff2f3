//! The `fcgi-pm` command.

mod compat;
mod control;
mod help;
mod manual;
mod request;
mod status;

use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use fcgi_pm::{CgiFlags, Control, ProcManager, RunFlags};

/// A FastCGI process manager whose stops, reloads and worker restarts drop no requests.
#[derive(Parser)]
#[command(name = "fcgi-pm", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a pool of any FastCGI program
    Run(RunFlags),
    /// Run PHP-FPM behind the pool, with or without an existing configuration
    #[command(mut_arg("program", php_program))]
    Php(RunFlags),
    /// Run a CGI script for each request
    Cgi(CgiFlags),
    /// Serve a directory, or the sites of a settings file, over HTTP with no application
    ///
    /// Without --listen, it listens on `http://127.0.0.1:8080`.
    #[cfg(feature = "http")]
    Serve(fcgi_pm::ServeFlags),
    /// Send one request to a FastCGI application, and print the response
    Request(Box<request::Flags>),
    /// Show the status of a running pool
    Status(status::Flags),
    /// Set the number of workers of a running pool, and wait until they are ready
    Scale {
        /// The number of workers
        #[arg(value_name = "N")]
        workers: u32,
        #[command(flatten)]
        target: control::Target,
    },
    /// Check a settings file, and print the effective settings
    Check(RunFlags),
    /// Reload a running pool, and wait for the outcome
    Reload(control::Target),
    /// Stop a running pool, and wait until it has exited
    Stop(control::Target),
    /// Print a shell completion script
    Completions(manual::Completions),
    /// Write the manual pages into a directory
    Manual(manual::Pages),
}

fn main() -> ExitCode {
    if let Some(status) = compat::run() {
        return status;
    }
    let matches = help::arrange(Arguments::command()).get_matches();
    match Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command {
        Command::Run(flags) => exit_code(ProcManager::new().flags(flags).run_program()),
        Command::Php(flags) => exit_code(ProcManager::new().php_fpm(true).flags(flags).run_program()),
        Command::Cgi(flags) => exit_code(ProcManager::new().flags(flags).run_cgi()),
        #[cfg(feature = "http")]
        Command::Serve(flags) => exit_code(ProcManager::new().serve_sites(flags)),
        Command::Request(flags) => request::run(*flags),
        Command::Status(flags) => status::run(&flags),
        Command::Scale { workers, target } => control::report(target.send(|control| control.scale(workers))),
        Command::Check(flags) => control::report(ProcManager::new().flags(flags).check().map_err(Into::into)),
        Command::Reload(target) => control::report(target.send(control::reload)),
        Command::Stop(target) => control::report(target.send(Control::stop)),
        Command::Completions(flags) => control::report(flags.script(Arguments::command())),
        Command::Manual(flags) => control::report(flags.write(Arguments::command())),
    }
}

fn php_program(program: clap::Arg) -> clap::Arg {
    let help = "PHP-FPM's binary, if not the system's, and its arguments, such as -d KEY=VALUE";
    program.value_name("PHP_FPM").help(help)
}

/// The exit status of a pool that could not start, or of a worker that is done.
fn exit_code(outcome: Result<(), fcgi_pm::Error>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("fcgi-pm: {error}");
    error.exit_code().into()
}

/// Reads a duration as the settings do: a bare number is seconds.
fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    // It takes more digits than this to make humantime overflow and panic.
    let is_short = text.bytes().filter(u8::is_ascii_digit).count() <= 16;
    seconds
        .or_else(|| is_short.then(|| humantime::parse_duration(&text.to_ascii_lowercase()).ok())?)
        .ok_or("write it like 500ms, 30s or 2m")
}
