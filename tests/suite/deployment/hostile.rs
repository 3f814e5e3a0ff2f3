//! A worker that scribbles over the scoreboard, or abuses its channel.

use std::time::Duration;
use std::{fs, thread};

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP, SIGTERM};

use super::{FIXTURE, Helper, readiness};
use crate::support::pool::Pool;
use crate::support::wire::Request;
use crate::support::{processes, wait_until};

/// A pool that reads all that there is on its scoreboard, and a process that is none of its business.
struct Scenario {
    pool: Pool,
    bystander: Helper,
}

impl Scenario {
    fn new(more: &[&str]) -> Self {
        let flags = ["-n2", "--max-processes=3", "--request-timeout=1h", "--slow-after=1h"];
        let pool = Pool::start(FIXTURE, &[&flags[..], &["--status-listen=status.sock"], more].concat());
        let bystander = Helper(pool.command("sleep").arg("600").env_remove("TEST_DIR").spawn().unwrap());
        Self { pool, bystander }
    }

    /// Has a worker misbehave. It may exit before it responds.
    fn provoke(&self, query: &str) {
        let _ = self.pool.connect().ask(&Request::get(query));
    }

    /// Checks that the pool serves, keeps connections, comes to rest, reloads and stops.
    #[track_caller]
    fn assert_recovery(mut self) {
        let pool = &mut self.pool;
        assert!(pool.control(&["status"]).status.success());
        wait_until("a connection to be parked", || {
            let mut client = pool.connect();
            (0..5).all(|_| client.ask(&Request::get("pid").keep_alive()).is_ok())
        });
        wait_until("the pool to be ready", || readiness(pool) == 200);
        wait_until("the manager to rest", || {
            let work = || ([14, 15].map(|field| processes::stat(pool.pid(), field)), pool.workers());
            let before = work();
            thread::sleep(Duration::from_millis(300));
            work() == before
        });
        pool.reload();
        pool.get("pid").number();
        pool.stop();
        assert_eq!(pool.lines_with("panicked"), [""; 0]);
        // Any signal that the manager sends would have ended it.
        assert_eq!(self.bystander.0.try_wait().unwrap(), None);
    }
}

fn survives_corruption(pattern: impl Fn(&Scenario) -> String) {
    let scenario = Scenario::new(&[]);
    let mut parked = scenario.pool.connect();
    parked.ask(&Request::get("pid").keep_alive()).unwrap();
    scenario.provoke(&format!("scribble={}", pattern(&scenario)));
    scenario.assert_recovery();
}

#[test]
fn a_scoreboard_of_random_words_is_survived() {
    survives_corruption(|_| "random".into());
}

#[test]
fn a_scoreboard_of_ones_is_survived() {
    survives_corruption(|_| u64::MAX.to_string());
}

#[test]
fn a_scoreboard_of_zeros_is_survived() {
    survives_corruption(|_| "0".into());
}

#[test]
fn a_scoreboard_full_of_a_strangers_pid_does_the_stranger_no_harm() {
    survives_corruption(|scenario| scenario.bystander.0.id().to_string());
}

#[test]
fn a_wiped_slot_does_not_pass_for_the_connection_that_it_held() {
    let mut pool = Pool::start(FIXTURE, &["-n2", "--max-connections=1"]);
    let [first, second] = pool.workers()[..] else { panic!("there are not two workers") };
    let leave_it_to = |worker, other| {
        let wait_for_state =
            |state| wait_until(state, || processes::stat(other, 3).as_deref() == Some(state));
        wait_for_state("S");
        processes::send(other, SIGSTOP);
        wait_for_state("T");
        processes::send(worker, SIGCONT);
    };
    let kept = Request::get("pid").keep_alive();

    leave_it_to(first, second);
    let mut old = pool.connect();
    assert_eq!(old.ask(&kept).unwrap().number(), first);
    // With the header spared, the manager has no cause to check the slots.
    pool.get("wipe-from=4096");

    leave_it_to(second, first);
    let mut new = pool.connect();
    assert_eq!(new.ask(&kept).unwrap().number(), second);
    leave_it_to(first, second);
    assert_eq!(new.ask(&kept).unwrap().number(), first);
    old.expect_close();
    processes::send(second, SIGCONT);
    pool.stop();
}

#[test]
fn a_pool_stops_straight_after_corruption() {
    for pattern in ["random", "0", &u64::MAX.to_string()] {
        let mut scenario = Scenario::new(&[]);
        scenario.provoke(&format!("scribble={pattern}"));
        scenario.pool.stop();
    }
}

#[test]
fn a_worker_that_sends_junk_is_killed_and_replaced() {
    let scenario = Scenario::new(&[]);
    scenario.provoke("junk");
    scenario.pool.wait_for_log("it sent a malformed message to the manager");
    scenario.assert_recovery();
}

#[test]
fn lies_get_no_stranger_signalled_and_leave_no_descriptor_behind() {
    let scenario = Scenario::new(&[]);
    let nulls = || processes::descriptors(scenario.pool.pid()).iter().filter(|it| *it == "/dev/null").count();
    let before = nulls();
    assert!(scenario.pool.get(&format!("lies={}", scenario.bystander.0.id())).number() > 80);
    // The last but one of the lies.
    scenario.pool.wait_for_log("the connection limit is reached");
    assert_eq!(nulls(), before);
    scenario.assert_recovery();
}

#[test]
fn the_manager_does_its_work_during_a_flood() {
    let scenario = Scenario::new(&[]);
    let flood = scenario.pool.write("flood", "");
    let mut client = scenario.pool.connect();
    client.send(&Request::get("flood").bytes());
    scenario.pool.wait_for_log("flooding");
    scenario.pool.reload();
    scenario.pool.get("pid").number();
    fs::remove_file(flood).unwrap();
    assert!(client.reply().unwrap().number() >= 400);
    scenario.assert_recovery();
}

#[test]
fn a_worker_that_floods_to_the_end_is_killed_at_the_die_timeout() {
    let mut scenario = Scenario::new(&["--die-timeout=500ms"]);
    scenario.pool.write("flood", "");
    let mut client = scenario.pool.connect();
    client.send(&Request::get("flood").bytes());
    scenario.pool.wait_for_log("flooding");
    scenario.pool.signal(SIGTERM);
    assert_eq!(scenario.pool.wait_for_exit().code(), Some(1));
    scenario.pool.wait_for_log("it did not exit within the die timeout");
    assert_eq!(scenario.pool.processes(), [0; 0]);
}
