//! Routing one request through a site. The access rules are applied at every step.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use hyper::header::{ALLOW, HeaderValue, LOCATION};
use hyper::{Method, Response, StatusCode};

use super::access::AccessCheck;
use super::blocking::FILES;
use super::delegation::{self, Delegation, KeptHeaders, Refusal};
use super::files::listing;
use super::files::lookup::{Directory, Found, Root};
use super::rules::{self, Rules, prefix_length};
use super::target::{self, Target};
use super::{Sites, StatusResponse, cgi, expand, files, host, inside, static_response};
use crate::gateway::body::full;
use crate::gateway::{Body, Request, Script, Upstream};
use crate::logging::log_at;
use crate::settings::Address;
use crate::settings::sites::{Fallback, HttpServer, Pair, Scheme, Table, VirtualHost};

/// How often `X-Accel-Redirect` may route one request again, as in nginx.
const REDIRECT_LIMIT: usize = 10;

/// One request's routing state. [`follow`](Self::follow) takes steps until there is a response, and
/// [`finish`](Self::finish) then gives the tables whose headers and error pages apply.
pub(super) struct Route<'a> {
    sites: &'a Sites,
    site: &'a VirtualHost,
    scheme: Scheme,
    check: AccessCheck<'a>,
    /// The locations that have matched, from the latest step to the first.
    matched: Vec<&'a Table>,
    /// Each table rewrites a request once and there is one fallback, so every route ends.
    has_rewritten: Vec<&'a Table>,
    has_fallen_back: bool,
    /// The targets of `X-Accel-Redirect` so far. With one, internal locations are open.
    redirects: Vec<Target>,
    kept_headers: Option<Box<KeptHeaders>>,
}

