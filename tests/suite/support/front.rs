//! A real web server in front of a pool, and curl in front of that.
//!
//! In a configuration, `@DIR@` is the test directory, `@SOCKET@` is `app.sock` in it, and `@PORT@` is the port
//! to listen on, at 127.0.0.1.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use socket2::{Domain, Socket, Type};
use tempfile::NamedTempFile;

use super::pool::TestDir;
use super::{TIMEOUT, processes, wait_for, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Server {
    Nginx,
    Apache,
    Lighttpd,
    Caddy,
    Haproxy,
}

impl Server {
    /// The command that runs it in the foreground, less the configuration's path.
    fn command(self) -> &'static [&'static str] {
        match self {
            Self::Nginx => &["nginx", "-e", "stderr", "-g", "daemon off;", "-c"],
            Self::Apache => &["apache2", "-DFOREGROUND", "-f"],
            Self::Lighttpd => &["lighttpd", "-D", "-f"],
            Self::Caddy => &["caddy", "run", "--adapter", "caddyfile", "--config"],
            Self::Haproxy => &["haproxy", "-db", "-f"],
        }
    }

    /// A whole configuration around `site`, as a distribution's main file is around a site's.
    pub(crate) fn frame(self, site: &str) -> String {
        let frame = match self {
            Self::Nginx => include_str!("frames/nginx.conf"),
            Self::Apache => include_str!("frames/apache.conf"),
            Self::Lighttpd => include_str!("frames/lighttpd.conf"),
            Self::Caddy => include_str!("frames/caddy.conf"),
            Self::Haproxy => include_str!("frames/haproxy.conf"),
        };
        // An Apache site names its modules in a comment, as the command that enables them.
        let modules =
            site.lines().filter_map(|line| line.strip_prefix("# a2enmod ")).flat_map(str::split_whitespace);
        let loads: String = modules
            .map(|name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"))
            .collect();
        frame.replace("@MODULES@", &loads).replace("@SITE@", site)
    }
}

/// The server that a file in `docs/web-servers` is for, and its text with placeholders in place of the
/// manual's paths and ports.
pub(crate) fn documented(name: &str) -> (Server, String) {
    let server = match name.split(['-', '.']).next().unwrap() {
        "nginx" => Server::Nginx,
        "apache" => Server::Apache,
        "lighttpd" => Server::Lighttpd,
        "caddy" => Server::Caddy,
        "haproxy" => Server::Haproxy,
        other => panic!("{other} is no web server"),
    };
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/web-servers").join(name);
    let places = [
        ("/run/app/app.sock", "@SOCKET@"),
        ("/srv/app", "@DIR@"),
        ("listen 80;", "listen 127.0.0.1:@PORT@;"),
        ("bind :80", "bind 127.0.0.1:@PORT@"),
        ("example.com {", "http://:@PORT@ {"),
    ];
    let text = fs::read_to_string(path).unwrap();
    (server, places.into_iter().fold(text, |text, (shown, placeholder)| text.replace(shown, placeholder)))
}

/// A loopback port that the kernel gives to no one else while this lives. A server can listen on it,
/// since it is bound with `SO_REUSEADDR` and does not listen itself.
pub(crate) struct Port(Socket);

impl Port {
    pub(crate) fn reserve() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
        socket.set_reuse_address(true).unwrap();
        Self(socket)
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap().as_socket().unwrap()
    }
}

/// A running web server. It is not among the test directory's processes, and has a log of its own, `front.log`.
pub(crate) struct Front {
    process: Child,
    port: Port,
    log: PathBuf,
}

impl Front {
    /// Starts a web server with a file from `docs/web-servers`, such as `nginx.conf`.
    #[track_caller]
    pub(crate) fn documented(dir: &TestDir, name: &str) -> Self {
        let (server, site) = documented(name);
        Self::site(dir, server, &site)
    }

    /// Starts a web server with the part of a configuration that describes a site, like those in
    /// `docs/web-servers`. For nginx that is the inside of `http`.
    #[track_caller]
    pub(crate) fn site(dir: &TestDir, server: Server, site: &str) -> Self {
        let socket = dir.path("app.sock");
        if server == Server::Apache && socket.exists() {
            // Apache refuses to serve as root.
            fs::set_permissions(socket, Permissions::from_mode(0o666)).unwrap();
        }
        Self::start(dir, server, &server.frame(site))
    }

