//! HTTP and HTTPS in front of the pool.

mod activation;
pub(crate) mod browser;
mod clients;
mod disconnects;
mod downloads;
mod exchanges;
mod forwarded;
mod http2;
mod lifecycle;
mod programs;
mod refusals;
mod sites;
mod tls;

use std::net::SocketAddr;

use self::browser::Browser;
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::{executable, wait_for};

const HTTP: [&str; 2] = ["--listen", "http://127.0.0.1:0"];

/// A pool of the fixture that does what the query says, with two workers and an HTTP address.
#[track_caller]
fn start(flags: &[&str]) -> Pool {
    spawn(TestDir::new(), flags).ready()
}

fn spawn(dir: TestDir, flags: &[&str]) -> Pool {
    let mut command = dir.command(executable("fixture-requests"));
    Pool::spawn(dir, command.args(PATH_FLAGS).args(HTTP).args(["-n", "2"]).args(flags))
}

/// The address in the log's URL that follows `text`.
#[track_caller]
fn address_after(dir: &TestDir, text: &str) -> SocketAddr {
    let line = dir.wait_for_log(text);
    line.split_once(text).unwrap().1.trim_end_matches('/').parse().unwrap()
}

#[track_caller]
fn address(dir: &TestDir) -> SocketAddr {
    address_after(dir, "listening on http://")
}

#[track_caller]
fn browser(dir: &TestDir) -> Browser {
    Browser::connect(address(dir))
}

/// It takes its title just after the pool is ready.
#[track_caller]
fn gateway_pid(pool: &Pool) -> u32 {
    wait_for("the gateway's title", || pool.titled("(gateway)").first().copied())
}

/// Makes `NAME.crt` and `NAME.key` for `host`.
#[track_caller]
fn make_certificate(dir: &TestDir, name: &str, host: &str) {
    let arguments = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
         -addext subjectAltName=DNS:{host} -keyout {name}.key -out {name}.crt"
    );
    let made = dir.command("openssl").args(arguments.split(' ')).status();
    assert!(made.expect("cannot run openssl; run tests/run").success());
}
