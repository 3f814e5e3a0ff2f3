//! A request's path in the one form that rules, directories and applications all see.

use std::fmt::Write;

use hyper::StatusCode;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

/// What is encoded in one value of a query or one name of a link.
pub(super) const IN_VALUE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_PATH: &AsciiSet =
    &IN_VALUE.remove(b'/').remove(b':').remove(b'@').remove(b',').remove(b'=').remove(b'+');

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Target {
    /// The path, decoded once. It starts with a slash, and has no empty, `.` or `..` segment.
    pub(super) path: Vec<u8>,
    /// The query as it was sent.
    pub(super) query: Option<String>,
    /// The path as it was sent, unless another server could read that as a different one.
    raw_path: Option<String>,
    pub(super) had_dot_segments: bool,
}

impl Target {
    /// Fails for a path that holds a zero byte or climbs above `/`.
    pub(super) fn parse(written: &str, query: Option<&str>) -> Result<Self, StatusCode> {
        let decoded: Vec<u8> = percent_decode_str(written).collect();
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
        let is_plain = !had_dot_segments && !matches!(decoded[..], [_, b'/' | b'\\', ..]);
        let raw_path = is_plain.then(|| written.into());
        Ok(Self { path, query: query.map(String::from), raw_path, had_dot_segments })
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

/// Joins segments into a path, and tells whether a `..` went above the top.
fn resolve<'a>(segments: impl Iterator<Item = &'a [u8]>) -> (Vec<u8>, bool) {
    let (mut kept, mut has_climbed, mut is_directory) = (Vec::new(), false, true);
    for segment in segments {
        is_directory = matches!(segment, b"" | b"." | b"..");
        match segment {
            b".." => has_climbed |= kept.pop().is_none(),
            _ if is_directory => {}
            name => kept.push(name),
        }
    }
    kept.extend(is_directory.then_some(&b""[..]));
    (kept.iter().flat_map(|name| [b"/", *name]).flatten().copied().collect(), has_climbed)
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
            [("/a%2Fb;c", "/a%2Fb;c?q"), ("/admin/../a%20b", "/a%20b?q"), ("//x/y", "/x/y?q")]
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
