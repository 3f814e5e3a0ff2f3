//! `fcgi-pm php`: the system's PHP-FPM as the shared program.
//!
//! PHP-FPM is given the user's own directives, less those for the jobs that the pool takes over. Its master
//! stays root if the pool was started as root, so its logs, slow log and `chroot` work as they did.

mod binary;
mod config_file;
mod defaults;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod monitoring;

use std::ffi::OsString;
use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use nix::unistd::Uid;

use self::config_file::{Directive, PoolConfig};
use crate::error::Error;
use crate::logging::log_at;
use crate::process::Process;
use crate::settings::{Layers, Settings};
use crate::sys::{process, shared_memory};

/// The pool's `listen` value. PHP-FPM takes the socket from a descriptor, and unlinks this name at its exit.
const SOCKET_NAME: &str = "/proc/fcgi-pm.sock";
/// How much of what PHP-FPM says in a test is read.
const OUTPUT_LIMIT: u64 = 1 << 20;

/// One generation's PHP-FPM: its binary and its configuration, as they were when the generation started.
pub(crate) struct Fpm {
    /// The binary, and then the user's arguments for it.
    pub(crate) command: Vec<OsString>,
    config: PoolConfig,
    /// Whether it has a slow log or an access log.
    pub(crate) logs_times: bool,
    /// Whether the request timeout goes on after `fastcgi_finish_request()`.
    pub(crate) times_finished_requests: bool,
    status_path: Option<String>,
    ping_path: Option<String>,
}

impl Fpm {
    /// If the settings ask for PHP-FPM, finds it, reads its configuration, and makes that the defaults.
    pub(crate) fn configure(layers: &mut Layers) -> Result<Option<Self>, Error> {
        let settings = layers.merge()?;
        if !settings.is_php_fpm() {
            return Ok(None);
        }
        let command = binary::command(&settings).map_err(|reason| Error::setting("program", reason))?;
        // PHP-FPM takes relative paths from its installation prefix, as in `/usr/local` for `/usr/local/sbin`.
        let prefix = PathBuf::from(&command[0]).ancestors().nth(2).unwrap_or("/".as_ref()).to_owned();
        let config = match (&settings.fpm_config, &settings.pool) {
            (Some(file), pool) => PoolConfig::read(file, pool.as_deref(), &prefix)?,
            (None, Some(_)) => {
                return Err(Error::setting("pool", "it selects a PHP-FPM pool, so it needs --fpm-config"));
            }
            (None, None) => PoolConfig::empty(),
        };
        defaults::apply(&config, &prefix, &settings, &mut layers.base)?;
        let has_slow_log = config.get("request_slowlog_timeout").is_some_and(|it| !it.value.starts_with('0'));
        let path = |key| config.get(key).map(|it| it.value.clone()).filter(|path| !path.is_empty());
        Ok(Some(Self {
            command,
            status_path: path("pm.status_path"),
            ping_path: path("ping.path"),
            logs_times: has_slow_log || config.get("access.log").is_some_and(|it| !it.value.is_empty()),
            times_finished_requests: config
                .get("request_terminate_timeout_track_finished")
                .is_some_and(Directive::is_on),
            config,
        }))
    }

    /// Has PHP-FPM test its configuration and php.ini, and names the directives that are not honoured.
    ///
    /// PHP starts with a php.ini that it cannot parse, and ignores the rest of the file. So that is an error
    /// only where nothing is lost by refusing: in a check, and in a reload.
    pub(crate) fn test(&self, settings: &Settings) -> Result<(), String> {
        defaults::log_unused(&self.config);
        let (text, origins) = self.render(settings, settings.max_concurrency(), Purpose::Test);
        let run = || {
            let (config, (mut errors, stderr)) = (config_in_memory(&text)?, io::pipe()?);
            let mut command = Command::new(&self.command[0]);
            command.args(&self.command[1..]).args(arguments(config.as_raw_fd())).arg("--test");
            command
                .envs(settings.variables())
                .stdin(Stdio::null())
                .stdout(stderr.try_clone()?)
                .stderr(stderr);
            let pid = process::spawn_tied(command, Some(config.as_fd()))?;
            let mut messages = Vec::new();
            (&mut errors).take(OUTPUT_LIMIT).read_to_end(&mut messages)?;
            drop(errors);
            io::Result::Ok((process::reap(pid).is_none_or(|status| status.success()), messages))
        };
        let binary = self.command[0].display();
        let (has_passed, messages) = run().map_err(|error| format!("cannot run {binary}: {error}"))?;
        let messages = String::from_utf8_lossy(&messages);
        if !has_passed {
            let error =
                messages.lines().find_map(|line| line.split_once("ERROR: ").or(line.split_once("ALERT: ")));
            let error = error.map_or(messages.trim(), |(_, error)| error);
            return Err(format!("{binary} rejects its configuration: {}", with_origin(error, &origins)));
        }
        match messages.lines().find_map(|line| line.find("syntax error").map(|at| &line[at..])) {
            Some(error) if Process::current().generation() == 1 => {
                log_at!(Warn, "PHP ignores the rest of a file: {error}")
            }
            Some(error) => return Err(format!("PHP cannot read its settings: {error}")),
            None => {}
        }
        Ok(())
    }

