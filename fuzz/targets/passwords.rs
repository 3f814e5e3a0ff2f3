//! A password, and after a space an htpasswd file.
#![no_main]

use fcgi_pm_fuzz::halves;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (password, file) = halves(data, b' ');
    fcgi_pm::fuzzing::password_file(file, password);
});
