//! What a request loop shares with its requests, which may have moved to other threads.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use super::request_io::RequestIo;
use crate::sync::lock;

/// Where a dropped request leaves its connection and buffers for the loop's next one. It also counts the
/// requests that have not ended, so that the process does not exit under them.
#[derive(Clone, Default)]
pub(crate) struct FreeList(Arc<(Mutex<State>, Condvar)>);

#[derive(Default)]
struct State {
    #[allow(clippy::vec_box, reason = "the boxes move between here and the requests")]
    free: Vec<Box<RequestIo>>,
    outstanding: usize,
    /// A notification is a system call, so there is none unless the loop is waiting.
    is_awaited: bool,
}

impl FreeList {
    pub(crate) fn pop(&self) -> Option<Box<RequestIo>> {
        lock(&self.0.0).free.pop()
    }

    pub(super) fn push(&self, io: Box<RequestIo>) {
        lock(&self.0.0).free.push(io);
    }

    pub(super) fn begin(&self) {
        lock(&self.0.0).outstanding += 1;
    }

    pub(super) fn end(&self) {
        let mut state = lock(&self.0.0);
        state.outstanding -= 1;
        if state.is_awaited {
            self.0.1.notify_all();
        }
    }

    /// Waits up to `limit` for every request to end, and returns how many have not.
    pub(crate) fn wait_for_requests(&self, limit: Duration) -> usize {
        let mut state = lock(&self.0.0);
        state.is_awaited = true;
        let waited = self.0.1.wait_timeout_while(state, limit, |state| state.outstanding > 0);
        waited.unwrap_or_else(PoisonError::into_inner).0.outstanding
    }
}
