//! The handling that every request gets, whatever its destination.

use hyper::body::{Body as _, Incoming};
use hyper::header::{CONNECTION, CONTENT_LENGTH, HOST, HeaderValue};
use hyper::http::uri::Authority;
use hyper::{Method, Request, Response, StatusCode, Version};

use super::access_log::{AccessEntry, CLIENT_CLOSED_REQUEST};
use super::timeouts::{ConnectionTimers, TrackedBody};
use crate::child::ChildContext;
use crate::clock::MonoTime;
use crate::gateway::sites::Sites;
use crate::gateway::{Body, Client, Upstream, body, page};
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
    pub(crate) async fn respond(
        &self,
        mut request: Request<Incoming>,
        client: Client,
        mut tracked: TrackedBody,
        timers: &ConnectionTimers,
    ) -> Response<TrackedBody> {
        let is_head = request.method() == Method::HEAD;
        if self.context.settings.access_log.is_some() && matches!(self.backend, Backend::Sites { .. }) {
            tracked.access_entry = Some(AccessEntry {
                logs: &self.context.shared.logs,
                client: client.remote.ip(),
                method: request.method().clone(),
                uri: request.uri().clone(),
                status: CLIENT_CLOSED_REQUEST,
                started: MonoTime::now(),
            });
        }
        let mut response = match (validate(&mut request), &self.backend) {
            (Err(status), _) => page(status),
            (Ok(()), Backend::Sites { sites, pool }) => sites.respond(request, &client, pool).await,
            (Ok(()), Backend::Status) => self.status(&request),
        };
        if is_head {
            let body = std::mem::take(response.body_mut());
            if let Some(length @ 1..) = body.size_hint().exact() {
                response.headers_mut().entry(CONTENT_LENGTH).or_insert(length.into());
            }
        }
        if timers.should_close() && !timers.is_http2() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        if let Some(entry) = &mut tracked.access_entry {
            entry.status = response.status().as_u16();
        }
        response.map(|body| {
            tracked.body = body;
            tracked
        })
    }

    fn status(&self, request: &Request<Incoming>) -> Response<Body> {
        let uri = request.uri();
        let found = Page::find(&[uri.path()], uri.query().unwrap_or_default(), self.context);
        let mut response = Response::builder().status(found.status);
        for (name, value) in found.headers() {
            response = response.header(name, value);
        }
        response.body(body::full(found.body)).unwrap_or_else(|_| page(StatusCode::INTERNAL_SERVER_ERROR))
    }
}

/// Leaves the request with a path and one valid `Host`, which only HTTP/1.0 may lack. The error is the
/// status to respond with.
fn validate(request: &mut Request<Incoming>) -> Result<(), StatusCode> {
    match (request.method(), request.uri().path()) {
        (&Method::CONNECT, _) => return Err(StatusCode::NOT_IMPLEMENTED),
        (&Method::OPTIONS, "*") => return Err(StatusCode::OK),
        (_, path) if !path.starts_with('/') => return Err(StatusCode::BAD_REQUEST),
        _ => {}
    }
    if request.headers().get_all(HOST).iter().count() > 1 {
        return Err(StatusCode::BAD_REQUEST);
    }
    if let Some(authority) = request.uri().authority() {
        let host = HeaderValue::from_str(authority.as_str()).map_err(|_| StatusCode::BAD_REQUEST)?;
        request.headers_mut().insert(HOST, host);
    }
    let is_valid = match request.headers().get(HOST).map(HeaderValue::as_bytes) {
        // Applications put the host in links and in file names.
        Some(host) => {
            host.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(byte))
                && !host.windows(2).any(|pair| pair == b"..")
                && Authority::try_from(host).is_ok_and(|named| {
                    let has_no_port = matches!(named.as_str().strip_prefix(named.host()), Some("" | ":"));
                    !named.host().is_empty() && (has_no_port || named.port().is_some())
                })
        }
        None => request.version() == Version::HTTP_10,
    };
    if is_valid { Ok(()) } else { Err(StatusCode::BAD_REQUEST) }
}
