//! Exponential backoff after failures.

use std::time::Duration;

use crate::clock::MonoTime;

const FIRST_DELAY: Duration = Duration::from_millis(100);
const MAX_DELAY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Backoff {
    /// Failures since the last success.
    pub(super) failures: u32,
    pub(super) until: MonoTime,
}

impl Backoff {
    /// Records a failure, and returns the wait. Failures during one wait count as one.
    pub(super) fn fail(&mut self, now: MonoTime) -> Duration {
        if now >= self.until {
            self.until = now + MAX_DELAY.min(FIRST_DELAY * (1 << self.failures.min(8)));
            self.failures = self.failures.saturating_add(1);
        }
        self.until.since(now)
    }
}
