//! Log lines: one line each, with the role and pid of the process that wrote it.

pub(crate) mod builtin;
pub(crate) mod format;
pub(crate) mod lines;

use std::fmt::{self, Display, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::process::Process;

/// Set when the installed logger adds role and pid and escapes by itself.
static IS_BUILTIN: AtomicBool = AtomicBool::new(false);
static APPLICATION_QUEUE: OnceLock<LineSink> = OnceLock::new();

/// Sends a line to the manager's log, or returns false if the manager is gone.
type LineSink = Box<dyn Fn(log::Level, &str) -> bool + Send + Sync>;

/// Logs a line at a `log::Level`, as in `log_at!(Warn, "{count} left")`.
macro_rules! log_at {
    ($level:ident, $($message:tt)+) => {
        $crate::logging::emit(log::Level::$level, format_args!($($message)+))
    };
}
pub(crate) use log_at;

pub(crate) fn emit(level: log::Level, message: fmt::Arguments<'_>) {
    if is_builtin() {
        builtin::log(level, message);
    } else if level <= log::max_level().max(log::LevelFilter::Error) {
        let line = format!("{}[{}]: {}", Process::current().role(), std::process::id(), OneLine(message));
        if !APPLICATION_QUEUE.get().is_some_and(|queue| queue(level, &line)) {
            log_to_application(level, &line);
        }
    }
}

/// Gives a line to the program's own logger, for as long as that takes.
pub(crate) fn log_to_application(level: log::Level, line: &str) {
    if log::max_level() != log::LevelFilter::Off {
        log::log!(target: "fcgi_pm", level, "{line}");
    } else if level == log::Level::Error {
        // With no logger at all, a pool that cannot start must still say why.
        let _ = std::io::Write::write_all(&mut std::io::stderr(), format!("{line}\n").as_bytes());
    }
}

/// Routes the lines for the program's own logger through `queue`, since a manager must not wait for that
/// logger.
pub(crate) fn set_application_queue(queue: impl Fn(log::Level, &str) -> bool + Send + Sync + 'static) {
    APPLICATION_QUEUE.get_or_init(|| Box::new(queue));
}

/// Whether lines pass through [`builtin`], and so through the manager.
pub(crate) fn is_builtin() -> bool {
    IS_BUILTIN.load(Ordering::Relaxed)
}

/// Shows its content with line breaks, terminal escapes and other control characters escaped.
pub(crate) struct OneLine<T>(pub(crate) T);

impl<T: Display> Display for OneLine<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        struct Escaping<'a, 'b>(&'a mut fmt::Formatter<'b>);

        impl Write for Escaping<'_, '_> {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                for piece in text.split_inclusive(needs_escape) {
                    let mut characters = piece.chars();
                    match characters.next_back() {
                        Some(last) if needs_escape(last) => {
                            write!(self.0, "{}{}", characters.as_str(), last.escape_default())?
                        }
                        _ => self.0.write_str(piece)?,
                    }
                }
                Ok(())
            }
        }

        write!(Escaping(f), "{}", self.0)
    }
}

/// Unicode's line separators and direction overrides deceive as well as a newline.
fn needs_escape(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::OneLine;

    #[test]
    fn control_characters_are_escaped_and_other_text_is_kept() {
        let line = OneLine("é\r\nforged \u{1b}[31m \u{202e}").to_string();
        assert_eq!(line, r"é\r\nforged \u{1b}[31m \u{202e}");
    }
}
