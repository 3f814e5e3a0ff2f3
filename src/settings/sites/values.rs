//! The kinds of value that only sites have.

use std::ffi::{OsStr, OsString};
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::uri::Authority;
use hyper::{StatusCode, Uri};
use percent_encoding::percent_decode_str;
use regex::bytes::{Regex, RegexBuilder};

use super::template::Template;
use crate::settings::value::{Item, read};

/// Defines types that hold text which a function has checked and tidied.
macro_rules! checked_text {
    ($($(#[$help:meta])+ $name:ident, $expected:literal, $check:expr;)+) => {$(
        $(#[$help])+
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub(crate) struct $name(pub(crate) String);

        impl Item for $name {
            fn parse(text: &OsStr) -> Result<Self, String> {
                read(text, $expected, $check).map(Self)
            }

            fn text(&self) -> OsString {
                self.0.clone().into()
            }
        }
    )+};
}

checked_text! {
    /// A site's name in lower case: a host, an IP address, or `*.` and a domain.
    HostName, "a name such as example.org or *.example.org, in ASCII and with no port", |text| {
        let name = text.trim_end_matches('.').to_ascii_lowercase();
        match name.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => Some(address.to_string()),
            Err(_) => is_dns_name(name.strip_prefix("*.").unwrap_or(&name)).then_some(name),
        }
    };
    /// The name of a file, with no directory.
    FileName, "the name of a file, such as index.html", |text| {
        (!text.is_empty() && !text.starts_with('.') && !text.contains(['/', '\0'])).then(|| text.into())
    };
    /// What follows the last dot of a file's name, in lower case.
    Extension, "an extension such as php", |text| {
        let text = text.trim_start_matches(['*', '.']);
        is_word(text).then(|| text.to_ascii_lowercase())
    };
    /// The name of a charset, or nothing.
    Charset, "a charset such as utf-8", |text| {
        text.split(['.', ':']).all(|part| part.is_empty() || is_word(part)).then(|| text.into())
    };
}

fn is_word(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

pub(super) fn is_dns_name(text: &str) -> bool {
    text.split('.').all(is_word)
}

/// Whether a file of this name holds PHP or one of `scripts`, if only as an editor's backup.
pub(crate) fn is_script_source(name: &OsStr, scripts: &[&str]) -> bool {
    const PHP: [&str; 5] = ["php", "phtml", "pht", "phps", "phar"];
    const BACKUP_SUFFIXES: [&str; 12] =
        ["", "bak", "backup", "old", "orig", "save", "swp", "tmp", "rej", "dist", "dpkg-old", "rpmsave"];
    let name = name.to_string_lossy().to_ascii_lowercase();
    let extensions = name.split_once('.').map_or("", |(_, extensions)| extensions).rsplit('.');
    let mut extensions = extensions.map(|it| it.trim_end_matches(|c: char| !c.is_ascii_alphanumeric()));
    // Digits are a version, as in `php5`, or the number of a copy.
    let stem = |extension| str::trim_end_matches(extension, |c: char| c.is_ascii_digit());
    extensions
        .find(|&it| scripts.contains(&it) || !BACKUP_SUFFIXES.contains(&stem(it)))
        .is_some_and(|it| scripts.contains(&it) || PHP.contains(&stem(it)))
}

/// A path that stands for itself and all that is below it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Prefix {
    written: String,
    /// Decoded, and with no slash at its end.
    pub(crate) path: Vec<u8>,
}

impl Item for Prefix {
    fn parse(text: &OsStr) -> Result<Self, String> {
        read(text, "a plain path such as /admin; for a pattern use regex", |text| {
            let decoded: Vec<u8> = percent_decode_str(text).collect();
            let mut path = Vec::new();
            for segment in decoded.split(|&byte| byte == b'/').filter(|segment| !segment.is_empty()) {
                if matches!(segment, b"." | b"..") {
                    return None;
                }
                path.extend([b"/", segment].concat());
            }
            // Taken as it stands, `/admin/*` would quietly protect nothing.
            (text.starts_with('/') && !text.contains(['*', '?'])).then(|| Self { written: text.into(), path })
        })
    }

    fn text(&self) -> OsString {
        self.written.clone().into()
    }
}

/// A regular expression over the bytes of a path, in which a dot matches any byte.
#[derive(Clone, Debug)]
pub(crate) struct Pattern(pub(crate) Regex);

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl Item for Pattern {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let text = text.to_string_lossy();
        let built = RegexBuilder::new(&text).unicode(false).dot_matches_new_line(true).build();
        built.map(Self).map_err(|error| {
            // The lines before the last draw the pattern.
            let error = error.to_string();
            let reason = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("`{text}` is not a regular expression: {reason}")
        })
    }

    fn text(&self) -> OsString {
        self.0.as_str().into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Scheme {
    Http,
    Https,
}

impl Scheme {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }
}

impl Item for Scheme {
    fn parse(text: &OsStr) -> Result<Self, String> {
        read(text, "http or https", |text| {
            [Self::Http, Self::Https].into_iter().find(|it| it.name().eq_ignore_ascii_case(text))
        })
    }

    fn text(&self) -> OsString {
        self.name().into()
    }
}

/// What serves a request for a file that does not exist.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Fallback {
    None,
    Pool,
    Path(Template),
}

