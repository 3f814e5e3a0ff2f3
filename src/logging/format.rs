//! The form of log lines.

use std::fmt::Display;
use std::time::{Duration, SystemTime};

use log::Level;
use serde::Serialize;

use super::{OneLine, needs_escape};
use crate::settings::LogFormat;

/// The longest message; the rest of a longer one is left out.
pub(crate) const MESSAGE_LIMIT: usize = 96 * 1024;

/// One line of the main log.
pub(crate) struct Line<'a> {
    pub(crate) level: Level,
    pub(crate) role: &'a dyn Display,
    pub(crate) pid: u32,
    pub(crate) message: &'a str,
}

/// One line of the access log.
#[derive(Serialize)]
pub(crate) struct Access<'a> {
    pub(crate) pid: u32,
    pub(crate) client: &'a str,
    pub(crate) method: &'a str,
    pub(crate) uri: &'a str,
    pub(crate) status: u32,
    pub(crate) bytes: u64,
    #[serde(serialize_with = "seconds")]
    pub(crate) seconds: Duration,
}

impl Line<'_> {
    pub(crate) fn render(&self, format: LogFormat) -> String {
        #[derive(Serialize)]
        struct Fields<'a> {
            level: String,
            role: String,
            pid: u32,
            message: &'a str,
        }

        let &Self { level, role, pid, message } = self;
        match format {
            LogFormat::Text => format!("{} {level:<5} {role}[{pid}]: {}\n", now(), OneLine(message)),
            LogFormat::Json => {
                json(&Fields { level: level.as_str().to_lowercase(), role: role.to_string(), pid, message })
            }
        }
    }
}

impl Access<'_> {
    pub(crate) fn render(&self, format: LogFormat) -> String {
        let &Self { pid, client, method, uri, status, bytes, seconds } = self;
        // No field can end its quotes or, unquoted, hold a space.
        let word = |text: &str| match text {
            "" => "-".into(),
            _ => text.as_bytes().escape_ascii().to_string().replace(' ', "\\x20"),
        };
        let (client, method, uri, seconds) = (word(client), word(method), word(uri), seconds.as_secs_f64());
        match format {
            LogFormat::Text => {
                format!("{} {client} \"{method} {uri}\" {status} {bytes} {seconds:.6}s pid={pid}\n", now())
            }
            LogFormat::Json => json(self),
        }
    }
}

/// A line of text without the time at its start, for syslog, which adds its own.
pub(crate) fn without_time(line: &str) -> &str {
    if line.starts_with('{') { line } else { line.split_once(' ').map_or(line, |(_, rest)| rest) }
}

fn json(fields: &impl Serialize) -> String {
    #[derive(Serialize)]
    struct Timed<T> {
        time: String,
        #[serde(flatten)]
        fields: T,
    }

    let line = serde_json::to_string(&Timed { time: now().to_string(), fields }).unwrap_or_default();
    if line.is_ascii() && !line.contains('\u{7f}') {
        return line + "\n";
    }
    // JSON allows the rest unescaped, but a terminal or a line splitter would act on them.
    let escaped = |c: char| if needs_escape(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    line.chars().map(escaped).collect::<String>() + "\n"
}

fn now() -> impl Display {
    // The formatter takes only the years from 1970 to 9999.
    let latest = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_millis(SystemTime::now().clamp(SystemTime::UNIX_EPOCH, latest))
}

fn seconds<S: serde::Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(time.as_micros() as f64 / 1e6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_from_a_request_stays_in_its_field() {
        let uri = "/a\" 200 1\n\u{1b}\u{85}";
        let seconds = Duration::from_millis(2);
        let access = Access { pid: 7, client: "", method: "GET", uri, status: 404, bytes: 5, seconds };
        let expected = "- \"GET /a\\\"\\x20200\\x201\\n\\x1b\\xc2\\x85\" 404 5 0.002000s pid=7\n";
        assert_eq!(without_time(&access.render(LogFormat::Text)), expected);
        let line = access.render(LogFormat::Json);
        assert_eq!(line.matches(needs_escape).count(), 1);
        assert_eq!(serde_json::from_str::<serde_json::Value>(&line).unwrap()["uri"], uri);
    }
}
