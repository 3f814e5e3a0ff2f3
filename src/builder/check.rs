//! `fcgi-pm check`: validating settings without starting a pool.

use std::os::unix::ffi::OsStrExt;

use super::ProcManager;
use super::programs::{check_cgi, check_program};
use crate::error::Error;
use crate::program::executable;
use crate::settings::{LoopKind, PeerFilter, Settings};

impl ProcManager {
    /// Checks the settings without starting anything, and returns the effective ones as TOML.
    ///
    /// ```
    /// use fcgi_pm::ProcManager;
    ///
    /// assert!(ProcManager::new().max_body(10 << 20).check()?.contains(r#"max-body = "10MiB""#));
    /// assert_eq!(ProcManager::new().threads(0).check().unwrap_err().exit_code(), 2);
    /// # Ok::<(), fcgi_pm::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The first wrong setting, with its file and line if it has them. A program or a root that is
    /// not there is one.
    pub fn check(mut self) -> Result<String, Error> {
        self.pending_help.iter().for_each(|help| help.show(&self.layers.base));
        crate::logging::builtin::start(None);
        let fpm = self.configure_php_fpm();
        self.layers.render(|settings| {
            check_any(settings)?;
            fpm.map_or(Ok(()), |fpm| {
                fpm.test(settings).map_err(|reason| Error::setting("fpm-config", reason))
            })
        })
    }
}

/// Checks settings as the command that they are meant for would.
fn check_any(settings: &Settings) -> Result<(), Error> {
    PeerFilter::new(settings)?;
    // The program may be left for the command line to name.
    let mut named = settings.clone();
    if named.program.is_empty() && named.root.is_empty() {
        named.program.push("program".into());
    }
    let is_for_cgi = !settings.root.is_empty()
        || settings.forward_stderr
        || settings.inherit_env
        || settings.ignore_client_abort;
    let kind = match settings.refuse_programs() {
        // Nothing here is about a program, so it may be for one that uses the library.
        Ok(()) => LoopKind::Native,
        Err(_) if is_for_cgi => check_cgi(&named)?,
        Err(_) => check_program(&named)?,
    };
    settings.validate_for(kind)?;
    #[cfg(feature = "http")]
    crate::gateway::check(settings)?;
    if settings.chroot.is_some() {
        return Ok(());
    }
    let directory = settings.chdir.clone().unwrap_or_default();
    let roots = settings.root.iter().map(|root| ("root", directory.join(root)));
    for (key, path) in settings.chdir.iter().map(|it| ("chdir", it.clone())).chain(roots) {
        std::fs::metadata(&path)
            .map_err(|error| Error::setting(key, format_args!("{}: {error}", path.display())))?;
    }
    let Some(program) = settings.program.first().filter(|_| !settings.is_php_fpm()) else { return Ok(()) };
    if program.as_bytes().contains(&b'/') {
        named.program[0] = directory.join(program).into();
    }
    executable::find(&named).map(drop).map_err(|reason| Error::setting("program", reason))
}
