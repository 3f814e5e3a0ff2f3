//! What a path names in a directory. Everything here blocks.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;
use nix::unistd::User;

use super::listing::{self, Entry};
use super::resolve::{ConfinedPath, OUTSIDE, is_same_file};
use crate::gateway::sites::rules::Rules;
use crate::logging::log_at;
use crate::settings::sites::{UserDirectories, is_script_source};

const INDEX: [&str; 3] = ["index.html", "index.htm", "index.php"];
const SCRIPTS: [&str; 1] = ["php"];
/// Lower user ids are the system's.
const FIRST_USER_UID: u32 = 1000;

#[derive(Clone)]
pub(crate) enum Root {
    Directory(PathBuf),
    OfUser(UserDirectories, OsString),
}

/// A directory, and how it is served.
pub(crate) struct Directory {
    root: Root,
    index: Vec<String>,
    scripts: Vec<String>,
    is_listed: bool,
    limits: Arc<Limits>,
}

/// What holds for the files of every site.
pub(crate) struct Limits {
    /// Files that the settings name and that are not for clients, such as keys.
    pub(crate) secrets: Vec<PathBuf>,
    pub(crate) follow_links: Arc<[PathBuf]>,
}

impl Limits {
    /// After `chroot` or `chdir` the manager's path may lead nowhere, and only the name is left to go by.
    pub(crate) fn is_secret(&self, real_name: &OsStr, metadata: &Metadata) -> bool {
        let mut namesakes = self.secrets.iter().filter(|secret| secret.file_name() == Some(real_name));
        namesakes.any(|secret| secret.metadata().map_or(true, |secret| is_same_file(&secret, metadata)))
    }
}

pub(crate) enum Found {
    File(File, Metadata),
    /// A script, whose name ends after this many bytes of the path, and the root with links resolved. PHP
    /// remembers for minutes where a link leads, so with the link it would run the old release after a deploy.
    Script(usize, PathBuf),
    /// A directory with this index file.
    Index(String),
    /// A directory, as the rows of its listing.
    Listing(String),
    /// A directory with something to show, named without its last slash.
    LacksSlash,
    /// A directory with nothing to show.
    NoIndex,
    Missing,
    /// Something that clients must not learn of, and to which no fallback applies.
    Hidden,
}

impl Directory {
    pub(crate) fn new(root: Root, rules: &Rules<'_>, limits: Arc<Limits>) -> Self {
        let index = rules.get(|table| &table.index).map(|it| it.iter().map(|it| it.0.clone()).collect());
        Self {
            root,
            index: index.unwrap_or_else(|| INDEX.map(String::from).into()),
            scripts: scripts(rules),
            is_listed: rules.get(|table| &table.listing) == Some(&true),
            limits,
        }
    }

    /// Whether `path` could lead to a script.
    pub(crate) fn may_run(rules: &Rules<'_>, path: &[u8]) -> bool {
        let scripts = scripts(rules);
        Path::new(OsStr::from_bytes(path)).iter().any(|name| has_extension(name, &scripts))
    }

    /// What `path` names, which is empty or starts with a slash, and its path with links resolved.
    pub(crate) fn look_up(&self, path: &[u8]) -> io::Result<(Found, Option<PathBuf>)> {
        let error = match self.walk(path) {
            Err(error) => error,
            found => return found,
        };
        match Errno::from_raw(error.raw_os_error().unwrap_or(0)) {
            OUTSIDE => {
                let path = String::from_utf8_lossy(path);
                let reason = "it points outside the root; name its target's directory in follow-links";
                log_at!(Info, "not following {path:.200}: {reason}");
                Ok((Found::Hidden, None))
            }
            Errno::ENOENT | Errno::ENOTDIR | Errno::ENAMETOOLONG | Errno::ELOOP => Ok((Found::Missing, None)),
            _ => Err(error),
        }
    }

