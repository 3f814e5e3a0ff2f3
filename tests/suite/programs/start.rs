//! What a program starts with, and what is said when it does not start.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;

use super::*;

fn start_failure(content: &str, flags: &[&str]) -> String {
    let dir = TestDir::new();
    dir.script("app", content);
    failure(spawn(dir, "run", &[flags, &["--", "./app"]].concat()), 1)
}

#[test]
fn a_missing_program_fails_the_start() {
    assert!(failure(spawn(TestDir::new(), "run", &["./app"]), 1).contains("cannot run ./app: not found"));
    assert!(failure(spawn(TestDir::new(), "run", &["no-such-app"]), 1).contains("not found in PATH"));
    assert!(start_failure("#!/no/such/shell\n", &[]).contains("its interpreter was not found"));
    assert!(failure(spawn(TestDir::new(), "run", &[]), 2).contains("invalid program: none is given"));
}

#[test]
fn a_program_that_is_not_executable_fails_the_start() {
    let dir = TestDir::new();
    dir.write("app", "#!/bin/sh\n");
    assert!(failure(spawn(dir, "run", &["./app"]), 1).contains("./app: it is not executable"));
    assert!(failure(spawn(TestDir::new(), "run", &["/"]), 1).contains("it is a directory"));
    assert!(start_failure("echo no shell runs this\n", &[]).contains("nor a #! script"));
}

#[test]
fn a_program_that_exits_fails_the_start_with_its_last_words() {
    let log = start_failure("#!/bin/sh\necho no database >&2; exit 3\n", &["-n", "3"]);
    assert!(log.contains("exited with status 3 without responding; its last output: no database"));
    assert!(start_failure("#!/bin/sh\n", &[]).contains("does not speak FastCGI: it exited with status 0"));
}

#[test]
fn a_program_that_never_accepts_fails_the_start() {
    let log = start_failure("#!/bin/sh\nwhile sleep 1; do :; done\n", &["--start-timeout", "5s"]);
    assert!(log.contains("does not speak FastCGI, or is slow to load"));
}

#[test]
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[ignore = "needs root, where the kernel restricts tracing, and perl; run tests/run"]
fn a_program_that_waits_for_something_else_fails_long_before_the_start_timeout() {
    for (command, reason) in [
        ("exec sleep 7200", "it sleeps for longer than the start timeout"),
        #[cfg(target_arch = "x86_64")]
        ("exec sleep infinity", "it sleeps for longer than the start timeout"),
        ("sleep 7200; true", "it sleeps for longer than the start timeout"),
        (
            "exec perl -MIO::Socket::UNIX -e 'IO::Socket::UNIX->new(Local => q(own), Listen => 1)->accept'",
            "it accepts on a socket of its own",
        ),
    ] {
        let log = start_failure(&format!("#!/bin/sh\n{command}\n"), &["--start-timeout", "1h"]);
        assert!(log.contains(&format!("does not speak FastCGI: {reason}")));
    }
}

#[test]
fn a_program_that_sleeps_before_it_accepts_is_waited_for() {
    let dir = TestDir::new();
    dir.script("app", &format!("#!/bin/sh\nsleep 7200 &\nsleep 2; exec {}\n", fixture()));
    spawn(dir, "run", &["./app"]).ready().stop();
}

#[test]
fn a_script_that_was_saved_on_windows_is_told_so() {
    assert!(start_failure("#!/bin/sh\r\n", &[]).contains("its #! line ends in CRLF"));
    assert!(start_failure("\u{feff}#!/bin/sh\n", &[]).contains("it starts with a byte-order mark"));
}

#[test]
fn a_program_that_talks_junk_fails_the_start() {
    assert!(failure(spawn_fixture(&[], &["junk"]), 1).contains("does not speak FastCGI: "));
}

#[test]
fn a_program_that_stays_silent_fails_the_start_without_a_start_timeout() {
    let log = failure(spawn_fixture(&["--start-timeout", "0"], &["no-values"]), 1);
    assert!(log.contains("does not speak FastCGI: it read the first record and sent nothing"));
}

#[test]
fn a_worker_is_ready_only_when_its_program_responds() {
    let pool = spawn_fixture(&[], &["slow-start"]);
    wait_for_journal(&pool, "loading");
    assert!(processes::title(pool.workers()[0]).ends_with("(starting)"));
    assert!(!pool.log().contains("ready: serving"));
    pool.write("open", "");
    let mut pool = pool.ready();
    assert_eq!(journal(&pool), ["loading"], "no request was made up");
    pool.stop();
}

#[test]
fn the_ready_path_is_a_real_request_that_must_succeed() {
    let mut pool = run_fixture(&["--ready-path", "/health?status=302"], &["no-values"]);
    assert_eq!(journal(&pool), ["status=302"]);
    pool.stop();
    let log = failure(spawn_fixture(&["--ready-path", "/health?status=503"], &[]), 1);
    assert!(log.contains("the ready-path got status 503"));
    assert!(failure(spawn_fixture(&["--ready-path", "health"], &[]), 2).contains("start with a slash"));
}

#[test]
fn the_environment_is_inherited_and_added_to_or_cleared() {
    let mut pool = run_fixture(&["--env", "A=1", "--env", "A=b=c"], &[]);
    let variables = pool.get("env").text();
    assert!(variables.lines().any(|line| line == "A=b=c") && variables.contains("TEST_DIR="));
    pool.stop();
    let mut pool = run_fixture(&["--clear-env", "--env", "A=1"], &[]);
    assert_eq!(pool.get("env").text(), "A=1\n");
    pool.stop();
}

