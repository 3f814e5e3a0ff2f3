//! The control protocol: one line from the client, and one line back when the outcome is known.

use std::fmt;

use crate::logging::OneLine;

/// The longest command.
pub(crate) const LINE_LIMIT: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    Reload,
    Stop,
}

impl Command {
    pub(crate) fn parse(line: &[u8]) -> Result<Self, String> {
        match line.trim_ascii() {
            b"reload" => Ok(Self::Reload),
            b"stop" => Ok(Self::Stop),
            other => Err(format!("this manager has no command \"{}\"", other.escape_ascii())),
        }
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Reload => "reload",
            Self::Stop => "stop",
        })
    }
}

/// The outcome of a command, in words for the operator.
pub(crate) type Reply = Result<String, String>;

pub(crate) fn format_reply(reply: &Reply) -> String {
    match reply {
        Ok(text) => format!("ok {}\n", OneLine(text)),
        Err(text) => format!("error {}\n", OneLine(text)),
    }
}

pub(crate) fn parse_reply(line: &str) -> Option<Reply> {
    match line.strip_suffix('\n')?.split_once(' ')? {
        ("ok", text) => Some(Ok(text.into())),
        ("error", text) => Some(Err(text.into())),
        _ => None,
    }
}
