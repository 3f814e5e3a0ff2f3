//! What a pool must do in every row.
//!
//! [`Trial`] checks each response as it comes. At the end it checks the totals, that each request ran
//! once, that the stop was clean, and that whatever runs beside the workers has done its job.

use super::client::Client;
use super::figures::{self, figure};
use super::setup::Setup;
use super::trial::Action::{Crash, Hang, Hold, Respond, Shed, Slow};
use super::trial::{Sent, Trial};
use crate::support::wait_until;

pub(super) fn serves(setup: Setup) {
    let trial = Trial::start(setup, "--processes 2");
    let mut client = trial.client();
    for status in [200, 201, 302, 404, 410, 500, 503, 200] {
        trial.ask(&mut client, Respond(status));
    }
    trial.under_load(6, Respond(200), || trial.wait_for_more_requests(24));
    for path in ["/ping", "/ready", "/status"] {
        assert!(figures::page(&trial, path).is_none_or(|page| page.status == 200), "{path}");
    }
    trial.finish();
}

pub(super) fn grows_from_zero_and_shrinks(setup: Setup) {
    let trial = Trial::start(setup, "--processes 0 --max-processes 3 --idle-timeout 100ms");
    let limit = 3 * trial.setup.requests_per_worker();
    figures::expect(&trial, &[("workers", 0), ("limit", limit)]);

    let mut clients: Vec<_> = (0..=limit).map(|_| trial.client()).collect();
    let burst: Vec<_> = clients.iter_mut().map(|client| trial.send(client, Hold)).collect();
    figures::expect(&trial, &[("workers", 3), ("busy", limit), ("queue", 1)]);
    figures::expect_at_least(&trial, "times_full", 1);
    release(&trial, &mut clients, burst);
    figures::expect(&trial, &[("workers", 0)]);
    figures::expect_at_least(&trial, "worker_exits/shrink", 3);

    // With keep-alive, this request comes on a connection that has outlived every worker.
    trial.ask(&mut clients[0], Respond(200));
    figures::expect(&trial, &[("workers", 0)]);
    trial.finish();
}

pub(super) fn reloads_under_load(setup: Setup) {
    let trial = Trial::start(setup, "--processes 2");
    // One connection is idle through both reloads, and one has a request in flight.
    let mut clients = trial.used_clients(2);
    let held = hold(&trial, &mut clients[..1]);
    trial.under_load(4, Respond(200), || {
        for _ in 0..2 {
            trial.wait_for_more_requests(10);
            trial.pool.reload();
        }
        trial.wait_for_more_requests(10);
    });
    release(&trial, &mut clients, held);
    trial.ask(&mut clients[1], Respond(200));
    figures::expect(&trial, &[("generation", 3), ("workers", 2), ("worker_exits/reload", 4)]);
    trial.finish();
}

pub(super) fn recycles_under_load(setup: Setup) {
    let trial = Trial::start(setup, "--processes 2 --max-requests 5");
    trial.under_load(4, Respond(200), || figures::expect_at_least(&trial, "worker_exits/max_requests", 6));
    figures::expect(&trial, &[("generation", 1), ("workers", 2)]);
    let recycled = figure(&figures::status(&trial), "worker_exits/max_requests");
    assert!(recycled * 5 <= trial.sent().len(), "{recycled} recycles in {} requests", trial.sent().len());
    trial.finish();
}

pub(super) fn times_out_one_request(setup: Setup) {
    let trial = Trial::start(setup, "--processes 2 --request-timeout 3s");
    let limit = 2 * trial.setup.requests_per_worker();
    let mut client = trial.client();
    let overdue = trial.send(&mut client, Hang);
    trial.wait_for_start(overdue);
    // When the timeout comes, every other thread has a request in flight, and one more is queued.
    trial.under_load(limit, Slow, || trial.receive(&mut client, overdue));
    trial.ask(&mut client, Respond(200));
    figures::expect(&trial, &[("workers", 2), ("idle", limit)]);
    trial.finish();
}

pub(super) fn loses_one_request_to_a_crash(setup: Setup) {
    let trial = Trial::start(setup, "--processes 2");
    let limit = 2 * trial.setup.requests_per_worker();
    let mut client = trial.used_clients(1).remove(0);
    for _ in 0..2 {
        // A worker that crashes loses the requests of its other threads, so those must have ended.
        figures::expect(&trial, &[("workers", 2), ("idle", limit)]);
        trial.ask(&mut client, Crash);
        trial.ask(&mut client, Respond(200));
    }
    figures::expect(&trial, &[("workers", 2), ("idle", limit)]);
    trial.finish();
}

