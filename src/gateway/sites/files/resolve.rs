//! Walks down from a root, and never out of it.
//!
//! Each name is opened relative to the descriptor of its directory, and the kernel follows no link and sees
//! no `..`, so nothing that is renamed meanwhile can lead outside. Unlike `openat2`, this also follows an
//! absolute link that stays inside, tells where links have led, and works in sandboxes that forbid that
//! call.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;

use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat, readlinkat};
use nix::sys::stat::Mode;

/// How many links one name may lead through, as in the kernel.
const LINK_LIMIT: u32 = 40;
/// Each level holds a descriptor.
const DEPTH_LIMIT: usize = 128;

/// The error for a link that leads out of the root, as from `openat2`.
pub(crate) const OUTSIDE: Errno = Errno::EXDEV;

/// A file or directory at or below a root.
#[derive(Clone)]
pub(crate) struct ConfinedPath {
    root_path: Rc<Path>,
    root: Rc<File>,
    /// What lies between the root and here, none of it a link.
    components: Vec<(OsString, Rc<File>)>,
}

impl ConfinedPath {
    /// The root itself may be a link, and is found anew each time, so that a deploy can switch it.
    pub(crate) fn root(path: &Path) -> io::Result<Self> {
        let root = open(path, OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())?;
        Ok(Self { root_path: path.into(), root: Rc::new(root.into()), components: Vec::new() })
    }

    /// Makes this directory a root of its own.
    pub(crate) fn into_root(self) -> Self {
        let root_path = self.root_path.join(self.path()).into();
        Self { root_path, root: self.file().clone(), components: Vec::new() }
    }

    pub(crate) fn join(&self, path: impl AsRef<Path>) -> io::Result<Self> {
        let mut joined = self.clone();
        joined.walk(path.as_ref(), &mut 0).map(|()| joined)
    }

    fn walk(&mut self, path: &Path, links: &mut u32) -> io::Result<()> {
        let mut path = path;
        if path.is_absolute() {
            let inside = path.strip_prefix(&self.root_path).ok();
            path = inside
                .or_else(|| path.strip_prefix(self.root_path.canonicalize().ok()?).ok())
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
        if entry.metadata()?.is_symlink() {
            *links += 1;
            return self.walk(readlinkat(&entry, "")?.as_ref(), links);
        }
        self.components.push((name.into(), Rc::new(entry)));
        Ok(())
    }

    fn file(&self) -> &Rc<File> {
        self.components.last().map_or(&self.root, |(_, file)| file)
    }

    /// The path from the root, with every link resolved.
    pub(crate) fn path(&self) -> PathBuf {
        self.components.iter().map(|(name, _)| name).collect()
    }

    pub(crate) fn metadata(&self) -> io::Result<Metadata> {
        self.file().metadata()
    }

    /// Opens a regular file for reading.
    pub(crate) fn open(&self) -> io::Result<(File, Metadata)> {
        let ((name, _), above) = self.components.split_last().ok_or(Errno::ENOENT)?;
        let directory = above.last().map_or(&self.root, |(_, file)| file);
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
