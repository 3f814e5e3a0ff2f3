//! Which tables of a site apply to a path, and their combined values.

use std::cmp::Reverse;
use std::path::Path;

use super::target::lenient;
use crate::settings::sites::{Scheme, Table, VirtualHost};

/// The tables that match one path, most specific first: regular expressions in the order of the file,
/// prefixes from the longest to the shortest, and the site itself.
pub(super) struct Rules<'a> {
    pub(super) tables: Vec<&'a Table>,
}

impl<'a> Rules<'a> {
    pub(super) fn new(site: &'a VirtualHost, scheme: Scheme, path: &[u8]) -> Self {
        let mut tables: Vec<_> = locations(site, scheme).filter(|it| matches(it, path, <[u8]>::eq)).collect();
        tables.sort_by_key(|it| it.prefix.as_ref().map(|own| (Reverse(own.path.len()), it.scheme.is_none())));
        tables.push(&site.table);
        Self { tables }
    }

    /// The tables without the site's own.
    pub(super) fn locations(&self) -> &[&'a Table] {
        self.tables.split_last().map_or(&[], |(_, locations)| locations)
    }

    /// The value of a key in the most specific table that has it.
    pub(super) fn get<T>(&self, key: impl Fn(&'a Table) -> &'a Option<T>) -> Option<&'a T> {
        self.find(key).map(|(_, value)| value)
    }

    pub(super) fn find<T>(&self, key: impl Fn(&'a Table) -> &'a Option<T>) -> Option<(&'a Table, &'a T)> {
        self.tables.iter().find_map(|&table| Some((table, key(table).as_ref()?)))
    }

    /// The entries of a map in every table, most specific first.
    pub(super) fn entries<T: 'a>(
        &self,
        key: impl Fn(&'a Table) -> &'a Option<Vec<T>>,
    ) -> impl DoubleEndedIterator<Item = &'a T> {
        self.tables.iter().flat_map(move |&table| key(table).iter().flatten())
    }

    /// The value of a key, which an internal location with a root does not inherit. That directory usually
    /// holds uploads, which must not run as the site's scripts, nor fall back to the application.
    pub(super) fn find_for_root<T>(
        &self,
        key: impl Fn(&'a Table) -> &'a Option<T>,
    ) -> Option<(&'a Table, Option<&'a T>)> {
        let is_apart = |table: &Table| table.internal == Some(true) && table.root.is_some();
        let table = self.tables.iter().copied().find(|&table| key(table).is_some() || is_apart(table))?;
        Some((table, key(table).as_ref()))
    }

    /// The length of the prefix that is the application's `SCRIPT_NAME`.
    pub(super) fn mount_length(&self) -> usize {
        self.find(|table| &table.mount)
            .filter(|&(_, &is_set)| is_set)
            .map_or(0, |(table, _)| prefix_length(table))
    }

    /// The most specific root, and the length of the prefix that it stands for.
    pub(super) fn root(&self) -> Option<(&'a Path, usize)> {
        self.find(|table| &table.root).map(|(table, root)| (root.as_path(), prefix_length(table)))
    }
}

pub(super) fn is_among(table: &Table, tables: &[&Table]) -> bool {
    tables.iter().any(|&other| std::ptr::eq(other, table))
}

pub(super) fn prefix_length(table: &Table) -> usize {
    table.prefix.as_ref().map_or(0, |prefix| prefix.path.len())
}

/// Every table whose access rules hold for `path`, least specific first.
///
/// They are all the tables that match, whichever of them gets the request, and also those that match only
/// if the path is read leniently: a backend server may read it so.
pub(super) fn guards<'a>(site: &'a VirtualHost, scheme: Scheme, path: &[u8]) -> Vec<&'a Table> {
    if !site.tables().any(is_guarded) {
        return Vec::new();
    }
    let mut guards = Rules::new(site, scheme, path).tables;
    let exact = guards.clone();
    if let Some(last) = guards.iter().position(|table| table.inherit_access == Some(false)) {
        guards.truncate(last + 1);
    }
    let lenient = lenient(path);
    // An exemption holds only if it holds however the path is read.
    let is_exempt = |table: &&Table| matches(table, &lenient, <[u8]>::eq);
    if !guards.last().is_some_and(is_exempt) {
        guards.clone_from(&exact);
    }
    let lower = lenient.to_ascii_lowercase();
    guards.extend(locations(site, scheme).filter(|&table| {
        is_guarded(table)
            && !is_among(table, &exact)
            && [path, &lenient, &lower].iter().any(|path| matches(table, path, <[u8]>::eq_ignore_ascii_case))
    }));
    guards.retain(|table| is_guarded(table));
    guards.reverse();
    guards
}

/// Whether `path` is in a location that clients cannot reach, however it is read. No other location lifts that.
pub(super) fn is_internal(site: &VirtualHost, scheme: Scheme, path: &[u8]) -> bool {
    let mut internal = locations(site, scheme).filter(|table| table.internal == Some(true)).peekable();
    if internal.peek().is_none() {
        return false;
    }
    let lenient = lenient(path);
    let lower = lenient.to_ascii_lowercase();
    internal.any(|table| {
        [path, &lenient, &lower].iter().any(|path| matches(table, path, <[u8]>::eq_ignore_ascii_case))
    })
}

fn is_guarded(table: &Table) -> bool {
    table.allow.is_some() || table.deny.is_some() || table.password_file.is_some()
}

fn locations(site: &VirtualHost, scheme: Scheme) -> impl Iterator<Item = &Table> {
    site.locations.iter().filter(move |location| location.scheme.is_none_or(|own| own == scheme))
}

fn matches(table: &Table, path: &[u8], is_same: fn(&[u8], &[u8]) -> bool) -> bool {
    match (&table.prefix, &table.regex) {
        (Some(prefix), _) => path
            .split_at_checked(prefix.path.len())
            .is_some_and(|(head, tail)| is_same(head, &prefix.path) && matches!(tail, [] | [b'/', ..])),
        (None, regex) => regex.as_ref().is_none_or(|regex| regex.0.is_match(path)),
    }
}
