//! `fcgi-pm request`, against our own pool and against a peer that each test plays by hand.

use std::collections::HashMap;
use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::process::{Child, Output, Stdio};

use super::expect;
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::{self, BEGIN, Client, DATA, END, PARAMS, STDERR, STDIN, STDOUT};
use crate::support::{BINARY, noise, wait_for};

/// A running `fcgi-pm request`, and the application's end of its connection.
struct Call {
    command: Child,
    peer: Client,
    _dir: TestDir,
}

fn start(dir: &TestDir, arguments: &[&str]) -> Child {
    let mut command = dir.command(BINARY);
    command.args(["request", "app.sock"]).args(arguments);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

impl Call {
    fn new(arguments: &[&str]) -> Self {
        Self::within(TestDir::new(), arguments)
    }

    fn within(dir: TestDir, arguments: &[&str]) -> Self {
        let listener = UnixListener::bind(dir.path("app.sock")).unwrap();
        listener.set_nonblocking(true).unwrap();
        let command = start(&dir, arguments);
        let (socket, _) = wait_for("the connection", || listener.accept().ok());
        Self { command, peer: Client::new(socket), _dir: dir }
    }

    /// Reads to the end of the stream `kind`, and returns its content.
    fn stream(&mut self, kind: u8) -> Vec<u8> {
        let mut whole = Vec::new();
        loop {
            match self.peer.record().unwrap() {
                (other, ..) if other != kind => {}
                (.., content) if content.is_empty() => return whole,
                (.., content) => whole.extend(content),
            }
        }
    }

    /// Every name and value must be shorter than 128 bytes.
    fn params(&mut self) -> HashMap<String, String> {
        let (stream, mut params) = (self.stream(PARAMS), HashMap::new());
        let mut rest = &stream[..];
        while let [name, value, after @ ..] = rest {
            let (name, after) = after.split_at(usize::from(*name));
            let (value, after) = after.split_at(usize::from(*value));
            let [name, value] = [name, value].map(|text| String::from_utf8_lossy(text).to_string());
            assert_eq!(params.insert(name, value), None, "a param is sent twice");
            rest = after;
        }
        params
    }

    /// Sends `bytes`, hangs up, and waits for the command.
    fn finish(mut self, bytes: &[u8]) -> Output {
        // The command may have seen enough already.
        let _ = self.peer.socket.write_all(bytes);
        self.peer.socket.shutdown(std::net::Shutdown::Write).unwrap();
        self.command.wait_with_output().unwrap()
    }
}

fn response_with(text: &str) -> Vec<u8> {
    [wire::stream(STDOUT, 1, text.as_bytes()), wire::record(END, 1, &[0; 8])].concat()
}

/// Each of `wanted` is `NAME=value`, or `NAME` for a param that must be absent.
#[track_caller]
fn expect_params(arguments: &[&str], wanted: &[&str]) {
    let mut call = Call::new(arguments);
    let params = call.params();
    for wanted in wanted {
        let (name, value) = wanted.split_once('=').map_or((*wanted, None), |(name, it)| (name, Some(it)));
        assert_eq!(params.get(name).map(String::as_str), value, "{name} for {arguments:?}");
    }
    expect(call.finish(&response_with("Status: 204\r\n\r\n")), 0, "");
}

#[test]
fn the_body_is_printed_and_the_headers_when_asked_for() {
    let pool = Pool::start("probe", &["-n", "1"]);
    let ask = |flags: &[&str]| expect(pool.fcgi_pm(&[&["request", "app.sock"], flags].concat()), 0, "");
    assert_eq!(ask(&[]), "hello\n");
    assert!(ask(&["-i"]).ends_with("Content-Type: text/plain\r\n\r\nhello\n"));
    assert!(ask(&["-I"]).ends_with("\r\n\r\n"));
    assert_eq!(ask(&["/?echo", "-d", "a=1", "-d", "b=2"]), "a=1&b=2");
    assert_eq!(ask(&["/?echo", "--data-raw", "@me", "-o", "saved"]), "");
    assert_eq!(pool.read("saved"), "@me");
    assert!(ask(&["--values"]).contains("FCGI_MPXS_CONNS=0\n"));
}

#[test]
fn a_file_or_a_pipe_is_sent_byte_for_byte() {
    let pool = Pool::start("probe", &["-n", "1"]);
    let body = noise(3_000_000);
    pool.write("body", &body);
    assert!(pool.fcgi_pm(&["request", "app.sock", "/?echo", "-d", "@body"]).stdout == body);
    let mut piped = start(&pool, &["/?echo", "-d", "@-"]);
    piped.stdin.take().unwrap().write_all(&body).unwrap();
    assert!(piped.wait_with_output().unwrap().stdout == body);
}

#[test]
fn the_params_are_those_of_a_web_server() {
    expect_params(
        &["/a%20b?x=%20#top"],
        &[
            "REQUEST_METHOD=GET",
            "REQUEST_URI=/a%20b?x=%20",
            "QUERY_STRING=x=%20",
            "SCRIPT_NAME=/a b",
            "PATH_INFO",
            "CONTENT_LENGTH",
            "HTTP_HOST=localhost",
            "SERVER_PORT=80",
            "HTTPS",
        ],
    );
    expect_params(
        &["https://[::1]:8443?x", "-d", "abc"],
        &[
            "REQUEST_METHOD=POST",
            "REQUEST_URI=/?x",
            "CONTENT_LENGTH=3",
            "SERVER_NAME=[::1]",
            "SERVER_PORT=8443",
            "HTTPS=on",
        ],
    );
}

#[test]
fn the_script_is_found_from_the_uri_the_root_or_its_name() {
    let cases: [(&[&str], [&str; 3]); 5] = [
        (
            &["/a/x.php/b", "--root", "/srv/"],
            ["SCRIPT_FILENAME=/srv/a/x.php", "SCRIPT_NAME=/a/x.php", "PATH_INFO=/b"],
        ),
        (&["--script", "/srv/x y"], ["SCRIPT_FILENAME=/srv/x y", "REQUEST_URI=/x%20y", "PATH_INFO"]),
        (&["/a/b", "--script", "/srv/x.php"], ["DOCUMENT_ROOT=/srv", "SCRIPT_NAME=/x.php", "PATH_INFO=/a/b"]),
        (&["/a/b", "-p", "SCRIPT_NAME="], ["SCRIPT_NAME=", "REQUEST_URI=/a/b", "PATH_INFO=/a/b"]),
        (&["/x", "-p", "DOCUMENT_ROOT=/srv"], ["SCRIPT_FILENAME=/srv/x", "SCRIPT_NAME=/x", "PATH_INFO"]),
    ];
    cases.iter().for_each(|(arguments, wanted)| expect_params(arguments, wanted));
}

#[test]
fn headers_and_params_replace_ours() {
    let headers = [
        "Content-Type: a/b",
        "Host: example.org",
        "X-Two: 1",
        "x-two:2",
        "Cookie: a",
        "Cookie: b",
        "Accept:",
    ];
    let mut arguments = vec!["-X", "PUT", "-d", "", "-p", "REMOTE_ADDR=a=b", "--no-param", "SCRIPT_FILENAME"];
    arguments.extend(headers.iter().flat_map(|header| ["-H", header]));
    expect_params(
        &arguments,
        &[
            "REQUEST_METHOD=PUT",
            "CONTENT_TYPE=a/b",
            "CONTENT_LENGTH=0",
            "SERVER_NAME=example.org",
            "HTTP_X_TWO=1, 2",
            "HTTP_COOKIE=a; b",
            "HTTP_ACCEPT",
            "REMOTE_ADDR=a=b",
            "SCRIPT_FILENAME",
        ],
    );
}

#[test]
fn a_chunked_body_is_sent_as_it_comes() {
    let mut call = Call::new(&["-d", "@-", "-H", "Transfer-Encoding: chunked"]);
    assert_eq!(call.params().get("CONTENT_LENGTH"), None);
    let mut pipe = call.command.stdin.take().unwrap();
    pipe.write_all(b"first").unwrap();
    assert_eq!(call.peer.record().unwrap(), (STDIN, 1, b"first".into()));
    assert_eq!(expect(call.finish(&response_with("Status: 200\n\nenough")), 0, ""), "enough");
}

#[test]
fn an_application_may_respond_at_length_before_it_reads() {
    let (dir, body) = (TestDir::new(), noise(5_000_000));
    dir.write("body", &body);
    let mut call = Call::within(dir, &["-d", "@body", "-o", "/dev/null"]);
    call.peer.send(&wire::records(STDOUT, 1, &[b"Status: 200\n\n", &body[..]].concat()));
    assert!(call.stream(STDIN) == body);
    expect(call.finish(&response_with("")), 0, "");
}

#[test]
fn a_response_counts_even_if_the_application_hangs_up_on_the_body() {
    let dir = TestDir::new();
    dir.write("body", noise(5_000_000));
    let Call { command, mut peer, _dir } = Call::within(dir, &["-d", "@body"]);
    peer.send(&response_with("Status: 413 Too Large\r\n\r\nno"));
    drop(peer);
    assert_eq!(expect(command.wait_with_output().unwrap(), 22, "413 Too Large"), "no");
}

#[test]
fn each_role_gets_its_own_streams() {
    let dir = TestDir::new();
    dir.write("page", "text");
    let mut filter = Call::within(dir, &["--role", "filter", "--filter-data", "page", "-d", "form"]);
    assert_eq!(filter.peer.record().unwrap(), (BEGIN, 1, vec![0, 3, 0, 0, 0, 0, 0, 0]));
    assert_eq!(filter.params()["FCGI_DATA_LENGTH"], "4");
    assert_eq!([filter.stream(STDIN), filter.stream(DATA)], [b"form", b"text"]);
    expect(filter.finish(&response_with("\n")), 0, "");

    let mut authorizer = Call::new(&["--role", "authorizer"]);
    assert_eq!(authorizer.peer.record().unwrap().2[1], 2);
    authorizer.params();
    authorizer.peer.send(&response_with("Status: 403\n\n")).expect_close();
    expect(authorizer.command.wait_with_output().unwrap(), 22, "403");
}

#[test]
fn the_exit_status_tells_a_good_response_from_a_bad_one() {
    let cases = [
        (response_with("Status: 399\n\n"), 0, ""),
        (response_with("Status: 304\nContent-Length: 9\n\n"), 0, ""),
        (response_with("status:400\n\n"), 22, "status 400"),
        (response_with("HTTP/1.1 503 Busy\r\n\r\n"), 22, "503 Busy"),
        (response_with(""), 8, "without a response"),
        (response_with("Oops\x1b\n\n"), 8, r#"not a valid header: "Oops\x1b""#),
        (response_with("Status: fine\n\n"), 8, "not a valid header"),
        (response_with("A: b\n"), 8, "within its headers"),
        (response_with(&"A: b\n".repeat(220_000)), 8, "1 MiB"),
        (response_with("Content-Length: 9\n\nshort"), 8, "has 5 bytes"),
        (wire::stream(STDOUT, 1, b"Status: 200\n\npart"), 8, "before the response was complete"),
        (wire::record(END, 1, &[0, 0, 0, 0, 2, 0, 0, 0]), 8, "OVERLOADED"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n".into(), 8, "looks like HTTP"),
        (Vec::new(), 8, "closed with no response"),
    ];
    for (bytes, code, complaint) in cases {
        expect(Call::new(&[]).finish(&bytes), code, complaint);
    }
}

#[test]
fn headers_may_be_cut_anywhere() {
    let pieces = b"Status: 404\r\nA: b\r\n\r\nbody".map(|byte| wire::record(STDOUT, 1, &[byte])).concat();
    assert_eq!(expect(Call::new(&[]).finish(&[pieces, response_with("")].concat()), 22, "404"), "body");
}

#[test]
fn stderr_records_and_the_trace_go_to_standard_error_escaped() {
    let bytes = [wire::record(STDERR, 1, b"odd\x1b[2J"), response_with("A: b\n\nbody")].concat();
    let plain = Call::new(&[]).finish(&bytes);
    assert_eq!((&plain.stdout[..], &plain.stderr[..]), (&b"body"[..], &b"odd\\x1b[2J\n"[..]));

    let mut call = Call::new(&["--trace", "-p", "ODD=a\nb"]);
    call.stream(STDIN);
    let trace = String::from_utf8(call.finish(&bytes).stderr).unwrap();
    for line in [
        "> BEGIN_REQUEST id=1",
        r">   ODD=a\nb",
        r#"< STDOUT id=1 length=10 "A: b\n\nbody""#,
        "< END_REQUEST",
    ] {
        assert!(trace.lines().any(|it| it.starts_with(line)), "{line} is not in {trace}");
    }
}

#[test]
fn a_reader_that_closes_the_pipe_ends_an_endless_response_quietly() {
    let mut call = Call::new(&[]);
    call.peer.send(&wire::records(STDOUT, 1, b"A: b\n\nx"));
    call.command.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    while call.peer.socket.write_all(&wire::records(STDOUT, 1, b"more")).is_ok() {}
    let output = call.command.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}

#[test]
fn the_timeout_covers_a_silent_application_and_a_silent_pipe() {
    let dir = TestDir::new();
    let _listener = UnixListener::bind(dir.path("app.sock")).unwrap();
    expect(dir.fcgi_pm(&["request", "app.sock", "--timeout", "200ms"]), 28, "timed out after 200ms");
    let mut command = start(&dir, &["-d", "@-", "-m", "0.2"]);
    let _pipe = command.stdin.take();
    expect(command.wait_with_output().unwrap(), 28, "still being read");
}

#[test]
fn a_failure_to_connect_says_why() {
    let dir = TestDir::new();
    expect(dir.fcgi_pm(&["request", "app.sock"]), 7, "app.sock: there is no such socket");
    dir.write("file", "");
    expect(dir.fcgi_pm(&["request", "file"]), 7, "nothing is listening");

    let _listener = UnixListener::bind(dir.path("app.sock")).unwrap();
    fs::set_permissions(dir.path("app.sock"), Permissions::from_mode(0o000)).unwrap();
    let mut command = dir.command(dir.install(BINARY.as_ref(), "fcgi-pm"));
    if nix::unistd::geteuid().is_root() {
        command.uid(65534);
    }
    expect(
        command.args(["request", "app.sock"]).stderr(Stdio::piped()).output().unwrap(),
        7,
        "permission denied",
    );
}

#[test]
fn wrong_flags_and_unreadable_files_are_found_before_connecting() {
    let cases: [(&[&str], i32, &str); 7] = [
        (&["-H", "no colon"], 2, "Name: value"),
        (&["-p", "KEY"], 2, "KEY=VALUE"),
        (&["--timeout", "soon"], 2, "30s"),
        (&["--values", "-d", "x"], 2, "cannot be used with"),
        (&["--role", "authorizer", "-d", "x"], 2, "no body"),
        (&["-d", "@missing"], 1, "cannot read \"missing\""),
        (&["-d", "@."], 1, "cannot read \".\""),
    ];
    let dir = TestDir::new();
    for (flags, code, complaint) in cases {
        expect(dir.fcgi_pm(&[&["request", "app.sock"], flags].concat()), code, complaint);
    }
}
