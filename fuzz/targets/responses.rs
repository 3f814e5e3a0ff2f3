//! A program's output: as a CGI response, a chunked body, a header for `add_header`, and lines for the log.
#![no_main]

use fcgi_pm_fuzz::{Input, halves};
use fcgi_pm_protocol::cgi::{HeadError, HeadParser};

const LIMIT: usize = 100_000;

/// The status, the headers, whether the head is irregular, and the body.
type Parsed = (u16, Vec<[Vec<u8>; 2]>, bool, Vec<u8>);

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let input = Input::new(data);
    assert_eq!(parse(&[&input.bytes]), parse(&input.pieces()));

    fcgi_pm::fuzzing::http_head(&input.bytes);
    fcgi_pm::fuzzing::chunked_body(&input.pieces());
    // The check of log lines has a small limit, which a stretched input would only pass more often.
    if input.bytes.len() < data.len() {
        fcgi_pm::fuzzing::log_lines(&input.pieces());
    }
    let (name, value) = halves(&input.bytes, b':');
    fcgi_pm::fuzzing::added_header(name, value);
});

fn parse(pieces: &[&[u8]]) -> Result<Option<Parsed>, HeadError> {
    let mut parser = HeadParser::<LIMIT>::default();
    for (index, piece) in pieces.iter().enumerate() {
        let parsed = parser.push(piece)?;
        assert!(parser.as_bytes().len() <= LIMIT);
        let Some(rest) = parsed else { continue };
        let body = [rest, &pieces[index + 1..].concat()].concat();
        assert!([parser.as_bytes(), &body].concat() == pieces.concat(), "the output has changed");
        assert!((100..1000).contains(&parser.status()));
        let headers = parser.headers().map(|(name, value)| [name.to_vec(), value.to_vec()]).collect();
        return Ok(Some((parser.status(), headers, parser.is_irregular(), body)));
    }
    Ok(None)
}
