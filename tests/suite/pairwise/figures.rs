//! Reads a pool's figures from `fcgi-pm status --json`, and from its status address if it has one.

use std::time::Instant;

use serde_json::Value;

use super::client::{Address, Client, Response};
use super::trial::Trial;
use crate::support::{TIMEOUT, printed, wait_until};

/// A figure's path in the JSON, such as `busy` or `responses/2xx`, and its value.
pub(super) type Figure<'a> = (&'a str, usize);

pub(super) fn status(trial: &Trial) -> Value {
    serde_json::from_str(&printed(trial.pool.control(&["status", "--json"]))).unwrap()
}

/// The figure at a path. That of a list is its length.
pub(super) fn figure(status: &Value, path: &str) -> usize {
    match status.pointer(&format!("/{path}")) {
        Some(Value::Array(items)) => items.len(),
        found => found.and_then(Value::as_u64).unwrap_or_else(|| panic!("no {path} in {status}")) as usize,
    }
}

/// A page of the status address, if the row has one.
pub(super) fn page(trial: &Trial, path: &str) -> Option<Response> {
    let address = Address::logged(&trial.pool, "status is at ", trial.setup.status_transport?);
    let mut client = Client::new(address, false);
    client.send(path, "");
    Some(client.receive().expect("the status address gave no response"))
}

/// Waits until the status shows all these figures at once, and then until `/metrics` does.
#[track_caller]
pub(super) fn expect(trial: &Trial, figures: &[Figure]) {
    wait_for_figures("the status", figures, || {
        let status = status(trial);
        figures.iter().map(|&(path, _)| (path, figure(&status, path))).collect()
    });
    if trial.setup.status_transport.is_some() {
        wait_for_figures("/metrics", figures, || {
            let metrics = page(trial, "/metrics").unwrap().body;
            figures.iter().map(|&(path, _)| (path, metric(&metrics, path))).collect()
        });
    }
}

#[track_caller]
pub(super) fn expect_at_least(trial: &Trial, path: &str, least: usize) {
    wait_until(&format!("{path} to reach {least}"), || figure(&status(trial), path) >= least);
}

/// A failure shows the figures that were read last.
#[track_caller]
fn wait_for_figures<'a>(source: &str, expected: &[Figure], read: impl Fn() -> Vec<Figure<'a>>) {
    // It comes before the deadline of `wait_until`, whose message has no figures.
    let deadline = Instant::now() + TIMEOUT * 9 / 10;
    wait_until(source, || {
        let is_last_try = Instant::now() >= deadline;
        let found = read();
        assert!(found == expected || !is_last_try, "{source} shows {found:?}, and not {expected:?}");
        found == expected
    });
}

/// What `/metrics` gives for a path of the JSON.
fn metric(metrics: &str, path: &str) -> usize {
    let sum = |name: &str| -> usize {
        let samples = metrics.lines().filter_map(|line| line.strip_prefix("fcgi_pm_")?.strip_prefix(name));
        let values = samples.map(|rest| rest.rsplit(' ').next().unwrap().parse::<usize>().unwrap());
        values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("no {name} in\n{metrics}"))
    };
    match path.split_once('/').unwrap_or((path, "")) {
        ("busy", _) => sum("requests_in_flight "),
        ("generation", _) => sum("generation "),
        // No metric counts idle threads, so this holds only for a pool at its full size.
        ("idle", _) => sum("requests_limit ") - sum("requests_in_flight "),
        ("limit", _) => sum("requests_limit "),
        ("queue", _) => sum("queue_length "),
        ("requests", _) => sum("requests_total "),
        ("responses", class) => sum(&format!("responses_total{{class=\"{class}\"}}")),
        ("shed_requests", _) => sum("shed_requests_total "),
        ("times_full", _) => sum("pool_full_total "),
        ("worker_exits", reason) => sum(&format!("worker_exits_total{{reason=\"{reason}\"}}")),
        ("workers", _) => sum("workers{"),
        _ => panic!("no metric is known for {path}"),
    }
}
