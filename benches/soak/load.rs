//! Clients that send numbered POSTs on keep-alive connections, and never retry.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::support::TIMEOUT;

/// Half of the clients go through nginx, and half through the gateway.
pub(crate) const CLIENTS: usize = 8;
/// All clients send at the same instants, so that every worker has work although the rate is modest.
const INTERVAL_MS: u128 = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Route {
    Nginx,
    Gateway,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Served,
    /// The status was 500.
    ServerError,
    BadGateway,
    /// The connection ended before the whole response.
    Closed,
    /// What no kill can explain: a wrong response, a refused connection or an endless wait.
    Wrong(String),
}

pub(crate) struct Request {
    pub(crate) number: usize,
    pub(crate) route: Route,
    pub(crate) outcome: Outcome,
    pub(crate) start: Instant,
    pub(crate) end: Instant,
}

pub(crate) struct Load {
    is_stopped: Arc<AtomicBool>,
    clients: Vec<JoinHandle<Vec<Request>>>,
}

impl Load {
    pub(crate) fn start(nginx: SocketAddr, gateway: SocketAddr) -> Self {
        let (is_stopped, origin) = (Arc::<AtomicBool>::default(), Instant::now());
        let client = |index: usize| {
            let (route, address) = [(Route::Nginx, nginx), (Route::Gateway, gateway)][index % 2];
            let is_stopped = Arc::clone(&is_stopped);
            let mut connection = None;
            let send = move |number| {
                thread::sleep(Duration::from_millis(
                    (INTERVAL_MS - origin.elapsed().as_millis() % INTERVAL_MS) as u64,
                ));
                let start = Instant::now();
                let outcome =
                    post(&mut connection, address, number).unwrap_or_else(|error| match error.kind() {
                        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                            Outcome::Closed
                        }
                        _ => Outcome::Wrong(error.to_string()),
                    });
                Request { number, route, outcome, start, end: Instant::now() }
            };
            let numbers = (index..).step_by(CLIENTS).take_while(move |_| !is_stopped.load(Relaxed));
            thread::spawn(move || numbers.map(send).collect())
        };
        Self { clients: (0..CLIENTS).map(client).collect(), is_stopped }
    }

    /// Waits for the requests that are in flight, and returns all in the order of their start.
    pub(crate) fn stop(self) -> Vec<Request> {
        self.is_stopped.store(true, Relaxed);
        let mut requests: Vec<_> = self.clients.into_iter().flat_map(|it| it.join().unwrap()).collect();
        requests.sort_by_key(|request| request.start);
        requests
    }
}

type Connection = BufReader<TcpStream>;

/// Sends one request, on the keep-alive connection in `idle`, if there is one.
fn post(idle: &mut Option<Connection>, address: SocketAddr, number: usize) -> io::Result<Outcome> {
    let mut connection = idle.take().map_or_else(|| connect(address), Ok)?;
    // Now and then the body takes several records, and the gateway holds it in a file.
    let body = format!("{number}\n{}", "x".repeat(if number.is_multiple_of(23) { 100_000 } else { 100 }));
    let head =
        format!("POST /?numbered HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len());
    connection.get_mut().write_all((head + &body).as_bytes())?;

    let status = line(&mut connection)?;
    let (mut length, mut is_last) = (None, number.is_multiple_of(11));
    while let Some((name, value)) = line(&mut connection)?.to_lowercase().split_once(": ") {
        match name {
            "content-length" => length = Some(value.parse().map_err(io::Error::other)?),
            "connection" => is_last |= value == "close",
            _ => {}
        }
    }
    let response = match length {
        Some(length) => exactly(&mut connection, length)?,
        None => chunks(&mut connection)?,
    };
    *idle = (!is_last).then_some(connection);
    Ok(match status.split(' ').nth(1) {
        Some("200") if response == number.to_string() => Outcome::Served,
        Some("500") => Outcome::ServerError,
        Some("502") => Outcome::BadGateway,
        _ => Outcome::Wrong(format!("{status}: {response:.80}")),
    })
}

fn connect(address: SocketAddr) -> io::Result<Connection> {
    let stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    Ok(BufReader::new(stream))
}

fn line(connection: &mut Connection) -> io::Result<String> {
    let mut line = String::new();
    connection.read_line(&mut line)?;
    Ok(line.strip_suffix("\r\n").ok_or(ErrorKind::UnexpectedEof)?.into())
}

fn exactly(connection: &mut Connection, length: usize) -> io::Result<String> {
    let mut bytes = vec![0; length];
    connection.read_exact(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into())
}

fn chunks(connection: &mut Connection) -> io::Result<String> {
    let mut text = String::new();
    loop {
        let length = usize::from_str_radix(&line(connection)?, 16).map_err(io::Error::other)?;
        text += &exactly(connection, length)?;
        line(connection)?;
        if length == 0 {
            return Ok(text);
        }
    }
}