    fn walk(&self, path: &[u8]) -> io::Result<(Found, Option<PathBuf>)> {
        let (mut entry_path, mut resolved, mut length) = (self.open_root()?, PathBuf::new(), 0);
        for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).map(OsStr::from_bytes) {
            if is_hidden(name) {
                return Ok((if entry_path.may_have(name) { Found::Hidden } else { Found::Missing }, None));
            }
            entry_path = entry_path.join(name)?;
            // What lies outside the root is known to the rules by the link that leads there.
            resolved = if entry_path.is_in_root() { entry_path.path() } else { resolved.join(name) };
            length += 1 + name.len();
            let metadata = entry_path.metadata()?;
            if !self.is_shown(&entry_path, name, &metadata) {
                return Ok((Found::Hidden, None));
            }
            let found = if metadata.is_dir() {
                continue;
            } else if let (Root::Directory(root), true) = (&self.root, self.is_script(name)) {
                Found::Script(length, root.canonicalize()?)
            } else if length < path.len() {
                return Err(Errno::ENOTDIR.into());
            } else {
                entry_path.open().map(|(file, metadata)| Found::File(file, metadata))?
            };
            return Ok((found, Some(resolved)));
        }
        let is_file = |name: &&String| {
            let entry = entry_path.join(name).and_then(|entry| Ok((entry.metadata()?, entry)));
            entry.is_ok_and(|(metadata, entry)| {
                metadata.is_file() && self.is_shown(&entry, name.as_ref(), &metadata)
            })
        };
        let found = match self.index.iter().find(is_file) {
            None if !self.is_listed => Found::NoIndex,
            _ if !path.ends_with(b"/") => Found::LacksSlash,
            Some(name) => Found::Index(name.clone()),
            None => Found::Listing(listing::rows(self.list(&entry_path)?)),
        };
        Ok((found, Some(resolved)))
    }

    fn open_root(&self) -> io::Result<ConfinedPath> {
        let (home, inner) = match &self.root {
            Root::Directory(path) => {
                return Ok(ConfinedPath::root(path)?.following(self.limits.follow_links.clone()));
            }
            Root::OfUser(_, name) if name.is_empty() || is_hidden(name) => return Err(Errno::ENOENT.into()),
            Root::OfUser(UserDirectories::ByName { parent, inner }, name) => (parent.join(name), inner),
            Root::OfUser(UserDirectories::InHome(inner), name) => {
                let user = name.to_str().and_then(|name| User::from_name(name).ok().flatten());
                (user.filter(|user| user.uid.as_raw() >= FIRST_USER_UID).ok_or(Errno::ENOENT)?.dir, inner)
            }
        };
        // The directory is the user's to replace, so it is no more trusted than what is in it. A home that
        // is closed looks like none, so that nobody learns which users there are.
        let root = ConfinedPath::root(&home).and_then(|home| home.join(inner));
        root.or(Err(Errno::ENOENT))?.into_root()
    }

    fn list(&self, directory: &ConfinedPath) -> io::Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for entry in directory.read_dir()?.iter() {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if entries.len() > listing::LIMIT {
                break;
            }
            if !is_hidden(name)
                && let Ok((metadata, entry_path)) =
                    directory.join(name).and_then(|it| Ok((it.metadata()?, it)))
                && self.is_shown(&entry_path, name, &metadata)
                && (metadata.is_dir() || !self.is_script(name))
            {
                entries.push(Entry::new(name, &metadata));
            }
        }
        Ok(entries)
    }

    /// Whether clients may reach `entry_path`, which they know as `name`.
    fn is_shown(&self, entry_path: &ConfinedPath, name: &OsStr, metadata: &Metadata) -> bool {
        let path = entry_path.path();
        let real_name = path.file_name().unwrap_or_default();
        // Kubernetes mounts each file as a link into a directory named like `..2026_01_01`.
        if path.iter().any(|name| is_hidden(name) && !name.as_bytes().starts_with(b"..")) {
            return false;
        }
        let is_sendable = || {
            !self.is_source(name) && !self.is_source(real_name) && !self.limits.is_secret(real_name, metadata)
        };
        metadata.is_dir() || metadata.is_file() && (self.runs(name) || is_sendable())
    }

    fn is_script(&self, name: &OsStr) -> bool {
        has_extension(name, &self.scripts)
    }

    /// Users' scripts would run with the rights of the site's own, so they do not.
    fn runs(&self, name: &OsStr) -> bool {
        self.is_script(name) && matches!(self.root, Root::Directory(_))
    }

    fn is_source(&self, name: &OsStr) -> bool {
        is_script_source(name, &self.scripts.iter().map(String::as_str).collect::<Vec<_>>())
    }
}

fn scripts(rules: &Rules<'_>) -> Vec<String> {
    match rules.find_for_root(|table| &table.scripts) {
        Some((_, own)) => own.into_iter().flatten().map(|extension| extension.0.clone()).collect(),
        None => SCRIPTS.map(String::from).into(),
    }
}

fn has_extension(name: &OsStr, extensions: &[String]) -> bool {
    Path::new(name).extension().is_some_and(|own| extensions.iter().any(|it| own == it.as_str()))
}

pub(crate) fn is_hidden(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b".") && name != ".well-known"
}
