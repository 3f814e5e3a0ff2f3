//! The public surface, as it was released. What is listed here is never removed or changed.
//!
//! | Listing | Holds | Fails by |
//! |---|---|---|
//! | `library.rs`, `protocol.rs` | The Rust items of the two crates | not compiling |
//! | `listed.txt` | Commands, flags, keys, defaults, status and log fields, metrics | a test of `names.rs` |
//! | `saved/*.toml` | Settings files with every key | a test of `settings.rs` |
//!
//! Each also fails for something new that it lacks, and says what to add. Signals and exit statuses
//! are held by the tests of what they do.

#[macro_use]
mod notation;

mod library;
mod names;
mod protocol;
mod settings;

use std::fs;

use crate::support::{checkout, rust_files};

/// What a file declares as `pub`, such as `Worker`, `Worker::accept` and `Role::Filter`. The lint
/// `unreachable_pub` makes that the same as what users can reach.
fn public_items(source: &str) -> Vec<String> {
    let first_word = |text: &str| text.split(|c| !is_in_name(c)).next().unwrap_or_default().to_owned();
    let (mut owner, mut in_enum, mut items) = (String::new(), false, Vec::new());
    for line in source.lines() {
        let declared = ["const fn", "async fn", "fn", "struct", "enum", "trait", "type", "const", "static"]
            .iter()
            .find_map(|kind| line.trim_start().strip_prefix(&format!("pub {kind} ")))
            .map(first_word);
        if line.starts_with(|c: char| c.is_alphabetic()) {
            let separator = if line.starts_with("impl<") { "> " } else { " " };
            let implemented = line.strip_prefix("impl").and_then(|rest| rest.split(separator).nth(1));
            owner = declared.clone().or(implemented.map(first_word)).unwrap_or_default();
            in_enum = line.starts_with("pub enum ");
            items.extend(declared);
        } else if let Some(name) = declared {
            // One that a macro names is a setting's method.
            items.extend((!name.is_empty()).then(|| format!("{owner}::{name}")));
        } else if in_enum && line.strip_prefix("    ").is_some_and(|it| it.starts_with(char::is_uppercase)) {
            items.push(format!("{owner}::{}", first_word(line.trim_start())));
        }
    }
    items
}

fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

#[test]
fn every_public_item_is_listed() {
    let methods = settings::keys().into_iter().filter(|(key, _)| key != "site");
    let methods = methods.map(|(key, _)| format!("ProcManager::{}", key.replace('-', "_"))).collect();
    for (directory, file, mut items) in
        [("src", "library.rs", methods), ("protocol/src", "protocol.rs", Vec::new())]
    {
        let listing = fs::read_to_string(checkout().join("tests/suite/public_api").join(file)).unwrap();
        items.extend(rust_files(directory).iter().flat_map(|(_, source)| public_items(source)));
        assert!(items.len() > 80, "only {} items were found in {directory}", items.len());
        items.retain(|item| {
            !listing.match_indices(item).any(|(at, _)| !listing[at + item.len()..].starts_with(is_in_name))
        });
        assert!(
            items.is_empty(),
            "{items:?} can never be taken back; make them private, or add them to tests/suite/public_api/{file}"
        );
    }
}
