//! The limits that every request in this process is held to.

use std::sync::OnceLock;
use std::time::Duration;

use tokio::time::Instant;

use crate::settings::Settings;

/// Stands in for "no limit", and is small enough to add to any instant.
const FOREVER: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

static SETTINGS: OnceLock<Settings> = OnceLock::new();

/// A gateway belongs to one generation, so its settings never change.
pub(super) fn adopt(settings: &Settings) {
    SETTINGS.get_or_init(|| settings.clone());
}

pub(super) fn settings() -> &'static Settings {
    SETTINGS.get_or_init(Settings::default)
}

/// When a time limit that starts at `start` runs out. 0 is no limit.
pub(super) fn deadline(start: Instant, limit: Duration) -> Instant {
    start + if limit.is_zero() { FOREVER } else { limit.min(FOREVER) }
}

/// Runs `work` for at most `limit`. 0 is no limit.
pub(super) async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::time::timeout_at(deadline(Instant::now(), limit), work).await.ok()
}
