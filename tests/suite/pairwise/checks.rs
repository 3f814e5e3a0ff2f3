//! What must hold after any behaviour.

use std::fs;

use super::client::FORWARDED_FOR;
use super::figures;
use super::trial::{Action, Trial};
use crate::support::{processes, wait_until};

/// A request that is lost to a crash or a timeout counts as one exit and one 5xx response.
pub(super) fn the_totals_match_the_requests(trial: &Trial) {
    let sent = trial.sent();
    let with_action = |action| sent.iter().filter(|request| request.action == action).count();
    let in_class =
        |class| sent.iter().filter(|it| it.client_status(&trial.setup).unwrap_or(500) / 100 == class).count();
    figures::expect(
        trial,
        &[
            ("requests", sent.len() - with_action(Action::Shed)),
            ("shed_requests", with_action(Action::Shed)),
            ("busy", 0),
            ("queue", 0),
            ("responses/1xx", 0),
            ("responses/2xx", in_class(2)),
            ("responses/3xx", in_class(3)),
            ("responses/4xx", in_class(4)),
            ("responses/5xx", in_class(5)),
            ("worker_exits/crash", with_action(Action::Crash)),
            ("worker_exits/request_timeout", with_action(Action::Hang)),
            ("worker_exits/die_timeout", 0),
            ("worker_exits/start_failure", 0),
            ("worker_exits/exit", 0),
        ],
    );
}

pub(super) fn each_request_ran_once(trial: &Trial) {
    let mut runs = vec![0; trial.sent().len()];
    trial.started().into_iter().for_each(|id| runs[id] += 1);
    for (request, runs) in trial.sent().into_iter().zip(runs) {
        assert_eq!(runs, usize::from(request.action != Action::Shed), "the runs of {request:?}");
    }
}

/// It must run once more from now, and every run must have had the workers' user.
pub(super) fn the_task_runs(trial: &Trial) {
    let runs = || trial.pool.read("task-runs");
    let before = runs().lines().count();
    wait_until("another run of the task", || runs().lines().count() > before);
    let uids = runs();
    assert!(uids.lines().all(|uid| uid == trial.setup.uid.to_string()), "the task ran as {uids:?}");
}

/// Each response shows the application's user already. This adds templates, workers and services.
pub(super) fn all_but_the_manager_have_the_uid(trial: &Trial) {
    // For PHP-FPM's master to be root, the template and the supervisor must be.
    let is_php = trial.pool.status()["name"] == "php-fpm";
    let is_root = |pid| {
        is_php && ["template", "(supervisor)", "php-fpm"].iter().any(|it| processes::title(pid).contains(it))
    };
    let others: Vec<_> =
        trial.pool.processes().into_iter().filter(|&pid| pid != trial.pool.pid() && !is_root(pid)).collect();
    assert!(!others.is_empty());
    for pid in others {
        // The process may have exited since it was listed.
        let Ok(status) = fs::read_to_string(format!("/proc/{pid}/status")) else { continue };
        let uids = status.lines().find_map(|line| line.strip_prefix("Uid:")).unwrap();
        let is_right = uids.split_whitespace().all(|uid| uid == trial.setup.uid.to_string());
        assert!(is_right, "{} has the uids {uids}", processes::title(pid));
    }
}

/// Each request has one line, with the status that was sent. One that got no response has none.
pub(super) fn the_access_log_has_each_request(trial: &Trial) {
    let log = trial.pool.read("access.log");
    let mut lines: Vec<_> = log.lines().map(|line| line.split(' ').collect::<Vec<_>>()).collect();
    for request in trial.sent() {
        let uri = format!("{}\"", request.uri());
        let own = lines.extract_if(.., |words| words[3] == uri);
        let statuses: Vec<u16> = own.map(|words| words[4].parse().unwrap()).collect();
        assert_eq!(statuses, request.client_status(&trial.setup).as_slice(), "the access log of {request:?}");
    }
    assert!(lines.is_empty(), "the access log has lines for no request: {lines:?}");
}

/// The rows that have an access log check that it is complete.
pub(super) fn the_access_log_names_the_forwarded_client(trial: &Trial) {
    let log = trial.pool.read("access.log");
    assert!(log.lines().all(|line| line.split(' ').nth(1) == Some(FORWARDED_FOR)), "{log}");
}
