//! The kinds of value that settings have, to and from text.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::signal::Signal;

/// How many values a setting takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Arity {
    Switch,
    One,
    Many,
}

/// The type of a whole setting.
pub(crate) trait Value: Sized {
    const ARITY: Arity;
    fn from_texts(texts: &[OsString]) -> Result<Self, String>;
    fn texts(&self) -> Vec<OsString>;
    /// Makes relative paths start from `directory`.
    fn resolve_paths(&mut self, directory: &Path);
}

/// The type of a single value. `parse` reads back what `text` writes.
pub(crate) trait Item: Sized {
    const ARITY: Arity = Arity::One;
    fn parse(text: &OsStr) -> Result<Self, String>;
    fn text(&self) -> OsString;

    /// Makes a relative path start from `directory`.
    fn resolve_from(&mut self, _directory: &Path) {}

    /// The items in one text of a list.
    fn parse_list(text: &OsStr) -> Result<Vec<Self>, String> {
        Ok(vec![Self::parse(text)?])
    }
}

impl<T: Item> Value for T {
    const ARITY: Arity = <T as Item>::ARITY;

    fn from_texts(texts: &[OsString]) -> Result<Self, String> {
        Option::from_texts(texts)?.ok_or_else(|| "it needs a value".into())
    }

    fn texts(&self) -> Vec<OsString> {
        vec![self.text()]
    }

    fn resolve_paths(&mut self, directory: &Path) {
        self.resolve_from(directory);
    }
}

impl<T: Item> Value for Option<T> {
    const ARITY: Arity = Arity::One;

    fn from_texts(texts: &[OsString]) -> Result<Self, String> {
        match texts {
            [] => Ok(None),
            [text] => T::parse(text).map(Some),
            _ => Err("it takes one value, not a list".into()),
        }
    }

    fn texts(&self) -> Vec<OsString> {
        self.iter().map(T::text).collect()
    }

    fn resolve_paths(&mut self, directory: &Path) {
        self.iter_mut().for_each(|item| item.resolve_from(directory));
    }
}

impl<T: Item> Value for Vec<T> {
    const ARITY: Arity = Arity::Many;

    fn from_texts(texts: &[OsString]) -> Result<Self, String> {
        let lists: Result<Vec<_>, _> = texts.iter().map(|text| T::parse_list(text)).collect();
        Ok(lists?.into_iter().flatten().collect())
    }

    fn texts(&self) -> Vec<OsString> {
        self.iter().map(T::text).collect()
    }

    fn resolve_paths(&mut self, directory: &Path) {
        self.iter_mut().for_each(|item| item.resolve_from(directory));
    }
}

/// Reads trimmed text with `parse`, or says that it is not `expected`.
pub(super) fn read<T>(
    text: &OsStr,
    expected: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<T, String> {
    text.to_str().and_then(|text| parse(text.trim())).ok_or_else(|| format!("{text:?} is not {expected}"))
}

/// The items of a list that is written as one text, with commas, semicolons or spaces between them.
pub(super) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| matches!(c, ',' | ';') || c.is_whitespace()).filter(|word| !word.is_empty())
}

impl Item for bool {
    const ARITY: Arity = Arity::Switch;

    fn parse(text: &OsStr) -> Result<Self, String> {
        read(text, "true or false", |text| match &*text.to_ascii_lowercase() {
            "true" | "yes" | "on" | "1" => Some(true),
            "false" | "no" | "off" | "0" => Some(false),
            _ => None,
        })
    }

    fn text(&self) -> OsString {
        self.to_string().into()
    }
}

impl Item for u32 {
    fn parse(text: &OsStr) -> Result<Self, String> {
        read(text, "a whole number from 0 to 4294967295", |text| text.parse().ok())
    }

    fn text(&self) -> OsString {
        self.to_string().into()
    }
}

impl Item for PathBuf {
    fn parse(text: &OsStr) -> Result<Self, String> {
        if text.is_empty() { Err("the path is empty".into()) } else { Ok(text.into()) }
    }

    fn text(&self) -> OsString {
        self.into()
    }

    fn resolve_from(&mut self, directory: &Path) {
        *self = directory.join(&self);
    }
}

