//! Where a FastCGI socket is.

use std::ffi::{OsStr, OsString};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;
use std::{fmt, io};

use socket2::{SockAddr, Socket, Type};

use super::created_files::why_not_a_name;
use super::value::{Item, words};

/// The longest name that fits in `sockaddr_un` beside its zero byte.
const MAX_UNIX_NAME: usize = 107;
const NOT_A_URL: &str = "a FastCGI address is a path or HOST:PORT, not a URL";

/// The address of a FastCGI socket.
///
/// It is written as a path, `unix:PATH`, `@abstract`, `HOST:PORT`, `[::1]:PORT` or a bare port,
/// which means loopback because FastCGI has no authentication. An address to listen on may also be
/// `http://HOST:PORT` or `https://HOST:PORT`. A path that would read as a list is written `unix:"PATH"`.
///
/// ```
/// let address: fcgi_pm::Address = "9000".parse()?;
/// assert_eq!(address.to_string(), "127.0.0.1:9000");
/// # Ok::<(), fcgi_pm::AddressError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address(pub(crate) Endpoint);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Endpoint {
    File(PathBuf),
    Abstract(Vec<u8>),
    Tcp { host: String, port: u16 },
    Http { is_tls: bool, host: String, port: u16 },
}

/// Why a text is not an [`Address`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AddressError(String);

impl fmt::Display for AddressError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for AddressError {}

impl Address {
    /// Connects as a client, waiting at most `timeout` for each address that a host name has.
    ///
    /// The result is a blocking stream socket, which converts into a `File` for reading and writing.
    ///
    /// # Errors
    ///
    /// That of the last attempt, or `InvalidInput` if this [is a URL](Self::is_web).
    pub fn connect(&self, timeout: Duration) -> io::Result<OwnedFd> {
        let attempt = |address: &SockAddr| -> io::Result<OwnedFd> {
            let socket = Socket::new(address.domain(), Type::STREAM, None)?;
            if address.is_unix() {
                // Only a blocking connect waits for room in a Unix socket's queue.
                socket.set_write_timeout(Some(timeout.max(Duration::from_millis(1))))?;
                crate::sys::retry(|| socket.connect(address)).map_err(|error| match error.kind() {
                    io::ErrorKind::WouldBlock => io::ErrorKind::TimedOut.into(),
                    _ => error,
                })?;
                socket.set_write_timeout(None)?;
            } else {
                socket.connect_timeout(address, timeout)?;
                socket.set_tcp_nodelay(true)?;
            }
            Ok(socket.into())
        };
        let nowhere = Err(io::ErrorKind::AddrNotAvailable.into());
        self.resolve()?.iter().fold(nowhere, |result, address| result.or_else(|_| attempt(address)))
    }

    /// Every socket address that this stands for.
    pub(crate) fn resolve(&self) -> io::Result<Vec<SockAddr>> {
        Ok(match &self.0 {
            Endpoint::File(path) => vec![SockAddr::unix(path)?],
            Endpoint::Abstract(name) => vec![SockAddr::unix(OsString::from_vec([&[0], &name[..]].concat()))?],
            Endpoint::Tcp { host, port } => {
                let mut addresses: Vec<_> = (host.as_str(), *port).to_socket_addrs()?.collect();
                addresses.sort();
                addresses.dedup();
                addresses.into_iter().map(SockAddr::from).collect()
            }
            Endpoint::Http { .. } => return Err(io::Error::new(io::ErrorKind::InvalidInput, NOT_A_URL)),
        })
    }

    /// Whether it is `http://` or `https://`, and so not a FastCGI address.
    pub fn is_web(&self) -> bool {
        matches!(self.0, Endpoint::Http { .. })
    }

    pub(crate) fn is_tls(&self) -> bool {
        matches!(self.0, Endpoint::Http { is_tls: true, .. })
    }

    /// The socket that it is served on, without the scheme.
    pub(crate) fn transport(&self) -> Self {
        match self.0.clone() {
            Endpoint::Http { host, port, .. } => Self(Endpoint::Tcp { host, port }),
            other => Self(other),
        }
    }

