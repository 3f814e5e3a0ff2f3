//! Properties of the worker's parsers, for the fuzz targets.

use bytes::BytesMut;
use fcgi_pm_protocol::server::Head;
use fcgi_pm_protocol::{HEADER_LEN, MAX_CONTENT_LEN, ProtocolError, Role, Stream};

use super::connection::{RequestDecoder, StreamState};
use super::request::response::Response;
use crate::ipc::SAVED_INPUT_LIMIT;
use crate::settings::{Settings, Size};

/// A connection that changes workers at every chance is served as one that never does.
pub fn handovers(pieces: &[&[u8]]) {
    let settings = Settings { max_params: Size(200), max_body: Size(100_000), ..Settings::default() };
    let park = |decoder: &mut RequestDecoder| {
        let Some(saved_input) = decoder.save() else { return };
        assert!(saved_input.len() <= SAVED_INPUT_LIMIT);
        decoder.reset();
        decoder.input.extend_from_slice(&saved_input);
        decoder.restore();
    };
    let run = |pause: &Pause| {
        let mut transcript = Transcript::default();
        transcript.error = transcript.serve(RequestDecoder::new(&settings), pieces, pause).err();
        transcript
    };
    assert_eq!(run(&|_| {}), run(&park));
}

type Pause = dyn Fn(&mut RequestDecoder);

/// All that the handler and the peer see of a connection.
#[derive(Debug, Default, PartialEq)]
struct Transcript {
    requests: Vec<(u16, Role, bool)>,
    params: Vec<Vec<[Vec<u8>; 2]>>,
    inputs: Vec<(Vec<u8>, StreamState)>,
    sent: BytesMut,
    error: Option<ProtocolError>,
}

impl Transcript {
    /// Calls `pause` wherever a worker may park the connection.
    fn serve(
        &mut self,
        mut decoder: RequestDecoder,
        pieces: &[&[u8]],
        pause: &Pause,
    ) -> Result<(), ProtocolError> {
        decoder.restore();
        for piece in pieces {
            decoder.input.extend_from_slice(piece);
            loop {
                pause(&mut decoder);
                let ready = decoder.next_ready()?;
                self.sent.unsplit(decoder.replies.split());
                let is_served = ready.map(|head| self.respond(&mut decoder, &head)).transpose()?.is_some();
                if decoder.is_finished() {
                    return Ok(());
                } else if !is_served {
                    break;
                }
            }
            pause(&mut decoder);
        }
        Ok(())
    }

    fn respond(&mut self, decoder: &mut RequestDecoder, head: &Head) -> Result<(), ProtocolError> {
        let params = head.params.iter().map(|(name, value)| [name.to_vec(), value.to_vec()]);
        self.params.push(params.collect());
        self.requests.push((head.id, head.role, head.keep_conn));
        decoder.decode_ahead()?;
        self.sent.unsplit(decoder.replies.split());
        for stream in [Stream::Stdin, Stream::Data] {
            let body = decoder.requests.serving_mut().expect("no request is being served").input(stream);
            let (mut input, mut block) = (Vec::new(), [0; 1024]);
            while let count @ 1.. = body.read(&mut block).expect("cannot read the input") {
                input.extend_from_slice(&block[..count]);
            }
            self.inputs.push((input, body.state.clone()));
        }
        decoder.end_serving(&mut self.sent, true);
        Ok(())
    }
}

/// Whatever the name and the value, `add_header` adds one line or none.
pub fn added_header(name: &[u8], value: &[u8]) {
    let mut response = Response::default();
    response.reset(Role::Responder, b"GET");
    if response.add_header(name, value).is_ok() {
        response.seal();
        assert!(response.unsent() <= MAX_CONTENT_LEN);
        let head = &response.close_record(1)[HEADER_LEN..];
        let breaks = head.iter().filter(|byte| b"\r\n\0".contains(byte));
        assert!(breaks.eq(b"\r\n\r\n") && head.ends_with(b"\r\n\r\n"));
    }
}
