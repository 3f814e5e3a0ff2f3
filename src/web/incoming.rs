//! [`Incoming`]: a request's body for async code, and the serving thread's end of it.
//!
//! The body may be polled on any thread and must never block, so it does not touch the connection.
//! It asks for a chunk, and the serving thread brings one.

use std::io::{self, ErrorKind, Read};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::{fmt, mem};

use bytes::Bytes;
use http_body::{Frame, SizeHint};

use super::request::declared_length;
use crate::clock::MonoTime;
use crate::sync::lock;
use crate::worker::Request;

/// The body of a request in [`serve_tower`](crate::ProcManager::serve_tower).
///
/// It is read as it is polled, from any task. One that was cut short is an error, never an early
/// end, and so is the part that is still unread when the response has ended.
pub struct Incoming {
    hatch: Arc<Mutex<Hatch>>,
    /// Wakes the serving thread.
    server: Waker,
    /// What is left of the declared length.
    expected: Option<u64>,
}

#[derive(Default)]
struct Hatch {
    chunk: Bytes,
    /// What comes after the chunk, if not another.
    ending: Option<io::Result<()>>,
    /// Who is waiting, and since when.
    order: Option<(Waker, MonoTime)>,
}

impl http_body::Body for Incoming {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        let mut hatch = lock(&this.hatch);
        if !hatch.chunk.is_empty() {
            this.expected = this.expected.and_then(|left| left.checked_sub(hatch.chunk.len() as u64));
            return Poll::Ready(Some(Ok(Frame::data(mem::take(&mut hatch.chunk)))));
        }
        if let Some(ending) = &mut hatch.ending {
            return Poll::Ready(mem::replace(ending, Ok(())).err().map(Err));
        }
        let earlier = hatch.order.take().map(|(_, since)| since);
        hatch.order = Some((context.waker().clone(), earlier.unwrap_or_else(MonoTime::now)));
        if earlier.is_none() {
            this.server.wake_by_ref();
        }
        Poll::Pending
    }

    fn is_end_stream(&self) -> bool {
        let hatch = lock(&self.hatch);
        hatch.chunk.is_empty() && matches!(hatch.ending, Some(Ok(())))
    }

    fn size_hint(&self) -> SizeHint {
        let hatch = lock(&self.hatch);
        let in_hand = matches!(hatch.ending, Some(Ok(()))).then_some(hatch.chunk.len() as u64);
        in_hand.or(self.expected).map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl fmt::Debug for Incoming {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Incoming").finish_non_exhaustive()
    }
}

/// Brings an [`Incoming`] its chunks. It is dropped when the response has ended.
pub(super) struct Feeder<'a> {
    hatch: Arc<Mutex<Hatch>>,
    buffer: &'a mut [u8],
}

impl<'a> Feeder<'a> {
    /// The body comes with its first chunk, which is all of a small one.
    pub(super) fn new(request: &mut Request, buffer: &'a mut [u8], server: Waker) -> (Self, Incoming) {
        let mut feeder = Self { hatch: Arc::default(), buffer };
        feeder.bring(request, MonoTime::NEVER);
        let body =
            Incoming { hatch: feeder.hatch.clone(), server, expected: declared_length(request.params()) };
        (feeder, body)
    }

    /// Brings a chunk if one is wanted. Returns whether that has to wait for the web server.
    pub(super) fn tend(&mut self, request: &mut Request) -> bool {
        let since = lock(&self.hatch).order.as_ref().map(|&(_, since)| since);
        since.is_some_and(|since| !self.bring(request, since))
    }

    /// Passes on what has arrived, without waiting. Returns false if that is nothing.
    fn bring(&mut self, request: &mut Request, wanted_since: MonoTime) -> bool {
        let (mut filled, mut ending) = (0, None);
        while filled < self.buffer.len() && ending.is_none() {
            // Once something has come, the body has not stalled.
            if !request.is_readable(if filled == 0 { wanted_since } else { MonoTime::NEVER }) {
                break;
            }
            match request.read(&mut self.buffer[filled..]) {
                Ok(0) => ending = Some(Ok(())),
                Ok(count) => filled += count,
                Err(error) => ending = Some(Err(error)),
            }
        }
        let has_news = filled > 0 || ending.is_some();
        if has_news {
            let chunk = Bytes::copy_from_slice(&self.buffer[..filled]);
            self.deliver(|hatch| (hatch.chunk, hatch.ending) = (chunk, ending));
        }
        has_news
    }

    fn deliver(&self, change: impl FnOnce(&mut Hatch)) {
        let mut hatch = lock(&self.hatch);
        change(&mut hatch);
        let order = hatch.order.take();
        drop(hatch);
        if let Some((reader, _)) = order {
            reader.wake();
        }
    }
}

impl Drop for Feeder<'_> {
    fn drop(&mut self) {
        let error = || io::Error::new(ErrorKind::BrokenPipe, "the request ended before its body was read");
        self.deliver(|hatch| _ = hatch.ending.get_or_insert_with(|| Err(error())));
    }
}
