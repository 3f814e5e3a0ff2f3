//! Requests on their way through a program.

use super::*;
use crate::support::noise;
use crate::support::processes::wait_for_end;
use crate::support::wire::{self, ABORT, DATA};

#[test]
fn bodies_come_back_whole_from_a_program_that_writes_as_it_reads() {
    let mut pool = run_fixture(&[], &[]);
    let mut client = pool.connect();
    for size in [0, 1, 7900, 8000, 65_535, 65_536, 3_000_000] {
        let body = noise(size);
        assert!(client.ask(&Request::post("echo", &body).keep_alive()).unwrap().body() == body, "{size}");
    }
    drop(client);
    pool.stop();
}

#[test]
fn a_program_may_respond_at_length_without_reading_the_body() {
    let mut pool = run_fixture(&[], &[]);
    for size in [10, 2_000_000] {
        let request = Request::post(&format!("unread={size}"), &noise(2_000_000));
        assert_eq!(pool.connect().ask(&request).unwrap().body().len(), size);
        assert_eq!(pool.get("").text(), "hello\n");
    }
    pool.stop();
}

#[test]
fn memory_stays_flat_however_large_the_bodies() {
    let mut pool = run_fixture(&[], &[]);
    let before = pool.get("peak").number();
    let reply = pool.connect().ask(&Request::post("echo", &vec![7; 48 << 20])).unwrap();
    assert_eq!(reply.body().len(), 48 << 20);
    assert!(pool.get("peak").number() < before + 8192, "KiB");
    pool.stop();
}

#[test]
fn output_reaches_the_client_while_the_program_still_runs() {
    let mut pool = run_fixture(&[], &[]);
    let mut client = begin(&pool, "drip");
    read_up_to(&mut client, "first");
    pool.write("open", "");
    assert_eq!(client.reply().unwrap().stdout, b"second");
    pool.stop();
}

#[test]
fn the_connection_to_the_program_is_kept_alive() {
    let mut pool = run_fixture(&[], &[]);
    let counts: Vec<_> = (0..30).map(|_| pool.get("connections").number()).collect();
    // A program that is held up for long is given a new one.
    assert!(counts[29] < counts[0] + 10, "{counts:?}");
    pool.stop();
}

#[test]
fn each_request_is_run_exactly_once_however_the_program_ends_its_connections() {
    for quirk in ["short-lived", "one-shot", "hangs-up", "leaks"] {
        let mut pool = run_fixture(&[], &[quirk]);
        let queries: Vec<_> = (0..20).map(|number| format!("order={number}")).collect();
        // All wait in the queue, so that each follows hard on the last.
        let mut clients: Vec<_> = queries.iter().map(|_| pool.connect()).collect();
        for (client, query) in clients.iter_mut().zip(&queries) {
            client.send(&Request::post(query, b"one").bytes());
        }
        for mut client in clients {
            assert_eq!(client.reply().unwrap().text(), "hello\n", "{quirk}");
        }
        let mut runs = journal(&pool);
        runs.sort_by_key(|query| query[6..].parse::<u32>().unwrap());
        assert_eq!(runs, queries, "{quirk}");
        pool.stop();
    }
}

#[test]
fn a_crash_gives_502_and_the_request_is_not_run_again() {
    let mut pool = run_fixture(&[], &[]);
    let mut client = pool.connect();
    assert_eq!(client.ask(&Request::post("crash", b"unread").keep_alive()).unwrap().status(), 502);
    assert_eq!(client.ask(&Request::get("next")).unwrap().text(), "hello\n");
    assert_eq!(journal(&pool), ["crash", "next"]);
    pool.wait_for_log("was killed by SIGKILL");
    pool.stop();
}

#[test]
fn a_crash_after_output_has_gone_out_cuts_the_connection() {
    let mut pool = run_fixture(&[], &[]);
    let mut client = begin(&pool, "drip-and-crash");
    read_up_to(&mut client, "first");
    pool.write("open", "");
    client.expect_close();
    assert_eq!(pool.get("").text(), "hello\n");
    pool.stop();
}

#[test]
fn a_program_that_was_killed_while_idle_costs_no_request() {
    let mut pool = run_fixture(&[], &[]);
    let program = pool.get("pid").number();
    processes::send(program, nix::sys::signal::Signal::SIGKILL);
    wait_until("its every thread to end", || {
        std::fs::read_dir(format!("/proc/{program}/task")).map_or(0, Iterator::count) <= 1
            && !processes::is_alive(program)
    });
    assert_ne!(pool.get("pid").number(), program);
    pool.stop();
}

