//! The CGI variables of an HTTP request.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use hyper::Version;
use hyper::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, HOST, TRANSFER_ENCODING};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;

use super::Client;

/// `Proxy` would become HTTP_PROXY, which many programs obey. The others describe a transfer that is
/// over by the time the application runs, or have variables of their own.
const WITHHELD: [&str; 10] = [
    "proxy",
    "proxy-authorization",
    "proxy-connection",
    "content-length",
    "content-type",
    "transfer-encoding",
    "expect",
    "keep-alive",
    "te",
    "trailer",
];

/// What routing has decided about a request. Paths are decoded.
#[derive(Clone, Debug, Default)]
pub(crate) struct Script {
    pub(crate) document_root: Option<PathBuf>,
    /// The part of the path that names the script or application.
    pub(crate) name: Vec<u8>,
    pub(crate) file: Option<PathBuf>,
    /// The rest of the path.
    pub(crate) path_info: Vec<u8>,
    /// The path and query as the client sent them, if the request has been rewritten since.
    pub(crate) request_uri: Option<String>,
    /// Who the client has proved to be.
    pub(crate) user: Option<String>,
    /// More variables, which replace any of the same name.
    pub(crate) params: Vec<(String, Vec<u8>)>,
}

/// The params for a request whose body has `length` bytes.
pub(super) fn of(request: &Parts, length: u64, client: &Client, script: Script) -> Vec<(String, Vec<u8>)> {
    let Parts { method, uri, version, headers, .. } = request;
    let mut params = Vec::with_capacity(24 + headers.keys_len());
    let mut set = |name: &str, value: &[u8]| params.push((name.to_owned(), value.to_vec()));

    let host = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let server_name = match (host, client.local.ip()) {
        (Some(host), _) => host.host().to_ascii_lowercase(),
        (None, address) if address.is_ipv6() => format!("[{address}]"),
        (None, address) => address.to_string(),
    };
    let protocol = match *version {
        Version::HTTP_10 => "HTTP/1.0",
        Version::HTTP_2 => "HTTP/2.0",
        _ => "HTTP/1.1",
    };
    set("GATEWAY_INTERFACE", b"CGI/1.1");
    set("SERVER_SOFTWARE", concat!("fcgi-pm/", env!("CARGO_PKG_VERSION")).as_bytes());
    set("SERVER_PROTOCOL", protocol.as_bytes());
    set("SERVER_NAME", server_name.as_bytes());
    set("SERVER_ADDR", client.local.ip().to_string().as_bytes());
    set("SERVER_PORT", client.local.port().to_string().as_bytes());
    set("REMOTE_ADDR", client.remote.ip().to_string().as_bytes());
    set("REMOTE_PORT", client.remote.port().to_string().as_bytes());
    set("REQUEST_SCHEME", if client.is_tls { b"https" } else { b"http" });
    if client.is_tls {
        set("HTTPS", b"on");
    }
    // php-cgi runs nothing without it.
    set("REDIRECT_STATUS", b"200");

    let sent = uri.path_and_query().map_or("/", |sent| sent.as_str());
    set("REQUEST_METHOD", method.as_str().as_bytes());
    set("REQUEST_URI", script.request_uri.as_deref().unwrap_or(sent).as_bytes());
    set("QUERY_STRING", uri.query().unwrap_or_default().as_bytes());
    set("DOCUMENT_URI", &[&script.name[..], &script.path_info].concat());
    set("SCRIPT_NAME", &script.name);
    if let Some(file) = &script.file {
        set("SCRIPT_FILENAME", file.as_os_str().as_bytes());
    }
    if !script.path_info.is_empty() {
        set("PATH_INFO", &script.path_info);
    }
    if let Some(root) = &script.document_root {
        let root = root.as_os_str().as_bytes();
        set("DOCUMENT_ROOT", root);
        let climbs = script.path_info.split(|&byte| byte == b'/').any(|part| part == b"..");
        // php-cgi would run it for want of a script.
        if script.file.is_some() && !script.path_info.is_empty() && !climbs {
            set("PATH_TRANSLATED", &[root.strip_suffix(b"/").unwrap_or(root), &script.path_info].concat());
        }
    }
    if let Some(user) = &script.user {
        set("AUTH_TYPE", b"Basic");
        set("REMOTE_USER", user.as_bytes());
    }

    let has_body = headers.contains_key(CONTENT_LENGTH) || headers.contains_key(TRANSFER_ENCODING);
    if length > 0 || has_body || !method.is_safe() {
        set("CONTENT_LENGTH", length.to_string().as_bytes());
    }
    if let Some(kind) = headers.get(CONTENT_TYPE) {
        set("CONTENT_TYPE", kind.as_bytes());
    }
    for name in headers.keys() {
        // `X_User` or `X.User` would pass for the `X-User` that a proxy in front vouches for.
        let is_plain = name.as_str().bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        // A password that the gateway has checked is not the application's to know.
        let is_spent = name == AUTHORIZATION && script.user.is_some();
        if is_plain && !is_spent && !WITHHELD.contains(&name.as_str()) {
            let values: Vec<_> = headers.get_all(name).iter().map(|value| value.as_bytes()).collect();
            let variable = format!("HTTP_{}", name.as_str().to_ascii_uppercase().replace('-', "_"));
            set(&variable, &values.join(if name == COOKIE { b"; " } else { b", " }.as_slice()));
        }
    }

    params.retain(|(name, _)| script.params.iter().all(|(other, _)| other != name));
    params.extend(script.params);
    params
}
