//! Properties of paths, rewrites, redirects and password files, for the fuzz targets.

use std::sync::LazyLock;

use hyper::header::{HeaderMap, HeaderValue, LOCATION, REFRESH};
use hyper::http::uri::{Authority, PathAndQuery};

use super::access::{hashes, passwords};
use super::target::{Target, lenient, other_readings};
use super::{delegation, expand, proxy};
use crate::gateway::Client;
use crate::settings::Value;
use crate::settings::sites::{HttpServer, Table, Template};
use crate::settings::text_file::to_utf16;

const HOST: &str = "site.test";

/// A site's own table, a prefix and a pattern: the three sources of captures.
static TABLES: LazyLock<[Table; 3]> = LazyLock::new(|| {
    [
        Table::default(),
        Table { prefix: value("/a"), ..Table::default() },
        Table { regex: value("^/(?<name>[^-]*)-?(.*)"), ..Table::default() },
    ]
});

fn value<T: Value>(text: &str) -> Option<T> {
    T::from_texts(&[text.into()]).ok()
}

/// A request's path has one normal form, and can add no structure to the URL that `template` makes.
pub fn paths(uri: &str, template: &str) {
    let Ok(uri) = uri.parse::<PathAndQuery>() else { return };
    let Ok(target) = Target::parse(uri.path(), uri.query()) else { return };
    expect_normal(&target.path);
    expect_normal(&lenient(&target.path));
    if let Some(readings) = other_readings(uri.path()) {
        assert!(readings.contains(&target.path), "the gateway's own reading is missing");
    }

    let passed_on: PathAndQuery = target.uri().parse().expect("what is passed on is no URI");
    let again = Target::parse(passed_on.path(), passed_on.query()).expect("what is passed on is refused");
    assert_eq!((&again.path, &again.query, again.had_dot_segments), (&target.path, &target.query, false));
    assert_eq!(origin(passed_on.path()), "");

    let Some(template) = value::<Template>(template) else { return };
    let plain = Target::parse("/a/b-c", None).expect("a plain path is refused");
    let without_query = Target::parse(uri.path(), None).expect("a path needs its query");
    for table in &*TABLES {
        let [url, bare, model] =
            [&target, &without_query, &plain].map(|from| expand::url(&template, table, from, HOST));
        assert!(url.bytes().all(|byte| byte.is_ascii_graphic()), "{url:?} is not fit for a header");
        assert_eq!(origin(&url), origin(&model), "the request chose the host of {url}");
        for mark in ['&', '#'] {
            assert_eq!(bare.matches(mark).count(), model.matches(mark).count(), "the path added to {bare}");
        }
        if let Ok(rewritten) = expand::target(&template, table, &target, HOST) {
            expect_normal(&rewritten.path);
        }
    }
}

fn expect_normal(path: &[u8]) {
    let shown = path.escape_ascii();
    assert!(path.starts_with(b"/") && !path.contains(&0), "{shown}");
    assert!(!path.windows(2).any(|pair| pair == b"//"), "{shown}");
    assert!(!path.split(|&byte| byte == b'/').any(|name| matches!(name, b"." | b"..")), "{shown}");
}

/// The host and port that a browser would go to; nothing for a path on the same site.
fn origin(url: &str) -> &str {
    let rest = url.strip_prefix("http:").or(url.strip_prefix("https:")).unwrap_or(url);
    let host = rest.trim_start_matches(['/', '\\']);
    if rest.len() - host.len() < 2 { "" } else { host.split(['/', '\\', '?', '#']).next().unwrap_or(host) }
}

/// A password file reads the same however an editor saves it, and no hash in it takes every password.
pub fn password_file(file: &[u8], password: &[u8]) {
    let read = passwords::parse(file.into());
    if let Some(text) = str::from_utf8(file).ok().filter(|text| !text.contains(['\r', '\u{feff}'])) {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let wide = to_utf16(&windows);
        for saved in [windows.into_bytes(), wide, text.replace('\n', "\r").into_bytes()] {
            assert_eq!(passwords::parse(saved), read);
        }
    }
    // The cost of these two kinds is the file's to choose.
    let is_quick = |hash: &&String| {
        !hash.contains("rounds=") && (!hash.starts_with("$2") || hash[4..].starts_with("04"))
    };
    if let Some(hash) = read.0.values().filter(is_quick).min() {
        let other =
            [if password.first().is_some_and(|it| it & 0x7f == b'x') { b"y" } else { b"x" }, password]
                .concat();
        assert!(!(hashes::verify(password, hash) && hashes::verify(&other, hash)), "{hash} takes both");
    }
}

/// An `X-Accel-Redirect` leads to a normal path. A `Location` that is translated for the client stays on its
/// host or becomes a path.
pub fn redirect(value: &[u8]) {
    if let Ok(target) = delegation::redirect_target(value) {
        expect_normal(&target.path);
        assert!(target.uri().bytes().all(|byte| byte.is_ascii_graphic()), "{:?} is no URI", target.uri());
    }
    let Ok(header) = HeaderValue::from_bytes(value) else { return };
    let Ok(url) = str::from_utf8(value) else { return };
    let host = Authority::from_static(HOST);
    for (path, prefix) in [(None, ""), (Some("/"), "/app"), (Some("/api"), "")] {
        let server =
            HttpServer { authority: Authority::from_static("app.test:81"), path: path.map(Into::into) };
        let translate = |url: &str| proxy::own_url(url, &server, Some(&host), prefix.as_bytes());
        if let Some(own) = translate(url) {
            // Browsers ignore the tabs in a URL.
            let [own, url] = [&own, url].map(|url| url.replace('\t', ""));
            assert!(origin(&own).is_empty() || origin(&own) == origin(&url), "{url} became {own}");
        }
        let mut headers = HeaderMap::from_iter([(LOCATION, header.clone()), (REFRESH, header.clone())]);
        proxy::rewrite_redirects(&mut headers, translate);
        assert_eq!(headers[LOCATION], translate(url).as_deref().unwrap_or(url));
    }
}

/// Whatever `headers` the client sends, a proxied server learns of it only from the gateway.
pub(in crate::gateway) fn proxied_headers(mut headers: HeaderMap, client: &Client) {
    let host = headers.get("host").cloned();
    proxy::set_forwarding_headers(&mut headers, 3, client, None);
    let address = client.remote.ip().to_string();
    for (name, expected) in
        [("x-forwarded-for", &*address), ("x-forwarded-proto", "http"), ("content-length", "3")]
    {
        let is_alias = |other: &str| other.replace(['_', '.'], "-") == name && name != "content-length";
        let values = headers.iter().filter(|(other, _)| *other == name || is_alias(other.as_str()));
        assert!(values.map(|(_, value)| value).eq([expected]), "{name} in {headers:?}");
    }
    assert_eq!(headers.get("host"), host.as_ref());
    assert!(
        !["x-forwarded-user", "forwarded", "transfer-encoding"].iter().any(|it| headers.contains_key(*it))
    );
}
