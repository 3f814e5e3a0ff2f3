//! An HTTP/2 client that sends exactly the frames that it is told.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::support::TIMEOUT;

pub(super) const DATA: u8 = 0;
const HEADERS: u8 = 1;
pub(super) const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const CANCEL: u32 = 8;

/// Frames are collected until [`flush`](Self::flush), so that they arrive together.
pub(super) struct Http2 {
    pub(super) socket: TcpStream,
    output: Vec<u8>,
}

pub(super) struct Frame {
    pub(super) kind: u8,
    pub(super) stream: u32,
    pub(super) payload: Vec<u8>,
    is_last: bool,
}

impl Http2 {
    /// Each stream has the default window of 64 KiB, and the connection's never runs out.
    pub(super) fn connect(address: SocketAddr) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).and(socket.set_nodelay(true)).unwrap();
        let mut client = Self { socket, output: b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into() };
        client.frame(SETTINGS, 0, 0, &[]).grant(0, 1 << 30);
        client
    }

    fn frame(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) -> &mut Self {
        let length = (payload.len() as u32).to_be_bytes();
        self.output.extend([&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat());
        self
    }

    /// A POST, or with an empty body a GET. The target is under 127 bytes.
    pub(super) fn request(&mut self, stream: u32, target: &str, body: &str) -> &mut Self {
        let method = if body.is_empty() { "GET" } else { "POST" };
        let fields = [(":method", method), (":scheme", "http"), (":authority", "a"), (":path", target)];
        let text = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
        let block = fields.map(|(name, value)| [vec![0], text(name), text(value)].concat()).concat();
        if body.is_empty() {
            return self.frame(HEADERS, END_HEADERS | END_STREAM, stream, &block);
        }
        self.frame(HEADERS, END_HEADERS, stream, &block).frame(DATA, END_STREAM, stream, body.as_bytes())
    }

    pub(super) fn cancel(&mut self, stream: u32) -> &mut Self {
        self.frame(RST_STREAM, 0, stream, &CANCEL.to_be_bytes())
    }

    pub(super) fn grant(&mut self, stream: u32, bytes: u32) -> &mut Self {
        self.frame(WINDOW_UPDATE, 0, stream, &bytes.to_be_bytes())
    }

    #[track_caller]
    pub(super) fn flush(&mut self) -> &mut Self {
        self.socket.write_all(&std::mem::take(&mut self.output)).unwrap();
        self
    }

    #[track_caller]
    pub(super) fn next(&mut self) -> Frame {
        let mut head = [0; 9];
        self.socket.read_exact(&mut head).expect("the connection was closed");
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        self.socket.read_exact(&mut payload).unwrap();
        let stream = u32::from_be_bytes([head[5], head[6], head[7], head[8]]);
        Frame { kind: head[3], stream, payload, is_last: head[4] & END_STREAM != 0 }
    }

    /// Returns when the server has read all frames so far.
    pub(super) fn ping(&mut self) {
        self.frame(PING, 0, 0, &[0; 8]).flush();
        while self.next().kind != PING {}
    }

    /// What is left of a stream's body.
    #[track_caller]
    pub(super) fn body(&mut self, stream: u32) -> Vec<u8> {
        let mut body = Vec::new();
        loop {
            let frame = self.next();
            if frame.stream == stream {
                assert_ne!(frame.kind, RST_STREAM, "after {} bytes", body.len());
                body.extend(frame.payload.iter().filter(|_| frame.kind == DATA));
                if frame.is_last {
                    return body;
                }
            }
        }
    }
}
