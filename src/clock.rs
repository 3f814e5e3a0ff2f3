//! Points in time that mean the same in every process.

use std::ops::{Add, Sub};
use std::time::Duration;

use nix::time::ClockId;

/// Nanoseconds on the monotonic clock. Unlike `Instant`, it fits in shared memory and can be faked.
/// The default is [`PAST`](Self::PAST).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MonoTime(pub(crate) u64);

impl MonoTime {
    pub(crate) const PAST: Self = Self(0);
    pub(crate) const NEVER: Self = Self(u64::MAX);

    pub(crate) fn now() -> Self {
        // Linux always has this clock.
        ClockId::CLOCK_MONOTONIC.now().map_or(Self::PAST, |time| Self::PAST + time.into())
    }

    pub(crate) fn earliest(times: impl IntoIterator<Item = Self>) -> Self {
        times.into_iter().min().unwrap_or(Self::NEVER)
    }

    /// The deadline for a limit in which zero means none.
    pub(crate) fn deadline_after(self, limit: Duration) -> Self {
        if limit.is_zero() { Self::NEVER } else { self + limit }
    }

    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// The time from now until `self`, unless that is never.
    pub(crate) fn remaining(self) -> Option<Duration> {
        (self != Self::NEVER).then(|| self.since(Self::now()))
    }
}

impl Add<Duration> for MonoTime {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }
}

impl Sub<Duration> for MonoTime {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }
}
