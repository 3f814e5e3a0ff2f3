//! `fcgi-pm status`.

use std::io::{BufRead, BufReader, Read};
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use serde_json::Value;

use super::{HOSTILE, begin, expect_inert, hold, lines, printed, release, serving, start, status_with};
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{BINARY, executable, wait_until};

fn run(flags: &[&str]) -> Pool {
    let dir = TestDir::new();
    let mut command = dir.command(BINARY);
    command.arg("run").args(PATH_FLAGS).args(flags).arg(executable("fixture-programs"));
    serving(Pool::spawn(dir, &mut command))
}

/// Makes both workers busy, and has five more requests wait on connections from `connect`.
#[track_caller]
fn expect_five_waiting(connect: impl Fn(&Pool) -> Client) {
    let mut pool = start("-n 2 --listen 127.0.0.1:0");
    let mut kept: Vec<_> = (0..3).map(|_| pool.connect()).collect();
    kept.iter_mut().for_each(|client| drop(client.ask(&Request::get("").keep_alive()).unwrap()));
    let busy = hold(&pool, 2);
    status_with(&pool, "/requests", 5);
    assert_eq!(status_with(&pool, "/busy", 2)["queue"], 0, "idle connections are not waiting");
    let mut waiting: Vec<_> = (0..5).map(|_| connect(&pool)).collect();
    waiting.iter_mut().for_each(|client| _ = client.send(&Request::get("").bytes()));
    status_with(&pool, "/queue", 5);
    let table = printed(pool.control(&["status"]));
    assert!(table.contains("busy 2   idle 0   limit 2   queue 5   FULL"), "{table}");
    assert_eq!(table.matches("GET /?hold").count(), 2, "{table}");
    kept.iter_mut().for_each(|client| _ = client.send(&Request::get("").bytes()));
    status_with(&pool, "/queue", 8);

    release(&pool, busy.into_iter().chain(waiting).chain(kept));
    let after = status_with(&pool, "/idle", 2);
    assert_eq!([&after["queue"], &after["max_queue"], &after["requests"]], [0, 8, 13]);
    pool.stop();
}

#[test]
fn a_full_pool_counts_what_waits_on_a_unix_socket_and_on_keep_alive_connections() {
    expect_five_waiting(Pool::connect);
}

#[test]
fn a_full_pool_counts_what_waits_on_tcp() {
    expect_five_waiting(|pool| {
        Client::tcp(pool.wait_for_log("listening on 127.").rsplit(' ').next().unwrap()).unwrap()
    });
}

#[test]
fn totals_outlive_workers_and_exits_are_counted_by_reason() {
    let mut pool = start("-n 1 --max-requests 2");
    (0..2).for_each(|_| drop(pool.get("")));
    status_with(&pool, "/worker_exits/max_requests", 1);
    let _ = pool.connect().ask(&Request::get("crash"));
    status_with(&pool, "/worker_exits/crash", 1);
    status_with(&pool, "/idle", 1);
    printed(pool.control(&["reload"]));
    let status = status_with(&pool, "/worker_exits/reload", 1);
    assert_eq!([&status["generation"], &status["requests"], &status["pid"]], [2, 3, pool.pid()]);
    assert_eq!(status["last_reload"]["ok"], true);
    let table = printed(pool.control(&["status"]));
    assert!(
        table.contains("crash 1   max-requests 1   reload 1") && table.contains("ago: reloaded"),
        "{table}"
    );
    pool.stop();
}

#[test]
fn each_thread_shows_its_request() {
    let mut pool = start("-n 1 --threads 3");
    let held = hold(&pool, 2);
    let status = status_with(&pool, "/busy", 2);
    assert_eq!([&status["idle"], &status["limit"]], [1, 3]);
    assert_eq!(printed(pool.control(&["status"])).matches("GET /?hold").count(), 2);
    release(&pool, held);
    pool.stop();
}

