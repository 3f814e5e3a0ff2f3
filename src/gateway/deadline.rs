//! Timeouts from the settings, where 0 means no limit.

use std::time::Duration;

use tokio::time::Instant;

/// Stands in for "no limit", and is small enough to add to any instant.
const FOREVER: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// When a timeout of `limit` that starts at `start` expires.
pub(super) fn after(start: Instant, limit: Duration) -> Instant {
    start + if limit.is_zero() { FOREVER } else { limit.min(FOREVER) }
}

/// Runs `work` for at most `limit`.
pub(super) async fn timeout<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::time::timeout_at(after(Instant::now(), limit), work).await.ok()
}
