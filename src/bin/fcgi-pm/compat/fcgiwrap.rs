//! `fcgiwrap`: CGI scripts, as `fcgi-pm cgi` runs them.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{self, ExitCode};

use clap::Parser;
use fcgi_pm::{BoxError, ProcManager, Process};
use socket2::SockRef;

use super::{Tool, masked, pool};

const SOCKET_FORMS: &str = "unix:PATH, tcp:ADDRESS:PORT or tcp6:[ADDRESS]:PORT";

/// Serves CGI scripts over FastCGI. This is fcgi-pm, taking the flags of fcgiwrap.
#[derive(Parser)]
#[command(name = Fcgiwrap::NAME, args_override_self = true)]
pub(super) struct Fcgiwrap {
    /// Send the scripts' standard error to the web server's log
    #[arg(short = 'f')]
    forward_stderr: bool,
    /// How many scripts may run at once
    #[arg(short = 'c', value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..))]
    processes: u32,
    #[arg(short = 's', value_name = "SOCKET")]
    #[arg(help = format!("Listen on {SOCKET_FORMS}, instead of descriptor 0"))]
    socket: Option<OsString>,
    /// Run only this script. May be repeated. Without it, any executable that a request names is run
    #[arg(short = 'p', value_name = "SCRIPT")]
    scripts: Vec<PathBuf>,
    /// Debian's unit passes an empty word when it has no flags.
    #[arg(hide = true)]
    words: Vec<OsString>,
}

impl Tool for Fcgiwrap {
    const NAME: &str = "fcgiwrap";
    const FAILURE: u8 = 1;

    fn run(self) -> Result<ExitCode, BoxError> {
        for word in self.words.iter().filter(|word| !word.is_empty()) {
            Self::print_error(format_args!("{word:?} has no effect: it is not a flag"));
        }
        // The web server alone limits uploads, such as a large `git push`.
        let pool = pool().processes(self.processes).forward_stderr(self.forward_stderr).max_body(0);
        self.with_scripts(self.with_socket(pool)?)?.inherit_env(true).ignore_client_abort(true).run_cgi()?;
        Ok(ExitCode::SUCCESS)
    }
}

impl Fcgiwrap {
    fn with_socket(&self, pool: ProcManager) -> Result<ProcManager, String> {
        let is_activated = env::var("LISTEN_PID") == Ok(process::id().to_string())
            && env::var("LISTEN_FDS").is_ok_and(|count| count.parse::<u16>().is_ok_and(|count| count > 0));
        let has_stdin_listener = || SockRef::from(&io::stdin()).is_listener().unwrap_or(false);
        match &self.socket {
            Some(_) if is_activated => Self::print_error("-s has no effect: systemd has passed a socket"),
            Some(url) => return Ok(pool.listen(address(url)?).socket_mode(masked(0o777))),
            None if is_activated || has_stdin_listener() || Process::is_reload() => {}
            // The pool's default is a TCP port, where every local user could run any program.
            None => {
                return Err(format!(
                    "there is no socket to serve; start it from spawn-fcgi or a systemd socket, \
                     or give -s {SOCKET_FORMS}"
                ));
            }
        }
        Ok(pool)
    }

    fn with_scripts(&self, pool: ProcManager) -> Result<ProcManager, String> {
        if let Some(directory) = self.scripts.iter().find(|script| script.is_dir()) {
            return Err(format!(
                "-p takes a script, and {directory:?} is a directory; see fcgi-pm cgi --root"
            ));
        }
        if self.scripts.is_empty() {
            return Ok(pool.root("/"));
        }
        Ok(self.scripts.iter().fold(pool, ProcManager::root))
    }
}

fn address(url: &OsStr) -> Result<&OsStr, String> {
    let bytes = url.as_bytes();
    let is_host_and_port = |rest: &&[u8]| rest.contains(&b':') && !rest.contains(&b'/');
    match bytes.strip_prefix(b"tcp:").or(bytes.strip_prefix(b"tcp6:")).filter(is_host_and_port) {
        Some(rest) => Ok(OsStr::from_bytes(rest)),
        None if bytes.starts_with(b"unix:") => Ok(url),
        None => Err(format!("cannot listen on {url:?}: write {SOCKET_FORMS}")),
    }
}
