//! Work that blocks, kept off the thread that serves the connections.

use std::time::Duration;

use hyper::StatusCode;
use tokio::sync::Semaphore;

use crate::logging::log_at;

/// A bounded set of threads for one kind of work, so that neither a dead name server nor a flood of
/// passwords can hold up files.
pub(super) struct BlockingPool {
    description: &'static str,
    threads: Semaphore,
    /// How long a job may wait and run.
    timeout: Duration,
}

pub(super) static FILES: BlockingPool = BlockingPool::new("read a file", 32, 60);
pub(super) static NAMES: BlockingPool = BlockingPool::new("look up a client's name", 16, 10);
pub(super) static HASHES: BlockingPool = BlockingPool::new("check a password", 2, 30);

impl BlockingPool {
    const fn new(description: &'static str, threads: usize, seconds: u64) -> Self {
        Self { description, threads: Semaphore::const_new(threads), timeout: Duration::from_secs(seconds) }
    }

    pub(super) async fn run<T: Send + 'static>(
        &'static self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, StatusCode> {
        let done = async {
            // The job keeps its permit even if the request is dropped.
            let permit = self.threads.acquire().await;
            tokio::task::spawn_blocking(move || (job(), permit).0).await
        };
        let reason = match tokio::time::timeout(self.timeout, done).await {
            Ok(Ok(outcome)) => return Ok(outcome),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("it took over {:?}", self.timeout),
        };
        log_at!(Warn, "cannot {}: {reason}", self.description);
        Err(StatusCode::SERVICE_UNAVAILABLE)
    }
}
