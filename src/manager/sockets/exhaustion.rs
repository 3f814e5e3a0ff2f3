//! Says once that the pool has run out of something, and once that it is over.

use std::time::Duration;

use crate::clock::Moment;
use crate::ipc::message::Shortage;
use crate::logging::say;

/// A shortage is over when nobody has met it for this long. Workers repeat theirs more often.
const QUIET: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub(crate) struct Shortages {
    /// Each current shortage, and when it was last met.
    current: Vec<(Shortage, Moment)>,
}

impl Shortages {
    pub(crate) fn note(&mut self, shortage: Shortage) {
        let now = Moment::now();
        if let Some((_, met)) = self.current.iter_mut().find(|(current, _)| *current == shortage) {
            *met = now;
            return;
        }
        self.current.push((shortage, now));
        match shortage {
            Shortage::Slots => say!(
                Warn,
                "the connection limit is reached: new connections are not kept, and slow ones get 503; \
                 raise --max-connections or the hard open-files limit"
            ),
            Shortage::Descriptors => {
                say!(
                    Warn,
                    "out of descriptors or memory: connections wait or are shed; raise the open-files limit"
                );
            }
        }
    }

    pub(crate) fn deadline(&self) -> Moment {
        self.current.iter().map(|&(_, met)| met + QUIET).min().unwrap_or(Moment::NEVER)
    }

    /// Returns whether one has ended.
    pub(crate) fn expire(&mut self, now: Moment) -> bool {
        let ended =
            self.current.extract_if(.., |&mut (_, met)| met + QUIET <= now).inspect(|(shortage, _)| {
                match shortage {
                    Shortage::Slots => say!(Info, "connections are no longer being shed"),
                    Shortage::Descriptors => say!(Info, "the shortage has passed"),
                }
            });
        ended.count() > 0
    }
}
