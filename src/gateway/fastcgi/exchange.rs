//! One FastCGI request on one connection.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::rc::{Rc, Weak};

use bytes::{Buf, Bytes, BytesMut};
use fcgi_pm_protocol::client::{Connection, Event};
use fcgi_pm_protocol::{ProtocolStatus, Role, Stream};
use nix::libc::MSG_NOSIGNAL;
use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::params::ParamsBuffer;
use crate::gateway::spool::Spool;
use crate::logging::log_at;
use crate::sys;

const ID: u16 = 1;
const READ_SIZE: usize = 32 * 1024;
/// The least that a worker asks for in a read.
const SINGLE_READ_SIZE: usize = 8 * 1024;
/// The most that encoding adds to a param, and to the whole of a small request.
const PAIR_FRAMING: usize = 8;
const REQUEST_FRAMING: usize = 64;

/// A connection to an application.
pub(crate) struct UpstreamConnection {
    socket: Rc<AsyncFd<Socket>>,
    /// What has been read and not decoded.
    input: BytesMut,
}

/// A view of the connection that a request is on, for as long as that is open.
#[derive(Default)]
pub(crate) struct Delivery(Weak<AsyncFd<Socket>>);

impl Delivery {
    /// Whether the application has read the request, which may first wait in a queue for any time.
    pub(crate) fn is_complete(&self) -> bool {
        self.0.upgrade().is_some_and(|socket| !sys::socket::has_unread_output(socket.get_ref()))
    }
}

impl UpstreamConnection {
    pub(crate) fn delivery(&self) -> Delivery {
        Delivery(Rc::downgrade(&self.socket))
    }

    /// Waits for input, and reads it. Returns 0 at the end of the stream.
    async fn receive(socket: &AsyncFd<Socket>, input: &mut BytesMut) -> io::Result<usize> {
        input.reserve(READ_SIZE);
        loop {
            let mut readiness = poll_fn(|context| socket.poll_read_ready(context)).await?;
            let Ok(outcome) = readiness.try_io(|socket| sys::socket::receive(socket.get_ref(), input)) else {
                continue;
            };
            // A read that left room in the buffer has drained the socket, so another would only fail with
            // EAGAIN.
            if input.len() < input.capacity() {
                readiness.clear_ready();
            }
            return outcome;
        }
    }
}

/// A request that is ready to be sent.
pub(crate) struct EncodedRequest {
    codec: Connection,
    output: BytesMut,
    /// What is not in `output` yet.
    upload: Option<Spool>,
    is_keep_alive: bool,
}

impl EncodedRequest {
    /// Only a small request asks for keep-alive. A large one cannot reuse a connection, so each would add
    /// one more that nothing needs.
    pub(crate) fn new(params: &ParamsBuffer, upload: Spool, allows_keep_alive: bool) -> io::Result<Self> {
        let pairs = params.size(PAIR_FRAMING);
        let is_keep_alive =
            allows_keep_alive && upload.len() + (pairs + REQUEST_FRAMING) as u64 <= SINGLE_READ_SIZE as u64;
        let (mut codec, mut output) = (Connection::new(), BytesMut::with_capacity(1000));
        codec
            .begin_request(ID, Role::Responder, is_keep_alive, params.iter(), &mut output)
            .map_err(io::Error::other)?;
        let mut request = Self { codec, output, upload: Some(upload), is_keep_alive };
        request.refill()?;
        Ok(request)
    }

    /// Whether it may go on a keep-alive connection: a worker that reads any of it reads all of it.
    pub(crate) fn fits_one_read(&self) -> bool {
        self.is_keep_alive && self.upload.is_none() && self.output.len() <= SINGLE_READ_SIZE
    }

