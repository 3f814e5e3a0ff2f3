//! One FastCGI request on one connection.

use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;

use bytes::{Buf, Bytes, BytesMut};
use fcgi_pm_protocol::client::{Connection, Event};
use fcgi_pm_protocol::{ProtocolStatus, Role, Stream};
use nix::libc::MSG_NOSIGNAL;
use socket2::{SockRef, Socket};
use tokio::io::Interest;
use tokio::net::{TcpStream, UnixStream};

use super::spool::Spool;
use crate::logging::say;
use crate::sys;

const ID: u16 = 1;
const READ_SIZE: usize = 32 * 1024;
/// The least that a worker asks for in a read.
const ONE_READ: usize = 8 * 1024;

/// A connection to an application.
pub(super) enum Link {
    Unix(UnixStream),
    Tcp(TcpStream),
}

impl Link {
    pub(super) fn unix(socket: Socket) -> io::Result<Self> {
        UnixStream::from_std(socket.into()).map(Self::Unix)
    }

    pub(super) fn any(socket: Socket) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        if socket.local_addr()?.is_unix() {
            return Self::unix(socket);
        }
        TcpStream::from_std(socket.into()).map(Self::Tcp)
    }

    fn socket(&self) -> SockRef<'_> {
        match self {
            Self::Unix(stream) => stream.into(),
            Self::Tcp(stream) => stream.into(),
        }
    }

    fn send(&self, bytes: &[u8]) -> io::Result<usize> {
        self.socket().send_with_flags(bytes, MSG_NOSIGNAL)
    }

    /// Calls `attempt` each time the socket is ready, until it would not block.
    async fn when(&self, ready: Interest, attempt: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
        match self {
            Self::Unix(stream) => stream.async_io(ready, attempt).await,
            Self::Tcp(stream) => stream.async_io(ready, attempt).await,
        }
    }
}

/// A request that is ready to be sent.
pub(super) struct Outgoing {
    codec: Connection,
    output: BytesMut,
    /// What is not in `output` yet.
    upload: Option<Spool>,
}

impl Outgoing {
    pub(super) fn new(params: Vec<(String, Vec<u8>)>, upload: Spool, keep: bool) -> io::Result<Self> {
        let (mut codec, mut output) = (Connection::new(), BytesMut::with_capacity(2048));
        codec.begin_request(ID, Role::Responder, keep, params, &mut output).map_err(io::Error::other)?;
        let mut request = Self { codec, output, upload: Some(upload) };
        request.refill()?;
        Ok(request)
    }

    /// Whether a worker that reads any of it reads all of it.
    pub(super) fn is_small(&self) -> bool {
        self.upload.is_none() && self.output.len() <= ONE_READ
    }

    /// Sends a small request on a kept Unix connection, and waits for the pool to react. Returns false
    /// if the connection was closed with the request unread, so that it is safe to send it again.
    pub(super) async fn offer(&mut self, link: &Link) -> bool {
        let Ok(count) = link.send(&self.output) else { return false };
        let peek = || link.socket().peek(&mut [MaybeUninit::uninit()]);
        let is_unread = count == self.output.len()
            && match link.when(Interest::READABLE, peek).await {
                Ok(0) => sys::socket::is_unread(&link.socket()),
                Ok(_) => false,
                Err(error) => error.kind() == ErrorKind::ConnectionReset,
            };
        if !is_unread {
            self.output.advance(count);
        }
        !is_unread
    }

    fn refill(&mut self) -> io::Result<()> {
        let Some(upload) = &mut self.upload else { return Ok(()) };
        if let Some(data) = upload.take()? {
            self.codec.send_input(ID, Stream::Stdin, &data, &mut self.output).map_err(io::Error::other)?;
        }
        if upload.len() == 0 {
            self.upload = None;
            self.codec.end_input(ID, Stream::Stdin, &mut self.output).map_err(io::Error::other)?;
        }
        Ok(())
    }
}

/// What the application has sent.
pub(super) enum Piece {
    Output(Bytes),
    End(ProtocolStatus),
}

/// Dropping it closes the connection, which aborts the request.
pub(super) struct Exchange {
    link: Link,
    request: Outgoing,
    input: BytesMut,
    /// The application stopped reading. It may have answered all the same.
    is_refused: bool,
}

impl Exchange {
    pub(super) fn new(link: Link, request: Outgoing) -> Self {
        Self { link, request, input: BytesMut::new(), is_refused: false }
    }

    /// The next piece, if it has been read already.
    pub(super) fn at_hand(&mut self) -> io::Result<Option<Piece>> {
        loop {
            match self.request.codec.next_event(&mut self.input).map_err(io::Error::other)? {
                Some(Event::Stdout { data, .. }) => return Ok(Some(Piece::Output(data))),
                Some(Event::End { protocol_status, .. }) => return Ok(Some(Piece::End(protocol_status))),
                Some(Event::Stderr { data, .. }) => {
                    for line in String::from_utf8_lossy(&data).lines().filter(|line| !line.is_empty()) {
                        say!(Warn, "the application says: {line:.4000}");
                    }
                }
                Some(_) => {}
                None => return Ok(None),
            }
        }
    }

    /// Waits for the next piece, and sends the body meanwhile: an application may answer as it reads.
    /// Nothing is lost if the future is dropped.
    pub(super) async fn next(&mut self) -> io::Result<Piece> {
        loop {
            // A fast application must not keep the other clients waiting.
            tokio::task::consume_budget().await;
            if let Some(piece) = self.at_hand()? {
                return Ok(piece);
            }
            if self.request.output.is_empty() {
                self.request.refill()?;
            }
            self.input.reserve(READ_SIZE);
            let Self { link, request, input, is_refused } = self;
            let has_more = !request.output.is_empty() && !*is_refused;
            tokio::select! {
                read = link.when(Interest::READABLE, || sys::socket::receive(&link.socket(), input)) => {
                    if read? == 0 {
                        return Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed"));
                    }
                }
                sent = link.when(Interest::WRITABLE, || link.send(&request.output)), if has_more => {
                    match sent {
                        Ok(count) => request.output.advance(count),
                        Err(_) => *is_refused = true,
                    }
                }
            }
        }
    }

    /// After the end: the connection, if nothing of this request is left on it.
    pub(super) fn into_link(self) -> Option<Link> {
        let is_clean =
            self.request.output.is_empty() && self.request.upload.is_none() && self.input.is_empty();
        is_clean.then_some(self.link)
    }
}
