//! The CGI variables of an HTTP request.

use std::iter;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use hyper::Version;
use hyper::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, HOST, TRANSFER_ENCODING};
use hyper::http::request::Parts;

use crate::gateway::Client;

/// `Proxy` would become HTTP_PROXY, which many programs obey, and with the two `X-` headers a client could
/// choose where Rack's `X-Accel-Redirect` leads. The others describe a transfer that is over by the time the
/// application runs, or have variables of their own.
const WITHHELD: [&str; 12] = [
    "x-sendfile-type",
    "x-accel-mapping",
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
pub(crate) struct Script<'a> {
    pub(crate) document_root: Option<PathBuf>,
    /// The part of the path that names the script or application.
    pub(crate) name: &'a [u8],
    pub(crate) file: Option<PathBuf>,
    /// The rest of the path.
    pub(crate) path_info: &'a [u8],
    /// Whether to send PATH_TRANSLATED. PHP runs that file instead of the script if `cgi.fix_pathinfo` is
    /// off or REDIRECT_URL is set, so it goes only to an application that cannot be PHP.
    pub(crate) sends_path_translated: bool,
    /// What takes the place of the path and query that the client sent, if anything must.
    pub(crate) request_uri: Option<&'a str>,
    /// The query after any rewrites.
    pub(crate) query: &'a str,
    /// The user that the client has authenticated as.
    pub(crate) user: Option<String>,
    /// More variables, which replace any of the same name.
    pub(crate) params: Vec<(String, Vec<u8>)>,
}

/// Names and values, end to end in one buffer.
pub(crate) struct ParamsBuffer {
    text: Vec<u8>,
    /// Where each variable's name and value start.
    starts: Vec<(usize, usize)>,
    /// Params that replace any of the same name.
    overrides: Vec<(String, Vec<u8>)>,
}

impl ParamsBuffer {
    /// Begins a variable. What is added to the buffer is its value.
    fn begin(&mut self, name: impl FnOnce(&mut Vec<u8>)) -> &mut Vec<u8> {
        let start = self.text.len();
        name(&mut self.text);
        self.starts.push((start, self.text.len()));
        &mut self.text
    }

    #[inline(always)]
    fn open(&mut self, name: &str) -> &mut Vec<u8> {
        self.begin(|text| text.extend_from_slice(name.as_bytes()))
    }

    // With the lengths known, most copies need no call.
    #[inline(always)]
    fn set(&mut self, name: &str, value: &[u8]) {
        self.open(name).extend_from_slice(value);
    }

    fn set_number(&mut self, name: &str, number: impl itoa::Integer) {
        self.set(name, itoa::Buffer::new().format(number).as_bytes());
    }

    fn set_address(&mut self, name: &str, address: IpAddr) {
        let text = self.open(name);
        let IpAddr::V4(address) = address else { return text.extend(address.to_string().bytes()) };
        // `Display` takes ten times as long.
        for octet in address.octets() {
            text.extend_from_slice(itoa::Buffer::new().format(octet).as_bytes());
            text.push(b'.');
        }
        text.pop();
    }

    /// The most bytes that the params take, with `framing` more for each.
    pub(crate) fn size(&self, framing: usize) -> usize {
        let overrides = self.overrides.iter().map(|(name, value)| name.len() + value.len() + framing);
        self.text.len() + self.starts.len() * framing + overrides.sum::<usize>()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let ends = self.starts.iter().skip(1).map(|&(next, _)| next).chain(iter::once(self.text.len()));
        let own = self.starts.iter().zip(ends);
        let own = own.map(|(&(name, value), end)| (&self.text[name..value], &self.text[value..end]));
        own.filter(|(name, _)| self.overrides.iter().all(|(other, _)| other.as_bytes() != *name))
            .chain(self.overrides.iter().map(|(name, value)| (name.as_bytes(), &value[..])))
    }
}

