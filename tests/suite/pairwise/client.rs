//! One client for FastCGI and HTTP. It never retries.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::gateway::browser::Browser;
use crate::support::pool::TestDir;
use crate::support::wire::{self, Request};

/// The client that every HTTP request claims to be forwarded for.
pub(super) const FORWARDED_FOR: &str = "192.0.2.1";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Transport {
    Unix,
    Tcp,
    Http,
}

#[derive(Clone)]
pub(super) enum Address {
    Unix(PathBuf),
    Tcp(SocketAddr),
    Http(SocketAddr),
}

impl Address {
    /// The address that follows `text` in the pool's log.
    pub(super) fn logged(dir: &TestDir, text: &str, transport: Transport) -> Self {
        let line = dir.wait_for_log(text);
        let address = line.split_once(text).unwrap().1;
        let host_and_port = || address.trim_start_matches("http://").trim_end_matches('/').parse().unwrap();
        match transport {
            Transport::Unix => Self::Unix(dir.path(address.trim_start_matches("unix:"))),
            Transport::Tcp => Self::Tcp(host_and_port()),
            Transport::Http => Self::Http(host_and_port()),
        }
    }
}

pub(super) struct Response {
    pub(super) status: u16,
    pub(super) body: String,
}

enum Connection {
    FastCgi(wire::Client),
    Http(Browser),
}

pub(super) struct Client {
    address: Address,
    keep_alive: bool,
    /// The file that PHP is to run.
    pub(super) script: String,
    connection: Option<Connection>,
}

impl Client {
    pub(super) fn new(address: Address, keep_alive: bool) -> Self {
        Self { address, keep_alive, script: String::new(), connection: None }
    }

    /// Sends a POST, or with an empty body a GET, and does not wait for the response.
    pub(super) fn send(&mut self, uri: &str, body: &str) {
        let method = if body.is_empty() { "GET" } else { "POST" };
        let connection = self.connection.get_or_insert_with(|| match &self.address {
            Address::Unix(path) => Connection::FastCgi(wire::Client::unix(path).unwrap()),
            Address::Tcp(address) => Connection::FastCgi(wire::Client::tcp(address).unwrap()),
            Address::Http(address) => Connection::Http(Browser::connect(*address)),
        });
        match connection {
            Connection::FastCgi(client) => {
                let query = uri.split_once('?').unwrap_or_default().1;
                let request = Request { keep: self.keep_alive, ..Request::post(query, body.as_bytes()) };
                client.send(
                    &request
                        .param("SCRIPT_FILENAME", &self.script)
                        .param("REQUEST_METHOD", method)
                        .param("REQUEST_URI", uri)
                        .bytes(),
                );
            }
            Connection::Http(browser) => {
                let headers =
                    format!("Content-Length: {}\r\nX-Forwarded-For: {FORWARDED_FOR}\r\n", body.len());
                browser.begin(method, uri, &headers).send(body);
            }
        }
    }

    /// Returns `None` if a FastCGI connection is closed with no response. The gateway always responds.
    pub(super) fn receive(&mut self) -> Option<Response> {
        let mut connection = self.connection.take().expect("no request has been sent");
        let (response, is_reusable) = match &mut connection {
            Connection::FastCgi(client) => match client.reply() {
                Ok(reply) => (Response { status: reply.status(), body: reply.text() }, true),
                Err(error)
                    if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) =>
                {
                    return None;
                }
                Err(error) => panic!("no response came: {error}"),
            },
            Connection::Http(browser) => {
                let received = browser.response();
                assert_eq!(received.error, None);
                let is_reusable = received.header("connection") != Some("close");
                (Response { status: received.status, body: received.text() }, is_reusable)
            }
        };
        if self.keep_alive && is_reusable {
            self.connection = Some(connection);
        }
        Some(response)
    }
}
