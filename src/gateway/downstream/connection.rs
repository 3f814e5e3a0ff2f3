//! One client's connection, from the handshake to the close.

use std::cell::RefCell;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use hyper::service::service_fn;
use hyper::{StatusCode, Version};
use hyper_util::rt::TokioIo;
use hyper_util::server::conn::auto::Builder;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tokio_rustls::TlsAcceptor;

use super::service::Service;
use super::stream::{ClientSocket, HttpStream};
use super::timeouts::{ConnectionState, LINGER_LIMIT, MAX_STREAMS, SHORT_TIMEOUT, Wait};
use super::validate::{MAX_HEADERS, head_limit};
use crate::gateway::phase::Phase;
use crate::gateway::{Client, deadline};
use crate::logging::log_at;

/// How much of a response an HTTP/2 stream queues, beside its spool.
const STREAM_BUFFER: usize = 64 * 1024;
const NEEDS_TLS: &[u8] = b"HTTP/1.1 400 Bad Request\r\ncontent-type: text/plain\r\nconnection: close\r\n\r\n\
    This port speaks HTTPS. Start the URL with https://\n";

/// Runs each HTTP/2 stream in a task, and resets it by ending that task if it stalls.
#[derive(Clone)]
struct StreamExecutor(Rc<ConnectionState>);

impl<F: Future + 'static> hyper::rt::Executor<F> for StreamExecutor {
    fn execute(&self, stream: F) {
        // hyper calls this right after it has given the stream's request to the service.
        let (queue, state) = (self.0.newest_queue.take(), self.0.clone());
        tokio::task::spawn_local(async move {
            let Some(queue) = queue else { return drop(stream.await) };
            tokio::select! {
                biased;
                _ = stream => {}
                () = queue.stalled(&state) => {}
            }
        });
    }
}

struct Connection {
    stream: Rc<RefCell<TcpStream>>,
    state: Rc<ConnectionState>,
    peer: Client,
    service: Rc<Service>,
}

/// Serves a connection, over TLS if there is an acceptor. It returns when all its requests have ended.
pub(crate) async fn serve(
    stream: TcpStream,
    remote: SocketAddr,
    tls: Option<TlsAcceptor>,
    service: Rc<Service>,
) {
    let Ok(local) = stream.local_addr() else { return };
    // A dual-stack socket shows IPv4 addresses as `::ffff:a.b.c.d`.
    let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    let peer = Client { remote: canonical(remote), local: canonical(local), is_tls: tls.is_some() };
    let state = ConnectionState::new(&service.context.settings);
    if tls.is_some() {
        let mut first = [0; 256];
        let Some(Ok(count)) = until_quiet(&state, stream.peek(&mut first)).await else { return };
        // A method starts with a capital, and no TLS record does.
        if first[0].is_ascii_uppercase() {
            service.log_refusal(peer.remote.ip(), first_line(&first[..count]), StatusCode::BAD_REQUEST);
            let _ = stream.try_write(NEEDS_TLS);
            return lingering_close(stream, &state).await;
        }
    }
    let connection =
        Connection { stream: Rc::new(RefCell::new(stream)), state: state.clone(), peer, service };
    let socket = ClientSocket { stream: connection.stream.clone(), state: state.clone() };
    let has_ended = match tls {
        None => connection.serve_requests(socket).await,
        Some(tls) => match until_quiet(&state, Box::pin(tls.accept(socket))).await {
            Some(Ok(socket)) => Box::pin(connection.serve_requests(socket)).await,
            Some(Err(error)) => return log_at!(Debug, "no TLS handshake with {}: {error}", peer.remote),
            None => return,
        },
    };
    connection.close(has_ended).await;
    state.disconnect.set();
    while state.in_flight.get() > 0 {
        state.changed.notified().await;
    }
}

impl Connection {
    /// Serves requests until the connection ends. Returns false if the client timed out.
    async fn serve_requests(&self, socket: impl AsyncRead + AsyncWrite + Unpin + 'static) -> bool {
        let Self { stream, state, peer, service } = self;
        let handler = service_fn(|request| service.clone().call(request, *peer, state));
        let head_limit = head_limit(state.settings);
        let mut builder = Builder::new(StreamExecutor(state.clone()));
        builder.http1().max_buf_size(head_limit).max_headers(MAX_HEADERS).header_read_timeout(None);
        builder.http1().half_close(true);
        // Below this, a head that is too large gets a 431 that is logged, and the connection goes on.
        builder.http2().max_header_list_size(4 * head_limit as u32);
        builder.http2().max_concurrent_streams(MAX_STREAMS).max_send_buf_size(STREAM_BUFFER);
        let io = TokioIo::new(HttpStream::new(socket, state.clone()));
        let mut connection = pin!(builder.serve_connection(io, handler));
        let mut phases = Phase::watch();
        loop {
            let (now, wait) = (Instant::now(), state.wait());
            let is_due = wait.check_at(now) <= now;
            if is_due && matches!(wait, Wait::Reader(_) | Wait::Client(_)) {
                log_at!(Debug, "dropped the connection from {}: it has stalled", peer.remote);
                return false;
            }
            // HTTP/1 says `Connection: close` in a response instead. A client that has closed its socket
            // responds to the GOAWAY with a reset.
            let owes_goaway = state.is_http2() && (state.should_close() || state.is_half_closed.get());
            if (is_due || owes_goaway) && state.closing_since.get().is_none() {
                state.closing_since.set(Some(now));
                connection.as_mut().graceful_shutdown();
                continue;
            }
            state.next_check.set(wait.check_at(now));
            tokio::select! {
                biased;
                outcome = connection.as_mut() => {
                    if let Err(error) = outcome {
                        self.log_error(&*error);
                    }
                    return true;
                }
                is_time = when_woken(next_check(state, &mut phases)) => {
                    if is_time {
                        state.check_socket(&stream.borrow());
                    }
                }
            }
        }
    }

