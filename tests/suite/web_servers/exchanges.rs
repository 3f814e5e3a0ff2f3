//! Requests of every shape, through every web server in each of its modes.

use std::collections::HashSet;
use std::thread;

use nix::sys::signal::Signal;

use super::stack::{Setup, Starter, descendants};
use crate::support::front::HttpResponse;
use crate::support::{noise, processes, wait_until};

const KEEP: &str = "option keep-conn";

const NGINX: Setup = Setup::of("nginx.conf");
const NGINX_KEEPALIVE: Setup = Setup::of("nginx-keepalive.conf");
const APACHE: Setup = Setup::of("apache.conf");
const APACHE_REUSE: Setup = Setup::of("apache-reuse.conf");
const MOD_FCGID: Setup = Setup::of("apache-fcgid.conf").by(Starter::WebServer);
const MOD_FCGID_ALONE: Setup = MOD_FCGID.with("--processes 1", "--processes 0");
const LIGHTTPD: Setup = Setup::of("lighttpd.conf");
const LIGHTTPD_BIN_PATH: Setup = Setup::of("lighttpd-bin-path.conf").by(Starter::WebServer);
const SPAWN_FCGI: Setup = NGINX.by(Starter::SpawnFcgi);
const CADDY: Setup = Setup::of("caddy.conf");
const HAPROXY_KEEP_CONN: Setup = Setup::of("haproxy.conf");
const HAPROXY_CLOSE: Setup = HAPROXY_KEEP_CONN.with(KEEP, "no option keep-conn");
const HAPROXY_GET_VALUES: Setup = HAPROXY_KEEP_CONN.with(KEEP, "option keep-conn\noption get-values");
const HAPROXY_MPXS: Setup =
    HAPROXY_KEEP_CONN.with(KEEP, "option keep-conn\noption mpxs-conns\noption max-reqs 8");

/// Makes a module of tests for each setup: the common ones, and those listed with it.
macro_rules! through {
    ($($name:ident: $setup:ident $(+ $extra:ident)*;)+) => {$(
        mod $name {
            through!(@tests $setup,
                a_get_and_a_head_are_served,
                bodies_come_back_exact,
                an_unread_upload_is_served,
                a_body_over_the_limit_gets_413,
                concurrent_requests_get_their_own_responses,
                the_application_sees_the_request_and_can_fail_it
                $(, $extra)*
            );
        }
    )+};
    (@tests $setup:ident, $($test:ident),+) => {$(
        #[test]
        #[ignore = "needs a web server; run tests/run"]
        fn $test() {
            super::$test(super::$setup);
        }
    )+};
}

through! {
    nginx: NGINX + a_large_chunked_upload_is_whole + a_line_reaches_the_servers_log;
    nginx_keepalive: NGINX_KEEPALIVE + a_large_chunked_upload_is_whole + all_workers_serve_at_once;
    apache: APACHE + a_large_chunked_upload_is_whole + a_line_reaches_the_servers_log;
    apache_reuse: APACHE_REUSE + a_large_chunked_upload_is_whole + all_workers_serve_at_once;
    mod_fcgid: MOD_FCGID + a_large_chunked_upload_is_whole + a_line_reaches_the_servers_log;
    mod_fcgid_without_manager: MOD_FCGID_ALONE;
    lighttpd: LIGHTTPD + a_large_chunked_upload_is_whole + a_line_reaches_the_servers_log;
    lighttpd_bin_path: LIGHTTPD_BIN_PATH + all_workers_serve_at_once + the_pool_goes_when_the_server_is_killed;
    spawn_fcgi: SPAWN_FCGI + all_workers_serve_at_once;
    caddy: CADDY + a_large_chunked_upload_is_whole + all_workers_serve_at_once;
    haproxy_close: HAPROXY_CLOSE + a_line_reaches_the_servers_log;
    haproxy_keep_conn: HAPROXY_KEEP_CONN + a_line_reaches_the_servers_log + all_workers_serve_at_once;
    haproxy_get_values: HAPROXY_GET_VALUES + a_line_reaches_the_servers_log + all_workers_serve_at_once;
    haproxy_mpxs: HAPROXY_MPXS + a_line_reaches_the_servers_log;
}

const CHUNKED: [&str; 2] = ["--header", "Transfer-Encoding: chunked"];

#[track_caller]
fn expect_body(response: HttpResponse, expected: &[u8]) {
    let body = response.ok().body;
    assert!(body == expected, "{} bytes came that differ from the {} expected", body.len(), expected.len());
}

