//! The page that lists a folder.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use percent_encoding::percent_encode;

use super::file::modified;
use super::target::IN_VALUE;
use crate::logging::OneLine;

/// The most entries on a page.
pub(super) const LIMIT: usize = 50_000;

/// The order of the fields is the order on the page.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    is_file: bool,
    name: OsString,
    size: u64,
    modified: SystemTime,
}

impl Entry {
    pub(super) fn new(name: &OsStr, metadata: &Metadata) -> Self {
        Self {
            is_file: metadata.is_file(),
            name: name.into(),
            size: metadata.len(),
            modified: modified(metadata),
        }
    }
}

pub(super) fn page(path: &[u8], rows: &str) -> String {
    let title = as_text(path);
    let parent = if path == b"/" { "" } else { "<tr><td><a href=\"../\">../</a>\n" };
    format!(
        "<!doctype html>\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>Index of {title}</title>\n<h1>Index of {title}</h1>\n<table cellpadding=\"4\">\n\
         <tr align=\"left\"><th>Name<th>Modified<th>Bytes\n{parent}{rows}</table>\n"
    )
}

pub(super) fn rows(mut entries: Vec<Entry>) -> String {
    entries.sort_unstable();
    let mut rows = String::new();
    for entry in entries.iter().take(LIMIT) {
        let (slash, size) = if entry.is_file { ("", entry.size.to_string()) } else { ("/", String::new()) };
        let (link, name) = (percent_encode(entry.name.as_bytes(), IN_VALUE), as_text(entry.name.as_bytes()));
        let time = humantime::format_rfc3339_seconds(entry.modified);
        let _ = writeln!(rows, "<tr><td><a href=\"{link}{slash}\">{name}{slash}</a><td>{time}<td>{size}");
    }
    if entries.len() > LIMIT {
        let _ = writeln!(rows, "<tr><td>Only {LIMIT} entries are shown.");
    }
    rows
}

/// HTML that shows `name` and does nothing else.
fn as_text(name: &[u8]) -> String {
    let escapes = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    let text = OneLine(String::from_utf8_lossy(name)).to_string();
    escapes.into_iter().fold(text, |text, (special, escape)| text.replace(special, escape))
}
