//! What a request must satisfy beyond being well-formed to hyper.

use std::net::Ipv6Addr;

use hyper::header::{COOKIE, HOST, HeaderValue, TRANSFER_ENCODING};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, Version};

use crate::settings::Settings;

pub(super) const MAX_HEADERS: usize = 256;

/// The most bytes in a request's head. hyper takes no less than 8 KiB, and nobody needs over 16 MiB.
pub(super) fn head_limit(settings: &Settings) -> usize {
    settings.http_max_header.0.clamp(8 << 10, 16 << 20) as usize
}

/// Leaves the request with a path and one valid `Host`, which only HTTP/1.0 may lack. The error is the
/// status to respond with.
pub(super) fn validate(head: &mut Parts, settings: &Settings) -> Result<(), StatusCode> {
    if is_too_large(head, settings) {
        return Err(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE);
    }
    // hyper undoes the last `chunked` and no other coding.
    let mut codings = head.headers.get_all(TRANSFER_ENCODING).iter();
    if codings.next().is_some_and(|first| !first.as_bytes().eq_ignore_ascii_case(b"chunked"))
        || codings.next().is_some()
    {
        return Err(StatusCode::NOT_IMPLEMENTED);
    }
    match (&head.method, head.uri.path()) {
        (&Method::CONNECT, _) => return Err(StatusCode::NOT_IMPLEMENTED),
        (&Method::OPTIONS, "*") => return Err(StatusCode::OK),
        (_, path) if !path.starts_with('/') => return Err(StatusCode::BAD_REQUEST),
        _ => {}
    }
    if head.headers.len() > head.headers.keys_len() && head.headers.get_all(HOST).iter().count() > 1 {
        return Err(StatusCode::BAD_REQUEST);
    }
    if let Some(authority) = head.uri.authority() {
        let host = HeaderValue::from_str(authority.as_str()).map_err(|_| StatusCode::BAD_REQUEST)?;
        head.headers.insert(HOST, host);
    }
    let is_valid = match head.headers.get(HOST) {
        Some(host) => is_host(host.as_bytes()),
        None => head.version == Version::HTTP_10,
    };
    if is_valid { Ok(()) } else { Err(StatusCode::BAD_REQUEST) }
}

/// hyper bounds its buffers, which lets some larger heads through, and does not count HTTP/2's headers.
fn is_too_large(head: &Parts, settings: &Settings) -> bool {
    let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    let lines = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    // HTTP/2 sends each cookie by itself.
    let split_cookies = || head.headers.get_all(COOKIE).iter().skip(1).count();
    head.method.as_str().len() + target + lines.sum::<usize>() > head_limit(settings)
        || head.headers.len() > MAX_HEADERS && head.headers.len() - split_cookies() > MAX_HEADERS
}

/// Applications put the host in links and in file names, so this is stricter than a URL.
fn is_host(host: &[u8]) -> bool {
    let (is_bracketed, text) = host.strip_prefix(b"[").map_or((false, host), |rest| (true, rest));
    let is_in_name = |byte: u8| {
        byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_') || is_bracketed && byte == b':'
    };
    let (name, rest) = text.split_at(text.iter().position(|&byte| !is_in_name(byte)).unwrap_or(text.len()));
    let has_valid_end = match if is_bracketed { rest.strip_prefix(b"]") } else { Some(rest) } {
        Some([] | [b':']) => true,
        Some([b':', port @ ..]) => {
            port[0].is_ascii_digit() && str::from_utf8(port).is_ok_and(|port| port.parse::<u16>().is_ok())
        }
        _ => false,
    };
    let is_ipv6 = || str::from_utf8(name).is_ok_and(|name| name.parse::<Ipv6Addr>().is_ok());
    has_valid_end
        && !name.is_empty()
        && !name.windows(2).any(|pair| pair == b"..")
        && (!is_bracketed || is_ipv6())
}

#[cfg(test)]
mod tests {
    use super::is_host;

    #[test]
    fn a_host_is_a_name_or_an_address_with_at_most_a_port() {
        for host in ["a", "A_1.b-c.:", "192.0.2.1:65535", "[::1]", "[::ffff:192.0.2.1]:80"] {
            assert!(is_host(host.as_bytes()), "{host}");
        }
        for host in [
            "", ":80", "a:b", "a:+1", "a:65536", "a:1:2", "a..b", "a/b", "u@a", "::1", "[::1", "[a]",
            "[::1]x",
        ] {
            assert!(!is_host(host.as_bytes()), "{host}");
        }
    }
}
