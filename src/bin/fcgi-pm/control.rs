//! The commands that talk to a running manager.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use fcgi_pm::{BoxError, Control, ControlError};

/// Which manager to talk to.
#[derive(Args)]
pub(crate) struct Target {
    /// The socket that the pool was given as --control
    #[arg(long, value_name = "SOCKET", required_unless_present = "config")]
    control: Option<PathBuf>,
    /// The pool's settings file, which names that socket
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Give up waiting after this long; 0 is no limit [default: 10m, or 5s for status]
    #[arg(long, value_name = "DURATION", value_parser = crate::duration)]
    timeout: Option<Duration>,
}

impl Target {
    pub(crate) fn send<T>(
        &self,
        command: impl FnOnce(&Control) -> Result<T, ControlError>,
    ) -> Result<T, BoxError> {
        self.send_within(Duration::from_secs(600), command)
    }

    pub(crate) fn send_within<T>(
        &self,
        default: Duration,
        command: impl FnOnce(&Control) -> Result<T, ControlError>,
    ) -> Result<T, BoxError> {
        let control = match &self.control {
            Some(socket) => Control::new(socket),
            None => Control::from_config(self.config.clone().unwrap_or_default())?,
        };
        Ok(command(&control.timeout(self.timeout.unwrap_or(default)))?)
    }
}

/// Prints the outcome. The exit status tells it too, even if nobody is reading.
pub(crate) fn report(outcome: Result<String, BoxError>) -> ExitCode {
    match outcome {
        Ok(text) => {
            let _ = writeln!(io::stdout(), "{}", text.trim_end());
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "fcgi-pm: {error}");
            error.downcast_ref().map_or(1, fcgi_pm::Error::exit_code).into()
        }
    }
}
