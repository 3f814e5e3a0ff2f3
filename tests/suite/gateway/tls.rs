//! HTTPS and HTTP/2, with curl.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::net::TcpStream;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::process::Stdio;
use std::thread;

use nix::sys::signal::Signal;

use super::exchanges::variables;
use super::{address, address_after, gateway_pid, make_certificate, spawn};
use crate::support::front::{HttpResponse, curl};
use crate::support::pool::{Pool, TestDir};
use crate::support::{noise, processes, wait_until};

const HTTPS: [&str; 6] =
    ["--listen", "https://127.0.0.1:0", "--tls-certificate", "live.crt", "--tls-key", "live.key"];

/// Puts a certificate where the pool looks, overwriting the files in place.
fn deploy(dir: &TestDir, name: &str) {
    for ending in ["crt", "key"] {
        dir.write(&format!("live.{ending}"), dir.read(&format!("{name}.{ending}")));
    }
}

/// A pool that presents the certificate `first`. There is a `second` too.
fn start(flags: &[&str]) -> Pool {
    let dir = TestDir::new();
    ["first", "second"].into_iter().for_each(|name| make_certificate(&dir, name, "localhost"));
    deploy(&dir, "first");
    fs::set_permissions(dir.path("live.key"), Permissions::from_mode(0o600)).unwrap();
    spawn(dir, &[&HTTPS, flags].concat()).ready()
}

fn url(pool: &Pool, target: &str) -> String {
    format!("https://localhost:{}{target}", address_after(pool, "listening on https://").port())
}

/// Asks for `target`, trusting only the certificate `name`.
fn fetch(pool: &Pool, name: &str, target: &str, options: &[&str]) -> HttpResponse {
    let trusted = pool.path(&format!("{name}.crt"));
    curl(&url(pool, target), &[&["--ipv4", "--cacert", trusted.to_str().unwrap()], options].concat())
}

#[test]
#[ignore = "needs curl and openssl; run tests/run"]
fn curl_gets_http2_over_tls_beside_plain_http() {
    let mut pool = start(&[]);
    let cookies = ["-H", "Cookie: a=1", "-H", "Cookie: b=2"];
    let seen = variables(fetch(&pool, "first", "/?ok&params", &cookies));
    for (name, value) in [("SERVER_PROTOCOL", "HTTP/2.0"), ("HTTPS", "on"), ("HTTP_COOKIE", "a=1; b=2")] {
        assert_eq!(seen[name], value);
    }
    assert_eq!(format!("https://{}", seen["HTTP_HOST"]), url(&pool, ""));
    let older = variables(fetch(&pool, "first", "/?ok&params", &["--http1.1", "--tls-max", "1.2"]));
    assert_eq!(older["SERVER_PROTOCOL"], "HTTP/1.1");
    let upload = format!("@{}", pool.write("upload", noise(3_000_000)).display());
    assert!(fetch(&pool, "first", "/?ok&echo", &["--data-binary", &upload]).ok().body == noise(3_000_000));
    assert_eq!(
        fetch(&pool, "first", "/?length=2&text=hi", &["--head"]).ok().header("content-length"),
        Some("2")
    );
    let plain = curl(&format!("http://{}/?ok&params", address(&pool)), &["--http2-prior-knowledge"]);
    assert_eq!(variables(plain)["REQUEST_SCHEME"], "http");
    assert!(fetch(&pool, "first", "/?ok&blocks=9&flush&crash", &[]).error.is_some());
    pool.stop();
}

#[test]
#[ignore = "needs curl and openssl; run tests/run"]
fn a_reload_takes_new_certificates_and_a_bad_one_changes_nothing() {
    let mut pool = start(&[]);
    assert!(fetch(&pool, "second", "/?ok", &[]).error.is_some());
    deploy(&pool, "second");
    pool.reload();
    fetch(&pool, "second", "/?ok", &[]).ok();

    let refused = |reason: &str| {
        let output = pool.control(&["reload"]);
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && complaint.contains(reason), "{complaint}");
        fetch(&pool, "second", "/?ok", &[]).ok();
    };
    pool.write("live.key", pool.read("first.key"));
    refused("does not belong");
    pool.write("live.crt", "junk");
    refused("holds no certificate");
    fs::remove_file(pool.path("live.key")).unwrap();
    refused("cannot read the key");

    let gateway = gateway_pid(&pool);
    processes::send(gateway, Signal::SIGKILL);
    wait_until("its death", || !processes::is_alive(gateway));
    fetch(&pool, "second", "/?ok", &[]).ok();
    pool.stop();
}

#[test]
fn a_bad_certificate_fails_the_start_with_the_reason() {
    for (files, reason) in [(1, "cannot read the key"), (2, "holds no certificate")] {
        let dir = TestDir::new();
        ["live.crt", "live.key"][..files].iter().for_each(|name| drop(dir.write(name, "junk")));
        let mut pool = spawn(dir, &HTTPS);
        assert_eq!(pool.wait_for_exit().code(), Some(1));
        assert!(pool.wait_for_log("cannot start").contains(reason));
        assert!(!pool.log().contains("ready: serving"));
        wait_until("every process to end", || pool.processes().is_empty());
    }
}

