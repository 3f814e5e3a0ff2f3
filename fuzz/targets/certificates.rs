//! A certificate's file, and after a form feed its key's.
#![no_main]

use fcgi_pm_fuzz::halves;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (chain, key) = halves(data, b'\x0c');
    fcgi_pm::fuzzing::certificate(chain, key);
});
