//! A request from its head to the end of its response, as hyper holds it.

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use hyper::{Response, Version};
use tokio::time::{Instant, sleep_until};

use super::access_log::AccessEntry;
use super::timeouts::{CHECK_INTERVAL, ConnectionState, MAX_STREAMS};
use crate::gateway::Body;
use crate::gateway::request::Disconnect;
use crate::logging::log_at;

/// An HTTP/2 response up to this size ends with its last data. A larger one stays in flight until the
/// client's window has taken it all, so that it can be reset if it stalls.
const SMALL_RESPONSE: u64 = 16 * 1024;

/// A request that has no response yet. hyper drops it when an HTTP/2 client resets its stream or disconnects,
/// and it then goes on in a task of its own.
pub(super) struct PendingResponse {
    work: Option<Pin<Box<dyn Future<Output = Response<TrackedBody>>>>>,
    /// `None` if the connection has too many requests in flight for one more to outlive its stream.
    disconnect: Option<Disconnect>,
}

impl PendingResponse {
    pub(super) fn new(
        connection: &ConnectionState,
        disconnect: Disconnect,
        work: impl Future<Output = Response<TrackedBody>> + 'static,
    ) -> Self {
        // A client that opens and resets streams in a loop must not pile up work without bound.
        let has_room = connection.in_flight.get() <= 2 * MAX_STREAMS;
        Self { work: Some(Box::pin(work)), disconnect: has_room.then_some(disconnect) }
    }
}

impl Future for PendingResponse {
    type Output = Result<Response<TrackedBody>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(work) = &mut self.work else { return Poll::Pending };
        let response = ready!(work.as_mut().poll(context));
        self.work = None;
        Poll::Ready(Ok(response))
    }
}

impl Drop for PendingResponse {
    fn drop(&mut self) {
        if let (Some(work), Some(disconnect)) = (self.work.take(), &self.disconnect) {
            disconnect.set();
            tokio::task::spawn_local(async { drop(work.await) });
        }
    }
}

/// Counts a request as in flight, and becomes the body of its response.
pub(super) struct TrackedBody {
    pub(super) connection: Rc<ConnectionState>,
    /// Written when the request ends, however it ends.
    pub(super) access_entry: Option<Box<AccessEntry>>,
    body: Body,
    /// Only HTTP/2 has it.
    queue: Option<Rc<SendQueue>>,
    sent: u64,
    error: Option<io::Error>,
}

impl TrackedBody {
    pub(super) fn new(connection: Rc<ConnectionState>, version: Version) -> Self {
        connection.begin_request(version);
        let queue = connection.is_http2().then(|| Rc::new(SendQueue::new()));
        connection.newest_queue.set(queue.clone());
        Self { connection, access_entry: None, body: Body::default(), queue, sent: 0, error: None }
    }

    /// An HTTP/2 client can abandon one stream and keep the others.
    pub(super) fn disconnect(&self) -> Disconnect {
        if self.queue.is_some() { Disconnect::default() } else { self.connection.disconnect.clone() }
    }

    pub(super) fn attach(mut self, response: Response<Body>) -> Response<Self> {
        self.connection.awaits_response.set(false);
        if let Some(entry) = &mut self.access_entry {
            entry.status = response.status();
        }
        response.map(|body| {
            self.body = body;
            self
        })
    }

    /// The queue, if the response must not end before it is empty.
    fn undrained(&self) -> Option<&SendQueue> {
        self.queue.as_deref().filter(|queue| self.sent > SMALL_RESPONSE && queue.chunks.get() > 0)
    }
}

impl HttpBody for TrackedBody {
    type Data = Chunk;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Chunk>>>> {
        if self.connection.disconnect.has_happened() {
            // Nothing reaches the client any more, and an error would cost the requests pipelined behind.
            return Poll::Ready(None);
        }
        if let Some(error) = self.error.take() {
            return Poll::Ready(Some(Err(error)));
        }
        match ready!(Pin::new(&mut self.body).poll_frame(context)) {
            Some(Ok(frame)) => {
                self.sent += frame.data_ref().map_or(0, |data| data.len() as u64);
                Poll::Ready(Some(Ok(frame.map_data(|bytes| Chunk::new(bytes, self.queue.clone())))))
            }
            Some(Err(error)) => {
                // A pause lets hyper send what came before, which it would drop at the error.
                self.error = Some(error);
                self.connection.is_broken.set(true);
                context.waker().wake_by_ref();
                Poll::Pending
            }
            None => match self.undrained() {
                Some(queue) => {
                    queue.on_empty.set(Some(context.waker().clone()));
                    Poll::Pending
                }
                None => Poll::Ready(None),
            },
        }
    }

    fn is_end_stream(&self) -> bool {
        self.error.is_none() && self.body.is_end_stream() && self.undrained().is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for TrackedBody {
    fn drop(&mut self) {
        self.connection.end_request();
        if let Some(entry) = &self.access_entry {
            entry.write(self.sent);
        }
    }
}

/// What an HTTP/2 stream has handed to hyper and the client's window has not taken yet.
pub(super) struct SendQueue {
    chunks: Cell<u32>,
    /// When some of it was last sent, or the first of it was queued.
    last_progress: Cell<Instant>,
    on_empty: Cell<Option<Waker>>,
}

impl SendQueue {
    fn new() -> Self {
        Self { chunks: Cell::new(0), last_progress: Cell::new(Instant::now()), on_empty: Cell::new(None) }
    }

    /// Returns when the client has left the stream unread for the write timeout. While the socket itself is
    /// behind, no stream is to blame, and the connection's timeout applies.
    pub(super) async fn stalled(&self, connection: &ConnectionState) {
        loop {
            sleep_until(Instant::now() + CHECK_INTERVAL).await;
            let since = self.last_progress.get().max(connection.last_progress.get());
            if self.chunks.get() > 0
                && !connection.is_behind()
                && connection.write_deadline(since) <= Instant::now()
            {
                return log_at!(Debug, "reset an HTTP/2 stream: it has stalled");
            }
        }
    }
}

/// A piece of a response, which reports to its queue as hyper sends it.
pub(super) struct Chunk {
    bytes: Bytes,
    queue: Option<Rc<SendQueue>>,
}

impl Chunk {
    fn new(bytes: Bytes, queue: Option<Rc<SendQueue>>) -> Self {
        if let Some(queue) = &queue
            && queue.chunks.replace(queue.chunks.get() + 1) == 0
        {
            queue.last_progress.set(Instant::now());
        }
        Self { bytes, queue }
    }
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        if let Some(queue) = &self.queue {
            queue.last_progress.set(Instant::now());
        }
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        if let Some(queue) = &self.queue
            && queue.chunks.replace(queue.chunks.get() - 1) == 1
            && let Some(waker) = queue.on_empty.take()
        {
            waker.wake();
        }
    }
}
