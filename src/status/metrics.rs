//! The status in Prometheus's text format. No label holds text from a request.

use std::fmt::{Display, Write};

use super::Figures;

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) fn render(pool: &Figures) -> String {
    let mut page = Page(String::new());
    page.gauge("ready", "Whether the pool should be sent requests.", u8::from(pool.ready));
    page.gauge("generation", "The generation that is serving.", pool.generation);
    page.gauge("start_time_seconds", "When the manager started, as a Unix timestamp.", pool.start_time);
    let workers = ["starting", "idle", "busy", "running", "leaving"].map(|state| {
        (label("state", state), pool.workers.iter().filter(|worker| worker.state == state).count())
    });
    page.family("workers", "gauge", "Worker processes.", workers);
    page.gauge("workers_limit", "The most worker processes that the pool grows to.", pool.max_processes);
    page.if_known("requests_in_flight", "gauge", "Requests in flight.", pool.busy);
    page.gauge("requests_limit", "The most requests that the pool serves at once.", pool.limit);
    page.if_known("queue_length", "gauge", "Connections waiting for a worker.", pool.queue);
    let help = "How long the oldest request in the queue has waited.";
    page.if_known("queue_wait_seconds", "gauge", help, pool.queue_wait_seconds);
    page.if_known(
        "queue_seconds_total",
        "counter",
        "Time that requests have waited for a worker.",
        pool.queue_seconds,
    );
    page.counter("shed_requests_total", "Requests that got 503 at the queue timeout.", pool.shed_requests);
    page.counter(
        "skipped_requests_total",
        "Requests skipped because the client disconnected while they were queued.",
        pool.skipped_requests,
    );
    page.gauge(
        "connections",
        "Parked connections: idle keep-alive ones, and those with an incomplete request.",
        pool.connections,
    );
    if let Some(memory) = pool.memory() {
        page.gauge("workers_memory_bytes", "Private memory of all workers and their programs.", memory);
    }
    page.if_known("requests_total", "counter", "Requests that workers have started.", pool.requests);
    page.counter("slow_requests_total", "Requests that ran longer than slow-after.", pool.slow_requests);
    let help = "Times that requests waited with the pool at max-processes.";
    page.if_known("pool_full_total", "counter", help, pool.times_full);
    let responses = pool.responses.iter().flatten().map(|(class, count)| (label("class", class), count));
    page.family("responses_total", "counter", "Responses by status class.", responses);
    let exits = pool.worker_exits.iter().map(|(reason, count)| (label("reason", reason), count));
    let help = "Workers that have exited, and failures of the programs that they run.";
    page.family("worker_exits_total", "counter", help, exits);
    let reloaded = pool.last_reload.as_ref().is_none_or(|reload| reload.ok);
    page.gauge("last_reload_successful", "0 if the last reload failed.", u8::from(reloaded));
    page.gauge("canary", "1 while a reload is trying a canary.", u8::from(pool.canary.is_some()));

    let buckets = pool.request_histogram.iter().map(|bucket| {
        let bound = bucket.le_seconds.map_or("+Inf".into(), |bound| bound.to_string());
        (format!("_bucket{}", label("le", &bound)), bucket.count.to_string())
    });
    let count = pool.request_histogram.last().map_or(0, |bucket| bucket.count);
    let totals = pool
        .request_seconds
        .into_iter()
        .flat_map(|sum| [("_sum".into(), sum.to_string()), ("_count".into(), count.to_string())]);
    let help = "Time from a request's dispatch to its end.";
    page.family("request_duration_seconds", "histogram", help, buckets.chain(totals));
    page.0
}

struct Page(String);

impl Page {
    fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.if_known(name, "gauge", help, Some(value));
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.if_known(name, "counter", help, Some(value));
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
