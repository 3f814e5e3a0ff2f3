//! A request's path and query, and after a space the template of a rewrite or a redirect.
#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (uri, template) = text.split_once(' ').unwrap_or((text, ""));
    fcgi_pm::fuzzing::paths(uri, template);
});
