//! What the tests share: a pool that cleans up after itself, a FastCGI client, and waiting.
#![cfg_attr(not(all(feature = "http", feature = "tower")), allow(dead_code))]

pub(crate) mod chromium;
pub(crate) mod fpm;
pub(crate) mod front;
pub(crate) mod pool;
pub(crate) mod processes;
pub(crate) mod wire;
pub(crate) mod wordpress;

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::Once;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

/// How long anything may take on a loaded machine before a test gives up on it.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);

/// The id of the user and the group that own nothing.
pub(crate) const NOBODY: u32 = 65534;

/// The `fcgi-pm` command.
pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_fcgi-pm");

/// Polls until `check` finds something.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    let mut pause = Duration::from_millis(2);
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(25));
    }
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// The path of an example, a fixture or the guestbook. `cargo test` does not build them all, so this does.
pub(crate) fn executable(name: &str) -> PathBuf {
    static BUILT: Once = Once::new();
    let directory = Path::new(BINARY).parent().unwrap();
    BUILT.call_once(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(env!("CARGO_MANIFEST_DIR")).args([
            "build",
            "--quiet",
            "--workspace",
            "--all-features",
        ]);
        cargo.args(["--examples", "--bin", "fixture-*", "--bin", "guestbook"]);
        // What cargo has told this test would make ring's build script, and all above it, look stale.
        for (name, _) in std::env::vars_os() {
            let starts = ["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR"];
            if starts.iter().any(|start| name.to_string_lossy().starts_with(start)) {
                cargo.env_remove(name);
            }
        }
        cargo.args(directory.ends_with("release").then_some("--release"));
        assert!(cargo.status().unwrap().success(), "cannot build the examples");
    });
    let is_example = checkout().join(format!("examples/{name}.rs")).exists();
    if is_example { directory.join("examples").join(name) } else { directory.join(name) }
}

/// `count` bytes that are the same on every run, and in which any slip shows.
pub(crate) fn noise(count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    fastrand::Rng::with_seed(count as u64).fill(&mut bytes);
    bytes
}

/// What a command that must succeed has printed.
#[track_caller]
pub(crate) fn printed(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub(crate) fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// Each Rust file below a directory of the checkout: its path from that directory, and its text.
/// Those that only the fuzz targets compile are left out.
pub(crate) fn rust_files(directory: &str) -> Vec<(String, String)> {
    let root = checkout().join(directory);
    let (mut paths, mut files) = (vec![root.clone()], Vec::new());
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|it| it == "rs") && !path.ends_with("fuzzing.rs") {
            let name = path.strip_prefix(&root).unwrap().display().to_string();
            files.push((name, fs::read_to_string(path).unwrap()));
        }
    }
    files
}
