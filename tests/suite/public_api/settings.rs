//! Settings files that were saved for a released version open whole.

use std::fs;

use toml::{Table, Value};

use crate::support::pool::TestDir;
use crate::support::{checkout, printed};

/// The entries of a declaration, which read `name(form): Type`.
fn declared(file: &str) -> Vec<(String, String)> {
    let entry = |line: &str| {
        let (name, form) = line.trim().split_once("): ")?.0.split_once('(')?;
        let form = form.split(" \"").next()?.to_lowercase().replace(',', "");
        (!name.is_empty() && name.chars().all(super::is_in_name)).then(|| (name.replace('_', "-"), form))
    };
    fs::read_to_string(checkout().join(file)).unwrap().lines().filter_map(entry).collect()
}

/// Each setting, with its kind.
pub(super) fn keys() -> Vec<(String, String)> {
    declared("src/settings/declaration.rs")
}

/// Each key of a site or a location, with its shape and its place.
pub(super) fn site_keys() -> Vec<(String, String)> {
    declared("src/settings/sites/table.rs")
}

/// The path and content of each saved file.
fn saved() -> Vec<(String, Table)> {
    let files = fs::read_dir(checkout().join("tests/suite/public_api/saved")).unwrap();
    let paths = files.map(|entry| entry.unwrap().path().display().to_string());
    paths
        .filter(|path| path.ends_with(".toml"))
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap().parse().unwrap()))
        .collect()
}

fn expect_to_open(for_php: bool) {
    for (path, saved) in saved().into_iter().filter(|(_, saved)| saved.contains_key("php-fpm") == for_php) {
        let opened = printed(TestDir::new().fcgi_pm(&["check", "--config", &path]));
        let directory = format!("{}/", path.rsplit_once('/').unwrap().0);
        let opened: Table = opened.replace(&directory, "").parse().unwrap();
        for (key, value) in &saved {
            assert_eq!(opened.get(key), Some(value), "{key} of {path}");
        }
    }
}

#[test]
fn every_saved_file_opens_with_all_its_values() {
    expect_to_open(false);
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn every_saved_file_for_php_opens_with_all_its_values() {
    expect_to_open(true);
}

#[test]
fn every_key_is_in_a_saved_file() {
    let tables_in = |tables: &[Table], key| -> Vec<Table> {
        let arrays = tables.iter().filter_map(|table| table.get(key)?.as_array());
        arrays.flatten().filter_map(Value::as_table).cloned().collect()
    };
    let files: Vec<_> = saved().into_iter().map(|(_, table)| table).collect();
    let sites = tables_in(&files, "site");
    let sites = [tables_in(&sites, "location"), sites].concat();
    for (keys, tables) in [(keys(), files), (site_keys(), sites)] {
        assert!(!keys.is_empty());
        // Only a flag or a method can name the file.
        for (key, _) in keys.iter().filter(|(key, _)| key != "config") {
            assert!(
                tables.iter().any(|table| table.contains_key(key)),
                "add a file that sets {key} to tests/suite/public_api/saved, and leave the others as they are"
            );
        }
    }
}
