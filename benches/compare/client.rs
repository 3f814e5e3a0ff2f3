//! One blocking client, for FastCGI or HTTP, that checks every response.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::BytesMut;
use fcgi_pm_protocol::{RecordType, Role, Stream, encode};

/// A request that has had no response for this long is lost.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(3);
pub(crate) const MEGABYTE: usize = 1 << 20;

/// The headers of a browser's request for a page. They bring the params to about 800 bytes.
const BROWSER_HEADERS: [(&str, &str); 5] = [
    ("User-Agent", "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"),
    ("Accept", "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"),
    ("Accept-Language", "en-GB,en;q=0.5"),
    ("Accept-Encoding", "gzip, deflate, br, zstd"),
    ("Cookie", "session=0123456789abcdef0123456789abcdef0123456789abcdef; theme=dark; consent=necessary"),
];

/// What the application is asked to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Job {
    Small,
    /// The same response, for a request with a browser's headers.
    Browser,
    /// A small POST, which nginx will not send twice.
    Post,
    Down,
    Up,
    Slow,
    /// A page of a real application, whatever its size.
    Page,
    /// Only the library's application knows this one.
    Allocations,
}

impl Job {
    /// Its query, and the sizes of the request's body and of the response's.
    fn query_and_sizes(self) -> (&'static str, usize, Option<usize>) {
        match self {
            Self::Small | Self::Browser => ("", 0, Some(6)),
            Self::Post => ("up", 100, Some(6)),
            Self::Down => ("down", 0, Some(MEGABYTE)),
            Self::Up => ("up", MEGABYTE, Some(6)),
            Self::Slow => ("slow", 0, Some(6)),
            Self::Page => ("", 0, None),
            Self::Allocations => ("allocations", 0, None),
        }
    }

    fn headers(self) -> &'static [(&'static str, &'static str)] {
        if self == Self::Browser { &BROWSER_HEADERS } else { &[] }
    }
}

/// Where requests go, and in which form.
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) socket: PathBuf,
    /// `SCRIPT_FILENAME` for FastCGI. Without it, the socket speaks HTTP.
    pub(crate) script: Option<PathBuf>,
    pub(crate) is_keep_alive: bool,
    pub(crate) timeout: Duration,
}

/// A request, encoded once.
pub(crate) struct EncodedRequest {
    pub(crate) bytes: Vec<u8>,
    expected: Option<usize>,
}

impl Target {
    pub(crate) fn encode_request(&self, job: Job) -> EncodedRequest {
        let (query, length, expected) = job.query_and_sizes();
        let (method, body) = (if length > 0 { "POST" } else { "GET" }, vec![b'y'; length]);
        let bytes = match &self.script {
            Some(script) => {
                let mut records = self.head(script, job, length);
                encode::stream(&mut records, 1, Stream::Stdin, &body);
                encode::end_stream(&mut records, 1, Stream::Stdin);
                records.into()
            }
            None => {
                let headers: String =
                    job.headers().iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
                let head = format!(
                    "{method} /?{query} HTTP/1.1\r\nHost: bench\r\n{headers}Content-Length: {length}\r\n\r\n"
                );
                [head.as_bytes(), &body].concat()
            }
        };
        EncodedRequest { bytes, expected }
    }

    /// The start of a request, with the params that nginx sends as Debian configures it.
    pub(crate) fn head(&self, script: &Path, job: Job, length: usize) -> BytesMut {
        let (query, ..) = job.query_and_sizes();
        let (method, kind, length) = match length {
            0 => ("GET", "", String::new()),
            _ => ("POST", "application/octet-stream", length.to_string()),
        };
        let params = [
            ("QUERY_STRING", query),
            ("REQUEST_METHOD", method),
            ("CONTENT_TYPE", kind),
            ("CONTENT_LENGTH", &length),
            ("SCRIPT_NAME", "/"),
            ("REQUEST_URI", &if query.is_empty() { "/".into() } else { format!("/?{query}") }),
            ("DOCUMENT_URI", "/"),
            ("DOCUMENT_ROOT", "/usr/share/nginx/html"),
            ("SERVER_PROTOCOL", "HTTP/1.1"),
            ("REQUEST_SCHEME", "http"),
            ("GATEWAY_INTERFACE", "CGI/1.1"),
            ("SERVER_SOFTWARE", "nginx/1.22.1"),
            ("REMOTE_ADDR", "127.0.0.1"),
            ("REMOTE_PORT", "50000"),
            ("REMOTE_USER", ""),
            ("SERVER_ADDR", "127.0.0.1"),
            ("SERVER_PORT", "80"),
            ("SERVER_NAME", "bench"),
            ("REDIRECT_STATUS", "200"),
            ("SCRIPT_FILENAME", &script.to_string_lossy()),
            ("HTTP_HOST", "bench"),
        ];
        let headers = job.headers().iter();
        let headers =
            headers.map(|&(name, value)| (format!("HTTP_{}", name.to_uppercase().replace('-', "_")), value));
        let params = params.into_iter().map(|(name, value)| (name.to_owned(), value)).chain(headers);
        let mut records = BytesMut::new();
        encode::begin_request(&mut records, 1, Role::Responder, self.is_keep_alive);
        encode::params(&mut records, 1, params).expect("the params are short");
        records
    }

