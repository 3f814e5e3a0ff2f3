//! Reading php-fpm.conf or a pool's file, with its includes, as PHP-FPM does: line by line.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use crate::error::Error;
use crate::settings::text_file;

/// PHP-FPM's own limit on nested includes.
const INCLUDE_DEPTH_LIMIT: u32 = 5;

/// One `key = value` line.
#[derive(Clone, Debug)]
pub(super) struct Directive {
    pub(super) key: String,
    /// The value without quotes and comment, and with variables and `$pool` replaced.
    pub(super) value: String,
    /// The line as it was written, for PHP-FPM to read.
    pub(super) line: String,
    pub(super) file: PathBuf,
    pub(super) number: usize,
}

impl Directive {
    pub(super) fn is_on(&self) -> bool {
        ["1", "yes", "on", "true"].iter().any(|it| self.value.eq_ignore_ascii_case(it))
    }

    pub(super) fn error(&self, reason: impl std::fmt::Display) -> Error {
        Error::Config {
            path: self.file.clone(),
            line: Some(self.number),
            reason: format!("invalid {}: {reason}", self.key),
        }
    }
}

/// The global section, and the section of one pool.
#[derive(Debug, Default)]
pub(super) struct PoolConfig {
    pub(super) name: String,
    pub(super) global: Vec<Directive>,
    pub(super) pool: Vec<Directive>,
}

impl PoolConfig {
    pub(super) fn empty() -> Self {
        Self { name: "www".into(), ..Self::default() }
    }

    /// Reads the `wanted` pool, or else the only one. Relative includes start from `prefix`.
    pub(super) fn read(file: &Path, wanted: Option<&OsStr>, prefix: &Path) -> Result<Self, Error> {
        let mut reader = Reader { prefix, global: Vec::new(), pools: Vec::new(), section: None };
        reader.read(file, 0)?;
        let Reader { global, mut pools, .. } = reader;
        let names = pools.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ");
        if let Some(wanted) = wanted {
            pools.retain(|(name, _)| wanted.eq_ignore_ascii_case(name));
        }
        let reason = match (pools.pop(), wanted) {
            (Some((name, mut pool)), _) if pools.is_empty() => {
                pool.iter_mut()
                    .for_each(|directive| directive.value = directive.value.replace("$pool", &name));
                return Ok(Self { name, global, pool });
            }
            (Some(_), _) => format!(
                "it has several pools: {names}; choose one with --pool, and run fcgi-pm once for each"
            ),
            (None, Some(wanted)) if !names.is_empty() => {
                format!("it has no pool {wanted:?}; its pools are: {names}")
            }
            (None, _) => "it has no pool; a pool begins with a line like [www]".into(),
        };
        Err(Error::Config { path: file.into(), line: None, reason })
    }

    /// The last directive with this key, in the pool or else in the global section.
    pub(super) fn get(&self, key: &str) -> Option<&Directive> {
        self.global.iter().chain(&self.pool).rfind(|directive| directive.key == key)
    }
}

struct Reader<'a> {
    prefix: &'a Path,
    global: Vec<Directive>,
    pools: Vec<(String, Vec<Directive>)>,
    /// The index of the pool whose section is being read. A section goes on across files.
    section: Option<usize>,
}

impl Reader<'_> {
    fn read(&mut self, file: &Path, depth: u32) -> Result<(), Error> {
        let error = |line, reason| Error::Config { path: file.into(), line, reason };
        let text = text_file::read(file).map_err(|reason| error(None, reason))?;
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if line.is_empty() || line.starts_with([';', '#']) {
                continue;
            }
            if let Some((name, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
                self.begin_section(expand(name.trim_matches(['"', '\''])));
                continue;
            }
            let Some((key, value)) = line.split_once('=') else {
                return Err(error(
                    Some(number),
                    format!("`{line:.100}` is neither a [section] nor `key = value`"),
                ));
            };
            if line.contains('\u{fffd}') {
                return Err(error(Some(number), "it is not valid text; save the file as UTF-8".into()));
            }
            let key = key.trim().to_ascii_lowercase();
            let directive =
                Directive { key, value: unquote(value.trim()), line: line.into(), file: file.into(), number };
            match self.section {
                _ if directive.key == "include" => self.include(&directive, depth)?,
                Some(index) => self.pools[index].1.push(directive),
                None => self.global.push(directive),
            }
        }
        Ok(())
    }

    /// A section that has the name of an earlier one continues it.
    fn begin_section(&mut self, name: String) {
        self.section = self.pools.iter().position(|(known, _)| known.eq_ignore_ascii_case(&name));
        if self.section.is_none() && !name.eq_ignore_ascii_case("global") {
            self.section = Some(self.pools.len());
            self.pools.push((name, Vec::new()));
        }
    }

    fn include(&mut self, directive: &Directive, depth: u32) -> Result<(), Error> {
        if depth == INCLUDE_DEPTH_LIMIT {
            return Err(
                directive.error(format_args!("includes are nested more than {INCLUDE_DEPTH_LIMIT} deep"))
            );
        }
        let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        let pattern = self.prefix.join(&directive.value);
        let files =
            glob::glob_with(&pattern.to_string_lossy(), options).map_err(|error| directive.error(error))?;
        for file in files {
            let file = file.map_err(|error| directive.error(error))?;
            if !file.is_dir() {
                self.read(&file, depth + 1)?;
            }
        }
        Ok(())
    }
}

/// The value of an INI line: quoted and bare pieces are joined, up to a comment.
fn unquote(mut text: &str) -> String {
    let mut value = String::new();
    while let Some(quote) = text.chars().next().filter(|&first| first != ';') {
        let (piece, rest) = match quote {
            '"' | '\'' => text[1..].split_once(quote).unwrap_or((&text[1..], "")),
            _ => text.split_at(text.find(['"', '\'', ';']).unwrap_or(text.len())),
        };
        value += &match quote {
            '\'' => piece.into(),
            '"' => expand(piece),
            _ => expand(piece.trim()),
        };
        text = rest;
    }
    value
}

/// Replaces `${NAME}` and `${NAME:-default}` from the environment.
fn expand(mut text: &str) -> String {
    let mut expanded = String::new();
    while let Some((before, rest)) = text.split_once("${")
        && let Some((variable, after)) = rest.split_once('}')
    {
        let (name, default) = variable.split_once(":-").unwrap_or((variable, ""));
        expanded += before;
        expanded += &std::env::var(name).unwrap_or_else(|_| default.into());
        text = after;
    }
    expanded + text
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_value_loses_its_quotes_and_its_comment() {
        let path = std::env::var("PATH").unwrap();
        for (written, value) in [
            ("5 ; five", "5"),
            ("\"/run/a;b.sock\" ; quoted", "/run/a;b.sock"),
            ("'${PATH}'", "${PATH}"),
            ("\"${PATH}\"/x", &format!("{path}/x")),
            ("${NO_SUCH_VARIABLE:-9000}", "9000"),
            ("\"unterminated", "unterminated"),
            ("", ""),
        ] {
            assert_eq!(super::unquote(written), value);
        }
    }

    #[test]
    fn a_value_may_have_as_many_variables_as_fit_in_a_file() {
        assert_eq!(super::unquote(&"${:-x}".repeat(170_000)), "x".repeat(170_000));
    }
}
