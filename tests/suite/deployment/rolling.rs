//! Three hosts behind HAProxy, restarted in turn. Each host is a network namespace, and so is the
//! balancer's, so nothing of this shows on the machine's own network.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use super::{Helper, wrapped};
use crate::support::front::post_once;
use crate::support::pool::{Pool, TestDir};
use crate::support::{TIMEOUT, executable, noise, processes, wait_for, wait_until};

const CLIENTS: usize = 4;
const BODY: usize = 20_000;

/// A network namespace, which lasts as long as the process that holds it.
struct Host(Helper);

impl Host {
    fn new(dir: &TestDir) -> Self {
        let mut holder = dir.command("unshare").args(["--net", "cat"]).stdin(Stdio::piped()).spawn().unwrap();
        // Until then, it is in the machine's own namespace.
        wait_until("a namespace", || {
            assert_eq!(holder.try_wait().unwrap(), None, "cannot make a network namespace");
            processes::title(holder.id()) == "cat"
        });
        Self(Helper(holder))
    }

    fn pid(&self) -> u32 {
        self.0.0.id()
    }

    fn command(&self, dir: &TestDir, program: &Path) -> std::process::Command {
        wrapped(dir, &["nsenter", "--net", "--target", &self.pid().to_string()], program)
    }

    /// Runs commands of `ip`, one a line.
    #[track_caller]
    fn configure(&self, dir: &TestDir, commands: &str) {
        let batch = dir.write("ip.batch", commands);
        assert!(self.command(dir, "ip".as_ref()).arg("-batch").arg(batch).status().unwrap().success());
    }

    fn start_pool(&self, number: usize) -> Pool {
        let dir = TestDir::new();
        let mut command = self.command(&dir, &executable("probe"));
        command.args([
            format!("--listen=10.0.{number}.2:9000"),
            format!("--status-listen=10.0.{number}.2:9001"),
        ]);
        command.args(["-n2", "--allow=10.0.0.0/16", "--stop-delay=2s", "--access-log=access.log"]);
        Pool::spawn(dir, &mut command).ready()
    }
}

/// The manual's configuration, with quicker checks and a Unix socket for the test to come in by.
fn configuration(dir: &TestDir) -> String {
    let manual = include_str!("../../../docs/several-hosts.md");
    let text = manual.split("```haproxy\n").nth(1).unwrap().split("```").next().unwrap();
    let bind = format!("bind unix@{}", dir.path("front.sock").display());
    [("bind :80", &*bind), ("inter 1s", "inter 100ms"), ("log /dev/log", "log stderr format raw")]
        .into_iter()
        .fold(text.into(), |text: String, (shown, used)| {
            assert!(text.contains(shown) && text.contains("retries 0"));
            text.replace(shown, used)
        })
}

fn post(dir: &TestDir, body: &[u8]) -> io::Result<()> {
    post_once(UnixStream::connect(dir.path("front.sock"))?, "/?echo", body, body)
}

#[test]
#[ignore = "needs root, haproxy and iproute2; run tests/run"]
fn a_rolling_restart_behind_haproxy_loses_no_request() {
    let dir = TestDir::new();
    let balancer = Host::new(&dir);
    let hosts = [1, 2, 3].map(|n| {
        let host = Host::new(&dir);
        let cable = format!("link add web{n} type veth peer name eth0 netns {}", host.pid());
        balancer
            .configure(&dir, &format!("{cable}\naddr add 10.0.{n}.1/24 dev web{n}\nlink set web{n} up\n"));
        host.configure(&dir, &format!("addr add 10.0.{n}.2/24 dev eth0\nlink set eth0 up\n"));
        (n, host)
    });
    let mut pools = hosts.each_ref().map(|(number, host)| host.start_pool(*number));
    let mut haproxy = balancer.command(&dir, "haproxy".as_ref());
    let _haproxy = Helper(
        haproxy.arg("-db").arg("-f").arg(dir.write("haproxy.cfg", configuration(&dir))).spawn().unwrap(),
    );
    wait_until("HAProxy to serve", || post(&dir, b"first").is_ok());

    let (is_over, deadline) = (AtomicBool::new(false), Instant::now() + TIMEOUT);
    let load = |client| {
        let (body, mut completed) = (noise(BODY + client), 0);
        while !is_over.load(SeqCst) && Instant::now() < deadline {
            post(&dir, &body).expect("a request was lost");
            completed += 1;
            thread::sleep(Duration::from_millis(5));
        }
        completed
    };
    let served = |pool: &Pool| pool.read("access.log").lines().count();
    let (completed, mut run) = thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS).map(|client| scope.spawn(move || load(client))).collect();
        let mut run = 0;
        for (pool, (number, host)) in pools.iter_mut().zip(&hosts) {
            wait_until("the pool to have its share", || served(pool) >= 20);
            pool.stop();
            assert!(dir.wait_for_log(&format!("app/web{number} is DOWN")).contains("code: 503"));
            assert_eq!(pool.warnings(), [""; 0]);
            run += served(pool);
            *pool = host.start_pool(*number);
            wait_until("the new pool to have its share", || served(pool) >= 20);
        }
        is_over.store(true, SeqCst);
        (clients.into_iter().map(|client| client.join().unwrap()).sum::<usize>(), run)
    });
    run += wait_for("every request to be logged", || {
        Some(pools.iter().map(served).sum::<usize>()).filter(|since| run + since > completed)
    });
    assert_eq!(run, completed + 1, "each request is run once");
    println!("{completed} requests were completed");
}
