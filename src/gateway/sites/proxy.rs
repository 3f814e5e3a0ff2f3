//! Passing requests to other HTTP servers.

use std::error::Error;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::{
    AUTHORIZATION, CONTENT_LENGTH, EXPECT, FORWARDED, HOST, HeaderMap, HeaderValue, LOCATION,
    TRANSFER_ENCODING,
};
use hyper::{Request, Response, StatusCode, Version};
use hyper_util::client::legacy::Client as HttpClient;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::target::{Target, encode};
use crate::gateway::fastcgi::head::drop_hop_by_hop;
use crate::gateway::spool::{self, Spool};
use crate::gateway::{Body, Client, deadline};
use crate::logging::log_at;
use crate::settings::Settings;
use crate::settings::sites::HttpServer;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// This is shorter than the keep-alive timeout of servers, so that none closes a connection under a
/// request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);
const IDLE_LIMIT: usize = 32;

/// The client for every `proxy` location, with its pool of idle connections.
pub(super) struct Proxy {
    client: HttpClient<HttpConnector, Spool>,
    settings: Settings,
}

impl Proxy {
    pub(super) fn new(settings: &Settings) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        connector.set_nodelay(true);
        let mut builder = HttpClient::builder(TokioExecutor::new());
        builder
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(IDLE_LIMIT);
        Self { client: builder.build(connector), settings: settings.clone() }
    }

    /// Sends `target` to `server`, whose path, if it has one, stands for the first `length` bytes.
    pub(super) async fn pass(
        &self,
        request: Request<Incoming>,
        client: &Client,
        user: Option<&[u8]>,
        server: &HttpServer,
        target: &Target,
        length: usize,
    ) -> Result<Response<Body>, StatusCode> {
        let (mut head, upload) = request.into_parts();
        let upload = spool::read_upload(upload, &self.settings).await?;
        let label = format!("{} {:.200}: the server at {}", head.method, head.uri.path(), server.authority);
        let path = server.path.as_ref().map_or_else(|| target.uri(), |path| target.uri_with(path, length));
        head.uri = format!("http://{}{path}", server.authority).parse().or(Err(StatusCode::URI_TOO_LONG))?;
        head.version = Version::HTTP_11;
        head.extensions.clear();
        set_forwarding_headers(&mut head.headers, upload.len(), client, user);

        let limit = self.settings.read_timeout;
        let mut response =
            match deadline::timeout(limit, self.client.request(Request::from_parts(head, upload))).await {
                Some(Ok(response)) if !response.status().is_informational() => response,
                Some(Ok(response)) => {
                    log_at!(Warn, "{label} answered {}, which nobody asked for", response.status());
                    return Err(StatusCode::BAD_GATEWAY);
                }
                Some(Err(error)) => {
                    let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
                    log_at!(Warn, "{label} gave no answer: {}", causes.last().unwrap_or(&error));
                    return Err(StatusCode::BAD_GATEWAY);
                }
                None => {
                    log_at!(Warn, "{label} gave no answer within the read-timeout of {limit:?}");
                    return Err(StatusCode::GATEWAY_TIMEOUT);
                }
            };
        *response.version_mut() = Version::default();
        let headers = response.headers_mut();
        if headers.contains_key(TRANSFER_ENCODING) {
            headers.remove(CONTENT_LENGTH);
        }
        drop_hop_by_hop(headers);
        if let Some(url) =
            headers.get(LOCATION).and_then(|url| rewrite_location(url, server, &target.path[..length]))
        {
            headers.insert(LOCATION, url);
        }
        Ok(response.map(|body| spool::read_ahead(body, &self.settings)))
    }
}

/// Sets the headers that identify the client, in place of any that the client has sent itself.
fn set_forwarding_headers(headers: &mut HeaderMap, length: u64, client: &Client, user: Option<&[u8]>) {
    let has_body =
        length > 0 || headers.contains_key(CONTENT_LENGTH) || headers.contains_key(TRANSFER_ENCODING);
    let host = headers.get(HOST).cloned();
    drop_hop_by_hop(headers);
    // CGI-like servers read `X_Real_IP` as `X-Real-IP`.
    let is_forged = |name: &str| {
        let name = name.replace(['_', '.'], "-");
        name.starts_with("x-forwarded-") || ["x-real-ip", "remote-user", "proxy"].contains(&name.as_str())
    };
    let forged: Vec<_> = headers.keys().filter(|name| is_forged(name.as_str())).cloned().collect();
    for name in forged.into_iter().chain([FORWARDED, EXPECT]).chain(user.map(|_| AUTHORIZATION)) {
        headers.remove(name);
    }
    // HTTP/2 sends each cookie by itself, which HTTP/1.1 does not allow.
    let cookies: Vec<_> = headers.get_all("cookie").iter().map(HeaderValue::as_bytes).collect();
    let cookies = (cookies.len() > 1).then(|| cookies.join(&b"; "[..]));
    let (address, length) = (client.remote.ip().to_string(), length.to_string());
    let host = host.as_ref().map(HeaderValue::as_bytes);
    for (name, value) in [
        ("host", host),
        ("cookie", cookies.as_deref()),
        ("content-length", has_body.then_some(length.as_bytes())),
        ("x-forwarded-for", Some(address.as_bytes())),
        ("x-forwarded-host", host),
        ("x-forwarded-proto", Some(if client.is_tls { b"https" } else { b"http" })),
        ("x-forwarded-user", user),
    ] {
        if let Some(Ok(value)) = value.map(HeaderValue::from_bytes) {
            let _ = headers.try_insert(name, value);
        }
    }
}

/// Our own path for a URL that `server` has given for itself.
fn rewrite_location(url: &HeaderValue, server: &HttpServer, prefix: &[u8]) -> Option<HeaderValue> {
    let url = url.to_str().ok()?;
    let path = url.strip_prefix(&format!("http://{}", server.authority)).unwrap_or(url);
    let (theirs, ours) = match &server.path {
        Some(theirs) => (theirs.trim_end_matches('/'), encode(prefix)),
        None => ("", String::new()),
    };
    let is_path = |text: &&str| text.starts_with('/') && !text[1..].starts_with(['/', '\\']);
    format!("{ours}{}", path.strip_prefix(theirs).filter(is_path)?).parse().ok()
}
