//! A configuration of PHP-FPM, and after a form feed the file `pool.conf`, which it may include.
#![no_main]

use fcgi_pm_fuzz::halves;

libfuzzer_sys::fuzz_target!(|data: &[u8]| fcgi_pm::fuzzing::fpm_config(halves(data, b'\x0c').into()));
