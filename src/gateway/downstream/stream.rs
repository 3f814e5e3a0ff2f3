//! The two layers between a client's socket and hyper, one on each side of TLS.
//!
//! hyper gives up a connection's requests at the first sign that the client has disconnected. These layers
//! keep those signs from it until the requests that have arrived whole have run.

use std::cell::RefCell;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::timeouts::ConnectionState;

/// Up to this size, the pieces of a write are copied together.
const SMALL_WRITE: usize = 1024;

/// A client's socket, which reports its writes. It is shared, so that a lingering close can follow once
/// hyper is done with it.
pub(super) struct ClientSocket {
    pub(super) stream: Rc<RefCell<TcpStream>>,
    pub(super) state: Rc<ConnectionState>,
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream.borrow_mut()).poll_read(context, buffer)
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(data)])
    }

    /// Once a write has failed, all are discarded, since the socket may still hold requests to read.
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut stream = self.stream.borrow_mut();
        let length = slices.iter().map(|slice| slice.len()).sum();
        let outcome = match slices {
            _ if self.state.disconnect.has_happened() => Poll::Ready(Err(ErrorKind::BrokenPipe.into())),
            [only] => Pin::new(&mut *stream).poll_write(context, only),
            // `send` takes a shorter way through the kernel than `writev`.
            _ if length <= SMALL_WRITE => {
                let mut joined = Vec::with_capacity(length);
                slices.iter().for_each(|slice| joined.extend_from_slice(slice));
                Pin::new(&mut *stream).poll_write(context, &joined)
            }
            _ => Pin::new(&mut *stream).poll_write_vectored(context, slices),
        };
        let count = match outcome {
            Poll::Pending => None,
            Poll::Ready(Ok(count)) => Some(count),
            Poll::Ready(Err(_)) => {
                self.state.disconnect.set();
                Some(length)
            }
        };
        self.state.on_write(count);
        count.map_or(Poll::Pending, |count| Poll::Ready(Ok(count)))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// The lingering close does that.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// The HTTP text of a connection.
pub(super) struct HttpStream<S> {
    inner: S,
    state: Rc<ConnectionState>,
    input: Input,
    /// Whether the first byte of the next response has been sent already.
    has_probed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Input {
    Open,
    /// It has ended, and hyper must not know yet.
    EndWithheld,
    /// hyper has been given a last turn, with this many requests started.
    LastTurn(u32),
}

impl<S> HttpStream<S> {
    pub(super) fn new(inner: S, state: Rc<ConnectionState>) -> Self {
        Self { inner, state, input: Input::Open, has_probed: false }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for HttpStream<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { inner, state, input, .. } = self.get_mut();
        if *input == Input::Open {
            let before = buffer.filled().len();
            match Pin::new(inner).poll_read(context, buffer) {
                Poll::Pending => {
                    state.on_pause();
                    return Poll::Pending;
                }
                Poll::Ready(Ok(())) if buffer.filled().len() > before => {
                    state.on_read(&buffer.filled()[before..]);
                    return Poll::Ready(Ok(()));
                }
                // Many clients end TLS without announcing it.
                Poll::Ready(Err(error)) if error.kind() != ErrorKind::UnexpectedEof => state.disconnect.set(),
                Poll::Ready(_) => {}
            }
            *input = Input::EndWithheld;
        }
        // At the end of its input HTTP/2 drops its streams and its output, so it gets turns until it has
        // started all that it has read, and written what it has.
        if state.is_http2() || state.version.get().is_none() {
            state.is_half_closed.set(true);
            if !state.disconnect.has_happened() && (state.in_flight.get() > 0 || state.is_behind()) {
                *input = Input::EndWithheld;
                return Poll::Pending;
            }
            let turn = Input::LastTurn(state.requests.get());
            if std::mem::replace(input, turn) != turn {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for HttpStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.has_probed) {
            return Poll::Ready(Ok(1));
        }
        Pin::new(&mut self.inner).poll_write(context, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.has_probed) {
            return Poll::Ready(Ok(1));
        }
        Pin::new(&mut self.inner).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// A client that has closed its socket looks like one that has only finished sending, until it responds
    /// data with a reset. Every HTTP/1 response starts with the same letter, so that is sent ahead. hyper
    /// flushes at each turn, and only when it has written all that it holds.
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { inner, state, has_probed, .. } = self.get_mut();
        if state.is_half_closed.get() && state.awaits_response.get() && !state.is_http2() && !*has_probed {
            *has_probed = ready!(Pin::new(&mut *inner).poll_write(context, b"H"))? == 1;
        }
        Pin::new(inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
