//! What a response looks like on the wire.

use super::App;
use crate::support::wire::{END, Request, STDERR, STDOUT};

#[test]
fn bodies_of_every_awkward_size_are_exact() {
    let app = App::start(&[]);
    let mut client = app.connect();
    let around_a_full_buffer = 65_500..65_540;
    for size in
        [0, 1, 131_056, 131_057, 1_000_000, 1_048_448, 1_048_449].into_iter().chain(around_a_full_buffer)
    {
        let reply = client.ask(&Request::get(&format!("ok&bytes={size}&text=.")).keep_alive()).unwrap();
        assert!(reply.body() == [&vec![b'x'; size][..], b"."].concat(), "{size} and one more");
        let reply = client.ask(&Request::get(&format!("length={size}&bytes={size}")).keep_alive()).unwrap();
        assert!(reply.body() == vec![b'x'; size], "{size}");
    }
}

#[test]
fn a_small_response_is_one_record_and_the_two_that_end_it() {
    let app = App::start(&[]);
    let mut client = app.connect();
    client.send(&Request::get("ok&status=404&text=a&text=b").bytes());
    let page = b"Status: 404 Not Found\r\nContent-Type: text/plain\r\n\r\nab";
    for expected in [(STDOUT, 1, page.to_vec()), (STDOUT, 1, vec![]), (END, 1, vec![0; 8])] {
        assert_eq!(client.record().unwrap(), expected);
    }
    client.expect_close();
}

#[test]
fn a_flush_reaches_the_client_while_the_handler_goes_on() {
    let app = App::start(&[]);
    let mut client = app.connect();
    client.send(&Request::get("ok&text=first&flush&await=go&text=second").bytes());
    assert!(client.record().unwrap().2.ends_with(b"\r\n\r\nfirst"));
    app.write("go", "");
    assert_eq!(client.reply().unwrap().stdout, b"second");
}

#[test]
fn a_write_waits_for_a_slow_client() {
    let app = App::start(&[]);
    let mut client = app.connect();
    client.send(&Request::get("ok&flush&blocks=400&touch=written").bytes()).record().unwrap();
    let mut received = 0;
    while received < 10_000_000 {
        received += client.record().unwrap().2.len();
    }
    assert!(!app.path("written").exists());
    assert_eq!(received + client.reply().unwrap().stdout.len(), 20_000_000);
}

#[test]
fn a_client_that_reads_nothing_is_dropped_at_the_write_timeout() {
    let mut app = App::start(&["--write-timeout", "500ms"]);
    for connect in App::TRANSPORTS {
        let mut client = connect(&app);
        client.send(&Request::get("ok&endless").bytes());
        app.expect_logged(&["write timeout"]);
        client.expect_close();
    }
}

#[test]
fn head_204_and_304_get_the_header_alone() {
    let mut app = App::start(&[]);
    let head = |query| Request::get(query).param("REQUEST_METHOD", "HEAD");
    for query in ["length=200000&bytes=200000", "length=200000", "text=Content-Length: 200000\n\nbody"] {
        let reply = app.ask(&head(query));
        assert_eq!((reply.header("Content-Length"), reply.body()), (Some("200000".into()), &b""[..]));
    }
    for status in [204, 304] {
        let reply = app.get(&format!("status={status}&text=body"));
        assert_eq!((reply.status(), reply.body()), (status, &b""[..]));
    }
    app.expect_logged(&[]);
}

#[test]
fn cgi_output_is_passed_on_as_it_was_written() {
    let app = App::start(&[]);
    for output in ["Status: 418 Teapot\r\nA: 1\r\n\r\nbody\n\n", "Location: /there\n\n"] {
        let (first, second) = output.split_at(12);
        assert_eq!(app.get(&format!("text={first}&flush&text={second}")).stdout, output.as_bytes());
    }
}

#[test]
fn output_with_no_proper_header_becomes_a_500() {
    let mut app = App::start(&[]);
    for query in ["text=hello\n", "text=hello", "text=A: 1\r\n", "bytes=70000"] {
        assert_eq!(app.get(query).status(), 500, "{query:?}");
        app.expect_logged(&["header"]);
    }
}

#[test]
fn a_header_cannot_be_split_or_come_late() {
    let mut app = App::start(&[]);
    let reply = app.get("location=/\r\nSet-Cookie: a=1");
    assert_eq!((reply.status(), reply.header("Set-Cookie")), (500, None));
    assert_eq!(app.get("ok&text=body&status=404").status(), 500);
    app.expect_logged(&["must not hold CR, LF", "before the first write"]);
}

#[test]
fn a_response_is_held_to_its_content_length() {
    let mut app = App::start(&[]);
    assert_eq!(app.get("length=5&text=abc").status(), 500);
    app.expect_logged(&["3 of its declared 5 bytes"]);
    app.connect().send(&Request::get("length=5&text=abc&flush").keep_alive().bytes()).expect_close();
    app.expect_logged(&["3 of its declared 5 bytes"]);
    assert_eq!(app.get("length=2&text=abc&bytes=200000").text(), "ab");
    app.expect_logged(&["cut from 200003 bytes to its declared 2"]);
}

#[test]
fn stderr_records_are_small_and_their_stream_is_ended() {
    let app = App::start(&[]);
    let long = "e".repeat(20_000);
    let mut client = app.connect();
    client.send(&Request::get(&format!("stderr=a\nb&stderr={long}&ok&stderr=last")).bytes());
    let all = std::iter::repeat_with(|| client.record().unwrap()).take_while(|(kind, ..)| *kind != END);
    let pieces: Vec<_> = all.filter(|(kind, ..)| *kind == STDERR).map(|(.., content)| content).collect();
    assert!(pieces.iter().all(|piece| piece.len() <= 1000));
    assert_eq!(pieces.iter().position(Vec::is_empty), Some(pieces.len() - 1));
    assert_eq!(pieces.concat(), format!("a\\nb\n{long}\nlast\n").as_bytes());
    assert_eq!(app.get("err").stderr, b"");
}
