//! Deciding where a request goes: to which site, and there to a directory, a script or a server.

mod access;
mod blocking;
mod cgi;
mod delegation;
mod expand;
mod files;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod proxy;
mod route;
mod rules;
mod target;
pub(super) mod warnings;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST, HeaderName, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::http::uri::Authority;
use hyper::{Response, StatusCode};

use self::access::Access;
use self::blocking::FILES;
use self::files::lookup::Limits;
use self::files::resolve::ConfinedPath;
use self::proxy::Proxy;
use self::route::Route;
use self::rules::Rules;
use super::{Body, DefaultPage, Request, Upstream, page};
use crate::error::{Context, Error};
use crate::logging::log_at;
use crate::settings::Settings;
use crate::settings::sites::{Pair, VirtualHost};

/// The sites of one generation, with what routing needs: password files, the proxy client and the roots.
/// The gateway makes it once, and calls [`respond`](Self::respond) for each request.
pub(crate) struct Sites {
    /// This is never empty. If the settings have no site, one with no rules sends everything to the pool.
    sites: Vec<VirtualHost>,
    by_host: HashMap<String, usize>,
    default: usize,
    access: Access,
    proxy: Proxy,
    limits: Arc<Limits>,
    /// The pool's directories of CGI scripts.
    cgi_roots: Arc<[PathBuf]>,
    /// Whether the workers pass requests on to a FastCGI program or to CGI scripts.
    pool_runs_programs: bool,
}

impl Sites {
    /// Fails if a directory or file that the sites need cannot be read.
    pub(crate) fn new(settings: &Settings) -> Result<Self, Error> {
        let tables = || settings.site.iter().flat_map(VirtualHost::tables);
        for table in tables() {
            if let Some(root) = &table.root {
                ConfinedPath::root(root).map_err(|error| unreadable("root", root, &error))?;
            }
            for root in table.sendfile_root.iter().flatten() {
                ConfinedPath::root(root).map_err(|error| unreadable("sendfile-root", root, &error))?;
            }
            for Pair(_, page) in table.error_pages.iter().flatten() {
                open_page(page).map_err(|error| unreadable("error-pages", page, &error))?;
            }
        }
        for (key, directories) in [
            ("document-root", settings.document_root.as_slice()),
            ("follow-links", &settings.follow_links),
            ("sendfile-root", &settings.sendfile_root),
        ] {
            for directory in directories {
                ConfinedPath::root(directory).map_err(|error| unreadable(key, directory, &error))?;
            }
        }
        warnings::log(settings);
        let keys = settings.certificates().into_iter().map(|certificate| certificate.key);
        let secrets =
            tables().filter_map(|it| it.password_file.clone()).chain(keys).chain(settings.config.clone());
        let hosts = settings.site.iter().enumerate();
        let cgi_roots = settings.root.iter().filter(|root| root.is_dir()).map(std::path::absolute);
        Ok(Self {
            sites: if settings.site.is_empty() {
                vec![
                    settings
                        .document_root
                        .as_deref()
                        .map(VirtualHost::from_document_root)
                        .unwrap_or_default(),
                ]
            } else {
                settings.site.clone()
            },
            by_host: hosts.flat_map(|(index, site)| site.hosts().map(move |it| (it.into(), index))).collect(),
            default: settings.default_site(),
            access: Access::new(tables())?,
            proxy: Proxy::new(settings),
            limits: Arc::new(Limits {
                secrets: secrets.flat_map(|path| [path.canonicalize().ok(), Some(path)]).flatten().collect(),
                follow_links: settings.follow_links.as_slice().into(),
            }),
            cgi_roots: cgi_roots.collect::<Result<_, _>>().trying_to("find the directory of scripts")?,
            pool_runs_programs: settings.runs_programs(),
        })
    }

    pub(crate) async fn respond(&self, request: &mut Request, pool: &Upstream) -> Response<Body> {
        let mut route = Route::new(self, self.site(request), request);
        let mut response = route.follow(request, pool).await.unwrap_or_else(StatusResponse::into_response);
        let rules = route.finish(&mut response);
        if response.extensions().get::<DefaultPage>().is_some() {
            Box::pin(use_error_page(&mut response, &rules)).await;
        }
        for headers in rules.tables.iter().rev().filter_map(|table| table.headers.as_ref()) {
            for Pair(name, _) in headers {
                response.headers_mut().remove(name);
            }
            for Pair(name, value) in headers.iter().filter(|pair| !pair.1.is_empty()) {
                // The append fails only if an application has sent tens of thousands of headers.
                let _ = response.headers_mut().try_append(name, value.clone());
            }
        }
        response
    }

