//! What the application is told of a request, and what the client gets of its response.

use std::collections::HashMap;
use std::net::TcpListener;

use super::{Browser, address, address_after, browser, start};
use crate::support::front::HttpResponse;
use crate::support::{noise, wait_until};

#[track_caller]
pub(super) fn variables(response: HttpResponse) -> HashMap<String, String> {
    let text = response.ok().text();
    let pairs = text.lines().map(|line| line.split_once('=').unwrap());
    let variables: HashMap<_, _> = pairs.map(|(name, value)| (name.into(), value.into())).collect();
    assert_eq!(variables.len(), text.lines().count(), "a name is repeated: {text}");
    variables
}

#[test]
fn the_same_worker_serves_http_and_fastcgi() {
    let mut pool = start(&["-n", "1"]);
    let mut browser = browser(&pool);
    for _ in 0..3 {
        assert_eq!(browser.get("/?ok&pid").ok().text(), pool.get("ok&pid").text());
    }
    assert_eq!(pool.lines_with("listening on").len(), 2, "the gateway's own socket is nobody's business");
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn variables_describe_the_request() {
    let mut pool = start(&[]);
    let mut browser = browser(&pool);
    let headers = "Content-Type: text/x\r\nContent-Length: 2\r\nAccept: a\r\nAccept: b\r\nCookie: c=1\r\n\
                   Cookie: d=2\r\nAuthorization: Bearer e\r\n";
    let seen = variables(browser.begin("PUT", "/a%20b/c?ok&params", headers).send("hi").response());
    let ports = [address(&pool), browser.0.get_ref().local_addr().unwrap()].map(|it| it.port().to_string());
    let expected = [
        ("REQUEST_METHOD", "PUT"),
        ("REQUEST_URI", "/a%20b/c?ok&params"),
        ("QUERY_STRING", "ok&params"),
        ("SCRIPT_NAME", ""),
        ("PATH_INFO", "/a b/c"),
        ("CONTENT_TYPE", "text/x"),
        ("CONTENT_LENGTH", "2"),
        ("SERVER_PROTOCOL", "HTTP/1.1"),
        ("SERVER_NAME", "example.org"),
        ("SERVER_PORT", &ports[0]),
        ("REMOTE_PORT", &ports[1]),
        ("REQUEST_SCHEME", "http"),
        ("HTTP_HOST", "example.org"),
        ("HTTP_ACCEPT", "a, b"),
        ("HTTP_COOKIE", "c=1; d=2"),
        ("HTTP_AUTHORIZATION", "Bearer e"),
    ];
    for (name, value) in expected {
        assert_eq!(seen[name], value, "{name}");
    }
    assert_eq!(variables(browser.get("http://other.example:81/?ok&params"))["HTTP_HOST"], "other.example:81");
    pool.stop();
}

#[test]
fn a_client_cannot_forge_what_the_gateway_vouches_for() {
    let mut pool = start(&[]);
    let names = ["Proxy", "pRoXy", "REMOTE_USER", "REMOTE_ADDR", "X_Real_IP", "X.Real.IP", "Content_Length"];
    let headers = names.map(|name| format!("{name}: forged\r\n")).concat() + "X-Real-IP: honest\r\n";
    let headers = headers + "Authorization: Basic cm9vdDp4\r\nRemote-Addr: 192.0.2.1\r\nHTTPS: on\r\n";
    let seen = variables(browser(&pool).begin("GET", "/?ok&params", &headers).response());
    assert!(seen.values().all(|value| !value.contains("forged")), "{seen:?}");
    assert_eq!((&*seen["REMOTE_ADDR"], &*seen["HTTP_X_REAL_IP"]), ("127.0.0.1", "honest"));
    assert!(!seen.contains_key("REMOTE_USER") && !seen.contains_key("HTTPS"));
    pool.stop();
}

#[test]
fn a_malformed_request_reaches_no_worker() {
    let mut pool = start(&["--http-max-header", "8KiB"]);
    let large = format!("Host: a\r\nX: {}\r\n", "x".repeat(40_000));
    let cases = [
        ("", 400),
        ("Host: a\r\nHost: b\r\n", 400),
        ("Host: user@a\r\n", 400),
        ("Host: ../a\r\n", 400),
        ("Host: a\r\nContent-Length: 1\r\nContent-Length: 2\r\n", 400),
        ("Host: a\r\nTransfer-Encoding: chunked\r\n\r\nnot a chunk\r\n", 400),
        (&large, 431),
    ];
    for (headers, status) in cases {
        let response =
            browser(&pool).send(format!("POST /?touch=reached HTTP/1.1\r\n{headers}\r\n")).response();
        assert_eq!(response.status, status, "{headers:.80}");
    }
    assert_eq!(browser(&pool).begin("CONNECT", "example.org:443", "").head().status, 501);
    assert_eq!(browser(&pool).send("GET /?ok&text=old HTTP/1.0\r\n\r\n").response().ok().text(), "old");
    assert!(!pool.path("reached").exists());
    pool.stop();
}

#[test]
fn a_chunked_upload_comes_with_its_length_after_100_continue() {
    let mut pool = start(&[]);
    let mut browser = browser(&pool);
    let headers = "Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n";
    assert_eq!(browser.begin("POST", "/?ok&params", headers).head().status, 100);
    let seen = variables(browser.send("3\r\nabc\r\n2\r\nde\r\n0\r\n\r\n").response());
    assert_eq!(seen["CONTENT_LENGTH"], "5");
    assert!(!seen.contains_key("HTTP_TRANSFER_ENCODING"));
    pool.stop();
}

#[test]
fn bodies_of_any_size_come_back_whole_or_may_go_unread() {
    let mut pool = start(&[]);
    let mut browser = browser(&pool);
    for size in [0, 1, 7000, 8192, 65_535, 65_537, 5_000_000] {
        assert!(browser.post("/?ok&echo", &noise(size)).ok().body == noise(size), "{size}");
        assert_eq!(browser.post("/?status=403&text=no", &noise(size)).text(), "no", "{size}");
    }
    pool.stop();
}

#[test]
fn an_upload_over_a_limit_is_refused_and_the_client_hears_why() {
    let mut pool = start(&["--max-body", "100000", "--http-max-spool", "1M"]);
    let asking = "Content-Length: 100001\r\nExpect: 100-continue\r\n";
    assert_eq!(browser(&pool).begin("POST", "/?ok", asking).head().status, 413);
    assert_eq!(browser(&pool).post("/?ok", &noise(2_000_000)).status, 413);
    let chunk = format!("186a1\r\n{}\r\n", "x".repeat(100_001));
    let status =
        browser(&pool).begin("POST", "/?ok", "Transfer-Encoding: chunked\r\n").send(chunk).head().status;
    assert_eq!(status, 413);
    assert_eq!(browser(&pool).post("/?ok&count", &noise(100_000)).ok().text(), "100000");
    pool.stop();
}

#[test]
fn responses_without_a_body_keep_the_connection_in_step() {
    let mut pool = start(&[]);
    let mut browser = browser(&pool);
    let head = browser.begin("HEAD", "/?length=5&text=hello", "").head();
    assert_eq!((head.status, head.header("content-length")), (200, Some("5")));
    assert_eq!(browser.begin("HEAD", "/?ok&blocks=20", "").head().header("content-length"), None);
    assert_eq!(browser.begin("GET", "/?status=204", "").head().status, 204);
    assert_eq!(browser.begin("GET", "/?status=304", "").head().status, 304);
    let moved = browser.get("/?location=/there");
    assert_eq!((moved.status, moved.header("location"), moved.header("status")), (302, Some("/there"), None));
    browser.begin("GET", "/?ok&text=1", "").begin("GET", "/?ok&text=2", "");
    assert_eq!([browser.response().text(), browser.response().text()], ["1", "2"]);
    pool.stop();
}

#[test]
fn a_response_is_streamed_as_it_is_written() {
    let mut pool = start(&[]);
    let mut browser = browser(&pool);
    let head = browser.begin("GET", "/?ok&text=early&flush&await=go&text=late", "").head();
    assert_eq!(browser.chunk().unwrap(), b"early");
    pool.write("go", "");
    assert_eq!(browser.rest(head).ok().text(), "late");
    pool.stop();
}

#[test]
fn an_application_may_work_on_after_its_whole_content_length() {
    let mut pool = start(&[]);
    let mut browser = browser(&pool);
    assert_eq!(browser.get("/?length=2&text=ok&flush&await=go&gone&touch=done").ok().text(), "ok");
    assert_eq!(browser.get("/?ok&text=next").ok().text(), "next");
    pool.write("go", "");
    pool.wait_for_file("done");
    pool.stop();
}

#[test]
fn a_crash_is_a_502_before_the_head_and_a_broken_response_after_it() {
    let mut pool = start(&["--access-log", "access"]);
    let mut kept = browser(&pool);
    kept.get("/?ok").ok();
    assert_eq!(kept.post("/first?crash", b"order").status, 502);
    for version in ["1.1", "1.0"] {
        let mut browser = browser(&pool);
        let target = format!("/?ok&text=half&flush&await={version}&crash");
        let head = browser.send(format!("GET {target} HTTP/{version}\r\nHost: a\r\n\r\n")).head();
        pool.write(version, "");
        assert!(browser.rest(head).error.is_some(), "HTTP/{version} took half for the whole");
    }
    assert_eq!(kept.get("/?ok&text=alive").ok().text(), "alive");
    pool.stop();
    assert_eq!(pool.lines_with("while serving POST").len(), 1, "a request that was read was sent again");
    let access = pool.read("access");
    let statuses: Vec<_> = access.lines().filter_map(|line| line.split(' ').nth(4)).collect();
    assert_eq!(statuses, ["200", "502", "200", "200", "200"], "{access}");
}

#[test]
fn a_request_has_one_access_line_with_the_status_that_its_client_got() {
    let mut pool = start(&["--access-log", "access"]);
    let mut browser = browser(&pool);
    let cases = [("location=/a", 302), ("status=101", 502)];
    for (query, status) in cases {
        assert_eq!(browser.get(&format!("/?{query}")).status, status);
    }
    browser.send("GET /?touch=begun&await=go HTTP/1.1\r\nHost: a\r\n\r\n");
    pool.wait_for_file("begun");
    drop(browser);
    wait_until("the abandoned request's line", || pool.read("access").contains(" 499 "));
    pool.write("go", "");
    pool.stop();
    let access = pool.read("access");
    let statuses: Vec<_> = access.lines().filter_map(|line| line.split(' ').nth(4)).collect();
    assert_eq!(statuses, ["302", "502", "499"], "{access}");
}

#[test]
fn uploads_leave_no_idle_connections_to_the_pool() {
    let mut pool = start(&[]);
    let mut browser = browser(&pool);
    for _ in 0..10 {
        browser.post("/?ok", &noise(20_000)).ok();
        browser.get("/?ok").ok();
    }
    wait_until("one parked connection", || {
        let status: serde_json::Value =
            serde_json::from_slice(&pool.control(&["status", "--json"]).stdout).unwrap();
        status["connections"] == 1
    });
    pool.stop();
}

#[test]
fn a_request_over_the_request_timeout_is_a_504() {
    let mut pool = start(&["--request-timeout", "300ms"]);
    assert_eq!(browser(&pool).get("/?await=never").status, 504);
    pool.stop();
}

#[test]
fn a_client_that_disconnects_aborts_its_request() {
    let mut pool = start(&["--http-header-timeout", "0"]);
    for (name, steps) in [("early", ""), ("late", "&ok&text=x&flush")] {
        let mut browser = browser(&pool);
        browser.begin("GET", &format!("/?touch={name}{steps}&await-gone&touch={name}-gone"), "");
        pool.wait_for_file(name);
        drop(browser);
        pool.wait_for_file(&format!("{name}-gone"));
    }
    pool.stop();
}

#[test]
fn ipv6_is_served_where_the_host_has_it_and_refused_by_name_where_not() {
    let flags = ["--listen", "http://[::1]:0"];
    if TcpListener::bind("[::1]:0").is_err() {
        let mut pool = super::spawn(crate::support::pool::TestDir::new(), &flags);
        assert_eq!(pool.wait_for_exit().code(), Some(1));
        return assert!(pool.log().contains("cannot listen on [::1]:0"));
    }
    let mut pool = start(&flags);
    let seen = variables(Browser::connect(address(&pool)).get("/?ok&params"));
    assert_eq!(seen["REMOTE_ADDR"], "::1");
    pool.stop();
}

#[test]
fn the_status_pages_respond_over_http_while_every_worker_is_busy() {
    let mut pool = start(&["-n", "1", "--status-listen", "http://127.0.0.1:0"]);
    let mut busy = browser(&pool);
    busy.begin("GET", "/?ok&await=go", "");
    pool.wait_for_busy(1);
    let mut monitor = Browser::connect(address_after(&pool, "status is at http://"));
    assert_eq!(monitor.get("/ping").ok().text(), "pong");
    assert!(monitor.get("/status?json").ok().text().contains(r#""active processes":1"#));
    assert_eq!(monitor.get("/other").status, 404);
    pool.signal(nix::sys::signal::Signal::SIGTERM);
    wait_until("/ready to fail", || monitor.get("/ready").status == 503);
    pool.write("go", "");
    busy.response().ok();
    drop(busy);
    pool.expect_clean_exit();
}

#[test]
fn the_status_pages_respond_over_http_during_the_preload() {
    use crate::support::pool::{PATH_FLAGS, Pool, TestDir};

    let dir = TestDir::new();
    dir.write("hang-preload", "");
    let mut command = dir.command(crate::support::executable("fixture-lifecycle"));
    let mut pool =
        Pool::spawn(dir, command.args(PATH_FLAGS).args(["-n1", "--status-listen", "http://127.0.0.1:0"]));
    let mut monitor = Browser::connect(address_after(&pool, "status is at http://"));
    assert_eq!([monitor.get("/ready").status, monitor.get("/ping").status], [503, 200]);
    std::fs::remove_file(pool.path("hang-preload")).unwrap();
    wait_until("readiness", || monitor.get("/ready").status == 200);
    pool.stop();
}