    /// Prepares an instance that takes `concurrency` requests at once from `listener`.
    pub(crate) fn prepare(
        &self,
        settings: &Settings,
        concurrency: u32,
        listener: RawFd,
    ) -> io::Result<Invocation> {
        let config = config_in_memory(&self.render(settings, concurrency, Purpose::Run).0)?;
        Ok(Invocation {
            command: self.command.iter().cloned().chain(arguments(config.as_raw_fd())).collect(),
            variable: ("FPM_SOCKETS".into(), format!("{SOCKET_NAME}={listener}").into()),
            config,
        })
    }

    /// Returns the text, and for each of its lines the user's directive that it is, if any.
    fn render(
        &self,
        settings: &Settings,
        concurrency: u32,
        purpose: Purpose,
    ) -> (String, Vec<Option<&Directive>>) {
        let (mut text, mut origins) = (String::new(), Vec::new());
        let mut add = |lines: &str, origin| {
            let _ = writeln!(text, "{lines}");
            origins.extend(lines.lines().map(|_| origin));
        };
        // Of two values the later one counts, so our defaults come first and our overrides last.
        add("[global]\nerror_log = /proc/self/fd/2\nlog_level = warning", None);
        for directive in self.config.global.iter().filter(|it| defaults::is_passed_on(it)) {
            add(&directive.line, Some(directive));
        }
        add(&format!("process_control_timeout = {}", (settings.die_timeout.as_secs() / 2).max(1)), None);
        if purpose == Purpose::Test {
            add("error_log = /dev/null", None);
        }
        add(&format!("[{}]", self.config.name), None);
        for directive in self.config.pool.iter().filter(|it| defaults::is_passed_on(it)) {
            add(&directive.line, Some(directive));
        }
        add(&format!("listen = {SOCKET_NAME}\nlisten.backlog = 4096"), None);
        if settings.is_elastic() {
            // The workers limit the children. The spare ones serve while others are being replaced.
            let children = concurrency + concurrency / 4 + 1;
            add(&format!("pm = ondemand\npm.max_children = {children}\npm.process_idle_timeout = 2"), None);
        } else {
            add(&format!("pm = static\npm.max_children = {concurrency}"), None);
        }
        if Uid::effective().is_root() {
            let user = settings.user.as_ref().map_or("0", |user| &user.name);
            add(
                &format!("user = {user}\ngroup = {}", settings.primary_group().map_or(0, |it| it.as_raw())),
                None,
            );
        }
        // PHP-FPM clears its children's environment, and takes `$NAME` from its own.
        for (name, _) in settings.variables() {
            add(&format!("env[{0}] = ${0}", name.display()), None);
        }
        (text, origins)
    }
}

/// What one start of PHP-FPM needs.
pub(crate) struct Invocation {
    pub(crate) command: Vec<OsString>,
    pub(crate) variable: (OsString, OsString),
    /// PHP-FPM must inherit this descriptor.
    pub(crate) config: File,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Test,
    Run,
}

fn arguments(config: RawFd) -> [OsString; 4] {
    let config = format!("/proc/self/fd/{config}");
    ["--nodaemonize", "--allow-to-run-as-root", "--fpm-config", &config].map(OsString::from)
}

fn config_in_memory(text: &str) -> io::Result<File> {
    let mut file = shared_memory::memory_file("php-fpm.conf")?;
    file.write_all(text.as_bytes()).map(|()| file)
}

/// Replaces the place in `[/proc/self/fd/5:7] unknown entry` by the file and line that the user wrote.
fn with_origin(error: &str, origins: &[Option<&Directive>]) -> String {
    let locate = || {
        let (place, rest) = error.strip_prefix("[/proc/self/fd/")?.split_once(':')?.1.split_once("] ")?;
        let directive = (*origins.get(place.parse::<usize>().ok()?.checked_sub(1)?)?)?;
        Some(format!("{}, line {}: {rest}", directive.file.display(), directive.number))
    };
    locate().unwrap_or_else(|| error.into())
}
