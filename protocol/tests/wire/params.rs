use fcgi_pm_protocol::{Params, ProtocolError};

use crate::support::*;

#[test]
fn pairs_keep_their_order_and_the_last_value_wins() {
    let params = params(b"\x01\x01A1\x01\x00B\x01\x01A2");
    let expected: [(&[u8], &[u8]); 3] = [(b"A", b"1"), (b"B", b""), (b"A", b"2")];
    assert!(params.iter().eq(expected));
    assert_eq!(params.get("A"), Some(&b"2"[..]));
    assert_eq!(params.get("B"), Some(&b""[..]));
    assert_eq!(params.get("a"), None);
}

#[test]
fn a_short_length_may_take_four_bytes() {
    let params = params(b"\x80\x00\x00\x01\x80\x00\x00\x02Abc");
    assert_eq!(params.get("A"), Some(&b"bc"[..]));
}

#[test]
fn bytes_that_are_not_utf8_are_untouched_and_debug_escapes_them() {
    let params = params(b"\x01\x03P/\xff\0");
    assert_eq!(params.get("P"), Some(&b"/\xff\0"[..]));
    assert_eq!(format!("{params:?}"), r#"{"P": "/\xff\x00"}"#);
}

#[test]
fn a_pair_cut_anywhere_is_an_error_that_says_where_it_starts() {
    let bytes = [pair(b"A", b"1"), pair(&[b'n'; 128], &[b'v'; 128])].concat();
    for cut in 5..bytes.len() {
        let parsed = Params::parse(bytes[..cut].to_vec().into());
        assert_eq!(parsed, Err(ProtocolError::TruncatedPair { offset: 4 }));
    }
}

#[test]
fn the_largest_declared_lengths_do_not_overflow() {
    let parsed = Params::parse(vec![0xff; 12].into());
    assert_eq!(parsed, Err(ProtocolError::TruncatedPair { offset: 0 }));
}
