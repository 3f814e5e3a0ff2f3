//! The control protocol: one line from the client, and one line back when the outcome is known.

use std::fmt;

use crate::logging::OneLine;

/// The longest command.
pub(crate) const LINE_LIMIT: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    Reload,
    Stop,
    Status,
    Scale(u32),
}

impl Command {
    pub(crate) fn parse(line: &[u8]) -> Result<Self, String> {
        let words: Vec<_> = str::from_utf8(line).unwrap_or_default().split_whitespace().collect();
        match words[..] {
            ["reload"] => Ok(Self::Reload),
            ["stop"] => Ok(Self::Stop),
            ["status"] => Ok(Self::Status),
            ["scale", count] => {
                count.parse().map(Self::Scale).map_err(|_| "scale takes a number of workers".into())
            }
            _ => Err(format!("this manager has no command \"{}\"", line.trim_ascii().escape_ascii())),
        }
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Reload => f.write_str("reload"),
            Self::Stop => f.write_str("stop"),
            Self::Status => f.write_str("status"),
            Self::Scale(workers) => write!(f, "scale {workers}"),
        }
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
