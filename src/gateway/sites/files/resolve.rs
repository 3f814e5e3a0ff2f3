//! Walks down from a root, and never out of it but by a link into a directory that `follow-links` names.
//!
//! Each name is opened relative to the descriptor of its directory, and the kernel follows no link and sees
//! no `..`, so nothing that is renamed meanwhile can lead outside. Unlike `openat2`, this also follows an
//! absolute link that stays inside, tells where links have led, and works in sandboxes that forbid that
//! call.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, open, openat, readlinkat};
use nix::sys::stat::{Mode, fstatat};

/// How many links one name may lead through, as in the kernel.
const LINK_LIMIT: u32 = 40;
/// Each level holds a descriptor.
const DEPTH_LIMIT: usize = 128;

/// The error for a link that leads out of the root, as from `openat2`.
pub(crate) const OUTSIDE: Errno = Errno::EXDEV;

/// A directory that a walk stays inside.
struct Base {
    path: PathBuf,
    file: File,
}

impl Base {
    fn open(path: &Path) -> io::Result<Rc<Self>> {
        let file = open(path, OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())?;
        Ok(Rc::new(Self { path: path.into(), file: file.into() }))
    }
}

/// A file or directory at or below a root, or below a directory that links may lead into.
#[derive(Clone)]
pub(crate) struct ConfinedPath {
    root: Rc<Base>,
    follow_links: Arc<[PathBuf]>,
    /// The root, or the directory of `follow_links` that a link has led into.
    base: Rc<Base>,
    /// What lies between the base and here, none of it a link.
    components: Vec<(OsString, Rc<File>)>,
}

impl ConfinedPath {
    /// The root itself may be a link, and is found anew each time, so that a deploy can switch it.
    pub(crate) fn root(path: &Path) -> io::Result<Self> {
        Base::open(path).map(Self::at)
    }

    fn at(root: Rc<Base>) -> Self {
        Self { base: root.clone(), root, follow_links: Arc::default(), components: Vec::new() }
    }

    /// Lets links lead into these directories.
    pub(crate) fn following(self, follow_links: Arc<[PathBuf]>) -> Self {
        Self { follow_links, ..self }
    }

    /// Makes this directory a root of its own.
    pub(crate) fn into_root(self) -> io::Result<Self> {
        Ok(Self::at(Rc::new(Base { path: self.base.path.join(self.path()), file: self.file().try_clone()? })))
    }

    pub(crate) fn is_in_root(&self) -> bool {
        Rc::ptr_eq(&self.base, &self.root)
    }

    /// Whether this directory may have an entry of this name, even a link that leads nowhere.
    pub(crate) fn may_have(&self, name: &OsStr) -> bool {
        let entry = fstatat(self.file(), name, AtFlags::AT_SYMLINK_NOFOLLOW);
        !matches!(entry, Err(Errno::ENOENT | Errno::ENAMETOOLONG))
    }

    pub(crate) fn join(&self, path: impl AsRef<Path>) -> io::Result<Self> {
        let mut joined = self.clone();
        joined.walk(path.as_ref(), &mut 0).map(|()| joined)
    }

    fn walk(&mut self, path: &Path, links: &mut u32) -> io::Result<()> {
        let mut path = path;
        if path.is_absolute() {
            let inside = path.strip_prefix(&self.base.path).ok();
            path = inside
                .or_else(|| path.strip_prefix(self.base.path.canonicalize().ok()?).ok())
                .ok_or(OUTSIDE)?;
            self.components.clear();
        }
        for component in path.components() {
            match component {
                Component::Normal(name) => self.enter(name, links)?,
                Component::ParentDir => drop(self.components.pop().ok_or(OUTSIDE)?),
                _ => {}
            }
        }
        Ok(())
    }

    fn enter(&mut self, name: &OsStr, links: &mut u32) -> io::Result<()> {
        let flags = OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        let entry = File::from(openat(self.file(), name, flags, Mode::empty())?);
        if *links > LINK_LIMIT || self.components.len() >= DEPTH_LIMIT {
            return Err(Errno::ELOOP.into());
        }
        let metadata = entry.metadata()?;
        if metadata.is_symlink() {
            *links += 1;
            return self.follow(readlinkat(&entry, "")?.as_ref(), links);
        }
        self.components.push((name.into(), Rc::new(entry)));
        // A directory that links may lead into can contain the root, whose rules then hold again.
        if !self.is_in_root() && is_same_file(&metadata, &self.root.file.metadata()?) {
            (self.base, self.components) = (self.root.clone(), Vec::new());
        }
        Ok(())
    }

    /// Follows a link in this directory. The kernel says where one that leaves the base ends, and that place
    /// is then reached by a confined walk from its own base, so a change in between gains nothing.
    fn follow(&mut self, target: &Path, links: &mut u32) -> io::Result<()> {
        let directory = self.base.path.join(self.path());
        match self.walk(target, links) {
            Err(error) if error.raw_os_error() == Some(OUTSIDE as i32) && !self.follow_links.is_empty() => {}
            outcome => return outcome,
        }
        let real = directory.join(target).canonicalize().or(Err(OUTSIDE))?;
        let below = |directory: &Path| real.strip_prefix(directory.canonicalize().ok()?).ok();
        let (base, rest) = match below(&self.root.path) {
            Some(rest) => (self.root.clone(), rest),
            None => {
                let found =
                    self.follow_links.iter().find_map(|directory| Some((directory, below(directory)?)));
                let (directory, rest) = found.ok_or(OUTSIDE)?;
                (Base::open(directory)?, rest)
            }
        };
        (self.base, self.components) = (base, Vec::new());
        self.walk(rest, links)
    }

    fn file(&self) -> &File {
        self.components.last().map_or(&self.base.file, |(_, file)| file)
    }

    /// The path from the base, with every link resolved.
    pub(crate) fn path(&self) -> PathBuf {
        self.components.iter().map(|(name, _)| name).collect()
    }

    pub(crate) fn metadata(&self) -> io::Result<Metadata> {
        self.file().metadata()
    }

    /// Opens a regular file for reading.
    pub(crate) fn open(&self) -> io::Result<(File, Metadata)> {
        let ((name, _), above) = self.components.split_last().ok_or(Errno::ENOENT)?;
        let directory = above.last().map_or(&self.base.file, |(_, file)| file);
        // The name may have become a link or a pipe since it was resolved.
        let flags =
            OFlag::O_RDONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
        let file = File::from(openat(directory, name.as_os_str(), flags, Mode::empty())?);
        let metadata = file.metadata()?;
        if metadata.is_file() { Ok((file, metadata)) } else { Err(Errno::ENOENT.into()) }
    }

    pub(crate) fn read_dir(&self) -> io::Result<Dir> {
        let flags = OFlag::O_RDONLY | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        Ok(Dir::openat(self.file(), ".", flags, Mode::empty())?)
    }
}

pub(crate) fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}
