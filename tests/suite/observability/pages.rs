//! The pages of `--status-listen`.

use std::fs::{self, File};

use nix::sys::signal::Signal;
use serde_json::Value;

use super::{HOSTILE, begin, expect_inert, hold, printed, release, start, status_with};
use crate::support::fpm::Fpm;
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Reply, Request};
use crate::support::{executable, processes, wait_for, wait_until};

/// As exporters ask: with SCRIPT_NAME and no REQUEST_URI.
fn request(page: &str) -> Request {
    let (path, query) = page.split_once('?').unwrap_or((page, ""));
    let request = Request { params: Vec::new(), ..Request::get("") }.param("REQUEST_METHOD", "GET");
    request.param("SCRIPT_NAME", path).param("SCRIPT_FILENAME", path).param("QUERY_STRING", query)
}

#[track_caller]
fn get(dir: &TestDir, page: &str) -> Reply {
    let reply = Client::unix(dir.path("status.sock")).unwrap().ask(&request(page)).unwrap();
    assert!(reply.stderr.is_empty() && reply.header("Content-Type").is_some());
    reply
}

fn listening(flags: &str) -> Pool {
    start(&format!("--status-listen status.sock {flags}"))
}

fn status_task(pool: &Pool) -> u32 {
    wait_for("one status task", || <[u32; 1]>::try_from(pool.titled("(status)")).ok())[0]
}

#[test]
fn every_page_responds_while_every_worker_is_busy() {
    let mut pool = listening("-n 2");
    let held = hold(&pool, 5);
    status_with(&pool, "/busy", 2);
    let _silent = Client::unix(pool.path("status.sock")).unwrap();
    assert_eq!(get(&pool, "/ping").text(), "pong");
    assert_eq!([get(&pool, "/ready").status(), get(&pool, "/other").status()], [200, 404]);
    let text = get(&pool, "/fpm-status").text();
    assert!(
        text.contains("\nlisten queue:         3\n") && text.contains("\nactive processes:     2\n"),
        "{text}"
    );
    let metrics = get(&pool, "/metrics").text();
    assert!(
        metrics.contains("\nfcgi_pm_queue_length 3\n") && metrics.contains("_in_flight 2\n"),
        "{metrics}"
    );
    release(&pool, held);
    status_with(&pool, "/idle", 2);
    let metrics = get(&pool, "/metrics").text();
    assert!(metrics.contains("fcgi_pm_request_duration_seconds_bucket{le=\"+Inf\"} 5\n"), "{metrics}");
    for name in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(include_str!("../../../docs/status.md").contains(&format!("`{name}`")), "{name}");
    }
    pool.stop();
}

#[test]
fn the_pages_respond_during_the_preload_and_end_with_a_start_that_is_given_up() {
    for is_given_up in [false, true] {
        let dir = TestDir::new();
        dir.write("hang-preload", "");
        let mut command = dir.command(executable("fixture-lifecycle"));
        let mut pool =
            Pool::spawn(dir, command.args(PATH_FLAGS).args(["-n", "1", "--status-listen", "status.sock"]));
        pool.wait_for_log("status is at");
        assert_eq!(["/ready", "/ping", "/metrics"].map(|page| get(&pool, page).status()), [503, 200, 200]);
        if !is_given_up {
            processes::send(status_task(&pool), Signal::SIGKILL);
            fs::remove_file(pool.path("hang-preload")).unwrap();
            wait_until("readiness", || get(&pool, "/ready").status() == 200);
        }
        pool.stop();
    }
}

#[test]
fn a_pool_of_fixed_size_remembers_a_queue_that_nobody_asked_about() {
    let mut pool = listening("-n 1");
    let held = hold(&pool, 4);
    pool.wait_for_log("requests are waiting, and all 1 workers are busy; raise --processes");
    release(&pool, held);
    let page: Value = serde_json::from_str(&get(&pool, "/status?json").text()).unwrap();
    assert!(page["max listen queue"].as_u64() > Some(0) && page["max active processes"] == 1, "{page}");
    pool.stop();
}

#[test]
fn ready_fails_while_starting_and_while_stopping() {
    let dir = TestDir::new();
    dir.write("hang-handling_init", "");
    let mut command = dir.command(executable("fixture-lifecycle"));
    let mut pool =
        Pool::spawn(dir, command.args(PATH_FLAGS).args(["-n", "1", "--status-listen", "status.sock"]));
    pool.wait_for_log("status is at");
    assert_eq!([get(&pool, "/ready").status(), get(&pool, "/ping").status()], [503, 200]);
    fs::remove_file(pool.path("hang-handling_init")).unwrap();
    wait_until("readiness", || get(&pool, "/ready").status() == 200);

    let held = begin(&pool, &Request::get("hold=go"));
    pool.wait_for_busy(1);
    pool.signal(Signal::SIGTERM);
    pool.wait_for_log("stopping: ");
    assert_eq!([get(&pool, "/ready").status(), get(&pool, "/ping").status()], [503, 200]);
    release(&pool, [held]);
    pool.expect_clean_exit();
    assert!(!pool.path("status.sock").exists());
}

