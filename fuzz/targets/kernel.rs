//! A file of `/proc`, a name that appears in one, or a reply of sock_diag.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| fcgi_pm::fuzzing::kernel_report(data));
