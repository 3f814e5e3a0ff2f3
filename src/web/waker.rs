//! A waker for a thread that waits on descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Wake;

use nix::sys::eventfd::{EfdFlags, EventFd};

/// Ringing it costs a system call only while the thread is asleep.
pub(super) struct Bell {
    event: EventFd,
    has_rung: AtomicBool,
    is_asleep: AtomicBool,
}

impl Bell {
    pub(super) fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self { event, has_rung: AtomicBool::new(false), is_asleep: AtomicBool::new(false) })
    }

    /// Whether it has rung since the last call.
    pub(super) fn answer(&self) -> bool {
        self.has_rung.swap(false, SeqCst)
    }

    /// Calls `wait` with a descriptor that a ring makes readable, unless it has rung already.
    pub(super) fn sleep<T>(&self, wait: impl FnOnce(BorrowedFd<'_>) -> T) -> Option<T> {
        // Set before the look, so that a ring is either seen or written.
        self.is_asleep.store(true, SeqCst);
        let outcome = (!self.has_rung.load(SeqCst)).then(|| wait(self.event.as_fd()));
        self.is_asleep.store(false, SeqCst);
        // A write that comes after this only ends the next sleep early.
        outcome.inspect(|_| _ = self.event.read())
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.has_rung.swap(true, SeqCst) && self.is_asleep.load(SeqCst) {
            let _ = self.event.write(1);
        }
    }
}
