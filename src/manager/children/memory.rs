//! Measuring the memory of workers for the status.

use std::collections::BTreeSet;
use std::fs;
use std::time::Duration;

use super::child::Child;
use crate::clock::MonoTime;
use crate::sys::proc::{Stat, private_memory};

/// How long one status may spend on measuring. The remaining workers keep their last figure.
const TIME_BUDGET: Duration = Duration::from_millis(50);
/// How long a figure is reused, so that frequent requests for the status cost the manager little.
const MAX_AGE: Duration = Duration::from_millis(500);
/// How many of the processes that a worker has started count towards its memory.
const CHILD_LIMIT: usize = 16;

/// Measures first the workers whose figure is oldest.
pub(super) fn measure<'a>(workers: impl Iterator<Item = &'a mut Child>, now: MonoTime) {
    let mut due: Vec<_> = workers.filter(|it| it.memory.is_none_or(|(_, at)| at + MAX_AGE <= now)).collect();
    due.sort_by_key(|worker| worker.memory.map(|(_, at)| at));
    for worker in due.into_iter().take_while(|_| MonoTime::now() < now + TIME_BUDGET) {
        let Some(pid) = worker.pid().map(|pid| pid.as_raw().cast_unsigned()) else { continue };
        // The kernel lists the children of the first thread alone, and some kernels have no such list.
        let listed = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
        let listed = listed.split_whitespace().filter_map(|child| child.parse().ok()).take(CHILD_LIMIT);
        let is_its_child = |child: &u32| Stat::read(child).and_then(|stat| stat.field(4)) == Some(pid.into());
        let named = worker.slots.iter().filter_map(|slot| slot.program_pid()).filter(is_its_child);
        let programs = listed.chain(named).collect::<BTreeSet<u32>>().into_iter();
        worker.memory =
            private_memory(pid).map(|own| (own + programs.filter_map(private_memory).sum::<u64>(), now));
    }
}
