//! From FastCGI params back to the HTTP request that they were made of.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use fcgi_pm_protocol::Params;
use fcgi_pm_protocol::cgi::HOP_BY_HOP;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version};
use percent_encoding::percent_decode;

use super::length;
use crate::logging::log_at;
use crate::worker::Request;

/// Why a request does not reach the handler.
enum Refusal {
    Method,
    Target,
    Header(String),
    TooManyHeaders,
    OutsideMount(String),
}

impl Refusal {
    fn status(&self) -> u16 {
        if matches!(self, Self::OutsideMount(_)) { 404 } else { 400 }
    }

    fn header(name: &[u8]) -> Self {
        Self::Header(String::from_utf8_lossy(name).into())
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Method => f.write_str("its method is not valid in HTTP"),
            Self::Target => f.write_str("its URI is not valid in HTTP"),
            Self::Header(name) => write!(f, "its header {name:.100} is not valid in HTTP"),
            Self::TooManyHeaders => f.write_str("it has too many headers"),
            Self::OutsideMount(mount) => write!(f, "its path is not under MOUNT_PATH ({mount:.100})"),
        }
    }
}

/// Returns the request without its body, or `None` if it is not valid in HTTP and has been refused.
pub(super) fn admit(request: &mut Request) -> Option<http::Request<()>> {
    translate(request)
        .inspect_err(|refusal| {
            log_at!(Warn, "refused {} with {}: {refusal}", request.label(), refusal.status());
            request.fail(refusal.status());
        })
        .ok()
}

/// The length of the body, if the web server knows it.
pub(super) fn declared_length(params: &Params) -> Option<u64> {
    params.get("CONTENT_LENGTH").and_then(length)
}

fn translate(request: &Request) -> Result<http::Request<()>, Refusal> {
    let params = request.params();
    let method = params.get("REQUEST_METHOD").unwrap_or(b"GET");
    let mut head = http::Request::new(());
    *head.method_mut() = Method::from_bytes(method).map_err(|_| Refusal::Method)?;
    *head.uri_mut() = uri(request)?;
    *head.version_mut() = version(params);
    *head.headers_mut() = headers(params, head.method())?;
    head.extensions_mut().insert(params.clone());
    if let Some(address) = client_address(params) {
        head.extensions_mut().insert(address);
    }
    Ok(head)
}

/// `SCRIPT_NAME` cannot say where an application is mounted: depending on the web server it is the
/// prefix, the whole path or its first segment. So only `MOUNT_PATH` takes anything off.
fn uri(request: &Request) -> Result<Uri, Refusal> {
    let path = request.path();
    if !path.starts_with(b"/") && *path != *b"*" {
        return Err(Refusal::Target);
    }
    let mount = request.param("MOUNT_PATH").unwrap_or_default();
    let outside = || Refusal::OutsideMount(String::from_utf8_lossy(mount).into());
    let mut target = strip_mount(mount, &path).ok_or_else(outside)?.to_vec();
    let sent = request.param("REQUEST_URI").unwrap_or_default();
    match (sent.iter().position(|&byte| byte == b'?'), request.query()) {
        (Some(mark), _) => target.extend(&sent[mark..]),
        (None, b"") => {}
        (None, query) => target.extend(b"?".iter().chain(query)),
    }
    // Read as a whole URI, `//a/b` could name a host.
    PathAndQuery::try_from(target).map(Uri::from).map_err(|_| Refusal::Target)
}

/// What is left of an encoded `path` after the segments of `mount`.
fn strip_mount<'a>(mount: &[u8], mut path: &'a [u8]) -> Option<&'a [u8]> {
    let is_slash = |byte: &u8| *byte == b'/';
    for wanted in mount.split(is_slash).filter(|segment| !segment.is_empty()) {
        let rest = path.strip_prefix(b"/")?;
        let (segment, rest) = rest.split_at(rest.iter().position(is_slash).unwrap_or(rest.len()));
        path = percent_decode(segment).eq(percent_decode(wanted)).then_some(rest)?;
    }
    Some(if path.is_empty() { b"/" } else { path })
}

fn version(params: &Params) -> Version {
    match params.get("SERVER_PROTOCOL").unwrap_or_default() {
        b"HTTP/0.9" => Version::HTTP_09,
        b"HTTP/1.0" => Version::HTTP_10,
        b"HTTP/2" | b"HTTP/2.0" => Version::HTTP_2,
        b"HTTP/3" | b"HTTP/3.0" => Version::HTTP_3,
        _ => Version::HTTP_11,
    }
}

fn headers(params: &Params, method: &Method) -> Result<HeaderMap, Refusal> {
    let mut headers = HeaderMap::new();
    let mut add = |name: HeaderName, value: &[u8]| {
        let value = HeaderValue::from_bytes(value).map_err(|_| Refusal::header(name.as_ref()))?;
        headers.try_append(name, value).map(drop).map_err(|_| Refusal::TooManyHeaders)
    };
    for (param, value) in params.iter() {
        let Some(name) = param.strip_prefix(b"HTTP_") else { continue };
        let name: Vec<u8> = name.iter().map(|&byte| if byte == b'_' { b'-' } else { byte }).collect();
        let name = HeaderName::from_bytes(&name).map_err(|_| Refusal::header(&name))?;
        // `fastcgi_param HTTP_PROXY ""` is how nginx takes that header away.
        let is_removed = name == "proxy" && params.get(param) == Some(b"");
        // What `Connection` names stays, or a client could remove a header that the web server added.
        let is_left_out = is_removed || HOP_BY_HOP.contains(&name.as_str());
        if !is_left_out && ![HOST, CONTENT_TYPE, CONTENT_LENGTH].contains(&name) {
            add(name, value)?;
        }
    }
    if let Some(host) = host(params) {
        add(HOST, &host)?;
    }
    if let Some(kind) = non_empty(params, "CONTENT_TYPE").or_else(|| non_empty(params, "HTTP_CONTENT_TYPE")) {
        add(CONTENT_TYPE, kind)?;
    }
    // Most web servers give a request without a body the length 0.
    let is_placeholder = |&length: &u64| length == 0 && matches!(*method, Method::GET | Method::HEAD);
    if let Some(length) = declared_length(params).filter(|length| !is_placeholder(length)) {
        add(CONTENT_LENGTH, length.to_string().as_bytes())?;
    }
    Ok(headers)
}

/// The client's `Host`, or else the web server's own name.
fn host(params: &Params) -> Option<Vec<u8>> {
    if let Some(host) = non_empty(params, "HTTP_HOST") {
        return Some(host.into());
    }
    let name = non_empty(params, "SERVER_NAME")?;
    // HAProxy's name has the port in it.
    let has_port = name.contains(&b':') && !name.ends_with(b"]");
    Some(match non_empty(params, "SERVER_PORT") {
        Some(port) if !has_port && port != b"80" && port != b"443" => [name, b":", port].concat(),
        _ => name.into(),
    })
}

fn client_address(params: &Params) -> Option<SocketAddr> {
    let text = |name| str::from_utf8(params.get(name)?).ok();
    let address: IpAddr = text("REMOTE_ADDR")?.trim_matches(['[', ']']).split('%').next()?.parse().ok()?;
    Some((address, text("REMOTE_PORT").and_then(|port| port.parse().ok()).unwrap_or(0)).into())
}

fn non_empty<'a>(params: &'a Params, name: &str) -> Option<&'a [u8]> {
    params.get(name).filter(|value| !value.is_empty())
}
