//! Routing one request through a site. The access rules are applied at every step.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use hyper::body::Incoming;
use hyper::header::{ALLOW, HeaderMap, LOCATION};
use hyper::{Method, Request, Response, StatusCode};

use super::access::AccessCheck;
use super::blocking::FILES;
use super::files::listing;
use super::files::lookup::{Directory, Found, Root};
use super::rules::{self, Rules, prefix_length};
use super::target::Target;
use super::{Sites, StatusResponse, cgi, expand, files, inside, static_response};
use crate::gateway::body::full;
use crate::gateway::{Body, Client, Script, Upstream};
use crate::logging::log_at;
use crate::settings::Address;
use crate::settings::sites::{Fallback, HttpServer, Pair, Scheme, Table, VirtualHost};

/// One request's routing state. [`follow`](Self::follow) takes steps until there is a response, and
/// [`matched`](Self::matched) then gives the tables whose headers and error pages apply.
pub(super) struct Route<'a> {
    sites: &'a Sites,
    site: &'a VirtualHost,
    host: String,
    client: &'a Client,
    scheme: Scheme,
    check: AccessCheck<'a>,
    /// The locations that have matched, from the latest step to the first.
    matched: Vec<&'a Table>,
    /// Each table rewrites a request once and there is one fallback, so every route ends.
    has_rewritten: Vec<&'a Table>,
    has_fallen_back: bool,
}

