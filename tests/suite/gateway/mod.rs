//! HTTP and HTTPS in front of the pool.

mod activation;
pub(crate) mod browser;
mod clients;
mod exchanges;
mod life;
mod programs;
mod sites;
mod tls;

use std::net::SocketAddr;

use self::browser::Browser;
use crate::support::pool::{PLACES, Pool, Yard};
use crate::support::{example, wait_for};

const HTTP: [&str; 2] = ["--listen", "http://127.0.0.1:0"];

/// A pool of the fixture that does what the query says, with two workers and an HTTP address.
#[track_caller]
fn start(flags: &[&str]) -> Pool {
    spawn(Yard::new(), flags).ready()
}

fn spawn(yard: Yard, flags: &[&str]) -> Pool {
    let mut command = yard.command(example("fixture-requests"));
    Pool::spawn(yard, command.args(PLACES).args(HTTP).args(["-n", "2"]).args(flags))
}

/// The address in the log's URL that follows `text`.
#[track_caller]
fn address_after(yard: &Yard, text: &str) -> SocketAddr {
    let line = yard.wait_for_log(text);
    line.split_once(text).unwrap().1.trim_end_matches('/').parse().unwrap()
}

#[track_caller]
fn address(yard: &Yard) -> SocketAddr {
    address_after(yard, "listening on http://")
}

#[track_caller]
fn browser(yard: &Yard) -> Browser {
    Browser::connect(address(yard))
}

/// It takes its title just after the pool is ready.
#[track_caller]
fn gateway_pid(pool: &Pool) -> u32 {
    wait_for("the gateway's title", || pool.titled("(gateway)").first().copied())
}

/// Makes `NAME.crt` and `NAME.key` for `host`.
#[track_caller]
fn make_certificate(yard: &Yard, name: &str, host: &str) {
    let arguments = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
         -addext subjectAltName=DNS:{host} -keyout {name}.key -out {name}.crt"
    );
    let made = yard.command("openssl").args(arguments.split(' ')).status();
    assert!(made.expect("cannot run openssl; run tests/run").success());
}
