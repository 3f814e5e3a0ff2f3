//! Out of slots, descriptors or processes: the pool sheds load, says so once, and recovers.

use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::SIGKILL;
use nix::unistd::geteuid;

use super::app::*;
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{NOBODY, executable, processes};

fn prlimit(pid: u32, limit: &str) -> Command {
    let mut command = Command::new("prlimit");
    command.arg(format!("--pid={pid}")).arg(limit);
    command
}

/// Sets the soft open-files limit of each process.
fn limit_files(pids: &[u32], count: usize) {
    for &pid in pids {
        assert!(prlimit(pid, &format!("--nofile={count}:")).status().unwrap().success());
    }
}

/// Watches the pool for a second. Unlike a limit on time, this one is not hurt by other load.
#[track_caller]
fn expect_no_spinning(pool: &Pool) {
    let pids = pool.processes();
    let used =
        |pid| [14, 15].map(|field| processes::stat(pid, field).map_or(0, |ticks| ticks.parse().unwrap()));
    let ticks = || pids.iter().copied().flat_map(used).sum::<u64>();
    let (before, began) = (ticks(), Instant::now());
    thread::sleep(Duration::from_secs(1));
    let busy = Duration::from_millis(10 * ticks().saturating_sub(before));
    assert!(busy < began.elapsed() / 8, "the pool used {busy:?} of CPU");
}

fn is_kept_alive(client: &mut Client) -> bool {
    client.ask(&Request::get("").keep_alive()).is_ok()
}

#[test]
fn at_max_connections_requests_are_served_but_not_kept_alive_until_there_is_room() {
    let mut pool = start("-n 2 --max-connections 3");
    let mut kept = [(); 3].map(|()| pool.keep_alive());
    assert!(kept.iter_mut().all(is_kept_alive));
    for _ in 0..10 {
        pool.keep_alive().expect_close();
    }
    let mut slow = pool.connect();
    assert_eq!(slow.send(&Request::get("").begin()).reply().unwrap().status(), 503);
    expect_no_spinning(&pool);
    assert!(kept.iter_mut().all(is_kept_alive));
    drop((kept, slow));
    pool.wait_for_log("no longer being shed");
    assert!(is_kept_alive(&mut pool.keep_alive()));
    assert_eq!(pool.warnings().len(), 1);
    pool.stop();
}

#[test]
fn silent_connections_beyond_the_limit_do_not_block_a_request() {
    let mut pool = start("-n 1 --max-connections 2");
    let silent = [(); 50].map(|()| pool.connect());
    assert_eq!(pool.get("generation").number(), 1);
    assert_eq!(pool.warnings().len(), 1);
    drop(silent);
    pool.stop();
}

#[test]
fn a_low_open_files_limit_caps_the_keep_alive_connections_and_leaves_room_for_a_reload() {
    let mut pool = launch_through(TestDir::new(), &["prlimit", "--nofile=80"], "-n 2").ready();
    pool.wait_for_log("the hard open-files limit allows");
    let mut clients: Vec<_> = (0..120).map(|_| pool.keep_alive()).collect();
    pool.reload();
    clients.retain_mut(is_kept_alive);
    assert!((10..80).contains(&clients.len()), "{} were kept alive", clients.len());
    expect_no_spinning(&pool);
    pool.stop();
}

#[test]
fn a_low_soft_limit_is_raised() {
    let mut pool = launch_through(TestDir::new(), &["prlimit", "--nofile=64:"], "-n 1").ready();
    let mut clients: Vec<_> = (0..120).map(|_| pool.keep_alive()).collect();
    assert!(clients.iter_mut().all(is_kept_alive));
    pool.stop();
}

#[test]
fn too_few_descriptors_to_start_is_a_clear_error() {
    let mut pool = launch_through(TestDir::new(), &["prlimit", "--nofile=10"], "-n 2");
    assert_eq!(pool.wait_for_exit().code(), Some(1));
    pool.wait_for_log("Too many open files");
}

#[test]
fn workers_with_no_descriptors_left_wait_without_spinning_and_lose_nothing() {
    let mut pool = start("-n 2");
    let mut clients = vec![pool.keep_alive()];
    limit_files(&pool.workers(), 3);
    clients.extend([pool.connect(), pool.connect()]);
    for client in &mut clients {
        client.send(&Request::get("generation").bytes());
    }
    pool.wait_for_log("out of file descriptors");
    expect_no_spinning(&pool);
    limit_files(&pool.workers(), 1024);
    clients.iter_mut().for_each(|client| assert_eq!(client.reply().unwrap().number(), 1));
    pool.wait_for_log("file descriptors and memory are available again");
    assert_eq!(pool.warnings().len(), 1);
    pool.stop();
}

#[test]
fn a_manager_with_no_descriptors_left_sheds_keep_alive_connections_and_recovers() {
    let mut pool = start("-n 2");
    let mut early = pool.keep_alive();
    assert!(is_kept_alive(&mut early));
    let limit = format!("--nofile={0}:{0}", processes::descriptors(pool.pid()).len() + 4);
    assert!(prlimit(pool.pid(), &limit).status().unwrap().success());
    let crowd: Vec<_> = (0..30).map(|_| pool.keep_alive()).collect();
    pool.wait_for_log("out of file descriptors");
    expect_no_spinning(&pool);
    assert!(is_kept_alive(&mut early));
    assert_eq!(pool.lines_with("out of file descriptors").len(), 1);
    drop((crowd, early));
    pool.wait_for_log("file descriptors and memory are available again");
    assert_eq!(pool.get("generation").number(), 1);
    pool.stop();
}

#[test]
fn a_manager_with_no_descriptors_left_replaces_a_worker_when_it_has_some_again() {
    let mut pool = start("-n 2");
    let workers = pool.workers();
    limit_files(&[pool.pid()], 3);
    processes::send(workers[0], SIGKILL);
    pool.wait_for_log("could not be started: Too many open files");
    thread::scope(|scope| {
        scope.spawn(|| pool.control(&["reload"]));
        expect_no_spinning(&pool);
        assert_eq!(pool.get("generation").status(), 200);
        limit_files(&[pool.pid()], 1024);
    });
    pool.wait_for_new_workers(2, &workers[..1]);
    pool.stop();
}

#[test]
fn when_forks_fail_the_rest_serve_on_and_the_pool_recovers() {
    let dir = TestDir::new();
    // Root is exempt from the limit on processes.
    let as_the_pool = |command: &mut Command| {
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
    };
    if geteuid().is_root() {
        chown(dir.root(), Some(NOBODY), None).unwrap();
    }
    let mut command = dir.command(dir.install(&executable(FIXTURE), "app"));
    as_the_pool(command.args(PATH_FLAGS).args(["-n", "2"]));
    let mut pool = Pool::spawn(dir, &mut command).ready();
    let (template, workers) = (pool.template(), pool.workers());
    let limit_processes = |count: &str| {
        let mut command = prlimit(template, &format!("--nproc={count}:"));
        as_the_pool(&mut command);
        assert!(command.status().unwrap().success());
    };
    let limits = std::fs::read_to_string(format!("/proc/{template}/limits")).unwrap();
    let usual = limits.split_once("Max processes").unwrap().1.split_whitespace().next().unwrap();

    limit_processes("1");
    processes::send(workers[0], SIGKILL);
    pool.wait_for_log("could not be forked");
    expect_no_spinning(&pool);
    assert_eq!(pool.get("").number(), workers[1]);
    limit_processes(usual);
    pool.wait_for_new_workers(2, &workers[..1]);
    assert_eq!(pool.lines_with("could not be forked").len(), 1);
    pool.stop();
}