pub(super) fn stops_with_requests_in_flight_and_queued(setup: Setup) {
    let trial = Trial::start(setup, "--processes 2");
    let limit = 2 * trial.setup.requests_per_worker();
    // With keep-alive, one request is queued on an open connection and two on new ones.
    let mut clients = trial.used_clients(limit + 1);
    clients.extend([trial.client(), trial.client()]);
    let mut requests = hold(&trial, &mut clients[..limit]);
    requests.extend(clients[limit..].iter_mut().map(|client| trial.send(client, Respond(200))));
    figures::expect(&trial, &[("busy", limit), ("queue", 3)]);

    trial.begin_stop();
    wait_until("the stop to begin", || figures::status(&trial)["state"] == "stopping");
    assert!(figures::page(&trial, "/ready").is_none_or(|page| page.status == 503));
    release(&trial, &mut clients, requests);
    trial.expect_exit();
}

pub(super) fn counts_busy_idle_and_queued(setup: Setup) {
    let trial = Trial::start(setup, "--processes 2");
    let limit = 2 * trial.setup.requests_per_worker();
    let mut clients: Vec<_> = (0..limit + 2).map(|_| trial.client()).collect();
    let mut requests = Vec::new();
    figures::expect(&trial, &[("workers", 2), ("limit", limit), ("idle", limit), ("requests", 0)]);
    for busy in 1..=limit {
        requests.extend(hold(&trial, &mut clients[busy - 1..busy]));
        figures::expect(&trial, &[("busy", busy), ("idle", limit - busy), ("requests", busy), ("queue", 0)]);
    }
    figures::expect(&trial, &[("times_full", 0), ("responses/2xx", 0)]);

    requests.extend(clients[limit..].iter_mut().map(|client| trial.send(client, Respond(404))));
    // A pool of fixed size watches its queue only if it has a status address.
    let times_full = usize::from(trial.setup.status_transport.is_some());
    figures::expect(
        &trial,
        &[("busy", limit), ("requests", limit), ("queue", 2), ("times_full", times_full)],
    );
    release(&trial, &mut clients, requests);
    figures::expect(&trial, &[("busy", 0), ("idle", limit)]);
    trial.finish();
}

pub(super) fn sheds_while_every_worker_is_held(mut setup: Setup) {
    setup.queue_timeout = "2s";
    let trial = Trial::start(setup, "--processes 2");
    // With keep-alive, one request is queued on an open connection and seven on new ones.
    let mut refused = trial.used_clients(1);
    refused.extend((0..7).map(|_| trial.client()));
    let mut clients: Vec<_> = (0..2 * trial.setup.requests_per_worker()).map(|_| trial.client()).collect();
    wait_until_all_are_idle(&trial);
    let held = hold(&trial, &mut clients);
    let requests: Vec<_> = refused.iter_mut().map(|client| trial.send(client, Shed)).collect();
    for (client, request) in refused.iter_mut().zip(requests) {
        trial.receive(client, request);
    }
    release(&trial, &mut clients, held);
    wait_until_all_are_idle(&trial);
    trial.ask(&mut refused[0], Respond(200));
    trial.finish();
}

/// A worker that restarts its program after a request passes for idle at first, and a request that came then
/// could be shed.
fn wait_until_all_are_idle(trial: &Trial) {
    let idle = [("idle", 2 * trial.setup.requests_per_worker())];
    figures::expect(trial, &idle);
    std::thread::sleep(std::time::Duration::from_millis(100));
    figures::expect(trial, &idle);
}

/// Sends a request from each client, and waits until the application holds them all.
fn hold(trial: &Trial, clients: &mut [Client]) -> Vec<Sent> {
    let requests: Vec<_> = clients.iter_mut().map(|client| trial.send(client, Hold)).collect();
    requests.iter().for_each(|&request| trial.wait_for_start(request));
    requests
}

/// Lets held requests go on, and receives the response to each request from the client at its index.
#[track_caller]
fn release(trial: &Trial, clients: &mut [Client], requests: Vec<Sent>) {
    trial.release();
    for (client, request) in clients.iter_mut().zip(requests) {
        trial.receive(client, request);
    }
}
