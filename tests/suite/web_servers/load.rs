//! Numbered POSTs, and the account of what became of each.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use crate::support::front::post_once;
use crate::support::pool::TestDir;
use crate::support::wait_until;

pub(super) const CLIENTS: usize = 4;

/// Clients that each send one POST after another to `fixture-web-servers`, and never retry.
pub(super) struct Load {
    progress: Arc<Progress>,
    clients: Vec<JoinHandle<Vec<Outcome>>>,
}

type Outcome = (u32, io::Result<()>);

#[derive(Default)]
struct Progress {
    next: AtomicU32,
    limit: AtomicU32,
    served: AtomicU32,
}

impl Load {
    /// Sends `limit` requests at most.
    pub(super) fn start(address: SocketAddr, limit: u32) -> Self {
        let progress = Arc::new(Progress { limit: limit.into(), ..Progress::default() });
        let client = |_| {
            let progress = Arc::clone(&progress);
            thread::spawn(move || progress.send_all(address))
        };
        Self { clients: (0..CLIENTS).map(client).collect(), progress }
    }

    /// Waits until `count` more requests have been served.
    #[track_caller]
    pub(super) fn wait_for_responses(&self, count: u32) {
        let goal = self.progress.served.load(Relaxed) + count;
        wait_until("more responses", || self.progress.served.load(Relaxed) >= goal);
    }

    /// Sends no more, and [settles](Self::settle).
    #[track_caller]
    pub(super) fn stop(self, dir: &TestDir) -> Account {
        self.progress.limit.store(0, Relaxed);
        self.settle(dir)
    }

    /// Waits for the clients, and checks against the application's journal that no request ran twice
    /// and that every served one ran.
    #[track_caller]
    pub(super) fn settle(mut self, dir: &TestDir) -> Account {
        let outcomes: Vec<_> = self.clients.drain(..).flat_map(|client| client.join().unwrap()).collect();
        let mut runs = BTreeMap::<u32, u32>::new();
        for line in dir.read("journal").lines() {
            let (number, worker) = line.split_once(' ').unwrap();
            let earlier = runs.insert(number.parse().unwrap(), worker.parse().unwrap());
            assert_eq!(earlier, None, "request {number} ran twice");
        }
        let mut account = Account::default();
        for (number, outcome) in outcomes {
            match (outcome, runs.remove(&number)) {
                (Ok(()), Some(worker)) => account.served_by.push(worker),
                (Ok(()), None) => panic!("request {number} was served and never ran"),
                (Err(error), worker) => account.lost.push(Loss { number, worker, error }),
            }
        }
        assert!(runs.is_empty(), "requests ran that nobody sent: {runs:?}");
        account
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.progress.limit.store(0, Relaxed);
    }
}

impl Progress {
    fn send_all(&self, address: SocketAddr) -> Vec<Outcome> {
        let mut outcomes = Vec::new();
        loop {
            let number = self.next.fetch_add(1, Relaxed);
            if number >= self.limit.load(Relaxed) {
                return outcomes;
            }
            let outcome = post(address, number);
            self.served.fetch_add(outcome.is_ok().into(), Relaxed);
            outcomes.push((number, outcome));
        }
    }
}

fn post(address: SocketAddr, number: u32) -> io::Result<()> {
    // Now and then a body of several records.
    let body = format!("{number}\n{}", "x".repeat(if number.is_multiple_of(10) { 100_000 } else { 100 }));
    let stream = TcpStream::connect(address)?;
    post_once(stream, "/?numbered", body.as_bytes(), number.to_string().as_bytes())
}

#[derive(Default)]
pub(super) struct Account {
    /// The worker of each request that was served.
    pub(super) served_by: Vec<u32>,
    pub(super) lost: Vec<Loss>,
}

#[derive(Debug)]
pub(super) struct Loss {
    pub(super) number: u32,
    /// The worker whose handler had the request, if it came that far.
    pub(super) worker: Option<u32>,
    pub(super) error: io::Error,
}