impl Item for OsString {
    fn parse(text: &OsStr) -> Result<Self, String> {
        if text.as_bytes().contains(&0) {
            return Err(format!("{text:?} contains a NUL byte"));
        }
        Ok(text.into())
    }

    fn text(&self) -> OsString {
        self.clone()
    }
}

impl Item for Signal {
    fn parse(text: &OsStr) -> Result<Self, String> {
        read(text, "a signal such as TERM, SIGQUIT or 10", |text| match text.parse::<i32>() {
            Ok(number) => number.try_into().ok(),
            Err(_) => format!("SIG{}", text.to_ascii_uppercase().trim_start_matches("SIG")).parse().ok(),
        })
    }

    fn text(&self) -> OsString {
        self.as_str().trim_start_matches("SIG").into()
    }
}

/// An environment variable.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Variable {
    pub(crate) name: OsString,
    pub(crate) value: OsString,
}

impl Item for Variable {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let mut parts = text.as_bytes().splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        let (Some(name), Some(value)) = (parts.next().filter(|name| !name.is_empty()), parts.next()) else {
            return Err(format!("{text:?} is not KEY=VALUE"));
        };
        if name.as_bytes().iter().any(u8::is_ascii_whitespace) {
            return Err(format!("{text:?} has a space in its name; write KEY=VALUE"));
        }
        Ok(Self { name: Item::parse(name)?, value: Item::parse(value)? })
    }

    fn text(&self) -> OsString {
        [self.name.as_os_str(), &self.value].join(OsStr::new("="))
    }
}

impl Item for Duration {
    fn parse(text: &OsStr) -> Result<Self, String> {
        read(text, "a duration such as 500ms, 30s or 2h", |text| match text.parse() {
            Ok(seconds) => Self::try_from_secs_f64(seconds).ok(),
            Err(_) => duration_with_units(text),
        })
    }

    fn text(&self) -> OsString {
        humantime::format_duration(*self).to_string().into()
    }
}

/// Reads a text such as `1m 30s`, one term at a time: humantime can panic when their sum overflows.
fn duration_with_units(text: &str) -> Option<Duration> {
    // To humantime a capital M is a month, and no other unit may be a capital.
    let text = text.to_ascii_lowercase();
    let terms =
        text.as_bytes().chunk_by(|byte, next| !byte.is_ascii_alphabetic() || next.is_ascii_alphabetic());
    let durations = terms.map(|term| humantime::parse_duration(str::from_utf8(term).ok()?).ok());
    durations.reduce(|sum, term| sum?.checked_add(term?))?
}

/// A number of bytes. `K`, `M` and `G` are powers of 1024, as in nginx and PHP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size(pub(crate) u64);

impl Size {
    /// The limit that this size stands for, where zero is none.
    pub(crate) fn limit(self) -> u64 {
        if self.0 == 0 { u64::MAX } else { self.0 }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut units = [(30, "GiB"), (20, "MiB"), (10, "KiB")].into_iter();
        match units.find(|&(shift, _)| self.0.trailing_zeros() >= shift) {
            _ if self.0 == 0 => f.write_str("0"),
            Some((shift, unit)) => write!(f, "{}{unit}", self.0 >> shift),
            None => write!(f, "{}B", self.0),
        }
    }
}

impl Item for Size {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let parser = parse_size::Config::new().with_binary();
        read(text, "a size such as 64KiB, 100M or 1G", |text| {
            // A fraction has lost its unit. It would be rounded to bytes, and perhaps to 0, which is no limit.
            let is_fraction = text.parse::<f64>().is_ok_and(|number| number.fract() != 0.0);
            // The parser can overflow as it rounds off the digits that a `u64` has no room for.
            let is_too_long = text.bytes().filter(u8::is_ascii_digit).count() > 20;
            if is_fraction || is_too_long { None } else { parser.parse_size(text).ok().map(Self) }
        })
    }

    fn text(&self) -> OsString {
        self.to_string().into()
    }
}

/// File permissions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mode(pub(crate) u32);

impl Item for Mode {
    fn parse(text: &OsStr) -> Result<Self, String> {
        read(text, "an octal mode such as 0660", |text| {
            let digits = text.strip_prefix("0o").unwrap_or(text);
            u32::from_str_radix(digits, 8).ok().filter(|&mode| mode <= 0o777).map(Self)
        })
    }

