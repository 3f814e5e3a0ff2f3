//! A request on its way through the gateway, and what becomes of it when its client disconnects.

use std::cell::Cell;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, TRANSFER_ENCODING};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};

/// The status in the log if the client disconnects before there is a response, as in nginx.
pub(crate) const CLIENT_CLOSED_REQUEST: StatusCode = match StatusCode::from_u16(499) {
    Ok(status) => status,
    Err(_) => unreachable!(),
};

/// Who has sent a request, and to which address.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Client {
    /// The connection's peer, or the client that a trusted proxy names.
    pub(crate) remote: SocketAddr,
    pub(crate) local: SocketAddr,
    pub(crate) is_tls: bool,
}

pub(crate) struct Request {
    pub(crate) head: Parts,
    /// What has not been read of the body.
    pub(crate) upload: Option<Incoming>,
    pub(crate) client: Client,
    pub(crate) disconnect: Disconnect,
}

impl Request {
    /// Makes it a GET or HEAD with no body, as the request for what an application has redirected to.
    pub(crate) fn make_retrieval(&mut self) {
        if self.head.method != Method::HEAD {
            self.head.method = Method::GET;
        }
        self.upload = None;
        for name in [CONTENT_LENGTH, CONTENT_TYPE, CONTENT_ENCODING, TRANSFER_ENCODING, EXPECT] {
            self.head.headers.remove(name);
        }
    }
}

/// Whether a request's client can no longer receive the response.
#[derive(Clone, Default)]
pub(crate) struct Disconnect(Rc<Cell<bool>>);

impl Disconnect {
    /// The caller must poll the request's future afterwards.
    pub(crate) fn set(&self) {
        self.0.set(true);
    }

    pub(crate) fn has_happened(&self) -> bool {
        self.0.get()
    }

    /// This registers no waker, so it works only inside the request's own future.
    pub(crate) async fn wait(&self) {
        poll_fn(|_| if self.has_happened() { Poll::Ready(()) } else { Poll::Pending }).await;
    }
}

/// How long an application may work for a client that has disconnected. Clients such as WordPress's cron send
/// a request for its effect and disconnect at once, and a safe method is not meant to have one.
pub(crate) fn grace_period(method: &Method) -> Duration {
    Duration::from_secs(if method.is_safe() { 1 } else { 60 })
}
