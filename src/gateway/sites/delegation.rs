//! Responses that leave the content to the gateway: `X-Accel-Redirect` and `X-Sendfile`.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hyper::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE,
    CONTENT_TYPE, ETAG, EXPIRES, HeaderMap, HeaderName, HeaderValue, LAST_MODIFIED, SET_COOKIE,
};
use hyper::{Response, StatusCode};
use percent_encoding::{percent_decode, percent_encode};

use super::blocking::FILES;
use super::files::lookup::Limits;
use super::files::resolve::{ConfinedPath, OUTSIDE};
use super::target::{NOT_IN_URL, Target};
use crate::gateway::fastcgi::head::{X_ACCEL_REDIRECT, X_SENDFILE, is_delegating};
use crate::gateway::{Body, DefaultPage};

/// The headers that nginx keeps at an `X-Accel-Redirect`.
const KEPT_AT_REDIRECT: [HeaderName; 5] =
    [CONTENT_TYPE, CONTENT_DISPOSITION, SET_COOKIE, CACHE_CONTROL, EXPIRES];
/// The headers that describe the application's own body, which `X-Sendfile` discards.
const DROPPED_AT_SENDFILE: [HeaderName; 7] =
    [X_SENDFILE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_ENCODING, ACCEPT_RANGES, ETAG, LAST_MODIFIED];

pub(super) enum Delegation {
    Redirect(HeaderValue),
    Sendfile(HeaderValue),
}

impl Delegation {
    pub(super) fn of(headers: &HeaderMap) -> Option<Self> {
        // Comparing the few names is quicker than hashing these two.
        if !is_delegating(headers) {
            return None;
        }
        let redirect = headers.get(X_ACCEL_REDIRECT).cloned().map(Self::Redirect);
        redirect.or_else(|| headers.get(X_SENDFILE).cloned().map(Self::Sendfile))
    }
}

/// Why a header cannot be honoured.
pub(super) enum Refusal {
    /// The client gets this, as for any other file.
    Status(StatusCode),
    /// The client gets 502, and the log this reason.
    Misconfigured(&'static str),
}

/// The headers of the delegating responses that go into the final one.
#[derive(Default)]
pub(super) struct KeptHeaders(HeaderMap);

impl KeptHeaders {
    pub(super) fn add(&mut self, delegation: &Delegation, headers: &HeaderMap) {
        let is_kept = |name| match delegation {
            Delegation::Redirect(_) => KEPT_AT_REDIRECT.contains(name),
            Delegation::Sendfile(_) => !DROPPED_AT_SENDFILE.contains(name),
        };
        for name in headers.keys().filter(|name| is_kept(name)) {
            if name != SET_COOKIE {
                self.0.remove(name);
            }
            append_all(&mut self.0, name, headers);
        }
    }

    pub(super) fn content_type(&self) -> Option<&str> {
        self.0.get(CONTENT_TYPE)?.to_str().ok().filter(|kind| !kind.is_empty())
    }

    /// An error page gets only the cookies, so that it is not saved or cached as the file.
    pub(super) fn apply(&self, response: &mut Response<Body>) {
        for name in self.0.keys() {
            let is_error_page = response.extensions().get::<DefaultPage>().is_some();
            if name == SET_COOKIE || !is_error_page && !response.headers().contains_key(name) {
                append_all(response.headers_mut(), name, &self.0);
            }
        }
    }
}

fn append_all(headers: &mut HeaderMap, name: &HeaderName, from: &HeaderMap) {
    for value in from.get_all(name) {
        // The append fails only if applications have sent tens of thousands of headers.
        let _ = headers.try_append(name, value.clone());
    }
}

/// The target of an `X-Accel-Redirect`. As in nginx it is decoded, may have raw blanks, and may not have `..`,
/// since applications build it from the names that clients send.
pub(super) fn redirect_target(value: &[u8]) -> Result<Target, Refusal> {
    let url = percent_encode(value, NOT_IN_URL).to_string().replace('#', "%23");
    let (path, query) = url.split_once('?').map_or((&*url, None), |(path, query)| (path, Some(query)));
    let decoded: Vec<u8> = percent_decode(path.as_bytes()).collect();
    let climbs = decoded.split(|&byte| byte == b'/').any(|name| name == b"..");
    let reason = "it must be a path with no `..`, such as that of a location with internal = true";
    Target::parse(path, query).ok().filter(|_| !climbs).ok_or(Refusal::Misconfigured(reason))
}

/// Opens the file of an `X-Sendfile`. Some frameworks percent-encode its name and some do not, so a name that
/// leads nowhere is tried again decoded.
pub(super) async fn open_sendfile(
    value: &[u8],
    roots: &[PathBuf],
    limits: &Arc<Limits>,
) -> Result<(File, Metadata), Refusal> {
    if roots.is_empty() {
        return Err(Refusal::Misconfigured("set sendfile-root to the directory that it is in"));
    }
    let (names, roots, limits) =
        ([value.to_vec(), percent_decode(value).collect()], roots.to_vec(), limits.clone());
    let job = move || {
        let paths = names.iter().map(|name| Path::new(OsStr::from_bytes(name))).filter(|it| it.is_absolute());
        let mut refusal = Refusal::Misconfigured("it is not an absolute path inside a sendfile-root");
        for (path, root) in paths.flat_map(|path| roots.iter().map(move |root| (path, root))) {
            refusal = match open_inside(root, path, &limits) {
                Ok((file, metadata, name)) if !limits.is_secret(name.as_os_str(), &metadata) => {
                    return Ok((file, metadata));
                }
                Ok(_) => Refusal::Misconfigured(
                    "it is a key, password or settings file; move it out of sendfile-root",
                ),
                Err(error) if error.raw_os_error() == Some(OUTSIDE as i32) => refusal,
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    Refusal::Misconfigured("the workers' user may not read it, or its sendfile-root")
                }
                Err(_) => Refusal::Status(StatusCode::NOT_FOUND),
            };
        }
        Err(refusal)
    };
    FILES.run(job).await.map_err(Refusal::Status)?
}

/// The file and its real name. The path may reach the root through links of its own, as after a deploy.
fn open_inside(root: &Path, path: &Path, limits: &Limits) -> io::Result<(File, Metadata, PathBuf)> {
    let root = ConfinedPath::root(root).or(Err(OUTSIDE))?.following(limits.follow_links.clone());
    let entry = root.join(path).or_else(|error| root.join(path.canonicalize().or(Err(error))?))?;
    let (file, metadata) = entry.open()?;
    Ok((file, metadata, entry.path().file_name().unwrap_or_default().into()))
}
