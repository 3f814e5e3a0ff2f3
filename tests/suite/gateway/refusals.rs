//! Requests that get a response before they have been read to the end, or cannot be read at all.

use std::thread;
use std::time::Duration;

use super::{address, browser, start};
use crate::support::front::curl;
use crate::support::noise;

#[test]
fn what_is_refused_is_in_the_access_log() {
    let mut pool = start(&["--access-log", "access"]);
    let many: String = (0..300).map(|number| format!("X-{number}: 1\r\n")).collect();
    let sized = |size| format!("X: {}\r\n", "x".repeat(size));
    let cases = [
        ("/a<b>", String::new(), 400),
        ("/?q=\"a\"", String::new(), 400),
        ("/name", "A b: 1\r\n".into(), 400),
        ("/many", many, 431),
        ("/just-over", sized(65_536), 431),
        ("/large", sized(100_000), 431),
        ("/huge", sized(1_000_000), 431),
        ("/gzip", "Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n".into(), 501),
        ("/twice", "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n".into(), 501),
        ("/?ok", sized(65_000), 200),
    ];
    for (target, headers, status) in &cases {
        let mut browser = browser(&pool);
        browser.get("/?ok&text=first").ok();
        assert_eq!(browser.begin("POST", target, headers).response().status, *status, "{target}");
    }
    assert_eq!(browser(&pool).send(b"\x01\x1b[31m\r\n\r\n").response().status, 400);
    pool.stop();
    let access = pool.read("access");
    for (target, _, status) in &cases {
        let line = format!(" 127.0.0.1 \"POST {}\" {status} ", target.replace('"', "\\\""));
        assert_eq!(access.matches(&line).count(), 1, "{line} in {access}");
    }
    assert!(access.contains(r#""\x01\x1b[31m -" 400 "#), "{access}");
    assert_eq!(access.lines().count(), 2 * cases.len() + 1);
    assert_eq!(pool.lines_with("must be percent-encoded").len(), 2);
}

#[test]
#[ignore = "needs curl; run tests/run"]
fn http2_has_the_same_limits_on_a_head() {
    let mut pool = start(&["--access-log", "access", "--http-max-header", "32KiB"]);
    let lines = |count, line: &dyn Fn(usize) -> String| (0..count).map(line).collect::<Vec<_>>().join("\n");
    for (headers, status) in [
        (lines(1000, &|number| format!("X-{number}: 1")), 431),
        (lines(1, &|_| format!("X: {}", "x".repeat(50_000))), 431),
        (lines(200, &|number| format!("X-{number}: 1")), 200),
        (lines(300, &|number| format!("Cookie: c{number}=1")), 200),
    ] {
        let file = format!("@{}", pool.write("headers", headers).display());
        let response =
            curl(&format!("http://{}/?ok", address(&pool)), &["--http2-prior-knowledge", "-H", &file]);
        assert_eq!((response.status, response.error), (status, None));
    }
    pool.stop();
    assert_eq!(pool.read("access").matches(" 431 ").count(), 2);
}

#[test]
fn a_client_that_reads_only_after_a_slow_upload_hears_why_it_was_refused() {
    let mut pool = start(&["--max-body", "1000"]);
    let mut browser = browser(&pool);
    browser.begin("POST", "/?ok", "Content-Length: 4000000\r\n");
    for _ in 0..40 {
        browser.send(noise(100_000));
        thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(browser.response().status, 413);
    drop(browser);
    pool.stop();
}
