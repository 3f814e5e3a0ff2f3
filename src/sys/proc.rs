//! Figures from `/proc`. A process is a pid, or `"self"`.

use std::fmt::Display;
use std::fs;

/// The numbers in `/proc/PID/stat`.
pub(crate) struct Stat(String);

impl Stat {
    pub(crate) fn read(process: impl Display) -> Option<Self> {
        let stat = fs::read(format!("/proc/{process}/stat")).ok()?;
        Some(Self(String::from_utf8_lossy(&stat).rsplit_once(')')?.1.into()))
    }

    /// Numbered as in proc(5), where the name is the second field.
    pub(crate) fn field(&self, number: usize) -> Option<u64> {
        self.0.split_whitespace().nth(number.checked_sub(3)?)?.parse().ok()
    }
}

/// The bytes that `process` has written and shares with no other, swapped out or not.
pub(crate) fn private_memory(process: impl Display) -> Option<u64> {
    let rollup = fs::read_to_string(format!("/proc/{process}/smaps_rollup")).ok()?;
    let kibibytes = rollup.lines().filter_map(|line| {
        let (name, value) = line.split_once(':')?;
        matches!(name, "Private_Dirty" | "SwapPss" | "Private_Hugetlb")
            .then(|| value.split_whitespace().next()?.parse::<u64>().ok())?
    });
    Some(kibibytes.sum::<u64>() * 1024)
}
