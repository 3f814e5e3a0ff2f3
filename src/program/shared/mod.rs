//! `--shared`: one instance of a program serves all the workers of a generation, by its own children or threads.
//!
//! The generation's supervisor starts the instance on a private socket. Each worker thread takes a lease on
//! the instance, and relays its requests on a connection of its own. An instance that has to be replaced
//! serves on until its last lease has ended.

mod capacity;
mod instance;
mod lease;
mod relay;
mod servers;
mod supervisor;

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use self::relay::SharedRelay;
pub(crate) use self::supervisor::run as run_supervisor;
use crate::ipc::{Channel, LeaseRequest};
use crate::sys::shared_memory;

/// How many counters of requests there are. Processes whose pids collide are only recycled sooner.
const COUNTERS: usize = 4096;

/// What a template makes before it forks, so that its workers and its supervisor find each other, even if
/// the supervisor is replaced.
pub(crate) struct Rendezvous {
    supervisor_end: Channel<LeaseRequest, LeaseRequest>,
    worker_end: Channel<LeaseRequest, LeaseRequest>,
    /// How many requests each of the program's processes has served, by its pid. The upper half has
    /// that pid once the process has been sent the stop signal.
    requests: &'static [AtomicU64],
}

impl Rendezvous {
    pub(crate) fn new() -> io::Result<Self> {
        let (supervisor_end, worker_end) = Channel::pair()?;
        let requests = shared_memory::map(&shared_memory::create("fcgi-pm requests", COUNTERS)?)?;
        Ok(Self { supervisor_end, worker_end: worker_end.into(), requests })
    }

    /// Counts a request. Returns the process's total, or `None` if it has outlived the stop signal.
    fn count_request(&self, pid: u32) -> Option<u64> {
        let counter = self.requests[pid as usize % COUNTERS].fetch_add(1, Relaxed) + 1;
        (counter >> 32 != u64::from(pid)).then_some(counter & u64::from(u32::MAX))
    }

    /// Starts the count again, for whichever process gets this counter next.
    fn record_stop_signal(&self, pid: u32) {
        self.requests[pid as usize % COUNTERS].store(u64::from(pid) << 32, Relaxed);
    }
}
