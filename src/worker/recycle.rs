//! The limits on requests and memory at which a worker is recycled.

use nix::sys::resource::{UsageWho, getrusage};
use nix::unistd::Pid;

use crate::clock::MonoTime;
use crate::ipc::RecycleReason;
use crate::logging::log_at;
use crate::settings::{Settings, Size};
use crate::sys::proc::{Stat, private_memory};

/// Measuring memory walks the page tables, so the next measurement waits this many times as long as one took.
const MEASUREMENT_SPACING: u32 = 50;
/// Growth by this many page faults, or KiB of peak size, is measured without that wait.
const SUDDEN_GROWTH: u64 = 256;

/// One worker's limits, each lowered by up to 10% so that workers are not recycled together.
#[derive(Debug)]
pub(super) struct RecycleLimits {
    max_requests: u64,
    max_memory: Option<u64>,
    configured_memory: Size,
    /// Page faults and peak size at the last measurement.
    measured: (u64, u64),
    next_measurement: MonoTime,
    /// The process whose memory counts, if it is not this one.
    pub(super) program_pid: Option<Pid>,
}

impl RecycleLimits {
    pub(super) fn new(settings: &Settings, started_at: MonoTime) -> Self {
        // The thread's own generator was copied by the fork, and is the same in every worker.
        let mut random = fastrand::Rng::with_seed(started_at.0 ^ u64::from(std::process::id()));
        let mut jitter = |limit: u64| (limit != 0).then(|| limit - random.u64(..=limit / 10));
        Self {
            max_requests: jitter(settings.max_requests.into()).unwrap_or(u64::MAX),
            max_memory: jitter(settings.max_memory.0),
            configured_memory: settings.max_memory,
            measured: (0, 0),
            next_measurement: MonoTime::PAST,
            program_pid: None,
        }
    }

    pub(super) fn check(&mut self, requests: u64) -> Option<RecycleReason> {
        if requests >= self.max_requests {
            return Some(RecycleReason::Requests);
        }
        let limit = self.max_memory?;
        let (faults, peak) = self.program_pid.map_or_else(own_usage, usage_of)?;
        let growth = faults.abs_diff(self.measured.0).max(peak.saturating_sub(self.measured.1));
        let began = MonoTime::now();
        if growth == 0 || growth < SUDDEN_GROWTH && began < self.next_measurement {
            return None;
        }
        let memory = self.program_pid.map_or_else(|| private_memory("self"), private_memory)?;
        let took = MonoTime::now().since(began);
        if memory > limit && self.measured == (0, 0) {
            let (configured, memory) = (self.configured_memory, Size(memory));
            let advice = "if all are, they are replaced without end, so raise it";
            log_at!(Warn, "a new worker is over max-memory ({configured}) already, with {memory}; {advice}");
        }
        self.measured = (faults, peak);
        self.next_measurement = began + took * MEASUREMENT_SPACING;
        (memory > limit).then_some(RecycleReason::Memory)
    }
}

/// This process's page faults, and its peak size in KiB.
fn own_usage() -> Option<(u64, u64)> {
    let usage = getrusage(UsageWho::RUSAGE_SELF).ok()?;
    Some(((usage.minor_page_faults() + usage.major_page_faults()) as u64, usage.max_rss() as u64))
}

/// Another process's page faults, and its present size in KiB in place of the peak.
fn usage_of(pid: Pid) -> Option<(u64, u64)> {
    let stat = Stat::read(pid)?;
    Some((stat.field(10)? + stat.field(12)?, stat.field(24)? * 4))
}