    fn read_url(text: &str) -> Result<Self, &'static str> {
        let (is_tls, rest) = match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, rest),
            _ => return Err(NOT_A_URL),
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        let (name, port) = match rest.rsplit_once(':') {
            _ if rest.contains(['/', '?', '#']) => return Err("a URL to listen on has no path"),
            Some((name, number)) if !rest.ends_with(']') => (name, port(number)?),
            _ if rest.parse::<u64>().is_ok() => ("127.0.0.1", port(rest)?),
            _ => (rest, if is_tls { 443 } else { 80 }),
        };
        Ok(Self(Endpoint::Http { is_tls, host: host(name)?.into(), port }))
    }

    pub(crate) fn loopback(port: u16) -> Self {
        Self(Endpoint::Tcp { host: Ipv4Addr::LOCALHOST.to_string(), port })
    }

    /// The addresses in a text that is a list. A path may have a comma or a space in it too, so the first word
    /// must be a whole address, or a comma must be followed by an absolute path.
    fn split(text: &OsStr) -> Option<Vec<&str>> {
        let text = text.to_str().filter(|text| quoted_path(text.as_bytes()).is_none())?;
        let first = words(text).next().filter(|&first| first != text)?;
        let is_list = match Self::read(first.as_ref()).ok()?.0 {
            Endpoint::Tcp { .. } | Endpoint::Http { .. } => true,
            Endpoint::Abstract(_) => text.contains(','),
            Endpoint::File(_) => first.ends_with(".sock") || text.contains(",/") || text.contains(", /"),
        };
        is_list.then(|| words(text).collect())
    }

    fn read(text: &OsStr) -> Result<Self, &'static str> {
        match Self::split(text).as_deref() {
            Some([one]) => return Self::read(one.as_ref()),
            Some(_) => return Err("it is a list, and only one address is allowed here"),
            None => {}
        }
        let bytes = text.as_bytes();
        let name = |name: &[u8]| match name.len() {
            0 => Err("it is empty"),
            _ if name.contains(&0) => Err("it contains a NUL byte"),
            1..=MAX_UNIX_NAME => Ok(name.to_vec()),
            _ => Err("a Unix socket's name has at most 107 bytes"),
        };
        let file = |path: &[u8]| Ok(Self(Endpoint::File(OsString::from_vec(name(path)?).into())));
        if let Some(path) = quoted_path(bytes).or(bytes.strip_prefix(b"unix:")) {
            return file(path);
        }
        if let Some(rest) = bytes.strip_prefix(b"@") {
            return Ok(Self(Endpoint::Abstract(name(rest)?)));
        }
        let is_number = !bytes.is_empty() && bytes.iter().all(u8::is_ascii_digit);
        match text.to_str() {
            Some(text) if text.contains("://") => Self::read_url(text),
            Some(text) if text == "localhost" || text.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() => {
                Err("it has no port; write HOST:PORT, or [::1]:PORT for IPv6")
            }
            Some(text) if is_number => Ok(Self::loopback(port(text)?)),
            Some(text) if !text.contains('/') => {
                let Some((name, number)) = text.rsplit_once(':') else { return file(bytes) };
                Ok(Self(Endpoint::Tcp { host: host(name)?.into(), port: port(number)? }))
            }
            _ => file(bytes),
        }
    }
}

/// The path in `unix:"PATH"`, which is taken as it stands.
fn quoted_path(text: &[u8]) -> Option<&[u8]> {
    text.strip_prefix(b"unix:\"")?.strip_suffix(b"\"")
}

fn port(text: &str) -> Result<u16, &'static str> {
    text.parse().map_err(|_| "a port is a number from 0 to 65535")
}

fn host(text: &str) -> Result<&str, &'static str> {
    let is_name = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    match text.strip_prefix('[').and_then(|text| text.strip_suffix(']')) {
        Some(inner) if inner.parse::<Ipv6Addr>().is_ok() => Ok(inner),
        Some(_) => Err("what is in brackets is not an IPv6 address"),
        None if matches!(text, "" | "*") => {
            Err("it has no host; write a bare port for loopback, or 0.0.0.0:PORT for every interface")
        }
        None if is_name => Ok(text),
        None if text.contains(':') => Err("an IPv6 address goes in brackets, as in [::1]:9000"),
        None => Err("the host is neither a name nor an IP address"),
    }
}

