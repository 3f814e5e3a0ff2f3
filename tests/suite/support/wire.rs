//! A FastCGI client that shares no code with the product, so that the two cannot share a mistake.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::path::Path;

use socket2::Socket;

use super::TIMEOUT;

pub(crate) const BEGIN: u8 = 1;
pub(crate) const ABORT: u8 = 2;
pub(crate) const END: u8 = 3;
pub(crate) const PARAMS: u8 = 4;
pub(crate) const STDIN: u8 = 5;
pub(crate) const STDOUT: u8 = 6;
pub(crate) const STDERR: u8 = 7;
pub(crate) const DATA: u8 = 8;
pub(crate) const GET_VALUES: u8 = 9;

pub(crate) fn padded_record(kind: u8, id: u16, content: &[u8], padding: u8) -> Vec<u8> {
    let length = u16::try_from(content.len()).unwrap().to_be_bytes();
    [&[1, kind][..], &id.to_be_bytes(), &length, &[padding, 0], content, &vec![0; padding.into()]].concat()
}

pub(crate) fn record(kind: u8, id: u16, content: &[u8]) -> Vec<u8> {
    padded_record(kind, id, content, 0)
}

/// `data` in records, without the empty one that ends a stream.
pub(crate) fn records(kind: u8, id: u16, data: &[u8]) -> Vec<u8> {
    data.chunks(32768).map(|chunk| record(kind, id, chunk)).collect::<Vec<_>>().concat()
}

pub(crate) fn stream(kind: u8, id: u16, data: &[u8]) -> Vec<u8> {
    [records(kind, id, data), record(kind, id, b"")].concat()
}

pub(crate) fn pairs(pairs: &[(Vec<u8>, Vec<u8>)]) -> Vec<u8> {
    let length = |text: &[u8]| match u32::try_from(text.len()).unwrap() {
        short @ ..128 => vec![short as u8],
        long => (long | 1 << 31).to_be_bytes().to_vec(),
    };
    pairs.iter().flat_map(|(name, value)| [&length(name)[..], &length(value), name, value].concat()).collect()
}

#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub(crate) id: u16,
    pub(crate) role: u16,
    pub(crate) keep: bool,
    pub(crate) params: Vec<(Vec<u8>, Vec<u8>)>,
    pub(crate) body: Vec<u8>,
}

impl Request {
    pub(crate) fn get(query: &str) -> Self {
        let request = Self { id: 1, role: 1, keep: false, params: Vec::new(), body: Vec::new() };
        request
            .param("REQUEST_METHOD", "GET")
            .param("REQUEST_URI", format!("/?{query}"))
            .param("QUERY_STRING", query)
    }

    pub(crate) fn post(query: &str, body: &[u8]) -> Self {
        let request = Self { body: body.into(), ..Self::get(query) };
        request.param("REQUEST_METHOD", "POST").param("CONTENT_LENGTH", body.len().to_string())
    }

    /// Sets a param, in place of any of that name.
    pub(crate) fn param(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.params.retain(|(other, _)| other != name.as_bytes());
        self.params.push((name.into(), value.as_ref().into()));
        self
    }

    pub(crate) fn keep_alive(self) -> Self {
        Self { keep: true, ..self }
    }

    pub(crate) fn begin(&self) -> Vec<u8> {
        record(BEGIN, self.id, &[&self.role.to_be_bytes()[..], &[self.keep.into(), 0, 0, 0, 0, 0]].concat())
    }

    /// Everything up to the body.
    pub(crate) fn head(&self) -> Vec<u8> {
        [self.begin(), stream(PARAMS, self.id, &pairs(&self.params))].concat()
    }

    pub(crate) fn bytes(&self) -> Vec<u8> {
        [self.head(), stream(STDIN, self.id, &self.body)].concat()
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Reply {
    pub(crate) id: u16,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: Vec<u8>,
    pub(crate) protocol_status: u8,
}

impl Reply {
    fn split(&self) -> (&[u8], &[u8]) {
        let ends =
            |at: usize| [&b"\n\r\n"[..], b"\n\n"].into_iter().find(|end| self.stdout[at..].starts_with(end));
        let end = (0..self.stdout.len()).find_map(|at| Some(at + ends(at)?.len()));
        self.stdout.split_at(end.expect("the response has no header"))
    }

    pub(crate) fn header(&self, name: &str) -> Option<String> {
        let head = String::from_utf8_lossy(self.split().0);
        let (_, value) = head
            .lines()
            .filter_map(|line| line.split_once(':'))
            .find(|(it, _)| it.eq_ignore_ascii_case(name))?;
        Some(value.trim().into())
    }

    pub(crate) fn status(&self) -> u16 {
        self.header("Status").map_or(200, |status| status[..3].parse().unwrap())
    }

    pub(crate) fn body(&self) -> &[u8] {
        self.split().1
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(self.body()).into()
    }

    /// The body as a number, such as a pid.
    #[track_caller]
    pub(crate) fn number(&self) -> u32 {
        self.text().trim().parse().unwrap()
    }
}

pub(crate) struct Client {
    pub(crate) socket: Socket,
    /// Replies that have begun and not ended.
    pub(crate) partial: HashMap<u16, Reply>,
}

impl Client {
    pub(crate) fn new(socket: impl Into<Socket>) -> Self {
        let socket = socket.into();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.set_write_timeout(Some(TIMEOUT)).unwrap();
        Self { socket, partial: HashMap::new() }
    }

    pub(crate) fn unix(path: impl AsRef<Path>) -> io::Result<Self> {
        UnixStream::connect(path).map(Self::new)
    }

    pub(crate) fn tcp(address: impl ToSocketAddrs) -> io::Result<Self> {
        TcpStream::connect(address).map(Self::new)
    }

    #[track_caller]
    pub(crate) fn send(&mut self, bytes: &[u8]) -> &mut Self {
        self.socket.write_all(bytes).unwrap();
        self
    }

    pub(crate) fn ask(&mut self, request: &Request) -> io::Result<Reply> {
        self.socket.write_all(&request.bytes())?;
        self.reply()
    }

    /// The next record's type, request id and content.
    pub(crate) fn record(&mut self) -> io::Result<(u8, u16, Vec<u8>)> {
        let mut header = [0; 8];
        self.socket.read_exact(&mut header)?;
        let length = usize::from(u16::from_be_bytes([header[4], header[5]]));
        let mut content = vec![0; length + usize::from(header[6])];
        self.socket.read_exact(&mut content)?;
        content.truncate(length);
        Ok((header[1], u16::from_be_bytes([header[2], header[3]]), content))
    }

    /// The next reply to end, whichever request it is for.
    pub(crate) fn reply(&mut self) -> io::Result<Reply> {
        loop {
            let (kind, id, content) = self.record()?;
            let reply = self.partial.entry(id).or_default();
            match kind {
                STDOUT => reply.stdout.extend(content),
                STDERR => reply.stderr.extend(content),
                END => {
                    return Ok(Reply {
                        id,
                        protocol_status: content[4],
                        ..self.partial.remove(&id).unwrap()
                    });
                }
                _ => panic!("unexpected record of type {kind}"),
            }
        }
    }

    /// Waits for the pool to close the connection, and checks that no request is ended first.
    #[track_caller]
    pub(crate) fn expect_close(&mut self) {
        let error = self.reply().expect_err("a reply came instead of a close");
        assert!(
            matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset),
            "{error}"
        );
    }
}
