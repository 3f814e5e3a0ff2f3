//! The page that lists a directory.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use bytes::Bytes;
use hyper::StatusCode;
use percent_encoding::percent_encode;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::modified;
use crate::gateway::sites::target::IN_VALUE;
use crate::logging::OneLine;

/// The most entries on a page.
pub(crate) const LIMIT: usize = 50_000;
/// A page up to this size takes no more memory than a file that is being sent.
const SMALL: usize = 128 << 10;
/// The bytes that larger pages may hold together while clients read them.
static BUDGET: Semaphore = Semaphore::const_new(128 << 20);

/// A page that returns its share of the budget when the last of it has been sent.
struct ChargedPage {
    text: String,
    _permit: SemaphorePermit<'static>,
}

impl AsRef<[u8]> for ChargedPage {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

/// The order of the fields is the order on the page.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Entry {
    is_file: bool,
    name: OsString,
    size: u64,
    modified: SystemTime,
}

impl Entry {
    pub(crate) fn new(name: &OsStr, metadata: &Metadata) -> Self {
        Self {
            is_file: metadata.is_file(),
            name: name.into(),
            size: metadata.len(),
            modified: modified(metadata),
        }
    }
}

pub(crate) fn page(path: &[u8], rows: &str) -> Result<Bytes, StatusCode> {
    let title = escape_html(path);
    let parent = if path == b"/" { "" } else { "<tr><td><a href=\"../\">../</a>\n" };
    let text = format!(
        "<!doctype html>\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>Index of {title}</title>\n<h1>Index of {title}</h1>\n<table cellpadding=\"4\">\n\
         <tr align=\"left\"><th>Name<th>Modified<th>Bytes\n{parent}{rows}</table>\n"
    );
    charge(text, &BUDGET)
}

fn charge(text: String, budget: &'static Semaphore) -> Result<Bytes, StatusCode> {
    let size = if text.len() > SMALL { text.len().try_into().unwrap_or(u32::MAX) } else { 0 };
    let _permit = budget.try_acquire_many(size).or(Err(StatusCode::SERVICE_UNAVAILABLE))?;
    Ok(Bytes::from_owner(ChargedPage { text, _permit }))
}

pub(crate) fn rows(mut entries: Vec<Entry>) -> String {
    entries.sort_unstable();
    let mut rows = String::new();
    for entry in entries.iter().take(LIMIT) {
        let (slash, size) = if entry.is_file { ("", entry.size.to_string()) } else { ("/", String::new()) };
        let (connection, name) =
            (percent_encode(entry.name.as_bytes(), IN_VALUE), escape_html(entry.name.as_bytes()));
        let time = humantime::format_rfc3339_seconds(entry.modified);
        let _ =
            writeln!(rows, "<tr><td><a href=\"{connection}{slash}\">{name}{slash}</a><td>{time}<td>{size}");
    }
    if entries.len() > LIMIT {
        let _ = writeln!(rows, "<tr><td>Only {LIMIT} entries are shown.");
    }
    rows
}

/// HTML that shows `name` and does nothing else.
fn escape_html(name: &[u8]) -> String {
    let escapes = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    let text = OneLine(String::from_utf8_lossy(name)).to_string();
    escapes.into_iter().fold(text, |text, (special, escape)| text.replace(special, escape))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_pages_share_one_bound_and_give_it_back() {
        static BUDGET: Semaphore = Semaphore::const_new(3 * SMALL);
        let page = |size| charge("x".repeat(size), &BUDGET);
        let unsent = page(2 * SMALL).unwrap().slice(SMALL..);
        assert_eq!(page(2 * SMALL), Err(StatusCode::SERVICE_UNAVAILABLE));
        assert!(page(SMALL).is_ok());
        drop(unsent);
        assert!(page(2 * SMALL).is_ok());
    }
}
