//! Odd responses of other servers, through the gateway and through nginx.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::thread;

use super::{Web, dir};
use crate::support::front::{Front, Server, curl};
use crate::support::pool::TestDir;

/// A FastCGI server at `raw.sock` that responds with each of `outputs` in turn, exactly as it is.
fn serve_fastcgi(dir: &TestDir, outputs: Vec<String>) -> thread::JoinHandle<()> {
    let listener = UnixListener::bind(dir.path("raw.sock")).unwrap();
    let record = |kind: u8, data: &[u8]| {
        [&[1, kind, 0, 1], &(data.len() as u16).to_be_bytes()[..], &[0, 0], data].concat()
    };
    thread::spawn(move || {
        for output in outputs {
            let (mut stream, mut head) = (listener.accept().unwrap().0, [0; 8]);
            // The request ends with its STDIN record.
            while head[1] != 5 {
                stream.read_exact(&mut head).unwrap();
                let length = usize::from(u16::from_be_bytes([head[4], head[5]])) + usize::from(head[6]);
                stream.read_exact(&mut vec![0; length]).unwrap();
            }
            let records = output.as_bytes().chunks(60_000).map(|data| record(6, data));
            // A server that refuses the head hangs up early.
            let _ = stream
                .write_all(&records.chain([record(6, &[]), record(3, &[0; 8])]).collect::<Vec<_>>().concat());
        }
    })
}

#[test]
#[ignore = "needs nginx and curl; run tests/run"]
fn a_head_gets_the_status_and_the_body_that_nginx_gives_it() {
    let many: Vec<_> = (0..600).map(|number| format!("X-{number}: 1")).collect();
    let (many, large) = (many.join("\n"), format!("X: {}", "x".repeat(70_000)));
    let heads = [
        &*many,
        &large,
        "X-Frame-Options=DENY",
        "X-Trace[1]: a",
        "A: \x1b[1m\x7f",
        "A: 1\nHTTP/1.1 404 Not Found",
        "Location: /a",
        "Status: 404 Gone fishing",
        "Status: 600",
        "Content-Type: a/b\nContent-Type: c/d",
        "Content-Length: x",
        "Content-Length:",
        "Content-Length: -1",
        "Content-Length: 2",
        "Content-Length: 9",
        "Transfer-Encoding: chunked",
        "A B: c",
        "A: a\rb",
        "Status: fine",
    ];
    let dir = dir(&[]);
    let outputs = heads.iter().flat_map(|head| [(); 2].map(|()| format!("{head}\n\nbody")));
    let server = serve_fastcgi(&dir, outputs.collect());
    let site = "server { listen 127.0.0.1:@PORT@; fastcgi_buffer_size 128k; fastcgi_buffers 4 128k;
                location / { fastcgi_pass unix:@DIR@/raw.sock; } }";
    let nginx = Front::site(&dir, Server::Nginx, site);
    let mut web = Web::start(dir, "access-log = 'access'\n[[site]]\nfastcgi = 'raw.sock'");
    let mut statuses = Vec::new();
    for head in heads {
        let (theirs, ours) = (nginx.get("/"), curl(&format!("http://127.0.0.1:{}/", web.port), &[]));
        assert_eq!(
            (ours.status, ours.error.is_some()),
            (theirs.status, theirs.error.is_some()),
            "{head:.40?}"
        );
        if ours.status != 502 {
            assert_eq!(ours.text(), theirs.text(), "{head:.40?}");
            for name in ["content-type", "location", "x", "x-599"] {
                assert_eq!(ours.header(name), theirs.header(name), "{head:.40?}");
            }
            assert_eq!(ours.head.contains("fishing"), theirs.head.contains("fishing"));
        }
        statuses.push(ours.status.to_string());
    }
    server.join().unwrap();
    web.pool.stop();
    assert_eq!(
        web.pool.read("access").lines().filter_map(|line| line.split(' ').nth(4)).collect::<Vec<_>>(),
        statuses
    );
}

const CHUNKS: &str = "2\r\nbo\r\n2\r\ndy\r\n0\r\n\r\n";

#[test]
fn the_framing_of_a_response_never_becomes_content() {
    let codings = [
        ("chunked", 200),
        ("Chunked\r\nContent-Length: 3", 200),
        ("gzip, chunked", 502),
        ("chunked, gzip", 502),
        ("chunked, chunked", 502),
        ("gzip", 502),
    ];
    let outputs = codings.map(|(coding, _)| format!("Transfer-Encoding: {coding}\r\n\r\n{CHUNKS}"));
    let (dir, listener) = (dir(&[]), TcpListener::bind("127.0.0.1:0").unwrap());
    let sites = format!(
        "[[site]]\nfastcgi = 'raw.sock'\nlocation = [{{ prefix = '/http', proxy = 'http://{}' }}]",
        listener.local_addr().unwrap()
    );
    let fastcgi = serve_fastcgi(&dir, outputs.to_vec());
    let http = thread::spawn(move || {
        let many: String = (0..600).map(|number| format!("X-{number}: 1\r\n")).collect();
        for output in outputs {
            let mut stream = BufReader::new(listener.accept().unwrap().0);
            while stream.read_line(&mut String::new()).unwrap() > 2 {}
            let response = format!("HTTP/1.1 200 OK\r\nConnection: close\r\nX[1]: a\r\n{many}{output}");
            stream.get_mut().write_all(response.as_bytes()).unwrap();
        }
    });
    let web = Web::start(dir, &sites);
    for (coding, status) in codings {
        for target in ["/", "/http"] {
            let received = web.get(target);
            let body = if status == 200 { "body" } else { "502 Bad Gateway\n" };
            assert_eq!((received.status, &*received.text()), (status, body), "{coding} at {target}");
        }
    }
    fastcgi.join().and(http.join()).unwrap();
}

#[test]
#[ignore = "needs nginx; run tests/run"]
fn a_redirect_of_a_proxied_nginx_stays_below_the_prefix() {
    let dir = dir(&["www/dir/a", "www/echoed/a"]);
    let site = "server { listen 127.0.0.1:@PORT@; root @DIR@/www; location = /echoed { return 301 http://$http_host/echoed/; } }";
    let nginx = Front::site(&dir, Server::Nginx, site);
    let web = Web::start(
        dir,
        &format!("[[site]]\nlocation = [{{ prefix = '/app', proxy = 'http://{}/' }}]", nginx.address()),
    );
    for (target, url) in [("/app/dir", "/app/dir/"), ("/app/echoed", "http://site.test:81/app/echoed/")] {
        assert_eq!(web.get_with(target, "Host: site.test:81").header("location"), Some(url));
    }
}
