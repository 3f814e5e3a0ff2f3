//! Noticing that a worker is due to be replaced.

use std::fs;
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};

use crate::clock::Moment;
use crate::pool::message::Wear;
use crate::settings::Settings;

/// Measuring walks the page tables. It is put off so as to take at most this fraction of the time...
const MEASURING_SHARE: u32 = 50;
/// ...unless the process has grown by this many page faults, or KiB at its peak.
const SUDDEN_GROWTH: u64 = 256;

/// One worker's limits, each lowered by up to 10% so that workers do not wear out together.
#[derive(Debug)]
pub(super) struct Gauge {
    max_requests: u64,
    max_memory: Option<u64>,
    /// Page faults and peak size at the last measurement.
    measured: (u64, u64),
    next_measurement: Moment,
}

impl Gauge {
    pub(super) fn new(settings: &Settings) -> Self {
        // The thread's own generator was copied by the fork, and is the same in every worker.
        let mut random = fastrand::Rng::with_seed(Moment::now().0 ^ u64::from(std::process::id()));
        let mut jitter = |limit: u64| (limit != 0).then(|| limit - random.u64(..=limit / 10));
        Self {
            max_requests: jitter(settings.max_requests.into()).unwrap_or(u64::MAX),
            max_memory: jitter(settings.max_memory.0),
            measured: (0, 0),
            next_measurement: Moment::PAST,
        }
    }

    pub(super) fn check(&mut self, requests: u64) -> Option<Wear> {
        if requests >= self.max_requests {
            return Some(Wear::Requests);
        }
        let limit = self.max_memory?;
        let usage = getrusage(UsageWho::RUSAGE_SELF).ok()?;
        let (faults, peak) =
            ((usage.minor_page_faults() + usage.major_page_faults()) as u64, usage.max_rss() as u64);
        let growth = faults.saturating_sub(self.measured.0).max(peak.saturating_sub(self.measured.1));
        let began = Moment::now();
        if growth == 0 || growth < SUDDEN_GROWTH && began < self.next_measurement {
            return None;
        }
        let memory = private_memory("self")?;
        let took: Duration = Moment::now().since(began);
        (self.measured, self.next_measurement) = ((faults, peak), began + took * MEASURING_SHARE);
        (memory > limit).then_some(Wear::Memory)
    }
}

/// The bytes that `process` has written and shares with no other, swapped out or not.
pub(crate) fn private_memory(process: impl std::fmt::Display) -> Option<u64> {
    let rollup = fs::read_to_string(format!("/proc/{process}/smaps_rollup")).ok()?;
    let kibibytes = rollup.lines().filter_map(|line| {
        let (name, value) = line.split_once(':')?;
        matches!(name, "Private_Dirty" | "SwapPss" | "Private_Hugetlb")
            .then(|| value.split_whitespace().next()?.parse::<u64>().ok())?
    });
    Some(kibibytes.sum::<u64>() * 1024)
}
