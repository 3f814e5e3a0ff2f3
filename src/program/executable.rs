//! Finding a program's file, and pinning it so that a deploy cannot change what a generation runs.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{env, fmt};

use nix::libc;
use nix::unistd::{AccessFlags, access};

use crate::settings::Settings;
use crate::sys::shared_memory;

/// Where commands are when nobody says otherwise.
pub(super) const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
/// A script up to this size is copied, since unlike a running binary it can be overwritten in place.
const COPY_LIMIT: u64 = 16 << 20;

/// Why a file cannot be run.
#[derive(Debug)]
pub(super) enum NotRunnable {
    Missing,
    NotAFile,
    NotExecutable,
    Unreachable(io::Error),
}

impl NotRunnable {
    pub(super) fn check(path: &Path) -> Result<(), Self> {
        match fs::metadata(path) {
            Ok(found) if !found.is_file() => Err(Self::NotAFile),
            Ok(_) => access(path, AccessFlags::X_OK).map_err(|_| Self::NotExecutable),
            Err(error) => Err(error.into()),
        }
    }
}

impl From<io::Error> for NotRunnable {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename => Self::Missing,
            _ => Self::Unreachable(error),
        }
    }
}

impl fmt::Display for NotRunnable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing => f.write_str("not found: there is no such file; check the path"),
            Self::NotAFile => f.write_str("it is not executable: it is a directory or a special file"),
            Self::NotExecutable => {
                f.write_str("it is not executable; give this user permission with chmod +x")
            }
            Self::Unreachable(error) => write!(f, "it cannot be reached: {error}"),
        }
    }
}

/// The sentence for an `execve` of an existing file that failed.
pub(super) fn cannot_run(path: &Path, error: &io::Error) -> String {
    let mut start = Vec::new();
    let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let _ = opened.and_then(|file| file.take(256).read_to_end(&mut start));
    let line = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let has_bom = [&b"\xef\xbb\xbf"[..], b"\xff\xfe", b"\xfe\xff"].iter().any(|mark| line.starts_with(mark));
    let hint = match error.raw_os_error() {
        Some(libc::ENOEXEC) if has_bom => {
            "it is not executable: it starts with a byte-order mark; save it as UTF-8 without one: "
        }
        Some(libc::ENOENT) if line.starts_with(b"#!") && line.ends_with(b"\r") => {
            "its interpreter was not found, as its #! line ends in CRLF; save it with Unix line ends: "
        }
        Some(libc::ENOEXEC) => "it is not executable: neither a binary for this machine nor a #! script: ",
        Some(libc::ENOENT) if path.exists() => "its interpreter was not found; check its #! line: ",
        Some(libc::EACCES) => "it or its interpreter is not executable: ",
        _ => "",
    };
    format!("cannot run {}: {hint}{error}", path.display())
}

/// The file that the `program` setting names. A bare name is searched for in the program's `PATH`.
pub(crate) fn find(settings: &Settings) -> Result<PathBuf, String> {
    let name = Path::new(settings.program.first().ok_or("there is no program to run")?);
    let path = if name.as_os_str().as_bytes().contains(&b'/') {
        name.into()
    } else {
        let given = settings.env.iter().rfind(|it| it.name == "PATH").map(|it| it.value.clone());
        let directories: OsString = given.or_else(|| env::var_os("PATH")).unwrap_or(DEFAULT_PATH.into());
        let files =
            || env::split_paths(&directories).map(|directory| directory.join(name)).filter(|it| it.is_file());
        files().find(|file| NotRunnable::check(file).is_ok()).or_else(|| files().next()).ok_or_else(|| {
            let (name, directories) = (name.display(), directories.display());
            let advice = match name.to_string().contains(' ') {
                true => "give the program and each argument separately".into(),
                false => format!("give its path, as in ./{name}"),
            };
            format!("cannot run {name}: not found in PATH ({directories}); {advice}")
        })?
    };
    NotRunnable::check(&path).map_err(|reason| format!("cannot run {}: {reason}", path.display()))?;
    Ok(std::path::absolute(&path).unwrap_or(path))
}

/// The file that a generation started with.
pub(crate) struct Executable {
    pub(super) path: PathBuf,
    /// Where `path` led at the time.
    resolved: PathBuf,
    file: File,
    version: Version,
    is_script: bool,
    copy: Option<File>,
}

/// Tells one content of a file from another.
type Version = [i128; 5];

fn version(of: &Metadata) -> Version {
    [of.dev().into(), of.ino().into(), of.len().into(), of.mtime().into(), of.mtime_nsec().into()]
}

impl Executable {
    pub(crate) fn pin(path: PathBuf) -> Result<Self, String> {
        let open = || {
            let resolved = fs::canonicalize(&path)?;
            // A binary need not be readable.
            let file = File::open(&resolved)
                .or_else(|_| File::options().read(true).custom_flags(libc::O_PATH).open(&resolved))?;
            let (found, mut start) = (file.metadata()?, [0; 2]);
            let is_script = file.read_exact_at(&mut start, 0).is_ok() && &start == b"#!";
            let copy = (is_script && found.len() <= COPY_LIMIT).then(|| copy(&file).ok()).flatten();
            Ok(Self { path: path.clone(), resolved, file, version: version(&found), is_script, copy })
        };
        open().map_err(|error| cannot_run(&path, &error))
    }

    pub(super) fn is_php_cgi(&self) -> bool {
        !self.is_script
            && self.resolved.file_name().is_some_and(|name| name.as_bytes().starts_with(b"php-cgi"))
    }

    /// A path that leads to the pinned content, and a descriptor that must stay open for it to do so.
    ///
    /// A real name is best, because a script finds its neighbours by it.
    pub(super) fn exec_path(&self) -> (PathBuf, Option<BorrowedFd<'_>>) {
        let is_same = |found: io::Result<Metadata>| found.is_ok_and(|it| version(&it) == self.version);
        if let Some(name) = [&self.path, &self.resolved].into_iter().find(|it| is_same(fs::metadata(it))) {
            return (name.clone(), None);
        }
        let file = match &self.copy {
            Some(copy) if !is_same(self.file.metadata()) => copy,
            _ => &self.file,
        };
        (format!("/proc/self/fd/{}", file.as_raw_fd()).into(), self.is_script.then(|| file.as_fd()))
    }
}

fn copy(file: &File) -> io::Result<File> {
    let mut copy = shared_memory::memory_file("script")?;
    io::copy(&mut file.take(COPY_LIMIT), &mut copy)?;
    // A file that is open for writing cannot be run.
    File::open(format!("/proc/self/fd/{}", copy.as_raw_fd()))
}
