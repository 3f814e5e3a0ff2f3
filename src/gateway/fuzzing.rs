//! Properties of the gateway's reading of a response, for the fuzz targets.

use hyper::StatusCode;
use hyper::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};

use super::fastcgi::head;
pub use super::sites::fuzzing::{password_file, paths};

/// A head means the same however it arrives, and cannot upset the framing of the response. Returns
/// its status if it is valid, and if a `Location` cannot have implied that.
pub(crate) fn head(pieces: &[&[u8]]) -> Option<u16> {
    let read = |pieces: &[&[u8]]| {
        let mut output = Vec::new();
        for piece in pieces {
            output.extend_from_slice(piece);
            if let Some((response, length)) = head::parse(&output).ok()? {
                return Some((response.status(), response.into_parts().0.headers, length));
            }
            assert!(output.len() <= head::SIZE_LIMIT, "the head is collected without a limit");
        }
        None
    };
    let whole = pieces.concat();
    let outcome = read(&[&whole]);
    assert_eq!(outcome, read(pieces));
    let (status, headers, length) = outcome?;
    assert!(whole[..length].ends_with(b"\n") && !status.is_informational());
    assert!(!headers.contains_key(CONNECTION) && !headers.contains_key(TRANSFER_ENCODING));
    let lengths: Vec<_> = headers.get_all(CONTENT_LENGTH).iter().collect();
    assert!(lengths.len() <= 1 && lengths.iter().all(|it| it.as_bytes().iter().all(u8::is_ascii_digit)));
    (status != StatusCode::FOUND).then_some(status.as_u16())
}
