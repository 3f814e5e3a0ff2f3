//! Properties of the worker's parsers, for the fuzz targets.

use bytes::BytesMut;
use fcgi_pm_protocol::server::Head;
use fcgi_pm_protocol::{HEADER_LEN, MAX_CONTENT_LEN, ProtocolError, Role, Stream};

use super::connection::decoder::Exchanges;
use super::connection::input::Flow;
use super::request::response::Response;
use crate::ipc::SAVED_INPUT_LIMIT;
use crate::settings::{Settings, Size};

/// A connection that changes workers at every chance is served as one that never does.
pub fn handovers(pieces: &[&[u8]]) {
    let settings = Settings { max_params: Size(200), max_body: Size(100_000), ..Settings::default() };
    let hand_over = |exchanges: &mut Exchanges| {
        let Some(saved_input) = exchanges.save() else { return };
        assert!(saved_input.len() <= SAVED_INPUT_LIMIT);
        exchanges.reset();
        exchanges.input.extend_from_slice(&saved_input);
        exchanges.restore();
    };
    let [kept, passed] = [&(|_: &mut Exchanges| {}) as &dyn Fn(&mut Exchanges), &hand_over].map(|pause| {
        let mut story = Story::default();
        story.error = story.serve(Exchanges::new(&settings), pieces, pause).err();
        story
    });
    assert_eq!(kept, passed);
}

/// All that the handler and the peer see of a connection.
#[derive(Debug, Default, PartialEq)]
struct Story {
    requests: Vec<(u16, Role, bool)>,
    params: Vec<Vec<[Vec<u8>; 2]>>,
    inputs: Vec<(Vec<u8>, Flow)>,
    sent: BytesMut,
    error: Option<ProtocolError>,
}

impl Story {
    /// Calls `pause` wherever a worker may park the connection.
    fn serve(
        &mut self,
        mut exchanges: Exchanges,
        pieces: &[&[u8]],
        pause: &dyn Fn(&mut Exchanges),
    ) -> Result<(), ProtocolError> {
        exchanges.restore();
        for piece in pieces {
            exchanges.input.extend_from_slice(piece);
            loop {
                pause(&mut exchanges);
                let ready = exchanges.next_ready()?;
                self.sent.unsplit(exchanges.replies.split());
                let is_served = ready.map(|head| self.answer(&mut exchanges, &head)).transpose()?.is_some();
                if exchanges.keep == Some(false) && exchanges.is_idle() {
                    return Ok(());
                } else if !is_served {
                    break;
                }
            }
            pause(&mut exchanges);
        }
        Ok(())
    }

    fn answer(&mut self, exchanges: &mut Exchanges, head: &Head) -> Result<(), ProtocolError> {
        let params = head.params.iter().map(|(name, value)| [name.to_vec(), value.to_vec()]);
        self.params.push(params.collect());
        self.requests.push((head.id, head.role, head.keep_conn));
        exchanges.decode_ahead()?;
        self.sent.unsplit(exchanges.replies.split());
        for stream in [Stream::Stdin, Stream::Data] {
            let spool = exchanges.serving.as_mut().expect("no request is in hand").spool(stream);
            let (mut input, mut block) = (Vec::new(), [0; 1024]);
            while let count @ 1.. = spool.read(&mut block).expect("cannot read the spool") {
                input.extend_from_slice(&block[..count]);
            }
            self.inputs.push((input, spool.flow.clone()));
        }
        exchanges.end_serving(&mut self.sent, true);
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
