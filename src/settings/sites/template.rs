//! The targets of redirects and rewrites, with places for captures.

use std::ffi::{OsStr, OsString};

use crate::settings::value::Item;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Piece {
    Text(String),
    /// A group of the location's pattern, by number or name.
    Capture(String),
    /// The host that the request names.
    Host,
}

/// A path or URL in which `$1`, `${name}` and `${host}` are filled in.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Template {
    written: String,
    pub(crate) pieces: Vec<Piece>,
}

impl Template {
    pub(super) fn is_path(&self) -> bool {
        self.written.starts_with('/')
    }

    pub(super) fn captures(&self) -> impl Iterator<Item = &str> {
        self.pieces.iter().filter_map(|piece| match piece {
            Piece::Capture(name) => Some(name.as_str()),
            _ => None,
        })
    }

    fn read(written: &str) -> Result<Self, &'static str> {
        let is_in_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
        let after_scheme = written.strip_prefix("http://").or_else(|| written.strip_prefix("https://"));
        match after_scheme {
            None if written.starts_with('/') && !written.starts_with("//") => {}
            None => return Err("it starts with none of /, http:// and https://"),
            Some(rest) if rest.starts_with("${host}") => {}
            // `$hostname` is a capture, and would let the request choose the host.
            Some(rest) if rest.strip_prefix("$host").is_some_and(|after| !after.starts_with(is_in_name)) => {}
            Some(rest) if rest.is_empty() || rest.starts_with(['/', '$']) => {
                return Err("its host must be written out, or be ${host}");
            }
            Some(_) => {}
        }
        let (mut pieces, mut rest) = (Vec::new(), written);
        while let Some((text, after)) = rest.split_once('$') {
            let (name, after) = match after.as_bytes() {
                [b'{', ..] => after[1..].split_once('}').ok_or("a ${ is not closed")?,
                [b'$' | b'0'..=b'9', ..] => after.split_at(1),
                _ => after.split_at(after.find(|c| !is_in_name(c)).unwrap_or(after.len())),
            };
            let piece = match name {
                "$" => Piece::Text("$".into()),
                "host" => Piece::Host,
                _ => Piece::Capture(name.into()),
            };
            pieces.extend([Piece::Text(text.into()), piece]);
            rest = after;
        }
        pieces.push(Piece::Text(rest.into()));
        Ok(Self { written: written.into(), pieces })
    }
}

impl Item for Template {
    fn parse(text: &OsStr) -> Result<Self, String> {
        Self::read(text.to_string_lossy().trim())
            .map_err(|reason| format!("{text:?} is not a path or URL: {reason}"))
    }

    fn text(&self) -> OsString {
        self.written.clone().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_capture_cannot_be_the_host_whatever_its_name() {
        for url in ["http://$1/", "http://$hostname/", "https://$host_2", "http://${hostname}/"] {
            assert_eq!(Template::read(url), Err("its host must be written out, or be ${host}"), "{url}");
        }
        for url in ["http://$host", "http://$host:81/a", "https://${host}$1"] {
            assert!(Template::read(url).unwrap().pieces.contains(&Piece::Host), "{url}");
        }
    }
}
