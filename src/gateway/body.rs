//! Response bodies, and the pages that the gateway makes itself.

use std::io;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};

/// The body of any response. An error aborts the response.
pub(crate) type Body = UnsyncBoxBody<Bytes, io::Error>;

/// The extension that marks a response as the gateway's own, which a site's error page may replace.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DefaultPage;

pub(crate) fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}

/// A page that says no more than its status.
pub(crate) fn page(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(full(format!("{status}\n")));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response.extensions_mut().insert(DefaultPage);
    response
}
