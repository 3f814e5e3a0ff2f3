//! Fills in the targets of redirects and rewrites. What comes from the request is encoded for its
//! place, so it can add no host, query, parameter or header.

use hyper::StatusCode;
use percent_encoding::{percent_encode, utf8_percent_encode};

use super::rules::prefix_length;
use super::target::{IN_VALUE, NOT_IN_URL, Target, encode};
use crate::settings::sites::{Piece, Table, Template};

/// The URL that `template`, a value in `table`, makes of `target`.
pub(super) fn url(template: &Template, table: &Table, target: &Target, host: &str) -> String {
    let groups = table.regex.as_ref().map(|regex| regex.0.captures(&target.path));
    let capture = |name: &str| match (&groups, name.parse()) {
        (Some(groups), Ok(number)) => groups.as_ref()?.get(number).map(|it| it.as_bytes()),
        (Some(groups), Err(_)) => groups.as_ref()?.name(name).map(|it| it.as_bytes()),
        (None, Ok(0)) => Some(&target.path[..]),
        (None, _) => target.path.get(prefix_length(table)..),
    };
    let mut url = String::new();
    for piece in &template.pieces {
        match piece {
            Piece::Text(text) => url.extend(utf8_percent_encode(text, NOT_IN_URL)),
            Piece::Host => url += host,
            Piece::Capture(name) => add_capture(&mut url, capture(name).unwrap_or_default()),
        }
    }
    // Two slashes would start a host.
    if url.starts_with("//") {
        url = format!("/{}", url.trim_start_matches('/'));
    }
    let (base, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
    match (base.strip_suffix('?'), target.query.as_deref()) {
        (Some(base), _) => format!("{base}{fragment}"),
        (None, None | Some("")) => url,
        (None, Some(query)) => {
            let mark = if base.contains('?') { '&' } else { '?' };
            format!("{base}{mark}{}{fragment}", utf8_percent_encode(query, NOT_IN_URL))
        }
    }
}

fn add_capture(url: &mut String, capture: &[u8]) {
    if url.contains(['?', '#']) {
        return url.extend(percent_encode(capture, IN_VALUE));
    }
    let is_in_host = !url.starts_with('/') && url.matches('/').count() == 2;
    if is_in_host {
        url.push('/');
    }
    let capture = encode(capture);
    *url += if url.ends_with('/') { capture.trim_start_matches('/') } else { &capture };
}

/// The target that a rewrite or a fallback leads to.
pub(super) fn target(
    template: &Template,
    table: &Table,
    from: &Target,
    host: &str,
) -> Result<Target, StatusCode> {
    let url = url(template, table, from, host);
    let (path, query) = url.split_once('?').map_or((&*url, None), |(path, query)| (path, Some(query)));
    // A capture such as the end of `/img..` must not climb out of the directory that it is put in.
    Target::parse(path, query).ok().filter(|it| !it.had_dot_segments).ok_or(StatusCode::BAD_REQUEST)
}
