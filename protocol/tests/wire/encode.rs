use fcgi_pm_protocol::{ProtocolStatus, Role, Stream, encode};

use crate::support::*;

/// The content and padding lengths of the records for values of these lengths, each named `N`.
fn params_layout(value_lens: &[usize]) -> Vec<(usize, usize)> {
    let pairs: Vec<_> = value_lens.iter().map(|&len| (b"N", vec![b'v'; len])).collect();
    let bytes = written(|out| encode::params(out, 1, pairs.clone()).unwrap());
    let frames = frames(&bytes);
    let content = frames.iter().flat_map(|frame| frame.1.to_vec());
    assert!(content.eq(pairs.iter().flat_map(|(name, value)| pair(*name, value))));
    frames.iter().map(|(_, content, padding)| (content.len(), *padding)).collect()
}

#[test]
fn begin_request_has_the_role_and_the_flag() {
    for (role, keep_conn, body) in [
        (Role::Responder, false, b"\x00\x01\x00\0\0\0\0\0"),
        (Role::Authorizer, true, b"\x00\x02\x01\0\0\0\0\0"),
        (Role::Filter, false, b"\x00\x03\x00\0\0\0\0\0"),
    ] {
        let bytes = written(|out| encode::begin_request(out, 0x0102, role, keep_conn));
        assert_eq!(bytes, [*b"\x01\x01\x01\x02\x00\x08\x00\x00", *body].concat());
    }
}

#[test]
fn end_request_has_both_statuses() {
    for (status, number) in [
        (ProtocolStatus::RequestComplete, 0),
        (ProtocolStatus::CantMpxConn, 1),
        (ProtocolStatus::Overloaded, 2),
        (ProtocolStatus::UnknownRole, 3),
    ] {
        let bytes = written(|out| encode::end_request(out, 7, 0x0a0b_0c0d, status));
        assert_eq!(bytes, [1, 3, 0, 7, 0, 8, 0, 0, 10, 11, 12, 13, number, 0, 0, 0]);
    }
}

#[test]
fn abort_and_stream_ends_are_bare_headers() {
    assert_eq!(written(|out| encode::abort_request(out, 7)), [1, 2, 0, 7, 0, 0, 0, 0]);
    for (stream, number) in [(Stream::Stdin, 5), (Stream::Stdout, 6), (Stream::Stderr, 7), (Stream::Data, 8)]
    {
        let bytes = written(|out| encode::end_stream(out, 7, stream));
        assert_eq!(bytes, [1, number, 0, 7, 0, 0, 0, 0]);
    }
}

#[test]
fn a_stream_header_declares_no_padding() {
    assert_eq!(encode::stream_header(0x0102, Stream::Stdout, 0x0305), [1, 6, 1, 2, 3, 5, 0, 0]);
}

#[test]
fn params_are_padded_and_closed() {
    assert_eq!(
        written(|out| encode::params(out, 1, [("SERVER_PORT", "80")]).unwrap()),
        b"\x01\x04\x00\x01\x00\x0f\x01\x00\x0b\x02SERVER_PORT80\0\x01\x04\x00\x01\0\0\0\0"
    );
}

#[test]
fn no_params_make_one_closing_record() {
    assert_eq!(params_layout(&[]), [(0, 0)]);
}

#[test]
fn lengths_take_four_bytes_from_128() {
    let bytes = written(|out| encode::params(out, 1, [([b'n'; 127], [b'v'; 128])]).unwrap());
    assert_eq!(bytes[8..14], *b"\x7f\x80\x00\x00\x80n");
}

#[test]
fn a_pair_that_fits_in_a_record_is_never_split() {
    assert_eq!(params_layout(&[40_000, 40_000]), [(40_006, 2), (40_006, 2), (0, 0)]);
    assert_eq!(params_layout(&[1, 65_529, 1]), [(4, 4), (65_535, 0), (4, 4), (0, 0)]);
}

#[test]
fn a_pair_too_long_for_a_record_spans_several() {
    assert_eq!(params_layout(&[65_530]), [(65_535, 0), (1, 7), (0, 0)]);
    assert_eq!(params_layout(&[131_064]), [(65_535, 0), (65_535, 0), (0, 0)]);
}

#[test]
fn params_and_their_padding_stay_within_what_php_accepts() {
    for len in 65_515..65_535 {
        assert!(params_layout(&[len]).iter().all(|(len, padding)| len + padding <= 65_535));
    }
}

#[test]
fn streams_of_any_length_are_exact_aligned_and_left_open() {
    for len in [0, 1, 8, 65_528, 65_529, 65_535, 65_536, 1_000_000] {
        let data: Vec<u8> = (0..len).map(|index| (index % 251) as u8).collect();
        let bytes = written(|out| encode::stream(out, 1, Stream::Stdout, &data));
        let mut joined = Vec::new();
        for (kind, content, padding) in frames(&bytes) {
            assert!(kind == STDOUT && !content.is_empty());
            assert_eq!((content.len() + padding) % 8, 0);
            joined.extend_from_slice(content);
        }
        assert_eq!(joined, data);
    }
}

#[test]
fn stderr_records_are_short_and_always_padded() {
    for len in (0..20).chain([999, 1000, 1001, 20_000]) {
        let bytes = written(|out| encode::stream(out, 1, Stream::Stderr, &vec![b'e'; len]));
        let mut total = 0;
        for (kind, content, padding) in frames(&bytes) {
            assert!(kind == STDERR && (1..=1000).contains(&content.len()) && padding > 0);
            assert_eq!((content.len() + padding) % 8, 0);
            total += content.len();
        }
        assert_eq!(total, len);
    }
}

#[test]
fn get_values_is_one_management_record_with_empty_values() {
    assert_eq!(
        written(|out| encode::get_values(out, ["FCGI_MAX_REQS"])),
        b"\x01\x09\x00\x00\x00\x0f\x01\x00\x0d\x00FCGI_MAX_REQS\0"
    );
}

#[test]
fn get_values_leaves_out_a_name_that_does_not_fit() {
    let bytes = written(|out| encode::get_values(out, ["A", &"n".repeat(65_530), "B"]));
    assert_eq!(frames(&bytes), [(GET_VALUES, &b"\x01\x00A\x01\x00B"[..], 2)]);
}
