//! The head of a CGI response.

use fcgi_pm_protocol::cgi::{HeadError, HeadParser};

const LIMIT: usize = 100;

/// The status, each header as `name=value`, and whether the head is irregular.
type Parsed = (u16, Vec<String>, bool);

/// Parses `head` whole, byte by byte and with a body after it, and checks that all three agree.
fn parse(head: &str) -> Result<Option<Parsed>, HeadError> {
    let mut parser = HeadParser::<LIMIT>::default();
    let mut feed = |trailing: &str, size: usize| {
        parser.clear();
        for piece in format!("{head}{trailing}").as_bytes().chunks(size) {
            let Some(body) = parser.push(piece)? else { continue };
            assert_eq!((parser.as_bytes(), body), (head.as_bytes(), trailing.as_bytes()));
            let headers = parser.headers().map(|(name, value)| [name, value].join(&b'='));
            let headers = headers.map(|header| String::from_utf8(header).unwrap()).collect();
            return Ok(Some((parser.status(), headers, parser.is_irregular())));
        }
        Ok(None)
    };
    let whole = feed("", usize::MAX);
    assert_eq!(feed("", 1), whole, "{head:?} byte by byte");
    if whole != Ok(None) {
        assert_eq!(feed("Status: 500\n\nbody", usize::MAX), whole, "{head:?} with trailing bytes");
    }
    whole
}

#[test]
fn the_status_is_the_first_that_is_given_or_else_implied() {
    for (head, status) in [
        ("A: 1\r\n\r\n", 200),
        ("Status: 404\n\n", 404),
        ("A: 1\nstatus:404 Gone fishing\r\n\n", 404),
        ("Status:\t404x\n\n", 404),
        ("Status: 999\n\n", 999),
        ("Status: 404\nStatus: 201\n\n", 404),
        ("A: 1\n Status: 404\n\n", 200),
        ("location: /a\n\n", 302),
        ("Location: /a\nStatus: 200\n\n", 200),
        ("HTTP/1.1 418 Teapot\r\nStatus: 200\r\n\r\n", 418),
        ("HTTP/1.0 404\n\n", 404),
    ] {
        let (found, _, is_irregular) = parse(head).unwrap().unwrap();
        assert_eq!((found, is_irregular), (status, false), "{head:?}");
    }
}

#[test]
fn values_are_trimmed_and_a_folded_line_continues_the_header_above_it() {
    let (_, headers, _) = parse("A:1 \r\nB : 2\n\t3\nStatus: 200\n OK\nA:\nC: a:b\n\n").unwrap().unwrap();
    assert_eq!(headers, ["A=1", "B=2\n\t3", "A=", "C=a:b"]);
}

/// nginx 1.22 passes each of these on, and Apache 2.4 refuses all but the first.
#[test]
fn what_only_some_web_servers_accept_is_irregular() {
    for (head, status, headers) in [
        ("\r\n", 200, &[][..]),
        ("X-Frame-Options=DENY\r\nStatus: 404\r\n\r\n", 404, &["X-Frame-Options=DENY="]),
        ("X-Trace[1]: a\n\n", 200, &["X-Trace[1]=a"]),
        ("\u{feff}A: 1\n\n", 200, &["\u{feff}A=1"]),
        ("Status: 404\nStatus: fine\n\n", 404, &[]),
    ] {
        let headers = headers.iter().map(ToString::to_string).collect();
        assert_eq!(parse(head), Ok(Some((status, headers, true))), "{head:?}");
    }
}

#[test]
fn a_line_without_a_name_or_a_status_without_a_code_is_refused() {
    for line in ["hello world", "A B: c", ": c", " A: 1", "A\x1b: 1", "Status : 403", "Status"] {
        assert_eq!(parse(&format!("{line}\n")), Err(HeadError::InvalidLine), "{line:?}");
    }
    for line in ["Status: fine", "Status:", "Status: 40", "Status: 4040", "HTTP/1.1", "HTTP/1.1 04 No"] {
        assert_eq!(parse(&format!("{line}\n")), Err(HeadError::InvalidStatus), "{line:?}");
    }
}

#[test]
fn a_head_ends_only_at_a_blank_line() {
    for start in ["", "\r", "A: 1", "A: 1\r\n", "A: 1\r\n\r", "A: 1\n \n"] {
        assert_eq!(parse(start), Ok(None), "{start:?}");
    }
}

#[test]
fn the_limit_counts_the_head_and_not_the_body() {
    let head = |length: usize| format!("A: {}\n\n", "x".repeat(length - 5));
    assert!(parse(&head(LIMIT)).unwrap().is_some());
    assert_eq!(parse(&head(LIMIT + 1)), Err(HeadError::TooLarge));
    assert_eq!(parse(&"x".repeat(LIMIT + 1)), Err(HeadError::TooLarge));
}
