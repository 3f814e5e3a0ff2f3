//! A request's path and query, and after a space the template of a rewrite or a redirect. The whole is
//! also read as the URL in an application's redirect.
#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (uri, template) = text.split_once(' ').unwrap_or((text, ""));
    fcgi_pm::fuzzing::paths(uri, template);
    fcgi_pm::fuzzing::redirect(text.as_bytes());
});