    /// hyper itself responds to a head that it cannot parse, and then fails.
    fn log_error(&self, error: &(dyn std::error::Error + 'static)) {
        let remote = self.peer.remote;
        let refusal =
            error.downcast_ref::<hyper::Error>().filter(|it| it.is_parse() && !it.is_parse_version_h2());
        let Some(refusal) = refusal else {
            return log_at!(Debug, "the connection from {remote} ended: {error}");
        };
        let (reason, text) = (refusal.to_string(), self.state.request_line.borrow());
        let (status, hint) = match (refusal.is_parse_too_large(), reason.contains("URI")) {
            (true, true) => (StatusCode::URI_TOO_LONG, ""),
            (true, false) => (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "; see http-max-header"),
            (false, true) => {
                (StatusCode::BAD_REQUEST, "; characters such as \", < and > must be percent-encoded")
            }
            (false, false) => (StatusCode::BAD_REQUEST, ""),
        };
        log_at!(Info, "refused a request from {}: {reason}{hint}", remote.ip());
        self.service.log_refusal(remote.ip(), first_line(&text), status);
    }

    async fn close(self, has_ended: bool) {
        let (Some(stream), state) = (Rc::into_inner(self.stream), self.state) else { return };
        let stream = stream.into_inner();
        let is_cut_short = state.is_broken.get() || !has_ended && state.is_behind();
        if is_cut_short && state.version.get() == Some(Version::HTTP_10) {
            // In HTTP/1.0 a plain close marks a complete response, so reset the connection.
            let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
        } else if has_ended && (state.is_http2() || state.closing_since.get().is_none()) {
            lingering_close(stream, &state).await;
        }
    }
}

fn first_line(text: &[u8]) -> &[u8] {
    text.trim_ascii_start().split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default()
}

/// Input that meets a closed socket resets the connection, and the client might lose the response. So this
/// waits while the client is still uploading, and while the socket is still sending.
async fn lingering_close(mut stream: TcpStream, state: &ConnectionState) {
    let _ = stream.shutdown().await;
    let (start, mut discarded) = (Instant::now(), vec![0; 4096]);
    loop {
        let read = deadline::timeout(SHORT_TIMEOUT, stream.read(&mut discarded)).await;
        let limit = if Phase::now() == Phase::Serving { LINGER_LIMIT } else { SHORT_TIMEOUT };
        match read {
            Some(Ok(0) | Err(_)) => return,
            Some(Ok(_)) if start.elapsed() < limit => continue,
            _ => state.check_socket(&stream),
        }
        if !matches!(state.wait(), Wait::Reader(deadline) if deadline > Instant::now()) {
            return;
        }
    }
}

/// Runs a step that precedes the first request, unless the header timeout comes first.
async fn until_quiet<T>(state: &ConnectionState, step: impl Future<Output = T>) -> Option<T> {
    let (mut step, mut phases) = (pin!(step), Phase::watch());
    loop {
        let now = Instant::now();
        state.next_check.set(state.wait().check_at(now));
        tokio::select! {
            biased;
            outcome = step.as_mut() => return Some(outcome),
            _ = next_check(state, &mut phases) => {}
        }
        if state.next_check.get() <= now {
            return None;
        }
    }
}

/// Returns true at the time of the next check, or false as soon as the connection's deadline may have moved closer.
async fn next_check(state: &ConnectionState, phases: &mut watch::Receiver<Phase>) -> bool {
    tokio::select! {
        biased;
        () = sleep_until(state.next_check.get()) => true,
        () = state.changed.notified() => false,
        _ = phases.changed() => false,
    }
}

/// Polls `future` only when it has been woken itself, and not at each of its task's many other turns.
async fn when_woken<T>(future: impl Future<Output = T>) -> T {
    struct Relay {
        is_woken: AtomicBool,
        task: Waker,
    }

    impl Wake for Relay {
        fn wake(self: Arc<Self>) {
            self.is_woken.store(true, SeqCst);
            self.task.wake_by_ref();
        }
    }

    let task = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
    let relay = Arc::new(Relay { is_woken: AtomicBool::new(true), task });
    let (waker, mut future) = (Waker::from(relay.clone()), pin!(future));
    poll_fn(|_| {
        if !relay.is_woken.load(SeqCst) {
            return Poll::Pending;
        }
        relay.is_woken.store(false, SeqCst);
        future.as_mut().poll(&mut Context::from_waker(&waker))
    })
    .await
}
