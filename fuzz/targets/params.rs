//! A URI that Apache passes on or a `ready-path` names, and then lines of `NAME=value` for other params.
#![no_main]

use fcgi_pm_fuzz::{halves, pairs};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (uri, others) = halves(data, b'\n');
    fcgi_pm::fuzzing::apache_params(uri, &pairs(others, b'='));
    fcgi_pm::fuzzing::ready_path(uri);
});
