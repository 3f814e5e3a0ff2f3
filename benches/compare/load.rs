//! Many clients at once.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crate::client::{Client, Entry, Job};

/// What the clients saw.
#[derive(Default)]
pub(crate) struct Tally {
    /// How long each answer took.
    pub(crate) latencies: Vec<Duration>,
    pub(crate) failures: Vec<io::Error>,
}

impl Tally {
    /// A figure from a run in which requests failed would mean nothing.
    pub(crate) fn flawless(mut self) -> io::Result<Self> {
        self.failures.pop().map_or(Ok(self), Err)
    }

    /// The time within which this share of the answers came, in milliseconds.
    pub(crate) fn percentile(&mut self, share: f64) -> f64 {
        self.latencies.sort_unstable();
        let index = (self.latencies.len().saturating_sub(1) as f64 * share) as usize;
        self.latencies.get(index).map_or(f64::NAN, |latency| latency.as_secs_f64() * 1e3)
    }
}

/// Runs `work` for each client, on a thread of its own.
fn together(clients: &mut [Client], work: impl Fn(&mut Client, &mut Tally) + Sync) -> Tally {
    let mut tallies: Vec<_> = clients.iter().map(|_| Tally::default()).collect();
    thread::scope(|scope| {
        for (client, tally) in clients.iter_mut().zip(&mut tallies) {
            scope.spawn(|| work(client, tally));
        }
    });
    tallies.into_iter().fold(Tally::default(), |mut all, one| {
        all.latencies.extend(one.latencies);
        all.failures.extend(one.failures);
        all
    })
}

/// Each client asks again as soon as it has its answer, until `time` is up.
pub(crate) fn flat_out(clients: &mut [Client], door: &Entry, errand: Job, time: Duration) -> Tally {
    let (letter, end) = (door.letter(errand), Instant::now() + time);
    together(clients, |client, tally| {
        while let began = Instant::now()
            && began < end
        {
            match client.ask(&letter) {
                Ok(_) => tally.latencies.push(began.elapsed()),
                Err(error) => tally.failures.push(error),
            }
        }
    })
}

/// Requests arrive at random, `rate` in a second, whether or not earlier ones have been answered.
/// One in twenty is slow. The others are timed from when they were due until they are answered or
/// given up.
pub(crate) fn mixed(door: &Entry, rate: f64, time: Duration) -> Tally {
    let (mut random, start) = (fastrand::Rng::with_seed(1), Instant::now() + Duration::from_millis(50));
    let mut due = start;
    let arrivals = std::iter::from_fn(|| {
        due += Duration::from_secs_f64(-(1.0 - random.f64()).ln() / rate);
        (due < start + time).then(|| (due, random.u8(..20) == 0))
    });
    let (arrivals, next) = (arrivals.collect::<Vec<_>>(), AtomicUsize::new(0));
    let (quick, slow) = (door.letter(Job::Small), door.letter(Job::Slow));
    let mut clients: Vec<_> = (0..64).map(|_| Client::new(door, 1)).collect();
    together(&mut clients, |client, tally| {
        while let Some(&(due, is_slow)) = arrivals.get(next.fetch_add(1, Ordering::Relaxed)) {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            tally.failures.extend(client.ask(if is_slow { &slow } else { &quick }).err());
            tally.latencies.extend((!is_slow).then(|| due.elapsed()));
        }
    })
}
