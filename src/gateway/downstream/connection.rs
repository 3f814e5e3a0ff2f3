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

use super::service::Front;
use super::timeouts::{Activity, InHand, Wait, Watched};
use crate::gateway::phase::Phase;
use crate::gateway::{Client, deadline};
use crate::logging::log_at;

/// The least that hyper takes as a limit on a head, and a most that nobody needs.
const HEADER_LIMITS: (u64, u64) = (8 << 10, 16 << 20);
const MAX_HEADERS: usize = 256;
const MAX_STREAMS: u32 = 128;
/// How much of a response an HTTP/2 stream queues, beside its spool.
const STREAM_BUFFER: usize = 64 * 1024;
/// How long input is discarded after the last response.
const LINGER: Duration = Duration::from_secs(2);
const NEEDS_TLS: &[u8] = b"HTTP/1.1 400 Bad Request\r\ncontent-type: text/plain\r\nconnection: close\r\n\r\n\
    This port speaks HTTPS. Start the URL with https://\n";

#[derive(Clone, Copy)]
struct ThisThread;

impl<F: Future + 'static> hyper::rt::Executor<F> for ThisThread {
    fn execute(&self, future: F) {
        tokio::task::spawn_local(future);
    }
}

/// Serves a connection, over TLS if there is an acceptor.
pub(crate) async fn serve(
    mut stream: TcpStream,
    remote: SocketAddr,
    tls: Option<TlsAcceptor>,
    front: Rc<Front>,
) {
    let Ok(local) = stream.local_addr() else { return };
    // A dual-stack socket shows IPv4 addresses as `::ffff:a.b.c.d`.
    let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    let client = Client { remote: canonical(remote), local: canonical(local), is_tls: tls.is_some() };
    let activity = Activity::new(&front.context.settings);
    if tls.is_some() {
        let mut first = [0];
        tokio::select! {
            biased;
            _ = stream.peek(&mut first) => {}
            _ = overdue(&activity, || false) => return,
        }
        // A method starts with a capital, and no TLS record does.
        if first[0].is_ascii_uppercase() {
            deadline::timeout(LINGER, stream.write_all(NEEDS_TLS)).await;
            return close_gently(stream).await;
        }
    }
    let stream = Rc::new(RefCell::new(stream));
    let socket = Watched { stream: stream.clone(), activity: activity.clone() };
    let has_ended = match tls {
        None => converse(socket, client, &activity, front).await,
        Some(tls) => {
            let shaken = tokio::select! {
                biased;
                shaken = Box::pin(tls.accept(socket)) => shaken,
                _ = overdue(&activity, || false) => return,
            };
            match shaken {
                Ok(socket) => Box::pin(converse(socket, client, &activity, front)).await,
                Err(error) => return log_at!(Debug, "no TLS handshake with {}: {error}", client.remote),
            }
        }
    };
    let Some(stream) = Rc::into_inner(stream).map(RefCell::into_inner) else { return };
    let is_cut_short = activity.is_broken.get() || !has_ended && activity.is_blocked();
    if is_cut_short && activity.version.get() == Some(Version::HTTP_10) {
        // There a plain close is how a whole response ends.
        let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
    } else if has_ended && (activity.is_http2() || activity.farewell.get().is_none()) {
        close_gently(stream).await;
    }
}

/// Closing with input unread would reset the connection, and the client might lose the answer.
async fn close_gently(mut stream: TcpStream) {
    let _ = stream.shutdown().await;
    deadline::timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}

/// Answers requests. Returns false if the client was given up on.
async fn converse(
    socket: impl AsyncRead + AsyncWrite + Unpin + 'static,
    client: Client,
    activity: &Rc<Activity>,
    front: Rc<Front>,
) -> bool {
    let shared = activity.clone();
    let service = service_fn(move |request: hyper::Request<_>| {
        let (front, activity) = (front.clone(), shared.clone());
        let in_hand = InHand::new(activity.clone(), request.version());
        Box::pin(async move { Ok::<_, Infallible>(front.answer(request, client, in_hand, &activity).await) })
    });
    let head_limit = activity.settings.http_max_header.0.clamp(HEADER_LIMITS.0, HEADER_LIMITS.1);
    let mut builder = Builder::new(ThisThread);
    builder.http1().max_buf_size(head_limit as usize).max_headers(MAX_HEADERS).header_read_timeout(None);
    builder.http2().max_header_list_size(head_limit as u32).max_concurrent_streams(MAX_STREAMS);
    builder.http2().max_send_buf_size(STREAM_BUFFER);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), service));
    // HTTP/1 says `Connection: close` in a response instead.
    let owes_goaway = || activity.is_http2() && activity.is_spent() && activity.farewell.get().is_none();
    loop {
        tokio::select! {
            biased;
            outcome = connection.as_mut() => {
                if let Err(error) = outcome {
                    log_at!(Debug, "the connection from {} ended: {error}", client.remote);
                }
                return true;
            }
            wait = overdue(activity, owes_goaway) => {
                if let Some(Wait::Client(_)) = wait {
                    log_at!(Debug, "dropped the connection from {}: it has stalled", client.remote);
                    return false;
                }
                activity.farewell.set(Some(Instant::now()));
                connection.as_mut().graceful_shutdown();
            }
        }
    }
}

/// Returns the wait whose time is up, or `None` as soon as `is_called_off` holds.
async fn overdue(activity: &Activity, is_called_off: impl Fn() -> bool) -> Option<Wait> {
    let mut phases = Phase::watch();
    while !is_called_off() {
        let (now, wait) = (Instant::now(), activity.wait());
        let deadline = wait.look_at();
        if deadline <= now {
            return Some(wait);
        }
        activity.next_look.set(deadline);
        tokio::select! {
            () = sleep_until(deadline) => {}
            () = activity.changed.notified() => {}
            _ = phases.changed() => {}
        }
    }
    None
}
