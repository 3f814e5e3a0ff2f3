//! A flag, written `--key value`, or else a settings file with its sites.
#![no_main]

use fcgi_pm_fuzz::halves;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    match data.strip_prefix(b"--").map(|flag| halves(flag, b' ')) {
        Some((key, value)) => fcgi_pm::fuzzing::settings_value(&String::from_utf8_lossy(key), value),
        None => fcgi_pm::fuzzing::settings_file(data),
    }
});
