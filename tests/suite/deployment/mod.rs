//! The pool as root, as a daemon, under systemd, in a container and behind a balancer.

mod confinement;
mod containers;
mod daemon;
mod hostile;
mod links;
mod restricted;
mod rolling;
mod systemd;
mod users;

use std::ffi::OsStr;
use std::process::{Child, Command};

use nix::sys::signal::Signal;

use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{executable, processes, wait_for, wait_until};

const FIXTURE: &str = "fixture-deployment";
/// The flags of a pool with no manager, which has no control socket.
const SINGLE_PROCESS: [&str; 6] = ["--listen", "app.sock", "--pid-file", "app.pid", "--processes", "0"];

/// A command that runs `program` by way of `wrapper`, which may be empty.
fn wrapped(dir: &TestDir, wrapper: &[&str], program: impl AsRef<OsStr>) -> Command {
    let Some((first, rest)) = wrapper.split_first() else { return dir.command(program) };
    let mut command = dir.command(first);
    command.args(rest).arg(program);
    command
}

/// Starts the fixture by way of `wrapper`, and waits until it is ready.
#[track_caller]
fn start_in(dir: TestDir, wrapper: &[&str], flags: &[&str]) -> Pool {
    let mut command = wrapped(&dir, wrapper, executable(FIXTURE));
    Pool::spawn(dir, command.args(PATH_FLAGS).args(flags)).ready()
}

/// Starts the fixture with no manager, and waits until it responds.
#[track_caller]
fn start_single_process(dir: TestDir, wrapper: &[&str], flags: &[&str]) -> Pool {
    let mut command = wrapped(&dir, wrapper, executable(FIXTURE));
    let pool = Pool::spawn(dir, command.args(SINGLE_PROCESS).args(flags));
    wait_until("the pid file", || pool.path("app.pid").exists());
    pool.get("pid");
    pool
}

/// Kills the template of `generation`, and waits until only workers of the next one are left.
#[track_caller]
fn lose_template(pool: &Pool, generation: u32) {
    let template = wait_for("one template", || <[u32; 1]>::try_from(pool.titled(": template")).ok());
    let old = pool.workers();
    processes::send(template[0], Signal::SIGKILL);
    // The manager may find its channel closed before it learns of the kill.
    pool.wait_for_log(&format!("the template of generation {generation} "));
    wait_until("the old workers to exit", || !old.iter().any(|&pid| processes::is_alive(pid)));
}

/// The status of `/ready` on the socket `status.sock`.
#[track_caller]
fn readiness(dir: &TestDir) -> u16 {
    let request = Request::get("").param("REQUEST_URI", "/ready");
    Client::unix(dir.path("status.sock")).unwrap().ask(&request).unwrap().status()
}

/// A child that is killed when this is dropped.
struct Helper(Child);

impl Drop for Helper {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
