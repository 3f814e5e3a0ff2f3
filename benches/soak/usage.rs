//! The memory and file descriptors of a process over time.

use std::time::Duration;
use std::{fmt, fs, thread};

/// In a run of 20 minutes the samples that are compared are 50 s and some 15,000 requests apart, so a
/// leak of a few bytes a request in the gateway is more than this in both intervals.
const STEADY_TOLERANCE_KIB: u64 = 48;
/// A heap steps up when large bodies first fall in a new order, and stays there.
const STEP_TOLERANCE_KIB: u64 = 384;
/// There is one for each client, since the number of keep-alive connections drifts.
const DESCRIPTOR_TOLERANCE: usize = crate::load::CLIENTS;

#[derive(Clone, Copy)]
pub(crate) struct Usage {
    /// Heap and stack, swapped or not.
    memory_kib: u64,
    descriptors: usize,
}

impl Usage {
    fn of(pid: u32) -> Option<Self> {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        let size = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name))?;
            line.trim().trim_end_matches(" kB").parse::<u64>().ok()
        };
        let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.count();
        Some(Self { memory_kib: size("RssAnon:")? + size("VmSwap:")?, descriptors })
    }

    /// The least of each figure. Requests in flight come and go, but a leak raises the minimum.
    fn minimum(samples: &[Self]) -> Option<Self> {
        Some(Self {
            memory_kib: samples.iter().map(|it| it.memory_kib).min()?,
            descriptors: samples.iter().map(|it| it.descriptors).min()?,
        })
    }
}

pub(crate) struct Sampler {
    name: String,
    pid: u32,
    samples: Vec<Usage>,
}

impl Sampler {
    pub(crate) fn new((name, pid): (String, u32)) -> Self {
        Self { name, pid, samples: Vec::new() }
    }

    pub(crate) fn sample(&mut self) {
        let Self { name, pid, samples } = self;
        let usage = Usage::of(*pid);
        samples.push(usage.unwrap_or_else(|| panic!("{name} {pid} has exited, or only root can measure it")));
    }

    /// The last three quarters of the samples. The first is for warming up.
    pub(crate) fn compare(self) -> Option<Comparison> {
        let quarters = self.samples.rchunks((self.samples.len() / 4).max(1));
        let mut minima = quarters.filter_map(Usage::minimum);
        let (late, middle, early) = (minima.next()?, minima.next()?, minima.next()?);
        Some(Comparison { name: self.name, early, middle, late })
    }
}

pub(crate) struct Comparison {
    pub(crate) name: String,
    pub(crate) early: Usage,
    pub(crate) middle: Usage,
    pub(crate) late: Usage,
}

impl Comparison {
    pub(crate) fn has_grown(&self) -> bool {
        let [early, middle, late] = [self.early, self.middle, self.late].map(|usage| usage.memory_kib);
        middle > early + STEADY_TOLERANCE_KIB && late > middle + STEADY_TOLERANCE_KIB
            || late > early + STEP_TOLERANCE_KIB
            || self.late.descriptors > self.early.descriptors + DESCRIPTOR_TOLERANCE
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, early, middle, late } = self;
        write!(
            f,
            "{name:10} {:5} -> {:5} -> {:5} KiB",
            early.memory_kib, middle.memory_kib, late.memory_kib
        )?;
        write!(f, ", {:3} -> {:3} descriptors", early.descriptors, late.descriptors)
    }
}

/// The file descriptors of a manager that has no clients, given two seconds to notice that.
pub(crate) fn idle_descriptors(manager: u32) -> usize {
    let check = |_| {
        thread::sleep(Duration::from_millis(100));
        Usage::of(manager).expect("the manager has exited").descriptors
    };
    (0..20).map(check).fold(usize::MAX, usize::min)
}