/// The params for a request whose body has `length` bytes.
pub(crate) fn of(request: &Parts, length: u64, client: &Client, script: Script<'_>) -> ParamsBuffer {
    let Parts { method, uri, version, headers, .. } = request;
    let (text, starts) = (Vec::with_capacity(1000), Vec::with_capacity(24 + headers.keys_len()));
    let mut params = ParamsBuffer { text, starts, overrides: script.params };

    let protocol = match *version {
        Version::HTTP_10 => "HTTP/1.0",
        Version::HTTP_2 => "HTTP/2.0",
        _ => "HTTP/1.1",
    };
    params.set("GATEWAY_INTERFACE", b"CGI/1.1");
    params.set("SERVER_SOFTWARE", concat!("fcgi-pm/", env!("CARGO_PKG_VERSION")).as_bytes());
    params.set("SERVER_PROTOCOL", protocol.as_bytes());
    match (headers.get(HOST), client.local.ip()) {
        (Some(host), _) => {
            let name = without_port(host.as_bytes());
            params.open("SERVER_NAME").extend(name.iter().map(u8::to_ascii_lowercase));
        }
        (None, address) if address.is_ipv6() => params.set("SERVER_NAME", format!("[{address}]").as_bytes()),
        (None, address) => params.set_address("SERVER_NAME", address),
    }
    params.set_address("SERVER_ADDR", client.local.ip());
    params.set_number("SERVER_PORT", client.local.port());
    params.set_address("REMOTE_ADDR", client.remote.ip());
    params.set_number("REMOTE_PORT", client.remote.port());
    params.set("REQUEST_SCHEME", if client.is_tls { b"https" } else { b"http" });
    if client.is_tls {
        params.set("HTTPS", b"on");
    }
    // php-cgi runs nothing without this param.
    params.set("REDIRECT_STATUS", b"200");

    let sent = uri.path_and_query().map_or("/", |sent| sent.as_str());
    params.set("REQUEST_METHOD", method.as_str().as_bytes());
    params.set("REQUEST_URI", script.request_uri.unwrap_or(sent).as_bytes());
    params.set("QUERY_STRING", script.query.as_bytes());
    params.set("DOCUMENT_URI", script.name);
    params.text.extend_from_slice(script.path_info);
    params.set("SCRIPT_NAME", script.name);
    if let Some(file) = &script.file {
        params.set("SCRIPT_FILENAME", file.as_os_str().as_bytes());
    }
    // At a mount's own path it is empty, which some frameworks tell from its being absent.
    if !script.path_info.is_empty() || script.file.is_none() {
        params.set("PATH_INFO", script.path_info);
    }
    if let Some(root) = &script.document_root {
        let root = root.as_os_str().as_bytes();
        params.set("DOCUMENT_ROOT", root);
        let climbs = script.path_info.split(|&byte| byte == b'/').any(|part| part == b"..");
        if script.sends_path_translated && !script.path_info.is_empty() && !climbs {
            let root = root.strip_suffix(b"/").unwrap_or(root);
            params.set("PATH_TRANSLATED", &[root, script.path_info].concat());
        }
    }
    if let Some(user) = &script.user {
        params.set("AUTH_TYPE", b"Basic");
        params.set("REMOTE_USER", user.as_bytes());
    }

    let has_body = headers.keys().any(|name| name == CONTENT_LENGTH || name == TRANSFER_ENCODING);
    if length > 0 || has_body || !method.is_safe() {
        params.set_number("CONTENT_LENGTH", length);
    }
    if let Some(kind) = headers.get(CONTENT_TYPE) {
        params.set("CONTENT_TYPE", kind.as_bytes());
    }
    // The values of one name follow each other.
    let mut previous = None;
    for (name, value) in headers {
        // `X_User` or `X.User` would be mistaken for an `X-User` that a trusted proxy has set.
        let is_plain = name.as_str().bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        // A password that the gateway has checked is not the application's to know.
        let is_checked_password = name == AUTHORIZATION && script.user.is_some();
        if is_plain && !is_checked_password && !WITHHELD.contains(&name.as_str()) {
            let as_variable = |byte: u8| if byte == b'-' { b'_' } else { byte.to_ascii_uppercase() };
            if previous.replace(name) == Some(name) {
                params.text.extend_from_slice(if name == COOKIE { b"; " } else { b", " });
            } else {
                params.begin(|text| {
                    text.extend_from_slice(b"HTTP_");
                    text.extend(name.as_str().bytes().map(as_variable));
                });
            }
            params.text.extend_from_slice(value.as_bytes());
        }
    }
    params
}

/// The name or address in a valid `Host` header.
fn without_port(host: &[u8]) -> &[u8] {
    let end = match host {
        [b'[', ..] => host.iter().position(|&byte| byte == b']').map(|at| at + 1),
        _ => host.iter().position(|&byte| byte == b':'),
    };
    &host[..end.unwrap_or(host.len())]
}
