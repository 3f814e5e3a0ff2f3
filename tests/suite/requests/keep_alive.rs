//! Several requests on one connection, and one request passed between workers.

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;

use super::{App, converse, expect_open};
use crate::support::wire::{DATA, Request, STDIN, record, stream};
use crate::support::{noise, processes, wait_until};

fn numbered(id: u16, query: &str, body: &[u8]) -> Request {
    Request { id, ..Request::post(query, body).keep_alive() }
}

#[test]
fn any_request_id_will_do() {
    let app = App::start(&[]);
    let mut client = app.connect();
    for id in [1, 3, 255, 256, 65_535, 3] {
        let reply = client.ask(&numbered(id, "ok&echo", &noise(70_000))).unwrap();
        assert!(reply.id == id && reply.body() == noise(70_000), "{id}");
    }
}

#[test]
fn interleaved_requests_each_get_their_own_response() {
    let mut app = App::start(&["-n", "2"]);
    for size in [10, 20_000, 700_000] {
        let requests = [1, 2, 3, 4].map(|id| numbered(id, "ok&echo", &noise(size + usize::from(id))));
        let mut parts = Vec::from(requests.each_ref().map(Request::head));
        for start in (0..size + 4).step_by(9000) {
            for request in requests.iter().filter(|request| start < request.body.len()) {
                parts.push(record(
                    STDIN,
                    request.id,
                    &request.body[start..request.body.len().min(start + 9000)],
                ));
            }
        }
        parts.extend([4, 2, 1, 3].map(|id| record(STDIN, id, b"")));
        let mut replies = converse(&mut app.connect(), &parts.concat(), 4);
        replies.sort_by_key(|reply| reply.id);
        assert!(replies.iter().zip(&requests).all(|(reply, request)| reply.body() == request.body), "{size}");
    }
    app.expect_logged(&[]);
}

#[test]
fn requests_over_the_limit_of_one_connection_get_503_and_the_rest_are_served() {
    let mut app = App::start(&[]);
    let mut client = app.connect();
    for id in 1..=20 {
        client.send(&numbered(id, "ok&echo", b"").param("CONTENT_LENGTH", "").head());
        if id > 16 {
            let reply = client.reply().unwrap();
            assert_eq!((reply.id, reply.status(), reply.protocol_status), (id, 503, 2));
            app.wait_until_parked();
        }
    }
    for id in (1..=16).rev() {
        assert_eq!(
            client.send(&stream(STDIN, id, id.to_string().as_bytes())).reply().unwrap().number(),
            u32::from(id)
        );
    }
    app.expect_logged(&["limit of active requests"]);
}

#[test]
fn requests_sent_ahead_under_one_id_are_served_in_order() {
    let mut app = App::start(&["-n", "2"]);
    // A response that blocks, and a check for the client, both make the worker read ahead.
    for (role, steps) in [(1, "bytes=0"), (1, "bytes=60000"), (1, "bytes=600000"), (1, "gone"), (2, "gone")] {
        let request =
            |turn| Request { role, ..Request::get(&format!("location={turn}&{steps}")).keep_alive() };
        let mut client = app.connect();
        client.socket.set_recv_buffer_size(4096).unwrap();
        for turn in 0..30 {
            client.send(&request(turn).bytes());
        }
        for turn in 0..30 {
            assert_eq!(client.reply().unwrap().header("Location"), Some(turn.to_string()), "{steps}");
        }
    }
    app.expect_logged(&[]);
}

#[test]
fn requests_sent_ahead_under_two_ids_wait_their_turn() {
    let app = App::start(&[]);
    let bytes = [1, 2, 2, 1, 2].map(|id| numbered(id, "ok&gone", b"").bytes()).concat();
    let replies = converse(&mut app.connect(), &bytes, 5);
    assert!(replies.iter().all(|reply| reply.text() == "false"));
}

#[test]
fn a_request_that_pauses_at_any_byte_holds_no_worker_and_is_resumed_whole() {
    let mut app = App::start(&[]);
    let request = Request { role: 3, ..numbered(7, "ok&helpers=Host&echo&data", b"body") };
    let bytes = [request.bytes(), stream(DATA, 7, b"file")].concat();
    let mut kept = app.connect();
    for cut in 0..bytes.len() {
        for client in [&mut app.connect(), &mut kept] {
            client.send(&bytes[..cut]);
            app.wait_until_parked();
            assert_eq!(client.send(&bytes[cut..]).reply().unwrap().text(), "POST / []bodyfile", "{cut}");
        }
    }
    app.expect_logged(&[]);
}

#[test]
fn a_parked_request_outlives_the_worker_that_began_to_read_it() {
    let app = App::start(&[]);
    let request = Request::post("ok&echo", &noise(60_000));
    let (bytes, mut client) = (request.bytes(), app.connect());
    for part in bytes.chunks(25_000) {
        app.wait_until_parked();
        let worker = app.get("ok&pid").number();
        processes::send(worker, Signal::SIGKILL);
        wait_until("the worker's death", || !processes::is_alive(worker));
        client.send(part);
    }
    assert!(client.reply().unwrap().body() == request.body);
}

#[test]
fn a_keep_alive_connection_is_not_subject_to_the_read_timeout() {
    let mut app = App::start(&["--read-timeout", "1s", "--max-body", "100"]);
    let (mut plain, mut refused) = (app.connect(), app.connect());
    plain.ask(&Request::get("ok").keep_alive()).unwrap();
    // The rest of a refused request comes later, with a pause inside a record.
    let request = Request::post("ok", &noise(200)).keep_alive();
    assert_eq!(refused.send(&request.head()).reply().unwrap().status(), 413);
    for part in stream(STDIN, 1, &request.body).chunks(150) {
        refused.send(part);
        app.wait_until_parked();
    }
    // A connection that sends nothing marks the passing of the timeout.
    app.connect().expect_close();
    expect_open(&mut plain);
    expect_open(&mut refused);
    app.expect_logged(&["413", "it sent no request"]);
}

#[test]
fn a_body_may_take_longer_than_the_read_timeout_if_it_keeps_coming() {
    let app = App::start(&["--read-timeout", "2s", "--max-body", "100000"]);
    let sizes = [1000, 100_000, 100_001];
    let uploads = sizes.map(|size| Request::post("ok&count", &noise(size)).keep_alive());
    let mut clients = sizes.map(|_| app.connect());
    for tenth in 0..10 {
        for (client, upload) in clients.iter_mut().zip(&uploads) {
            let bytes = upload.bytes();
            client.send(bytes.chunks(bytes.len().div_ceil(10)).nth(tenth).unwrap());
        }
        thread::sleep(Duration::from_millis(300));
    }
    assert_eq!(clients.each_mut().map(|client| client.reply().unwrap().status()), [200, 200, 413]);
    clients.iter_mut().for_each(expect_open);
}

#[test]
fn an_idle_keep_alive_connection_is_closed_quietly_at_the_keepalive_timeout() {
    let mut app = App::start(&["--keepalive-timeout", "200ms"]);
    let mut client = app.connect();
    client.ask(&Request::get("ok").keep_alive()).unwrap();
    client.expect_close();
    app.expect_logged(&[]);
}
