//! Being PID 1, a cgroup's CPU limit, and `--stop-delay`.

use std::fs;
use std::path::{Path, PathBuf};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::{FIXTURE, lose_template, readiness, start_in};
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::{BINARY, executable, processes, wait_until};

const OWN_PROC: [&str; 4] = ["unshare", "--pid", "--fork", "--mount-proc"];

/// Zombies among them.
fn children(parent: u32) -> Vec<u32> {
    processes::all().into_iter().filter(|&pid| processes::parent(pid) == Some(parent)).collect()
}

fn is_a_good_init(wrapper: &[&str]) {
    let mut pool = start_in(TestDir::new(), wrapper, &["-n2"]);
    assert_eq!(pool.read("app.pid"), "1\n");
    // Without /proc there are no titles to go by.
    let manager = children(pool.pid())[0];
    let worker_count = || children(manager).into_iter().flat_map(children).collect::<Vec<_>>();
    let workers = worker_count();
    assert_eq!(workers.len(), 2);
    for _ in 0..20 {
        assert_eq!(pool.get("orphan").text(), "exit status: 0");
    }
    wait_until("the template to be the only child", || children(manager).len() == 1);
    assert_eq!((pool.warnings(), worker_count()), (Vec::new(), workers.clone()));

    processes::send(manager, Signal::SIGUSR2);
    wait_until("new workers", || !workers.iter().any(|&pid| processes::is_alive(pid)));
    pool.reload();
    pool.get("pid").number();
    assert_eq!(pool.warnings(), [""; 0]);
    processes::send(manager, Signal::SIGTERM);
    pool.expect_clean_exit();
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_pid_1_the_manager_reaps_orphans_quietly_reloads_and_stops() {
    is_a_good_init(&OWN_PROC);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn pid_1_needs_no_proc_of_its_own() {
    is_a_good_init(&OWN_PROC[..3]);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn pid_1_needs_no_proc_at_all() {
    is_a_good_init(
        &[&OWN_PROC[..], &["sh", "-c", r#"mount -t tmpfs none /proc && exec "$@""#, "sh"]].concat(),
    );
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_lost_template_is_not_replaced_by_the_stranger_that_has_its_pid_in_an_outer_proc() {
    // The template is pid 2 in the inner namespace, and an `unshare` is pid 2 in the outer one.
    let wrapper = [&OWN_PROC[..], &["unshare", "--fork"], &OWN_PROC[..3]].concat();
    let pool = start_in(TestDir::new(), &wrapper, &["-n1"]);
    lose_template(&pool, 1);
    pool.get("pid").number();
    assert_eq!(pool.lines_with("cannot replace the template"), [""; 0]);
}

/// A cgroup with a CPU limit, removed on drop.
struct Cgroup(PathBuf);

impl Cgroup {
    fn with_cpus(cpus: f64) -> Self {
        let (root, quota) = (Path::new("/sys/fs/cgroup"), (cpus * 100_000.0).to_string());
        let is_unified = root.join("cgroup.controllers").exists();
        let parent = if is_unified { root.into() } else { root.join("cpu") };
        let group = Self(parent.join(format!("fcgi-pm-test-{}", std::process::id())));
        fs::create_dir(&group.0).expect("cannot make a cgroup");
        fs::write(group.0.join(if is_unified { "cpu.max" } else { "cpu.cfs_quota_us" }), quota).unwrap();
        group
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

#[test]
#[ignore = "needs root and a writable /sys/fs/cgroup; run tests/run"]
fn the_default_number_of_workers_follows_the_cpu_limit() {
    let all = std::thread::available_parallelism().unwrap().get();
    for (cpus, workers) in [(0.5, 1), (1.0, 1), (2.0, all.min(2))] {
        let group = Cgroup::with_cpus(cpus);
        let join = ["sh", "-c", r#"echo $$ > "$0"/cgroup.procs && exec "$@""#, group.0.to_str().unwrap()];
        let mut pool = start_in(TestDir::new(), &join, &[]);
        assert_eq!(pool.workers().len(), workers, "with {cpus} CPUs");
        pool.stop();
    }
}

/// Checks that a pool with an hour's stop delay fails `/ready` and serves on.
#[track_caller]
fn serves_through_the_delay(command: &[&str], program: &[&str], stop: fn(&Pool)) {
    let dir = TestDir::new();
    let mut start = dir.command(command[0]);
    start.args(&command[1..]).args(PATH_FLAGS).args([
        "-n2",
        "--stop-delay=1h",
        "--status-listen=status.sock",
    ]);
    let pool = Pool::spawn(dir, start.args(program)).ready();
    assert_eq!(readiness(&pool), 200);
    stop(&pool);
    pool.wait_for_log("stopping in 1h");
    wait_until("/ready to fail", || readiness(&pool) == 503);
    for _ in 0..50 {
        pool.get("pid").number();
    }
    assert_eq!(readiness(&pool), 503, "{command:?}");
    // What a program prints is logged as a warning too.
    assert!(!pool.warnings().iter().any(|line| line.contains("manager[")), "{command:?}");
}

#[test]
fn during_the_stop_delay_ready_fails_and_requests_are_served() {
    serves_through_the_delay(&[executable(FIXTURE).to_str().unwrap()], &[], |pool| {
        pool.signal(Signal::SIGTERM)
    });
}

#[test]
fn the_stop_delay_holds_when_term_goes_to_the_whole_group() {
    let fixture = executable(FIXTURE);
    let fixture = fixture.to_str().unwrap();
    let stop = |pool: &Pool| killpg(Pid::from_raw(pool.pid().cast_signed()), Signal::SIGTERM).unwrap();
    serves_through_the_delay(&[fixture], &[], stop);
    serves_through_the_delay(&[fixture, "--threads=2"], &[], stop);
    serves_through_the_delay(&[BINARY, "run"], &["--", fixture, "-n0"], stop);
    serves_through_the_delay(&[BINARY, "run", "--direct"], &["--", fixture, "-n0"], stop);
}

#[test]
fn the_stop_comes_when_the_delay_is_over() {
    let mut pool = Pool::start(FIXTURE, &["-n2", "--stop-delay=500ms"]);
    let asked = std::time::Instant::now();
    killpg(Pid::from_raw(pool.pid().cast_signed()), Signal::SIGTERM).unwrap();
    pool.expect_clean_exit();
    assert!(asked.elapsed().as_millis() >= 500);
}
