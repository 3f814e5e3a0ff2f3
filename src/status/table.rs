//! The status as a table for a terminal.

use std::fmt;

use super::{Figures, TrialCounts, WorkerFigures};

/// With more workers than this, those with the oldest requests come first, where a screen shows them.
const SCREENFUL: usize = 16;

pub(super) fn write(pool: &Figures, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let Figures { name, state, pid, generation, limit, connections, .. } = pool;
    let uptime = format_duration(pool.uptime_seconds);
    writeln!(f, "{name} is {state}: pid {pid}, generation {generation}, up {uptime}")?;
    writeln!(f)?;
    let [busy, idle, queue] =
        [pool.busy, pool.idle, pool.queue].map(|count| count.map_or("unknown".into(), |it| it.to_string()));
    let is_full = pool.idle == Some(0) && pool.busy >= Some(*limit.max(&1));
    let marker = if is_full { "   FULL" } else { "" };
    writeln!(f, "  now       busy {busy}   idle {idle}   limit {limit}   queue {queue}{marker}")?;
    write!(f, "  pool      workers {}", pool.workers.len())?;
    if pool.min_processes != pool.max_processes {
        write!(f, " ({} to {})", pool.min_processes, pool.max_processes)?;
    }
    if pool.threads > 1 {
        write!(f, "   threads {} each", pool.threads)?;
    }
    if pool.concurrency > pool.threads {
        write!(f, "   concurrency {} each", pool.concurrency)?;
    }
    write!(f, "   memory {}", pool.memory().map_or("unknown".into(), format_size))?;
    if let Some(requests) = pool.requests {
        writeln!(f, "   parked connections {connections}")?;
        let ended = pool.request_histogram.last().map_or(0, |bucket| bucket.count);
        let seconds = pool.request_seconds.filter(|_| ended > 0);
        let mean = seconds.map_or("-".into(), |seconds| format_duration(seconds / ended as f64));
        let (total, slow) = (format_count(requests), format_count(pool.slow_requests));
        writeln!(f, "  requests  total {total}   slow {slow}   mean time {mean}")?;
    } else {
        writeln!(f, "\n  requests  unknown: the program accepts them itself")?;
    }
    if let Some((oldest, total)) = pool.queue_wait_seconds.zip(pool.queue_seconds) {
        let counts = [pool.requests.unwrap_or(0), pool.shed_requests, pool.skipped_requests];
        let mean = format_duration(total / counts.into_iter().fold(0, u64::saturating_add).max(1) as f64);
        let (oldest, [_, shed, skipped]) = (format_duration(oldest), counts.map(format_count));
        writeln!(f, "  queue     oldest {oldest}   mean wait {mean}   shed {shed}   skipped {skipped}")?;
    }
    for (heading, counts) in [("responses", pool.responses.as_ref()), ("exits", Some(&pool.worker_exits))] {
        let counts = counts.into_iter().flatten().filter(|&(_, &count)| count > 0);
        let show = |(name, &n): (&String, _)| format!("{} {}", name.replace('_', "-"), format_count(n));
        let shown: Vec<_> = counts.map(show).collect();
        if !shown.is_empty() {
            writeln!(f, "  {heading:<9} {}", shown.join("   "))?;
        }
    }
    if let Some(reload) = &pool.last_reload {
        writeln!(f, "  reload    {} ago: {}", format_duration(reload.age_seconds), reload.message)?;
    }
    if let Some(canary) = &pool.canary {
        let failed =
            |side: TrialCounts| format!("{} of {}", format_count(side.errors), format_count(side.responses));
        let (left, new, old) = (format_duration(canary.seconds_left), failed(canary.new), failed(canary.old));
        writeln!(f, "  canary    generation {}, {left} left   failed {new}   old {old}", canary.generation)?;
    }
    for task in &pool.tasks {
        let age = format_duration(task.age_seconds);
        writeln!(f, "  running   {} (pid {}) for {age}", task.name, task.pid)?;
    }
    if pool.workers.is_empty() {
        return writeln!(f, "\n  no workers");
    }
    let header = ["WORKER", "PID", "GEN", "STATE", "REQUESTS", "MEMORY", "AGE", "FOR", "CURRENT REQUEST"]
        .map(String::from);
    let mut workers: Vec<_> = pool.workers.iter().collect();
    if workers.len() > SCREENFUL {
        let oldest =
            |worker: &WorkerFigures| worker.current.iter().map(|it| it.age_seconds).fold(0.0, f64::max);
        workers.sort_by(|a, b| oldest(b).total_cmp(&oldest(a)));
    }
    let rows: Vec<_> = [header].into_iter().chain(workers.into_iter().flat_map(rows)).collect();
    let widths: [usize; 9] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    writeln!(f)?;
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).enumerate().map(|(column, (cell, width))| match column {
            3 | 8 => format!("  {cell:<width$}"),
            _ => format!("  {cell:>width$}"),
        });
        writeln!(f, "{}", cells.collect::<String>().trim_end())
    })
}

