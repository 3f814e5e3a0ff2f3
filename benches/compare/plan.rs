//! The tables: which trials stand side by side.

use std::io;

use crate::client::Job;
use crate::servers::Subject::{self, *};
use crate::trials::{Bench, Figures, Route, WORKERS};

type Trial = Box<dyn Fn(&Bench<'_>) -> io::Result<Figures>>;

pub(crate) struct Row {
    /// The table that it is in.
    pub(crate) work: &'static str,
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
pub(crate) const NEW: &str = "Small answer, new connections";
pub(crate) const KEPT: &str = "Small answer, kept connections";
pub(crate) const NGINX_NEW: &str = "Small answer through nginx, new connections";
pub(crate) const NGINX_KEPT: &str = "Small answer through nginx, kept connections";
pub(crate) const DOWN: &str = "1 MB down";
pub(crate) const SCRIPT: &str = "A CGI script through nginx";
pub(crate) const FRONT: &str = "HTTP in front of the library";
pub(crate) const AXUM: [&str; 3] = [
    "axum through nginx, kept connections",
    "axum through nginx, new connections",
    "axum through nginx, 64 requests that each await 20 ms",
];
pub(crate) const SCALE: &str = "Scale";
pub(crate) const WORKER: &str = "One worker";

pub(crate) fn rows() -> Vec<Row> {
    let mut rows = Vec::new();
    let mut add = |work, name, is_ours, trial: Trial| {
        rows.push(Row { work, name, is_ours, trial, rounds: Vec::new() });
    };
    for subject in [Php, PhpFpm] {
        add(WORDPRESS, subject.name(), subject.is_ours(), Box::new(move |it| it.wordpress(subject)));
    }
    for subject in [Shared, ProcManager] {
        add(CATALYST, subject.name(), subject.is_ours(), Box::new(move |it| it.catalyst(subject)));
    }
    let applications = [Library, Libfcgi, ProcManager, Php, PhpFpm];
    let with_floor = [Library, Libfcgi, Floor, ProcManager, RunPhp, DirectPhp, Php, PhpFpm];
    let all = [Library, Libfcgi, Floor, ProcManager, RunPhp, RunPhpRestarting, DirectPhp, Php, PhpFpm];
    let costs: [(_, &[Subject], _, _, _); 7] = [
        (NEW, &all, Job::Small, false, false),
        (KEPT, &with_floor, Job::Small, false, true),
        (NGINX_NEW, &all, Job::Small, true, false),
        (NGINX_KEPT, &with_floor, Job::Small, true, true),
        (DOWN, &applications, Job::Down, false, true),
        ("1 MB up", &applications, Job::Up, false, false),
        (SCRIPT, &[Cgi, Fcgiwrap], Job::Small, true, false),
    ];
    for (work, subjects, job, has_nginx, is_kept) in costs {
        for &subject in subjects {
            let route = Route { has_nginx, is_kept };
            add(work, subject.name(), subject.is_ours(), Box::new(move |it| it.cost(subject, job, route)));
        }
    }
    for (work, kept) in [
        ("Quick requests among slow ones, nginx keeping 4 connections to 8 workers", 4),
        ("The same with nginx keeping 16", 16),
    ] {
        for subject in applications {
            add(work, subject.name(), subject.is_ours(), Box::new(move |it| it.mix(subject, kept)));
        }
    }
    for subject in [Library, ProcManager, Php, PhpFpm] {
        add(
            "Four reloads under POSTs",
            subject.name(),
            subject.is_ours(),
            Box::new(move |it| it.reloads(subject)),
        );
    }
    let loads = [(Job::Small, WORKERS, WORKERS), (Job::Small, WORKERS, 0), (Job::Slow, 64, 64)];
    for (work, (job, clients, kept)) in AXUM.into_iter().zip(loads) {
        for subject in [AxumInPool, AxumOnHyper] {
            add(
                work,
                subject.name(),
                subject.is_ours(),
                Box::new(move |it| it.axum(subject, job, clients, kept)),
            );
        }
    }
    let shedding = &["--queue-timeout", "500ms"][..];
    for (name, subject, flags) in [
        ("library, --queue-timeout 500ms", Library, shedding),
        ("php, --queue-timeout 500ms", Php, shedding),
        ("php", Php, &[]),
        ("PHP-FPM", PhpFpm, &[]),
    ] {
        let work = "Overload: 400 requests a second for a capacity of 200, and clients that wait 1 s";
        add(work, name, subject.is_ours(), Box::new(move |it| it.overload(subject, flags)));
    }
    for (name, kept) in [("gateway", None), ("nginx, kept", Some(64)), ("nginx, new", Some(0))] {
        add(FRONT, name, kept.is_none(), Box::new(move |it| it.front(kept)));
    }
    for (name, workers, busy, parked) in [
        ("40 workers", 40, 64, 0),
        ("400 workers", 400, 64, 0),
        ("1,000 parked connections", WORKERS, 64, 1000),
        ("10,000 parked connections", WORKERS, 64, 10_000),
        ("1,000 connections in turn", WORKERS, 1000, 0),
        ("10,000 connections in turn", WORKERS, 10_000, 0),
    ] {
        add(SCALE, name, true, Box::new(move |it| it.scale(workers, busy, parked)));
    }
    add(WORKER, Library.name(), true, Box::new(|it| it.worker()));
    rows
}