#[test]
fn a_relayed_program_shows_its_request() {
    let mut pool = run(&["-n", "1"]);
    let mut client = begin(&pool, &Request::get("gate"));
    let status = status_with(&pool, "/busy", 1);
    assert_eq!([&status["name"], &status["workers"][0]["current"][0]["uri"]], ["fixture-programs", "/?gate"]);
    pool.write("open", "");
    client.reply().unwrap();
    pool.stop();
}

#[test]
fn a_workers_memory_includes_its_programs() {
    for flags in [&["-n", "1"][..], &["-n", "1", "--direct"]] {
        let mut pool = run(flags);
        pool.get("grow");
        wait_until("the growth to show", || {
            pool.status()["workers"][0]["memory_bytes"].as_u64() > Some(32 << 20)
        });
        pool.stop();
    }
}

#[test]
fn with_direct_the_queue_is_known_and_requests_are_not() {
    let mut pool = run(&["-n", "1", "--direct"]);
    let mut clients = vec![begin(&pool, &Request::get("gate"))];
    lines(&pool, "journal", "gate", 1);
    clients.extend((0..2).map(|_| begin(&pool, &Request::get("pid"))));
    let status = pool.status();
    assert_eq!(status["queue"], 2);
    assert_eq!([&status["busy"], &status["idle"], &status["requests"]], [&Value::Null; 3]);
    assert!(printed(pool.control(&["status"])).contains("busy unknown"));
    pool.write("open", "");
    clients.into_iter().for_each(|mut client| drop(client.reply().unwrap()));
    pool.stop();
}

#[test]
fn a_reply_longer_than_a_socket_holds_arrives_whole_while_another_client_takes_none() {
    let mut pool = start("-n 20 --threads 8");
    // Escaping makes each of these about 2.5 KB.
    let request = Request::get("hold").param("REQUEST_URI", "\u{1b}".repeat(400));
    let held: Vec<_> = (0..160).map(|_| begin(&pool, &request)).collect();
    status_with(&pool, "/busy", 160);
    let mut stalled = Client::new(UnixStream::connect(pool.path("control.sock")).unwrap());
    stalled.send(b"status\n");
    let json = printed(pool.control(&["status", "--json"]));
    assert!(json.len() > 400_000 && json.matches("\"uri\"").count() == 160);
    release(&pool, held);
    pool.stop();
}

#[test]
fn text_from_a_request_stays_text_in_the_table_and_in_json() {
    let mut pool = start("-n 1");
    let held = begin(&pool, &Request::get("hold").param("REQUEST_URI", HOSTILE));
    status_with(&pool, "/busy", 1);
    expect_inert(&printed(pool.control(&["status"])));
    expect_inert(&printed(pool.control(&["status", "--json"])));
    release(&pool, [held]);
    pool.stop();
}

#[test]
fn watch_follows_the_pool_and_ends_when_its_reader_does() {
    let mut pool = start("-n 1");
    let mut command = pool.command(BINARY);
    command.args(["status", "--watch", "--json", "--control", "control.sock"]).stdout(Stdio::piped());
    let mut watch = command.spawn().unwrap();
    let mut pages = BufReader::new(watch.stdout.take().unwrap().take(1 << 20)).lines().map(Result::unwrap);
    assert!(pages.next().unwrap().contains(r#""busy":0"#));
    let held = hold(&pool, 1);
    assert!(pages.take(60).any(|page| page.contains(r#""busy":1"#)));
    assert!(watch.wait().unwrap().success());
    release(&pool, held);
    pool.stop();
}

#[test]
fn the_manual_names_every_field_of_the_json() {
    let mut pool = start("-n 1");
    let status = pool.status();
    let objects = [&status, &status["workers"][0], &status["worker_exits"]];
    for field in objects.into_iter().flat_map(|object| object.as_object().unwrap().keys()) {
        assert!(include_str!("../../../docs/status.md").contains(&format!("`{field}`")), "{field}");
    }
    pool.stop();
}
