//! An HTTP/1 client that sends exactly what it is told, and never retries.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::support::TIMEOUT;
use crate::support::front::HttpResponse;

/// More than any test asks for.
const BODY_LIMIT: u64 = 200 << 20;

pub(crate) struct Browser(pub(super) BufReader<TcpStream>);

impl Browser {
    #[track_caller]
    pub(crate) fn connect(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).unwrap())
    }

    pub(crate) fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.set_write_timeout(Some(TIMEOUT)).unwrap();
        Self(BufReader::new(stream))
    }

    #[track_caller]
    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Sends a head. Each of `headers` ends with its own line break.
    #[track_caller]
    pub(crate) fn begin(&mut self, method: &str, target: &str, headers: &str) -> &mut Self {
        self.send(format!("{method} {target} HTTP/1.1\r\nHost: example.org\r\n{headers}\r\n"))
    }

    #[track_caller]
    pub(crate) fn get(&mut self, target: &str) -> HttpResponse {
        self.begin("GET", target, "").response()
    }

    #[track_caller]
    pub(crate) fn post(&mut self, target: &str, body: &[u8]) -> HttpResponse {
        self.begin("POST", target, &format!("Content-Length: {}\r\n", body.len())).send(body).response()
    }

    /// Reads a head, and leaves the body.
    #[track_caller]
    pub(crate) fn head(&mut self) -> HttpResponse {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert!(head.len() < 1 << 20);
            head += &self.line().expect("no whole head came");
        }
        HttpResponse { status: head[9..12].parse().unwrap(), head, body: Vec::new(), error: None }
    }

    #[track_caller]
    pub(crate) fn response(&mut self) -> HttpResponse {
        let head = self.head();
        self.rest(head)
    }

    /// Reads what is left of the body that belongs to `response`.
    pub(crate) fn rest(&mut self, mut response: HttpResponse) -> HttpResponse {
        let length = response.header("content-length").map(|length| length.parse().unwrap());
        let is_chunked = response.header("transfer-encoding").is_some();
        let mut read = || -> io::Result<()> {
            match length {
                Some(length) => response.body = self.exactly(length)?,
                None if is_chunked => {
                    while let chunk @ [_, ..] = &self.chunk()?[..] {
                        response.body.extend(chunk);
                        assert!(response.body.len() < BODY_LIMIT as usize);
                    }
                }
                None => drop((&mut self.0).take(BODY_LIMIT).read_to_end(&mut response.body)?),
            }
            Ok(())
        };
        response.error = read().err().map(|error| error.to_string());
        response
    }

    pub(crate) fn chunk(&mut self) -> io::Result<Vec<u8>> {
        let length = u64::from_str_radix(self.line()?.trim(), 16).unwrap();
        let chunk = self.exactly(length)?;
        self.line().map(|_| chunk)
    }

    #[track_caller]
    pub(crate) fn expect_close(&mut self) {
        match self.0.read(&mut [0]) {
            Ok(count) => assert_eq!(count, 0, "more came"),
            Err(error) => assert_eq!(error.kind(), ErrorKind::ConnectionReset),
        }
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        (&mut self.0).take(1 << 20).read_line(&mut line)?;
        if line.ends_with('\n') { Ok(line) } else { Err(ErrorKind::UnexpectedEof.into()) }
    }

    fn exactly(&mut self, length: u64) -> io::Result<Vec<u8>> {
        assert!(length < BODY_LIMIT);
        let mut bytes = vec![0; length as usize];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }
}
