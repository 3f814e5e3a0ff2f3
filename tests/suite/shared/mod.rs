//! `fcgi-pm run --shared` and `fcgi-pm php`, with real programs.

mod fpm_config;
mod instance;
mod php;
mod programs;
mod recipes;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::support::front::{Front, Server};
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Reply, Request};
use crate::support::{BINARY, checkout, processes, wait_until};

/// Starts `fcgi-pm` with the usual paths after its subcommand, and does not wait. No word has a space in it.
fn spawn(dir: TestDir, line: &str) -> Pool {
    let mut words = line.split_whitespace();
    let mut command = dir.command(BINARY);
    command.args(words.next()).args(PATH_FLAGS).args(words).env("PYTHONPATH", python_packages());
    Pool::spawn(dir, &mut command)
}

/// Where `tests/run` installs flup.
fn python_packages() -> PathBuf {
    checkout().join("target/python")
}

/// A directory with a file of `tests/apps` in it, under the name `to`.
fn dir_with(app: &str, to: &str) -> TestDir {
    let dir = TestDir::new();
    dir.install(&checkout().join("tests/apps").join(app), to);
    dir
}

/// nginx with keep-alive and no retries. Every path that is no script goes to `index.php`.
fn nginx(dir: &TestDir) -> Front {
    let site = r"upstream app { server unix:@SOCKET@ max_fails=0; keepalive 4; }
        server {
            listen 127.0.0.1:@PORT@; root @DIR@; client_max_body_size 0; index index.php;
            location / {
                include /etc/nginx/fastcgi_params;
                fastcgi_index index.php;
                fastcgi_param SCRIPT_FILENAME $document_root$fastcgi_script_name;
                fastcgi_keep_conn on; fastcgi_next_upstream off; fastcgi_pass app;
            }
        }";
    Front::site(dir, Server::Nginx, site)
}

fn gateway(pool: &Pool) -> SocketAddr {
    let line = pool.wait_for_log("listening on http://");
    line.split_once("http://").unwrap().1.trim_end_matches('/').parse().unwrap()
}

fn request(pool: &Pool, query: &str) -> Request {
    let script = pool.path("index.php");
    Request::get(query)
        .param("SCRIPT_NAME", "/index.php")
        .param("SCRIPT_FILENAME", script.to_str().unwrap())
        .param("SERVER_PROTOCOL", "HTTP/1.1")
}

#[track_caller]
fn get(pool: &Pool, query: &str) -> Reply {
    pool.connect().ask(&request(pool, query)).unwrap()
}

/// Sends a request that waits for the file `gate`, and waits until the program has begun it.
#[track_caller]
fn hold(pool: &Pool, gate: &str) -> Client {
    let query = format!("hold={gate}");
    let count = || pool.read("journal").lines().filter(|line| *line == query).count();
    let (before, mut client) = (count(), pool.connect());
    client.send(&request(pool, &query).bytes());
    wait_until("the request to begin", || count() > before);
    client
}

/// The processes that serve `count` requests which are in flight together.
#[track_caller]
fn servers(pool: &Pool, count: usize, gate: &str) -> BTreeSet<u32> {
    let clients: Vec<_> = (0..count).map(|_| hold(pool, gate)).collect();
    pool.write(gate, "");
    clients.into_iter().map(|mut client| client.reply().unwrap().number()).collect()
}

/// The manager's descendants. Programs that overwrite their environment are among them.
fn family(pool: &Pool) -> Vec<u32> {
    let descends = |&pid: &u32| {
        std::iter::successors(processes::parent(pid), |&it| processes::parent(it)).any(|it| it == pool.pid())
    };
    processes::all().into_iter().filter(descends).collect()
}

/// Stops the pool, and checks that no process of its program is left.
#[track_caller]
fn stop(mut pool: Pool) -> Pool {
    let family = family(&pool);
    pool.stop();
    assert_eq!(family.into_iter().filter(|&pid| processes::is_alive(pid)).collect::<Vec<_>>(), [0; 0]);
    pool
}

#[track_caller]
fn failure(mut pool: Pool, status: i32) -> String {
    assert_eq!(pool.wait_for_exit().code(), Some(status));
    pool.log()
}

fn exits(pool: &Pool, reason: &str) -> u64 {
    pool.status()["worker_exits"][reason].as_u64().unwrap()
}