    /// The site of this very name, or else of the longest domain above it, or else the default.
    fn site(&self, request: &Request) -> &VirtualHost {
        if let [only] = &self.sites[..] {
            return only;
        }
        let host = host(request);
        let host = host.trim_matches(['[', ']']);
        let domains = host.match_indices('.').take(127).map(|(dot, _)| format!("*{}", &host[dot..]));
        let named = std::iter::once(host.into()).chain(domains).find_map(|name| self.by_host.get(&name));
        &self.sites[*named.unwrap_or(&self.default)]
    }
}

/// The host that a request names, in lower case and with no port.
fn host(request: &Request) -> String {
    let named = request.head.headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    match (named, request.client.local.ip()) {
        (Some(named), _) => named.host().trim_end_matches('.').to_ascii_lowercase(),
        (None, IpAddr::V4(address)) => address.to_string(),
        (None, IpAddr::V6(address)) => format!("[{address}]"),
    }
}

/// The name of the file at `path`, which starts with a slash, in `root`.
fn inside(root: &Path, path: &[u8]) -> PathBuf {
    root.join(OsStr::from_bytes(path.get(1..).unwrap_or_default()))
}

fn unreadable(key: &str, path: &Path, error: &io::Error) -> Error {
    let hint = "it is opened as the workers' user, and inside chroot if that is set";
    Error::setting(key, format_args!("cannot open {}: {error}; {hint}", path.display()))
}

fn open_page(path: &Path) -> io::Result<(File, u64)> {
    let file = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path)?;
    let metadata = file.metadata()?;
    if metadata.is_file() { Ok((file, metadata.len())) } else { Err(io::Error::other("it is not a file")) }
}

/// Puts the site's own page, if it has one, in place of the gateway's.
async fn use_error_page(response: &mut Response<Body>, rules: &Rules<'_>) {
    let status = response.status();
    let page = rules.entries(|table| &table.error_pages).find(|page| page.0.0 == status);
    let Some(Pair(_, path)) = page else {
        return;
    };
    let owned = path.clone();
    match FILES.run(move || open_page(&owned)).await {
        Ok(Ok((file, size))) => {
            let (head, body) = files::whole(status, file, size, &files::media_type(path, rules)).into_parts();
            response.headers_mut().extend(head.headers);
            *response.body_mut() = body;
        }
        Ok(Err(error)) => log_at!(Warn, "cannot open the error page {}: {error}", path.display()),
        Err(_) => {}
    }
}

/// A response with content of a known length, whose type browsers must not guess.
fn static_response(
    status: StatusCode,
    kind: &str,
    body: impl hyper::body::Body<Data = Bytes, Error = io::Error> + Send + 'static,
) -> Response<Body> {
    let length = body.size_hint().lower();
    let mut response = Response::new(body.boxed_unsync());
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.extend(HeaderValue::try_from(kind).ok().map(|kind| (CONTENT_TYPE, kind)));
    headers.insert(CONTENT_LENGTH, length.into());
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// A response that is no more than a status, and perhaps one header.
struct StatusResponse(StatusCode, Option<(HeaderName, String)>);

impl StatusResponse {
    fn with(status: StatusCode, name: HeaderName, value: impl Into<String>) -> Self {
        Self(status, Some((name, value.into())))
    }

    fn into_response(self) -> Response<Body> {
        let mut response = page(self.0);
        if matches!(self.0, StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT) {
            *response.body_mut() = Body::default();
            response.headers_mut().remove(CONTENT_TYPE);
        }
        if let Some((name, value)) = self.1 {
            let Ok(value) = HeaderValue::from_bytes(value.as_bytes()) else {
                return page(StatusCode::BAD_REQUEST);
            };
            response.headers_mut().insert(name, value);
        }
        response
    }
}

impl From<StatusCode> for StatusResponse {
    fn from(status: StatusCode) -> Self {
        Self(status, None)
    }
}
