//! Authorizers, filters, and records that are for no role.

use super::App;
use crate::support::noise;
use crate::support::wire::{DATA, GET_VALUES, Request, pairs, record, stream};

fn authorizer(query: &str) -> Request {
    Request { role: 2, ..Request::get(query) }
}

fn filter(query: &str, body: &[u8]) -> Request {
    Request { role: 3, ..Request::post(query, body) }
}

#[test]
fn an_authorizer_is_served_with_or_without_stdin() {
    let mut app = App::start(&[]);
    let request = authorizer("status=200&role&count").param("CONTENT_LENGTH", "5").keep_alive();
    let mut client = app.connect();
    for bytes in [request.head(), request.bytes(), request.head()] {
        assert_eq!(client.send(&bytes).reply().unwrap().text(), "Authorizer0");
    }
    drop(client);
    app.expect_logged(&[]);
}

#[test]
fn an_authorizer_that_fails_or_says_nothing_denies() {
    let app = App::start(&[]);
    let cases = [
        ("", 403),
        ("flush", 403),
        ("text=", 403),
        ("status=401", 401),
        ("status=200&err", 500),
        ("status=200&flush&panic", 500),
        ("status=200&fail=200", 500),
        ("text=Status: 200\r\n", 500),
        ("text=\r\n", 500),
        ("text=A: 1\r\nDenied\r\n\r\n", 500),
        ("text=Status : 403\r\n\r\n", 500),
    ];
    for (query, status) in cases {
        assert_eq!(
            app.connect().send(&authorizer(query).head()).reply().unwrap().status(),
            status,
            "{query:?}"
        );
    }
}

#[test]
fn a_filter_reads_its_two_inputs_in_either_order() {
    let app = App::start(&[]);
    let (body, data) = (noise(400_000), noise(500_000));
    for (query, expected) in [("ok&echo&data", [&body[..], &data]), ("ok&data&echo", [&data, &body])] {
        let mut client = app.connect();
        client.send(&filter(query, &body).bytes()).send(&stream(DATA, 1, &data));
        assert!(client.reply().unwrap().body() == expected.concat(), "{query}");
    }
    assert_eq!(app.get("ok&role&data").text(), "Responder");
}

#[test]
fn a_filter_whose_file_is_cut_short_fails() {
    let app = App::start(&[]);
    let mut client = app.connect();
    client.send(&filter("ok&data", b"").param("FCGI_DATA_LENGTH", "9").bytes());
    assert_eq!(client.send(&stream(DATA, 1, b"half")).reply().unwrap().status(), 400);
}

#[test]
fn an_unknown_role_is_refused_with_a_real_status() {
    let mut app = App::start(&[]);
    let mut client = app.connect();
    let reply = client.ask(&Request { role: 9, ..Request::post("ok", b"body").keep_alive() }).unwrap();
    assert_eq!((reply.status(), reply.protocol_status), (501, 3));
    assert_eq!(client.ask(&Request::get("ok")).unwrap().status(), 200);
    app.expect_logged(&["role 9"]);
}

#[test]
fn management_records_get_replies_before_and_inside_a_request() {
    let app = App::start(&["-n", "2"]);
    let encode = |list: &[(&str, &str)]| {
        pairs(&list.iter().map(|&(name, value)| (name.into(), value.into())).collect::<Vec<_>>())
    };
    let query = encode(&[("FCGI_MAX_REQS", ""), ("OTHER", ""), ("FCGI_MPXS_CONNS", "")]);
    let response = encode(&[("FCGI_MAX_REQS", "2"), ("FCGI_MPXS_CONNS", "0")]);
    let request = Request::post("ok&echo", b"body");
    let (bytes, head_length) = (request.bytes(), request.head().len());
    let mut client = app.connect();
    for part in [&bytes[..16], &bytes[16..head_length], &bytes[head_length..]] {
        assert_eq!(client.send(&record(GET_VALUES, 0, &query)).record().unwrap(), (10, 0, response.clone()));
        let unknown = client.send(&record(77, 0, b"?")).record().unwrap();
        assert_eq!(unknown, (11, 0, vec![77, 0, 0, 0, 0, 0, 0, 0]));
        client.send(&record(77, 1, b"ignored")).send(part);
    }
    assert_eq!(client.reply().unwrap().text(), "body");
}
