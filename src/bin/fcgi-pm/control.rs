//! The commands that talk to a running manager.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use clap::Args;
use fcgi_pm::{BoxError, Control, ControlError};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

/// Which manager to talk to.
#[derive(Args)]
pub(crate) struct Target {
    /// The pool's control socket
    #[arg(long, value_name = "SOCKET", required_unless_present = "config")]
    control: Option<PathBuf>,
    /// The pool's settings file, which names that socket
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Give up waiting after this long; 0 is no limit [default: 10m plus a canary's trial, or 5s for status]
    #[arg(long, value_name = "DURATION", value_parser = crate::duration)]
    timeout: Option<Duration>,
}

impl Target {
    pub(crate) fn send<T>(
        &self,
        command: impl FnOnce(&Control) -> Result<T, ControlError>,
    ) -> Result<T, BoxError> {
        Ok(command(&self.control()?)?)
    }

    pub(crate) fn send_within<T>(
        &self,
        default: Duration,
        command: impl FnOnce(&Control) -> Result<T, ControlError>,
    ) -> Result<T, BoxError> {
        Ok(command(&self.control()?.timeout(self.timeout.unwrap_or(default)))?)
    }

    fn control(&self) -> Result<Control, BoxError> {
        let control = match &self.control {
            Some(socket) => Control::new(socket),
            None => Control::from_config(self.config.clone().unwrap_or_default())?,
        };
        Ok(self.timeout.into_iter().fold(control, Control::timeout))
    }
}

/// Reloads. On a terminal, a canary's line of the status is shown meanwhile.
pub(crate) fn reload(control: &Control) -> Result<String, ControlError> {
    if !io::stderr().is_terminal() {
        return control.reload();
    }
    let (running, ended) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            let control = control.clone().timeout(Duration::from_secs(1));
            let mut is_shown = false;
            while ended.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let table = control.status().map(|status| status.to_string()).unwrap_or_default();
                if let Some(line) = table.lines().find_map(|line| line.strip_prefix("  canary ")) {
                    // Wrapping is off meanwhile, since only the last row of a wrapped line could be redrawn.
                    let _ = write!(io::stderr(), "\r\x1b[?7lcanary: {}\x1b[K\x1b[?7h", line.trim_start());
                    is_shown = true;
                }
            }
            if is_shown {
                let _ = write!(io::stderr(), "\r\x1b[K");
            }
        });
        let outcome = control.reload();
        drop(running);
        outcome
    })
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
