//! [`Incoming`]: a request's body for async code, and the connection's end of it.
//!
//! The body may be polled on any thread and must never block, so it does not touch the connection. It asks
//! for a chunk, and the thread or task that has the connection reads one.

use std::io::{self, ErrorKind, Read};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::{fmt, mem};

use bytes::Bytes;
use http_body::{Frame, SizeHint};

use super::CHUNK_SIZE;
use super::request::declared_length;
use crate::clock::MonoTime;
use crate::sync::lock;
use crate::worker::Request;

/// The body of a request in [`serve_async`](crate::ProcManager::serve_async) and
/// [`serve_tower`](crate::ProcManager::serve_tower).
///
/// It is read as it is polled, from any task. One that was cut short is an error, never an early
/// end, and so is the part that is still unread when the response has ended.
pub struct Incoming {
    slot: Arc<Mutex<ChunkSlot>>,
    /// What is left of the declared length.
    expected: Option<u64>,
}

#[derive(Default)]
struct ChunkSlot {
    chunk: Bytes,
    /// How the body ends after the chunk, if it does.
    end: Option<io::Result<()>>,
    /// The task that is waiting for a chunk, and since when.
    waiter: Option<(Waker, MonoTime)>,
    /// Wakes the thread or task that has the connection. It checks for a waiter before it sleeps.
    server: Option<Waker>,
}

impl http_body::Body for Incoming {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        let mut slot = lock(&this.slot);
        if !slot.chunk.is_empty() {
            this.expected = this.expected.and_then(|left| left.checked_sub(slot.chunk.len() as u64));
            return Poll::Ready(Some(Ok(Frame::data(mem::take(&mut slot.chunk)))));
        }
        if let Some(end) = &mut slot.end {
            return Poll::Ready(mem::replace(end, Ok(())).err().map(Err));
        }
        let earlier = slot.waiter.take().map(|(_, since)| since);
        slot.waiter = Some((context.waker().clone(), earlier.unwrap_or_else(MonoTime::now)));
        if earlier.is_none()
            && let Some(server) = &slot.server
        {
            server.wake_by_ref();
        }
        Poll::Pending
    }

    fn is_end_stream(&self) -> bool {
        let slot = lock(&self.slot);
        slot.chunk.is_empty() && matches!(slot.end, Some(Ok(())))
    }

    fn size_hint(&self) -> SizeHint {
        let slot = lock(&self.slot);
        let buffered = matches!(slot.end, Some(Ok(()))).then_some(slot.chunk.len() as u64);
        buffered.or(self.expected).map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl fmt::Debug for Incoming {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Incoming").finish_non_exhaustive()
    }
}

/// Reads the chunks of an [`Incoming`] from the connection. It is dropped when the response has ended.
pub(super) struct Feeder {
    slot: Arc<Mutex<ChunkSlot>>,
}

impl Feeder {
    /// The body comes with its first chunk, which is all of a small one.
    pub(super) fn new(request: &mut Request) -> (Self, Incoming) {
        let mut feeder = Self { slot: Arc::default() };
        feeder.read_chunk(request, MonoTime::NEVER);
        let body = Incoming { slot: feeder.slot.clone(), expected: declared_length(request.params()) };
        (feeder, body)
    }

    /// Reads a chunk if one is wanted, and otherwise has `server` woken when one is. Returns whether the read
    /// has to wait for the web server.
    pub(super) fn feed(&mut self, request: &mut Request, server: &Waker) -> bool {
        let mut slot = lock(&self.slot);
        if slot.end.is_none() {
            slot.server = Some(server.clone());
        }
        let since = slot.waiter.as_ref().map(|&(_, since)| since);
        drop(slot);
        since.is_some_and(|since| !self.read_chunk(request, since))
    }

    /// Passes on what has arrived, without waiting. Returns false if that is nothing.
    fn read_chunk(&mut self, request: &mut Request, wanted_since: MonoTime) -> bool {
        let (mut chunk, mut end) = (Vec::new(), None);
        while chunk.len() < CHUNK_SIZE && end.is_none() {
            // Once something has come, the body has not stalled.
            if !request.is_readable(if chunk.is_empty() { wanted_since } else { MonoTime::NEVER }) {
                break;
            }
            // With nothing unread, a read gives the end or an error.
            let (filled, size) = (chunk.len(), request.unread().min(CHUNK_SIZE - chunk.len()));
            chunk.resize(filled + size, 0);
            let mut probe = [0];
            let read = request.read(if size == 0 { &mut probe } else { &mut chunk[filled..] });
            chunk.truncate(filled + read.as_ref().map_or(0, |&count| count));
            end = match read {
                Ok(0) => Some(Ok(())),
                Ok(_) => None,
                Err(error) => Some(Err(error)),
            };
        }
        let has_progress = !chunk.is_empty() || end.is_some();
        if has_progress {
            self.deliver(|slot| {
                slot.chunk = chunk.into();
                slot.end = end;
            });
        }
        has_progress
    }

    fn deliver(&self, change: impl FnOnce(&mut ChunkSlot)) {
        let mut slot = lock(&self.slot);
        change(&mut slot);
        let waiter = slot.waiter.take();
        drop(slot);
        if let Some((reader, _)) = waiter {
            reader.wake();
        }
    }
}

impl Drop for Feeder {
    fn drop(&mut self) {
        let error = || io::Error::new(ErrorKind::BrokenPipe, "the request ended before its body was read");
        self.deliver(|slot| {
            slot.server = None;
            slot.end.get_or_insert_with(|| Err(error()));
        });
    }
}
