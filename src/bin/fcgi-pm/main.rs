//! The `fcgi-pm` command.

mod control;
mod request;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A FastCGI process manager that loses no request to a stop, a reload or a recycle.
#[derive(Parser)]
#[command(name = "fcgi-pm", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Send one request to a FastCGI application, and print the answer
    Request(Box<request::Flags>),
    /// Reload a running pool, and wait for the outcome
    Reload(control::Target),
    /// Stop a running pool, and wait until it is gone
    Stop(control::Target),
}

fn main() -> ExitCode {
    match Arguments::parse().command {
        Command::Request(flags) => request::run(*flags),
        Command::Reload(target) => control::report(target.control().reload()),
        Command::Stop(target) => control::report(target.control().stop()),
    }
}
