//! `fcgi-pm run` and `fcgi-pm cgi`: starting a pool of other programs.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use super::ProcManager;
use crate::error::{BoxError, Error};
use crate::program::executable::{self, Executable};
use crate::program::{Cgi, Launcher, Relay, direct};
use crate::settings::{LoopKind, Settings};
use crate::{hooks, worker};

/// # Other programs
impl ProcManager {
    /// Starts a pool of the FastCGI program that [`program`](Self::program) names, and returns in
    /// each worker that is done. This is `fcgi-pm run`.
    ///
    /// Each worker runs one instance of the program, with a private listener on its descriptor 0, and
    /// relays requests to it. With [`direct`](Self::direct) the instances get the public socket instead.
    ///
    /// ```no_run
    /// fcgi_pm::ProcManager::new().listen("/run/php.sock").program("php-cgi").run_program()?;
    /// # Ok::<(), fcgi_pm::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`serve`](Self::serve). A program that is missing, not executable or does not speak
    /// FastCGI is logged, and the manager exits with status 1.
    pub fn run_program(mut self) -> Result<(), Error> {
        let pin = Arc::new(PinnedProgram::default());
        let (preload, in_template) = (self.hooks.preload.take(), pin.clone());
        // The file is pinned in the template, so that all the workers of a generation run the same one.
        self.hooks.preload = Some(Box::new(move |process| {
            hooks::contain(|| preload.map_or(Ok(()), |hook| hook(process)))?;
            let _ = in_template.executable();
            Ok(())
        }));
        let context = self.launch(|settings| {
            let kind = check_program(settings)?;
            pin.settings.get_or_init(|| settings.clone());
            Ok(kind)
        })?;
        let launcher = |settings: &Settings| Ok(Launcher::new(pin.executable()?, settings));
        if context.settings.direct {
            return direct::run(context, launcher);
        }
        let is_one_shot = pin.settings.get().is_some_and(|settings| settings.fork_per_request);
        worker::serve(context, |worker| Relay::start(launcher(&worker.settings)?, worker.slot, is_one_shot))
    }

    /// Starts a pool that runs a CGI script for each request, and returns in each worker that is
    /// done. This is `fcgi-pm cgi`.
    ///
    /// The script is the one that [`program`](Self::program) names, or else the one that the request
    /// names, if it is inside a [`root`](Self::root).
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/?a=1", "query: a=1");
    /// let script = r#"printf 'Content-Type: text/plain\n\nquery: %s\n' "$QUERY_STRING""#;
    /// fcgi_pm::ProcManager::new().program("/bin/sh").program("-c").program(script).run_cgi()?;
    /// # Ok::<(), fcgi_pm::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`serve`](Self::serve), and if there is neither a script nor a root, or there are both.
    pub fn run_cgi(self) -> Result<(), Error> {
        worker::serve(self.launch(check_cgi)?, |context| Cgi::new(&context.settings, context.slot))
    }
}

/// The file that one generation runs, found once.
#[derive(Default)]
struct PinnedProgram {
    settings: OnceLock<Settings>,
    found: OnceLock<Result<Arc<Executable>, String>>,
}

impl PinnedProgram {
    fn executable(&self) -> Result<Arc<Executable>, BoxError> {
        let find = || {
            let settings = self.settings.get().ok_or("there is no program to run")?;
            executable::find(settings).and_then(Executable::pin).map(Arc::new)
        };
        Ok(self.found.get_or_init(find).clone()?)
    }
}

pub(super) fn check_program(settings: &Settings) -> Result<LoopKind, Error> {
    if settings.program.is_empty() {
        return Err(Error::setting("program", "there is none; name it last, as in `run -- php-cgi`"));
    }
    if let Some(path) = settings.ready_path.as_ref().filter(|path| !path.as_bytes().starts_with(b"/")) {
        return Err(Error::setting("ready-path", format_args!("{path:?} does not start with a slash")));
    }
    refuse(settings, &["root", "forward-stderr", "inherit-env"], "it is for CGI scripts")?;
    if !settings.direct {
        return Ok(LoopKind::Native);
    }
    let reason = "with direct the program takes connections itself, and the pool sees no request; \
                  leave out one of the two";
    refuse(settings, direct::RELAY_ONLY_SETTINGS, reason).map(|()| LoopKind::Foreign)
}

pub(super) fn check_cgi(settings: &Settings) -> Result<LoopKind, Error> {
    refuse(settings, &["direct", "ready-path", "stop-signal"], "it is for FastCGI programs")?;
    let reason = match (settings.program.is_empty(), settings.root.is_empty()) {
        (true, true) => {
            "without one, a request could run any file; give --root DIR, or one script after `--`"
        }
        (false, false) => "a fixed script answers every request; give either --root or a script",
        _ => return Ok(LoopKind::Native),
    };
    Err(Error::setting("root", reason))
}

/// Fails if any of `keys` has been changed from its default.
fn refuse(settings: &Settings, keys: &[&str], reason: &str) -> Result<(), Error> {
    let defaults = Settings::default().entries();
    let is_refused = |entry: &(String, Vec<OsString>)| keys.contains(&&*entry.0) && !defaults.contains(entry);
    let refused = settings.entries().into_iter().find(is_refused);
    refused.map_or(Ok(()), |(key, _)| Err(Error::setting(&key, reason)))
}