#[test]
fn during_the_stop_delay_ready_fails_and_requests_are_served() {
    let pool = listening("-n 1 --stop-delay 1h");
    pool.signal(Signal::SIGTERM);
    wait_until("readiness to end", || get(&pool, "/ready").status() == 503);
    assert_eq!(pool.get("").status(), 200);
    assert!(get(&pool, "/metrics").text().contains("\nfcgi_pm_ready 0\n"));
}

#[test]
fn a_killed_status_task_is_replaced_and_counts_as_no_worker() {
    let mut pool = listening("-n 1");
    let task = status_task(&pool);
    processes::send(task, Signal::SIGKILL);
    wait_until("its death", || !processes::is_alive(task));
    assert!(get(&pool, "/metrics").text().contains("{reason=\"crash\"} 0\n"));
    assert_ne!(status_task(&pool), task);
    pool.stop();
}

#[test]
fn no_probe_fails_across_reloads() {
    let mut pool = listening("-n 1");
    std::thread::scope(|scope| {
        let reloads = scope.spawn(|| (0..5).for_each(|_| drop(printed(pool.control(&["reload"])))));
        while !reloads.is_finished() {
            assert_eq!([get(&pool, "/ready").status(), get(&pool, "/metrics").status()], [200, 200]);
        }
    });
    assert!(get(&pool, "/metrics").text().contains("\nfcgi_pm_generation 6\n"));
    status_task(&pool);
    pool.stop();
}

#[test]
fn a_keep_alive_connection_survives_a_head_and_junk_on_another() {
    let mut pool = listening("-n 1");
    let [mut kept, mut junk] = [(); 2].map(|()| Client::unix(pool.path("status.sock")).unwrap());
    let head = kept.ask(&request("/status").param("REQUEST_METHOD", "HEAD").keep_alive()).unwrap();
    assert_eq!((head.status(), head.body()), (200, &b""[..]));
    junk.send(b"GET /ping HTTP/1.1\r\n\r\n").expect_close();
    let by_uri = kept.ask(&request("").param("REQUEST_URI", "/app/status?json")).unwrap();
    assert!(by_uri.text().starts_with("{\"pool\":"));
    pool.stop();
}

#[test]
fn the_states_of_processes_add_up_to_the_totals_and_request_text_stays_text() {
    let mut pool = listening("-n 2 --threads 2");
    let held = begin(&pool, &Request::get("hold").param("REQUEST_URI", HOSTILE));
    status_with(&pool, "/busy", 1);
    let json = get(&pool, "/status?json&full").text();
    let status: Value = serde_json::from_str(&json).unwrap();
    let count =
        |state| status["processes"].as_array().unwrap().iter().filter(|it| it["state"] == state).count();
    assert_eq!([count("Running"), count("Idle")], [1, 3]);
    assert_eq!(
        [&status["active processes"], &status["idle processes"], &status["total processes"]],
        [1, 3, 4]
    );
    assert!(status["start time"].is_u64());
    expect_inert(&json);
    expect_inert(&get(&pool, "/status?full").text());
    assert!(!get(&pool, "/metrics").text().contains("forged"));
    release(&pool, [held]);
    pool.stop();
}

#[test]
#[ignore = "needs root; run tests/run"]
fn the_status_task_runs_as_the_workers_user() {
    let mut pool = listening("-n 1 --user 65534");
    assert_eq!(get(&pool, "/status").status(), 200);
    let task = status_task(&pool);
    let credentials = fs::read_to_string(format!("/proc/{task}/status")).unwrap();
    assert!(credentials.contains("Uid:\t65534\t65534\t65534"), "{credentials}");
    pool.stop();
}

#[test]
#[ignore = "needs prometheus; run tests/run"]
fn promtool_accepts_the_metrics() {
    let mut pool = listening("-n 1");
    pool.get("");
    let metrics = File::open(pool.write("metrics", get(&pool, "/metrics").body())).unwrap();
    assert!(pool.command("promtool").args(["check", "metrics"]).stdin(metrics).status().unwrap().success());
    pool.stop();
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn the_status_page_has_the_fields_of_php_fpm() {
    let Fpm(fpm) = &Fpm::start("status.sock");
    let mut pool = listening("-n 1");

    // PHP 8.4 added a figure of its own allocator's.
    let is_shared = |field: &String| !field.starts_with("memory peak");
    let labels = |dir: &TestDir, page| -> Vec<String> {
        get(dir, page).text().lines().map(|line| format!("{line:.22}")).filter(is_shared).collect()
    };
    for page in ["/ping", "/status", "/status?full"] {
        assert_eq!(labels(&pool, page), labels(fpm, page), "{page}");
    }
    let types = |dir: &TestDir, page, pointer| -> Vec<String> {
        let status: Value = serde_json::from_slice(get(dir, page).body()).unwrap();
        let fields = status.pointer(pointer).unwrap().as_object().unwrap().iter();
        let describe =
            |(name, it): (_, &Value)| format!("{name} {:?}", [it.is_u64(), it.is_f64(), it.is_string()]);
        fields.map(describe).filter(is_shared).collect()
    };
    for (page, pointer) in
        [("/status?json", ""), ("/status?json&full", ""), ("/status?json&full", "/processes/0")]
    {
        assert_eq!(types(&pool, page, pointer), types(fpm, page, pointer), "{page}");
    }
    pool.stop();
}
