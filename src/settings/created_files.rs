//! The settings that name a file or socket which the pool creates.
//!
//! Any text would do for such a name, so a value that was meant as something else would go unnoticed. A wrong
//! name of a file that must exist shows by itself.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use super::value::Item;
use super::{Address, Endpoint};

const FIELDS: [&str; 6] = ["listen", "status_listen", "control", "pid_file", "log_file", "access_log"];

/// The values to read for a setting: none if it is switched off, and an error for what is not a name.
pub(super) fn screen<'a>(field: &str, texts: &'a [OsString]) -> Result<&'a [OsString], String> {
    if !FIELDS.contains(&field) {
        return Ok(texts);
    }
    if field != "listen" && matches!(texts, [text] if switch(text) == Some(false)) {
        return Ok(&[]);
    }
    for text in texts {
        if let Some(reason) = why_not_a_name(text).or_else(|| why_not_a_path(field, text)) {
            return Err(format!("{text:?} {reason}; for a file of that name, write ./{}", text.display()));
        }
    }
    Ok(texts)
}

pub(super) fn why_not_a_name(text: &OsStr) -> Option<&'static str> {
    match text.as_bytes() {
        [b'~', b'/', ..] => Some("starts with ~, which only a shell expands"),
        [b'$', ..] => Some("starts with a variable, which only a shell expands"),
        _ => switch(text).map(|_| "is a boolean, and this setting takes a name"),
    }
}

fn why_not_a_path(field: &str, text: &OsStr) -> Option<&'static str> {
    let has_port =
        text.to_string_lossy().rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let is_address = match Address::parse(text) {
        Ok(Address(Endpoint::File(path))) => path != text,
        Ok(_) => true,
        Err(_) => has_port && !text.as_bytes().contains(&b'/'),
    };
    let is_network =
        matches!(Address::parse(text), Ok(Address(Endpoint::Tcp { .. } | Endpoint::Http { .. })));
    match field {
        "control" if is_address => Some("is an address, and the control socket must be a Unix socket's path"),
        "log_file" | "access_log" if is_network && has_port => {
            Some("is a network address, and a log goes to a file or to this host's syslog")
        }
        _ => None,
    }
}

/// A number is left out, since it is a port.
fn switch(text: &OsStr) -> Option<bool> {
    match text.to_ascii_lowercase().as_bytes() {
        b"0" | b"1" => None,
        b"none" | b"disabled" => Some(false),
        b"enabled" => Some(true),
        _ => bool::parse(text).ok(),
    }
}
