//! `fcgi-pm run` and `fcgi-pm cgi`: starting a pool of other programs.

use std::ffi::OsString;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use super::ProcManager;
use crate::child::ChildContext;
use crate::error::{BoxError, Error};
use crate::program::executable::{self, Executable};
use crate::program::php::Fpm;
use crate::program::shared::{self, Rendezvous, SharedRelay};
use crate::program::{Cgi, DedicatedRelay, Launcher, direct, hand_over_output, ready_request};
use crate::settings::{LoopKind, Settings};
use crate::{hooks, worker};

/// # Other programs
impl ProcManager {
    /// Starts a pool of the FastCGI program that [`program`](Self::program) names, and returns in
    /// each worker that is done. This is `fcgi-pm run`.
    ///
    /// Each worker runs one instance of the program, with a private listener on its descriptor 0, and
    /// relays requests to it. With [`shared`](Self::shared) or [`php_fpm`](Self::php_fpm), one instance serves
    /// all workers. With [`direct`](Self::direct) the instances get the public socket instead.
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
        let fpm = self.configure_php_fpm().map(Arc::new);
        let generation = Arc::new(Generation { fpm, ..Generation::default() });
        let (preload, in_template) = (self.hooks.preload.take(), generation.clone());
        self.hooks.preload = Some(Box::new(move |process| {
            hooks::contain(|| preload.map_or(Ok(()), |hook| hook(process)))?;
            in_template.prepare()
        }));
        let in_supervisor = generation.clone();
        self.hooks.supervisor = Some(Box::new(move |context| in_supervisor.supervise(context)));
        let context = self.launch(|settings| {
            let kind = check_program(settings)?;
            generation.settings.get_or_init(|| settings.clone());
            Ok(kind)
        })?;
        let served = if context.settings.direct {
            direct::run(context, |settings| Ok(generation.launcher(settings)?))
        } else if let Some(rendezvous) = generation.rendezvous.get() {
            worker::serve(context, |context| {
                SharedRelay::start(context, rendezvous.clone(), &generation.launcher(&context.settings)?)
            })
        } else {
            let is_one_shot = generation.settings.get().is_some_and(|settings| settings.fork_per_request);
            worker::serve(context, |context| {
                DedicatedRelay::start(generation.launcher(&context.settings)?, context.slot, is_one_shot)
            })
        };
        hand_over_output();
        served
    }

    /// An error is kept for the start, which in a reload must send it to the manager.
    pub(super) fn configure_php_fpm(&mut self) -> Option<Fpm> {
        Fpm::configure(&mut self.layers).map_err(|error| self.layers.error.get_or_insert(error)).ok()?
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
        let served =
            worker::serve(self.launch(check_cgi)?, |context| Cgi::new(&context.settings, context.slot));
        hand_over_output();
        served
    }
}

/// What the processes of one generation share of its program.
#[derive(Default)]
struct Generation {
    fpm: Option<Arc<Fpm>>,
    settings: OnceLock<Settings>,
    executable: OnceLock<Result<Arc<Executable>, String>>,
    rendezvous: OnceLock<Arc<Rendezvous>>,
}

impl Generation {
    /// Runs in the template. The file is pinned there, so that all its children run the same one.
    fn prepare(&self) -> Result<(), BoxError> {
        let Some(settings) = self.settings.get() else { return Ok(()) };
        let find = || match &self.fpm {
            Some(fpm) => Ok(fpm.command[0].clone().into()),
            None => executable::find(settings),
        };
        self.executable.get_or_init(|| find().and_then(Executable::pin).map(Arc::new));
        if settings.is_shared() {
            let rendezvous = Rendezvous::new()?;
            self.rendezvous.get_or_init(|| Arc::new(rendezvous));
        }
        Ok(())
    }

    fn launcher(&self, settings: &Settings) -> Result<Launcher, String> {
        let executable = self.executable.get().ok_or("there is no program to run")?.clone()?;
        Ok(Launcher::new(executable, self.fpm.clone(), settings))
    }

    fn supervise(&self, context: &ChildContext) {
        if let Some(rendezvous) = self.rendezvous.get() {
            shared::run_supervisor(context, rendezvous, self.launcher(&context.settings));
        }
    }
}

pub(super) fn check_program(settings: &Settings) -> Result<LoopKind, Error> {
    if settings.program.is_empty() && !settings.is_php_fpm() {
        return Err(Error::setting("program", "none is given; name it last, as in `run -- php-cgi`"));
    }
    if let Some(path) = settings.ready_path.iter().find(|path| ready_request::split(path).is_none()) {
        let reason = format_args!("{path:?} does not start with a slash, and is no http:// or https:// URL");
        return Err(Error::setting("ready-path", reason));
    }
    if settings.is_php_fpm() {
        refuse(settings, &["chroot"], "for PHP-FPM, write `chroot` in the pool's file")?;
    } else {
        refuse(settings, &["pool"], "it selects a PHP-FPM pool, so it needs --fpm-config")?;
    }
    let name = settings.program.first().and_then(|program| Path::new(program).file_name());
    let is_given_a_socket = settings.is_php_fpm() || settings.env.iter().any(|it| it.name == "FPM_SOCKETS");
    if name.is_some_and(|name| name.as_encoded_bytes().starts_with(b"php-fpm")) && !is_given_a_socket {
        return Err(Error::setting(
            "program",
            "PHP-FPM would listen on its own address; run it with `fcgi-pm php`",
        ));
    }
    if settings.is_shared() {
        refuse(settings, &["direct", "fork-per-request"], "it cannot be used with --shared or PHP-FPM")?;
    }
    refuse(
        settings,
        &["root", "forward-stderr", "inherit-env", "ignore-client-abort"],
        "it is for CGI scripts",
    )?;
    if !settings.direct {
        return Ok(LoopKind::Native);
    }
    let reason = "with direct the program accepts connections itself, and the pool sees no request; \
                  remove one of the two";
    refuse(settings, direct::RELAY_ONLY_SETTINGS, reason).map(|()| LoopKind::Foreign)
}

pub(super) fn check_cgi(settings: &Settings) -> Result<LoopKind, Error> {
    refuse(
        settings,
        &[
            "direct",
            "ready-path",
            "stop-signal",
            "restart-from-disk",
            "shared",
            "php-fpm",
            "fpm-config",
            "pool",
        ],
        "it is for FastCGI programs",
    )?;
    let reason = match (settings.program.is_empty(), settings.root.is_empty()) {
        (true, true) => {
            "without one, a request could run any file; give --root DIR, or one script after `--`"
        }
        (false, false) => "a fixed script serves every request; give either --root or a script",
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
