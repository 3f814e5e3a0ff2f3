//! Many clients at once.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crate::client::{Client, Job, Target};

/// What the clients saw.
#[derive(Default)]
pub(crate) struct Results {
    /// How long each response took.
    pub(crate) latencies: Vec<Duration>,
    pub(crate) failures: Vec<io::Error>,
}

impl Results {
    /// A figure from a run in which requests failed would mean nothing.
    pub(crate) fn without_failures(mut self) -> io::Result<Self> {
        self.failures.pop().map_or(Ok(self), Err)
    }

    /// The time within which this share of the responses came, in milliseconds.
    pub(crate) fn percentile(&mut self, share: f64) -> f64 {
        self.latencies.sort_unstable();
        let index = (self.latencies.len().saturating_sub(1) as f64 * share) as usize;
        self.latencies.get(index).map_or(f64::NAN, |latency| latency.as_secs_f64() * 1e3)
    }
}

/// Runs `work` for each client, on a thread of its own.
fn together(clients: &mut [Client], work: impl Fn(&mut Client, &mut Results) + Sync) -> Results {
    let mut all_results: Vec<_> = clients.iter().map(|_| Results::default()).collect();
    thread::scope(|scope| {
        for (client, results) in clients.iter_mut().zip(&mut all_results) {
            scope.spawn(|| work(client, results));
        }
    });
    all_results.into_iter().fold(Results::default(), |mut all, one| {
        all.latencies.extend(one.latencies);
        all.failures.extend(one.failures);
        all
    })
}

/// Each client sends its next request as soon as it has a response, until `time` is up.
pub(crate) fn closed_loop(clients: &mut [Client], target: &Target, job: Job, time: Duration) -> Results {
    let (request, end) = (target.encode_request(job), Instant::now() + time);
    together(clients, |client, results| {
        while let began = Instant::now()
            && began < end
        {
            match client.send(&request) {
                Ok(_) => results.latencies.push(began.elapsed()),
                Err(error) => results.failures.push(error),
            }
        }
    })
}

/// Requests arrive at random, `rate` in a second, whether or not earlier ones have been served.
/// One in twenty is slow. The others are timed from when they were due until they are served or
/// time out.
pub(crate) fn mixed(target: &Target, rate: f64, time: Duration) -> Results {
    let (mut random, start) = (fastrand::Rng::with_seed(1), Instant::now() + Duration::from_millis(50));
    let mut due = start;
    let arrivals = std::iter::from_fn(|| {
        due += Duration::from_secs_f64(-(1.0 - random.f64()).ln() / rate);
        (due < start + time).then(|| (due, random.u8(..20) == 0))
    });
    let (arrivals, next) = (arrivals.collect::<Vec<_>>(), AtomicUsize::new(0));
    let (quick, slow) = (target.encode_request(Job::Small), target.encode_request(Job::Slow));
    let mut clients: Vec<_> = (0..64).map(|_| Client::new(target, 1)).collect();
    together(&mut clients, |client, results| {
        while let Some(&(due, is_slow)) = arrivals.get(next.fetch_add(1, Ordering::Relaxed)) {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            results.failures.extend(client.send(if is_slow { &slow } else { &quick }).err());
            results.latencies.extend((!is_slow).then(|| due.elapsed()));
        }
    })
}

/// Slow requests arrive evenly, `rate` in a second, each on a connection that is closed after `timeout`.
/// Returns the outcome of each in order: `TimedOut` if nothing came in time, and another error for a refusal.
pub(crate) fn open_loop(
    target: &Target,
    rate: u32,
    time: Duration,
    timeout: Duration,
) -> Vec<io::Result<()>> {
    let (request, start) = (target.encode_request(Job::Slow), Instant::now());
    let send = || {
        let mut stream = target.connect()?;
        stream.set_read_timeout(Some(timeout))?;
        stream.write_all(&request.bytes)?;
        Client::new(target, 1).read_response(stream, None).map(drop).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => io::ErrorKind::TimedOut.into(),
            _ => error,
        })
    };
    thread::scope(|scope| {
        let arrivals = (0..).map(|number| Duration::from_secs(number) / rate).take_while(|&due| due < time);
        let requests = arrivals.map(|due| {
            thread::sleep(due.saturating_sub(start.elapsed()));
            scope.spawn(send)
        });
        let requests: Vec<_> = requests.collect();
        requests.into_iter().map(|it| it.join().unwrap_or(Err(io::ErrorKind::Other.into()))).collect()
    })
}
