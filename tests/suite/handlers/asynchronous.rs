//! `serve_async`: many requests in one worker, and all that the pool promises for them.

use std::collections::HashMap;
use std::fs;

use nix::sys::signal::Signal;

use super::read_until;
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{executable, printed, processes, wait_for, wait_until};

fn start(flags: &str) -> Pool {
    Pool::start("fixture-asynchronous", &flags.split(' ').collect::<Vec<_>>())
}

fn request(path: &str) -> Request {
    Request::get("").param("REQUEST_URI", path)
}

fn begin(pool: &Pool, path: &str) -> Client {
    let mut client = pool.connect();
    client.send(&request(path).bytes());
    client
}

fn ask(pool: &Pool, path: &str) -> u32 {
    begin(pool, path).reply().unwrap().number()
}

fn open_stream(pool: &Pool, generation: u32) -> Client {
    let mut client = begin(pool, "/events");
    read_until(&mut client, &format!("generation {generation}\n\n"));
    client
}

#[track_caller]
fn wait_for_figure(pool: &Pool, name: &str, value: usize) -> serde_json::Value {
    wait_for(&format!("{name} to be {value}"), || Some(pool.status()).filter(|status| status[name] == value))
}

#[test]
fn hundreds_of_requests_wait_at_once_on_few_threads_and_spread_over_the_workers() {
    let mut pool = start("-n 3");
    // Each request comes when all the workers are waiting, which is when the kernel favours one.
    let mut clients: Vec<_> = (0..30).map(|_| (open_stream(&pool, 1), begin(&pool, "/hold")).1).collect();
    clients.extend((0..370).map(|_| begin(&pool, "/hold")));
    let status = wait_for_figure(&pool, "busy", 400);
    assert_eq!([&status["idle"], &status["limit"], &status["concurrency"]], [368, 768, 256]);
    assert!(printed(pool.control(&["status"])).contains("concurrency 256 each"));
    for worker in status["workers"].as_array().unwrap() {
        assert_eq!(worker["current"][0]["uri"], "/hold");
        assert_eq!(fs::read_dir(format!("/proc/{}/task", worker["pid"])).unwrap().count(), 2);
    }
    pool.write("go", "");
    let mut served = HashMap::<u32, usize>::new();
    clients.iter_mut().for_each(|client| *served.entry(client.reply().unwrap().number()).or_default() += 1);
    assert!(served.len() == 3 && served.values().all(|&count| count >= 40), "{served:?}");
    pool.stop();
}

#[test]
fn a_full_worker_leaves_requests_in_the_pools_queue_for_the_first_that_has_room() {
    let mut pool = start("-n 1 --concurrency 3");
    let mut held: Vec<_> = (0..3).map(|_| begin(&pool, "/hold")).collect();
    let full = wait_for_figure(&pool, "busy", 3)["workers"][0]["pid"].clone();
    let mut queued = begin(&pool, "/pid");
    assert_eq!(wait_for_figure(&pool, "queue", 1)["requests"], 3);
    pool.signal(Signal::SIGTTIN);
    assert_ne!(queued.reply().unwrap().number(), full);
    pool.write("go", "");
    held.iter_mut().for_each(|client| assert_eq!(client.reply().unwrap().number(), full));
    pool.stop();
}

#[test]
fn the_requests_of_a_worker_share_one_service() {
    let mut pool = start("-n 1 --threads 4");
    assert_eq!([(); 20].map(|()| ask(&pool, "/count")), std::array::from_fn(|count| count as u32));
    pool.stop();
    assert_eq!(pool.lines_with("the exit hook ran").len(), 1);
}

#[test]
fn a_request_timeout_drops_the_future_and_spares_the_worker() {
    let mut pool = start("-n 1 --request-timeout 500ms --slow-after 100ms --access-log access.log");
    let (worker, mut client) = (ask(&pool, "/pid"), pool.connect());
    assert_eq!(client.ask(&request("/hang").keep_alive()).unwrap().status(), 504);
    assert!(pool.path("dropped").exists());
    pool.wait_for_log("GET /hang is over the request timeout");
    pool.wait_for_log("has been serving GET /hang for");
    // A response that has begun is cut, whether it waits for the service or for its reader.
    open_stream(&pool, 1).expect_close();
    let mut unread = begin(&pool, "/large");
    pool.wait_for_log("GET /large is over the request timeout");
    unread.expect_close();
    assert_eq!(client.ask(&request("/pid")).unwrap().number(), worker);
    assert_eq!(wait_for_figure(&pool, "busy", 0)["responses"]["5xx"], 3);
    pool.stop();
    assert!(pool.read("access.log").contains("\"GET /hang\" 504"));
}

#[test]
fn a_worker_is_killed_for_a_timeout_only_if_it_is_blocked() {
    for path in ["/block", "/block-later"] {
        let mut pool = start("-n 1 --request-timeout 500ms");
        let worker = ask(&pool, "/pid");
        begin(&pool, path).expect_close();
        assert!(pool.wait_for_log("its runtime is blocked").ends_with(path));
        assert_ne!(ask(&pool, "/pid"), worker);
        pool.stop();
    }
}

