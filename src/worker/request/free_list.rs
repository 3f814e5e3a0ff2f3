//! What a request loop shares with its requests, which may have moved to other threads.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use super::request_io::RequestIo;
use crate::sync::lock;

/// Where a dropped request leaves its connection and buffers for the loop's next one. It also counts the
/// requests that have not ended, so that the process does not exit under them.
#[derive(Clone, Default)]
pub(crate) struct FreeList(Arc<State>);

#[derive(Default)]
struct State {
    #[allow(clippy::vec_box, reason = "the boxes move between here and the requests")]
    free: Mutex<Vec<Box<RequestIo>>>,
    outstanding: AtomicUsize,
    /// A notification is a system call, so there is none unless the loop is waiting.
    is_awaited: AtomicBool,
    has_ended: Condvar,
}

impl FreeList {
    pub(crate) fn pop(&self) -> Option<Box<RequestIo>> {
        lock(&self.0.free).pop()
    }

    pub(super) fn push(&self, io: Box<RequestIo>) {
        lock(&self.0.free).push(io);
    }

    pub(super) fn begin(&self) {
        self.0.outstanding.fetch_add(1, SeqCst);
    }

    pub(super) fn end(&self) {
        self.0.outstanding.fetch_sub(1, SeqCst);
        if self.0.is_awaited.load(SeqCst) {
            // With the lock, the notification cannot fall between the loop's check and its wait.
            let _lock = lock(&self.0.free);
            self.0.has_ended.notify_all();
        }
    }

    /// Waits up to `limit` for every request to end, and returns how many have not.
    pub(crate) fn wait_for_requests(&self, limit: Duration) -> usize {
        let outstanding = || self.0.outstanding.load(SeqCst);
        self.0.is_awaited.store(true, SeqCst);
        drop(self.0.has_ended.wait_timeout_while(lock(&self.0.free), limit, |_| outstanding() > 0));
        outstanding()
    }
}
