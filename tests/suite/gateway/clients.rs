//! Slow, idle and numerous clients.

use std::io::{self, Read};
use std::{fs, thread};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::{Browser, address, browser, gateway_pid, start};
use crate::support::{noise, wait_until};

#[test]
fn a_thousand_idle_or_trickling_clients_do_not_hold_up_two_workers() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard.min(1 << 16), hard).unwrap();
    let mut pool = start(&["--http-header-timeout", "0", "--read-timeout", "0"]);
    let address = address(&pool);
    let request = "POST /?ok&echo HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nbody";
    // Silent, in the head, and in the body.
    let cuts = [0, 20, request.len() - 3];
    let mut slow: Vec<_> = (0..1000).map(|index| (Browser::connect(address), cuts[index % 3])).collect();
    for (browser, cut) in &mut slow {
        browser.send(&request[..*cut]);
    }
    for step in 0..2 {
        for (browser, cut) in slow.iter_mut().filter(|(_, cut)| *cut > 0) {
            browser.send(&request[*cut..=*cut]);
            *cut += 1;
        }
        assert_eq!(Browser::connect(address).get("/?ok&text=quick").ok().text(), "quick", "{step}");
    }
    pool.wait_for_busy(0);
    for (browser, cut) in &mut slow {
        browser.send(&request[*cut..]);
    }
    for (mut browser, _) in slow {
        assert_eq!(browser.response().ok().text(), "body");
    }
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn a_slow_reader_holds_neither_a_worker_nor_memory() {
    let mut pool = start(&["-n", "1"]);
    let mut slow = browser(&pool);
    slow.begin("GET", "/?length=100000000&blocks=2000&flush&touch=written", "");
    pool.wait_for_file("written");
    assert_eq!(browser(&pool).get("/?ok&text=next").ok().text(), "next");
    let memory = crate::support::processes::memory(gateway_pid(&pool), "RssAnon");
    assert!(memory < 30_000, "{memory}");
    assert_eq!(slow.response().ok().body.len(), 100_000_000);
    pool.stop();
}

#[test]
fn beyond_the_buffer_the_application_goes_at_the_pace_of_the_client() {
    let mut pool = start(&["--http-max-buffer", "1MiB"]);
    let mut browser = browser(&pool);
    browser.begin("GET", "/?ok&endless", "").head();
    let gateway = gateway_pid(&pool);
    let largest_file = || {
        let descriptors = fs::read_dir(format!("/proc/{gateway}/fd")).unwrap().flatten().map(|it| it.path());
        let is_spool = |path: &_| {
            fs::read_link(path).is_ok_and(|file| {
                file.starts_with(std::env::temp_dir()) && file.to_string_lossy().ends_with("(deleted)")
            })
        };
        descriptors.filter(is_spool).filter_map(|path| Some(fs::metadata(path).ok()?.len())).max()
    };
    wait_until("the buffer to fill", || largest_file() >= Some(1 << 20));
    assert_eq!(io::copy(&mut (&mut browser.0).take(30_000_000), &mut io::sink()).unwrap(), 30_000_000);
    assert_eq!(largest_file(), Some(1 << 20));
    drop(browser);
    pool.wait_for_busy(0);
    pool.stop();
}

#[test]
fn uploads_share_one_bound_on_disk_and_give_it_back() {
    let mut pool = start(&["--http-max-spool", "1M"]);
    let body = noise(800_000);
    let mut first = browser(&pool);
    first.begin("POST", "/?ok&count", "Content-Length: 800001\r\n").send(&body);
    // Until the first is all on disk, either may be the one that finds no room.
    let gateway = gateway_pid(&pool);
    wait_until("the upload to be on disk", || {
        let descriptors = fs::read_dir(format!("/proc/{gateway}/fd")).unwrap().flatten();
        descriptors.filter_map(|it| fs::metadata(it.path()).ok()).any(|it| it.len() == 800_000 - 65_536)
    });
    assert_eq!(browser(&pool).post("/?ok&count", &body).status, 503);
    assert_eq!(first.send("x").response().ok().text(), "800001");
    assert_eq!(browser(&pool).post("/?ok&count", &body).ok().text(), "800000");
    pool.stop();
}

#[test]
fn each_kind_of_stall_has_its_own_limit() {
    let limits = ["--http-header-timeout", "--http-keepalive-timeout", "--read-timeout", "--write-timeout"];
    let with_only = |limit| {
        let flags = limits.map(|other| [other, if other == limit { "1s" } else { "0" }]);
        start(&[flags.as_flattened(), &["--http-max-buffer", "1M"]].concat())
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            let pool = with_only(limits[0]);
            let (mut silent, mut partial) = (browser(&pool), browser(&pool));
            partial.get("/?ok").ok();
            partial.send("GET / HT").expect_close();
            silent.expect_close();
        });
        scope.spawn(|| {
            let pool = with_only(limits[1]);
            let (mut idle, mut waiting) = (browser(&pool), browser(&pool));
            waiting.begin("GET", "/?ok&await=go", "");
            idle.get("/?ok").ok();
            idle.expect_close();
            pool.write("go", "");
            waiting.response().ok();
        });
        scope.spawn(|| {
            let pool = with_only(limits[2]);
            assert_eq!(
                browser(&pool).begin("POST", "/", "Content-Length: 9\r\n").send("x").head().status,
                408
            );
        });
        let pool = with_only(limits[3]);
        let mut deaf = browser(&pool);
        let head = deaf.begin("GET", "/?ok&endless", "").head();
        pool.wait_for_busy(0);
        assert!(deaf.rest(head).error.is_some());
    });
}

#[test]
fn the_last_request_that_a_connection_may_make_is_told_so() {
    let mut pool = start(&["--http-max-requests", "2"]);
    let mut browser = browser(&pool);
    assert_eq!(browser.get("/?ok").header("connection"), None);
    assert_eq!(browser.get("/?ok").header("connection"), Some("close"));
    browser.expect_close();
    drop(browser);
    pool.stop();
}

#[test]
fn quiet_clients_make_room_when_every_place_is_taken() {
    let limits =
        ["--http-max-connections", "3", "--http-header-timeout", "0", "--http-keepalive-timeout", "0"];
    let mut pool = start(&limits);
    let _quiet = [(); 3].map(|()| browser(&pool));
    assert_eq!(browser(&pool).get("/?ok&text=in").ok().text(), "in");
    pool.stop();
}

#[test]
fn allow_covers_http_clients_too() {
    let mut pool = start(&["--allow", "192.0.2.0/24"]);
    browser(&pool).expect_close();
    pool.wait_for_log("refused a connection from 127.0.0.1");
    pool.stop();
}
