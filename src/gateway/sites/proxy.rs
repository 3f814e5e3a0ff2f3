//! Passing requests to other HTTP servers.

use std::error::Error;
use std::time::Duration;

use hyper::header::{
    AUTHORIZATION, CONTENT_LENGTH, EXPECT, FORWARDED, HOST, HeaderMap, HeaderValue, LOCATION, REFRESH,
    TRANSFER_ENCODING,
};
use hyper::http::uri::Authority;
use hyper::{Response, StatusCode};
use hyper_util::client::legacy::Client as HttpClient;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::target::{Target, encode};
use crate::gateway::fastcgi::head::{self, drop_hop_by_hop};
use crate::gateway::request::{CLIENT_CLOSED_REQUEST, grace_period};
use crate::gateway::spool::{self, Spool};
use crate::gateway::{Body, Client, Request, deadline};
use crate::logging::log_at;
use crate::settings::Settings;
use crate::settings::sites::HttpServer;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// This is shorter than the keep-alive timeout of servers, so that none closes a connection under a
/// request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);
const IDLE_LIMIT: usize = 32;
/// hyper allocates room for this many at each response.
const MAX_HEADERS: usize = 1024;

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
        // A head that nginx would pass on is passed on.
        builder
            .http1_max_headers(MAX_HEADERS)
            .http1_ignore_invalid_headers_in_responses(true)
            .http1_allow_obsolete_multiline_headers_in_responses(true);
        Self { client: builder.build(connector), settings: settings.clone() }
    }

    /// Sends `target` to `server`, whose path, if it has one, stands for the first `length` bytes.
    pub(super) async fn pass(
        &self,
        request: &mut Request,
        user: Option<&[u8]>,
        server: &HttpServer,
        target: &Target,
        length: usize,
    ) -> Result<Response<Body>, StatusCode> {
        let upload = spool::read_upload(&mut request.upload, &self.settings).await?;
        let Request { head, client, disconnect, .. } = request;
        let fail = |status, reason: &str| {
            log_at!(
                Warn,
                "{} {:.200}: the server at {} {reason}",
                head.method,
                head.uri.path(),
                server.authority
            );
            status
        };
        let path = server.path.as_ref().map_or_else(|| target.uri(), |path| target.uri_with(path, length));
        let mut headers = head.headers.clone();
        set_forwarding_headers(&mut headers, upload.len(), client, user);
        let outgoing =
            hyper::Request::builder().method(&head.method).uri(format!("http://{}{path}", server.authority));
        let mut outgoing = outgoing.body(upload).or(Err(StatusCode::URI_TOO_LONG))?;
        *outgoing.headers_mut() = headers;

        let limit = self.settings.read_timeout;
        let abandoned = async {
            disconnect.wait().await;
            tokio::time::sleep(grace_period(&head.method)).await;
        };
        let outcome = tokio::select! {
            outcome = deadline::timeout(limit, self.client.request(outgoing)) => outcome,
            () = abandoned => return Err(CLIENT_CLOSED_REQUEST),
        };
        let mut response = match outcome {
            Some(Ok(response)) if !response.status().is_informational() => response,
            Some(Ok(response)) => {
                let reason = format!("sent the unexpected status {}", response.status());
                return Err(fail(StatusCode::BAD_GATEWAY, &reason));
            }
            Some(Err(error)) => {
                let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
                let reason = format!("sent no response: {}", causes.last().unwrap_or(&error));
                return Err(fail(StatusCode::BAD_GATEWAY, &reason));
            }
            None => {
                let reason = format!("sent no response within the read-timeout of {limit:?}");
                return Err(fail(StatusCode::GATEWAY_TIMEOUT, &reason));
            }
        };
        *response.version_mut() = Default::default();
        let headers = response.headers_mut();
        let is_chunked =
            head::is_chunked(headers).map_err(|reason| fail(StatusCode::BAD_GATEWAY, &reason))?;
        // hyper undoes the chunks only if that coding is named last.
        let last_coding = headers.get_all(TRANSFER_ENCODING).iter().next_back().map(HeaderValue::as_bytes);
        if is_chunked && !last_coding.is_some_and(|it| it.to_ascii_lowercase().ends_with(b"chunked")) {
            return Err(fail(
                StatusCode::BAD_GATEWAY,
                "sent a Transfer-Encoding that does not end in chunked",
            ));
        }
        if last_coding.is_some() {
            headers.remove(CONTENT_LENGTH);
        }
        drop_hop_by_hop(headers);
        let host = head.headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        rewrite_redirects(headers, |url| own_url(url, server, host.as_ref(), &target.path[..length]));
        Ok(response.map(|body| spool::read_ahead(body, &self.settings)))
    }
}