    fn text(&self) -> OsString {
        format!("{:04o}", self.0).into()
    }
}

/// How many words a task's period may have, as `1 hour 30 min` has four.
const MAX_PERIOD_WORDS: usize = 32;

/// A shell command to run every so often.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TaskCommand {
    pub(crate) every: Duration,
    pub(crate) command: String,
}

impl Item for TaskCommand {
    fn parse(text: &OsStr) -> Result<Self, String> {
        if text.to_str().is_some_and(is_cron_line) {
            return Err(format!("{text:?} is a cron line, and a task has a period, as in '1h ./clean-up'"));
        }
        read(text, "a period and a command, such as '5m ./clean-up'", |text| {
            let duration = |text: &str| Duration::parse(text.as_ref()).ok();
            let ends = text.match_indices(char::is_whitespace).map(|(at, _)| at).chain([text.len()]);
            let splits = ends.take(MAX_PERIOD_WORDS).map(|at| text.split_at(at));
            let (every, command) =
                splits.filter_map(|(period, rest)| Some((duration(period)?, rest))).last()?;
            // As in `1h 30 ./job`, a number there is a part of the period that lacks its unit.
            let is_command =
                duration(command.split_whitespace().next()?).is_none() && !command.contains('\0');
            (is_command && !every.is_zero()).then(|| Self { every, command: command.trim().into() })
        })
    }

    fn text(&self) -> OsString {
        let every = humantime::format_duration(self.every).to_string().replace(' ', "");
        format!("{every} {}", self.command).into()
    }
}

/// Whether the text starts with cron's minute, hour and day, or with a word such as `@daily`.
fn is_cron_line(text: &str) -> bool {
    let is_field = |word: &&str| word.bytes().all(|byte| byte.is_ascii_digit() || b"*/,-".contains(&byte));
    text.trim_start().starts_with('@') || text.split_whitespace().take(3).filter(is_field).count() == 3
}

/// What the manager does on HUP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnHup {
    /// Stop gracefully, as on TERM.
    #[default]
    Stop,
    /// Reload, as on USR2.
    Reload,
}

impl Item for OnHup {
    fn parse(text: &OsStr) -> Result<Self, String> {
        read(text, "stop or reload", |text| {
            [Self::Stop, Self::Reload].into_iter().find(|it| it.text().eq_ignore_ascii_case(text))
        })
    }

    fn text(&self) -> OsString {
        match self {
            Self::Stop => "stop".into(),
            Self::Reload => "reload".into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse<T: Item>(text: &str) -> Result<T, String> {
        T::parse(text.as_ref())
    }

    #[test]
    fn durations_take_units_and_bare_seconds() {
        let cases = [("500ms", 500), ("2h", 7_200_000), ("30", 30_000), ("0.5", 500), ("1m 1s", 61_000)];
        for (text, milliseconds) in cases {
            assert_eq!(parse(text), Ok(Duration::from_millis(milliseconds)), "{text}");
        }
        for text in ["", "-1", "soon", "inf", "NaN", "1e400", "99999999999999999999y"] {
            assert!(parse::<Duration>(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_terms_of_a_duration_add_up_unless_they_overflow() {
        for text in ["1m30s", "1 min 30 sec", "1.5M", "89s 1000000µs"] {
            assert_eq!(parse(text), Ok(Duration::from_secs(90)), "{text}");
        }
        for text in ["", "1m 30", "18446744073709551615s 1000ms"] {
            assert!(parse::<Duration>(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_powers_of_1024() {
        for (text, bytes) in [("64KiB", 65536), ("1G", 1 << 30), ("100m", 100 << 20), ("12", 12)] {
            assert_eq!(parse(text), Ok(Size(bytes)), "{text}");
        }
        assert!(parse::<Size>("-1").is_err());
        assert_eq!(parse("18446744073709551615"), Ok(Size(u64::MAX)));
        assert!(parse::<Size>("184467440737095516159").is_err());
    }

    #[test]
    fn a_mode_is_octal_with_or_without_its_zero() {
        assert_eq!([parse("660"), parse("0660"), parse("0o660")], [const { Ok(Mode(0o660)) }; 3]);
        assert!(parse::<Mode>("689").is_err() && parse::<Mode>("4755").is_err());
    }
}
