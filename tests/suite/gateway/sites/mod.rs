//! Sites: directories, routes and access rules.

mod access;
mod cgi;
mod delegation;
mod files;
mod heads;
mod php;
mod routes;
mod settings;
mod wordpress;

use std::fs;
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::symlink;
use std::path::Path;

use socket2::{Domain, Socket, Type};

use super::browser::Browser;
use crate::support::front::HttpResponse;
use crate::support::pool::{Pool, TestDir};
use crate::support::{BINARY, executable};

const FLAGS: [&str; 6] = ["--listen", "http://127.0.0.1:0", "--control", "control.sock", "-n", "1"];

/// A directory with these files, each of which holds its own name. `A -> B` makes a link.
fn dir(files: &[&str]) -> TestDir {
    let dir = TestDir::new();
    fs::create_dir(dir.path("www")).unwrap();
    for file in files {
        let (name, target) = file.split_once(" -> ").map_or((*file, None), |(name, to)| (name, Some(to)));
        fs::create_dir_all(dir.path(name).parent().unwrap()).unwrap();
        match target {
            Some(target) => symlink(target, dir.path(name)).unwrap(),
            None => drop(dir.write(name, name)),
        }
    }
    dir
}

/// A pool with a gateway.
struct Web {
    pool: Pool,
    port: u16,
}

impl Web {
    /// These sites before an application that responds to the query `params` with its params.
    #[track_caller]
    fn start(dir: TestDir, sites: &str) -> Self {
        dir.write("sites.toml", sites);
        Self::launch(dir, &executable("fixture-web-servers"), &[], &["--config", "sites.toml"])
    }

    #[track_caller]
    fn serve(dir: TestDir, arguments: &[&str]) -> Self {
        Self::launch(dir, BINARY.as_ref(), &["serve"], arguments)
    }

    #[track_caller]
    fn launch(dir: TestDir, program: &Path, before: &[&str], after: &[&str]) -> Self {
        let mut command = dir.command(program);
        let pool = Pool::spawn(dir, command.args(before).args(FLAGS).args(after)).ready();
        Self { port: port(&pool, "http"), pool }
    }

    #[track_caller]
    fn get(&self, target: &str) -> HttpResponse {
        self.ask(&format!("GET {target}"), &[], "")
    }

    #[track_caller]
    fn get_with(&self, target: &str, header: &str) -> HttpResponse {
        self.ask(&format!("GET {target}"), &[header], "")
    }

    #[track_caller]
    fn ask(&self, line: &str, headers: &[&str], body: &str) -> HttpResponse {
        self.ask_from(Ipv4Addr::LOCALHOST, line, headers, body)
    }

    /// Sends `line` untouched, which no HTTP library would.
    #[track_caller]
    fn ask_from(&self, source: Ipv4Addr, line: &str, headers: &[&str], body: &str) -> HttpResponse {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((source, 0)).into()).unwrap();
        socket.connect(&SocketAddr::from((Ipv4Addr::LOCALHOST, self.port)).into()).unwrap();
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        let request = format!("{line} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len());
        let mut browser = Browser::new(socket.into());
        let mut response = browser.send(request).head();
        // To the end, so that a body shows even where there should be none.
        browser.0.take(16 << 20).read_to_end(&mut response.body).unwrap();
        response
    }

    /// Expects this status for each of `targets`.
    #[track_caller]
    fn expect(&self, status: u16, targets: &[&str]) {
        for target in targets {
            assert_eq!(self.get(target).status, status, "{target}");
        }
    }
}

/// The port of the URL that the pool has printed.
#[track_caller]
fn port(pool: &Pool, scheme: &str) -> u16 {
    let start = format!("{scheme}://127.0.0.1:");
    let line = pool.wait_for_log(&start);
    line.split_once(&start).unwrap().1.split(|c: char| !c.is_ascii_digit()).next().unwrap().parse().unwrap()
}

impl HttpResponse {
    /// A param that the application has listed.
    #[track_caller]
    fn param(&self, name: &str) -> Option<&str> {
        assert_eq!(self.status, 200, "{}", self.text());
        str::from_utf8(&self.body)
            .unwrap()
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix('='))
    }
}
