//! From the head of a CGI response to that of an HTTP response.

use fcgi_pm_protocol::cgi::{HOP_BY_HOP, HeadError, HeadParser};
use hyper::header::{CONNECTION, CONTENT_LENGTH, HeaderName, HeaderValue};
use hyper::{HeaderMap, Response, StatusCode};

/// The most bytes in a response's head.
const SIZE_LIMIT: usize = 256 * 1024;
const HEADERS_LIMIT: usize = 512;

pub(crate) type Parser = HeadParser<SIZE_LIMIT>;

/// Removes the headers that are about one connection, and not about the message.
pub(crate) fn drop_hop_by_hop(headers: &mut HeaderMap) {
    if !headers.keys().any(|name| HOP_BY_HOP.contains(&name.as_str())) {
        return;
    }
    let lists = headers.get_all(CONNECTION).iter().filter_map(|value| value.to_str().ok());
    let named: Vec<_> = lists.flat_map(|list| list.split(',')).map(|name| name.trim().to_owned()).collect();
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

/// Why `parser` has refused a head, as the end of a sentence about the application.
pub(crate) fn describe_error(parser: &Parser, error: HeadError) -> String {
    if error == HeadError::TooLarge {
        return "sent over 256 KiB of headers".into();
    }
    format!("sent a malformed head, with the line \"{:.80}\"", String::from_utf8_lossy(parser.last_line()))
}

/// Converts a complete head. An error is the end of a sentence about the application.
pub(crate) fn to_http(head: &Parser) -> Result<Response<()>, String> {
    let mut response = Response::new(());
    let status = StatusCode::from_u16(head.status()).ok().filter(|status| !status.is_informational());
    *response.status_mut() =
        status.ok_or_else(|| format!("sent the status {}, which is not from 200 to 999", head.status()))?;
    if head.headers().len() > HEADERS_LIMIT {
        return Err(format!("sent over {HEADERS_LIMIT} headers"));
    }
    let headers = response.headers_mut();
    for (name, value) in head.headers() {
        // A name that HTTP does not allow costs that header, and not the response.
        let Ok(name) = HeaderName::from_bytes(name) else { continue };
        let value = HeaderValue::from_bytes(value).or_else(|_| HeaderValue::from_bytes(&unfold(value)));
        let value =
            value.map_err(|_| format!("sent a control character in the header {:.80}", name.as_str()))?;
        headers.append(name, value);
    }
    drop_hop_by_hop(headers);
    if headers.contains_key(CONTENT_LENGTH) {
        let length = content_length(headers).ok_or("sent a Content-Length that is not one number")?;
        headers.insert(CONTENT_LENGTH, length.into());
    }
    Ok(response)
}

/// Joins the lines of a folded value, since HTTP no longer allows folding.
fn unfold(value: &[u8]) -> Vec<u8> {
    value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect::<Vec<_>>().join(&b' ')
}

/// The length that every `Content-Length` agrees on.
pub(crate) fn content_length(headers: &HeaderMap) -> Option<u64> {
    let mut lengths = headers.get_all(CONTENT_LENGTH).iter().map(|value| value.to_str().ok()?.parse().ok());
    let first = lengths.next()??;
    lengths.all(|length| length == Some(first)).then_some(first)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn convert(lines: &str) -> Result<Response<()>, String> {
        let mut parser = Parser::default();
        parser.push(format!("{lines}\n\n").as_bytes()).unwrap();
        to_http(&parser)
    }

    #[test]
    fn a_head_that_would_confuse_a_client_is_refused() {
        for lines in ["Status: 101", "Content-Length: 1\nContent-Length: 2", "A: \0", "A: a\rb"] {
            assert!(convert(lines).is_err(), "{lines}");
        }
    }

    #[test]
    fn only_headers_that_http_can_carry_to_the_client_are_passed_on() {
        let lines =
            "Connection: close, X-Hop\nX-Hop: 1\nTransfer-Encoding: chunked\nX[1]: 1\nA: a\nA: b\r\n c";
        assert_eq!(convert(lines).unwrap().headers().values().collect::<Vec<_>>(), ["a", "b c"]);
    }
}
