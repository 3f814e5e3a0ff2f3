//! Crashes and timeouts of a program or script in the status and the metrics.

use std::fs;

use serde_json::{Value, json};

use super::{fixture, run_fixture, spawn};
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{printed, wait_for};

const FLAGS: [&str; 4] = ["--request-timeout", "2s", "--status-listen", "status.sock"];

/// Sends three requests that crash, two that time out and three that succeed.
fn expect_counts(pool: &mut Pool) {
    let outcomes = [("crash", 502), ("gate", 504), ("crash", 502), ("", 200), ("gate", 504), ("crash", 502)];
    for (query, status) in outcomes.into_iter().chain([("status=404", 404), ("status=302", 302)]) {
        assert_eq!(pool.get(query).status(), status, "{query}");
    }
    let status = wait_for("the last response to be counted", || {
        Some(pool.status()).filter(|status| status["responses"]["3xx"] == 1)
    });
    assert_eq!(status["responses"], json!({"1xx": 0, "2xx": 1, "3xx": 1, "4xx": 1, "5xx": 5}));
    assert_eq!(exits(&status), json!({"crash": 3, "request_timeout": 2}));
    let table = printed(pool.control(&["status"]));
    assert!(table.contains("4xx 1   5xx 5") && table.contains("crash 3   request-timeout 2"), "{table}");

    // The totals outlive the worker that counted them.
    pool.reload();
    let request = Request::get("").param("REQUEST_URI", "/metrics");
    let metrics = Client::unix(pool.path("status.sock")).unwrap().ask(&request).unwrap().text();
    for sample in [
        r#"fcgi_pm_worker_exits_total{reason="crash"} 3"#,
        r#"fcgi_pm_worker_exits_total{reason="request_timeout"} 2"#,
        r#"fcgi_pm_responses_total{class="5xx"} 5"#,
    ] {
        assert!(metrics.lines().any(|line| line == sample), "{sample} is not in {metrics}");
    }
    pool.stop();
}

/// The reasons that have been counted.
fn exits(status: &Value) -> Value {
    let all = status["worker_exits"].as_object().unwrap().clone();
    all.into_iter().filter(|(_, count)| *count != 0).collect()
}

#[test]
fn crashes_and_timeouts_of_a_program_are_counted_once_each() {
    expect_counts(&mut run_fixture(&FLAGS, &[]));
}

#[test]
fn crashes_and_timeouts_of_a_script_are_counted_once_each() {
    let dir = TestDir::new();
    let script = r#"#!/bin/sh
        case $QUERY_STRING in
            crash) kill -KILL $$ ;;
            gate) exec sleep 600 ;;
            status=*) printf 'Status: %s\n\n' "${QUERY_STRING#*=}"; exit 1 ;;
            *) printf 'Content-Type: text/plain\n\n' ;;
        esac"#;
    dir.script("script", script);
    expect_counts(&mut spawn(dir, "cgi", &[&FLAGS[..], &["--", "./script"]].concat()).ready());
}

#[test]
fn a_program_that_cannot_be_restarted_counts_as_a_start_failure() {
    for threads in ["1", "2"] {
        let dir = TestDir::new();
        dir.script("app", &format!("#!/bin/sh\n[ -e broken ] && exit 3\nexec {}\n", fixture()));
        let mut pool = spawn(dir, "run", &["--threads", threads, "--", "./app"]).ready();
        let worker = pool.workers()[0];
        pool.write("broken", "");
        assert_eq!(pool.get("crash").status(), 502);
        let status = wait_for("the worker to exit", || {
            let status = pool.status();
            status["workers"].as_array()?.iter().all(|it| it["pid"] != worker).then_some(status)
        });
        let mut exits = exits(&status);
        assert!(exits.as_object_mut().unwrap().remove("start_failure").is_some(), "{status}");
        assert_eq!(exits, json!({"crash": 1}));
        fs::remove_file(pool.path("broken")).unwrap();
        assert_eq!(pool.get("").status(), 200);
        pool.stop();
    }
}

#[test]
fn a_request_that_is_refused_before_it_reaches_the_program_is_counted() {
    let mut pool = run_fixture(&["--max-body", "10"], &[]);
    assert_eq!(pool.connect().ask(&Request::post("", &[0; 11])).unwrap().status(), 413);
    assert_eq!(pool.status()["responses"]["4xx"], 1);
    pool.stop();
}
