//! The `request` command, and the names of other tools that the binary answers to.

mod php_fpm;
mod request;

use std::process::Output;

/// Checks the exit status and that standard error holds `complaint`, and returns standard output.
#[track_caller]
fn expect(output: Output, code: i32, complaint: &str) -> String {
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{stderr}");
    assert!(stderr.contains(complaint), "{complaint:?} is not in {stderr:?}");
    String::from_utf8_lossy(&output.stdout).into()
}