impl Item for Fallback {
    fn parse(text: &OsStr) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_bytes() {
            b"none" => Ok(Self::None),
            b"pool" => Ok(Self::Pool),
            [b'/', ..] => Template::parse(text).map(Self::Path),
            _ => Err(format!("{text:?} is not a path such as /index.php, pool or none")),
        }
    }

    fn text(&self) -> OsString {
        match self {
            Self::None => "none".into(),
            Self::Pool => "pool".into(),
            Self::Path(template) => template.text(),
        }
    }
}

/// Another HTTP server.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct HttpServer {
    pub(crate) authority: Authority,
    /// What takes the place of the location's prefix, if anything does.
    pub(crate) path: Option<String>,
}

impl Item for HttpServer {
    fn parse(text: &OsStr) -> Result<Self, String> {
        read(text, "a plain http:// URL such as http://127.0.0.1:3000 or http://127.0.0.1:3000/api", |text| {
            let rest = text.strip_prefix("http://").filter(|rest| !rest.contains(['@', '?', '#', '$']))?;
            let uri: Uri = text.parse().ok()?;
            let is_valid =
                |it: &&Authority| !it.host().is_empty() && (it.port().is_some() || *it == it.host());
            let authority = uri.authority().filter(is_valid)?.clone();
            Some(Self { authority, path: rest.contains('/').then(|| uri.path().into()) })
        })
    }

    fn text(&self) -> OsString {
        format!("http://{}{}", self.authority, self.path.as_deref().unwrap_or_default()).into()
    }
}

/// Where each user's directory is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum UserDirectories {
    /// At this path in the user's home.
    InHome(PathBuf),
    /// At `parent/NAME/inner`.
    ByName { parent: PathBuf, inner: PathBuf },
}

impl Item for UserDirectories {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let parts: Vec<_> = Path::new(text).iter().collect();
        match (&parts[..], parts.iter().rposition(|&part| part == "*")) {
            ([home, inner @ ..], None) if *home == "~" && !inner.is_empty() => {
                Ok(Self::InHome(inner.iter().collect()))
            }
            (_, Some(star)) => Ok(Self::ByName {
                parent: parts[..star].iter().collect(),
                inner: parts[star + 1..].iter().collect(),
            }),
            _ => Err(format!("{text:?} is not like ~/public_html or /srv/people/*/www")),
        }
    }

    fn text(&self) -> OsString {
        match self {
            Self::InHome(inner) => Path::new("~").join(inner).into(),
            Self::ByName { parent, inner } => parent.join("*").join(inner).into(),
        }
    }

    fn resolve_from(&mut self, directory: &Path) {
        if let Self::ByName { parent, .. } = self {
            parent.resolve_from(directory);
        }
    }
}

/// One entry of a map.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pair<K, V>(pub(crate) K, pub(crate) V);

impl<K: Item, V: Item> Item for Pair<K, V> {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let mut parts = text.as_bytes().splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        match (parts.next(), parts.next()) {
            (Some(key), Some(value)) if !key.is_empty() => Ok(Self(K::parse(key)?, V::parse(value)?)),
            _ => Err(format!("{text:?} is not NAME=VALUE")),
        }
    }

    fn text(&self) -> OsString {
        [self.0.text(), self.1.text()].join(OsStr::new("="))
    }

    fn resolve_from(&mut self, directory: &Path) {
        self.1.resolve_from(directory);
    }
}

impl Item for StatusCode {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let is_final = |status: &Self| (200..600).contains(&status.as_u16());
        read(text, "a status from 200 to 599", |text| text.parse().ok().filter(is_final))
    }

    fn text(&self) -> OsString {
        self.as_str().into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ErrorStatus(pub(crate) StatusCode);

impl Item for ErrorStatus {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let parse = |text: &str| StatusCode::parse(text.as_ref()).ok().filter(|it| it.as_u16() >= 400);
        read(text, "a status from 400 to 599", parse).map(Self)
    }

    fn text(&self) -> OsString {
        self.0.text()
    }
}

impl Item for HeaderName {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let name: Self = read(text, "the name of a header", |text| text.parse().ok())?;
        let framing =
            [header::CONTENT_LENGTH, header::TRANSFER_ENCODING, header::CONNECTION, header::UPGRADE];
        if framing.contains(&name) { Err(format!("{text:?} is for the gateway to set")) } else { Ok(name) }
    }

    fn text(&self) -> OsString {
        self.as_str().into()
    }
}

impl Item for HeaderValue {
    fn parse(text: &OsStr) -> Result<Self, String> {
        read(text, "one line of text", |text| Self::from_bytes(text.as_bytes()).ok())
    }

    fn text(&self) -> OsString {
        OsStr::from_bytes(self.as_bytes()).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn source_is_recognized_in_any_case_and_as_a_backup() {
        let is_source = |name: &str| is_script_source(name.as_ref(), &["cgi"]);
        let sources =
            ["a.php", "a.PHP", "a.php.", "a.php ", "a.php5", "a.php~", "#a.php#", "a.php.bak.1", "a.cgi"];
        for name in sources {
            assert!(is_source(name), "{name}");
        }
        for name in ["php", "php.js", "mode.php.js", "a.bak", "a.mp4", "a.php.tar.gz"] {
            assert!(!is_source(name), "{name}");
        }
    }
}
