//! Measuring the memory of workers and their programs for the status.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::child::Child;
use crate::clock::MonoTime;
use crate::ipc::ChildKind;
use crate::sys::proc::{self, Memory};

/// How long one status may spend on measuring. The remaining processes keep their last figure.
const TIME_BUDGET: Duration = Duration::from_millis(50);
/// How long a figure is reused, so that frequent requests for the status cost the manager little.
const MAX_AGE: Duration = Duration::from_millis(500);

/// Remembers the memory of each process of the shared instances, which may be too many to measure at once.
#[derive(Default)]
pub(super) struct MemoryMeter {
    shared: BTreeMap<u32, (Memory, MonoTime)>,
}

impl MemoryMeter {
    /// A worker's figure includes the process of a shared instance that serves it. The supervisor's figure is
    /// the rest of the instance, so that all figures add up to what the pool uses.
    pub(super) fn measure<'a>(&mut self, children: impl Iterator<Item = &'a mut Child>, now: MonoTime) {
        let (supervisors, mut workers): (Vec<_>, Vec<_>) = children
            .filter(|child| matches!(child.kind, ChildKind::Worker { .. } | ChildKind::Supervisor))
            .partition(|child| child.kind == ChildKind::Supervisor);
        let instances: Vec<_> =
            supervisors.iter().map(|it| pid(it).map(proc::descendants).unwrap_or_default()).collect();
        self.measure_shared(instances.concat().into_iter().collect(), now);

        // A worker is not trusted to name its process, so only those of an instance count.
        let servers = |worker: &Child| {
            worker.slots.iter().filter_map(|slot| slot.program_pid()).collect::<BTreeSet<_>>()
        };
        let claimed: BTreeSet<_> = workers.iter().flat_map(|worker| servers(worker)).collect();
        for (supervisor, processes) in supervisors.into_iter().zip(instances) {
            let rest = |pid: &u32| {
                let (memory, _) = self.shared.get(pid)?;
                Some(memory.proportional.saturating_sub(if claimed.contains(pid) {
                    memory.private
                } else {
                    0
                }))
            };
            let own = pid(supervisor).and_then(Memory::read).map(|memory| memory.private);
            supervisor.memory =
                processes.iter().map(rest).chain([own]).sum::<Option<u64>>().map(|sum| (sum, now));
        }

        let deadline = MonoTime::now() + TIME_BUDGET;
        workers.retain(|worker| worker.memory.is_none_or(|(_, at)| at + MAX_AGE <= now));
        workers.sort_by_key(|worker| worker.memory.map(|(_, at)| at));
        for worker in workers.into_iter().take_while(|_| MonoTime::now() < deadline) {
            let Some(pid) = pid(worker) else { continue };
            let programs =
                proc::descendants(pid).into_iter().filter_map(Memory::read).map(|it| it.proportional);
            let shared = servers(worker).into_iter().filter_map(|pid| Some(self.shared.get(&pid)?.0.private));
            worker.memory =
                Memory::read(pid).map(|own| (own.private + programs.chain(shared).sum::<u64>(), now));
        }
    }

    /// Measures first the processes whose figure is oldest.
    fn measure_shared(&mut self, pids: BTreeSet<u32>, now: MonoTime) {
        self.shared.retain(|pid, _| pids.contains(pid));
        let mut due: Vec<_> =
            pids.into_iter().map(|pid| (self.shared.get(&pid).map(|&(_, at)| at), pid)).collect();
        due.retain(|(at, _)| at.is_none_or(|at| at + MAX_AGE <= now));
        due.sort();
        for (_, pid) in due.into_iter().take_while(|_| MonoTime::now() < now + TIME_BUDGET) {
            self.shared.extend(Memory::read(pid).map(|memory| (pid, (memory, now))));
        }
    }
}

fn pid(child: &Child) -> Option<u32> {
    child.pid().map(|pid| pid.as_raw().cast_unsigned())
}
