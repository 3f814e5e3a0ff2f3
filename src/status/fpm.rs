//! The status as PHP-FPM gives it, for the exporters and dashboards that read that.
//!
//! There a process serves one request, so each thread of a worker is listed as a process. Fields for
//! which the pool has no figure are there, as PHP-FPM has them for a request that is running.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::{Figures, RequestFigures, WorkerFigures};

/// In PHP-FPM's order, which a JSON map would lose.
type Fields = Vec<(&'static str, Value)>;

pub(super) fn json(pool: &Figures, full: bool) -> String {
    let members = |fields: &Fields| {
        fields.iter().map(|(name, value)| format!("\"{name}\":{value}")).collect::<Vec<_>>().join(",")
    };
    let (summary, processes) = fields(pool);
    let list: Vec<_> = processes.iter().map(|process| format!("{{{}}}", members(process))).collect();
    let list = if full { format!(",\"processes\":[{}]", list.join(",")) } else { String::new() };
    format!("{{{}{list}}}", members(&summary))
}

pub(super) fn text(pool: &Figures, full: bool) -> String {
    let lines = |fields: &Fields| -> String {
        fields
            .iter()
            .map(|field| format!("{:<22}{}\n", format!("{}:", field.0.replace("uri", "URI")), shown(field)))
            .collect()
    };
    let (summary, processes) = fields(pool);
    let mut text = lines(&summary);
    if full {
        text.extend(processes.iter().map(|process| format!("\n{}\n{}", "*".repeat(24), lines(process))));
    }
    text
}

pub(super) fn xml(pool: &Figures, full: bool) -> String {
    let element = |field: &(&str, Value)| {
        let value = if field.0 == "start time" { field.1.to_string() } else { escape(&shown(field)) };
        format!("<{0}>{value}</{0}>\n", field.0.replace(' ', "-"))
    };
    let elements = |fields: &Fields| fields.iter().map(element).collect::<String>();
    let (summary, processes) = fields(pool);
    let list: String =
        processes.iter().map(|process| format!("<process>\n{}</process>\n", elements(process))).collect();
    let list = if full { format!("<processes>\n{list}</processes>\n") } else { String::new() };
    format!("<?xml version=\"1.0\" ?>\n<status>\n{}{list}</status>", elements(&summary))
}

pub(super) fn html(pool: &Figures, full: bool) -> String {
    let row =
        |field: &(&str, Value)| format!("<tr><th>{}</th><td>{}</td></tr>\n", field.0, escape(&shown(field)));
    let table =
        |fields: &Fields| format!("<table>\n{}</table>\n", fields.iter().map(row).collect::<String>());
    let (summary, processes) = fields(pool);
    let tables: String =
        [&summary].into_iter().chain(if full { &processes[..] } else { &[] }).map(table).collect();
    format!(
        "<!DOCTYPE html>\n<html>\n<head><title>Status of {}</title></head>\n<body>\n{tables}</body>\n</html>\n",
        escape(&pool.name)
    )
}

pub(super) fn openmetrics(pool: &Figures, _full: bool) -> String {
    let mut text = String::from("# TYPE phpfpm_up gauge\nphpfpm_up 1\n");
    for (name, value) in
        fields(pool).0.iter().filter(|(name, value)| value.is_number() && *name != "start time")
    {
        let is_counter = [
            "start since",
            "accepted conn",
            "max listen queue",
            "max active processes",
            "max children reached",
            "slow requests",
        ]
        .contains(name);
        let name = name.replace("conn", "connections").replace("queue len", "queue length").replace(' ', "_");
        text += &format!(
            "# TYPE phpfpm_{name} {}\nphpfpm_{name} {value}\n",
            if is_counter { "counter" } else { "gauge" }
        );
    }
    text + "# EOF\n"
}

fn shown((name, value): &(&str, Value)) -> String {
    match (*name, value) {
        ("start time", value) => date(value.as_u64().unwrap_or(0)),
        ("last request cpu", _) => "0.00".into(),
        (_, Value::String(text)) => text.clone(),
        (_, Value::Null) => "unknown".into(),
        (_, number) => number.to_string(),
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn fields(pool: &Figures) -> (Fields, Vec<Fields>) {
    let mut processes = Vec::new();
    for worker in &pool.workers {
        let idle = worker.idle_threads() as usize;
        let threads = worker.current.iter().map(Some).chain(std::iter::repeat_n(None, idle));
        processes.extend(threads.enumerate().map(|(thread, request)| process(pool, worker, thread, request)));
    }
    let manager = match pool.min_processes {
        least if least == pool.max_processes => "static",
        0 => "ondemand",
        _ => "dynamic",
    };
    let summary = vec![
        ("pool", json!(pool.name)),
        ("process manager", json!(manager)),
        ("start time", json!(pool.start_time)),
        ("start since", json!(pool.uptime_seconds as u64)),
        ("accepted conn", json!(pool.requests)),
        ("listen queue", json!(pool.queue)),
        ("max listen queue", json!(pool.max_queue)),
        ("listen queue len", json!(pool.backlog)),
        ("idle processes", json!(pool.idle)),
        ("active processes", json!(pool.busy)),
        ("total processes", json!(if pool.busy.is_some() { processes.len() } else { pool.workers.len() })),
        ("max active processes", json!(pool.max_busy)),
        ("max children reached", json!(pool.times_full)),
        ("slow requests", json!(pool.slow_requests)),
    ];
    (summary, processes)
}

fn process(
    pool: &Figures,
    worker: &WorkerFigures,
    thread: usize,
    request: Option<&RequestFigures>,
) -> Fields {
    vec![
        ("pid", json!(worker.pid)),
        ("state", json!(if request.is_some() { "Running" } else { "Idle" })),
        ("start time", json!(pool.start_time + (pool.uptime_seconds - worker.age_seconds) as u64)),
        ("start since", json!(worker.age_seconds as u64)),
        ("requests", json!(if thread == 0 { worker.requests.unwrap_or(0) } else { 0 })),
        ("request duration", json!(request.map_or(0, |request| (request.age_seconds * 1e6) as u64))),
        ("request method", json!(request.map_or("-", |request| &request.method))),
        ("request uri", json!(request.map_or("-", |request| &request.uri))),
        ("content length", json!(0)),
        ("user", json!("-")),
        ("script", json!("-")),
        ("last request cpu", json!(0.0)),
        ("last request memory", json!(0)),
    ]
}

/// As in `21/Dec/2026:12:00:00 +0000`.
fn date(seconds: u64) -> String {
    const MONTHS: [&str; 12] =
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(253_402_300_799));
    let iso = humantime::format_rfc3339_seconds(time).to_string();
    let month = iso[5..7].parse::<usize>().ok().and_then(|month| MONTHS.get(month - 1)).unwrap_or(&"");
    format!("{}/{month}/{}:{} +0000", &iso[8..10], &iso[..4], &iso[11..19])
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_date_is_written_as_php_fpm_writes_it() {
        assert_eq!(super::date(1_000_000_000), "09/Sep/2001:01:46:40 +0000");
    }
}
