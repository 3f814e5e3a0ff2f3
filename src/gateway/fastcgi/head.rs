//! From the head of a CGI response to that of an HTTP response.

use hyper::header::{CONNECTION, CONTENT_LENGTH, HeaderName, HeaderValue, LOCATION};
use hyper::{HeaderMap, Response, StatusCode};

/// The most bytes in a response's head.
pub(crate) const SIZE_LIMIT: usize = 256 * 1024;
const FIELDS_LIMIT: usize = 512;
const HOP_BY_HOP: [&str; 7] =
    ["connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding", "upgrade"];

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

/// The head at the start of `output` and its length, or `None` if it has not all come yet. An error
/// completes a sentence about the application.
pub(crate) fn parse(output: &[u8]) -> Result<Option<(Response<()>, usize)>, String> {
    let mut response = Response::new(());
    let (mut status, mut start) = (None, 0);
    // A script that writes the status line itself.
    if output.starts_with(b"HTTP/")
        && let Some(end) = output.iter().position(|&byte| byte == b'\n')
    {
        status = Some(read_status(output[..end].splitn(2, |&byte| byte == b' ').nth(1).unwrap_or_default())?);
        start = end + 1;
    }
    let lines = output[start..].split(|&byte| byte == b'\n').take_while(|line| !matches!(line, [] | [b'\r']));
    let mut fields = vec![httparse::EMPTY_HEADER; lines.take(FIELDS_LIMIT).count()];
    let (length, fields) = match httparse::parse_headers(&output[start..], &mut fields) {
        Ok(httparse::Status::Complete(parsed)) if start + parsed.0 <= SIZE_LIMIT => parsed,
        _ if output.len() > SIZE_LIMIT => return Err("sent over 256 KiB of headers".into()),
        Ok(_) => return Ok(None),
        Err(_) if start == 0 && output.starts_with(b"HTTP/") => return Ok(None),
        Err(error) => {
            let start = String::from_utf8_lossy(&output[..output.len().min(80)]);
            return Err(format!("sent a malformed head ({error}), which starts {start:?}"));
        }
    };
    for field in fields {
        if field.name.eq_ignore_ascii_case("status") {
            // The first counts, as it does for the worker, which may have dropped the body by it.
            status = status.or(Some(read_status(field.value)?));
        } else if let (Ok(name), Ok(value)) =
            (HeaderName::try_from(field.name), HeaderValue::from_bytes(field.value.trim_ascii()))
        {
            response.headers_mut().append(name, value);
        }
    }
    let headers = response.headers_mut();
    drop_hop_by_hop(headers);
    let implied = if headers.contains_key(LOCATION) { StatusCode::FOUND } else { StatusCode::OK };
    if headers.contains_key(CONTENT_LENGTH) {
        let length = content_length(headers).ok_or("sent a Content-Length that is not one number")?;
        headers.insert(CONTENT_LENGTH, length.into());
    }
    *response.status_mut() = status.unwrap_or(implied);
    Ok(Some((response, start + length)))
}

/// The length that every `Content-Length` agrees on.
pub(crate) fn content_length(headers: &HeaderMap) -> Option<u64> {
    let mut lengths = headers.get_all(CONTENT_LENGTH).iter().map(|value| value.to_str().ok()?.parse().ok());
    let first = lengths.next()??;
    lengths.all(|length| length == Some(first)).then_some(first)
}

fn read_status(value: &[u8]) -> Result<StatusCode, String> {
    let code = value.trim_ascii().split(u8::is_ascii_whitespace).next().unwrap_or_default();
    StatusCode::from_bytes(code).ok().filter(|status| !status.is_informational()).ok_or_else(|| {
        format!("sent the status \"{:.80}\", which is not from 200 to 999", String::from_utf8_lossy(value))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_status_is_given_or_implied_and_no_part_of_a_head_is_taken_for_the_whole() {
        let cases = [
            ("Content-Type: text/plain\r\n\r\n", 200),
            ("status:404 Gone fishing\n\n", 404),
            ("Location: /elsewhere\n\n", 302),
            ("Location: /new\r\nStatus: 201\r\n\r\n", 201),
            ("HTTP/1.1 418 Teapot\r\nA: b\r\n\r\n", 418),
            ("Status: 204\nStatus: 200\n\n", 204),
            ("HTTP/1.1 404 No\nStatus: 200\n\n", 404),
            ("\r\n", 200),
        ];
        for (head, status) in cases {
            let (response, length) = parse(format!("{head}body").as_bytes()).unwrap().unwrap();
            assert_eq!((response.status().as_u16(), length), (status, head.len()));
            assert!(!response.headers().contains_key("status"));
            assert!((0..head.len()).all(|cut| parse(&head.as_bytes()[..cut]).unwrap().is_none()), "{head}");
        }
    }

    #[test]
    fn a_head_that_would_confuse_a_client_is_refused() {
        for head in ["Status: 101", "Status: ok", "<html>", "Content-Length: 1\nContent-Length: 2", "A: \0"] {
            assert!(parse(format!("{head}\n\n").as_bytes()).is_err(), "{head}");
        }
    }

    #[test]
    fn headers_about_the_connection_are_dropped_and_repeats_are_kept() {
        let head = "Connection: close, X-Hop\nX-Hop: 1\nTransfer-Encoding: chunked\nSet-Cookie: a\nSet-Cookie: b\n\n";
        let (response, _) = parse(head.as_bytes()).unwrap().unwrap();
        assert_eq!(response.headers().values().collect::<Vec<_>>(), ["a", "b"]);
    }

    #[test]
    fn the_limit_holds_for_a_head_that_arrives_whole() {
        let head = |length| format!("A: {}\n\nbody", "x".repeat(length - 5));
        assert_eq!(parse(head(SIZE_LIMIT).as_bytes()).unwrap().unwrap().1, SIZE_LIMIT);
        assert!(parse(head(SIZE_LIMIT + 1).as_bytes()).unwrap_err().contains("256 KiB"));
    }
}
