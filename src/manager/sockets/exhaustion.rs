//! Logs once that the pool has run out of descriptors or connection slots, and once that it has recovered.

use std::time::Duration;

use crate::clock::MonoTime;
use crate::ipc::Resource;
use crate::logging::log_at;

/// A shortage is over when nobody has reported it for this long. Workers repeat their reports more often.
const RECOVERY_DELAY: Duration = Duration::from_secs(3);
const OUT_OF_SLOTS: &str = "the connection limit is reached: new connections get no keep-alive, and slow \
                            ones get 503; raise --max-connections or the hard open-files limit";
const OUT_OF_DESCRIPTORS: &str =
    "out of file descriptors or memory: connections wait or are shed; raise the open-files limit";

#[derive(Debug, Default)]
pub(crate) struct Exhaustion {
    /// Each current shortage, and when it was last reported.
    current: Vec<(Resource, MonoTime)>,
}

impl Exhaustion {
    pub(crate) fn record(&mut self, resource: Resource) {
        let now = MonoTime::now();
        if let Some((_, last)) = self.current.iter_mut().find(|(current, _)| *current == resource) {
            *last = now;
            return;
        }
        self.current.push((resource, now));
        match resource {
            Resource::Slots => log_at!(Warn, "{OUT_OF_SLOTS}"),
            Resource::Descriptors => log_at!(Warn, "{OUT_OF_DESCRIPTORS}"),
        }
    }

    pub(crate) fn deadline(&self) -> MonoTime {
        MonoTime::earliest(self.current.iter().map(|&(_, last)| last + RECOVERY_DELAY))
    }

    /// Returns whether a shortage has ended.
    pub(crate) fn expire(&mut self, now: MonoTime) -> bool {
        let count = self.current.len();
        for (resource, _) in self.current.extract_if(.., |&mut (_, last)| last + RECOVERY_DELAY <= now) {
            match resource {
                Resource::Slots => log_at!(Info, "connections are no longer being shed"),
                Resource::Descriptors => log_at!(Info, "file descriptors and memory are available again"),
            }
        }
        self.current.len() < count
    }
}
