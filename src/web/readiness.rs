//! Waking a request's task for an event on its socket, or at a time.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use nix::poll::PollFlags;
use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::{Instant, Sleep, sleep_until};

use crate::clock::MonoTime;
use crate::sys::{self, poll};

/// Each part is set up when it is first needed.
#[derive(Default)]
pub(super) struct Readiness {
    /// This is a duplicate, since the request may close its own descriptor while tokio still knows the number.
    socket: Option<AsyncFd<Socket>>,
    timer: Option<(Pin<Box<Sleep>>, MonoTime)>,
}

impl Readiness {
    /// Wakes the task when `socket` has one of `events`, and for any new input or a close. Returns whether
    /// there has been such input or a close since the last call.
    pub(super) fn watch(
        &mut self,
        context: &mut Context<'_>,
        socket: &Socket,
        events: PollFlags,
    ) -> io::Result<bool> {
        let registered = match &self.socket {
            Some(registered) => registered,
            None => {
                let interest = Interest::READABLE | Interest::WRITABLE;
                self.socket.insert(sys::socket::register(socket.try_clone()?, interest)?)
            }
        };
        // tokio keeps the waker only once the readiness is cleared, and that of a close is never cleared.
        let mut has_input = false;
        while let Poll::Ready(mut guard) = registered.poll_read_ready(context)? {
            has_input = true;
            if guard.ready().is_read_closed() {
                break;
            }
            guard.clear_ready();
        }
        if events.contains(PollFlags::POLLOUT) {
            while let Poll::Ready(mut guard) = registered.poll_write_ready(context)? {
                if guard.ready().is_write_closed() {
                    break;
                }
                guard.clear_ready();
            }
        }
        // The readiness that was cleared may have come after the caller's last try.
        if !events.is_empty() && !poll::wait(socket, events, MonoTime::PAST)?.is_empty() {
            context.waker().wake_by_ref();
        }
        Ok(has_input)
    }

    /// Wakes the task at `time`, or earlier.
    pub(super) fn wake_at(&mut self, context: &mut Context<'_>, time: MonoTime) {
        let Some(instant) = time.remaining().and_then(|left| Instant::now().checked_add(left)) else {
            return;
        };
        let (timer, set_for) = self.timer.get_or_insert_with(|| (Box::pin(sleep_until(instant)), time));
        if time < *set_for || timer.is_elapsed() {
            timer.as_mut().reset(instant);
            *set_for = time;
        }
        if timer.as_mut().poll(context).is_ready() {
            context.waker().wake_by_ref();
        }
    }
}
