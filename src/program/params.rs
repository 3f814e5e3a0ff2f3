//! Params that are corrected on their way to a program.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Once;

use fcgi_pm_protocol::Params;
use nix::libc::PATH_MAX;

use super::content_length;
use super::fastcgi::connection::Dialect;
use crate::logging::log_at;

/// A request's params as a FastCGI program gets them, with the `measured` length if there is one.
pub(super) fn relayed(
    params: &Params,
    measured: Option<u64>,
    dialect: Dialect,
) -> impl Iterator<Item = (&[u8], Cow<'_, [u8]>)> {
    let mut changed = measured
        .map(|length| (content_length::PARAM, Some(length.to_string().into_bytes())))
        .into_iter()
        .collect::<Vec<_>>();
    if dialect != Dialect::PhpFpm {
        changed.extend(from_apache(params, dialect));
        if let Some(name) =
            ["PHP_VALUE", "PHP_ADMIN_VALUE"].into_iter().find(|name| params.get(name).is_some())
        {
            static ONCE: Once = Once::new();
            let advice = "use `fcgi-pm php`, or give php-cgi -d KEY=VALUE";
            ONCE.call_once(|| log_at!(Warn, "only PHP-FPM supports the param {name}; {advice}"));
        }
    }
    let names: Vec<_> = changed.iter().map(|(name, _)| *name).collect();
    let unchanged = params
        .iter()
        .filter(move |(name, _)| !names.contains(name))
        .map(|(name, value)| (name, value.into()));
    unchanged.chain(changed.into_iter().filter_map(|(name, value)| Some((name, value?.into()))))
}

/// The params to set or remove so that php-cgi finds the script and the path that PHP-FPM would, in what
/// Apache's `mod_proxy_fcgi` sends.
fn from_apache(params: &Params, dialect: Dialect) -> Vec<(&'static [u8], Option<Vec<u8>>)> {
    let Some(given) = params.get("SCRIPT_FILENAME").filter(|value| value.starts_with(b"proxy:")) else {
        return Vec::new();
    };
    let path = without_proxy(given, params);
    let mut changed: Vec<(&[u8], _)> = vec![(b"SCRIPT_FILENAME", Some(path.to_vec()))];
    // On seeing REDIRECT_URL, php-cgi runs PATH_TRANSLATED in place of the script, or else drops PATH_INFO.
    // PHP turns the dot into an underscore, so scripts still find the value under its own name.
    if let Some(url) = params.get("REDIRECT_URL").filter(|_| dialect == Dialect::PhpCgi) {
        changed.extend([(&b"REDIRECT_URL"[..], None), (b"REDIRECT.URL", Some(url.to_vec()))]);
    } else if params.get("REDIRECT_URL").is_some() {
        // The program may be php-cgi behind a wrapper.
        changed.push((b"PATH_TRANSLATED", None));
    }
    // `ProxyPass` cannot tell where the script's name ends.
    if params.get("PATH_INFO").is_none_or(<[u8]>::is_empty)
        && let Some(at) = script_end(&path).filter(|&at| at < path.len())
    {
        changed.push((b"PATH_INFO", Some(path[at..].to_vec())));
        let decoded: Cow<'_, [u8]> = percent_encoding::percent_decode(&path[at..]).into();
        let name = params.get("SCRIPT_NAME");
        let name = name.and_then(|name| name.strip_suffix(&path[at..]).or(name.strip_suffix(&*decoded)));
        changed.extend(name.map(|name| (&b"SCRIPT_NAME"[..], Some(name.to_vec()))));
    }
    changed
}

/// The path in Apache's `proxy:fcgi://HOST/PATH`, which only PHP-FPM reads by itself. `SetHandler` puts a
/// file's name there as it is, `ProxyPass` the rest of a URL, and a rewrite adds the query.
pub(super) fn without_proxy<'a>(value: &'a [u8], params: &Params) -> Cow<'a, [u8]> {
    let Some(rest) = value.strip_prefix(b"proxy:fcgi://").or(value.strip_prefix(b"proxy:balancer://")) else {
        return value.into();
    };
    let path = &rest[rest.iter().position(|&byte| byte == b'/').unwrap_or(rest.len())..];
    // A `?` that is part of the name must stay, or `/upload.jpg%3F.php` would run the upload.
    let requested = params.get("REQUEST_URI").and_then(|uri| uri.split(|&byte| byte == b'?').next());
    let is_url = requested.is_none_or(|path| !path.windows(3).any(|it| it.eq_ignore_ascii_case(b"%3f")));
    if is_file(path) {
        return path.into();
    }
    let end = path.iter().position(|&byte| byte == b'?' && is_url).unwrap_or(path.len());
    let path = &path[..end];
    if script_end(path).is_some() || requested.is_some_and(|requested| is_decoded(path, requested)) {
        return path.into();
    }
    percent_encoding::percent_decode(path).into()
}

/// Whether Apache has turned a `%25` of the `requested` path into the `%` of a name. To decode `path` again
/// would run a file that Apache has not checked, such as the upload for `/upload.jpg%252F.php`.
fn is_decoded(path: &[u8], requested: &[u8]) -> bool {
    let Some(at) = requested.windows(3).position(|it| it == b"%25") else { return false };
    !path.to_ascii_lowercase().ends_with(&requested[at..].to_ascii_lowercase())
}

/// The length of the part of `path` that names a file.
pub(super) fn script_end(path: &[u8]) -> Option<usize> {
    let cuts = (1..path.len().min(PATH_MAX as usize)).filter(|&at| path[at] == b'/');
    [path.len()].into_iter().chain(cuts).find(|&at| is_file(&path[..at]))
}

pub(super) fn is_file(path: &[u8]) -> bool {
    Path::new(OsStr::from_bytes(path)).is_file()
}
