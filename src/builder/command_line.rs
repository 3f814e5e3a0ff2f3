//! Taking settings from the command line.

use clap::error::ErrorKind;
use clap::{Args, Command, FromArgMatches};

use super::ProcManager;
use crate::logging::builtin;
use crate::settings::{Flags, Settings, with_defaults_in_help};

/// # The command line
impl ProcManager {
    /// A pool with the settings on the command line, and a logger as for [`flags`](Self::flags).
    ///
    /// On a wrong flag it prints and exits, as clap does. `--help` and `--version` do so where the pool would
    /// start, since they show what the program sets until then.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/", "204");
    /// fcgi_pm::ProcManager::from_args()
    ///     .version(env!("CARGO_PKG_VERSION"))
    ///     .max_body(10 << 20)
    ///     .serve(|request| Ok(request.set_status(204)?))?;
    /// # Ok::<(), fcgi_pm::Error>(())
    /// ```
    pub fn from_args() -> Self {
        // The error for a wrong flag must not suggest a `--version` that the program may lack.
        let asks_for_text =
            |error: clap::Error| matches!(error.kind(), ErrorKind::DisplayHelp | ErrorKind::DisplayVersion);
        if command(Some("unknown")).try_get_matches().is_err_and(asks_for_text) {
            return Self { pending_help: Some(PendingHelp { version: None }), ..Self::new() };
        }
        let flags = Flags::from_arg_matches(&command(None).get_matches());
        Self::new().flags(flags.unwrap_or_else(|error| error.exit()))
    }

    /// Gives the command line of [`from_args`](Self::from_args) a `--version` flag, which prints this.
    pub fn version(mut self, version: impl Into<String>) -> Self {
        if let Some(pending) = &mut self.pending_help {
            pending.version = Some(version.into());
        }
        self
    }

    /// Parses the command line as `T::parse` does, for a `T` that flattens [`Flags`]. Its `--help` shows the
    /// settings made so far as the defaults. Pass the flags on to [`flags`](Self::flags).
    pub fn parse_args<T: clap::Parser>(&self) -> T {
        with_defaults_in_help(&self.layers.base, T::parse)
    }

    /// Applies flags that the program's own parser has read.
    ///
    /// Unless the program has installed a logger by the time that the pool starts, the pool then installs one
    /// that writes to standard error and is filtered by `RUST_LOG`. To log before
    /// that, call [`init_logger`](Self::init_logger).
    pub fn flags(mut self, flags: impl Into<Flags>) -> Self {
        builtin::request();
        self.layers.flags.extend(flags.into().entries);
        self
    }

    /// Installs the logger of [`flags`](Self::flags) at once, unless the program has one. No other can be
    /// installed after it.
    pub fn init_logger(self) -> Self {
        builtin::request();
        builtin::start(None);
        self
    }
}

/// The command line has asked for the help or the version. If the pool never starts, the drop prints it.
pub(crate) struct PendingHelp {
    version: Option<String>,
}

impl PendingHelp {
    /// Prints the text, and exits.
    pub(super) fn show(&self, defaults: &Settings) {
        with_defaults_in_help(defaults, || command(self.version.as_deref()).get_matches());
    }
}

impl Drop for PendingHelp {
    fn drop(&mut self) {
        self.show(&Settings::default());
    }
}

fn command(version: Option<&str>) -> Command {
    let mut command = Command::new("fcgi-pm").about("A FastCGI application with its own process manager");
    if let Some(version) = version {
        command = command.version(version.to_owned()).display_name(Settings::default().name());
    }
    Flags::augment_args(command)
}
