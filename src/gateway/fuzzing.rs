//! Properties of the gateway's reading of a response, for the fuzz targets.

use hyper::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};

use super::fastcgi::head;
pub use super::sites::fuzzing::{password_file, paths};

/// No head of a CGI response can upset the framing of the HTTP response.
pub fn http_head(output: &[u8]) {
    let mut parser = head::Parser::default();
    let Ok(Some(_)) = parser.push(output) else { return };
    let Ok((response, _)) = head::to_http(&parser) else { return };
    let headers = response.headers();
    assert!(!response.status().is_informational());
    assert!(!headers.contains_key(CONNECTION) && !headers.contains_key(TRANSFER_ENCODING));
    let lengths: Vec<_> = headers.get_all(CONTENT_LENGTH).iter().collect();
    assert!(lengths.len() <= 1 && lengths.iter().all(|it| it.as_bytes().iter().all(u8::is_ascii_digit)));
}
