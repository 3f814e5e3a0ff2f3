//! The CGI params that a web server would send for the request.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use percent_encoding::percent_decode;

use super::body::Body;
use super::flags::{Flags, Pair, Uri, split};

const SOFTWARE: &str = concat!("fcgi-pm/", env!("CARGO_PKG_VERSION"));
/// What marks the end of a script's name, and the start of PATH_INFO.
const SCRIPT_ENDINGS: [&str; 4] = [".php", ".cgi", ".fcgi", ".pl"];

/// Params in the order that they are sent, each name once.
#[derive(Default)]
pub(super) struct Params(pub(super) Vec<Pair>);

impl Params {
    /// The params that the command line spells out, as headers or as params.
    pub(super) fn given(flags: &Flags) -> Self {
        let mut params = Self::default();
        for (name, value) in flags.headers.iter().filter(|(_, value)| !value.is_empty()) {
            let separator = if name == b"HTTP_COOKIE" { b"; " } else { b", " };
            let joined = params.get(name).map(|earlier| [earlier, separator, value].concat());
            params.set(name, joined.as_ref().unwrap_or(value));
        }
        flags.params.iter().for_each(|(name, value)| params.set(name, value));
        params
    }

    /// Adds the rest. A param that is derived from another follows the one that was given.
    pub(super) fn complete(&mut self, flags: &Flags, body: Option<&Body>) {
        let script_name = flags.script.as_deref().map(|script| name_in_uri(script, flags.root.as_deref()));
        let script_path = script_name.as_deref().map_or_else(|| b"/".into(), percent_encoded);
        let uri = flags.uri.clone().unwrap_or_else(|| Uri::local(script_path));
        let usual = if body.is_some() { "POST" } else { "GET" };
        let method = if flags.head { "HEAD" } else { usual };
        self.fill("REQUEST_METHOD", flags.method.as_deref().unwrap_or(method));
        let target = self.fill("REQUEST_URI", &uri.target);
        let (path, query) = split(&target, b'?').unwrap_or((&target, b""));
        self.fill("QUERY_STRING", query);
        self.locate_script(flags, script_name, &percent_decode(path).collect::<Vec<_>>());
        if let Some(body) = body {
            self.fill("CONTENT_TYPE", "application/x-www-form-urlencoded");
            if let Some(length) = body.length
                && self.get("HTTP_TRANSFER_ENCODING").is_none()
            {
                self.fill("CONTENT_LENGTH", length.to_string());
            }
        }
        self.describe_server(&uri);
        let blank = flags.headers.iter().filter(|(_, value)| value.is_empty()).map(|(name, _)| &name[..]);
        for name in blank.chain(flags.no_param.iter().map(String::as_bytes)) {
            self.0.retain(|(other, _)| other != name);
        }
    }

    pub(super) fn get(&self, name: impl AsRef<[u8]>) -> Option<&[u8]> {
        self.0.iter().find(|(other, _)| other == name.as_ref()).map(|(_, value)| &value[..])
    }

    /// Sets a param unless it has a value, and returns the value that holds.
    pub(super) fn fill(&mut self, name: &str, value: impl AsRef<[u8]>) -> Vec<u8> {
        self.get(name).map(Vec::from).unwrap_or_else(|| {
            self.0.push((name.into(), value.as_ref().into()));
            value.as_ref().into()
        })
    }

    fn set(&mut self, name: &[u8], value: &[u8]) {
        self.0.retain(|(other, _)| other != name);
        self.0.push((name.into(), value.into()));
    }

    fn locate_script(&mut self, flags: &Flags, script_name: Option<Vec<u8>>, path: &[u8]) {
        let name = match &script_name {
            Some(name) => up_to(path, |start| start.ends_with(name)).unwrap_or(name),
            None => up_to(path, |start| SCRIPT_ENDINGS.iter().any(|end| start.ends_with(end.as_bytes())))
                .unwrap_or(path),
        };
        let name = self.fill("SCRIPT_NAME", name);
        // A script that the path does not name is a front controller, and gets all of it.
        let rest = up_to(path, |start| start == name).map_or(path, |start| &path[start.len()..]);
        if !rest.is_empty() {
            self.fill("PATH_INFO", rest);
        }
        self.fill("DOCUMENT_URI", path);
        if let Some(root) = flags.root.as_deref().or(flags.script.as_deref().and_then(Path::parent)) {
            self.fill("DOCUMENT_ROOT", root.as_os_str().as_bytes());
        }
        // PHP-FPM wants one even for its ping and status pages.
        let root = self.get("DOCUMENT_ROOT").unwrap_or_default();
        let in_root = [root.strip_suffix(b"/").unwrap_or(root), &name].concat();
        let file = flags.script.as_ref().map_or(&in_root[..], |it| it.as_os_str().as_bytes());
        self.fill("SCRIPT_FILENAME", file);
    }

    fn describe_server(&mut self, uri: &Uri) {
        let host = self.fill("HTTP_HOST", &uri.host);
        let (scheme, usual_port) = if uri.is_https { ("https", "443") } else { ("http", "80") };
        let (name, port) = match host.iter().rposition(|byte| b":]".contains(byte)) {
            Some(at) if host[at] == b':' => (&host[..at], &host[at + 1..]),
            _ => (&host[..], usual_port.as_bytes()),
        };
        self.fill("SERVER_NAME", name);
        self.fill("SERVER_PORT", port);
        if uri.is_https {
            self.fill("HTTPS", "on");
        }
        for (name, value) in [
            ("REQUEST_SCHEME", scheme),
            ("SERVER_PROTOCOL", "HTTP/1.1"),
            ("SERVER_SOFTWARE", SOFTWARE),
            ("SERVER_ADDR", "127.0.0.1"),
            ("REMOTE_ADDR", "127.0.0.1"),
            ("REMOTE_PORT", "0"),
            ("GATEWAY_INTERFACE", "CGI/1.1"),
            // php-cgi refuses to run without this param.
            ("REDIRECT_STATUS", "200"),
            ("HTTP_USER_AGENT", SOFTWARE),
            ("HTTP_ACCEPT", "*/*"),
        ] {
            self.fill(name, value);
        }
    }
}

/// The script's path below the root, or else its file name.
fn name_in_uri(script: &Path, root: Option<&Path>) -> Vec<u8> {
    let below = root.and_then(|root| script.strip_prefix(root).ok()).map(Path::as_os_str);
    [b"/", below.or(script.file_name()).unwrap_or_default().as_bytes()].concat()
}

/// The shortest start of `path`, in whole segments, that `fits`.
fn up_to(path: &[u8], fits: impl Fn(&[u8]) -> bool) -> Option<&[u8]> {
    let ends = (0..=path.len()).filter(|&at| path.get(at).is_none_or(|&byte| byte == b'/'));
    ends.map(|at| &path[..at]).find(|start| fits(start))
}

fn percent_encoded(path: &[u8]) -> Vec<u8> {
    const RESERVED: &percent_encoding::AsciiSet =
        &percent_encoding::CONTROLS.add(b' ').add(b'%').add(b'?').add(b'#');
    percent_encoding::percent_encode(path, RESERVED).to_string().into()
}