#[test]
fn a_timeout_gives_504_and_kills_the_program_with_its_children() {
    let mut pool = run_fixture(&["--request-timeout", "2s"], &[]);
    let (program, helper) = (pool.get("pid").number(), pool.get("helper").number());
    assert_eq!(pool.get("gate").status(), 504);
    [program, helper].into_iter().for_each(wait_for_end);
    assert_eq!(pool.get("").text(), "hello\n");
    pool.stop();
}

#[test]
fn what_is_not_a_response_becomes_an_error_and_is_logged() {
    let mut pool = run_fixture(&[], &[]);
    for (query, status, cause) in [
        ("raw=", 502, "it wrote nothing"),
        ("garble", 502, "broke the FastCGI protocol"),
        ("refuse", 503, "it is overloaded"),
    ] {
        assert_eq!(pool.get(query).status(), status, "{query}");
        pool.wait_for_log(cause);
        assert_eq!(pool.get("").text(), "hello\n");
    }
    pool.stop();
}

#[test]
fn odd_output_passes_as_it_is_except_from_an_authorizer() {
    let mut pool = run_fixture(&["--access-log", "access"], &[]);
    let long = format!("X: {}\n\n", "x".repeat(70_000));
    for output in ["A: 1\n", "<html lang>\n", "Location: /a\n\n", "Content-Length: 9\n\nshort", &long] {
        assert_eq!(pool.get(&format!("raw={output}")).stdout, output.as_bytes());
    }
    let authorizer = Request { role: 2, ..Request::get("raw=<html lang>\n\n") };
    assert_eq!(pool.connect().ask(&authorizer).unwrap().status(), 502);
    assert!(pool.wait_for_log("no valid header").ends_with(r#""<html lang>""#));
    pool.stop();
    let statuses: Vec<_> =
        pool.read("access").lines().map(|line| line.rsplit(' ').nth(3).unwrap().to_owned()).collect();
    assert_eq!(statuses, ["502", "502", "302", "200", "200", "502"]);
}

#[test]
fn authorizers_and_filters_pass_through() {
    let mut pool = run_fixture(&[], &[]);
    let authorizer = Request { role: 2, ..Request::get("status=403") };
    let verdict = pool.connect().send(&authorizer.head()).reply().unwrap();
    assert_eq!((verdict.status(), verdict.header("Variable-Role").as_deref()), (403, Some("2")));

    let (filter, file) = (Request { role: 3, ..Request::post("filter", b"form") }, noise(200_000));
    let reply = pool.connect().send(&filter.bytes()).send(&wire::stream(DATA, 1, &file)).reply().unwrap();
    assert!(reply.body() == [b"form", &file[..]].concat());
    pool.stop();
}

#[test]
fn the_program_hears_of_an_abort_or_a_departure_and_lives_on() {
    let mut pool = run_fixture(&[], &[]);
    let program = pool.get("pid").number();
    begin(&pool, "listen").send(&wire::record(ABORT, 1, b"")).reply().unwrap();
    drop(begin(&pool, "listen=again"));
    drop(begin(&pool, "endless"));
    assert_eq!(pool.get("pid").number(), program);
    assert_eq!(journal(&pool)[1..7], ["listen", "aborted", "listen=again", "aborted", "endless", "cut off"]);
    pool.stop();
}

#[test]
fn a_body_that_is_cut_short_does_not_end_as_if_it_were_whole() {
    let mut pool = run_fixture(&[], &[]);
    let short = |size| Request::post("short", &noise(size)).param("CONTENT_LENGTH", "900000");
    assert_eq!(pool.connect().ask(&short(10)).unwrap().status(), 400);
    assert_eq!(journal(&pool), [""; 0]);
    assert_eq!(pool.connect().ask(&short(100_000)).unwrap().status(), 400);
    wait_for_journal(&pool, "aborted");
    pool.stop();
}

#[test]
fn all_that_the_program_says_is_logged_in_whole_bounded_lines() {
    let mut pool = run_fixture(&[], &[]);
    let name = format!("fixture-programs[{}]: ", pool.get("pid").number());
    assert_eq!(pool.get("complain").stderr, b"");
    pool.get("chatter");
    // The rest comes while the worker is idle.
    pool.write("open", "");
    for line in ["one line in two records", r"and \u{1b}[31mno end", "half of a line", "on stdout"] {
        assert!(pool.wait_for_log(line).ends_with(&format!("{name}{line}")));
    }
    wait_until("the long line", || pool.lines_with("yyyy").len() == 2);
    pool.stop();
    let lengths: Vec<_> =
        pool.lines_with("yyyy").iter().map(|it| it.split(&name).last().unwrap().len()).collect();
    assert_eq!(lengths, [65_536, 100_000 - 65_536]);
}
