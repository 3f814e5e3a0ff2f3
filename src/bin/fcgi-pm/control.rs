//! The commands that talk to a running manager.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use fcgi_pm::{Control, ControlError};

/// Which manager to talk to.
#[derive(Args)]
pub(crate) struct Target {
    /// The socket that the pool was given as --control
    #[arg(long, value_name = "SOCKET")]
    control: PathBuf,
    /// Give up waiting after this long; 0 is no limit
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = humantime::parse_duration)]
    timeout: Duration,
}

impl Target {
    pub(crate) fn control(self) -> Control {
        Control::new(self.control).timeout(self.timeout)
    }
}

/// Prints the outcome. The exit status tells it too, even if nobody is reading.
pub(crate) fn report(outcome: Result<String, ControlError>) -> ExitCode {
    match outcome {
        Ok(text) => {
            let _ = writeln!(io::stdout(), "{text}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "fcgi-pm: {error}");
            ExitCode::FAILURE
        }
    }
}