    /// Sends a small request on a keep-alive Unix connection, and waits for the pool to react. Returns
    /// false if the request cannot have been run, so that it is safe to send it again.
    pub(crate) async fn try_send_on(
        &mut self,
        UpstreamConnection { socket, input }: &mut UpstreamConnection,
    ) -> bool {
        let is_taken = socket.get_ref().send_with_flags(&self.output, MSG_NOSIGNAL).ok()
            == Some(self.output.len())
            && match UpstreamConnection::receive(socket, input).await {
                Ok(0) => !sys::socket::was_left_unread(socket.get_ref()),
                Ok(_) => true,
                Err(error) => error.kind() != ErrorKind::ConnectionReset,
            };
        if is_taken {
            self.output.clear();
        }
        is_taken
    }

    /// Sends what it can on a new connection.
    pub(crate) fn open(&mut self, socket: Socket) -> io::Result<UpstreamConnection> {
        socket.set_nonblocking(true)?;
        self.output.advance(socket.send_with_flags(&self.output, MSG_NOSIGNAL).unwrap_or(0));
        // With an interest in writing, each of the application's reads would wake this process.
        let is_sent = self.output.is_empty() && self.upload.is_none();
        let interest = if is_sent { Interest::READABLE } else { Interest::READABLE | Interest::WRITABLE };
        Ok(UpstreamConnection {
            socket: Rc::new(sys::socket::register(socket, interest)?),
            input: BytesMut::new(),
        })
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
pub(crate) enum Received {
    Output(Bytes),
    End(ProtocolStatus),
}

/// A request in progress on its connection. Call [`next`](Self::next) until the end, and then
/// [`into_connection`](Self::into_connection). Dropping it closes the connection, which aborts the request.
pub(crate) struct Exchange {
    connection: UpstreamConnection,
    request: EncodedRequest,
    /// The application has stopped reading. It may have responded all the same.
    has_stopped_reading: bool,
}

impl Exchange {
    pub(crate) fn new(connection: UpstreamConnection, request: EncodedRequest) -> Self {
        Self { connection, request, has_stopped_reading: false }
    }

    /// The next output or the end, if that has been read already.
    pub(crate) fn next_buffered(&mut self) -> io::Result<Option<Received>> {
        loop {
            match self.request.codec.next_event(&mut self.connection.input).map_err(io::Error::other)? {
                Some(Event::Stdout { data, .. }) => return Ok(Some(Received::Output(data))),
                Some(Event::End { protocol_status, .. }) => return Ok(Some(Received::End(protocol_status))),
                Some(Event::Stderr { data, .. }) => {
                    for line in String::from_utf8_lossy(&data).lines().filter(|line| !line.is_empty()) {
                        log_at!(Warn, "the application's stderr: {line:.4000}");
                    }
                }
                Some(_) => {}
                None => return Ok(None),
            }
        }
    }

    /// Waits for output or the end, and sends the body meanwhile: an application may respond as it reads.
    /// Nothing is lost if the future is dropped.
    pub(crate) async fn next(&mut self) -> io::Result<Received> {
        loop {
            // A fast application must not keep the other clients waiting.
            tokio::task::consume_budget().await;
            if let Some(received) = self.next_buffered()? {
                return Ok(received);
            }
            if self.request.output.is_empty() {
                self.request.refill()?;
            }
            let Self { connection: UpstreamConnection { socket, input }, request, has_stopped_reading } =
                self;
            let send = |socket: &Socket| socket.send_with_flags(&request.output, MSG_NOSIGNAL);
            let has_more = !request.output.is_empty() && !*has_stopped_reading;
            tokio::select! {
                read = UpstreamConnection::receive(socket, input) => {
                    if read? == 0 {
                        return Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed"));
                    }
                }
                sent = socket.async_io(Interest::WRITABLE, send), if has_more => {
                    match sent {
                        Ok(count) => request.output.advance(count),
                        Err(_) => *has_stopped_reading = true,
                    }
                }
            }
        }
    }

    /// Gives back the connection after the end, if nothing of this request is left on it.
    pub(crate) fn into_connection(self) -> Option<UpstreamConnection> {
        let is_clean = self.request.output.is_empty()
            && self.request.upload.is_none()
            && self.connection.input.is_empty();
        (is_clean && self.request.is_keep_alive).then_some(self.connection)
    }
}