/// The outcome of routing one path.
enum Step<'a> {
    Restart(Target),
    Respond(Response<Body>),
    /// Pass the request to this server, or else to the pool.
    FastCgi(Option<&'a Address>, Script),
    /// Proxy the request to this server, replacing a prefix of this length.
    Http(&'a HttpServer, usize),
}

impl<'a> Route<'a> {
    pub(super) fn new(
        sites: &'a Sites,
        site: &'a VirtualHost,
        host: String,
        client: &'a Client,
        headers: &HeaderMap,
    ) -> Self {
        Self {
            sites,
            site,
            host,
            client,
            scheme: if client.is_tls { Scheme::Https } else { Scheme::Http },
            check: AccessCheck::new(client.remote.ip(), headers),
            matched: Vec::new(),
            has_rewritten: Vec::new(),
            has_fallen_back: false,
        }
    }

    /// Every table that the request has matched.
    pub(super) fn matched(&self) -> Rules<'a> {
        Rules { tables: [&self.matched[..], &[&self.site.table]].concat() }
    }

    pub(super) async fn follow(
        &mut self,
        mut request: Request<Incoming>,
        pool: &Upstream,
    ) -> Result<Response<Body>, StatusResponse> {
        let first = Target::parse(request.uri().path(), request.uri().query())?;
        let mut target = first.clone();
        loop {
            match self.step(&request, &target).await? {
                Step::Restart(next) => target = next,
                Step::Respond(response) => return Ok(response),
                Step::Http(server, length) => {
                    let (proxy, user) = (&self.sites.proxy, self.check.user());
                    // This future is large, and unboxed it would be moved about with every request.
                    let response = Box::pin(proxy.pass(request, self.client, user, server, &target, length));
                    return Ok(response.await?);
                }
                Step::FastCgi(server, script) => {
                    if target != first {
                        *request.uri_mut() = target.uri().parse().or(Err(StatusCode::URI_TOO_LONG))?;
                    }
                    let script = Script {
                        // An application that routes by this param must see the path that was authorized.
                        request_uri: Some(first.uri()),
                        user: self.check.user().map(|user| String::from_utf8_lossy(user).into()),
                        params: self.params(),
                        // A pool of CGI scripts adds it by itself, for each script that is not PHP.
                        sends_path_translated: server.is_none() && !self.sites.pool_runs_programs,
                        ..script
                    };
                    let remote = server.map(|address| Upstream::remote(address.clone(), pool.settings));
                    return Ok(remote.as_ref().unwrap_or(pool).pass(request, self.client, script).await);
                }
            }
        }
    }

    fn params(&self) -> Vec<(String, Vec<u8>)> {
        let mut params: Vec<(String, _)> = Vec::new();
        for Pair(name, value) in self.matched().entries(|table| &table.params) {
            if !params.iter().any(|(known, _)| name == known.as_str()) {
                params.push((name.to_string_lossy().into(), value.as_bytes().into()));
            }
        }
        params
    }

    async fn authorize(&mut self, path: &[u8]) -> Result<(), StatusResponse> {
        self.sites.access.authorize(&mut self.check, rules::guards(self.site, self.scheme, path)).await
    }

    async fn step(
        &mut self,
        request: &Request<Incoming>,
        target: &Target,
    ) -> Result<Step<'a>, StatusResponse> {
        let rules = Rules::new(self.site, self.scheme, &target.path);
        self.matched.retain(|table| !rules::is_among(table, &rules.tables));
        self.matched.splice(..0, rules.locations().iter().copied());
        self.authorize(&target.path).await?;

        let decides =
            |it: &&Table| it.destinations().next().is_some() && !rules::is_among(it, &self.has_rewritten);
        let table = rules.tables.iter().copied().find(decides);
        let is_claimed = table.is_some_and(|table| prefix_length(table) > 0 || table.regex.is_some());
        if let (Some(directories), Some(rest), false) =
            (&self.site.table.user_folders, target.path.strip_prefix(b"/~"), is_claimed)
        {
            let name = rest.split(|&byte| byte == b'/').next().unwrap_or_default();
            let root = Root::OfUser(directories.clone(), OsStr::from_bytes(name).into());
            let found = self.look_up(root, "/~".len() + name.len(), &rules, target).await?;
            return serve_static(found, request, &rules, target);
        }
        match table {
            Some(table @ Table { redirect: Some(template), status, .. }) => {
                let url = expand::url(template, table, target, &self.host);
                Err(StatusResponse::with(status.unwrap_or(StatusCode::FOUND), LOCATION, url))
            }
            Some(Table { status: Some(status), .. }) => Err((*status).into()),
            Some(table @ Table { rewrite: Some(template), .. }) => {
                self.has_rewritten.push(table);
                Ok(Step::Restart(expand::target(template, table, target, &self.host)?))
            }
            Some(table @ Table { proxy: Some(server), .. }) => Ok(Step::Http(server, prefix_length(table))),
            Some(table @ Table { root: Some(root), fastcgi, .. }) => {
                let length = prefix_length(table);
                match self.look_up(Root::Directory(root.clone()), length, &rules, target).await? {
                    Found::Script(end) => {
                        Ok(Step::FastCgi(fastcgi.as_ref(), script(root, length, end, target)))
                    }
                    found @ (Found::Missing | Found::NoIndex) => {
                        let step = self.fall_back(&rules, target).await?;
                        step.map_or_else(|| serve_static(found, request, &rules, target), Ok)
                    }
                    found => serve_static(found, request, &rules, target),
                }
            }
            _ => self.for_application(table, &rules, target).await,
        }
    }

    /// Passes a path whole, unless it names a script in the root of a less specific table.
    async fn for_application(
        &mut self,
        table: Option<&'a Table>,
        rules: &Rules<'a>,
        target: &Target,
    ) -> Result<Step<'a>, StatusResponse> {
        let server = table.and_then(|table| table.fastcgi.as_ref());
        if let Some((root, length)) = rules.root()
            && Directory::may_run(rules, &target.path)
            && let Found::Script(end) =
                self.look_up(Root::Directory(root.into()), length, rules, target).await?
        {
            return Ok(Step::FastCgi(server, script(root, length, end, target)));
        }
        self.whole_path(server, table.map_or(0, prefix_length), target).await
    }

    /// Passes a path from a prefix of `length` bytes. A pool of CGI scripts is told which one it names.
    async fn whole_path(
        &mut self,
        server: Option<&'a Address>,
        length: usize,
        target: &Target,
    ) -> Result<Step<'a>, StatusResponse> {
        let path = target.path.clone();
        if server.is_some() || self.sites.cgi_roots.is_empty() {
            return Ok(Step::FastCgi(server, Script { path_info: path, ..Script::default() }));
        }
        let roots = self.sites.cgi_roots.clone();
        let found = FILES.run(move || cgi::find(&roots, &path, length)).await?;
        let cgi::CgiScript { root, length, end, resolved } = found.ok_or(StatusCode::NOT_FOUND)?;
        self.authorize(&target.path[..length + end]).await?;
        if let Some(resolved) = resolved {
            self.authorize(&[&target.path[..length], b"/", resolved.as_os_str().as_bytes()].concat()).await?;
        }
        Ok(Step::FastCgi(None, script(&root, length, end, target)))
    }

    /// Looks the path up in `root`, which stands for its first `length` bytes. It also authorizes the other
    /// names of what it finds: a script's without what follows it, and the one that links lead to.
    async fn look_up(
        &mut self,
        root: Root,
        length: usize,
        rules: &Rules<'a>,
        target: &Target,
    ) -> Result<Found, StatusResponse> {
        let (prefix, rest) = target.path.split_at(length);
        let (directory, owned) = (Directory::new(root, rules, self.sites.secrets.clone()), rest.to_vec());
        let (found, resolved) = FILES.run(move || directory.look_up(&owned)).await?.map_err(|error| {
            log_at!(Warn, "cannot open the file for {:.200}: {error}", String::from_utf8_lossy(&target.path));
            match error.kind() {
                ErrorKind::PermissionDenied => StatusCode::FORBIDDEN,
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            }
        })?;
        if let Found::Script(end) = found {
            self.authorize(&target.path[..length + end]).await?;
        }
        if let Some(resolved) = resolved.as_ref().map(|it| it.as_os_str().as_bytes()) {
            let slash = if target.path.ends_with(b"/") && !resolved.is_empty() { "/" } else { "" };
            let slash = if matches!(found, Found::Script(_)) { "" } else { slash };
            self.authorize(&[prefix, b"/", resolved, slash.as_bytes()].concat()).await?;
        }
        Ok(found)
    }

    async fn fall_back(
        &mut self,
        rules: &Rules<'a>,
        target: &Target,
    ) -> Result<Option<Step<'a>>, StatusResponse> {
        if std::mem::replace(&mut self.has_fallen_back, true) {
            return Ok(None);
        }
        Ok(match rules.find(|table| &table.fallback) {
            None | Some((_, Fallback::None)) => None,
            Some((_, Fallback::Pool)) => Some(self.whole_path(None, 0, target).await?),
            Some((table, Fallback::Path(template))) => {
                Some(Step::Restart(expand::target(template, table, target, &self.host)?))
            }
        })
    }
}

