//! The messages between the pool's processes, and the lines on the control socket.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    fcgi_pm::fuzzing::messages(data);
    fcgi_pm::fuzzing::control(data);
});
