//! What became of each request.

use std::collections::{BTreeMap, HashMap};
use std::iter;
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::chaos::{History, Kill, Kind};
use crate::load::{CLIENTS, Outcome, Request, Route};
use crate::{Mode, Report};

/// For how long after a kill a request may still be sent on a connection that died with the process.
const KILL_GRACE: Duration = Duration::from_secs(1);

/// Reports the totals, and an error for each request that did not run once and get its response, unless a kill or
/// a bad release explains that. The journal has a number and a pid for each run of the handler.
pub(crate) fn check(mode: Mode, requests: &[Request], journal: &str, history: &History, report: &mut Report) {
    let Report { figures, errors } = report;
    let mut runs = HashMap::<usize, u32>::new();
    for (number, pid) in journal.lines().map(|line| line.split_once(' ').unwrap()) {
        if runs.insert(number.parse().unwrap(), pid.parse().unwrap()).is_some() {
            errors.push(format!("request {number} ran twice"));
        }
    }
    let mut losses = Vec::new();
    for request in requests {
        let number = request.number;
        let overlaps = |trial: &Range<Instant>| trial.start <= request.end && request.start <= trial.end;
        match (&request.outcome, runs.remove(&number)) {
            (Outcome::Served, Some(_)) => {}
            (Outcome::Served, None) => errors.push(format!("request {number} never ran")),
            (Outcome::ServerError, None) if history.bad_releases.iter().any(overlaps) => {}
            (Outcome::ServerError, _) => {
                errors.push(format!("no bad release explains the 500 of request {number}"))
            }
            (Outcome::Wrong(what), _) => errors.push(format!("request {number} got {what}")),
            (Outcome::BadGateway | Outcome::Closed, pid) => losses.push((request, pid)),
        }
    }
    errors.extend(runs.keys().map(|number| format!("request {number} ran, and nobody sent it")));
    let explained = match_with_kills(mode, losses, &history.kills, errors);

    for route in [Route::Nginx, Route::Gateway] {
        let sent = || requests.iter().filter(|request| request.route == route);
        let [served, failed] = [Outcome::Served, Outcome::ServerError]
            .map(|outcome| sent().filter(|request| request.outcome == outcome).count());
        let mut times: Vec<_> = sent().map(|request| request.end - request.start).collect();
        times.sort();
        let mut lost = BTreeMap::<_, u32>::new();
        explained.iter().filter(|it| it.0 == route).for_each(|(_, kind)| *lost.entry(kind).or_default() += 1);
        figures.push(format!(
            "{route:?}: {} sent, {served} served, {failed} got 500, lost with a killed process: {lost:?}; \
             the median took {:.2?}, the slowest {:.2?}",
            times.len(),
            times.get(times.len() / 2).copied().unwrap_or_default(),
            times.last().copied().unwrap_or_default(),
        ));
        if served == 0 {
            errors.push(format!("nothing was served through {route:?}"));
        }
    }
}

/// Returns the route and the killed process of each loss that a kill explains.
fn match_with_kills(
    mode: Mode,
    mut losses: Vec<(&Request, Option<u32>)>,
    kills: &[Kill],
    errors: &mut Vec<String>,
) -> Vec<(Route, Kind)> {
    let most_in_flight = |kill: &Kill| match kill.kind {
        Kind::Template => 0,
        Kind::Worker | Kind::ProgramChild => 1,
        Kind::Gateway => CLIENTS / 2,
        // The whole instance dies with either of these.
        Kind::Supervisor | Kind::ProgramManager => CLIENTS,
    };
    // A kill is listed once for each request that it can explain.
    let mut unused: Vec<_> =
        kills.iter().flat_map(|kill| iter::repeat_n(kill, most_in_flight(kill))).collect();
    unused.sort_by_key(|kill| (kill.kind != Kind::Gateway, kill.at));
    // The losses in a known process choose first. The rest each take the earliest kill that fits, in order of
    // time, so that none takes what an earlier one needs.
    losses.sort_by_key(|&(request, pid)| (pid.is_none() || is_closed_by_gateway(request), request.end));
    let mut explained = Vec::new();
    for (request, pid) in losses {
        let fits = |kill: &&Kill| explains(mode, kill, request, pid);
        let of_own_process = unused.iter().position(|kill| Some(kill.pid) == pid && fits(kill));
        match of_own_process.or_else(|| unused.iter().position(fits)) {
            Some(index) => explained.push((request.route, unused.remove(index).kind)),
            None => {
                let Request { number, route, outcome, .. } = request;
                errors.push(format!("no kill explains request {number}: {route:?}, {outcome:?}, in {pid:?}"));
            }
        }
    }
    explained
}

/// `pid` is the process whose handler had the request, if it came that far.
fn explains(mode: Mode, kill: &Kill, request: &Request, pid: Option<u32>) -> bool {
    let is_in_time = kill.at <= request.end && request.start <= kill.at + KILL_GRACE;
    let runs_handler = kill.kind == if mode == Mode::Shared { Kind::ProgramChild } else { Kind::Worker };
    is_in_time
        && match pid {
            _ if kill.kind == Kind::Gateway => is_closed_by_gateway(request),
            Some(pid) if runs_handler => pid == kill.pid,
            // A gateway responds with 502 for any other process that dies before the response has begun.
            _ => pid.is_some() || !is_closed_by_gateway(request),
        }
}

fn is_closed_by_gateway(request: &Request) -> bool {
    request.route == Route::Gateway && request.outcome == Outcome::Closed
}
