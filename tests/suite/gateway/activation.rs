//! HTTP addresses whose sockets are inherited.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;

use nix::sys::signal::Signal;

use super::browser::Browser;
use super::{address_after, make_certificate};
use crate::support::front::curl;
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::{executable, wait_for, wait_until};

/// Hands `listener` to a pool as systemd would, and keeps it open as systemd does.
fn activate(listener: &TcpListener, url: &str) -> Pool {
    let dir = TestDir::new();
    let mut command = dir.command("sh");
    command.args(["-c", r#"LISTEN_FDS=1 LISTEN_PID=$$ exec "$@" 3<&0 </dev/null"#, "sh"]);
    command.arg(executable("fixture-requests")).args(PATH_FLAGS).args(["-n", "1", "--listen", url]);
    Pool::spawn(dir, command.stdin(OwnedFd::from(listener.try_clone().unwrap()))).ready()
}

#[test]
fn an_inherited_socket_goes_to_the_gateway_and_holds_requests_between_pools() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    for signal in [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGTERM] {
        let mut early = Browser::connect(address);
        early.begin("GET", "/?ok&text=queued", "");
        let mut pool = activate(&listener, &format!("http://{address}"));
        assert_eq!(early.response().ok().text(), "queued");
        drop(early);
        pool.reload();
        assert_eq!(Browser::connect(address).get("/?ok&text=new").ok().text(), "new");
        pool.signal(signal);
        pool.wait_for_exit();
        wait_until("every process to end", || pool.processes().is_empty());
    }
}

#[test]
#[ignore = "needs systemd, openssl and curl; run tests/run"]
fn systemds_sockets_are_told_apart_by_the_addresses_that_name_them() {
    let dir = TestDir::new();
    make_certificate(&dir, "own", "localhost");
    // The tool takes no port 0, and an address that no other test uses keeps these ports free.
    let host = Ipv4Addr::from(0x7f40_0000 | std::process::id());
    let [plain, secure] = [8080, 8443].map(|port| SocketAddr::from((host, port)));
    let mut command = dir.command("systemd-socket-activate");
    command.args([secure, plain].map(|address| format!("--listen={address}")));
    command.arg(format!("--listen={}", dir.path("app.sock").display())).arg("-ETEST_DIR");
    command.arg(executable("fixture-requests")).args(PATH_FLAGS).arg("-n1");
    command.args([format!("--listen=http://{plain}"), format!("--listen=https://{secure}")]);
    let mut pool = Pool::spawn(dir, command.args(["--tls-certificate=own.crt", "--tls-key=own.key"]));
    pool.wait_for_log("app.sock");
    drop(wait_for("the socket", || TcpStream::connect(plain).ok()));
    assert_eq!(Browser::connect(plain).get("/?ok&text=plain").ok().text(), "plain");
    assert_eq!(address_after(&pool, "listening on https://"), secure);
    assert_eq!(curl(&format!("https://{secure}/?ok&text=tls"), &["--insecure"]).ok().text(), "tls");
    assert_eq!(pool.get("ok&text=fastcgi").text(), "fastcgi");
    pool.signal(Signal::SIGTERM);
    assert!(pool.wait_for_exit().success());
}
