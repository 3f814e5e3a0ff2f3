//! What a handler is told of a request, and what becomes of its response's header.

use super::App;
use crate::support::wire::Request;

fn with(params: &[(&str, &str)]) -> Request {
    let params = params.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    Request { params, ..Request::get("") }
}

#[test]
fn the_request_has_its_headers_version_address_and_params() {
    App::each(&[], |app| {
        let mut request = with(&[
            ("REQUEST_METHOD", "PATCH"),
            ("REQUEST_URI", "/a%20b/c%2Fd?x=%26"),
            ("SERVER_PROTOCOL", "HTTP/2.0"),
            ("HTTP_COOKIE", "a=1"),
            ("HTTP_COOKIE", "b=2"),
            ("HTTP_X_EMPTY", ""),
            ("HTTP_X_NAME", "é"),
            ("HTTP_CONNECTION", "x-name"),
            ("HTTP_TRANSFER_ENCODING", "chunked"),
            ("HTTP_PROXY", ""),
            ("HTTP_HOST", "example.com:8080"),
            ("HTTP_CONTENT_TYPE", "text/plain"),
            ("CONTENT_TYPE", "text/plain"),
            ("HTTP_CONTENT_LENGTH", "2"),
            ("CONTENT_LENGTH", "2"),
            ("REMOTE_ADDR", "2001:db8::1"),
            ("REMOTE_PORT", "4711"),
            ("COLOUR", "green"),
        ]);
        request.body = b"hi".into();
        let expected = [
            "PATCH /a%20b/c%2Fd?x=%26 HTTP/2.0",
            "cookie: a=1",
            "cookie: b=2",
            "x-empty: ",
            r"x-name: \xc3\xa9",
            "host: example.com:8080",
            "content-type: text/plain",
            "content-length: 2",
            "from [2001:db8::1]:4711",
            "in green",
        ];
        assert_eq!(app.ask(&request).text(), expected.join("\n"));
    });
}

#[test]
fn what_web_servers_send_for_nothing_is_left_out() {
    App::each(&[], |app| {
        for length in ["", "0", "-1"] {
            let request = with(&[("CONTENT_LENGTH", length), ("CONTENT_TYPE", ""), ("REMOTE_ADDR", "unix:")]);
            assert_eq!(app.ask(&request).text(), "GET / HTTP/1.1");
        }
        for name in ["example.com", "example.com:81"] {
            let request =
                with(&[("SERVER_NAME", name), ("SERVER_PORT", "81"), ("SERVER_PROTOCOL", "HTTP/1.0")]);
            assert_eq!(app.ask(&request).text(), "GET / HTTP/1.0\nhost: example.com:81");
        }
    });
}

#[test]
fn the_uri_is_the_clients_less_the_mount_path() {
    let cases: [(&[_], _); 10] = [
        (&[("REQUEST_URI", "/app/a?x=1"), ("SCRIPT_NAME", "/app"), ("PATH_INFO", "/a")], "/app/a?x=1"),
        (&[("REQUEST_URI", "/a?x=1"), ("QUERY_STRING", "rewritten")], "/a?x=1"),
        (&[("REQUEST_URI", "/a"), ("QUERY_STRING", "x=1")], "/a?x=1"),
        (&[("REQUEST_URI", "https://example.com/a?x=1")], "/a?x=1"),
        (&[("REQUEST_URI", "//example.com/a")], "//example.com/a"),
        (&[("REQUEST_URI", "*")], "*"),
        (&[("SCRIPT_NAME", "/app"), ("PATH_INFO", "/a b?"), ("QUERY_STRING", "x=1")], "/app/a%20b%3F?x=1"),
        (&[("REQUEST_URI", "/my%20app/v1/c%2Fd?x=1"), ("MOUNT_PATH", "/my app/v1/")], "/c%2Fd?x=1"),
        (&[("REQUEST_URI", "/app?x=1"), ("MOUNT_PATH", "/app")], "/?x=1"),
        (&[("REQUEST_URI", "/a"), ("MOUNT_PATH", "/")], "/a"),
    ];
    App::each(&[], |app| {
        for (params, uri) in cases {
            assert_eq!(app.ask(&with(params)).text(), format!("GET {uri} HTTP/1.1"));
        }
        for uri in ["/apple", "/", "/other/../app/a", "/app%2Fa"] {
            assert_eq!(
                app.ask(&with(&[("REQUEST_URI", uri), ("MOUNT_PATH", "/app")])).status(),
                404,
                "{uri}"
            );
        }
        app.wait_for_log("/apple with 404: its path is not under MOUNT_PATH (/app)");
    });
}

#[test]
fn what_cannot_be_an_http_request_gets_400_and_the_connection_is_kept_alive() {
    let faults = [
        ("REQUEST_METHOD", "G T"),
        ("REQUEST_METHOD", ""),
        ("REQUEST_URI", "/a b"),
        ("REQUEST_URI", "a"),
        ("REQUEST_URI", &"/a".repeat(40_000)),
        ("HTTP_A B", "1"),
        ("HTTP_", "1"),
        ("HTTP_A", "1\r\nB: 2"),
        ("CONTENT_TYPE", "a\0"),
    ];
    App::each(&[], |app| {
        let mut client = app.connect();
        for (name, value) in faults {
            let reply = client.ask(&Request::post("", b"body").keep_alive().param(name, value)).unwrap();
            assert_eq!(reply.status(), 400, "{name}={value:.20}");
        }
        let mut crowded = Request::get("").keep_alive();
        crowded.params.extend((0..40_000).map(|number| (format!("HTTP_{number}").into(), Vec::new())));
        assert_eq!(client.ask(&crowded).unwrap().status(), 400);
        assert_eq!(client.ask(&Request::get("")).unwrap().status(), 200);
        app.wait_for_log("with 400: its header A B is not valid in HTTP");
    });
}

#[test]
fn the_response_keeps_repeated_headers_and_loses_those_about_the_connection() {
    App::each(&[], |app| {
        let expected = "Status: 200 OK\r\nset-cookie: a=1\r\nset-cookie: b=2\r\nlocation: /elsewhere\r\n\
                        content-length: 4\r\n\r\ntext";
        assert_eq!(String::from_utf8_lossy(&app.get("headers").stdout), expected);
    });
}

#[test]
fn head_gets_the_length_and_never_runs_the_body() {
    App::each(&[], |app| {
        for (query, length) in [("status=200", Some("4")), ("ten=panic", Some("10")), ("events=panic", None)]
        {
            let reply = app.ask(&Request::get(query).param("REQUEST_METHOD", "HEAD"));
            assert_eq!((reply.status(), reply.body()), (200, &b""[..]));
            assert_eq!(reply.header("Content-Length").as_deref(), length);
        }
    });
}

#[test]
fn statuses_without_a_body_have_none_and_an_upgrade_fails() {
    App::each(&[], |app| {
        for status in [204, 304] {
            let reply = app.get(&format!("status={status}"));
            assert_eq!(
                (reply.status(), reply.header("Content-Length"), reply.text()),
                (status, None, "".into())
            );
        }
        assert_eq!(app.get("status=101").status(), 500);
        app.wait_for_log("FastCGI cannot carry status 101");
    });
}
