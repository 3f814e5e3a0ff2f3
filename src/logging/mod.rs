//! Log lines: one line each, with the role and pid of the process that wrote it.

pub(crate) mod builtin;
pub(crate) mod format;

use std::fmt::{self, Display, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use crate::process::Process;

/// Set when the installed logger adds role and pid and escapes by itself.
static LOGGER_IS_OURS: AtomicBool = AtomicBool::new(false);

/// Logs a line at a `log::Level`, as in `say!(Warn, "{count} left")`.
macro_rules! say {
    ($level:ident, $($message:tt)+) => {
        $crate::logging::emit(log::Level::$level, format_args!($($message)+))
    };
}
pub(crate) use say;

pub(crate) fn emit(level: log::Level, message: fmt::Arguments<'_>) {
    if is_builtin() {
        log::log!(target: "fcgi_pm", level, "{message}");
    } else if log::max_level() != log::LevelFilter::Off {
        log::log!(target: "fcgi_pm", level, "{Speaker}: {}", OneLine(message));
    } else if level == log::Level::Error {
        // With no logger at all, a pool that cannot start must still say why.
        let line = format!("{Speaker}: {}\n", OneLine(message));
        let _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
    }
}

/// Whether lines pass through [`builtin`], and so through the manager.
pub(crate) fn is_builtin() -> bool {
    LOGGER_IS_OURS.load(Ordering::Relaxed)
}

/// This process, as in `worker[4711]`.
struct Speaker;

impl Display for Speaker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}[{}]", Process::current().role(), std::process::id())
    }
}

/// Shows its content with line breaks, terminal escapes and other control characters escaped.
pub(crate) struct OneLine<T>(pub(crate) T);

impl<T: Display> Display for OneLine<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        struct Escaping<'a, 'b>(&'a mut fmt::Formatter<'b>);

        impl Write for Escaping<'_, '_> {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                // Unicode's line separators and direction overrides deceive as well as a newline.
                let deceives = |c: char| {
                    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
                };
                for piece in text.split_inclusive(deceives) {
                    let mut characters = piece.chars();
                    match characters.next_back() {
                        Some(last) if deceives(last) => {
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

#[cfg(test)]
mod tests {
    use super::OneLine;

    #[test]
    fn control_characters_are_escaped_and_other_text_is_kept() {
        let line = OneLine("é\r\nforged \u{1b}[31m \u{202e}").to_string();
        assert_eq!(line, r"é\r\nforged \u{1b}[31m \u{202e}");
    }
}
