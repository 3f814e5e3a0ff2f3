//! The logger that comes with the flags. In a pool it hands its lines to the manager, which writes
//! them all, so that none is torn by another's.

use std::fmt;
use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, LevelFilter, Log, Metadata, Record};
use nix::sys::stat::{FileStat, SFlag, fstat};

use super::format::{Line, MESSAGE_LIMIT};
use super::{IS_BUILTIN, LineSink};
use crate::process::Process;
use crate::settings::{LogFormat, Settings};
use crate::sys::signal;

static OUTLET: OnceLock<LineSink> = OnceLock::new();
static LOGGER: OnceLock<(LevelFilter, Logger)> = OnceLock::new();
static IS_REQUESTED: AtomicBool = AtomicBool::new(false);
static FORMAT: OnceLock<LogFormat> = OnceLock::new();

struct Logger {
    /// Only its filter is used.
    #[cfg(feature = "cli")]
    filter: env_logger::Logger,
}

/// Asks for the logger. It is installed only by [`start`], since a program that installs its own after that
/// would fail, and `tracing-subscriber` would panic.
#[cfg(feature = "cli")]
pub(crate) fn request() {
    IS_REQUESTED.fetch_or(log::max_level() == LevelFilter::Off, Ordering::Relaxed);
}

/// Installs the logger if it was asked for or the settings need it, unless the program has one.
pub(crate) fn start(settings: Option<&Settings>) {
    if let Some(settings) = settings {
        FORMAT.get_or_init(|| settings.log_format);
    }
    let is_needed = settings.is_some_and(|it| it.log_file.is_some() || it.log_format != LogFormat::Text);
    let is_requested = IS_REQUESTED.load(Ordering::Relaxed);
    if !is_needed && !is_requested {
        return;
    }
    let (level, logger) = LOGGER.get_or_init(new_logger);
    if log::set_logger(logger).is_ok() {
        // Whatever the filter, the reason why a pool cannot start is logged.
        log::set_max_level(LevelFilter::Error.max(*level));
        IS_BUILTIN.store(true, Ordering::Relaxed);
    } else if is_needed && is_requested {
        // What the program's logger prints reaches a log file as mere output, with no level. So the pool's own
        // lines keep to this logger, which the flags had asked for before the program installed one.
        IS_BUILTIN.store(true, Ordering::Relaxed);
    }
}

/// Logs one of the pool's own lines, whichever logger is the global one.
pub(super) fn log(level: Level, message: fmt::Arguments<'_>) {
    if let Some((_, logger)) = LOGGER.get() {
        logger.log(&Record::builder().target("fcgi_pm").level(level).args(message).build());
    }
}

fn new_logger() -> (LevelFilter, Logger) {
    #[cfg(feature = "cli")]
    let (level, logger) = {
        let filters = std::env::var("RUST_LOG").unwrap_or_default();
        // `RUST_LOG=app=debug` asks for more of the application, and not for a silent pool.
        let filter =
            env_logger::Builder::new().filter_level(LevelFilter::Info).parse_filters(&filters).build();
        (filter.filter(), Logger { filter })
    };
    #[cfg(not(feature = "cli"))]
    let (level, logger) = (LevelFilter::Info, Logger {});
    (level, logger)
}

/// Whether each process can write its own lines: a write to a regular file is whole and waits for
/// no reader, and the line is there before whatever the process does next.
pub(crate) fn needs_no_manager(settings: &Settings) -> bool {
    let is_file = |stat: FileStat| SFlag::from_bits_truncate(stat.st_mode) & SFlag::S_IFMT == SFlag::S_IFREG;
    // A limit on file size then fails the write, and not the process.
    settings.log_file.is_none()
        && fstat(std::io::stderr()).is_ok_and(is_file)
        && signal::set_noop_handler(nix::libc::SIGXFSZ).is_ok()
}

pub(crate) fn set_outlet(outlet: impl Fn(Level, &str) -> bool + Send + Sync + 'static) {
    OUTLET.get_or_init(|| Box::new(outlet));
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        #[cfg(feature = "cli")]
        return self.filter.enabled(metadata)
            || metadata.level() == Level::Error && metadata.target() == "fcgi_pm";
        #[cfg(not(feature = "cli"))]
        return metadata.level() <= Level::Info;
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let mut message = record.args().to_string();
        if let Some(end) = (MESSAGE_LIMIT..message.len()).find(|&at| message.is_char_boundary(at)) {
            message.replace_range(end.., "…");
        }
        if !OUTLET.get().is_some_and(|outlet| outlet(record.level(), &message)) {
            let (role, pid) = (&Process::current().role(), std::process::id());
            let line = Line { level: record.level(), role, pid, message: &message };
            let format = FORMAT.get().copied().unwrap_or(LogFormat::Text);
            let _ = std::io::stderr().write_all(line.render(format).as_bytes());
        }
    }

    fn flush(&self) {}
}