/// Sets the headers that identify the client, in place of any that the client has sent itself.
pub(super) fn set_forwarding_headers(
    headers: &mut HeaderMap,
    length: u64,
    client: &Client,
    user: Option<&[u8]>,
) {
    let has_body =
        length > 0 || headers.contains_key(CONTENT_LENGTH) || headers.contains_key(TRANSFER_ENCODING);
    let host = headers.get(HOST).cloned();
    drop_hop_by_hop(headers);
    // CGI-like servers read `X_Real_IP` as `X-Real-IP`.
    let is_forged = |name: &str| {
        let name = name.replace(['_', '.'], "-");
        name.starts_with("x-forwarded-")
            || ["x-real-ip", "remote-user", "proxy", "x-sendfile-type", "x-accel-mapping"]
                .contains(&name.as_str())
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

/// Replaces the URLs in `Location` and `Refresh`.
pub(super) fn rewrite_redirects(headers: &mut HeaderMap, rewrite: impl Fn(&str) -> Option<String>) {
    for (name, marker) in [(LOCATION, ""), (REFRESH, "url=")] {
        let rewritten = headers.get(&name).and_then(|value| {
            let text = str::from_utf8(value.as_bytes()).ok()?;
            let (before, url) = text.split_at(text.to_ascii_lowercase().find(marker)? + marker.len());
            HeaderValue::from_bytes(format!("{before}{}", rewrite(url)?).as_bytes()).ok()
        });
        if let Some(value) = rewritten {
            headers.insert(name, value);
        }
    }
}

/// Our own URL for one that `server` has given for itself. It may name itself by its address or by the `host`
/// that the client asked for, to which nginx adds its own port.
pub(super) fn own_url(
    url: &str,
    server: &HttpServer,
    host: Option<&Authority>,
    prefix: &[u8],
) -> Option<String> {
    let (theirs, ours) = match &server.path {
        Some(theirs) => (theirs.trim_end_matches('/'), encode(prefix)),
        None => ("", String::new()),
    };
    let below = |path: &'_ str, top: &str| {
        let rest = path.strip_prefix(top)?;
        (rest.is_empty() || rest.starts_with(['/', '?', '#'])).then(|| rest.to_owned())
    };
    let (origin, path) = match url.split_once("//") {
        Some((scheme @ ("http:" | "https:" | ""), rest)) => {
            let (named, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
            let named: Authority = named.parse().ok()?;
            let has_name_of = |other: &Authority| named.host().eq_ignore_ascii_case(other.host());
            let has_server_port = scheme != "https:"
                && named.port_u16().unwrap_or(80) == server.authority.port_u16().unwrap_or(80);
            let origin = &url[..url.len() - path.len()];
            match host.filter(|host| has_name_of(host)) {
                // This application knows its public address.
                Some(host) if named == *host && !ours.is_empty() && below(path, &ours).is_some() => {
                    return None;
                }
                Some(_) if has_server_port => ("", path),
                Some(host) if named.port().is_none() || named == *host => (origin, path),
                _ if has_server_port && has_name_of(&server.authority) => ("", path),
                _ => return None,
            }
        }
        _ if url.starts_with('/') => ("", url),
        _ => return None,
    };
    let path = format!("{ours}{}", below(path, theirs)?);
    let slash = if path.starts_with('/') { "" } else { "/" };
    let path = format!("{slash}{path}");
    // Two slashes would start a host, even with tabs between them, which browsers ignore.
    let starts_host = path[1..].trim_start_matches('\t').starts_with(['/', '\\']);
    (!starts_host).then(|| format!("{origin}{path}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_s_own_urls_are_translated_and_no_others() {
        let server = HttpServer { authority: "127.0.0.1:81".parse().unwrap(), path: Some("/".into()) };
        let host = "Site.test:8080".parse().unwrap();
        for (url, expected) in [
            ("/dir/?a=//b", Some("/app/dir/?a=//b")),
            ("http://127.0.0.1:81", Some("/app")),
            ("http://site.test:81/dir/", Some("/app/dir/")),
            ("http://site.test:8080/dir/", Some("http://site.test:8080/app/dir/")),
            ("https://site.test/dir/", Some("https://site.test/app/dir/")),
            ("http://site.test:8080/app/dir/", None),
            ("http://site.test:82/dir/", None),
            ("http://127.0.0.1:810/dir/", None),
            ("//other.test/dir/", None),
            ("dir/", None),
        ] {
            assert_eq!(own_url(url, &server, Some(&host), b"/app").as_deref(), expected, "{url}");
        }
        for path in ["//other.test", "/\\other.test", "/\t/other.test", "/\t\t\\other.test"] {
            assert_eq!(own_url(&format!("http://127.0.0.1:81{path}"), &server, None, b""), None, "{path}");
        }
    }
}