#[test]
#[ignore = "needs curl and openssl; run tests/run"]
fn reloads_lose_no_post_on_an_http2_connection() {
    let mut pool = start(&[]);
    let mut curl = pool.command("curl");
    curl.args(["--disable", "-sS", "--noproxy", "*", "--ipv4", "--cacert", "first.crt", "-d", "x"]);
    // In each round, the second request is in flight while the pool reloads.
    for round in 0..3 {
        let steps = ["ok&echo".into(), format!("touch=at-{round}&await=go-{round}&ok&echo")];
        curl.args(steps.map(|steps| url(&pool, &format!("/?{steps}"))));
    }
    curl.args(["--write-out", "%{num_connects}"]).stdout(Stdio::piped());
    let output = thread::scope(|scope| {
        let output = scope.spawn(|| curl.output().unwrap());
        for round in 0..3 {
            pool.wait_for_file(&format!("at-{round}"));
            let old = gateway_pid(&pool);
            pool.reload();
            wait_until("the old gateway to retire", || processes::title(old).contains("(leaving)"));
            pool.write(&format!("go-{round}"), "");
        }
        output.join().unwrap()
    });
    assert_eq!(String::from_utf8_lossy(&output.stdout), "x1x0x1x0x1x0");
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
}

/// Whether `secret` is anywhere in the writable memory of `pid`.
fn remembers(pid: u32, secret: &[u8]) -> bool {
    let memory = File::open(format!("/proc/{pid}/mem")).unwrap();
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    maps.lines().filter(|line| line.contains(" rw-p ")).any(|line| {
        let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
        let [start, end] = [start, end].map(|address| u64::from_str_radix(address, 16).unwrap());
        let mut bytes = vec![0; (end - start).min(64 << 20) as usize];
        memory.read_exact_at(&mut bytes, start).unwrap();
        bytes.windows(secret.len()).any(|window| window == secret)
    })
}

#[test]
#[ignore = "needs root, curl and openssl; run tests/run"]
fn the_private_key_is_in_the_gateway_and_in_no_template_or_worker() {
    let mut pool = start(&["--user", "nobody"]);
    let mut openssl = pool.command("openssl");
    let der =
        openssl.args(["ec", "-in", "live.key", "-outform", "DER"]).stdout(Stdio::piped()).output().unwrap();
    let (number, pem) = (&der.stdout[7..39], pool.read("live.key"));
    let reversed: Vec<_> = number.iter().rev().copied().collect();
    let forms = [number, &reversed, pem.lines().nth(2).unwrap().as_bytes()];
    let has_key = |pid| forms.iter().any(|secret| remembers(pid, secret));
    for generation in ["generation 1", "generation 2"] {
        fetch(&pool, "first", "/?ok", &[]).ok();
        let (gateway, others): (Vec<_>, _) =
            pool.titled(generation).into_iter().partition(|&pid| processes::title(pid).contains("(gateway)"));
        assert!(has_key(gateway[0]), "the search finds nothing even where the key is");
        assert_eq!(others.len(), 3);
        for pid in others {
            assert!(!has_key(pid), "{}", processes::title(pid));
            let files = processes::descriptors(pid);
            assert!(
                !files.iter().any(|file| file.contains("live.") || file.contains("credentials")),
                "{files:?}"
            );
        }
        pool.reload();
    }
    pool.stop();
}

#[test]
#[ignore = "needs openssl; run tests/run"]
fn plain_http_on_a_tls_port_is_told_of_its_mistake() {
    let mut pool = start(&[]);
    let mut stream = TcpStream::connect(address_after(&pool, "listening on https://")).unwrap();
    stream.write_all(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let response = io::read_to_string(stream).unwrap();
    assert!(response.starts_with("HTTP/1.1 400 ") && response.ends_with("with https://\n"), "{response}");
    pool.stop();
}

#[test]
#[ignore = "needs curl and openssl; run tests/run"]
fn a_chain_is_sent_even_if_its_files_were_joined_with_no_newline() {
    let mut pool = start(&[]);
    let [first, second, key] = ["first.crt", "second.crt", "first.key"].map(|name| pool.read(name));
    pool.write("live.crt", [first.trim(), key.trim(), second.trim()].concat());
    pool.reload();
    let chain = fetch(&pool, "first", "/?ok", &["--write-out", "%{num_certs}"]);
    assert_eq!(chain.ok().text(), "2");
    pool.stop();
}

#[test]
#[ignore = "needs curl and openssl; run tests/run"]
fn curl_shows_a_response_that_precedes_the_end_of_its_http2_upload() {
    let dir = TestDir::new();
    make_certificate(&dir, "first", "localhost");
    deploy(&dir, "first");
    dir.write("users", "");
    dir.write("sites.toml", "[[site]]\nlocation = [{ prefix = '/in', password-file = 'users' }, { prefix = '/old', redirect = '/' }]");
    let upload = format!("@{}", dir.write("upload", noise(5 << 20)).display());
    let mut pool =
        spawn(dir, &[&HTTPS[..], &["--config", "sites.toml", "--max-body", "1MiB"]].concat()).ready();
    for (target, status) in [("/?ok", 413), ("/in", 401), ("/old", 302)].repeat(3) {
        for length in ["X: 1", "Transfer-Encoding: chunked"] {
            let response =
                fetch(&pool, "first", target, &["--http2", "--data-binary", &upload, "-H", length]);
            assert_eq!((response.status, response.error), (status, None), "{target}");
        }
    }
    pool.stop();
}
