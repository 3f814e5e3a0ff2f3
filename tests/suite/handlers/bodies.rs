//! Bodies in both directions: streamed, failing, and deserted.

use super::{App, read_until};
use crate::support::noise;
use crate::support::processes::peak_memory;
use crate::support::wire::{END, Request, STDIN, STDOUT, record, records};

/// More than is collected before a request goes to its handler.
const LARGE: usize = 300_000;

/// A POST that declares twice what it sends, and does not end.
fn half_an_upload(query: &str) -> Vec<u8> {
    let request = Request::post(query, b"").param("CONTENT_LENGTH", (2 * LARGE).to_string());
    [request.head(), records(STDIN, 1, &noise(LARGE))].concat()
}

#[test]
fn a_requests_body_can_be_the_responses() {
    App::each(&[], |app| {
        for size in [0, 1, 65_535, 65_536, 65_537, 3_000_000] {
            let request = Request::post("echo", &noise(size));
            assert!(app.ask(&request).body() == request.body, "{size} bytes");
            assert!(
                app.ask(&request.clone().param("CONTENT_LENGTH", "-1")).body() == request.body,
                "{size} bytes"
            );
        }
    });
}

#[test]
fn large_bodies_take_no_memory() {
    const BLOCKS: usize = 2048;
    App::each(&[], |app| {
        let worker = app.get("pid").number();
        let before = peak_memory(worker);
        let (mut client, block) = (app.connect(), record(STDIN, 1, &noise(32 << 10)));
        client.send(&Request::post("count", b"").param("CONTENT_LENGTH", "").head());
        (0..BLOCKS).for_each(|_| _ = client.send(&block));
        assert_eq!(client.send(&record(STDIN, 1, b"")).reply().unwrap().number() as usize, BLOCKS << 15);

        let mut client = app.begin(&format!("steps={BLOCKS}"));
        let records = std::iter::repeat_with(|| client.record().unwrap()).take_while(|it| it.0 != END);
        let received: usize = records.take(4 * BLOCKS).map(|(_, _, content)| content.len()).sum();
        assert_eq!(received, "Status: 200 OK\r\n\r\n".len() + (BLOCKS << 15));
        assert!(peak_memory(worker) < before + (8 << 10), "64 MiB each way took over 8 MiB");
    });
}

#[test]
fn a_body_is_not_run_ahead_of_its_reader() {
    App::each(&["--write-timeout", "300ms"], |app| {
        let _client = app.begin("steps=1000,panic");
        app.wait_for_log("unread beyond the write timeout");
        app.take_file("dropped");
        assert_eq!(app.lines_with("no luck"), [""; 0]);
    });
}

#[test]
fn a_chunk_arrives_before_the_next_is_made() {
    for flags in [&[][..], &["--fork-per-request"]] {
        App::each(flags, |app| {
            let mut client = app.begin("steps=one,wait,two");
            read_until(&mut client, "\r\n\r\none");
            app.write("go", "");
            assert_eq!(client.reply().unwrap().stdout, b"two");
        });
    }
}

#[test]
fn an_event_streams_header_arrives_before_its_first_event() {
    App::each(&[], |app| {
        let mut client = app.connect();
        client.send(&Request::get("events=wait,one").param("SERVER_SOFTWARE", "nginx/1.22").bytes());
        read_until(&mut client, "x-accel-buffering: no\r\n\r\n");
        app.write("go", "");
        assert_eq!(client.reply().unwrap().stdout, b"one");
    });
}

#[test]
fn a_failure_before_the_first_byte_is_a_500() {
    App::each(&[], |app| {
        let worker = app.get("pid").number();
        app.write("go", "");
        for query in ["error", "panic", "steps=error", "steps=panic", "steps=wait,error"] {
            assert_eq!(app.get(query).status(), 500, "{query}");
            assert!(app.wait_for_log(&format!("GET /?{query} failed")).contains("no luck"));
        }
        assert_eq!(app.get("pid").number(), worker);
    });
}

#[test]
fn a_failure_midway_cuts_the_response() {
    App::each(&[], |app| {
        let worker = app.get("pid").number();
        for query in ["steps=one,error", "steps=one,panic", "ten=one"] {
            let mut client = app.begin(query);
            read_until(&mut client, "one");
            client.expect_close();
            app.wait_for_log(&format!("GET /?{query} failed"));
        }
        assert_eq!(app.get("pid").number(), worker);
    });
}

#[test]
fn an_upload_that_is_cut_short_is_an_error() {
    App::each(&["--max-body", "1MiB"], |app| {
        assert_eq!(app.ask(&Request::post("count", b"abc").param("CONTENT_LENGTH", "4")).status(), 400);
        app.wait_for_log("the body failed with UnexpectedEof");

        let mut client = app.connect();
        client.send(&half_an_upload("count")).socket.shutdown(std::net::Shutdown::Write).unwrap();
        client.expect_close();

        let endless = Request::post("count", &noise(1_050_000)).param("CONTENT_LENGTH", "");
        assert_eq!(app.ask(&endless).status(), 413);
        app.wait_for_log("the body failed with FileTooLarge");
    });
}

#[test]
fn an_upload_that_stalls_meets_the_read_timeout() {
    App::each(&["--read-timeout", "500ms"], |app| {
        app.connect().send(&half_an_upload("count")).expect_close();
        app.wait_for_log("stalled beyond the read timeout");
    });
}

#[test]
fn a_service_can_give_up_on_an_upload_that_stalls() {
    App::each_service(&[], |app| {
        let mut client = app.connect();
        client.send(&half_an_upload("count-briefly"));
        app.take_file("gave-up");
        client.send(&records(STDIN, 1, &noise(LARGE))).send(&record(STDIN, 1, b""));
        assert_eq!(client.reply().unwrap().text(), "timed out: true");
    });
}

#[test]
fn a_body_that_is_retained_cannot_read_a_later_request() {
    App::each(&[], |app| {
        let mut client = app.connect();
        assert_eq!(client.ask(&Request::post("keep", &noise(LARGE)).keep_alive()).unwrap().status(), 200);
        client.send(&half_an_upload("count"));
        app.write("go", "");
        app.wait_for_log("the body failed with");
        client.send(&records(STDIN, 1, &noise(LARGE))).send(&record(STDIN, 1, b""));
        assert_eq!(client.reply().unwrap().number() as usize, 2 * LARGE);
    });
}

#[test]
fn an_endless_body_is_dropped_when_its_client_goes() {
    App::each(&[], |app| {
        let mut client = app.begin(&format!("steps={}", u32::MAX));
        assert_eq!(client.record().unwrap().0, STDOUT);
        drop(client);
        app.take_file("dropped");
        assert_eq!(app.get("").status(), 200);
        assert_eq!(app.lines_with("ERROR"), [""; 0]);
    });
}
