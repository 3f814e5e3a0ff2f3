//! Addresses, socket files, inherited listeners, and who may connect.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{self, UnixListener, UnixStream};
use std::time::Duration;

use nix::unistd::{getegid, geteuid};
use socket2::{Domain, Socket, Type};

use super::app::*;
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{executable, wait_for};

const UMASK_077: [&str; 3] = ["sh", "-c", r#"umask 077; exec "$0" "$@""#];

/// Connects from the loopback address 127.0.0.`host`.
fn connect_from(host: u8, pool: &Pool) -> Client {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, host], 0)).into()).unwrap();
    socket.connect(&pool.tcp_addresses()[0].into()).unwrap();
    Client::new(socket)
}

/// Which of 127.0.0.1 to 127.0.0.5 are served.
fn admitted(pool: &Pool) -> Vec<u8> {
    (1..=5).filter(|&host| connect_from(host, pool).ask(&Request::get("")).is_ok()).collect()
}

#[test]
fn every_form_of_address_is_served_at_once() {
    let dir = TestDir::new();
    let name = dir.root().display().to_string();
    let flags = format!("-n 1 --listen unix:9000 --listen {name}/absolute.sock --listen @{name}");
    let mut pool =
        launch(dir, &format!("{flags} --listen 0 --listen 127.0.0.2:0 --listen localhost:0")).ready();
    let tcp = pool.tcp_addresses();
    assert!(tcp.len() >= 3 && tcp.iter().all(|address| address.ip().is_loopback()), "{tcp:?}");
    assert_eq!([tcp[0].ip(), tcp[1].ip()], [Ipv4Addr::LOCALHOST, Ipv4Addr::new(127, 0, 0, 2)]);
    let in_abstract = UnixStream::connect_addr(&net::SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    let files = ["app.sock", "9000", "absolute.sock"].map(|name| Client::unix(pool.path(name)).unwrap());
    let by_tcp = tcp.iter().map(|address| Client::tcp(address).unwrap());
    for mut client in files.into_iter().chain([Client::new(in_abstract)]).chain(by_tcp) {
        expect_echo(&mut client, b"here");
    }
    pool.stop();
    assert!(!pool.path("9000").exists() && !pool.path("absolute.sock").exists());
}

#[test]
#[ignore = "needs IPv6 on loopback; run tests/run"]
fn ipv6_is_served_and_filtered() {
    let mut pool = start("-n 1 --listen [::1]:0 --allow ::1");
    assert!(pool.tcp_addresses()[0].is_ipv6());
    expect_echo(&mut pool.connect_tcp(), b"six");
    pool.stop();
    let pool = start("-n 1 --listen [::1]:0 --allow 127.0.0.1");
    assert!(pool.connect_tcp().ask(&Request::get("")).is_err());
}

#[test]
fn a_listener_on_descriptor_0_is_served_and_left_open_for_its_owner() {
    let dir = TestDir::new();
    let unix = UnixListener::bind(dir.path("theirs.sock")).unwrap();
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    for listener in [Socket::from(unix), Socket::from(tcp)] {
        let connect = || {
            let socket = Socket::new(listener.domain().unwrap(), Type::STREAM, None).unwrap();
            socket.connect(&listener.local_addr().unwrap()).unwrap();
            Client::new(socket)
        };
        // The second pool finds a request that came while there was none.
        for _ in 0..2 {
            let mut early = connect();
            early.send(&Request::get("generation").bytes());
            let own_dir = TestDir::new();
            let mut command = own_dir.command(executable(FIXTURE));
            command.args(["-n", "1", "--control", "control.sock"]);
            let mut pool = Pool::spawn(own_dir, command.stdin(OwnedFd::from(listener.try_clone().unwrap())));
            assert_eq!(early.reply().unwrap().number(), 1);
            pool.reload();
            assert_eq!(connect().ask(&Request::get("generation")).unwrap().number(), 2);
            pool.stop();
        }
    }
    assert!(dir.path("theirs.sock").exists());
}

#[test]
fn a_dead_socket_file_is_replaced() {
    let dir = TestDir::new();
    for name in ["app.sock", "control.sock"] {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
        socket.bind(&socket2::SockAddr::unix(dir.path(name)).unwrap()).unwrap();
    }
    let mut pool = launch(dir, "-n 1").ready();
    pool.keep_alive();
    pool.stop();
}

#[test]
fn a_live_socket_is_never_taken_over() {
    let mut pool = start("-n 1 --listen 127.0.0.1:0");
    let taken = [
        "--listen app.sock".into(),
        format!("--listen {}", pool.tcp_addresses()[0]),
        "--control control.sock".into(),
    ];
    for flags in taken {
        expect_refusal(&pool, &format!("--listen other.sock {flags}"), 1, "another process is serving it");
        assert!(!pool.path("other.sock").exists());
    }
    pool.keep_alive();
    pool.reload();
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn an_address_that_is_about_to_be_given_up_is_waited_for() {
    let dir = TestDir::new();
    let leaving = UnixListener::bind(dir.path("app.sock")).unwrap();
    let pool = launch(dir, "-n 1");
    socket2::SockRef::from(&leaving).set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    leaving.accept().expect("the new manager did not look at the socket");
    socket2::SockRef::from(&leaving).shutdown(std::net::Shutdown::Read).unwrap();
    let mut pool = pool.ready();
    pool.keep_alive();
    pool.stop();
}

#[test]
fn a_path_that_cannot_be_a_socket_is_an_error_naming_it() {
    let dir = TestDir::new();
    dir.write("notes.txt", "precious");
    expect_refusal(
        &dir,
        "--listen notes.txt",
        1,
        "cannot listen on notes.txt: it exists and is not a socket",
    );
    expect_refusal(&dir, "--listen missing/app.sock", 1, "missing/app.sock: its directory does not exist");
    assert_eq!(dir.read("notes.txt"), "precious");
}

#[test]
fn mode_and_group_are_right_from_the_first_connection_whatever_the_umask() {
    let group = if geteuid().is_root() { 12345 } else { getegid().as_raw() };
    for (flags, mode) in [("", 0o660), ("--socket-mode 0666", 0o666)] {
        let mut pool =
            launch_through(TestDir::new(), &UMASK_077, &format!("-n 1 --socket-owner :{group} {flags}"));
        wait_for("the socket", || Client::unix(pool.path("app.sock")).ok());
        let found = fs::metadata(pool.path("app.sock")).unwrap();
        assert_eq!((found.mode() & 0o777, found.gid()), (mode, group));
        pool.stop();
    }
}

#[test]
fn allow_restricts_tcp_peers_and_leaves_unix_ones() {
    let mut pool = start("-n 1 --listen 127.0.0.1:0 --allow 127.0.0.2/31 --allow 127.0.0.5");
    assert_eq!(admitted(&pool), [2, 3, 5]);
    pool.wait_for_log("refused a connection from 127.0.0.4: it is not in --allow");
    pool.keep_alive();
    pool.stop();
    assert_eq!(pool.events("pre_dispatch").len(), 4);
}

#[test]
fn a_peer_must_be_in_fcgi_web_server_addrs_too() {
    let variable = ["env", "FCGI_WEB_SERVER_ADDRS=127.0.0.2, 127.0.0.4"];
    let pool = launch_through(TestDir::new(), &variable, "-n 1 --listen 127.0.0.1:0").ready();
    assert_eq!(admitted(&pool), [2, 4]);
    pool.write("flags", "--allow 127.0.0.3,127.0.0.4");
    pool.reload();
    assert_eq!(admitted(&pool), [4]);

    let mut pool = launch_through(TestDir::new(), &["env", "FCGI_WEB_SERVER_ADDRS=everyone"], "-n 1");
    assert_eq!(pool.wait_for_exit().code(), Some(2));
    pool.wait_for_log("invalid FCGI_WEB_SERVER_ADDRS");
}

#[test]
fn a_peer_that_was_queued_at_a_stop_is_still_checked() {
    let mut pool = start("-n 1 --listen 127.0.0.1:0 --allow 127.0.0.2");
    let _held = pool.hold();
    let [mut stranger, mut friend] = [1, 2].map(|host| connect_from(host, &pool));
    stranger.send(&Request::get("").bytes());
    friend.send(&Request::get("").bytes());
    pool.signal(nix::sys::signal::Signal::SIGTERM);
    pool.wait_for_log("stopping: ");
    pool.release();
    stranger.expect_close();
    assert_eq!(friend.reply().unwrap().status(), 200);
    pool.expect_clean_exit();
}
