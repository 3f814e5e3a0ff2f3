//! Runs the canary's rule on seeded traffic. `docs/reload-and-stop.md` states the rates that are found here, and
//! `cargo test --lib traffic -- --nocapture` prints them.

use super::*;

const TRIALS: u32 = 2000;

#[derive(Clone, Copy, Debug)]
struct Traffic {
    requests: u32,
    old_workers: usize,
    /// The chance that a request fails, for the old generation and for the new one.
    failure_rates: [f64; 2],
    /// How many requests in a row share one fate.
    burst: u32,
}

/// Judges after every request, as the manager may. Returns the canary's failures if it is dropped.
fn run_trial(traffic: Traffic, seed: u32) -> Option<u64> {
    let mut random = fastrand::Rng::with_seed(seed.into());
    let (mut comparison, mut fate) = (Comparison::default(), 0.0);
    for request in 0..traffic.requests {
        if request.is_multiple_of(traffic.burst) {
            fate = random.f64();
        }
        let is_canary = random.f64() < comparison.canary_chance(traffic.old_workers);
        let has_failed = fate < traffic.failure_rates[usize::from(is_canary)];
        let side = if is_canary { &mut comparison.new } else { &mut comparison.old };
        side.responses += 1;
        side.errors += u64::from(has_failed);
        if comparison.is_new_worse(false) {
            return Some(comparison.new.errors);
        }
    }
    comparison.is_new_worse(true).then_some(comparison.new.errors)
}

/// The canary's failures in each trial that dropped it.
fn drops(traffic: Traffic) -> Vec<u64> {
    (0..TRIALS).filter_map(|seed| run_trial(traffic, seed)).collect()
}

#[test]
fn a_sound_release_is_rarely_dropped_whatever_fails_on_both_sides() {
    let mut alarms = Vec::new();
    for rate in [0.001, 0.01, 0.1, 0.5, 0.9] {
        for (requests, burst) in [(20, 1), (200, 1), (200, 10), (2000, 1)] {
            for old_workers in [1, 4, 32] {
                alarms.push(drops(Traffic { requests, old_workers, failure_rates: [rate; 2], burst }).len());
            }
        }
    }
    let worst = *alarms.iter().max().unwrap() as f64 / f64::from(TRIALS);
    let mean = alarms.iter().sum::<usize>() as f64 / f64::from(TRIALS) / alarms.len() as f64;
    println!("false alarms in {} kinds of traffic: mean {mean:.5}, worst {worst:.5}", alarms.len());
    assert!(mean < 0.001 && worst < 0.01, "{alarms:?}");
}

#[test]
fn a_broken_release_is_dropped_after_few_failures() {
    for (requests, failure_rates, most_failures) in
        [(50, [0.0, 1.0], 10), (2000, [0.01, 1.0], 10), (2000, [0.01, 0.1], 60)]
    {
        let traffic = Traffic { requests, old_workers: 4, failure_rates, burst: 1 };
        let failures = drops(traffic);
        let (mean, most) =
            (failures.iter().sum::<u64>() as f64 / failures.len() as f64, failures.iter().max());
        println!(
            "{traffic:?}: {} of {TRIALS} dropped, after {mean:.1} failures, at most {most:?}",
            failures.len()
        );
        assert!(failures.len() == TRIALS as usize && most <= Some(&most_failures), "{traffic:?}");
    }
}

#[test]
fn a_pattern_in_the_traffic_does_not_give_the_canary_the_failures() {
    for (period, old_workers) in [(2, 1), (5, 4), (10, 32)] {
        for seed in 0..100 {
            let (mut random, mut comparison) = (fastrand::Rng::with_seed(seed), Comparison::default());
            for request in 0..2000 {
                let is_canary = random.f64() < comparison.canary_chance(old_workers);
                let side = if is_canary { &mut comparison.new } else { &mut comparison.old };
                side.responses += 1;
                side.errors += u64::from(request % period == 0);
                assert!(!comparison.is_new_worse(false), "seed {seed}, period {period}: {comparison}");
            }
            assert!(comparison.new.responses.abs_diff(2000 / period) < 10, "{comparison}");
        }
    }
}
