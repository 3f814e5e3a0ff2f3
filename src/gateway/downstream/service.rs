//! The handling that every request gets, whatever its destination.

use std::net::IpAddr;
use std::rc::Rc;

use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::header::{CONNECTION, CONTENT_LENGTH, HeaderValue};
use hyper::{Method, Response, StatusCode, Uri};

use super::access_log::AccessEntry;
use super::in_flight::{PendingResponse, TrackedBody};
use super::timeouts::{ConnectionState, LINGER_LIMIT};
use super::{forwarded, validate};
use crate::child::ChildContext;
use crate::clock::MonoTime;
use crate::gateway::request::CLIENT_CLOSED_REQUEST;
use crate::gateway::sites::Sites;
use crate::gateway::{Body, Client, Request, Upstream, body, deadline, page};
use crate::status::server::Page;

/// Responds to the requests of every connection: validates each, hands it to the backend, and logs it.
pub(crate) struct Service {
    pub(crate) context: &'static ChildContext,
    pub(crate) backend: Backend,
}

pub(crate) enum Backend {
    Sites { sites: Box<Sites>, pool: Upstream },
    Status,
}

impl Service {
    /// Starts on a request that `peer` has sent on `connection`.
    pub(super) fn call(
        self: Rc<Self>,
        request: hyper::Request<Incoming>,
        peer: Client,
        connection: &Rc<ConnectionState>,
    ) -> PendingResponse {
        let (head, upload) = request.into_parts();
        let client = forwarded::client(peer, &head.headers, &self.context.settings.trusted_proxy);
        let mut tracked = TrackedBody::new(connection.clone(), head.version);
        let target = head.uri.path_and_query().map_or("", |target| target.as_str());
        tracked.access_entry =
            self.entry(client.remote.ip(), head.method.as_str().as_bytes(), target.as_bytes());
        let disconnect = tracked.disconnect();
        let mut request = Request { head, upload: Some(upload), client, disconnect: disconnect.clone() };
        PendingResponse::new(connection, disconnect, async move {
            let mut response =
                match (validate::validate(&mut request.head, &self.context.settings), &self.backend) {
                    (Err(status), _) => page(status),
                    (Ok(()), Backend::Sites { sites, pool }) => sites.respond(&mut request, pool).await,
                    (Ok(()), Backend::Status) => self.status(&request.head.uri),
                };
            finish(&mut response, &mut request, &tracked.connection);
            tracked.attach(response)
        })
    }

    /// Logs a request that was refused before it could be parsed. `line` is what came first, if it is known.
    pub(super) fn log_refusal(&self, peer: IpAddr, line: &[u8], status: StatusCode) {
        let (method, rest) = line.split_at(line.iter().position(|&byte| byte == b' ').unwrap_or(line.len()));
        let end = rest.windows(6).rposition(|window| window == b" HTTP/").unwrap_or(rest.len());
        if let Some(entry) = self.entry(peer, method, rest[..end].trim_ascii()) {
            AccessEntry { status, ..*entry }.write(0);
        }
    }

    fn entry(&self, client: IpAddr, method: &[u8], uri: &[u8]) -> Option<Box<AccessEntry>> {
        let is_logged =
            self.context.settings.access_log.is_some() && matches!(self.backend, Backend::Sites { .. });
        is_logged.then(|| {
            let (logs, status, started) = (&self.context.shared.logs, CLIENT_CLOSED_REQUEST, MonoTime::now());
            Box::new(AccessEntry { logs, client, method: method.into(), uri: uri.into(), status, started })
        })
    }

    fn status(&self, uri: &Uri) -> Response<Body> {
        let found = Page::find(&[uri.path()], uri.query().unwrap_or_default(), self.context);
        let mut response = Response::builder().status(found.status);
        for (name, value) in found.headers() {
            response = response.header(name, value);
        }
        response.body(body::full(found.body)).unwrap_or_else(|_| page(StatusCode::INTERNAL_SERVER_ERROR))
    }
}

/// Fits a response to its request and its connection.
fn finish(response: &mut Response<Body>, request: &mut Request, connection: &ConnectionState) {
    if request.disconnect.has_happened() {
        *response = Response::default();
        *response.status_mut() = CLIENT_CLOSED_REQUEST;
    }
    if request.head.method == Method::HEAD {
        let body = std::mem::take(response.body_mut());
        if let Some(length @ 1..) = body.size_hint().exact() {
            response.headers_mut().entry(CONTENT_LENGTH).or_insert(length.into());
        }
    }
    if !connection.is_http2() {
        if connection.should_close() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
    } else if let Some(upload) = request.upload.take_if(|upload| !upload.is_end_stream()) {
        tokio::task::spawn_local(discard(upload));
    }
}

/// Dropping an unfinished HTTP/2 upload resets its stream, and curl 7 then reports that and not the response.
async fn discard(mut upload: Incoming) {
    deadline::timeout(LINGER_LIMIT, async { while let Some(Ok(_)) = upload.frame().await {} }).await;
}
