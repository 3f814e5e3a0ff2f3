//! The head of an HTTP request: `METHOD URI`, and then lines of `name:value`.
#![no_main]

use fcgi_pm_fuzz::{halves, pairs};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (first, headers) = halves(data, b'\n');
    let (method, uri) = halves(first, b' ');
    fcgi_pm::fuzzing::request_head(method, uri, &pairs(headers, b':'));
});