    pub(crate) fn connect(&self) -> io::Result<UnixStream> {
        let stream = UnixStream::connect(&self.socket)?;
        stream.set_read_timeout(Some(self.timeout))?;
        Ok(stream)
    }
}

/// Sends requests on each of its connections in turn.
pub(crate) struct Client {
    target: Target,
    connections: Vec<Option<UnixStream>>,
    current: usize,
    /// The reader has no stream between requests, so one buffer serves all the connections.
    reader: BufReader<CurrentStream>,
    output: Vec<u8>,
}

struct CurrentStream(Option<UnixStream>);

impl Read for CurrentStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.as_mut().map_or(Ok(0), |stream| stream.read(buffer))
    }
}

impl Client {
    pub(crate) fn new(target: &Target, connections: usize) -> Self {
        Self {
            target: target.clone(),
            connections: (0..connections).map(|_| None).collect(),
            current: 0,
            reader: BufReader::with_capacity(1 << 17, CurrentStream(None)),
            output: Vec::new(),
        }
    }

    /// Returns the body of a response that is as it should be.
    pub(crate) fn send(&mut self, request: &EncodedRequest) -> io::Result<&[u8]> {
        self.current = (self.current + 1) % self.connections.len();
        let mut stream = self.connections[self.current].take().map_or_else(|| self.target.connect(), Ok)?;
        stream.write_all(&request.bytes)?;
        self.read_response(stream, request.expected)
    }

    /// Reads the response to a request that has been sent on `stream`.
    pub(crate) fn read_response(&mut self, stream: UnixStream, expected: Option<usize>) -> io::Result<&[u8]> {
        self.reader.consume(self.reader.buffer().len());
        self.reader.get_mut().0 = Some(stream);
        self.output.clear();
        let is_reusable = if self.target.script.is_some() { self.read_records() } else { self.read_http() };
        let stream = self.reader.get_mut().0.take();
        if is_reusable? && self.target.is_keep_alive {
            self.connections[self.current] = stream;
        }
        let start = self.output.windows(4).position(|it| it == b"\r\n\r\n").map_or(0, |at| at + 4);
        let (head, body) = self.output.split_at(start);
        let is_refusal = head.starts_with(b"Status: ") && &head[8..11] != b"200"
            || head.starts_with(b"HTTP/") && &head[9..12] != b"200";
        if is_refusal || expected.is_some_and(|expected| expected != body.len()) {
            let head = String::from_utf8_lossy(head);
            return Err(io::Error::other(format!("the response was {head:?} and {} bytes", body.len())));
        }
        Ok(body)
    }

    fn read_records(&mut self) -> io::Result<bool> {
        loop {
            let mut header = [0; 8];
            self.reader.read_exact(&mut header)?;
            let (kind, before) = (RecordType::from(header[1]), self.output.len());
            let length = usize::from(u16::from_be_bytes([header[4], header[5]]));
            self.read_bytes(length + usize::from(header[6]))?;
            self.output.truncate(if kind == RecordType::Stdout { before + length } else { before });
            if kind == RecordType::EndRequest {
                return Ok(true);
            }
        }
    }

    /// Reads what nginx sends: a head, and a body that is chunked or has a length.
    fn read_http(&mut self) -> io::Result<bool> {
        let (mut length, mut is_reusable) = (None, true);
        while let line = self.read_line()?
            && line != "\r\n"
        {
            let declared =
                line.split_once(':').filter(|(name, _)| name.eq_ignore_ascii_case("content-length"));
            length = length.or(declared.and_then(|(_, value)| value.trim().parse().ok()));
            is_reusable &= line != "Connection: close\r\n";
            self.output.extend(line.as_bytes());
        }
        self.output.extend(b"\r\n");
        if let Some(length) = length {
            return self.read_bytes(length).map(|()| is_reusable);
        }
        loop {
            let length = usize::from_str_radix(self.read_line()?.trim(), 16).map_err(io::Error::other)?;
            self.read_bytes(length)?;
            self.read_line()?;
            if length == 0 {
                return Ok(is_reusable);
            }
        }
    }

    fn read_line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match self.reader.read_line(&mut line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(line),
        }
    }

    fn read_bytes(&mut self, mut count: usize) -> io::Result<()> {
        while count > 0 {
            let buffered = self.reader.fill_buf()?;
            let taken = buffered.len().min(count);
            if taken == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.output.extend_from_slice(&buffered[..taken]);
            self.reader.consume(taken);
            count -= taken;
        }
        Ok(())
    }
}
