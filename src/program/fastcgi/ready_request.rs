//! The request for a `ready-path`, with the params that a web server would send.

use std::env;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use percent_encoding::percent_decode;

use crate::program::params::{is_file, script_end};
use crate::settings::Settings;

/// The script that stands for a directory, and for every path that has no file.
const INDEX: &[u8] = b"index.php";

pub(crate) struct ReadyRequest {
    is_tls: bool,
    host: Vec<u8>,
    uri: Vec<u8>,
    root: Vec<u8>,
    /// The decoded path is these two together.
    script_name: Vec<u8>,
    path_info: Vec<u8>,
    file: Vec<u8>,
}

/// Splits a path or a URL into whether it has TLS, its host and its URI. `None` if it is neither.
pub(crate) fn split(target: &OsStr) -> Option<(bool, &[u8], &[u8])> {
    let target = target.as_bytes();
    let Some(rest) = target.strip_prefix(b"http://").or(target.strip_prefix(b"https://")) else {
        return target.starts_with(b"/").then_some((false, b"localhost", target));
    };
    let (host, uri) = rest.split_at(rest.iter().position(|byte| b"/?".contains(byte)).unwrap_or(rest.len()));
    (!host.is_empty()).then_some((target.starts_with(b"https"), host, uri))
}

impl ReadyRequest {
    pub(crate) fn new(target: &OsStr, settings: &Settings) -> Self {
        let (is_tls, host, uri) = split(target).unwrap_or_default();
        let uri = [if uri.starts_with(b"/") { &b""[..] } else { b"/" }, uri].concat();
        let path: Vec<u8> = percent_decode(uri.split(|&byte| byte == b'?').next().unwrap_or(&uri)).collect();
        let root = document_root(settings);
        let root = root.as_os_str().as_bytes();
        let root = root.strip_suffix(b"/").unwrap_or(root);
        let in_root = |name: &[u8]| [root, name].concat();

        let index = [path.strip_suffix(b"/").unwrap_or(&path), b"/", INDEX].concat();
        let script_length = script_end(&in_root(&path)).and_then(|end| end.checked_sub(root.len()));
        let front_controller = [b"/", INDEX].concat();
        let (script_name, path_info, file) = if let Some(at) = script_length.filter(|&length| length > 0) {
            (&path[..at], &path[at..], in_root(&path[..at]))
        } else if is_file(&path) {
            (&path[..], &b""[..], path.clone())
        } else if is_file(&in_root(&index)) {
            (&index[..], &b""[..], in_root(&index))
        } else if is_file(&in_root(&front_controller)) && !path.ends_with(b".php") {
            (&front_controller[..], &b""[..], in_root(&front_controller))
        } else {
            // Frameworks route by PATH_INFO, under a script name that is empty.
            (&b""[..], &path[..], in_root(&path))
        };
        let (script_name, path_info) = (script_name.into(), path_info.into());
        Self { is_tls, host: host.into(), uri, root: root.into(), script_name, path_info, file }
    }

    /// The end of a sentence about a failure.
    pub(super) fn describe(&self) -> String {
        format!(" (GET {}, with SCRIPT_FILENAME {})", self.uri.escape_ascii(), self.file.escape_ascii())
    }

    pub(crate) fn params(&self) -> Vec<(&'static str, Vec<u8>)> {
        let (path, query) =
            self.uri.split_at(self.uri.iter().position(|&byte| byte == b'?').unwrap_or(self.uri.len()));
        let colon = self.host.iter().rposition(|&byte| byte == b':').filter(|_| !self.host.ends_with(b"]"));
        let (scheme, default_port): (&[u8], &[u8]) =
            if self.is_tls { (b"https", b"443") } else { (b"http", b"80") };
        let (name, port) =
            colon.map_or((&self.host[..], default_port), |at| (&self.host[..at], &self.host[at + 1..]));
        let params: [(_, &[u8]); 17] = [
            ("GATEWAY_INTERFACE", b"CGI/1.1"),
            ("SERVER_SOFTWARE", b"fcgi-pm"),
            ("SERVER_PROTOCOL", b"HTTP/1.1"),
            ("SERVER_NAME", name),
            ("SERVER_PORT", port),
            ("HTTP_HOST", &self.host),
            ("REMOTE_ADDR", b"127.0.0.1"),
            ("REQUEST_METHOD", b"GET"),
            ("REQUEST_SCHEME", scheme),
            ("REDIRECT_STATUS", b"200"),
            ("REQUEST_URI", &self.uri),
            ("DOCUMENT_URI", path),
            ("SCRIPT_NAME", &self.script_name),
            ("PATH_INFO", &self.path_info),
            ("QUERY_STRING", query.get(1..).unwrap_or_default()),
            ("DOCUMENT_ROOT", &self.root),
            ("SCRIPT_FILENAME", &self.file),
        ];
        let tls = self.is_tls.then_some(("HTTPS", &b"on"[..]));
        params.into_iter().chain(tls).map(|(name, value)| (name, value.into())).collect()
    }
}

/// The gateway resolves links in its root, so the same is done here, or PHP would cache other paths.
fn document_root(settings: &Settings) -> PathBuf {
    let variable = settings.variables().filter(|(name, _)| name == "DOCUMENT_ROOT").last();
    let root = settings.document_root.as_ref().map(|root| root.canonicalize().unwrap_or(root.clone()));
    variable.map(|(_, value)| value.into()).or(root).unwrap_or_else(|| env::current_dir().unwrap_or_default())
}
