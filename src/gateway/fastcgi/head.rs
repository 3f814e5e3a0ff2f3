//! From the head of a CGI response to that of an HTTP response.

use fcgi_pm_protocol::cgi::{HOP_BY_HOP, HeadError, HeadParser};
use hyper::ext::ReasonPhrase;
use hyper::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HeaderName, HeaderValue, TRANSFER_ENCODING};
use hyper::{HeaderMap, Response, StatusCode};

/// The most bytes in a response's head.
const SIZE_LIMIT: usize = 1 << 20;
pub(crate) const HEADERS_LIMIT: usize = 8192;

pub(crate) const X_ACCEL_REDIRECT: HeaderName = HeaderName::from_static("x-accel-redirect");
pub(crate) const X_SENDFILE: HeaderName = HeaderName::from_static("x-sendfile");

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
        return "sent over 1 MiB of headers".into();
    }
    format!("sent malformed headers, with the line \"{:.80}\"", String::from_utf8_lossy(parser.last_line()))
}

/// Whether the gateway is to send other content in place of the response's body.
pub(crate) fn is_delegating(headers: &HeaderMap) -> bool {
    headers.keys().any(|name| name == X_ACCEL_REDIRECT || name == X_SENDFILE)
}

/// Whether a response declares the chunked coding. Any other coding would reach the client as content, so it
/// is an error, which is the end of a sentence about the server.
pub(crate) fn is_chunked(headers: &HeaderMap) -> Result<bool, String> {
    let lists = headers.get_all(TRANSFER_ENCODING).iter();
    let codings = lists.flat_map(|list| list.as_bytes().split(|&byte| byte == b',')).map(<[u8]>::trim_ascii);
    let mut is_chunked = false;
    for coding in codings.filter(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity")) {
        if std::mem::replace(&mut is_chunked, true) || !coding.eq_ignore_ascii_case(b"chunked") {
            let coding = String::from_utf8_lossy(coding);
            return Err(format!(
                "sent the Transfer-Encoding \"{coding:.40}\", and only one \"chunked\" can be decoded"
            ));
        }
    }
    Ok(is_chunked)
}

/// How the end of an application's body is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    Length(u64),
    Chunked,
    EndOfRequest,
}

/// Converts a complete head. An error is the end of a sentence about the application.
pub(crate) fn to_http(head: &Parser) -> Result<(Response<()>, Framing), String> {
    let mut response = Response::new(());
    let status = StatusCode::from_u16(head.status()).ok().filter(|status| !status.is_informational());
    let status =
        status.ok_or_else(|| format!("sent the status {}, which is not from 200 to 999", head.status()))?;
    *response.status_mut() = status;
    if let Some(phrase) = head.status_text().get("200".len()..).map(<[u8]>::trim_ascii)
        && !phrase.is_empty()
        && Some(phrase) != status.canonical_reason().map(str::as_bytes)
        && let Ok(phrase) = ReasonPhrase::try_from(phrase)
    {
        response.extensions_mut().insert(phrase);
    }
    if head.headers().len() > HEADERS_LIMIT {
        return Err(format!("sent over {HEADERS_LIMIT} headers"));
    }
    let headers = response.headers_mut();
    for (name, value) in head.headers() {
        // A name that HTTP does not allow costs that header, and not the response.
        let Ok(name) = HeaderName::from_bytes(name) else { continue };
        let value = HeaderValue::from_bytes(value).or_else(|_| HeaderValue::from_bytes(&tidy(value)));
        let value = value.map_err(|_| format!("sent a NUL or a CR in the header {:.80}", name.as_str()))?;
        // The last type counts, as it does in nginx.
        let added = if name == CONTENT_TYPE {
            headers.try_insert(name, value).map(drop)
        } else {
            headers.try_append(name, value).map(drop)
        };
        added.map_err(|_| "sent too many headers")?;
    }
    // Most heads have nothing that is about framing.
    if !headers.keys().any(|name| name == CONTENT_LENGTH || HOP_BY_HOP.contains(&name.as_str())) {
        return Ok((response, Framing::EndOfRequest));
    }
    let framing = match (is_chunked(headers)?, content_length(headers)) {
        (true, _) => Framing::Chunked,
        (false, Some(length)) => Framing::Length(length),
        (false, None) => Framing::EndOfRequest,
    };
    drop_hop_by_hop(headers);
    match framing {
        Framing::Length(length) if status != StatusCode::NO_CONTENT => {
            headers.insert(CONTENT_LENGTH, length.into())
        }
        _ => headers.remove(CONTENT_LENGTH),
    };
    Ok((response, framing))
}

/// Joins the lines of a folded value, and blanks the control characters that nginx passes and HTTP forbids.
fn tidy(value: &[u8]) -> Vec<u8> {
    let joined = value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect::<Vec<_>>().join(&b' ');
    let blank = |byte: u8| if byte.is_ascii_control() && !b"\0\r\t".contains(&byte) { b' ' } else { byte };
    joined.into_iter().map(blank).collect::<Vec<_>>().trim_ascii().into()
}

/// The length that every `Content-Length` agrees on. Anything else counts as none.
fn content_length(headers: &HeaderMap) -> Option<u64> {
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
        to_http(&parser).map(|(response, _)| response)
    }

    #[test]
    fn a_head_that_would_confuse_a_client_is_refused() {
        for lines in ["Status: 101", "Transfer-Encoding: gzip, chunked", "A: \0", "A: a\rb"] {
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
