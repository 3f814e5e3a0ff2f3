//! Reading a file of settings as editors save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

/// The largest settings file.
const SIZE_LIMIT: u64 = 1 << 20;

pub(crate) fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(SIZE_LIMIT + 1).read_to_end(&mut bytes));
    read.map_err(|error| format!("cannot read it: {error}"))?;
    if bytes.len() as u64 > SIZE_LIMIT {
        return Err("it is over 1 MiB, so it cannot be a settings file".into());
    }
    Ok(decode(&bytes))
}

/// The text of a file as editors save it. Bytes of a legacy code page become U+FFFD, which does no
/// harm in a comment and is refused in a value.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        bytes.as_chunks().0.iter().map(|&it| char::from_u32(unit(it)).unwrap_or('\u{fffd}')).collect()
    };
    // The text starts with ASCII and has no zero bytes, so their place tells what a missing mark would.
    let text: String = match bytes {
        [0xff, 0xfe, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into(),
    };
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\0', '\u{1a}']);
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

/// The text in UTF-16 as Windows saves it, little-endian.
#[cfg(fuzzing)]
pub(crate) fn to_utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}
