//! What the targets in `fuzz/` check in private parsers. Each function panics if a property fails.
//!
//! Only `cargo fuzz` compiles this module, and it is no part of the interface.

use std::fmt::Debug;

use serde_json::{Value, json};

use crate::control::wire::{self, Command};
pub use crate::gateway::fuzzing::{
    certificate, chunked_body, http_head, password_file, paths, redirect, request_head,
};
use crate::ipc::{
    Credentials, FromChild, FromSupervisor, FromTemplate, LeaseRequest, LogRecord, ToChild, ToSupervisor,
    ToTemplate, Wire,
};
use crate::logging::lines::LineSplitter;
pub use crate::program::fuzzing::{apache_params, fpm_config, ready_path};
pub use crate::settings::fuzzing::{settings_file, settings_value};
use crate::status::Status;
use crate::status::server::Page;
pub use crate::sys::fuzzing::kernel_report;
pub use crate::worker::fuzzing::{added_header, handovers};

/// Reads `bytes` as each kind of message between the pool's processes.
pub fn messages(bytes: &[u8]) {
    message::<FromTemplate>(bytes);
    message::<ToTemplate>(bytes);
    message::<FromChild>(bytes);
    message::<ToChild>(bytes);
    message::<LeaseRequest>(bytes);
    message::<ToSupervisor>(bytes);
    message::<FromSupervisor>(bytes);
    message::<LogRecord>(bytes);
    message::<Credentials>(bytes);
}

fn message<T: Wire + PartialEq + Debug>(bytes: &[u8]) {
    let mut rest = bytes;
    let Some(message) = T::take(&mut rest) else { return };
    let mut written = Vec::new();
    message.put(&mut written);
    assert_eq!(written, bytes[..bytes.len() - rest.len()], "{message:?} has two forms");
    for length in [written.len() / 2, written.len() - 1] {
        assert_eq!(T::take(&mut &written[..length]), None, "a part passes for a message");
    }
}

/// Reads `bytes` as a command on the control socket, and as each kind of reply.
pub fn control(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let mut replies = vec![Ok(text.to_string())];
    replies.extend(wire::parse_reply(&text));
    match Command::parse(bytes) {
        Ok(command) => assert_eq!(Command::parse(command.to_string().as_bytes()), Ok(command)),
        Err(reason) => replies.push(Err(reason)),
    }
    for reply in replies {
        let line = wire::format_reply(&reply);
        assert_eq!(line.find(char::is_control), Some(line.len() - 1), "{line:?} is not one line");
        let read = wire::parse_reply(&line).expect("a reply is not read back");
        assert_eq!((read.is_ok(), wire::format_reply(&read)), (reply.is_ok(), line));
    }
    if let Ok(status) = Status::from_json(bytes) {
        assert!(!status.to_string().is_empty() && !status.to_json().contains('\n'));
    }
}

/// A request's method and URI, both given as `bytes`, add no markup to the pages of PHP-FPM's status.
pub fn status_pages(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let page = |label: &str, query: &str| {
        let request = json!({"method": label, "uri": label, "age_seconds": 1});
        let figures = json!({"name": label, "workers": [{"state": "busy", "current": [request]}]});
        Page::fpm_status(Status::from_json(figures.to_string().as_bytes()), query)
    };
    assert_eq!(page("/", &text).status, 200);
    for query in ["html&full", "xml&full"] {
        let [given, plain] = [&*text, "/"].map(|label| page(label, query).body.matches(['<', '>']).count());
        assert_eq!(given, plain);
    }
    let json: Value = serde_json::from_str(&page(&text, "json&full").body).expect("the page is not JSON");
    assert_eq!(json["pool"], *text);
}

/// A program's output gives the same log lines however it is split.
pub fn log_lines(pieces: &[&[u8]]) {
    const LIMIT: usize = 64;
    let split = |pieces: &[&[u8]]| {
        let (mut splitter, mut lines) = (LineSplitter::<LIMIT>::default(), Vec::new());
        for piece in pieces {
            splitter.push(piece, |line| lines.push(line.to_owned()));
        }
        splitter.flush(|line| lines.push(line.to_owned()));
        lines
    };
    let lines = split(pieces);
    assert_eq!(lines, split(&[&pieces.concat()]));
    assert!(lines.iter().all(|line| (1..=LIMIT).contains(&line.chars().count()) && !line.contains('\n')));
}
