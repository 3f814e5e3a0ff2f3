//! The status in Prometheus's text format. No label holds text from a request.

use std::fmt::{Display, Write};

use super::Figures;

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) fn render(pool: &Figures) -> String {
    let mut page = Page(String::new());
    page.one("ready", "gauge", "Whether the pool should be sent requests.", u8::from(pool.ready));
    page.one("generation", "gauge", "The generation that is serving.", pool.generation);
    page.one("start_time_seconds", "gauge", "When the manager started, since 1970.", pool.start_time);
    let workers = |state: &'static str| {
        (label("state", state), pool.workers.iter().filter(|worker| worker.state == state).count())
    };
    page.family(
        "workers",
        "gauge",
        "Worker processes.",
        ["starting", "idle", "busy", "running", "leaving"].map(workers),
    );
    page.one(
        "workers_limit",
        "gauge",
        "The most worker processes that the pool grows to.",
        pool.max_processes,
    );
    page.if_known("requests_in_flight", "gauge", "Requests that are being served.", pool.busy);
    page.one("requests_limit", "gauge", "The most requests that the pool serves at once.", pool.limit);
    page.if_known("queue_length", "gauge", "Connections that wait for a worker.", pool.queue);
    page.one("connections", "gauge", "Kept and slow connections that the pool holds.", pool.connections);
    let memory: u64 = pool.workers.iter().filter_map(|worker| worker.memory_bytes).sum();
    page.one("workers_memory_bytes", "gauge", "Private memory of all workers and their programs.", memory);
    page.if_known("requests_total", "counter", "Requests that have been begun.", pool.requests);
    page.one(
        "slow_requests_total",
        "counter",
        "Requests that ran longer than slow-after.",
        pool.slow_requests,
    );
    page.one(
        "pool_full_total",
        "counter",
        "Times that requests waited with the pool at max-processes.",
        pool.times_full,
    );
    let responses = pool.responses.iter().flatten().map(|(class, count)| (label("class", class), count));
    page.family("responses_total", "counter", "Responses by status class.", responses);
    let exits = pool.worker_exits.iter().map(|(reason, count)| (label("reason", reason), count));
    page.family(
        "worker_exits_total",
        "counter",
        "Workers that have ended, and failures of the programs that they run.",
        exits,
    );
    let reloaded = pool.last_reload.as_ref().is_none_or(|reload| reload.ok);
    page.one("last_reload_successful", "gauge", "0 if the last reload failed.", u8::from(reloaded));

    let buckets = pool.request_histogram.iter().map(|bucket| {
        let bound = bucket.le_seconds.map_or("+Inf".into(), |bound| bound.to_string());
        (format!("_bucket{}", label("le", &bound)), bucket.count.to_string())
    });
    let count = pool.request_histogram.last().map_or(0, |bucket| bucket.count);
    let totals = [("_sum".into(), pool.request_seconds.to_string()), ("_count".into(), count.to_string())];
    page.family(
        "request_duration_seconds",
        "histogram",
        "Time from a request's dispatch to its end.",
        buckets.chain(totals),
    );
    page.0
}

struct Page(String);

impl Page {
    fn one(&mut self, name: &str, kind: &str, help: &str, value: impl Display) {
        self.family(name, kind, help, [(String::new(), value)]);
    }

    fn if_known(&mut self, name: &str, kind: &str, help: &str, value: Option<impl Display>) {
        self.family(name, kind, help, value.map(|value| (String::new(), value)));
    }

    /// Each sample is what follows the name, and a value.
    fn family(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, impl Display)>,
    ) {
        let _ = writeln!(self.0, "# HELP fcgi_pm_{name} {help}\n# TYPE fcgi_pm_{name} {kind}");
        for (suffix, value) in samples {
            let _ = writeln!(self.0, "fcgi_pm_{name}{suffix} {value}");
        }
    }
}

fn label(name: &str, value: &str) -> String {
    format!("{{{name}=\"{value}\"}}")
}
