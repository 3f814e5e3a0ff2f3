//! The limits on requests and memory at which a worker is recycled.

use nix::sys::resource::{UsageWho, getrusage};
use nix::unistd::Pid;

use crate::clock::MonoTime;
use crate::ipc::RecycleReason;
use crate::logging::log_at;
use crate::settings::{Settings, Size};
use crate::sys::proc::{self, Memory, Stat};

/// Measuring memory walks the page tables, so the next measurement waits this many times as long as one took.
const MEASUREMENT_SPACING: u32 = 50;
/// Growth by this many page faults, or KiB of peak size, is measured without that wait.
const SUDDEN_GROWTH: u64 = 256;

/// One worker's limits, each lowered by up to 10% so that workers are not recycled together.
#[derive(Debug)]
pub(crate) struct RecycleLimits {
    max_requests: u64,
    max_memory: Option<u64>,
    configured_memory: Size,
    /// Page faults and peak size at the last measurement.
    measured: (u64, u64),
    next_measurement: MonoTime,
    /// The process whose memory counts, if it is not this one.
    pub(crate) program_pid: Option<Pid>,
    /// Whether the descendants of that process count too. In a shared instance they serve other workers.
    includes_descendants: bool,
}

impl RecycleLimits {
    pub(crate) fn new(settings: &Settings, started_at: MonoTime) -> Self {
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
            includes_descendants: !settings.is_shared(),
        }
    }

    pub(crate) fn check(&mut self, requests: u64) -> Option<RecycleReason> {
        if requests >= self.max_requests {
            return Some(RecycleReason::Requests);
        }
        let limit = self.max_memory?;
        let mut program = Vec::from_iter(self.program_pid.map(|pid| pid.as_raw().cast_unsigned()));
        if let (&[pid], true) = (&program[..], self.includes_descendants) {
            program.extend(proc::descendants(pid));
        }
        let usages = program.iter().filter_map(usage_of);
        let (faults, peak) =
            if program.is_empty() { own_usage() } else { usages.reduce(|a, b| (a.0 + b.0, a.1 + b.1)) }?;
        let growth = faults.abs_diff(self.measured.0).max(peak.saturating_sub(self.measured.1));
        let began = MonoTime::now();
        if growth == 0 || growth < SUDDEN_GROWTH && began < self.next_measurement {
            return None;
        }
        let memory = match program[..] {
            [] => Memory::read("self")?.private,
            [pid] => Memory::read_or_estimate(pid)?.private,
            _ => program
                .into_iter()
                .filter_map(Memory::read_or_estimate)
                .map(|memory| memory.proportional)
                .sum(),
        };
        let took = MonoTime::now().since(began);
        if memory > limit && self.measured == (0, 0) {
            let (configured, memory) = (self.configured_memory, Size(memory));
            let advice = "raise it, or workers may be replaced endlessly";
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
fn usage_of(pid: &u32) -> Option<(u64, u64)> {
    let stat = Stat::read(pid)?;
    Some((stat.field(10)? + stat.field(12)?, stat.field(24)? * 4))
}
