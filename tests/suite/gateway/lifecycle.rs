//! Starts, reloads, stops and deaths.

use std::collections::HashSet;
use std::io::Read;
use std::net::TcpStream;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;
use std::{fs, thread};

use nix::sys::signal::Signal;

use super::{Browser, HTTP, address, browser, gateway_pid, spawn, start};
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::Client;
use crate::support::{TIMEOUT, executable, processes, wait_until};

/// Has 64 keep-alive connections post numbers during `disruption`, which is given a way to wait for more
/// responses. Each must be served, and have run once.
fn post_during(flags: &[&str], disruption: impl FnOnce(&Pool, &dyn Fn())) {
    let dir = TestDir::new();
    let mut command = dir.command(executable("fixture-web-servers"));
    let mut pool =
        Pool::spawn(dir, command.args(PATH_FLAGS).args(HTTP).args(["-n", "4"]).args(flags)).ready();
    let (address, count, is_over) = (address(&pool), AtomicUsize::new(0), AtomicBool::new(false));
    let began = Instant::now();
    thread::scope(|scope| {
        for _ in 0..64 {
            scope.spawn(|| {
                let mut browser = Browser::connect(address);
                while !is_over.load(SeqCst) && began.elapsed() < TIMEOUT {
                    let number = count.fetch_add(1, SeqCst).to_string();
                    let response = browser.post("/?numbered", number.as_bytes()).ok();
                    assert_eq!(response.text(), number);
                    if response.header("connection") == Some("close") {
                        browser = Browser::connect(address);
                    }
                }
            });
        }
        disruption(&pool, &|| {
            let target = count.load(SeqCst) + 256;
            wait_until("more responses", || count.load(SeqCst) > target);
        });
        is_over.store(true, SeqCst);
    });
    let journal = pool.read("journal");
    let numbers: HashSet<_> = journal.lines().map(|line| line.split(' ').next()).collect();
    assert_eq!([journal.lines().count(), numbers.len()], [count.into_inner(); 2]);
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn four_reloads_under_64_keep_alive_connections_lose_no_post() {
    post_during(&[], |pool, more_responses| {
        for _ in 0..4 {
            more_responses();
            pool.reload();
        }
        more_responses();
    });
}

#[test]
fn recycling_and_connections_that_the_pool_closes_lose_no_post() {
    post_during(&["--max-requests", "50", "--keepalive-timeout", "20ms"], |_, more_responses| {
        (0..3).for_each(|_| more_responses());
    });
}

#[test]
fn workers_with_threads_or_a_fork_per_request_lose_no_post_to_a_reload() {
    for flags in [&["--threads", "4"][..], &["--fork-per-request"]] {
        post_during(flags, |pool, more_responses| {
            more_responses();
            pool.reload();
            more_responses();
        });
    }
}

#[test]
fn an_idle_http2_connection_is_told_to_go_away_and_does_not_hold_up_a_stop() {
    const GOAWAY: u8 = 7;
    let mut pool = start(&["--die-timeout", "1h", "--write-timeout", "0"]);
    let mut client = browser(&pool);
    // The preface, empty SETTINGS, and HEADERS for `GET /?ok` with the authority `a`.
    client.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0");
    client.send(b"\0\0\x0b\x01\x05\0\0\0\x01\x82\x86\x04\x04/?ok\x01\x01a");
    let mut read_up_to = |wanted: u8| {
        let found = (0..20).any(|_| {
            let mut head = [0; 9];
            client.0.read_exact(&mut head).unwrap();
            client.0.read_exact(&mut vec![0; u16::from_be_bytes([head[1], head[2]]).into()]).unwrap();
            head[3] == wanted
        });
        assert!(found, "no frame of type {wanted} came");
    };
    read_up_to(1);
    pool.reload();
    read_up_to(GOAWAY);
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn an_idle_connection_outlives_a_reload_and_is_closed_by_its_next_response() {
    let mut pool = start(&["--die-timeout", "5m"]);
    let (old, mut idle) = (gateway_pid(&pool), browser(&pool));
    idle.get("/?ok").ok();
    pool.reload();
    assert_eq!(browser(&pool).get("/?ok").header("connection"), None);
    wait_until("the old gateway to retire", || processes::title(old).contains("(leaving)"));
    let response = idle.post("/?ok&echo", b"order").ok();
    assert_eq!((&*response.text(), response.header("connection")), ("order", Some("close")));
    drop(idle);
    wait_until("the old gateway to exit", || !processes::is_alive(old));
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn a_retiring_gateway_gives_up_idle_connections_before_it_would_be_killed() {
    let mut pool = start(&["--die-timeout", "6s"]);
    let (old, mut idle) = (gateway_pid(&pool), browser(&pool));
    idle.get("/?ok").ok();
    pool.reload();
    idle.expect_close();
    wait_until("the old gateway to exit", || !processes::is_alive(old));
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn a_stop_does_not_wait_for_idle_or_stalled_clients_of_any_generation() {
    let limits = ["--die-timeout", "--http-keepalive-timeout", "--http-header-timeout", "--read-timeout"];
    let mut pool = start(limits.map(|limit| [limit, "1h"]).as_flattened());
    let mut old = browser(&pool);
    old.get("/?ok").ok();
    pool.reload();
    let [mut idle, _silent, mut uploading] = [(); 3].map(|()| browser(&pool));
    idle.get("/?ok").ok();
    uploading.begin("POST", "/", "Content-Length: 9\r\n");
    pool.signal(Signal::SIGTERM);
    assert_eq!(uploading.response().status, 408);
    drop(uploading);
    pool.expect_clean_exit();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn a_stop_serves_what_was_running_uploading_or_still_queued() {
    let mut pool = start(&["-n", "1"]);
    let (address, gateway) = (address(&pool), gateway_pid(&pool));
    let mut clients = vec![browser(&pool), browser(&pool)];
    clients[0].begin("POST", "/?ok&echo", "Content-Length: 4\r\n").send("do");
    clients[1].begin("GET", "/?touch=running&await=go&ok&text=done", "");
    pool.wait_for_file("running");
    processes::send(gateway, Signal::SIGSTOP);
    for _ in 0..20 {
        clients.push(browser(&pool));
        clients.last_mut().unwrap().begin("GET", "/?ok&text=done", "");
    }
    pool.signal(Signal::SIGTERM);
    pool.wait_for_log("stopping:");
    processes::send(gateway, Signal::SIGCONT);
    wait_until("the gateway to be leaving", || processes::title(gateway).contains("(leaving)"));
    assert!(TcpStream::connect(address).is_err());
    pool.write("go", "");
    clients[0].send("ne");
    for mut client in clients {
        assert_eq!(client.response().ok().text(), "done");
    }
    pool.expect_clean_exit();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn a_stop_that_times_out_blames_only_the_busy_worker() {
    let mut pool = start(&["--die-timeout", "500ms"]);
    let mut client = browser(&pool);
    client.begin("GET", "/?touch=running&await=go", "");
    pool.wait_for_file("running");
    pool.signal(Signal::SIGTERM);
    assert_eq!(pool.wait_for_exit().code(), Some(1));
    let kills = pool.lines_with("killing worker");
    let count = |text| kills.iter().filter(|line| line.contains(text)).count();
    assert_eq!([count("it did not exit"), count("the pool did not stop")], [1, 1], "{kills:?}");
}

#[test]
fn a_killed_gateway_is_replaced_and_its_address_never_refuses() {
    let mut pool = start(&[]);
    for _ in 0..3 {
        let gateway = gateway_pid(&pool);
        processes::send(gateway, Signal::SIGKILL);
        wait_until("its death", || !processes::is_alive(gateway));
        assert_eq!(browser(&pool).get("/?ok&text=back").ok().text(), "back");
    }
    pool.stop();
}

#[test]
fn the_gateway_finishes_its_requests_and_exits_when_the_manager_is_killed() {
    let pool = start(&[]);
    let mut busy = browser(&pool);
    busy.begin("GET", "/?touch=running&await=go&ok&text=done", "");
    pool.wait_for_file("running");
    pool.signal(Signal::SIGKILL);
    wait_until("the gateway to notice", || pool.titled("(gateway)").is_empty());
    assert!(TcpStream::connect(address(&pool)).is_err());
    pool.write("go", "");
    assert_eq!(busy.response().ok().text(), "done");
    drop(busy);
    wait_until("every process to end", || pool.processes().is_empty());
}

#[test]
fn an_address_that_no_gateway_could_serve_is_refused_with_the_reason() {
    let cases: [(&[&str], _); 4] = [
        (&["run", "--listen", "http://127.0.0.1:0", "--direct", "true"], "without --direct"),
        (&["run", "--listen", "http://127.0.0.1:0", "-n", "0", "true"], "needs a manager"),
        (&["run", "--listen", "https://127.0.0.1:0", "true"], "needs a certificate"),
        (&["run", "--listen", "http://127.0.0.1:0/app", "true"], "has no path"),
    ];
    for (arguments, reason) in cases {
        let output = TestDir::new().fcgi_pm(arguments);
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && complaint.contains(reason), "{complaint}");
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn the_gateways_way_in_admits_no_other_user_and_survives_a_change_of_user() {
    let dir = TestDir::new();
    dir.write("app.toml", "user = 'nobody'\n");
    let mut pool = spawn(dir, &["--config", "app.toml", "--die-timeout", "5m"]).ready();
    let (ours, table) = (processes::descriptors(pool.pid()), fs::read_to_string("/proc/net/unix").unwrap());
    let name = table.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [.., inode, name] if ours.contains(&format!("socket:[{inode}]")) => {
            name.strip_prefix('@').filter(|name| name.contains("gateway"))
        }
        _ => None,
    });
    let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name.unwrap()).unwrap()).unwrap();
    Client::new(stream).expect_close();
    pool.wait_for_log("refused a connection from user 0");

    let mut kept = browser(&pool);
    kept.send("POST /?ok&count HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 20000\r\n\r\n")
        .head();
    pool.write("app.toml", "user = 'daemon'\n");
    pool.reload();
    assert_eq!(kept.send([0; 20_000]).response().ok().text(), "20000");
    drop(kept);
    pool.stop();
}
