//! Properties of the settings' parsers, for the fuzz targets.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use super::text_file::to_utf16;
use super::{Address, Settings, file, find};
use crate::error::Error;

/// A value that a flag accepts is written as a text that means the same.
pub fn settings_value(key: &str, text: &[u8]) {
    if let Some(address) = str::from_utf8(text).ok().and_then(|text| text.parse::<Address>().ok()) {
        assert_eq!(address.to_string().parse(), Ok(address));
    }
    let Some(declaration) = find(key) else { return };
    let (mut settings, mut copy) = Default::default();
    if (declaration.set)(&mut settings, &[OsStr::from_bytes(text).into()]).is_ok() && key != "site" {
        assert_eq!((declaration.set)(&mut copy, &(declaration.get)(&settings)), Ok(()));
        assert_eq!(settings, copy);
    }
}

/// A file means the same in UTF-16, after the reload handshake, and when it has been printed. An error
/// message points at a line that exists.
pub fn settings_file(bytes: &[u8]) {
    let outcome = load(bytes);
    if let Ok(text) = str::from_utf8(bytes)
        && !text.contains('\0')
    {
        let widened = load(&to_utf16(&format!("\u{feff}{text}")));
        assert_eq!(widened.as_ref().map_err(Error::to_string), outcome.as_ref().map_err(Error::to_string));
    }
    let settings = match outcome {
        Ok(settings) => settings,
        Err(Error::Config { line: Some(line), .. }) => {
            let breaks = bytes.iter().filter(|byte| b"\r\n".contains(byte)).count();
            return assert!((1..=breaks + 1).contains(&line));
        }
        Err(_) => return,
    };
    if settings.validate().is_err() {
        return;
    }
    let mut copy = Settings::default();
    match copy.apply(&settings.entries()) {
        // A socket's path may be too long once it starts from the file's directory, and this says so.
        Err(error) if error.to_string().contains("at most 107 bytes") => return,
        applied => applied.expect("the handshake refuses the settings"),
    }
    assert_eq!(copy, settings);
    let printed = file::render(&settings);
    let again = load(printed.as_bytes()).unwrap_or_else(|error| panic!("{error} in:\n{printed}"));
    assert_eq!(file::render(&again), printed);
}

fn load(bytes: &[u8]) -> Result<Settings, Error> {
    static FILE: LazyLock<File> = LazyLock::new(|| tempfile::tempfile().expect("cannot make a file"));
    FILE.write_all_at(bytes, 0).and_then(|()| FILE.set_len(bytes.len() as u64)).expect("cannot write a file");
    let mut settings = Settings::default();
    file::apply(&mut settings, format!("/proc/self/fd/{}", FILE.as_raw_fd()).as_ref())?;
    Ok(settings)
}
