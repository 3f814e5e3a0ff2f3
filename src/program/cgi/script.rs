//! Which script a request means, and whether it may be run.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use fcgi_pm_protocol::Params;
use nix::libc::PATH_MAX;

use crate::program::executable::NotRunnable;
use crate::program::params::without_proxy;
use crate::program::response::Failure;

/// How many bytes of a script are searched for a mention of PHP.
const PHP_SEARCH_LENGTH: u64 = 4096;

pub(super) struct Script {
    /// The path by which the request names the script.
    pub(super) name: PathBuf,
    /// The file to run.
    pub(super) file: PathBuf,
    /// What followed the script in the requested path.
    pub(super) path_info: OsString,
}

impl Script {
    pub(super) fn fixed(file: &Path) -> Result<Self, Failure> {
        NotRunnable::check(file).map_err(|reason| cannot_run_failure(file, &reason))?;
        Ok(Self { name: file.into(), file: file.into(), path_info: OsString::new() })
    }

    /// Of several SCRIPT_FILENAMEs fcgiwrap takes the first, and most other programs the last. So the
    /// first that can be run is taken.
    pub(super) fn requested(params: &Params, roots: &[PathBuf]) -> Result<Self, Failure> {
        // Roots are resolved for each request, so that a root may be a link to the current release.
        let roots: Vec<_> = roots.iter().filter_map(|root| fs::canonicalize(root).ok()).collect();
        let given = params.iter().filter(|&(name, value)| name == b"SCRIPT_FILENAME" && !value.is_empty());
        let mut outcomes = given.take(4).map(|(_, value)| Self::at(&without_proxy(value, params), &roots));
        match (outcomes.next(), params.get("DOCUMENT_ROOT"), params.get("SCRIPT_NAME")) {
            (Some(first), ..) => first.or_else(|failure| outcomes.find_map(Result::ok).ok_or(failure)),
            (None, Some(root), Some(name)) => Self::at(&[root, name].concat(), &roots),
            _ => {
                let cause = "it names no script; send SCRIPT_FILENAME, or DOCUMENT_ROOT and SCRIPT_NAME";
                Err(Failure::Status(404, cause.into()))
            }
        }
    }

    /// Whether running it may start PHP: it is PHP's source, a wrapper script or the interpreter itself.
    pub(super) fn may_be_php(&self) -> bool {
        let mentions_php = |text: &[u8]| text.windows(3).any(|it| it.eq_ignore_ascii_case(b"php"));
        let is_named_php = |path: &Path| path.file_name().is_some_and(|name| mentions_php(name.as_bytes()));
        if is_named_php(&self.file) || fs::canonicalize(&self.file).is_ok_and(|file| is_named_php(&file)) {
            return true;
        }
        let mut start = Vec::with_capacity(PHP_SEARCH_LENGTH as usize);
        match File::open(&self.file).and_then(|file| file.take(PHP_SEARCH_LENGTH).read_to_end(&mut start)) {
            Ok(_) => !start.starts_with(b"\x7fELF") && mentions_php(&start),
            // Only a compiled program can run without being readable.
            Err(error) => error.kind() != ErrorKind::PermissionDenied,
        }
    }

    fn at(requested: &[u8], roots: &[PathBuf]) -> Result<Self, Failure> {
        let whole = as_path(requested);
        let forbidden =
            |why| Failure::Status(403, format!("cannot run {:.400}: {why}", whole.to_string_lossy()));
        if !whole.is_absolute() || requested.contains(&0) {
            return Err(forbidden("it is not an absolute path"));
        }
        // The longest start of the path that exists.
        let cuts = (1..=requested.len().min(PATH_MAX as usize)).rev();
        let mut cuts = cuts.filter(|&at| at == 1 || requested.get(at).is_none_or(|&byte| byte == b'/'));
        let cut = cuts.find(|&at| as_path(&requested[..at]).exists()).unwrap_or(1);
        let (name, rest) = (as_path(&requested[..cut]), &requested[cut..]);
        let resolved = fs::canonicalize(name).map_err(|error| cannot_run_failure(name, &error.into()))?;

        let is_inside = |path: &Path| roots.iter().any(|root| path.starts_with(root));
        if !is_inside(&resolved) {
            // The response must not reveal whether the file exists.
            return Err(forbidden("it is outside every root, once symlinks are resolved"));
        }
        if resolved.is_dir() && !rest.is_empty() {
            let reason = NotRunnable::check(whole).err().unwrap_or(NotRunnable::Missing);
            return Err(cannot_run_failure(whole, &reason));
        }
        NotRunnable::check(&resolved).map_err(|reason| cannot_run_failure(name, &reason))?;
        // A link inside a root keeps its own name and directory, which scripts go by.
        let link = name
            .parent()
            .and_then(|directory| Some(fs::canonicalize(directory).ok()?.join(name.file_name()?)));
        let file = link.filter(|link| is_inside(link)).unwrap_or(resolved);
        Ok(Self { name: name.into(), file, path_info: OsStr::from_bytes(rest).into() })
    }
}

fn cannot_run_failure(path: &Path, reason: &NotRunnable) -> Failure {
    let status = if matches!(reason, NotRunnable::Missing) { 404 } else { 403 };
    Failure::Status(status, format!("cannot run {:.400}: {reason}", path.to_string_lossy()))
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}
