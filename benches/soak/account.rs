//! What became of each request.

use std::collections::HashMap;
use std::time::Duration;

use crate::chaos::{Kill, Kind};
use crate::load::{CLIENTS, Outcome, Request, Route};

/// For how long after a kill a request may still be sent on a connection that died with the process.
const SETTLE_TIME: Duration = Duration::from_secs(1);

/// Prints the totals, and returns a fault for each request that was not either run and answered once,
/// or in the hands of a killed process. The journal has a number and a pid for each run of the handler.
pub(crate) fn audit(requests: &[Request], journal: &str, kills: &[Kill]) -> Vec<String> {
    let mut faults = Vec::new();
    let mut runs = HashMap::<usize, u32>::new();
    for (number, worker) in journal.lines().map(|line| line.split_once(' ').unwrap()) {
        if runs.insert(number.parse().unwrap(), worker.parse().unwrap()).is_some() {
            faults.push(format!("request {number} ran twice"));
        }
    }
    let mut losses = Vec::new();
    for request in requests {
        match (&request.outcome, runs.remove(&request.number)) {
            (Outcome::Answered, Some(_)) => {}
            (Outcome::Answered, None) => faults.push(format!("request {} never ran", request.number)),
            (Outcome::Wrong(what), _) => faults.push(format!("request {} got {what}", request.number)),
            (Outcome::BadGateway | Outcome::Cut, worker) => losses.push((request, worker)),
        }
    }
    faults.extend(runs.keys().map(|number| format!("request {number} ran, and nobody sent it")));

    // A worker has one request in flight, and a gateway one for each of its clients.
    let room = |kill: &Kill| match kill.kind {
        Kind::Template => 0,
        Kind::Gateway => CLIENTS / 2,
        Kind::Worker => 1,
    };
    let mut hands: Vec<_> = kills.iter().flat_map(|kill| std::iter::repeat_n(kill, room(kill))).collect();
    hands.sort_by_key(|kill| (kill.kind, kill.at));
    // Those that only one worker can explain choose first. The rest each take the earliest kill that
    // fits, in order of time, so that none takes what an earlier one needs.
    losses.sort_by_key(|&(request, worker)| (worker.is_none() || is_cut_by_gateway(request), request.end));
    let mut blamed = Vec::new();
    for (request, worker) in losses {
        match hands.iter().position(|kill| explains(kill, request, worker)) {
            Some(index) => blamed.push((request.route, hands.remove(index).kind)),
            None => {
                let Request { number, route, outcome, .. } = request;
                faults.push(format!(
                    "no kill explains request {number}: {route:?}, {outcome:?}, in {worker:?}"
                ));
            }
        }
    }

    for route in [Route::Nginx, Route::Gateway] {
        let sent = || requests.iter().filter(|request| request.route == route);
        let answered = sent().filter(|request| matches!(request.outcome, Outcome::Answered)).count();
        let mut times: Vec<_> = sent().map(|request| request.end - request.start).collect();
        times.sort();
        let lost_with = |kind| blamed.iter().filter(|&&blame| blame == (route, kind)).count();
        println!(
            "{route:?}: {} sent, {answered} answered, {} lost with a killed worker, {} with a killed gateway; \
             the median took {:.2?}, the slowest {:.2?}",
            sent().count(),
            lost_with(Kind::Worker),
            lost_with(Kind::Gateway),
            times.get(times.len() / 2).copied().unwrap_or_default(),
            times.last().copied().unwrap_or_default(),
        );
        faults.extend((answered == 0).then(|| format!("nothing was answered through {route:?}")));
    }
    faults
}

/// `worker` is the one whose handler had the request, if it came that far.
fn explains(kill: &Kill, request: &Request, worker: Option<u32>) -> bool {
    let is_in_time = kill.at <= request.end && request.start <= kill.at + SETTLE_TIME;
    is_in_time
        && match kill.kind {
            Kind::Gateway => is_cut_by_gateway(request),
            // A gateway answers 502 for a worker that dies before its handler has begun.
            _ => worker.map_or(!is_cut_by_gateway(request), |pid| pid == kill.pid),
        }
}

fn is_cut_by_gateway(request: &Request) -> bool {
    request.route == Route::Gateway && matches!(request.outcome, Outcome::Cut)
}
