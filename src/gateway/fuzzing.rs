//! Properties of the gateway's reading of responses and certificates, for the fuzz targets.

use hyper::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};

pub use super::downstream::fuzzing::request_head;
use super::fastcgi::chunked::Decoder;
use super::fastcgi::head;
pub use super::sites::fuzzing::{password_file, paths, redirect};
use super::tls;
use crate::settings::text_file::to_utf16;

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

/// A body is decoded the same however it is split, and content that was put in chunks comes back unchanged.
pub fn chunked_body(pieces: &[&[u8]]) {
    let decode = |pieces: &[&[u8]]| {
        let (mut decoder, mut content) = (Decoder::default(), Vec::new());
        for piece in pieces {
            content.extend_from_slice(&decoder.push(piece).ok()?);
        }
        Some([&content[..], &decoder.finish().ok()?].concat())
    };
    let whole = pieces.concat();
    assert_eq!(decode(pieces), decode(&[&whole]));

    let chunk = |piece: &&[u8]| [format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat();
    let chunks = pieces.iter().map(chunk).collect::<Vec<_>>().concat();
    assert!(chunks.is_empty() || decode(&[&chunks]).is_none(), "a body with no last chunk passes as whole");
    assert_eq!(decode(&[&chunks, b"0\r\n\r\n"]), Some(whole));
}

/// PEM text loses nothing but blanks when it is tidied, and reads the same however an editor saves it.
pub fn certificate(chain: &[u8], key: &[u8]) {
    #[allow(deprecated, reason = "it is the provider that the gateway uses")]
    let provider = rustls::crypto::ring::default_provider();
    let outcome = tls::load(chain, key, &provider).err();
    let Ok(text) = str::from_utf8(chain) else { return };
    let is_visible = |character: &char| !character.is_whitespace() && *character != '\u{feff}';
    let tidied = tls::tidy(chain);
    assert!(tidied.chars().filter(is_visible).eq(text.chars().filter(is_visible)));

    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    for saved in [windows.as_bytes(), &to_utf16(&windows)] {
        assert_eq!(tls::tidy(saved), tidied);
        assert_eq!(tls::load(saved, key, &provider).err(), outcome);
    }
}
