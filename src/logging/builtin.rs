//! The logger that comes with the flags.

use std::io::Write;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use super::{LOGGER_IS_OURS, OneLine, Speaker};

/// Logs to standard error, filtered by `RUST_LOG`, unless the program has a logger already.
pub(crate) fn install() {
    let installed = env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("info"))
        .format(|line, record| {
            let time = humantime::format_rfc3339_millis(SystemTime::now());
            writeln!(line, "{time} {:<5} {Speaker}: {}", record.level(), OneLine(record.args()))
        })
        .try_init();
    LOGGER_IS_OURS.fetch_or(installed.is_ok(), Ordering::Relaxed);
}
