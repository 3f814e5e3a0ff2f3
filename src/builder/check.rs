//! `fcgi-pm check`: validating settings without starting a pool.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::ProcManager;
use super::programs::{check_cgi, check_program};
use crate::error::Error;
use crate::host;
use crate::ipc::MAX_LISTENERS;
use crate::logging::log_at;
use crate::program::executable;
use crate::settings::{Address, Endpoint, LogTarget, LoopKind, PeerFilter, Settings};

/// Where a service manager makes a pool's directories, only as it starts the pool.
const SERVICE_DIRECTORIES: [&str; 4] = ["/run", "/var/run", "/var/log", "/var/lib"];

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
            let key = if settings.fpm_config.is_some() { "fpm-config" } else { "php-fpm" };
            fpm.map_or(Ok(()), |fpm| fpm.test(settings).map_err(|reason| Error::setting(key, reason)))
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
    check_listeners(settings, kind)?;
    check_created_files(settings)?;
    host::check(settings)?;
    #[cfg(feature = "http")]
    crate::gateway::check(settings)?;
    if let Some(root) = &settings.chroot {
        // Such a directory is often mounted only for the start.
        if !root.is_dir() {
            log_at!(
                Warn,
                "there is no directory {} for chroot; it must exist when the pool starts",
                root.display()
            );
        }
        return Ok(());
    }
    settings.chdir.iter().try_for_each(|directory| check_directory("chdir", directory))?;
    let directory = settings.chdir.clone().unwrap_or_default();
    for path in settings.root.iter().map(|root| directory.join(root)) {
        std::fs::metadata(&path)
            .map_err(|error| Error::setting("root", format_args!("{}: {error}", path.display())))?;
    }
    let Some(program) = settings.program.first().filter(|_| !settings.is_php_fpm()) else { return Ok(()) };
    if program.as_bytes().contains(&b'/') {
        named.program[0] = directory.join(program).into();
    }
    executable::find(&named).map(drop).map_err(|reason| Error::setting("program", reason))
}

fn check_directory(key: &str, path: &Path) -> Result<(), Error> {
    // The dot makes any other file an error.
    let found = std::fs::metadata(path.join("."));
    found.map(drop).map_err(|error| Error::setting(key, format_args!("{}: {error}", path.display())))
}

/// Checks that each address stands for a socket, and that there are not too many.
fn check_listeners(settings: &Settings, kind: LoopKind) -> Result<(), Error> {
    let control = settings.control.clone().map(|path| Address(Endpoint::File(path)));
    let others = [("status-listen", settings.status_listen.as_ref()), ("control", control.as_ref())];
    for (key, address) in settings.listen.iter().map(|address| ("listen", Some(address))).chain(others) {
        let Some(address) = address else { continue };
        let resolved = address.transport().resolve();
        resolved.map_err(|error| Error::setting(key, format_args!("{address}: {error}")))?;
    }
    let count = settings.listen.iter().filter(|address| !address.is_web()).count();
    let max = if kind == LoopKind::Foreign { 1 } else { MAX_LISTENERS };
    if count > max {
        let reason = format_args!("{count} sockets are given, and this program supports at most {max}");
        return Err(Error::setting("listen", reason));
    }
    Ok(())
}

/// Checks that each socket, log and pid file has a directory to be created in.
fn check_created_files(settings: &Settings) -> Result<(), Error> {
    let socket = |address: &Address| match &address.0 {
        Endpoint::File(path) => Some(path.clone()),
        _ => None,
    };
    let log = |target: &Option<LogTarget>| match target {
        Some(LogTarget::File(path)) => Some(path.clone()),
        _ => None,
    };
    let files = settings.listen.iter().map(|address| ("listen", socket(address))).chain([
        ("status-listen", settings.status_listen.as_ref().and_then(socket)),
        ("control", settings.control.clone()),
        ("pid-file", settings.pid_file.clone()),
        ("log-file", log(&settings.log_file)),
        ("access-log", log(&settings.access_log)),
    ]);
    for target in settings.log_file.iter().chain(&settings.access_log) {
        if let LogTarget::Syslog(socket) = target
            && !socket.exists()
        {
            log_at!(
                Warn,
                "there is no syslog socket {}; it must exist when the pool starts",
                socket.display()
            );
        }
    }
    for (key, path) in files.filter_map(|(key, path)| Some((key, path?))) {
        if path.is_dir() {
            return Err(Error::setting(key, format_args!("{} is a directory", path.display())));
        }
        if !SERVICE_DIRECTORIES.iter().any(|directory| path.starts_with(directory)) {
            check_directory(key, path.parent().unwrap_or(&path))?;
        }
    }
    Ok(())
}