#[test]
fn a_worker_that_is_blocked_leaves_new_requests_to_the_others() {
    for path in ["/block", "/block-later"] {
        let mut pool = start("-n 2");
        let mut blocked = begin(&pool, path);
        let worker: u32 = wait_for("the worker to block", || pool.read("blocked").parse().ok());
        let mut clients: Vec<_> = (0..40).map(|_| begin(&pool, "/nap")).collect();
        // Until it sees that its runtime begins nothing, the blocked worker may take four.
        wait_until("the other worker to serve", || pool.status()["responses"]["2xx"].as_u64() >= Some(36));
        pool.write("unblock", "");
        assert_eq!(blocked.reply().unwrap().number(), worker);
        clients.iter_mut().for_each(|client| assert_eq!(client.reply().unwrap().status(), 200));
        pool.stop();
    }
}

#[test]
fn a_reader_that_stalls_holds_up_no_other_request() {
    let mut pool = start("-n 1");
    let mut stalled = [(); 3].map(|()| pool.connect());
    stalled.iter_mut().for_each(|client| _ = client.send(&request("/large").keep_alive().bytes()));
    wait_for_figure(&pool, "busy", 3);
    let worker = ask(&pool, "/nap");
    for client in &mut stalled {
        assert_eq!(client.reply().unwrap().body().len(), 20 << 20);
        assert_eq!(client.ask(&request("/pid")).unwrap().number(), worker);
    }
    pool.stop();
}

#[test]
fn event_streams_end_at_a_reload_a_recycle_and_a_stop() {
    let mut pool = start("-n 1 --die-timeout 1h --max-requests 3");
    let mut streams = [(); 2].map(|()| open_stream(&pool, 1));
    pool.reload();
    streams.iter_mut().for_each(|client| drop(client.reply().unwrap()));

    let mut streams = [(); 3].map(|()| open_stream(&pool, 2));
    streams.iter_mut().for_each(|client| drop(client.reply().unwrap()));
    pool.wait_for_log("it has reached max-requests");

    let mut stream = open_stream(&pool, 2);
    pool.stop();
    stream.reply().unwrap();
}

#[test]
fn a_stop_ends_the_streams_that_keep_queued_requests_waiting() {
    for processes in ["1", "0"] {
        let dir = TestDir::new();
        let mut command = dir.command(executable("fixture-asynchronous"));
        command.args(["--listen", "app.sock", "--concurrency", "1", "--die-timeout", "1h", "-n", processes]);
        let mut pool = Pool::spawn(dir, &mut command);
        pool.wait_for_log("listening on");
        let (mut stream, mut queued) = (open_stream(&pool, 1), begin(&pool, "/nap"));
        pool.stop();
        stream.reply().unwrap();
        assert_eq!(queued.reply().unwrap().status(), 200);
    }
}

#[test]
fn when_the_manager_is_killed_a_worker_finishes_its_requests_and_exits() {
    let pool = start("-n 1");
    let (mut stream, mut held) = (open_stream(&pool, 1), begin(&pool, "/hold"));
    wait_for_figure(&pool, "busy", 2);
    pool.signal(Signal::SIGKILL);
    stream.reply().unwrap();
    pool.write("go", "");
    assert_eq!(held.reply().unwrap().status(), 200);
    pool.wait_for_all_to_exit();
}

#[test]
fn a_crash_counts_each_request_that_it_takes_with_it() {
    let mut pool = start("-n 1");
    let mut clients: Vec<_> = (0..20).map(|_| begin(&pool, "/hold")).collect();
    wait_for_figure(&pool, "busy", 20);
    processes::send(pool.workers()[0], Signal::SIGKILL);
    clients.iter_mut().for_each(Client::expect_close);
    assert!(pool.wait_for_log("while serving GET /hold").ends_with("and 4 more"));
    assert_eq!(wait_for_figure(&pool, "busy", 0)["responses"]["5xx"], 20);
    pool.stop();
}

#[test]
fn workers_that_were_added_for_a_peak_are_retired_under_a_steady_load() {
    let mut pool = start("-n 1 --max-processes 3 --concurrency 4 --idle-timeout 300ms");
    let mut clients: Vec<_> = (0..12).map(|_| begin(&pool, "/hold")).collect();
    wait_for_figure(&pool, "busy", 12);
    pool.write("go", "");
    clients.iter_mut().for_each(|client| drop(client.reply().unwrap()));
    let _stream = open_stream(&pool, 1);
    wait_until("the pool to shrink", || ask(&pool, "/nap") > 0 && pool.workers().len() < 3);
    pool.stop();
}

#[test]
fn a_large_pool_has_room_for_the_default_concurrency() {
    let mut pool = start("-n 1 --max-processes 2048");
    assert_eq!(pool.status()["limit"], 2048 * 256);
    ask(&pool, "/nap");
    pool.stop();
}

#[test]
fn concurrency_is_refused_where_it_would_do_nothing() {
    let dir = TestDir::new();
    let status = dir.command(executable("hello")).args(PATH_FLAGS).args(["--concurrency", "8"]).status();
    assert_eq!(status.unwrap().code(), Some(2));
    assert!(dir.log().contains("invalid concurrency: it is for a program that calls `serve_async`"));
}