/// One row, and another for each further request, oldest first, up to a screenful.
fn rows(worker: &WorkerFigures) -> Vec<[String; 9]> {
    let mut rows = vec![<[String; 9]>::default(); worker.current.len().clamp(1, SCREENFUL)];
    rows[0][..7].clone_from_slice(&[
        worker.number.to_string(),
        worker.pid.to_string(),
        worker.generation.to_string(),
        worker.state.clone(),
        worker.requests.map_or("-".into(), format_count),
        worker.memory_bytes.map_or("-".into(), format_size),
        format_duration(worker.age_seconds),
    ]);
    for (row, request) in rows.iter_mut().zip(&worker.current) {
        let label = format!("{} {}", request.method, request.uri);
        (row[7], row[8]) = (format_duration(request.age_seconds), label.trim().into());
    }
    if let hidden @ 1.. = worker.current.len().saturating_sub(SCREENFUL) {
        rows.push(Default::default());
        rows[SCREENFUL][8] = format!("and {hidden} more");
    }
    rows
}

/// A time to two or three figures.
fn format_duration(seconds: f64) -> String {
    let whole = seconds as u64;
    match seconds {
        ..0.01 => format!("{:.2}ms", seconds * 1e3),
        ..1.0 => format!("{:.0}ms", seconds * 1e3),
        ..60.0 => format!("{seconds:.1}s"),
        ..3600.0 => format!("{}m{:02}s", whole / 60, whole % 60),
        ..86400.0 => format!("{}h{:02}m", whole / 3600, whole / 60 % 60),
        _ => format!("{}d{:02}h", whole / 86400, whole / 3600 % 24),
    }
}

fn format_size(bytes: u64) -> String {
    match bytes >> 10 {
        kibibytes @ ..1024 => format!("{kibibytes}K"),
        kibibytes @ ..0x10_0000 => format!("{:.1}M", kibibytes as f64 / 1024.0),
        kibibytes => format!("{:.2}G", kibibytes as f64 / 1024.0 / 1024.0),
    }
}

fn format_count(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", format_count(number / 1000), number % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::status::{RequestFigures, Status};

    #[test]
    fn a_full_pool_says_so_and_shows_what_holds_it_up() {
        let request = RequestFigures { method: "GET".into(), uri: "/report".into(), age_seconds: 75.0 };
        let worker = WorkerFigures {
            pid: 4712,
            number: 1,
            generation: 2,
            state: "busy".into(),
            requests: Some(12345),
            memory_bytes: Some(3 << 19),
            age_seconds: 7500.0,
            current: vec![request],
            threads: 1,
        };
        let figures = Figures {
            name: "app".into(),
            state: "serving".into(),
            pid: 4710,
            generation: 2,
            uptime_seconds: 90000.0,
            busy: Some(1),
            idle: Some(0),
            limit: 1,
            requests: Some(1_002_003),
            workers: vec![worker],
            ..Figures::default()
        };
        let expected = "\
app is serving: pid 4710, generation 2, up 1d01h

  now       busy 1   idle 0   limit 1   queue unknown   FULL
  pool      workers 1   memory 1.5M   parked connections 0
  requests  total 1,002,003   slow 0   mean time -

  WORKER   PID  GEN  STATE  REQUESTS  MEMORY    AGE    FOR  CURRENT REQUEST
       1  4712    2  busy     12,345    1.5M  2h05m  1m15s  GET /report
";
        assert_eq!(Status::new(figures).to_string(), expected);
    }
}
