//! What the targets in `fuzz/` ask of private parsers. Each function panics if a property fails.
//!
//! Only `cargo fuzz` compiles this module, and it is no part of the interface.

use std::fmt::Debug;

use crate::control::wire::{self, Command};
pub use crate::gateway::fuzzing::{http_head, password_file, paths};
use crate::ipc::{Credentials, FromChild, FromTemplate, LogRecord, ToChild, ToTemplate, Wire};
pub use crate::settings::fuzzing::{settings_file, settings_value};
use crate::status::Status;
pub use crate::worker::fuzzing::{added_header, handovers};

/// Reads `bytes` as each kind of message between the pool's processes.
pub fn messages(bytes: &[u8]) {
    message::<FromTemplate>(bytes);
    message::<ToTemplate>(bytes);
    message::<FromChild>(bytes);
    message::<ToChild>(bytes);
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
