//! Which script in the roots of `fcgi-pm cgi` a path names. Everything here blocks.
//!
//! The worker decides whether the script may run. The gateway needs its name to apply the access rules.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::files::lookup::is_hidden;
use super::inside;

pub(super) struct CgiScript {
    pub(super) root: PathBuf,
    /// How many bytes of the path the root stands for.
    pub(super) length: usize,
    /// How many more name the script.
    pub(super) end: usize,
    /// The script's path in the root with links resolved, unless they lead elsewhere.
    pub(super) resolved: Option<PathBuf>,
}

/// The script in the first root that has it. The roots stand for the first `length` bytes of `path`, unless
/// one of them has a directory of that name.
pub(super) fn find(roots: &[PathBuf], path: &[u8], length: usize) -> Option<CgiScript> {
    let length = if roots.iter().any(|root| inside(root, &path[..length]).exists()) { 0 } else { length };
    roots.iter().find_map(|root| {
        let end = end_of_name(root, &path[length..])?;
        let file = inside(root, &path[length..length + end]).canonicalize().ok()?;
        let resolved = file.strip_prefix(root.canonicalize().ok()?).ok().map(Path::to_path_buf);
        Some(CgiScript { root: root.clone(), length, end, resolved })
    })
}

/// Where the first name in `path` that is no directory ends.
fn end_of_name(root: &Path, path: &[u8]) -> Option<usize> {
    let mut end = 0;
    for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
        if is_hidden(OsStr::from_bytes(name)) {
            return None;
        }
        end += 1 + name.len();
        if !inside(root, &path[..end]).metadata().ok()?.is_dir() {
            return Some(end);
        }
    }
    None
}
