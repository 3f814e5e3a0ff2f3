//! Sites: the `[[site]]` and `[[site.location]]` tables of the settings file.

mod clients;
#[cfg(feature = "cli")]
pub(super) mod file;
mod table;
mod template;
mod values;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

pub(crate) use self::clients::Clients;
use self::table::KEYS;
pub(crate) use self::table::Table;
pub(crate) use self::template::{Piece, Template};
pub(crate) use self::values::{Fallback, HttpServer, Pair, Scheme, UserDirectories, is_script_source};
use super::Settings;
use super::certificates::Certificate;
use super::value::Item;

/// One `[[site]]` with its locations.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct VirtualHost {
    pub(crate) table: Table,
    pub(crate) locations: Vec<Table>,
}

impl VirtualHost {
    /// The site that `document-root` stands for.
    pub(crate) fn from_document_root(root: &Path) -> Self {
        let has_index = root.join("index.php").is_file();
        let fallback =
            if has_index { Fallback::parse("/index.php".as_ref()).ok() } else { Some(Fallback::Pool) };
        // The root is made absolute, since a script's name goes to a program that may run in another
        // directory.
        let root = Some(std::path::absolute(root).unwrap_or_else(|_| root.into()));
        let table = Table { root, fallback, ..Table::default() };
        Self { table, locations: Vec::new() }
    }

    /// Its host names, in lower case. One that starts with `*.` is a whole domain.
    pub(crate) fn hosts(&self) -> impl Iterator<Item = &str> {
        self.table.host.iter().flatten().map(|host| host.0.as_str())
    }

    /// Whether it asks for the requests that name no other site.
    fn claims_default(&self) -> bool {
        self.table.default.unwrap_or(self.hosts().next().is_none())
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = &Table> {
        std::iter::once(&self.table).chain(&self.locations)
    }
}

/// What separates values in the text of a site.
const SEPARATORS: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// The text is for the reload handshake alone: a line for each key with its values, and an empty
/// line before each location.
impl Item for VirtualHost {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let read = |lines: &str| {
            let mut table = Table::default();
            for mut words in lines.lines().map(|line| line.split(' ')) {
                let field = words.next();
                // Any other key is a newer program's, and means nothing to the manager.
                if let Some(key) = KEYS.iter().find(|key| Some(key.field) == field) {
                    let decode = |word| OsString::from_vec(percent_decode_str(word).collect());
                    (key.set)(&mut table, &words.map(decode).collect::<Vec<_>>())?;
                }
            }
            Ok(table)
        };
        let text = text.to_string_lossy();
        let mut tables = text.split("\n\n").map(read);
        let table = tables.next().transpose()?.unwrap_or_default();
        Ok(Self { table, locations: tables.collect::<Result<_, String>>()? })
    }

    fn text(&self) -> OsString {
        let write = |table: &Table| {
            let lines = table.entries().map(|(key, texts)| {
                let words = texts.iter().map(|it| format!(" {}", percent_encode(it.as_bytes(), SEPARATORS)));
                format!("{}{}", key.field, words.collect::<String>())
            });
            lines.collect::<Vec<_>>().join("\n")
        };
        self.tables().map(write).collect::<Vec<_>>().join("\n\n").into()
    }

    fn resolve_from(&mut self, directory: &Path) {
        for table in std::iter::once(&mut self.table).chain(&mut self.locations) {
            KEYS.iter().for_each(|key| (key.resolve_paths)(table, directory));
        }
    }
}

impl Settings {
    /// The index of the site that gets the requests for hosts that no site names.
    pub(crate) fn default_site(&self) -> usize {
        self.site.iter().position(VirtualHost::claims_default).unwrap_or(0)
    }

    /// The sites' certificates, with the default site's first.
    pub(super) fn site_certificates(&self) -> impl Iterator<Item = Certificate> {
        let mut sites: Vec<_> = self.site.iter().collect();
        sites.sort_by_key(|site| !site.claims_default());
        sites.into_iter().filter_map(|site| {
            let chain = site.table.tls_certificate.clone()?;
            let key = site.table.tls_key.clone().unwrap_or_else(|| chain.clone());
            Some(Certificate { hosts: site.hosts().map(String::from).collect(), chain, key })
        })
    }
}
