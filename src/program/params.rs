//! Params that are corrected on their way to a program.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Once;

use fcgi_pm_protocol::Params;

use super::content_length;
use crate::logging::log_at;

/// A request's params as a FastCGI program gets them, with the `measured` length if there is one.
pub(super) fn relayed(
    params: &Params,
    measured: Option<u64>,
) -> impl Iterator<Item = (&[u8], Cow<'_, [u8]>)> {
    let own = params.iter().filter_map(move |(name, value)| match name {
        content_length::PARAM if measured.is_some() => None,
        b"SCRIPT_FILENAME" => Some((name, without_proxy(value))),
        b"PHP_VALUE" | b"PHP_ADMIN_VALUE" => {
            static ONCE: Once = Once::new();
            let name_text = name.escape_ascii();
            ONCE.call_once(|| {
                log_at!(Warn, "only PHP-FPM obeys the param {name_text}; give php-cgi -d KEY=VALUE")
            });
            Some((name, value.into()))
        }
        _ => Some((name, value.into())),
    });
    own.chain(measured.map(|length| (content_length::PARAM, length.to_string().into_bytes().into())))
}

/// The path in Apache's `proxy:fcgi://HOST/PATH`, which only PHP-FPM reads by itself. `SetHandler`
/// puts a file's name there as it is, and `ProxyPass` the rest of a URL.
pub(super) fn without_proxy(value: &[u8]) -> Cow<'_, [u8]> {
    let Some(rest) = value.strip_prefix(b"proxy:fcgi://").or(value.strip_prefix(b"proxy:balancer://")) else {
        return value.into();
    };
    let path = &rest[rest.iter().position(|&byte| byte == b'/').unwrap_or(rest.len())..];
    if Path::new(OsStr::from_bytes(path)).is_file() {
        return path.into();
    }
    percent_encoding::percent_decode(path.split(|&byte| byte == b'?').next().unwrap_or(path)).into()
}