impl Item for Address {
    fn parse(text: &OsStr) -> Result<Self, String> {
        Self::read(text).map_err(|reason| format!("{text:?} is not an address: {reason}"))
    }

    fn parse_list(text: &OsStr) -> Result<Vec<Self>, String> {
        let Some(words) = Self::split(text) else { return Ok(vec![Self::parse(text)?]) };
        let parse = |word: &str| match Self::parse(word.as_ref())? {
            // A mistyped port must not pass for a file.
            Self(Endpoint::File(_)) if !word.contains(['/', ':']) && !word.ends_with(".sock") => {
                Err(format!("{word:?} in the list {text:?} is not an address; for a file, write ./{word}"))
            }
            address => Ok(address),
        };
        words.into_iter().map(parse).collect()
    }

    fn resolve_from(&mut self, directory: &std::path::Path) {
        if let Endpoint::File(path) = &mut self.0 {
            path.resolve_from(directory);
        }
    }

    fn text(&self) -> OsString {
        let joined = |prefix: &[u8], name: &[u8]| OsString::from_vec([prefix, name].concat());
        let reads_back = |text: &OsStr| Self::read(text).as_ref() == Ok(self);
        match &self.0 {
            Endpoint::File(path) if why_not_a_name(path.as_ref()).is_none() && reads_back(path.as_ref()) => {
                path.into()
            }
            Endpoint::File(path) => {
                let path = path.as_os_str().as_bytes();
                let prefixed = joined(b"unix:", path);
                if reads_back(&prefixed) { prefixed } else { joined(b"unix:\"", &[path, b"\""].concat()) }
            }
            Endpoint::Abstract(name) => joined(b"@", name),
            Endpoint::Tcp { host, port } if host.contains(':') => format!("[{host}]:{port}").into(),
            Endpoint::Tcp { host, port } => format!("{host}:{port}").into(),
            Endpoint::Http { is_tls: true, .. } => format!("https://{}", self.transport()).into(),
            Endpoint::Http { .. } => format!("http://{}", self.transport()).into(),
        }
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        Item::parse(text.as_ref()).map_err(AddressError)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text().display().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read_and_written_back() {
        let tcp = |host: &str| Endpoint::Tcp { host: host.into(), port: 9000 };
        let cases = [
            ("/run/app.sock", Endpoint::File("/run/app.sock".into())),
            ("app.sock", Endpoint::File("app.sock".into())),
            ("./a:1", Endpoint::File("./a:1".into())),
            ("unix:9000", Endpoint::File("9000".into())),
            (r#"unix:"/srv/a,/app.sock""#, Endpoint::File("/srv/a,/app.sock".into())),
            (r#"unix:"/srv/a.sock files/b""#, Endpoint::File("/srv/a.sock files/b".into())),
            (r#"unix:""a:1"""#, Endpoint::File(r#""a:1""#.into())),
            ("@app", Endpoint::Abstract(b"app".into())),
            ("9000", tcp("127.0.0.1")),
            ("localhost:9000", tcp("localhost")),
            ("[::1]:9000", tcp("::1")),
            ("http://9000", Endpoint::Http { is_tls: false, host: "127.0.0.1".into(), port: 9000 }),
            ("https://[::1]/", Endpoint::Http { is_tls: true, host: "::1".into(), port: 443 }),
        ];
        for (text, endpoint) in cases {
            let address: Address = text.parse().unwrap();
            assert_eq!(address.0, endpoint, "{text}");
            assert_eq!(address.to_string().parse(), Ok(address));
        }
    }

    #[test]
    fn a_typo_is_explained_instead_of_becoming_a_file_name() {
        let cases = [
            ("", "empty"),
            ("70000", "65535"),
            ("host:http", "65535"),
            (":9000", "no host"),
            ("127.0.0.1", "no port"),
            ("::1:9000", "[::1]:PORT"),
            ("[x]:1", "IPv6"),
            ("tcp://host:1", "URL"),
            ("http://host:1/app", "no path"),
            (&"/x".repeat(60), "107"),
        ];
        for (text, hint) in cases {
            let error = text.parse::<Address>().unwrap_err().to_string();
            assert!(error.contains(hint), "{error}");
        }
    }
}
