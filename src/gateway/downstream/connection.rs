//! One client's connection, from the handshake to the close.

use std::cell::RefCell;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use hyper::Version;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use hyper_util::server::conn::auto::Builder;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until};
use tokio_rustls::TlsAcceptor;

use super::service::Service;
use super::timeouts::{ConnectionTimers, TimedStream, TrackedBody, Wait};
use crate::gateway::phase::Phase;
use crate::gateway::{Client, deadline};
use crate::logging::log_at;

/// The range of the limit on a request's head. hyper takes no less, and nobody needs more.
const HEADER_LIMITS: (u64, u64) = (8 << 10, 16 << 20);
const MAX_HEADERS: usize = 256;
const MAX_STREAMS: u32 = 128;
/// How much of a response an HTTP/2 stream queues, beside its spool.
const STREAM_BUFFER: usize = 64 * 1024;
/// How long input is discarded after the last response.
const LINGER_TIMEOUT: Duration = Duration::from_secs(2);
const NEEDS_TLS: &[u8] = b"HTTP/1.1 400 Bad Request\r\ncontent-type: text/plain\r\nconnection: close\r\n\r\n\
    This port speaks HTTPS. Start the URL with https://\n";

#[derive(Clone, Copy)]
struct LocalExecutor;

impl<F: Future + 'static> hyper::rt::Executor<F> for LocalExecutor {
    fn execute(&self, future: F) {
        tokio::task::spawn_local(future);
    }
}

/// Serves a connection, over TLS if there is an acceptor.
pub(crate) async fn serve(
    mut stream: TcpStream,
    remote: SocketAddr,
    tls: Option<TlsAcceptor>,
    service: Rc<Service>,
) {
    let Ok(local) = stream.local_addr() else { return };
    // A dual-stack socket shows IPv4 addresses as `::ffff:a.b.c.d`.
    let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    let client = Client { remote: canonical(remote), local: canonical(local), is_tls: tls.is_some() };
    let timers = ConnectionTimers::new(&service.context.settings);
    if tls.is_some() {
        let mut first = [0];
        tokio::select! {
            biased;
            _ = stream.peek(&mut first) => {}
            _ = wait_for_timeout(&timers, || false) => return,
        }
        // A method starts with a capital, and no TLS record does.
        if first[0].is_ascii_uppercase() {
            deadline::timeout(LINGER_TIMEOUT, stream.write_all(NEEDS_TLS)).await;
            return lingering_close(stream).await;
        }
    }
    let stream = Rc::new(RefCell::new(stream));
    let socket = TimedStream { stream: stream.clone(), timers: timers.clone() };
    let has_ended = match tls {
        None => serve_requests(socket, client, &timers, service).await,
        Some(tls) => {
            let handshake = tokio::select! {
                biased;
                handshake = Box::pin(tls.accept(socket)) => handshake,
                _ = wait_for_timeout(&timers, || false) => return,
            };
            match handshake {
                Ok(socket) => Box::pin(serve_requests(socket, client, &timers, service)).await,
                Err(error) => return log_at!(Debug, "no TLS handshake with {}: {error}", client.remote),
            }
        }
    };
    let Some(stream) = Rc::into_inner(stream).map(RefCell::into_inner) else { return };
    let is_cut_short = timers.is_broken.get() || !has_ended && timers.is_blocked();
    if is_cut_short && timers.version.get() == Some(Version::HTTP_10) {
        // In HTTP/1.0 a plain close marks a complete response, so reset the connection.
        let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
    } else if has_ended && (timers.is_http2() || timers.closing_since.get().is_none()) {
        lingering_close(stream).await;
    }
}

/// Closing with input unread would reset the connection, and the client might lose the response.
async fn lingering_close(mut stream: TcpStream) {
    let _ = stream.shutdown().await;
    deadline::timeout(LINGER_TIMEOUT, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}

/// Serves requests until the connection ends. Returns false if the client timed out.
async fn serve_requests(
    socket: impl AsyncRead + AsyncWrite + Unpin + 'static,
    client: Client,
    timers: &Rc<ConnectionTimers>,
    service: Rc<Service>,
) -> bool {
    let shared = timers.clone();
    let handler = service_fn(move |request: hyper::Request<_>| {
        let (service, timers) = (service.clone(), shared.clone());
        let tracked = TrackedBody::new(timers.clone(), request.version());
        Box::pin(async move { Ok::<_, Infallible>(service.respond(request, client, tracked, &timers).await) })
    });
    let head_limit = timers.settings.http_max_header.0.clamp(HEADER_LIMITS.0, HEADER_LIMITS.1);
    let mut builder = Builder::new(LocalExecutor);
    builder.http1().max_buf_size(head_limit as usize).max_headers(MAX_HEADERS).header_read_timeout(None);
    builder.http2().max_header_list_size(head_limit as u32).max_concurrent_streams(MAX_STREAMS);
    builder.http2().max_send_buf_size(STREAM_BUFFER);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), handler));
    // HTTP/1 says `Connection: close` in a response instead.
    let owes_goaway = || timers.is_http2() && timers.should_close() && timers.closing_since.get().is_none();
    loop {
        tokio::select! {
            biased;
            outcome = connection.as_mut() => {
                if let Err(error) = outcome {
                    log_at!(Debug, "the connection from {} ended: {error}", client.remote);
                }
                return true;
            }
            wait = wait_for_timeout(timers, owes_goaway) => {
                if let Some(Wait::Client(_)) = wait {
                    log_at!(Debug, "dropped the connection from {}: it has stalled", client.remote);
                    return false;
                }
                timers.closing_since.set(Some(Instant::now()));
                connection.as_mut().graceful_shutdown();
            }
        }
    }
}

/// Returns the wait whose time is up, or `None` as soon as `is_cancelled` holds.
async fn wait_for_timeout(timers: &ConnectionTimers, is_cancelled: impl Fn() -> bool) -> Option<Wait> {
    let mut phases = Phase::watch();
    while !is_cancelled() {
        let (now, wait) = (Instant::now(), timers.wait());
        let deadline = wait.check_at();
        if deadline <= now {
            return Some(wait);
        }
        timers.next_check.set(deadline);
        tokio::select! {
            () = sleep_until(deadline) => {}
            () = timers.changed.notified() => {}
            _ = phases.changed() => {}
        }
    }
    None
}
