use bytes::BytesMut;
use fcgi_pm_protocol::{MAX_RECORD_LEN, ProtocolError, Record, RecordType};

use crate::support::*;

fn decode(bytes: &[u8]) -> Outcome<Record> {
    three_ways(|| |input: &mut BytesMut, _: &mut BytesMut| Record::decode(input), bytes)
}

#[test]
fn header_fields_are_big_endian_and_padding_is_dropped() {
    let expected = Record { kind: RecordType::Stdin, id: 0x0102, content: "abc".into() };
    assert_eq!(decode(b"\x01\x05\x01\x02\x00\x03\x02\x00abcxx").only_events(), [expected]);
}

#[test]
fn an_empty_record_may_have_padding() {
    let records = decode(b"\x01\x06\x00\x01\x00\x00\x03\x00xxx").only_events();
    assert_eq!(records[0].content, "");
}

#[test]
fn the_longest_record_is_decoded() {
    let bytes = padded(STDOUT, 65535, &[7; 65535], 255);
    assert_eq!(bytes.len(), MAX_RECORD_LEN);
    assert_eq!(decode(&bytes).only_events()[0].content, [7; 65535][..]);
}

#[test]
fn an_unfinished_record_is_left_in_the_buffer() {
    let bytes = padded(STDIN, 1, b"abc", 5);
    for cut in 0..bytes.len() {
        let mut input = BytesMut::from(&bytes[..cut]);
        assert_eq!(Record::decode(&mut input), Ok(None));
        assert_eq!(input, bytes[..cut]);
    }
}

#[test]
fn types_have_the_numbers_and_names_of_the_specification() {
    let names: Vec<_> = (0..=12).map(|number| RecordType::from(number).to_string()).collect();
    assert_eq!(
        names.join(","),
        "type 0,BEGIN_REQUEST,ABORT_REQUEST,END_REQUEST,PARAMS,STDIN,STDOUT,STDERR,DATA,\
         GET_VALUES,GET_VALUES_RESULT,UNKNOWN_TYPE,type 12"
    );
    for number in 0..=255 {
        assert_eq!(u8::from(RecordType::from(number)), number);
    }
}

#[test]
fn a_wrong_version_is_reported_from_the_first_byte() {
    for version in [0, 2, b'a', 255] {
        assert_eq!(decode(&[version]).error, Some(ProtocolError::UnsupportedVersion(version)));
    }
}

#[test]
fn http_is_named_from_the_first_byte() {
    for text in ["G", "POS", "GET / HTTP/1.1\r\n", "HTTP/1.1 400", "PRI * HTTP/2.0"] {
        let message = decode(text.as_bytes()).error.unwrap().to_string();
        assert!(message.contains("HTTP, not FastCGI"), "{message}");
    }
}

#[test]
fn a_tls_handshake_is_named() {
    let message = decode(b"\x16\x03\x01\x02\x00\x01").error.unwrap().to_string();
    assert!(message.contains("TLS"), "{message}");
}