/// The outcome of routing one path.
enum Step<'a> {
    Restart(Target),
    Respond(Box<Response<Body>>),
    /// Pass the request to this server, or else to the pool.
    FastCgi(Option<&'a Address>, Entry),
    /// Proxy the request to this server, replacing a prefix of this length.
    Http(&'a HttpServer, usize),
}

/// Where in a path the application starts.
struct Entry {
    /// How many bytes of the path are `SCRIPT_NAME`.
    name_length: usize,
    /// The root and the file, if it is a script.
    script: Option<(PathBuf, PathBuf)>,
}

impl Entry {
    /// The script whose name ends `end` bytes after a prefix of `length` bytes.
    fn script(root: PathBuf, length: usize, end: usize, target: &Target) -> Self {
        let file = inside(&root, &target.path[length..length + end]);
        Self { name_length: length + end, script: Some((root, file)) }
    }
}

impl<'a> Route<'a> {
    pub(super) fn new(sites: &'a Sites, site: &'a VirtualHost, request: &Request) -> Self {
        Self {
            sites,
            site,
            scheme: if request.client.is_tls { Scheme::Https } else { Scheme::Http },
            check: AccessCheck::new(request.client.remote.ip(), &request.head.headers),
            matched: Vec::new(),
            has_rewritten: Vec::new(),
            has_fallen_back: false,
            redirects: Vec::new(),
            kept_headers: None,
        }
    }

    /// Completes the response, and gives every table that the request has matched.
    pub(super) fn finish(mut self, response: &mut Response<Body>) -> Rules<'a> {
        if let Some(kept) = &self.kept_headers {
            kept.apply(response);
        }
        self.matched.push(&self.site.table);
        Rules { tables: self.matched }
    }

    pub(super) async fn follow(
        &mut self,
        request: &mut Request,
        pool: &Upstream,
    ) -> Result<Response<Body>, StatusResponse> {
        let mut target = Target::parse(request.head.uri.path(), request.head.uri.query())?;
        let is_ambiguous = target.is_ambiguous(request.head.uri.path());
        let normal_uri = is_ambiguous.then(|| target.uri());
        loop {
            // The futures that are boxed are large, and would be moved about with every request.
            let response = match self.step(request, &target).await? {
                Step::Restart(next) => {
                    target = next;
                    continue;
                }
                Step::Respond(response) => return Ok(*response),
                Step::Http(server, length) => {
                    Box::pin(self.sites.proxy.pass(request, self.check.user(), server, &target, length))
                        .await?
                }
                Step::FastCgi(server, entry) => {
                    let (name, path_info) = target.path.split_at(entry.name_length);
                    let (document_root, file) = entry.script.unzip();
                    let script = Script {
                        document_root,
                        name,
                        file,
                        path_info,
                        // A pool of CGI scripts adds it by itself, for each script that is not PHP.
                        sends_path_translated: server.is_none() && !self.sites.pool_runs_programs,
                        request_uri: normal_uri
                            .as_deref()
                            .filter(|_| self.may_bypass_rules(request.head.uri.path())),
                        query: target.query.as_deref().unwrap_or_default(),
                        user: self.check.user().map(|user| String::from_utf8_lossy(user).into()),
                        params: self.params(),
                    };
                    let remote = server.map(|address| Upstream::remote(address.clone(), pool.settings));
                    remote.as_ref().unwrap_or(pool).pass(request, script).await
                }
            };
            let Some(delegation) = Delegation::of(response.headers()) else { return Ok(response) };
            match Box::pin(self.delegate(delegation, response, request, &target, pool)).await? {
                ControlFlow::Continue(next) => target = next,
                ControlFlow::Break(response) => return Ok(response),
            }
        }
    }

    /// Whether an application that routes by `REQUEST_URI` could take the path as it was sent, such as
    /// `/admin/../open`, for one that this client may not reach.
    fn may_bypass_rules(&self, written: &str) -> bool {
        let is_closed = |path: &Vec<u8>| {
            rules::is_internal(self.site, self.scheme, path)
                || rules::guards(self.site, self.scheme, path)
                    .iter()
                    .any(|guard| !self.check.has_passed(guard))
        };
        target::other_readings(written).is_none_or(|paths| paths.iter().any(is_closed))
    }

    /// Acts on the header of a response to the request for `target`.
    async fn delegate(
        &mut self,
        delegation: Delegation,
        response: Response<Body>,
        request: &mut Request,
        target: &Target,
        pool: &Upstream,
    ) -> Result<ControlFlow<Response<Body>, Target>, StatusResponse> {
        let (head, _) = response.into_parts();
        self.kept_headers.get_or_insert_default().add(&delegation, &head.headers);
        let label = format!("{} {:.200}", request.head.method, request.head.uri.path());
        request.make_retrieval();
        let refuse = |name: &str, value: &HeaderValue, refusal| match refusal {
            Refusal::Status(status) => status,
            Refusal::Misconfigured(reason) => {
                let value = String::from_utf8_lossy(value.as_bytes());
                log_at!(Warn, "{label}: cannot honour \"{name}: {value:.200}\": {reason}");
                StatusCode::BAD_GATEWAY
            }
        };
        match &delegation {
            Delegation::Redirect(value) => {
                let next =
                    self.redirect(value).map_err(|refusal| refuse("X-Accel-Redirect", value, refusal))?;
                Ok(ControlFlow::Continue(next))
            }
            Delegation::Sendfile(value) => {
                let rules = Rules::new(self.site, self.scheme, &target.path);
                let roots = self.tables().find_map(|table| table.sendfile_root.as_ref());
                let roots = roots.unwrap_or(&pool.settings.sendfile_root);
                let opened = delegation::open_sendfile(value.as_bytes(), roots, &self.sites.limits).await;
                let (file, metadata) = opened.map_err(|refusal| refuse("X-Sendfile", value, refusal))?;
                let kind = self.media_type(value.as_bytes(), &rules);
                // An application may send its own error page this way.
                Ok(ControlFlow::Break(match head.status.as_u16() {
                    200..400 => {
                        files::respond(&request.head.method, &request.head.headers, (file, metadata), &kind)?
                    }
                    _ => files::whole(head.status, file, metadata.len(), &kind),
                }))
            }
        }
    }

    fn redirect(&mut self, value: &HeaderValue) -> Result<Target, Refusal> {
        let next = delegation::redirect_target(value.as_bytes())?;
        if self.redirects.contains(&next) || self.redirects.len() == REDIRECT_LIMIT {
            let reason =
                "it leads back to the application; give that path a location with internal = true and a root";
            return Err(Refusal::Misconfigured(reason));
        }
        self.redirects.push(next.clone());
        self.has_rewritten.clear();
        self.has_fallen_back = false;
        Ok(next)
    }

    fn media_type(&self, name: &[u8], rules: &Rules<'_>) -> String {
        let own = self.kept_headers.as_ref().and_then(|kept| kept.content_type());
        own.map_or_else(|| files::media_type(Path::new(OsStr::from_bytes(name)), rules), String::from)
    }

    /// Every table that the request has matched so far, the strongest first.
    fn tables(&self) -> impl Iterator<Item = &'a Table> {
        self.matched.iter().copied().chain([&self.site.table])
    }

    fn params(&self) -> Vec<(String, Vec<u8>)> {
        let mut params: Vec<(String, _)> = Vec::new();
        for Pair(name, value) in self.tables().flat_map(|table| table.params.iter().flatten()) {
            if !params.iter().any(|(known, _)| name == known.as_str()) {
                params.push((name.to_string_lossy().into(), value.as_bytes().into()));
            }
        }
        params
    }

    /// To a client an internal location does not exist, whichever rewrite, index file or link leads there.
    fn check_internal(&self, path: &[u8]) -> Result<(), StatusCode> {
        let is_closed = self.redirects.is_empty() && rules::is_internal(self.site, self.scheme, path);
        if is_closed { Err(StatusCode::NOT_FOUND) } else { Ok(()) }
    }

    async fn check_guards(&mut self, path: &[u8]) -> Result<(), StatusResponse> {
        let guards = rules::guards(self.site, self.scheme, path);
        if guards.is_empty() {
            return Ok(());
        }
        Box::pin(self.sites.access.authorize(&mut self.check, guards)).await
    }

    async fn authorize(&mut self, path: &[u8]) -> Result<(), StatusResponse> {
        self.check_internal(path)?;
        self.check_guards(path).await
    }

    async fn step(&mut self, request: &Request, target: &Target) -> Result<Step<'a>, StatusResponse> {
        self.check_internal(&target.path)?;
        let rules = Rules::new(self.site, self.scheme, &target.path);
        self.matched.retain(|table| !rules::is_among(table, &rules.tables));
        if !rules.locations().is_empty() {
            self.matched.splice(..0, rules.locations().iter().copied());
        }
        self.check_guards(&target.path).await?;

        let decides =
            |it: &&Table| it.destinations().next().is_some() && !rules::is_among(it, &self.has_rewritten);
        let table = rules.tables.iter().copied().find(decides);
        let is_claimed = table.is_some_and(|table| prefix_length(table) > 0 || table.regex.is_some());
        if let (Some(directories), Some(rest), false) =
            (&self.site.table.user_folders, target.path.strip_prefix(b"/~"), is_claimed)
        {
            let name = rest.split(|&byte| byte == b'/').next().unwrap_or_default();
            let root = Root::OfUser(directories.clone(), OsStr::from_bytes(name).into());
            let found = Box::pin(self.look_up(root, "/~".len() + name.len(), &rules, target)).await?;
            return self.serve_static(found, request, &rules, target);
        }
        match table {
            Some(table @ Table { redirect: Some(template), status, .. }) => {
                let url = expand::url(template, table, target, &host(request));
                Err(StatusResponse::with(status.unwrap_or(StatusCode::FOUND), LOCATION, url))
            }
            Some(Table { status: Some(status), .. }) => Err((*status).into()),
            Some(table @ Table { rewrite: Some(template), .. }) => {
                self.has_rewritten.push(table);
                Ok(Step::Restart(expand::target(template, table, target, &host(request))?))
            }
            Some(table @ Table { proxy: Some(server), .. }) => Ok(Step::Http(server, prefix_length(table))),
            Some(table @ Table { root: Some(root), fastcgi, .. }) => {
                let length = prefix_length(table);
                match Box::pin(self.look_up(Root::Directory(root.clone()), length, &rules, target)).await? {
                    Found::Script(end, root) => {
                        Ok(Step::FastCgi(fastcgi.as_ref(), Entry::script(root, length, end, target)))
                    }
                    found @ (Found::Missing | Found::NoIndex) => {
                        let step = self.fall_back(&rules, request, target).await?;
                        step.map_or_else(|| self.serve_static(found, request, &rules, target), Ok)
                    }
                    found => self.serve_static(found, request, &rules, target),
                }
            }
            _ => self.for_application(table, &rules, request, target).await,
        }
    }

    /// Passes a path whole, unless it names a script in the root of a less specific table.
    async fn for_application(
        &mut self,
        table: Option<&'a Table>,
        rules: &Rules<'a>,
        request: &Request,
        target: &Target,
    ) -> Result<Step<'a>, StatusResponse> {
        let server = table.and_then(|table| table.fastcgi.as_ref());
        if let Some((root, length)) = rules.root()
            && Directory::may_run(rules, &target.path)
        {
            let found = Box::pin(self.look_up(Root::Directory(root.into()), length, rules, target)).await?;
            if let Found::Script(end, root) = found {
                return Ok(Step::FastCgi(server, Entry::script(root, length, end, target)));
            }
            // A location such as `\.php$` leaves a missing script to a front controller that it serves too.
            if let (Found::Missing, Some(regex)) = (found, table.and_then(|table| table.regex.as_ref()))
                && let Some((own, Fallback::Path(template))) = rules.find(|table| &table.fallback)
                && let next = expand::target(template, own, target, &host(request))?
                && regex.0.is_match(&next.path)
                && !std::mem::replace(&mut self.has_fallen_back, true)
            {
                return Ok(Step::Restart(next));
            }
        }
        self.whole_path(server, table.map_or(0, prefix_length), rules, target).await
    }

    /// Passes a path from a prefix of `length` bytes. A pool of CGI scripts is told which one it names.
    async fn whole_path(
        &mut self,
        server: Option<&'a Address>,
        length: usize,
        rules: &Rules<'a>,
        target: &Target,
    ) -> Result<Step<'a>, StatusResponse> {
        if server.is_some() || self.sites.cgi_roots.is_empty() {
            return Ok(Step::FastCgi(server, Entry { name_length: rules.mount_length(), script: None }));
        }
        Box::pin(self.find_cgi_script(length.max(rules.mount_length()), target)).await
    }

    async fn find_cgi_script(&mut self, length: usize, target: &Target) -> Result<Step<'a>, StatusResponse> {
        let (roots, path) = (self.sites.cgi_roots.clone(), target.path.clone());
        let found = FILES.run(move || cgi::find(&roots, &path, length)).await?;
        let cgi::CgiScript { root, length, end, resolved } = found.ok_or(StatusCode::NOT_FOUND)?;
        self.authorize(&target.path[..length + end]).await?;
        if let Some(resolved) = resolved {
            self.authorize(&[&target.path[..length], b"/", resolved.as_os_str().as_bytes()].concat()).await?;
        }
        Ok(Step::FastCgi(None, Entry::script(root, length, end, target)))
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
        let (directory, owned) = (Directory::new(root, rules, self.sites.limits.clone()), rest.to_vec());
        let (found, resolved) = FILES.run(move || directory.look_up(&owned)).await?.map_err(|error| {
            log_at!(Warn, "cannot open the file for {:.200}: {error}", String::from_utf8_lossy(&target.path));
            match error.kind() {
                ErrorKind::PermissionDenied => StatusCode::FORBIDDEN,
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            }
        })?;
        if let Found::Script(end, _) = found {
            self.authorize(&target.path[..length + end]).await?;
        }
        if let Some(resolved) = resolved.as_ref().map(|it| it.as_os_str().as_bytes()) {
            let slash = if target.path.ends_with(b"/") && !resolved.is_empty() { "/" } else { "" };
            let slash = if matches!(found, Found::Script(..)) { "" } else { slash };
            self.authorize(&[prefix, b"/", resolved, slash.as_bytes()].concat()).await?;
        }
        Ok(found)
    }

    async fn fall_back(
        &mut self,
        rules: &Rules<'a>,
        request: &Request,
        target: &Target,
    ) -> Result<Option<Step<'a>>, StatusResponse> {
        if std::mem::replace(&mut self.has_fallen_back, true) {
            return Ok(None);
        }
        Ok(match rules.find_for_root(|table| &table.fallback) {
            None | Some((_, None | Some(Fallback::None))) => None,
            Some((_, Some(Fallback::Pool))) => Some(self.whole_path(None, 0, rules, target).await?),
            Some((table, Some(Fallback::Path(template)))) => {
                Some(Step::Restart(expand::target(template, table, target, &host(request))?))
            }
        })
    }

    /// The outcome for anything in a directory that is not run as a script.
    fn serve_static(
        &self,
        found: Found,
        request: &Request,
        rules: &Rules<'_>,
        target: &Target,
    ) -> Result<Step<'a>, StatusResponse> {
        let only_reads = matches!(request.head.method, Method::GET | Method::HEAD);
        match found {
            Found::Missing | Found::Hidden | Found::Script(..) => Err(StatusCode::NOT_FOUND.into()),
            Found::NoIndex => Err(StatusCode::FORBIDDEN.into()),
            Found::Index(name) => Ok(Step::Restart(target.join(&name))),
            Found::LacksSlash => {
                let status =
                    if only_reads { StatusCode::MOVED_PERMANENTLY } else { StatusCode::PERMANENT_REDIRECT };
                Err(StatusResponse::with(status, LOCATION, target.join("/").uri()))
            }
            _ if !only_reads => {
                let is_options = request.head.method == Method::OPTIONS;
                let status = if is_options { StatusCode::NO_CONTENT } else { StatusCode::METHOD_NOT_ALLOWED };
                Err(StatusResponse::with(status, ALLOW, "GET, HEAD, OPTIONS"))
            }
            Found::File(file, metadata) => {
                let kind = self.media_type(&target.path, rules);
                let response =
                    files::respond(&request.head.method, &request.head.headers, (file, metadata), &kind)?;
                Ok(Step::Respond(response.into()))
            }
            Found::Listing(rows) => {
                let page = full(listing::page(&target.path, &rows)?);
                Ok(Step::Respond(static_response(StatusCode::OK, "text/html; charset=utf-8", page).into()))
            }
        }
    }
}
