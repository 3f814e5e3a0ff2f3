//! A true CONTENT_LENGTH, since programs and scripts read no more of a body than that.
//!
//! For a chunked upload nginx may send an empty one, Apache none, and Caddy -1.

use std::fs::File;
use std::io::{self, Read, Seek, Write};

use fcgi_pm_protocol::Role;

use super::response::Failure;
use crate::worker::Request;

pub(super) const PARAM: &[u8] = b"CONTENT_LENGTH";

/// Whether the request's CONTENT_LENGTH is missing or wrong, given that `seen` bytes of body have been
/// read.
pub(super) fn is_unreliable(request: &Request, seen: usize) -> bool {
    match request.param(PARAM).unwrap_or_default() {
        _ if request.role() == Role::Authorizer => false,
        b"" => seen > 0,
        text if !text.iter().all(u8::is_ascii_digit) => true,
        digits => String::from_utf8_lossy(digits).parse().is_ok_and(|declared: usize| declared < seen),
    }
}

/// Puts `start` and the rest of the body in a temp file, to be read from its beginning.
pub(super) fn measure(start: &[u8], request: &mut Request) -> Result<(u64, File), Failure> {
    let internal = |error: io::Error| {
        Failure::Status(500, format!("cannot buffer the body in a temporary file: {error}"))
    };
    let mut file = tempfile::tempfile().map_err(internal)?;
    let (mut body, mut block, mut length) = (start.chain(request), vec![0; 64 * 1024], 0);
    loop {
        let count = body.read(&mut block)?;
        if count == 0 {
            return file.rewind().map(|()| (length, file)).map_err(internal);
        }
        file.write_all(&block[..count]).map_err(internal)?;
        length += count as u64;
    }
}
