//! Downloads that are slow, and downloads that have stalled.

use std::io::Read;
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;

use super::http2::{DATA, Http2, RST_STREAM};
use super::{address, browser, start};

const DOWNLOAD: &str = "/?length=20000000&blocks=400";
const TICK: Duration = Duration::from_millis(100);
/// Reading at 100 KB/s for this many ticks frees too little of the socket's buffer for another write.
const TICKS: usize = 80;

#[test]
fn a_steady_download_is_never_taken_for_stalled() {
    thread::scope(|scope| {
        for (timeout, is_stopped) in [("4s", false), ("60s", true)] {
            scope.spawn(move || {
                let mut pool = start(&["--write-timeout", timeout, "--die-timeout", "60s"]);
                let (mut http1, mut wide, mut narrow) =
                    (browser(&pool), Http2::connect(address(&pool)), Http2::connect(address(&pool)));
                http1.begin("GET", DOWNLOAD, "").head();
                // One is held back by the socket, and the other by a window that opens by 10 KB/s.
                wide.request(1, DOWNLOAD, "").grant(1, 1 << 30).flush();
                narrow.request(1, DOWNLOAD, "").flush();
                while narrow.next().stream != 1 {}
                if is_stopped {
                    pool.signal(Signal::SIGTERM);
                }
                let mut received = 0;
                for tick in 1..=TICKS {
                    thread::sleep(TICK);
                    http1.0.read_exact(&mut [0; 10_000]).unwrap();
                    narrow.grant(1, 1000).flush();
                    while received < tick * 10_000 {
                        let frame = wide.next();
                        received += if frame.kind == DATA { frame.payload.len() } else { 0 };
                    }
                }
                narrow.grant(1, 1 << 30).flush();
                thread::scope(|scope| {
                    scope.spawn(move || {
                        http1.0.read_exact(&mut vec![0; 20_000_000 - TICKS * 10_000]).unwrap()
                    });
                    scope.spawn(move || assert_eq!(received + wide.body(1).len(), 20_000_000));
                    scope.spawn(move || assert_eq!(narrow.body(1).len(), 20_000_000));
                });
                if is_stopped { pool.expect_clean_exit() } else { pool.stop() }
            });
        }
    });
}

#[test]
fn an_unread_http2_stream_is_reset_and_the_others_go_on() {
    let mut pool = start(&["-n", "3", "--write-timeout", "1s", "--http-max-buffer", "1M"]);
    let mut client = Http2::connect(address(&pool));
    client.request(1, "/?ok&endless", "").request(3, "/?length=100000&blocks=2", "");
    client.request(5, "/?await=go&ok&text=late", "").flush();
    let mut reset = Vec::new();
    while reset.len() < 2 {
        let frame = client.next();
        reset.extend((frame.kind == RST_STREAM).then_some(frame.stream));
    }
    reset.sort_unstable();
    assert_eq!(reset, [1, 3]);
    pool.wait_for_busy(1);
    pool.write("go", "");
    assert_eq!(client.body(5), b"late");
    assert_eq!(client.request(7, "/?ok&text=next", "").flush().body(7), b"next");
    drop(client);
    pool.stop();
}
