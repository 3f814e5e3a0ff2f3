//! A pool as the authorizer that guards a file.

use std::fs;

use super::stack::edited;
use crate::support::executable;
use crate::support::front::{Front, HttpResponse, Port, documented};
use crate::support::noise;
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};

const APACHE: &str = "apache-authorizer.conf";
const LIGHTTPD: &str = "lighttpd-authorizer.conf";
const SECRET: &str = "the guarded text";

fn guard(file: &str, program: &str, flags: &[&str]) -> (Pool, Front) {
    let (dir, port) = (TestDir::new(), Port::reserve());
    let address = port.address().to_string();
    fs::create_dir(dir.path("private")).unwrap();
    dir.write("private/text", SECRET);
    let mut command = dir.command(executable(program));
    command
        .args(PATH_FLAGS)
        .args(["-n", "1", "--listen", &address])
        .args(flags)
        .env("ACCESS_TOKEN", "sesame");
    let pool = Pool::spawn(dir, &mut command).ready();
    let (server, mut site) = documented(file);
    if file == APACHE {
        // It admits nobody without a name, and the fixture gives none.
        let default = if program == "authorizer" { "" } else { " DefaultUser anyone" };
        site = edited(&site, "127.0.0.1:9000", &address);
        site = edited(&site, "RequireBasicAuth Off", &format!("RequireBasicAuth Off{default}"));
    }
    let front = Front::site(&pool, server, &site);
    (pool, front)
}

#[track_caller]
fn expect_denial(response: &HttpResponse, statuses: &[u16]) {
    assert!(statuses.contains(&response.status) && !response.text().contains(SECRET), "{response:?}");
}

fn only_the_token_gives_access(file: &str) {
    let (mut pool, front) = guard(file, "authorizer", &[]);
    let (right, wrong) = (["-H", "Authorization: Bearer sesame"], ["-H", "Authorization: Bearer barley"]);
    assert_eq!(front.curl("/private/text", &right).ok().text(), SECRET);
    for options in [&wrong[..], &[]] {
        let response = front.curl("/private/text", options);
        expect_denial(&response, &[403]);
        assert_eq!(response.text(), "denied\n");
    }
    // The authorizer gets no part of a body, not even its end.
    expect_denial(&front.upload("/private/text", &noise(1000), &wrong), &[403]);
    assert_eq!(front.upload("/private/text", &noise(1000), &right).ok().text(), SECRET);
    pool.stop();
}

fn a_broken_authorizer_denies(file: &str) {
    let (mut pool, front) = guard(file, "fixture-web-servers", &["--max-params", "4KiB"]);
    for query in ["fail", "panic", "silent", "abort"] {
        assert_eq!(front.get("/private/text?allow").ok().text(), SECRET);
        expect_denial(&front.get(&format!("/private/text?{query}")), &[403, 500]);
    }
    let large = format!("X-Large: {}", "x".repeat(5000));
    expect_denial(&front.curl("/private/text?allow", &["-H", &large]), &[431]);
    pool.stop();
    expect_denial(&front.get("/private/text?allow"), &[500, 503]);
}

#[test]
#[ignore = "needs Apache; run tests/run"]
fn only_the_token_gives_access_under_apache() {
    only_the_token_gives_access(APACHE);
}

#[test]
#[ignore = "needs lighttpd; run tests/run"]
fn only_the_token_gives_access_under_lighttpd() {
    only_the_token_gives_access(LIGHTTPD);
}

#[test]
#[ignore = "needs Apache; run tests/run"]
fn a_broken_authorizer_denies_under_apache() {
    a_broken_authorizer_denies(APACHE);
}

#[test]
#[ignore = "needs lighttpd; run tests/run"]
fn a_broken_authorizer_denies_under_lighttpd() {
    a_broken_authorizer_denies(LIGHTTPD);
}