/// The script whose name ends `end` bytes after a prefix of `length` bytes.
fn script(root: &Path, length: usize, end: usize, target: &Target) -> Script {
    let (name, path_info) = target.path.split_at(length + end);
    Script {
        document_root: Some(root.into()),
        file: Some(inside(root, &name[length..])),
        name: name.into(),
        path_info: path_info.into(),
        ..Script::default()
    }
}

/// The outcome for anything in a directory that is not run as a script.
fn serve_static<'a>(
    found: Found,
    request: &Request<Incoming>,
    rules: &Rules<'_>,
    target: &Target,
) -> Result<Step<'a>, StatusResponse> {
    let only_reads = matches!(*request.method(), Method::GET | Method::HEAD);
    match found {
        Found::Missing | Found::Hidden | Found::Script(_) => Err(StatusCode::NOT_FOUND.into()),
        Found::NoIndex => Err(StatusCode::FORBIDDEN.into()),
        Found::Index(name) => Ok(Step::Restart(target.join(&name))),
        Found::LacksSlash => {
            let status =
                if only_reads { StatusCode::MOVED_PERMANENTLY } else { StatusCode::PERMANENT_REDIRECT };
            Err(StatusResponse::with(status, LOCATION, target.join("/").uri()))
        }
        _ if !only_reads => {
            let is_options = request.method() == Method::OPTIONS;
            let status = if is_options { StatusCode::NO_CONTENT } else { StatusCode::METHOD_NOT_ALLOWED };
            Err(StatusResponse::with(status, ALLOW, "GET, HEAD, OPTIONS"))
        }
        Found::File(file, metadata) => {
            let kind = files::media_type(OsStr::from_bytes(&target.path).as_ref(), rules);
            files::respond(request.method(), request.headers(), (file, metadata), &kind).map(Step::Respond)
        }
        Found::Listing(rows) => {
            let page = full(listing::page(&target.path, &rows)?);
            Ok(Step::Respond(static_response(StatusCode::OK, "text/html; charset=utf-8", page)))
        }
    }
}
