//! Sites as TOML tables.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::table::{KEYS, Key, Scope, Shape, Table};
use super::{Scheme, VirtualHost};
use crate::settings::file::{NOT_UTF8, nearest};
use crate::settings::value::{Item, words};

/// How much text all sites may come to.
const SIZE_LIMIT: usize = 100 * 1024;

/// A byte offset in the file, and what is wrong there.
type FileError = (usize, String);

type Node<'a> = Spanned<DeValue<'a>>;

/// Reads the value of `site` in the file at `path`.
pub(crate) fn read(value: &Node<'_>, path: &Path) -> Result<Vec<VirtualHost>, FileError> {
    // The path is made absolute, since a script's name goes to a program that may run in another directory.
    let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    let (mut sites, mut size) = (Vec::<VirtualHost>::new(), 0);
    for (start, entries) in tables(value, "site")? {
        let mut site = VirtualHost { table: read_table(start, entries, Scope::Site)?, locations: Vec::new() };
        if let Some(locations) = entries.get("location") {
            let mut extents = HashSet::new();
            for (start, entries) in tables(locations, "site.location")? {
                site.locations.push(read_location(start, entries, &mut extents)?);
            }
        }
        site.resolve_from(path.parent().unwrap_or(&path));
        let at = |key| offset_of(entries, key).unwrap_or(start);
        let has_directory = site.tables().any(|it| it.root.is_some() || it.user_folders.is_some());
        let needs_directory =
            |it: &Table| it.index.is_some() || it.listing.is_some() || it.fallback.is_some();
        if !has_directory && site.tables().any(needs_directory) {
            return Err((start, "this site has index, listing or fallback, and no root for them".into()));
        }
        let is_taken = |host: &&str| sites.iter().flat_map(VirtualHost::hosts).any(|known| known == *host);
        if let Some(host) = site.hosts().find(is_taken) {
            return Err((at("host"), format!("invalid host: an earlier site has {host} already")));
        }
        if site.claims_default() && sites.iter().any(VirtualHost::claims_default) {
            let reason = "an earlier site is the default already, by saying so or by having no host";
            return Err((at("default"), format!("invalid default: {reason}")));
        }
        size += site.text().len() + size_of::<u64>();
        if size > SIZE_LIMIT {
            return Err((start, "the sites exceed 100 KiB here; split them between pools".into()));
        }
        sites.push(site);
    }
    Ok(sites)
}

/// Each table of an array, with its offset.
fn tables<'a, 'i>(value: &'a Node<'i>, name: &str) -> Result<Vec<(usize, &'a DeTable<'i>)>, FileError> {
    let wrong = |node: &Node<'_>| (node.span().start, format!("write [[{name}]], with double brackets"));
    let items = value.get_ref().as_array().ok_or_else(|| wrong(value))?;
    let table = |item: &'a Node<'i>| Some((item.span().start, item.get_ref().as_table()?));
    items.iter().map(|item| table(item).ok_or_else(|| wrong(item))).collect()
}

fn offset_of(entries: &DeTable<'_>, name: &str) -> Option<usize> {
    entries.keys().find(|key| key.get_ref().replace('_', "-") == name).map(|key| key.span().start)
}

/// A location's prefix, pattern and scheme.
type Extent = (Option<Vec<u8>>, Option<OsString>, Option<Scheme>);

fn read_location(
    start: usize,
    entries: &DeTable<'_>,
    earlier: &mut HashSet<Extent>,
) -> Result<Table, FileError> {
    let location = read_table(start, entries, Scope::Location)?;
    if location.prefix.is_none() && location.regex.is_none() {
        return Err((start, "this location needs a prefix or a regex".into()));
    }
    let prefix = location.prefix.as_ref().map(|prefix| prefix.path.clone());
    if !earlier.insert((prefix, location.regex.as_ref().map(Item::text), location.scheme)) {
        let key = if location.prefix.is_some() { "prefix" } else { "regex" };
        let reason = format!("invalid {key}: an earlier location of this site has the same; join the two");
        return Err((offset_of(entries, key).unwrap_or(start), reason));
    }
    Ok(location)
}

fn read_table(start: usize, entries: &DeTable<'_>, scope: Scope) -> Result<Table, FileError> {
    let mut in_order: Vec<_> = entries.iter().collect();
    in_order.sort_by_key(|(key, _)| key.span().start);
    let (mut table, mut seen) = (Table::default(), Vec::new());
    for (written, value) in in_order {
        let (name, at) = (written.get_ref().replace('_', "-"), written.span().start);
        if name == "location" && scope == Scope::Site {
            continue;
        }
        let key = keys_of(scope).find(|key| key.name() == name).ok_or_else(|| (at, unknown(&name, scope)))?;
        if seen.contains(&key.field) {
            return Err((at, format!("{name} is set already in this table")));
        }
        seen.push(key.field);
        let invalid = |(at, reason)| (at, format!("invalid {name}: {reason}"));
        let items = texts(key, value).map_err(invalid)?;
        // The items are first set one at a time, so that a mistake in a long list is found on its own line.
        if items.len() > 1 {
            for (at, text) in &items {
                (key.set)(&mut table, std::slice::from_ref(text)).map_err(|reason| invalid((*at, reason)))?;
            }
        }
        let at = if let [(only, _)] = items[..] { only } else { at };
        let texts: Vec<_> = items.into_iter().map(|(_, text)| text).collect();
        (key.set)(&mut table, &texts).map_err(|reason| invalid((at, reason)))?;
    }
    let locate =
        |(key, reason)| (offset_of(entries, key).unwrap_or(start), format!("invalid {key}: {reason}"));
    table.check().map(|()| table).map_err(locate)
}

