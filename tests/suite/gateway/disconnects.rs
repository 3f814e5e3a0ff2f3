//! Clients that close their side of the connection, or all of it.

use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use socket2::SockRef;

use super::http2::Http2;
use super::{HTTP, address, browser, start};
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::{BINARY, noise, wait_until};

fn reset_at_close(socket: &TcpStream) {
    SockRef::from(socket).set_linger(Some(Duration::ZERO)).unwrap();
}

/// Sends whole requests and disconnects at once, in every way that a client can. Returns how many.
fn send_and_leave(pool: &Pool, rounds: usize, target: impl Fn(usize) -> String) -> usize {
    let mut count = 0;
    let mut next = || {
        count += 1;
        target(count - 1)
    };
    let post = |target| format!("POST {target} HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nhi");
    for _ in 0..rounds {
        browser(pool).send(post(next()));
        browser(pool).begin("GET", &next(), "");
        reset_at_close(browser(pool).send(post(next())).0.get_ref());
        browser(pool).send(post(next()) + &post(next()) + &post(next()));
        browser(pool).begin("PUT", &next(), "Transfer-Encoding: chunked\r\n").send("2\r\nhi\r\n0\r\n\r\n");
        let http2 = || Http2::connect(address(pool));
        http2().request(1, &next(), "hi").request(3, &next(), "").flush();
        reset_at_close(&http2().request(1, &next(), "hi").flush().socket);
        http2().request(1, &next(), "hi").cancel(1).flush();
    }
    count
}

#[test]
fn a_request_that_has_arrived_whole_is_run_however_long_it_is_queued() {
    let mut pool = start(&["-n", "1", "--allow", "127.0.0.1", "--access-log", "access"]);
    let mut first = browser(&pool);
    first.begin("GET", "/?ok&await=go", "");
    pool.wait_for_busy(1);
    let count = send_and_leave(&pool, 10, |number| format!("/?ok&count&touch=ran-{number}"));
    // This is longer than it takes to notice that a client has left, and to give up a GET.
    std::thread::sleep(Duration::from_secs(3));
    pool.write("go", "");
    first.response().ok();
    drop(first);
    (0..count).for_each(|number| pool.wait_for_file(&format!("ran-{number}")));
    pool.stop();
    assert_eq!(pool.read("access").lines().count(), count + 1);
}

#[test]
fn a_script_whose_client_never_meant_to_wait_is_not_killed() {
    let dir = TestDir::new();
    std::fs::create_dir(dir.path("bin")).unwrap();
    dir.script(
        "bin/job",
        "#!/bin/sh\nprintf 'A: 1\\n\\nbegun'\nsleep 0.1\necho more\ntouch \"../ran-$QUERY_STRING\"\n",
    );
    let mut command = dir.command(BINARY);
    command.args(["cgi", "--root", "bin", "-n", "4"]).args(PATH_FLAGS).args(HTTP);
    let mut pool = Pool::spawn(dir, &mut command).ready();
    let count = send_and_leave(&pool, 2, |number| format!("/job?{number}"));
    (0..count).for_each(|number| pool.wait_for_file(&format!("ran-{number}")));

    pool.script("bin/job", "#!/bin/sh\nprintf 'A: 1\\n\\nbegun'\nsleep 2\ntouch ../ran-in-stop\n");
    reset_at_close(browser(&pool).begin("POST", "/job", "").0.get_ref());
    pool.stop();
    assert!(pool.path("ran-in-stop").exists());
}

#[test]
fn a_client_that_has_only_finished_sending_is_served() {
    let mut pool = start(&["-n", "3"]);
    let (mut early, mut late, mut http2) = (browser(&pool), browser(&pool), Http2::connect(address(&pool)));
    early.begin("POST", "/?await=go&ok&echo", "Content-Length: 5000\r\n").send(noise(5000));
    early.begin("GET", "/?ok&text=second", "");
    let head = late.begin("GET", "/?ok&text=a&flush&await=go&text=b", "").head();
    http2.request(1, "/?await=go&ok&echo", "hi").flush();
    for socket in [early.0.get_ref(), late.0.get_ref(), &http2.socket] {
        socket.shutdown(Shutdown::Write).unwrap();
    }
    // The gateway has noticed when it sends the first byte ahead.
    early.0.get_ref().peek(&mut [0]).unwrap();
    std::thread::sleep(Duration::from_secs(2));
    pool.write("go", "");
    let response = early.response().ok();
    assert!(response.head.starts_with("HTTP/1.1 200 OK\r\n") && response.body == noise(5000));
    assert_eq!(early.response().ok().text(), "second");
    assert_eq!(late.rest(head).ok().text(), "ab");
    assert_eq!(http2.body(1), b"hi");
    early.expect_close();
    late.expect_close();
    pool.stop();
}

#[test]
fn an_upload_that_is_cut_short_is_not_run() {
    let mut pool = start(&["--access-log", "access"]);
    browser(&pool).begin("POST", "/?touch=ran", "Content-Length: 3\r\n").send("hi");
    browser(&pool).begin("POST", "/?touch=ran", "Transfer-Encoding: chunked\r\n").send("2\r\nhi\r\n");
    wait_until("both to be logged", || pool.read("access").lines().count() == 2);
    pool.stop();
    assert!(!pool.path("ran").exists());
}

#[test]
fn an_application_learns_that_an_http2_client_has_left() {
    let mut pool = start(&[]);
    let mut client = Http2::connect(address(&pool));
    client.request(1, "/?touch=reset&await-gone&touch=reset-gone", "");
    client.request(3, "/?touch=closed&await-gone&touch=closed-gone", "").flush();
    ["reset", "closed"].into_iter().for_each(|name| pool.wait_for_file(name));
    client.cancel(1).flush();
    pool.wait_for_file("reset-gone");
    assert!(!pool.path("closed-gone").exists());
    drop(client);
    pool.wait_for_file("closed-gone");
    pool.stop();
}

#[test]
fn streams_that_are_reset_in_a_loop_leave_a_bounded_queue() {
    let mut pool = start(&["-n", "1", "--access-log", "access"]);
    let mut client = Http2::connect(address(&pool));
    for round in 0..40 {
        for stream in (0..10).map(|index| (round * 10 + index) * 2 + 1) {
            client.request(stream, "/?ok&await=go", "x").cancel(stream);
        }
        // The library takes only a few resets at a time.
        client.ping();
    }
    wait_until("the surplus to be dropped", || pool.read("access").lines().count() == 400 - 256);
    pool.write("go", "");
    drop(client);
    pool.stop();
}