/// Runs `count` clients at once.
fn at_once<T: Send>(count: usize, client: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let client = &client;
    thread::scope(|scope| {
        let clients: Vec<_> = (0..count).map(|number| scope.spawn(move || client(number))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    })
}

fn a_get_and_a_head_are_served(setup: Setup) {
    let stack = setup.start("probe", &[]);
    // The second round finds any connection that the first has kept alive.
    for _ in 0..2 {
        expect_body(stack.front.get("/"), b"hello\n");
        let head = stack.front.curl("/?bytes=100000", &["--head"]).ok();
        assert!(head.header("Content-Type").unwrap().starts_with("text/plain"));
    }
    expect_body(stack.front.get("/?bytes=0"), b"");
    stack.stop();
}

fn bodies_come_back_exact(setup: Setup) {
    let stack = setup.start("probe", &[]);
    for body in [1_000_000, 0, 65_535, 65_536, 1].map(noise) {
        expect_body(stack.front.post("/?echo", &body), &body);
    }
    let body = noise(10_000);
    expect_body(stack.front.upload("/?echo", &body, &CHUNKED), &body);
    stack.stop();
}

fn a_large_chunked_upload_is_whole(setup: Setup) {
    let stack = setup.start("probe", &[]);
    let body = noise(1_000_000);
    expect_body(stack.front.upload("/?echo", &body, &CHUNKED), &body);
    stack.stop();
}

fn an_unread_upload_is_served(setup: Setup) {
    let stack = setup.start("probe", &[]);
    let body = noise(5_000_000);
    for _ in 0..3 {
        expect_body(stack.front.post("/", &body), b"hello\n");
    }
    expect_body(stack.front.post("/?echo", b"next"), b"next");
    stack.stop();
}

fn a_body_over_the_limit_gets_413(setup: Setup) {
    let stack = setup.start("probe", &["--max-body", "64KiB"]);
    for size in [65_537, 2_000_000] {
        let response = stack.front.post("/?echo", &noise(size));
        assert_eq!((response.status, response.error), (413, None), "for {size} bytes");
        expect_body(stack.front.post("/?echo", &noise(65_536)), &noise(65_536));
    }
    stack.stop();
}

fn concurrent_requests_get_their_own_responses(setup: Setup) {
    let stack = setup.start("probe", &[]);
    at_once(6, |client| {
        expect_body(stack.front.get("/?sleep=50"), b"hello\n");
        for body in [200_000 + client, 100 + client].map(noise) {
            expect_body(stack.front.post("/?echo", &body), &body);
        }
    });
    stack.stop();
}

fn all_workers_serve_at_once(setup: Setup) {
    let stack = setup.start("fixture-web-servers", &[]);
    let workers: HashSet<_> = at_once(4, |_| stack.front.get("/?meet=4").ok().text()).into_iter().collect();
    assert_eq!(workers.len(), 4);
    stack.stop();
}

fn the_application_sees_the_request_and_can_fail_it(setup: Setup) {
    let stack = setup.start("fixture-web-servers", &[]);
    for query in ["fail", "panic", "silent"] {
        assert_eq!(stack.front.get(&format!("/?{query}")).status, 500, "for {query}");
    }
    let headers = ["--header", "Authorization: Bearer x", "--header", "Proxy: unwanted"];
    let params = stack.front.curl("/a%20b/c?params", &headers).ok().text();
    for expected in ["REQUEST_URI=/a%20b/c?params", "HTTP_AUTHORIZATION=Bearer x"] {
        assert!(params.lines().any(|line| line == expected), "{expected} is not in {params}");
    }
    assert!(!params.contains("unwanted"), "{params}");
    stack.stop();
}

/// HAProxy 2.6 crashes on a STDERR record that is unpadded and last in its write, or long.
fn a_line_reaches_the_servers_log(setup: Setup) {
    let stack = setup.start("fixture-web-servers", &[]);
    for _ in 0..2 {
        expect_body(stack.front.get("/?stderr"), b"logged\nlogged\n");
    }
    wait_until("the line in the web server's log", || stack.front.log().contains("a short remark"));
    stack.stop();
}

fn the_pool_goes_when_the_server_is_killed(setup: Setup) {
    let stack = setup.start("probe", &[]);
    let worker = stack.front.get("/?pid").ok().text().trim().parse().unwrap();
    let pool = descendants(stack.front.pid());
    assert!(pool.contains(&worker));
    processes::send(stack.front.pid(), Signal::SIGKILL);
    wait_until("the pool to go", || !pool.iter().copied().any(processes::is_alive));
}
