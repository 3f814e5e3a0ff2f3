//! Where logs go, and in what form.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::value::{Item, read};

const SYSLOG_SOCKET: &str = "/dev/log";

/// The form of log lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LogFormat {
    /// For people.
    #[default]
    Text,
    /// One JSON object on each line.
    Json,
}

impl Item for LogFormat {
    fn parse(text: &OsStr) -> Result<Self, String> {
        read(text, "text or json", |text| {
            [Self::Text, Self::Json].into_iter().find(|it| it.text().eq_ignore_ascii_case(text))
        })
    }

    fn text(&self) -> OsString {
        match self {
            Self::Text => "text".into(),
            Self::Json => "json".into(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LogTarget {
    Stdout,
    Stderr,
    /// The socket of a syslog daemon.
    Syslog(PathBuf),
    File(PathBuf),
}

impl Item for LogTarget {
    fn parse(text: &OsStr) -> Result<Self, String> {
        // The names in /dev and /proc are links, which are not followed.
        Ok(match text.to_ascii_lowercase().as_bytes() {
            b"-" | b"stdout" | b"/dev/stdout" | b"/dev/fd/1" | b"/proc/self/fd/1" => Self::Stdout,
            b"stderr" | b"/dev/stderr" | b"/dev/fd/2" | b"/proc/self/fd/2" => Self::Stderr,
            b"syslog" => Self::Syslog(SYSLOG_SOCKET.into()),
            _ => match text.as_bytes().strip_prefix(b"syslog:") {
                Some(socket) => Self::Syslog(PathBuf::parse(OsStr::from_bytes(socket))?),
                None => Self::File(PathBuf::parse(text)?),
            },
        })
    }

    fn text(&self) -> OsString {
        match self {
            Self::Stdout => "/dev/stdout".into(),
            Self::Stderr => "/dev/stderr".into(),
            Self::Syslog(socket) if socket == Path::new(SYSLOG_SOCKET) => "syslog".into(),
            Self::Syslog(socket) => [OsStr::new("syslog"), socket.as_os_str()].join(OsStr::new(":")),
            Self::File(path) => path.into(),
        }
    }

    fn resolve_from(&mut self, directory: &Path) {
        if let Self::Syslog(path) | Self::File(path) = self {
            path.resolve_from(directory);
        }
    }
}

impl std::fmt::Display for LogTarget {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.text().display().fmt(f)
    }
}
