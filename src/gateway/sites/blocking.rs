//! Work that blocks, kept off the thread that serves the connections.

use std::time::Duration;

use hyper::StatusCode;
use tokio::sync::Semaphore;

use crate::logging::log_at;

/// A kind of work with threads of its own, so that a dead name server cannot hold up files, nor a
/// flood of passwords either.
pub(super) struct Lane {
    work: &'static str,
    threads: Semaphore,
    /// How long a job may wait and run.
    patience: Duration,
}

pub(super) static FILES: Lane = Lane::new("read a file", 32, 60);
pub(super) static NAMES: Lane = Lane::new("look up a client's name", 16, 10);
pub(super) static HASHES: Lane = Lane::new("check a password", 2, 30);

impl Lane {
    const fn new(work: &'static str, threads: usize, seconds: u64) -> Self {
        Self { work, threads: Semaphore::const_new(threads), patience: Duration::from_secs(seconds) }
    }

    pub(super) async fn run<T: Send + 'static>(
        &'static self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, StatusCode> {
        let done = async {
            // The job keeps its turn even if the request goes away.
            let turn = self.threads.acquire().await;
            tokio::task::spawn_blocking(move || (job(), turn).0).await
        };
        let reason = match tokio::time::timeout(self.patience, done).await {
            Ok(Ok(outcome)) => return Ok(outcome),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("it took over {:?}", self.patience),
        };
        log_at!(Warn, "cannot {}: {reason}", self.work);
        Err(StatusCode::SERVICE_UNAVAILABLE)
    }
}
