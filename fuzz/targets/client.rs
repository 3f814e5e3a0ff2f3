//! What an application sends: the codec's client side.
#![no_main]

use bytes::BytesMut;
use fcgi_pm_fuzz::Input;
use fcgi_pm_protocol::client::{Connection, Event};
use fcgi_pm_protocol::{MAX_RECORD_LEN, ProtocolError, Role, Stream, encode};

const IDS: [u16; 3] = [1, 2, 0x100];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let input = Input::new(data);
    let outcome = read(&[&input.bytes]);
    assert_eq!(outcome, read(&input.pieces()));

    // Only an active request has events, and writing them out gives them again.
    let (mut active, mut bytes, mut written) = (IDS.to_vec(), BytesMut::new(), Vec::new());
    for event in outcome.0 {
        match event {
            Event::Stdout { id, ref data } | Event::Stderr { id, ref data } => {
                assert!(active.contains(&id) && !data.is_empty());
                let is_out = matches!(event, Event::Stdout { .. });
                let stream = if is_out { Stream::Stdout } else { Stream::Stderr };
                bytes.extend(encode::stream_header(id, stream, data.len().try_into().unwrap()));
                bytes.extend_from_slice(data);
            }
            Event::End { id, app_status, protocol_status } => {
                active.remove(active.binary_search(&id).expect("a request ends twice"));
                encode::end_request(&mut bytes, id, app_status, protocol_status);
            }
            Event::Values(values) => {
                assert!(values.iter().all(|(name, _)| values.get(name).is_some()));
                continue;
            }
            _ => continue,
        }
        written.push(event);
    }
    let (again, error) = read(&[&bytes]);
    assert_eq!((again, error), (written, None));
});

fn read(pieces: &[&[u8]]) -> (Vec<Event>, Option<ProtocolError>) {
    let mut connection = Connection::new();
    for id in IDS {
        connection.begin_request(id, Role::Responder, true, [("A", "b")], &mut BytesMut::new()).unwrap();
    }
    let (mut input, mut events) = (BytesMut::new(), Vec::new());
    for piece in pieces {
        input.extend_from_slice(piece);
        while let Some(next) = connection.next_event(&mut input).transpose() {
            match next {
                Ok(event) => events.push(event),
                Err(error) => return (events, Some(error)),
            }
        }
        assert!(input.len() < MAX_RECORD_LEN);
    }
    (events, None)
}
