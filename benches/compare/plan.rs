//! The tables: which trials stand side by side.

use std::io;

use crate::client::Job;
use crate::servers::Subject::{self, *};
use crate::trials::{Bench, Figures, Route, WORKERS};

type Trial = Box<dyn Fn(&Bench<'_>) -> io::Result<Figures>>;

pub(crate) struct Row {
    /// The table that it is in.
    pub(crate) table: &'static str,
    pub(crate) name: &'static str,
    pub(crate) is_ours: bool,
    pub(crate) trial: Trial,
    pub(crate) rounds: Vec<Figures>,
}

impl Row {
    pub(crate) fn median(&self, figure: &str) -> Option<f64> {
        let named = self.rounds.iter().flatten().filter(|(name, _)| *name == figure);
        let mut values: Vec<_> = named.map(|&(_, value)| value).collect();
        values.sort_by(f64::total_cmp);
        values.get(values.len() / 2).copied()
    }
}

pub(crate) const WORDPRESS: &str = "WordPress, 8 workers";
pub(crate) const CATALYST: &str = "Catalyst, 8 workers";
pub(crate) const NEW: &str = "Small response, new connections";
pub(crate) const KEEP_ALIVE: &str = "Small response, keep-alive connections";
pub(crate) const NGINX_NEW: &str = "Small response through nginx, new connections";
pub(crate) const NGINX_KEEP_ALIVE: &str = "Small response through nginx, keep-alive connections";
pub(crate) const ONE_CORE: &str = "Small response on one core, with a browser's headers";
/// The names of that table's rows, ours and libfcgi's, for each route.
pub(crate) const ONE_CORE_ROWS: [([&str; 2], Route); 4] = [
    (["library, new", "libfcgi, new"], Route { has_nginx: false, is_keep_alive: false }),
    (["library, keep-alive", "libfcgi, keep-alive"], Route { has_nginx: false, is_keep_alive: true }),
    (["library, nginx, new", "libfcgi, nginx, new"], Route { has_nginx: true, is_keep_alive: false }),
    (
        ["library, nginx, keep-alive", "libfcgi, nginx, keep-alive"],
        Route { has_nginx: true, is_keep_alive: true },
    ),
];
pub(crate) const DOWN: &str = "1 MB down";
pub(crate) const SCRIPT: &str = "A CGI script through nginx";
pub(crate) const HTTP: &str = "HTTP in front of the library";
pub(crate) const AXUM: [&str; 3] = [
    "axum through nginx, keep-alive connections",
    "axum through nginx, new connections",
    "axum through nginx, 64 requests that each await 20 ms",
];

pub(crate) fn rows() -> Vec<Row> {
    let mut rows = Vec::new();
    let mut add = |table, name, is_ours, trial: Trial| {
        rows.push(Row { table, name, is_ours, trial, rounds: Vec::new() });
    };
    for subject in [Php, PhpFpm] {
        add(WORDPRESS, subject.name(), subject.is_ours(), Box::new(move |it| it.wordpress(subject)));
    }
    for subject in [Shared, ProcManager, Uwsgi] {
        add(CATALYST, subject.name(), subject.is_ours(), Box::new(move |it| it.catalyst(subject)));
    }
    let applications = [Library, Libfcgi, ProcManager, Php, PhpFpm];
    let with_floor = [Library, Libfcgi, Floor, ProcManager, RunPhp, DirectPhp, Php, PhpFpm];
    let all = [Library, Libfcgi, Floor, ProcManager, RunPhp, RunPhpRestarting, DirectPhp, Php, PhpFpm];
    let costs: [(_, &[Subject], _, _, _); 7] = [
        (NEW, &all, Job::Small, false, false),
        (KEEP_ALIVE, &with_floor, Job::Small, false, true),
        (NGINX_NEW, &all, Job::Small, true, false),
        (NGINX_KEEP_ALIVE, &with_floor, Job::Small, true, true),
        (DOWN, &applications, Job::Down, false, true),
        ("1 MB up", &applications, Job::Up, false, false),
        (SCRIPT, &[Cgi, Fcgiwrap], Job::Small, true, false),
    ];
    for (table, subjects, job, has_nginx, is_keep_alive) in costs {
        for &subject in subjects {
            let route = Route { has_nginx, is_keep_alive };
            add(table, subject.name(), subject.is_ours(), Box::new(move |it| it.cost(subject, job, route)));
        }
    }
    for (names, route) in ONE_CORE_ROWS {
        for (name, subject) in names.into_iter().zip([Library, Libfcgi]) {
            add(ONE_CORE, name, subject.is_ours(), Box::new(move |it| it.one_core(subject, route)));
        }
    }
    for (table, keepalive) in [
        ("Quick requests among slow ones, nginx keeping 4 connections to 8 workers", 4),
        ("The same with nginx keeping 16", 16),
    ] {
        for subject in applications {
            add(table, subject.name(), subject.is_ours(), Box::new(move |it| it.mix(subject, keepalive)));
        }
    }
    for subject in [Library, ProcManager, Uwsgi, Php, PhpFpm] {
        add(
            "Four reloads under POSTs",
            subject.name(),
            subject.is_ours(),
            Box::new(move |it| it.reloads(subject)),
        );
    }
    let loads = [(Job::Small, WORKERS, WORKERS), (Job::Small, WORKERS, 0), (Job::Slow, 64, 64)];
    for (table, (job, clients, keepalive)) in AXUM.into_iter().zip(loads) {
        for subject in [AxumInPool, AxumOnHyper] {
            add(
                table,
                subject.name(),
                subject.is_ours(),
                Box::new(move |it| it.axum(subject, job, clients, keepalive)),
            );
        }
    }
    let shedding = &["--queue-timeout", "500ms"][..];
    for (name, subject, flags) in [
        ("library, --queue-timeout 500ms", Library, shedding),
        ("php, --queue-timeout 500ms", Php, shedding),
        ("php", Php, &[]),
        ("PHP-FPM", PhpFpm, &[]),
        ("FCGI::ProcManager", ProcManager, &[]),
        ("uWSGI", Uwsgi, &[]),
    ] {
        let table = "Overload: 400 requests a second for a capacity of 200, and clients that wait 1 s";
        add(table, name, subject.is_ours(), Box::new(move |it| it.overload(subject, flags)));
    }
    for (name, keepalive) in [("gateway", None), ("nginx, keep-alive", Some(64)), ("nginx, new", Some(0))] {
        add(HTTP, name, keepalive.is_none(), Box::new(move |it| it.http(keepalive)));
    }
    for (name, workers, busy, parked) in [
        ("40 workers", 40, 64, 0),
        ("400 workers", 400, 64, 0),
        ("1,000 parked connections", WORKERS, 64, 1000),
        ("10,000 parked connections", WORKERS, 64, 10_000),
        ("1,000 connections in turn", WORKERS, 1000, 0),
        ("10,000 connections in turn", WORKERS, 10_000, 0),
    ] {
        add("Scale", name, true, Box::new(move |it| it.scale(workers, busy, parked)));
    }
    add("One worker", Library.name(), true, Box::new(|it| it.worker()));
    rows
}
