//! The logger that comes with the flags. In a pool it hands its lines to the manager, which writes
//! them all, so that none is torn by another's.

use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::Ordering;

use log::{Level, LevelFilter, Log, Metadata, Record};
use nix::sys::stat::{FileStat, SFlag, fstat};

use super::format::{Line, MESSAGE_LIMIT};
use super::{IS_BUILTIN, LineSink};
use crate::process::Process;
use crate::settings::{LogFormat, Settings};
use crate::sys::signal;

static OUTLET: OnceLock<LineSink> = OnceLock::new();
static FORMAT: OnceLock<LogFormat> = OnceLock::new();

struct Logger {
    /// Only its filter is used.
    #[cfg(feature = "cli")]
    filter: env_logger::Logger,
}

/// Installs the logger, unless the program has one already.
pub(crate) fn install() {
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
    if log::set_boxed_logger(Box::new(logger)).is_ok() {
        // Whatever the filter, the reason why a pool cannot start is told.
        log::set_max_level(level.max(LevelFilter::Error));
        IS_BUILTIN.store(true, Ordering::Relaxed);
    }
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

pub(crate) fn set_format(format: LogFormat) {
    FORMAT.get_or_init(|| format);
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
