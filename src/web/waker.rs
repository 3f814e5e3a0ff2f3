//! A waker for a thread that waits on descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Wake;

use nix::sys::eventfd::{EfdFlags, EventFd};

/// A wake costs a system call only while the thread is asleep.
pub(super) struct EventFdWaker {
    event: EventFd,
    is_woken: AtomicBool,
    is_asleep: AtomicBool,
}

impl EventFdWaker {
    pub(super) fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self { event, is_woken: AtomicBool::new(false), is_asleep: AtomicBool::new(false) })
    }

    /// Whether there was a wake since the last call.
    pub(super) fn take_wake(&self) -> bool {
        self.is_woken.swap(false, SeqCst)
    }

    /// Calls `wait` with a descriptor that a wake makes readable, unless there was a wake already.
    pub(super) fn sleep<T>(&self, wait: impl FnOnce(BorrowedFd<'_>) -> T) -> Option<T> {
        // The flag is set before the check, so that a wake is either seen or written to the eventfd.
        self.is_asleep.store(true, SeqCst);
        let outcome = (!self.is_woken.load(SeqCst)).then(|| wait(self.event.as_fd()));
        self.is_asleep.store(false, SeqCst);
        // A write that comes after this only ends the next sleep early.
        outcome.inspect(|_| _ = self.event.read())
    }
}

impl Wake for EventFdWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_woken.swap(true, SeqCst) && self.is_asleep.load(SeqCst) {
            let _ = self.event.write(1);
        }
    }
}
