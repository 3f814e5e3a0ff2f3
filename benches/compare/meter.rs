//! What processes cost, as `/proc` tells it.

use std::fs;
use std::time::Duration;

/// The unit of the times in `/proc/PID/stat`, which is the same on every architecture.
const TICK: Duration = Duration::from_millis(10);

fn threads(pid: u32) -> impl Iterator<Item = std::path::PathBuf> {
    fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten().map(|entry| entry.path())
}

pub(crate) fn children(pid: u32) -> Vec<u32> {
    let lists: String = threads(pid).filter_map(|it| fs::read_to_string(it.join("children")).ok()).collect();
    lists.split_whitespace().filter_map(|child| child.parse().ok()).collect()
}

/// `roots` and all their descendants.
pub(crate) fn process_tree(roots: &[u32]) -> Vec<u32> {
    roots.iter().flat_map(|&pid| [pid].into_iter().chain(process_tree(&children(pid)))).collect()
}

/// The time that these processes, and the children that they have reaped, have spent on a core.
pub(crate) fn cpu(pids: &[u32]) -> Duration {
    let running = pids.iter().flat_map(|&pid| threads(pid)).filter_map(|thread| {
        let nanoseconds =
            fs::read_to_string(thread.join("schedstat")).ok()?.split(' ').next()?.parse().ok()?;
        Some(Duration::from_nanos(nanoseconds))
    });
    let reaped = pids.iter().filter_map(|pid| {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        let ticks =
            stat.rsplit_once(") ")?.1.split(' ').skip(13).take(2).filter_map(|it| it.parse::<u32>().ok());
        Some(TICK * ticks.sum())
    });
    running.chain(reaped).sum()
}

/// Each process's share of the pages that it maps, in KiB.
pub(crate) fn proportional_memory(pids: &[u32]) -> u64 {
    pids.iter().map(|&pid| rollup(pid, "Pss:")).sum()
}

/// The pages that only this process has written, in KiB.
pub(crate) fn private_memory(pid: u32) -> u64 {
    rollup(pid, "Private_Dirty:")
}

fn rollup(pid: u32, field: &str) -> u64 {
    let rollup = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap_or_default();
    let value = rollup.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
    value.and_then(|value| value.parse().ok()).unwrap_or_default()
}