fn keys_of(scope: Scope) -> impl Iterator<Item = &'static Key> {
    KEYS.iter().filter(move |key| [scope, Scope::Both].contains(&key.scope))
}

/// Whether a site or a location may have this key.
pub(crate) fn has_key(name: &str) -> bool {
    name == "location" || KEYS.iter().any(|key| key.name() == name)
}

fn unknown(name: &str, scope: Scope) -> String {
    let (here, other) = if scope == Scope::Site { ("site", "site.location") } else { ("location", "site") };
    if has_key(name) {
        return format!("a {here} has no key {name:?}; it belongs under [[{other}]]");
    }
    if crate::settings::find(name).is_some() {
        return format!("a {here} has no key {name:?}; it belongs above the first [[site]]");
    }
    let known = keys_of(scope).map(Key::name).chain((scope == Scope::Site).then(|| "location".into()));
    format!("a {here} has no key {name:?}; the nearest is {:?}", nearest(name, known))
}

/// Each item of a value as text, with its offset.
fn texts(key: &Key, value: &Node<'_>) -> Result<Vec<(usize, OsString)>, FileError> {
    let scalar = |label: &str, node: &Node<'_>| {
        let at = node.span().start;
        let text = match (node.get_ref(), key.shape) {
            (DeValue::String(text), _) if text.contains('\u{fffd}') => return Err((at, NOT_UTF8.into())),
            (DeValue::String(text), _) => text.to_string(),
            (DeValue::Integer(number), _) if number.radix() == 10 => number.as_str().into(),
            (DeValue::Boolean(flag), Shape::Switch | Shape::Map) => flag.to_string(),
            (other, _) => return Err((at, format!("it cannot be this {}", other.type_str()))),
        };
        Ok((at, format!("{label}{text}").into()))
    };
    let each = |label: &str, node: &Node<'_>| match node.get_ref() {
        DeValue::Array(items) => items.iter().map(|item| scalar(label, item)).collect(),
        _ => vec![scalar(label, node)],
    };
    match (value.get_ref(), key.shape) {
        (DeValue::Table(map), Shape::Map) => {
            let mut entries: Vec<_> = map.iter().collect();
            entries.sort_by_key(|(name, _)| name.span().start);
            entries.into_iter().flat_map(|(name, node)| each(&format!("{}=", name.get_ref()), node)).collect()
        }
        (_, Shape::Map) => Err((value.span().start, "it is a table, as in { name = \"value\" }".into())),
        (DeValue::String(text), Shape::List) if !text.contains('\u{fffd}') => {
            Ok(split(key, text).into_iter().map(|item| (value.span().start, item.into())).collect())
        }
        _ => each("", value).into_iter().collect(),
    }
}

/// The items of a list that is written as one string. Those of an array are taken as they stand.
fn split<'a>(key: &Key, text: &'a str) -> Vec<&'a str> {
    let items: Vec<_> = match key.field {
        "host" | "scripts" => words(text).collect(),
        // The name of a file or of a user may have a space in it.
        "index" if words(text).all(|word| word.contains('.')) => words(text).collect(),
        "index" | "users" => text.split([',', ';']).map(str::trim).filter(|item| !item.is_empty()).collect(),
        _ => Vec::new(),
    };
    if items.is_empty() { vec![text] } else { items }
}

/// The sites as tables that give the same again.
pub(crate) fn render(sites: &[VirtualHost]) -> String {
    let mut out = String::new();
    for site in sites {
        for (index, table) in site.tables().enumerate() {
            out += if index == 0 { "\n[[site]]\n" } else { "\n[[site.location]]\n" };
            for (key, texts) in table.entries() {
                let texts: Vec<String> = texts.iter().map(|text| text.to_string_lossy().into()).collect();
                out += &format!("{} = {}\n", key.name(), render_value(key.shape, &texts));
            }
        }
    }
    out
}

fn render_value(shape: Shape, texts: &[String]) -> String {
    match shape {
        Shape::Switch | Shape::Number => texts.concat(),
        Shape::Text => toml::Value::from(texts.concat()).to_string(),
        Shape::List => toml::Value::from(texts.to_vec()).to_string(),
        Shape::Map => {
            let mut groups: Vec<(&str, Vec<&str>)> = Vec::new();
            for (name, value) in texts.iter().filter_map(|text| text.split_once('=')) {
                match groups.iter_mut().find(|(known, _)| *known == name) {
                    Some((_, values)) => values.push(value),
                    None => groups.push((name, vec![value])),
                }
            }
            let entries = groups.into_iter().map(|(name, values)| {
                let value = if let [one] = values[..] { one.into() } else { toml::Value::from(values) };
                format!("{} = {value}", serde_json::Value::from(name))
            });
            format!("{{ {} }}", entries.collect::<Vec<_>>().join(", "))
        }
    }
}
