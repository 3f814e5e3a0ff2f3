//! Params, and the helpers that read them.

use super::App;
use crate::support::noise;
use crate::support::wire::{PARAMS, Request, STDIN, padded_record, pairs};

/// What the step `params` responds with.
fn listing(request: &Request) -> Vec<u8> {
    request.params.iter().flat_map(|(name, value)| [name, &b"="[..], value, b"\n"].concat()).collect()
}

#[test]
fn params_are_the_same_however_they_are_cut_and_padded() {
    let app = App::start(&[]);
    let mut request = Request::get("ok&params").keep_alive();
    for name in [0, 127, 128] {
        request.params.extend([0, 127, 128].map(|value| (noise(name), noise(value))));
    }
    request.params.push((b"LONG".into(), noise(20_000)));
    let (encoded, expected) = (pairs(&request.params), listing(&request));
    let mut client = app.connect();
    // Every cut among the lengths, and then a sample of those in the long value.
    let lengths_end = encoded.len() - 20_000;
    for cut in (1..lengths_end).chain((lengths_end..encoded.len()).step_by(997)) {
        let parts = [(PARAMS, &encoded[..cut]), (PARAMS, &encoded[cut..]), (PARAMS, b""), (STDIN, b"")];
        let records = parts.map(|(kind, content)| padded_record(kind, 1, content, cut as u8));
        let reply = client.send(&[request.begin(), records.concat()].concat()).reply().unwrap();
        assert!(reply.body() == expected, "cut at {cut}");
    }
}

#[test]
fn raw_params_reach_the_application_untouched() {
    let mut request = Request::get("ok&params")
        .param("REQUEST_URI", "/")
        .param("PATH_INFO", "/a/b")
        .param("SCRIPT_NAME", b"/caf\xe9\0\xff");
    request.params.extend(["b=2", "a=1"].map(|cookie| (b"HTTP_COOKIE".into(), cookie.into())));
    assert_eq!(App::start(&[]).ask(&request).body(), listing(&request));
}

#[test]
fn the_helpers_find_method_path_and_headers_as_each_web_server_sends_them() {
    let app = App::start(&[]);
    let check = |header: &str, params: &[(&str, &[u8])], expected: &str| {
        let mut request = Request::get("").param("QUERY_STRING", format!("ok&helpers={header}"));
        request.params.drain(..2);
        request.params.extend(params.iter().map(|&(name, value)| (name.into(), value.into())));
        assert_eq!(app.ask(&request).text(), expected);
    };
    check("Host", &[], "GET / []");
    check("Host", &[("REQUEST_METHOD", b"PUT"), ("REQUEST_URI", b"/a%20b?x=/y")], "PUT /a%20b []");
    check("Host", &[("REQUEST_URI", b"https://example.org/a?b")], "GET /a []");
    check("Host", &[("REQUEST_URI", b"/caf\xe9")], r"GET /caf\xe9 []");
    check("Host", &[("SCRIPT_NAME", b"/app"), ("PATH_INFO", b"/a b?")], "GET /app/a%20b%3F []");
    check("user-AGENT", &[("HTTP_USER_AGENT", b"curl"), ("USER_AGENT", b"no")], r#"GET / ["curl"]"#);
    check("Cookie", &[("HTTP_COOKIE", b"a=1"), ("HTTP_COOKIE", b"b=2")], r#"GET / ["a=1", "b=2"]"#);
    check("Content-Type", &[("CONTENT_TYPE", b"text/csv")], r#"GET / ["text/csv"]"#);
    check("Content-Type", &[("CONTENT_TYPE", b"")], "GET / []");
}

#[test]
fn text_from_a_request_stays_on_one_log_line() {
    let mut app = App::start(&[]);
    let request = Request::get("err=\r\nforged \x1b[2J").param("REQUEST_METHOD", "A\nB");
    assert_eq!(app.ask(&request).status(), 500);
    app.expect_logged(&[r"A\nB /?err=\r\nforged \u{1b}[2J failed: told to fail\r\nforged \u{1b}[2J"]);
}