#[test]
fn a_program_starts_with_no_signal_state_or_descriptor_of_ours() {
    let dir = TestDir::new();
    let report = "grep '^Sig[BI]' /proc/self/status >signals; ls /proc/self/fd >descriptors";
    dir.script("app", &format!("#!/bin/sh\n{report}; exec {}\n", fixture()));
    let mut shell = dir.command("sh");
    shell.args(["-c", "trap '' USR2 ALRM; exec \"$@\" 7</dev/null", "sh", BINARY, "run"]);
    let mut pool = Pool::spawn(dir, shell.args(PATH_FLAGS).args(["-n", "1", "./app"])).ready();
    assert_eq!(pool.read("signals"), "SigBlk:\t0000000000000000\nSigIgn:\t0000000000000000\n");
    assert_eq!(pool.read("descriptors"), "0\n1\n2\n3\n", "3 is the listing itself");
    let program = pool.get("pid").number();
    assert_eq!(processes::stat(program, 5), Some(program.to_string()), "it leads a process group");
    pool.stop();
}

#[test]
fn the_private_socket_has_no_name_that_anybody_could_connect_to() {
    let dir = TestDir::new();
    let temp = dir.path("tmp");
    fs::create_dir(&temp).unwrap();
    let mut command = dir.command(BINARY);
    command.env("TMPDIR", &temp).arg("run").args(PATH_FLAGS).args(["-n", "1", &fixture()]);
    let mut pool = Pool::spawn(dir, &mut command).ready();
    let listener = fs::read_link(format!("/proc/{}/fd/0", pool.get("pid").number())).unwrap();
    let inode = text(&listener).trim_matches(|it: char| !it.is_ascii_digit());
    let table = String::from_utf8_lossy(&fs::read("/proc/net/unix").unwrap()).into_owned();
    let row = table.lines().find(|row| row.split_whitespace().nth(6) == Some(inode)).unwrap();
    let name = row.split_whitespace().nth(7).unwrap();
    assert!(name.starts_with(text(&temp)), "{name}");
    assert!(Client::unix(name).is_err());
    assert_eq!(fs::read_dir(temp).unwrap().count(), 0);
    pool.stop();
}

#[test]
fn a_temp_directory_that_is_missing_does_not_stop_the_start() {
    let dir = TestDir::new();
    let mut command = dir.command(BINARY);
    command.env("TMPDIR", dir.path("missing")).arg("run").args(PATH_FLAGS).arg(fixture());
    let mut pool = Pool::spawn(dir, &mut command).ready();
    assert_eq!(pool.get("").text(), "hello\n");
    pool.stop();
}

#[test]
fn a_program_is_run_without_a_manager_too() {
    let dir = TestDir::new();
    let mut command = dir.command(BINARY);
    let mut pool = Pool::spawn(dir, command.args(["run", "--listen", "app.sock", "-n", "0", &fixture()]));
    wait_until("the socket", || Client::unix(pool.path("app.sock")).is_ok());
    assert_eq!(processes::parent(pool.get("pid").number()), Some(pool.pid()));
    pool.stop();
}

#[test]
fn with_a_fork_per_request_no_program_or_script_serves_twice() {
    let dir = TestDir::new();
    dir.script("script", "#!/bin/sh\nprintf 'Content-Type: text/plain\\n\\n%s\\n' $$\n");
    let scripts = spawn(dir, "cgi", &["--fork-per-request", "./script"]).ready();
    let [programs, threads] =
        ["1", "2"].map(|count| run_fixture(&["--fork-per-request", "--threads", count], &[]));
    for mut pool in [scripts, programs, threads] {
        let workers = pool.workers();
        let pids: BTreeSet<_> = (0..5).map(|_| pool.get("pid").number()).collect();
        assert_eq!((pids.len(), pool.workers()), (5, workers));
        pool.stop();
        assert_eq!(pool.warnings(), [""; 0]);
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_program_runs_as_another_user_and_in_a_chroot_without_proc() {
    for confinement in [&[][..], &["--chroot", "."]] {
        let dir = TestDir::new();
        dir.install(fixture().as_ref(), "app");
        let libraries = "ldd app | grep -o '/[^ ]*' | xargs cp --parents -t . && mkdir -m 1777 tmp";
        let prepare = format!("umask 022; {libraries} && install -m 666 /dev/null journal");
        assert!(dir.command("sh").args(["-c", &prepare]).status().unwrap().success());
        let arguments = [confinement, &["--user", "nobody", "./app", "short-lived"]].concat();
        let mut pool = spawn(dir, "run", &arguments).ready();
        let programs = [(); 4].map(|()| pool.get("pid").number());
        assert_ne!(programs[0], programs[3]);
        assert_ne!(fs::metadata(format!("/proc/{}", programs[3])).unwrap().uid(), 0);
        pool.stop();
        assert_eq!(fs::read_dir(pool.path("tmp")).unwrap().count(), 0);
    }
}

#[test]
fn one_place_for_two_jobs_is_refused() {
    for (flag, place, complaint) in [
        ("--status-listen", "./app.sock", "invalid status-listen: ./app.sock is given as listen too"),
        ("--status-listen", "control.sock", "is given as status-listen too"),
        ("--listen", "app.pid", "is given as listen too"),
    ] {
        assert!(failure(spawn_fixture(&[flag, place], &[]), 2).contains(complaint));
    }
}
