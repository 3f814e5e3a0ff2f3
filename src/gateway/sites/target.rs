//! A request's path in the one form that rules, directories and applications all see.

use std::borrow::Cow;
use std::fmt::Write;

use hyper::StatusCode;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

/// What is encoded in one value of a query or one name of a link.
pub(super) const IN_VALUE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_PATH: &AsciiSet =
    &IN_VALUE.remove(b'/').remove(b':').remove(b'@').remove(b',').remove(b'=').remove(b'+');
/// What a URL cannot hold, even if the settings or an application's header do.
pub(super) const NOT_IN_URL: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\').add(b'`');
/// A path with more `..` segments than this is not examined for other readings.
const READINGS_LIMIT: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Target {
    /// The path, decoded once. It starts with a slash, and has no empty, `.` or `..` segment.
    pub(super) path: Vec<u8>,
    /// The query as it was sent.
    pub(super) query: Option<String>,
    /// The path as it was sent, less any doubled first slash, unless another server could read that as a
    /// different one.
    raw_path: Option<String>,
    pub(super) had_dot_segments: bool,
}

impl Target {
    /// Fails for a path that holds a zero byte or climbs above `/`.
    pub(super) fn parse(written: &str, query: Option<&str>) -> Result<Self, StatusCode> {
        let decoded: Cow<'_, [u8]> = percent_decode_str(written).into();
        if !written.starts_with('/') || decoded.contains(&0) {
            return Err(StatusCode::BAD_REQUEST);
        }
        let segments = || decoded.split(|&byte| byte == b'/');
        let (path, has_climbed) = resolve(segments());
        if has_climbed {
            return Err(StatusCode::BAD_REQUEST);
        }
        let had_dot_segments = segments().any(|segment| matches!(segment, b"." | b".."));
        // URL parsers take what follows two slashes for a host.
        let slashes = written.bytes().take_while(|&byte| byte == b'/').count();
        let is_plain = !had_dot_segments && !matches!(decoded.get(slashes), Some(b'/' | b'\\'));
        let raw_path = is_plain.then(|| written[slashes - 1..].into());
        Ok(Self { path, query: query.map(String::from), raw_path, had_dot_segments })
    }

    /// Whether `written`, which this was parsed from, has [`other_readings`].
    pub(super) fn is_ambiguous(&self, written: &str) -> bool {
        self.raw_path.as_deref() != Some(written)
    }

    /// This target with `name` added to its path.
    pub(super) fn join(&self, name: &str) -> Self {
        Self { path: [&self.path, name.as_bytes()].concat(), raw_path: None, ..self.clone() }
    }

    /// The encoded path and the query.
    pub(super) fn uri(&self) -> String {
        self.uri_with("", 0)
    }

    /// The same with `prefix` in place of the first `length` bytes of the path.
    pub(super) fn uri_with(&self, prefix: &str, length: usize) -> String {
        let (head, tail) = self.path.split_at(length);
        let as_sent = self.raw_path.as_ref().and_then(|it| it.strip_prefix(&encode(head)));
        // The path stays as it was sent if possible, since `%2F` and `/` differ to many applications.
        let tail = as_sent.filter(|it| it.starts_with('/')).map_or_else(|| encode(tail), String::from);
        let mut uri =
            format!("{}{tail}", if tail.is_empty() { prefix } else { prefix.trim_end_matches('/') });
        if let Some(query) = &self.query {
            let _ = write!(uri, "?{query}");
        }
        uri
    }
}

pub(super) fn encode(path: &[u8]) -> String {
    percent_encode(path, IN_PATH).to_string()
}

/// The paths that an application could take `written` for if it does not normalise as the gateway does: it may
/// stop short of any `..`, and may take the name after two first slashes for a host. `None` if they are too many.
pub(super) fn other_readings(written: &str) -> Option<Vec<Vec<u8>>> {
    let decoded: Vec<u8> = percent_decode_str(written).collect();
    let segments: Vec<_> = decoded.split(|&byte| byte == b'/').collect();
    let mut starts = vec![0];
    if matches!(decoded[..], [_, b'/' | b'\\', ..]) {
        starts.extend(segments.iter().position(|name| !matches!(*name, b"" | b"\\")).map(|host| host + 1));
    }
    let ends: Vec<_> =
        (0..segments.len()).filter(|&at| segments[at] == b"..").chain([segments.len()]).collect();
    if ends.len() > READINGS_LIMIT {
        return None;
    }
    let parts = starts.iter().flat_map(|&start| ends.iter().map(move |&end| start..end));
    let parts = parts.filter_map(|part| segments.get(part));
    let resolved =
        parts.flat_map(|part| [part.to_vec(), [part, &[b""]].concat()]).map(|it| resolve(it.into_iter()).0);
    Some(resolved.chain([decoded.clone()]).collect())
}

/// Joins segments into a path, and tells whether a `..` went above the top.
fn resolve<'a>(segments: impl Iterator<Item = &'a [u8]>) -> (Vec<u8>, bool) {
    let (mut path, mut has_climbed, mut is_directory) = (Vec::with_capacity(64), false, true);
    for segment in segments {
        is_directory = matches!(segment, b"" | b"." | b"..");
        if segment == b".." {
            has_climbed |= path.is_empty();
            path.truncate(path.iter().rposition(|&byte| byte == b'/').unwrap_or(0));
        } else if !is_directory {
            path.push(b'/');
            path.extend_from_slice(segment);
        }
    }
    if is_directory {
        path.push(b'/');
    }
    (path, has_climbed)
}

/// What a lenient server or file system would take `path` for: backslashes are slashes, and a name
/// ends before a `;` and before any last dots and blanks.
pub(super) fn lenient(path: &[u8]) -> Vec<u8> {
    let trimmed = path.split(|byte| b"/\\".contains(byte)).map(|segment| {
        match segment.split(|&byte| byte == b';').next().unwrap_or_default().trim_ascii_end() {
            b".." => &b".."[..],
            name => {
                &name[..name.iter().rposition(|&byte| byte > b' ' && byte != b'.').map_or(0, |at| at + 1)]
            }
        }
    });
    resolve(trimmed).0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_decoded_once_and_then_resolved() {
        for (written, path) in [
            ("/", "/"),
            ("//a///b", "/a/b"),
            ("/a/./b/../c/", "/a/c/"),
            ("/a/%2e%2E%2fb", "/b"),
            ("/a/b/..", "/a/"),
            ("/a/..", "/"),
            ("/%252e%252e/a", "/%2e%2e/a"),
            ("/100%", "/100%"),
        ] {
            assert_eq!(Target::parse(written, None).unwrap().path, path.as_bytes(), "{written}");
        }
        for written in ["", "*", "/..", "/a/../../b", "/%2e%2e%2f", "/a%00"] {
            assert_eq!(Target::parse(written, None), Err(StatusCode::BAD_REQUEST), "{written}");
        }
    }

    #[test]
    fn a_path_is_passed_on_as_sent_unless_it_could_be_misread() {
        for (written, uri) in
            [("/a%2Fb;c", "/a%2Fb;c?q"), ("/admin/../a%20b", "/a%20b?q"), ("//x%2Fy", "/x%2Fy?q")]
        {
            assert_eq!(Target::parse(written, Some("q")).unwrap().uri(), uri);
        }
    }

    #[test]
    fn the_lenient_reading_drops_what_other_servers_drop() {
        for path in
            ["/admin./x", "/admin /x", "/admin;v=1/x", "/a/..;/admin/x", "/a\\..\\admin\\x", "/admin/x\n"]
        {
            assert_eq!(lenient(path.as_bytes()), b"/admin/x", "{path}");
        }
    }
}