    /// Starts a web server with a whole configuration, and waits until it listens.
    #[track_caller]
    pub(crate) fn start(dir: &TestDir, server: Server, template: &str) -> Self {
        let port = Port::reserve();
        let text = template
            .replace("@SOCKET@", "@DIR@/app.sock")
            .replace("@DIR@", dir.root().to_str().unwrap())
            .replace("@PORT@", &port.address().port().to_string());
        let log = dir.path("front.log");
        let output = File::options().create(true).append(true).open(&log).unwrap();
        let (program, arguments) = server.command().split_first().unwrap();
        let mut command = dir.command(program);
        command.args(arguments).arg(dir.write("front.conf", text));
        command.env("PATH", format!("{}:/usr/sbin", env::var("PATH").unwrap_or_default()));
        command.env("XDG_DATA_HOME", dir.root()).env("XDG_CONFIG_HOME", dir.root()).env_remove("TEST_DIR");
        let process = command.stdout(output.try_clone().unwrap()).stderr(output).spawn();
        let process = process.unwrap_or_else(|error| panic!("cannot run {program}: {error}; run tests/run"));
        let mut front = Self { process, port, log };
        wait_until("the web server to listen", || {
            assert_eq!(front.process.try_wait().unwrap(), None, "{program} has exited");
            TcpStream::connect(front.address()).is_ok()
        });
        front
    }

    pub(crate) fn pid(&self) -> u32 {
        self.process.id()
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    #[track_caller]
    pub(crate) fn get(&self, target: &str) -> HttpResponse {
        self.curl(target, &[])
    }

    #[track_caller]
    pub(crate) fn post(&self, target: &str, body: &[u8]) -> HttpResponse {
        self.upload(target, body, &[])
    }

    /// A POST with more options for curl.
    #[track_caller]
    pub(crate) fn upload(&self, target: &str, body: &[u8], options: &[&str]) -> HttpResponse {
        let mut file = NamedTempFile::new().unwrap();
        file.write_all(body).unwrap();
        self.curl(target, &[&["--data-binary", &format!("@{}", file.path().display())], options].concat())
    }

    /// Asks for `target`, a path and query.
    #[track_caller]
    pub(crate) fn curl(&self, target: &str, options: &[&str]) -> HttpResponse {
        curl(&format!("http://{}{target}", self.address()), options)
    }

    /// Checks that the web server is still running, and stops it.
    #[track_caller]
    pub(crate) fn stop(&mut self) {
        assert_eq!(self.process.try_wait().unwrap(), None, "the web server has exited");
        processes::send(self.pid(), Signal::SIGTERM);
        wait_for("the web server's exit", || self.process.try_wait().unwrap());
    }
}

impl Drop for Front {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("---- the web server's log ----\n{}", self.log());
        }
        // TERM first: Apache would leave its semaphores behind.
        if matches!(self.process.try_wait(), Ok(None)) {
            processes::send(self.pid(), Signal::SIGTERM);
        }
        let deadline = Instant::now() + Duration::from_secs(10);
        while matches!(self.process.try_wait(), Ok(None)) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        let _ = killpg(Pid::from_raw(self.pid().cast_signed()), Signal::SIGKILL);
        let _ = self.process.wait();
    }
}

/// What curl got.
#[derive(Clone, Debug)]
pub(crate) struct HttpResponse {
    /// 0 if there was no response.
    pub(crate) status: u16,
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
    /// curl's complaint, if the exchange was not whole.
    pub(crate) error: Option<String>,
}

impl HttpResponse {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(':'));
        headers.rfind(|(it, _)| it.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// Checks that it is a whole response with status 200.
    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        assert_eq!((self.status, &self.error), (200, &None), "{}{:.500}", self.head, self.text());
        self
    }
}

#[track_caller]
pub(crate) fn curl(url: &str, options: &[&str]) -> HttpResponse {
    let head = NamedTempFile::new().unwrap();
    let mut command = Command::new("curl");
    command.args(["--disable", "--silent", "--show-error", "--noproxy", "*", "--path-as-is", "--globoff"]);
    command.args(["--max-time", &TIMEOUT.as_secs().to_string(), "--dump-header"]).arg(head.path());
    let output = command.args(options).arg(url).output().expect("cannot run curl; run tests/run");
    let head = String::from_utf8_lossy(&fs::read(head.path()).unwrap()).into_owned();
    let status_line = head.lines().rfind(|line| line.starts_with("HTTP/"));
    HttpResponse {
        status: status_line.and_then(|line| line.split(' ').nth(1)?.parse().ok()).unwrap_or(0),
        head,
        body: output.stdout,
        error: (!output.status.success()).then(|| String::from_utf8_lossy(&output.stderr).trim().into()),
    }
}

/// One POST with no retry. Anything but a 200 with the body `expected` is an error.
pub(crate) fn post_once(
    socket: impl Into<Socket>,
    target: &str,
    body: &[u8],
    expected: &[u8],
) -> io::Result<()> {
    let mut socket: Socket = socket.into();
    socket.set_read_timeout(Some(TIMEOUT)).and(socket.set_write_timeout(Some(TIMEOUT)))?;
    // HTTP/1.0, so that the response is not in chunks.
    let head = format!("POST {target} HTTP/1.0\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len());
    socket.write_all(&[head.as_bytes(), body].concat())?;
    let mut response = Vec::new();
    socket.take(expected.len() as u64 + (64 << 10)).read_to_end(&mut response)?;
    match response.get(8..13) == Some(b" 200 ") && response.ends_with(&[b"\r\n\r\n", expected].concat()) {
        true => Ok(()),
        false => Err(io::Error::other(format!("{:.200}", String::from_utf8_lossy(&response)))),
    }
}
