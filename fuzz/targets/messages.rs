//! The messages between the pool's processes, the lines on the control socket, and the status pages.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    fcgi_pm::fuzzing::messages(data);
    fcgi_pm::fuzzing::control(data);
    // The pages are slow to make, so they get only what could be a URI.
    if data.starts_with(b"/") {
        fcgi_pm::fuzzing::status_pages(data);
    }
});
