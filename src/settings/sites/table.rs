//! The one list of the keys of sites and locations.
#![cfg_attr(not(feature = "cli"), allow(dead_code))]

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use hyper::StatusCode;
use hyper::header::{HeaderName, HeaderValue};

use super::clients::Clients;
use super::template::Template;
use super::values::{
    Charset, ErrorStatus, Extension, Fallback, FileName, HostName, HttpServer, Pair, Pattern, Prefix, Scheme,
    UserDirectories, is_script_source,
};
use crate::settings::{Address, Value};

/// How a key's value is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    Switch,
    Number,
    Text,
    List,
    Map,
}

/// Which tables may have a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    Site,
    Location,
    Both,
}

/// What is known of a key at run time.
pub(super) struct Key {
    pub(super) field: &'static str,
    pub(super) shape: Shape,
    pub(super) scope: Scope,
    get: fn(&Table) -> Option<Vec<OsString>>,
    pub(super) set: fn(&mut Table, &[OsString]) -> Result<(), String>,
    pub(super) resolve_paths: fn(&mut Table, &Path),
}

impl Key {
    pub(super) fn name(&self) -> String {
        self.field.replace('_', "-")
    }
}

macro_rules! keys {
    ($($(#[$help:meta])+ $field:ident($shape:ident, $scope:ident): $type:ty;)+) => {
        /// The keys of one site or location. `None` is a key that is left out.
        #[derive(Clone, Debug, Default, PartialEq)]
        pub(crate) struct Table {
            $($(#[$help])+ pub(crate) $field: Option<$type>,)+
        }

        pub(super) const KEYS: &[Key] = &[$(Key {
            field: stringify!($field),
            shape: Shape::$shape,
            scope: Scope::$scope,
            get: |table| table.$field.as_ref().map(Value::texts),
            set: |table, texts| <$type>::from_texts(texts).map(|value| table.$field = Some(value)),
            resolve_paths: |table, directory| table.$field.iter_mut().for_each(|value| Value::resolve_paths(value, directory)),
        },)+];
    };
}

keys! {
    /// The site's name and its aliases.
    host(List, Site): Vec<HostName>;
    /// Whether the site gets the requests for hosts that no site names.
    default(Switch, Site): bool;
    /// The certificate chain for the site's names.
    tls_certificate(Text, Site): PathBuf;
    /// The certificate's private key, unless it is in the certificate's file.
    tls_key(Text, Site): PathBuf;
    /// Where the directory behind `/~user` is.
    user_folders(Text, Site): UserDirectories;

    /// The location is this path and all that is below it.
    prefix(Text, Location): Prefix;
    /// The location is every path in which this is found.
    regex(Text, Location): Pattern;
    /// The location holds for this scheme only.
    scheme(Text, Location): Scheme;
    /// Whether only an application's `X-Accel-Redirect` can reach the location.
    internal(Switch, Location): bool;
    /// Whether the prefix is the application's `SCRIPT_NAME`, and the rest its `PATH_INFO`.
    mount(Switch, Location): bool;

    /// Requests go to the pool.
    pool(Switch, Both): bool;
    /// Requests go to this directory, which stands for the prefix.
    root(Text, Both): PathBuf;
    /// Requests go to this FastCGI server; beside `root`, only those for scripts.
    fastcgi(Text, Both): Address;
    /// Requests go to this HTTP server.
    proxy(Text, Both): HttpServer;
    /// Requests start over with this path.
    rewrite(Text, Both): Template;
    /// Clients are sent to this URL.
    redirect(Text, Both): Template;
    /// The status of the redirect, or else the whole response.
    status(Number, Both): StatusCode;

    /// The files that stand for their directory.
    index(List, Both): Vec<FileName>;
    /// Whether a directory with no index file is listed.
    listing(Switch, Both): bool;
    /// The extensions of the files that are run instead of sent.
    scripts(List, Both): Vec<Extension>;
    /// What serves a request when there is no such file.
    fallback(Text, Both): Fallback;
    /// The charset of text files.
    charset(Text, Both): Charset;
    /// Media types by extension, beyond the usual ones.
    types(Map, Both): Vec<Pair<Extension, HeaderValue>>;
    /// The directories whose files an application's `X-Sendfile` may name, in place of the pool's.
    sendfile_root(List, Both): Vec<PathBuf>;

    /// Only these clients are allowed.
    allow(List, Both): Vec<Clients>;
    /// These clients are denied, even if they are allowed.
    deny(List, Both): Vec<Clients>;
    /// Clients need a password from this htpasswd file.
    password_file(Text, Both): PathBuf;
    /// What the browser is told that the password is for.
    realm(Text, Both): HeaderValue;
    /// Only these users of the password file are allowed.
    users(List, Both): Vec<OsString>;
    /// Whether the access rules of the site and of less specific locations hold here too.
    inherit_access(Switch, Location): bool;

    /// Headers to set on every response. An empty one is removed.
    headers(Map, Both): Vec<Pair<HeaderName, HeaderValue>>;
    /// The files to send with the gateway's own errors.
    error_pages(Map, Both): Vec<Pair<ErrorStatus, PathBuf>>;
    /// More params for FastCGI requests.
    params(Map, Both): Vec<Pair<OsString, OsString>>;
}

impl Table {
    /// The keys that are set, with their values as text.
    pub(super) fn entries(&self) -> impl Iterator<Item = (&'static Key, Vec<OsString>)> {
        KEYS.iter().filter_map(|key| Some((key, (key.get)(self)?)))
    }

    /// The keys that say where requests go. A table that has been checked has one at most.
    pub(crate) fn destinations(&self) -> impl Iterator<Item = &'static str> + use<> {
        let keys = [
            ("pool", self.pool.is_some()),
            ("root", self.root.is_some()),
            ("fastcgi", self.fastcgi.is_some() && self.root.is_none()),
            ("proxy", self.proxy.is_some()),
            ("rewrite", self.rewrite.is_some()),
            ("redirect", self.redirect.is_some()),
            ("status", self.status.is_some() && self.redirect.is_none()),
        ];
        keys.into_iter().filter_map(|(key, is_set)| is_set.then_some(key))
    }

    /// Checks the keys that depend on each other, and names the one that is wrong.
    pub(super) fn check(&self) -> Result<(), (&'static str, String)> {
        if let [first, second, ..] = self.destinations().collect::<Vec<_>>()[..] {
            return Err((second, format!("requests go to one place, and this table has {first} too")));
        }
        let status = self.status.map(|status| status.as_u16());
        let is_mount = self.mount == Some(true);
        let is_for_others = self.destinations().any(|key| !matches!(key, "pool" | "root" | "fastcgi"));
        let lacks_passwords = self.password_file.is_none();
        let shows_source = |page: &Pair<_, PathBuf>| is_script_source(page.1.as_os_str(), &[]);
        let is_nameless = self.host.as_ref().is_none_or(Vec::is_empty);
        let is_redirect = self.redirect.is_some();
        let suits_redirect = matches!(status, None | Some(301..=303 | 307 | 308));
        let rewrites_to_url = self.rewrite.as_ref().is_some_and(|template| !template.is_path());
        let has_script_page = self.error_pages.iter().flatten().any(shows_source);
        let is_never_chosen = self.default == Some(false) && is_nameless;
        let rules = [
            ("regex", self.regex.is_some() && self.prefix.is_some(), "this location has a prefix already"),
            ("tls-key", self.tls_key.is_some() && self.tls_certificate.is_none(), "it needs tls-certificate"),
            ("fastcgi", self.fastcgi.as_ref().is_some_and(Address::is_web), "for an HTTP server use proxy"),
            ("status", matches!(status, Some(401 | 403)), "keep clients out with deny or password-file"),
            ("realm", self.realm.is_some() && lacks_passwords, "it needs password-file beside it"),
            ("users", self.users.is_some() && lacks_passwords, "it needs password-file beside it"),
            ("mount", is_mount && self.prefix.is_none(), "it needs prefix beside it"),
            ("mount", is_mount && is_for_others, "it is for a FastCGI application; use pool or fastcgi"),
            ("pool", self.pool == Some(false), "it can only be true; say where else requests go"),
            ("default", is_never_chosen, "a site with no host can only be the default"),
            ("status", is_redirect && !suits_redirect, "a redirect's is 301, 302, 303, 307 or 308"),
            ("status", !is_redirect && matches!(status, Some(300..400)), "it needs redirect beside it"),
            ("rewrite", rewrites_to_url, "it is a path on this site; for a URL use redirect or proxy"),
            ("error-pages", has_script_page, "a page is sent as it is, so it cannot be a script"),
        ];
        if let Some((key, _, reason)) = rules.into_iter().find(|&(_, is_wrong, _)| is_wrong) {
            return Err((key, reason.into()));
        }
        let fallback =
            if let Some(Fallback::Path(template)) = &self.fallback { Some(template) } else { None };
        let (rewrite, redirect) = (self.rewrite.as_ref(), self.redirect.as_ref());
        for (key, template) in [("rewrite", rewrite), ("redirect", redirect), ("fallback", fallback)] {
            if let Some(name) = template.and_then(|it| it.captures().find(|name| !self.has_capture(name))) {
                return Err((key, format!("nothing here captures ${{{name}}}; a dollar sign is written $$")));
            }
        }
        Ok(())
    }

    fn has_capture(&self, name: &str) -> bool {
        match (&self.regex, name.parse::<usize>()) {
            (Some(regex), Ok(number)) => number < regex.0.captures_len(),
            (Some(regex), Err(_)) => regex.0.capture_names().any(|known| known == Some(name)),
            (None, number) => matches!(number, Ok(0 | 1)),
        }
    }
}
