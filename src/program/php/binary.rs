//! Finding the system's PHP-FPM.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::program::executable;
use crate::settings::Settings;

/// Where distributions and the Docker image install it. These are often missing from a user's `PATH`.
const DIRECTORIES: [&str; 4] = ["/usr/local/sbin", "/usr/sbin", "/usr/local/bin", "/usr/bin"];

/// The binary that `program` names or else the system's, and then the arguments in `program`.
pub(super) fn command(settings: &Settings) -> Result<Vec<OsString>, String> {
    let (binary, arguments) = match settings.program.split_first() {
        Some((first, rest)) if !first.as_bytes().starts_with(b"-") => {
            let usual = DIRECTORIES.iter().map(|it| Path::new(it).join(first)).find(|it| it.is_file());
            let is_bare = !first.as_bytes().contains(&b'/');
            match (executable::find(settings), usual) {
                (Err(_), Some(usual)) if is_bare => (usual, rest),
                (found, _) => (found?, rest),
            }
        }
        _ => (find(settings.fpm_config.as_deref())?, &settings.program[..]),
    };
    Ok([binary.into()].into_iter().chain(arguments.iter().cloned()).collect())
}

/// Prefers the version whose directory `config` is in, then a binary with no version, then the newest.
fn find(config: Option<&Path>) -> Result<PathBuf, String> {
    let path = env::var_os("PATH").unwrap_or_default();
    let directories =
        env::split_paths(&path).filter(|it| it.is_absolute()).chain(DIRECTORIES.map(PathBuf::from));
    let files = directories.flat_map(fs::read_dir).flatten().flatten().map(|entry| entry.path());
    let candidates: Vec<_> = files.filter_map(|file| Some((version(&file)?, file))).collect();
    let is_of_config = |version: &str| {
        let names = [version.into(), format!("php{version}")];
        config.is_some_and(|config| config.iter().any(|part| names.iter().any(|name| part == name.as_str())))
    };
    let rank = |(version, _): &&(String, PathBuf)| {
        let numbers: Vec<u32> = version.split('.').flat_map(str::parse).collect();
        (!version.is_empty() && is_of_config(version), version.is_empty(), numbers)
    };
    // Of equals, `max_by_key` takes the last.
    let best = candidates.iter().rev().filter(|(_, file)| file.is_file()).max_by_key(rank);
    best.map(|(_, file)| file.clone()).ok_or_else(|| {
        let places = DIRECTORIES.join(", ");
        format!(
            "there is no php-fpm in PATH or in {places}; install the package php-fpm, or name the binary last"
        )
    })
}

/// The version in a name like `php-fpm8.2` or `php-fpm83`. It is empty for `php-fpm`.
fn version(file: &Path) -> Option<String> {
    let version = file.file_name()?.to_str()?.strip_prefix("php-fpm")?;
    version.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.').then(|| version.into())
}
