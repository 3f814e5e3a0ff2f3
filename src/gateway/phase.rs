//! The gateway's lifecycle phase, and how it shortens the timeouts of clients.

use std::sync::LazyLock;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::deadline;

/// How long a stopping gateway waits for a client that has stalled in a request or a response.
pub(super) const STALL_TIMEOUT_AT_STOP: Duration = Duration::from_secs(5);

static PHASE: LazyLock<watch::Sender<Phase>> = LazyLock::new(|| watch::Sender::new(Phase::Serving));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Serving,
    /// The connection limit is reached, so idle clients must make room.
    AtCapacity,
    /// Another gateway has taken over. Closing an idle connection would race the client's next
    /// request, so it is left open until `close_at`, and closed by that request's response.
    Retiring {
        close_at: Instant,
    },
    Stopping {
        since: Instant,
        /// The longest wait for any client, which is half of the die timeout.
        max_wait: Duration,
    },
}

impl Phase {
    pub(super) fn now() -> Self {
        *PHASE.borrow()
    }

    pub(super) fn watch() -> watch::Receiver<Self> {
        PHASE.subscribe()
    }

    /// Moves to this phase, unless the gateway is already closer to its exit.
    pub(super) fn enter(self) {
        PHASE.send_if_modified(|phase| {
            let may_move = match phase {
                Self::Serving | Self::AtCapacity => *phase != self,
                Self::Retiring { .. } => matches!(self, Self::Stopping { .. }),
                Self::Stopping { .. } => false,
            };
            if may_move {
                *phase = self;
            }
            may_move
        });
    }

    pub(super) fn is_draining(self) -> bool {
        matches!(self, Self::Retiring { .. } | Self::Stopping { .. })
    }

    /// When to give up on a client that has been quiet from `start`: after `limit`, or during a stop
    /// after `at_stop`.
    pub(super) fn deadline(self, start: Instant, limit: Duration, at_stop: Duration) -> Instant {
        let usual = deadline::after(start, limit);
        match self {
            Self::Stopping { since, max_wait } => usual.min(start.max(since) + at_stop.min(max_wait)),
            _ => usual,
        }
    }
}

/// Returns when a client that stalls now has had `limit`, or as much of it as a stop allows.
pub(super) async fn stalled(limit: Duration) {
    let (start, mut phases) = (Instant::now(), Phase::watch());
    loop {
        tokio::select! {
            () = sleep_until(Phase::now().deadline(start, limit, STALL_TIMEOUT_AT_STOP)) => return,
            _ = phases.changed() => {}
        }
    }
}
