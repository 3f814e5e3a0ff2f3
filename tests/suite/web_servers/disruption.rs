//! POSTs on keep-alive connections while the pool recycles, reloads and has its workers killed.

use std::collections::HashSet;
use std::env;
use std::io::ErrorKind;

use fcgi_pm::Control;
use nix::sys::signal::Signal;

use super::load::{CLIENTS, Load};
use super::stack::edited;
use crate::support::front::{Front, Port, Server, documented};
use crate::support::pool::Pool;
use crate::support::{processes, wait_until};

/// A documented configuration in which the web server never tries a request again. Apache does not
/// anyway, and HAProxy's frame says so.
fn without_retries(file: &str) -> (Server, String) {
    match documented(file) {
        (Server::Nginx, site) => (Server::Nginx, format!("fastcgi_next_upstream off;\n{site}")),
        other => other,
    }
}

fn descriptors(pool: &Pool) -> usize {
    processes::descriptors(pool.pid()).len()
}

/// The manager's heap and stack, in KiB.
fn memory(pool: &Pool) -> u64 {
    processes::memory(pool.pid(), "RssAnon")
}

/// Stops the web server, and waits until the pool is as it was before it had any connection.
#[track_caller]
fn expect_rest(pool: &Pool, mut front: Front, workers: usize, descriptors_before: usize) {
    front.stop();
    wait_until("one manager, one template and its workers", || {
        pool.workers().len() == workers && pool.processes().len() == workers + 2
    });
    wait_until("the manager's descriptors to be as before", || descriptors(pool) <= descriptors_before);
}

#[test]
#[ignore = "needs nginx; run tests/run"]
fn recycling_every_five_requests_runs_each_of_500_posts_once() {
    let port = Port::reserve();
    let address = port.address().to_string();
    let mut pool =
        Pool::start("fixture-web-servers", &["-n", "4", "--max-requests", "5", "--listen", &address]);
    let (server, site) = without_retries("nginx-keepalive.conf");
    let front = Front::site(&pool, server, &edited(&site, "unix:@SOCKET@", &address));
    let account = Load::start(front.address(), 500).settle(&pool);
    assert_eq!(account.served_by.len(), 500, "{:?}", account.lost);
    // A worn worker serves on until its replacement is ready, so there may be fewer than 100.
    let workers: HashSet<_> = account.served_by.into_iter().collect();
    assert!(workers.len() >= 20, "only {} workers served", workers.len());
    pool.stop();
}

fn a_hundred_reloads_lose_nothing(file: &str) {
    let mut pool = Pool::start("fixture-web-servers", &["-n", "2"]);
    let at_rest = descriptors(&pool);
    let (server, site) = without_retries(file);
    let front = Front::site(&pool, server, &site);
    let load = Load::start(front.address(), u32::MAX);
    let control = Control::new(pool.path("control.sock"));
    let reload = |times| {
        for _ in 0..times {
            control.reload().unwrap();
            load.wait_for_responses(2 * CLIENTS as u32);
        }
        (descriptors(&pool), memory(&pool))
    };
    let (early, late) = (reload(20), reload(80));
    let account = load.stop(&pool);
    println!(
        "{file}: {} served, {} lost; the manager had {at_rest} descriptors at rest, {} and {} KiB \
         after 20 reloads, {} and {} KiB after 100",
        account.served_by.len(),
        account.lost.len(),
        early.0,
        early.1,
        late.0,
        late.1
    );
    assert!(account.lost.is_empty(), "{:?}", account.lost);
    assert!(account.served_by.iter().collect::<HashSet<_>>().len() >= 100, "some generation never served");
    assert!(late.0 > at_rest, "no connection was kept alive");
    assert!(late.0 < early.0 + 40, "descriptors pile up while connections are kept alive");
    // The allocator takes two hundred reloads to settle, about 40 KiB higher.
    assert!(late.1 <= early.1 + 96, "the manager's memory grows");
    expect_rest(&pool, front, 2, at_rest);
    pool.stop();
}

#[test]
#[ignore = "needs nginx; run tests/run"]
fn a_hundred_reloads_lose_nothing_behind_nginx() {
    a_hundred_reloads_lose_nothing("nginx-keepalive.conf");
}

#[test]
#[ignore = "needs Apache; run tests/run"]
fn a_hundred_reloads_lose_nothing_behind_apache() {
    a_hundred_reloads_lose_nothing("apache-reuse.conf");
}

#[test]
#[ignore = "needs HAProxy; run tests/run"]
fn a_hundred_reloads_lose_nothing_behind_haproxy() {
    a_hundred_reloads_lose_nothing("haproxy.conf");
}

/// Freezes what looked like a template, and checks again: a new worker has its template's title at first.
fn has_become_a_worker(pid: u32) -> bool {
    processes::send(pid, Signal::SIGSTOP);
    wait_until("the process to freeze", || {
        processes::stat(pid, 3).is_none_or(|state| ["T", "Z", "X"].contains(&&*state))
    });
    processes::title(pid).contains(": worker ")
}

/// `CHAOS_SEED` chooses another history.
#[test]
#[ignore = "needs nginx; run tests/run"]
fn in_chaos_each_post_is_served_once_or_dies_with_its_worker() {
    let seed = env::var("CHAOS_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(seed);
    let mut pool = Pool::start("fixture-web-servers", &["-n", "3", "--max-requests", "20"]);
    let at_rest = descriptors(&pool);
    let (server, site) = without_retries("nginx-keepalive.conf");
    let front = Front::site(&pool, server, &site);
    let load = Load::start(front.address(), u32::MAX);

    let mut killed_workers = HashSet::new();
    for _ in 0..60 {
        let (workers, templates) = (pool.workers(), pool.titled(": template"));
        // Drawn in every round, so that the history does not depend on how many processes there are.
        let pick = random.u16(..).into();
        let one_of = |pids: &[u32]| Vec::from_iter(pids.iter().copied().cycle().nth(pick));
        let victims = match random.u8(..10) {
            0..3 => {
                pool.signal(Signal::SIGUSR2);
                Vec::new()
            }
            3..7 => one_of(&workers),
            7..9 => one_of(&templates),
            _ => [&templates[..], &workers].concat(),
        };
        for victim in victims {
            if workers.contains(&victim) || has_become_a_worker(victim) {
                killed_workers.insert(victim);
            }
            processes::send(victim, Signal::SIGKILL);
        }
        // Often the next blow falls before the pool has healed.
        load.wait_for_responses(random.u32(..30).saturating_sub(10));
    }
    load.wait_for_responses(50);

    let account = load.stop(&pool);
    let (served, lost, kills) = (account.served_by.len(), &account.lost, killed_workers.len());
    println!("seed {seed}: {served} served, {} lost, {kills} workers killed", lost.len());
    // A worker has one request in flight at most, and may die before its handler notes which.
    assert!(lost.len() <= kills, "{lost:?}");
    for loss in lost {
        assert_ne!(loss.error.kind(), ErrorKind::WouldBlock, "request {} was left waiting", loss.number);
        assert!(loss.worker.is_none_or(|worker| killed_workers.remove(&worker)), "no kill explains {loss:?}");
    }
    for event in ["reloaded: ", "recycling ", "the template of "] {
        assert!(pool.log().contains(event), "the history has no {event:?}");
    }
    expect_rest(&pool, front, 3, at_rest);
    pool.stop();
}
