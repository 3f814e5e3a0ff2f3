//! `--chdir`, `--chroot`, `--umask` and `--open-files`.

use std::fs;
use std::os::unix::fs::chown;
use std::path::Path;
use std::process::Command;

use super::{FIXTURE, SINGLE_PROCESS, lose_template, start_in, start_single_process, wrapped};
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::Request;
use crate::support::{BINARY, executable, processes, wait_for, wait_until};

const SURROUNDINGS: [&str; 6] = ["--chdir", "site", "--umask", "027", "--open-files", "100"];
const JAILED: [&str; 6] = ["--chroot", "jail", "--chdir", "/site", "--user", "61009"];

fn dir() -> TestDir {
    let dir = TestDir::new();
    for directory in ["site", "jail/site"] {
        fs::create_dir_all(dir.path(directory)).unwrap();
    }
    dir.write("jail/site/page", "inside");
    dir
}

#[track_caller]
fn assert_surroundings(pool: &Pool) {
    let directory = fs::canonicalize(pool.path("site")).unwrap();
    // A keep-alive connection needs a descriptor for its duplicate, within the limit.
    let mut client = pool.connect();
    let found = ["directory", "umask", "open-files"]
        .map(|it| client.ask(&Request::get(it).keep_alive()).unwrap().text());
    assert_eq!(found, [directory.to_str().unwrap(), "027", "100"]);
}

#[track_caller]
fn assert_jailed(pool: &Pool) {
    let found =
        ["directory", "read=page", "read=/etc/passwd", "read=../../log"].map(|it| pool.get(it).text());
    assert_eq!(found, ["/site", "inside", "entity not found", "entity not found"]);
}

#[test]
fn the_directory_umask_and_open_files_limit_hold_in_every_generation() {
    let mut pool = start_in(dir(), &[], &[&["-n2"][..], &SURROUNDINGS].concat());
    assert_surroundings(&pool);
    pool.reload();
    assert_surroundings(&pool);
    assert_eq!(pool.warnings(), [""; 0]);
    pool.stop();
}

#[test]
fn the_directory_umask_and_open_files_limit_hold_with_no_manager() {
    let mut pool = start_single_process(dir(), &[], &SURROUNDINGS);
    assert_surroundings(&pool);
    pool.stop();
}

/// Starts a command with a soft limit of 1024 open files, two signals ignored and one blocked.
const STARTER: [&str; 5] =
    ["prlimit", "--nofile=1024:4096", "env", "--ignore-signal=HUP,USR1", "--block-signal=WINCH"];

/// The limits, umask, signal state and working directory of a process.
fn attributes(pid: u32) -> Vec<String> {
    let read = |name| fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap();
    let keys = ["Max", "Umask", "SigBlk", "SigIgn", "SigCgt"];
    let text = read("limits") + &read("status");
    let lines = text.lines().filter(|line| keys.iter().any(|key| line.starts_with(key)));
    let directory = fs::read_link(format!("/proc/{pid}/cwd")).unwrap();
    lines.map(String::from).chain([directory.display().to_string()]).collect()
}

fn soft_open_files_limit(pid: u32) -> String {
    let line = attributes(pid).into_iter().find(|line| line.starts_with("Max open files")).unwrap();
    line.split_whitespace().nth(3).unwrap().into()
}

#[test]
fn a_reload_changes_no_limit_or_signal_state_of_the_template_and_workers() {
    let mut pool = start_in(dir(), &STARTER, &["-n1", "--max-connections", "2000"]);
    let template = || wait_for("one template", || <[u32; 1]>::try_from(pool.titled(": template")).ok())[0];
    let first = attributes(template());
    assert_eq!(pool.get("open-files").text(), "3024");
    pool.reload();
    assert_eq!(attributes(template()), first);
    assert_eq!(pool.get("open-files").text(), "3024");
    pool.stop();
}

#[test]
fn a_reload_works_when_the_manager_has_more_descriptors_than_the_original_limit() {
    let mut pool = start_in(dir(), &["prlimit", "--nofile=64:"], &["-n1"]);
    let mut clients: Vec<_> = (0..100).map(|_| pool.connect()).collect();
    for client in &mut clients {
        client.ask(&Request::get("pid").keep_alive()).unwrap();
    }
    wait_until("the manager to hold them", || processes::descriptors(pool.pid()).len() > 100);
    pool.reload();
    assert!(clients.iter_mut().all(|client| client.ask(&Request::get("pid").keep_alive()).is_ok()));
    pool.stop();
}

#[test]
fn programs_get_the_original_open_files_limit_or_the_setting_in_every_generation() {
    let program = executable("fixture-programs");
    let program = program.to_str().unwrap();
    let task = "--task=1s ulimit -n >new; mv new limit";
    for (setting, limit) in [(&[][..], "1024"), (&["--open-files=2000"], "2000")] {
        for mode in [&["run", program][..], &["run", "--direct", program], &["cgi", "./script"]] {
            let dir = dir();
            dir.script("script", "#!/bin/sh\nprintf 'A: b\\n\\n%s' $(ulimit -n)\n");
            let mut command = wrapped(&dir, &STARTER, BINARY);
            let (program, mode) = mode.split_last().unwrap();
            command.args(mode).args(PATH_FLAGS).args(setting).args(["-n1", task, "--", program]);
            let mut pool = Pool::spawn(dir, &mut command).ready();
            for generation in [1, 2] {
                if generation == 2 {
                    pool.reload();
                    wait_until("the old generation to exit", || pool.titled(": template").len() == 1);
                    fs::remove_file(pool.path("limit")).unwrap();
                }
                let reply = pool.get("pid");
                let found =
                    if mode == ["cgi"] { reply.text() } else { soft_open_files_limit(reply.number()) };
                assert_eq!(found, limit, "{mode:?} in generation {generation}");
                pool.wait_for_file("limit");
                assert_eq!(pool.read("limit").trim(), limit, "the task in generation {generation}");
            }
            pool.stop();
        }
    }
}

#[test]
fn a_script_gets_the_original_open_files_limit_with_no_manager() {
    let dir = dir();
    dir.script("script", "#!/bin/sh\nprintf 'A: b\\n\\n%s' $(ulimit -n)\n");
    let mut command = wrapped(&dir, &STARTER, BINARY);
    let mut pool = Pool::spawn(dir, command.arg("cgi").args(SINGLE_PROCESS).args(["--", "./script"]));
    pool.wait_for_file("app.pid");
    assert_eq!(pool.get("").text(), "1024");
    pool.stop();
}

#[test]
fn a_directory_root_or_limit_that_cannot_be_had_is_fatal() {
    for (flags, reason) in [
        (["--chdir", "missing"], "cannot change to the directory missing"),
        (["--chroot", "missing"], "cannot chroot to missing"),
        (["--open-files", "4000000000"], "cannot set the open-files limit to 4000000000"),
    ] {
        for places in [PATH_FLAGS, SINGLE_PROCESS] {
            let dir = TestDir::new();
            let mut command = dir.command(executable(FIXTURE));
            let mut pool = Pool::spawn(dir, command.args(places).args(flags));
            assert_eq!(pool.wait_for_exit().code(), Some(1));
            assert!(pool.log().contains(reason) && !pool.path("app.sock").exists());
        }
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn an_application_sees_only_its_chroot_in_every_generation() {
    let mut pool = start_in(dir(), &[], &[&["-n2"][..], &JAILED].concat());
    assert_jailed(&pool);
    pool.reload();
    assert_jailed(&pool);
    lose_template(&pool, 2);
    assert_jailed(&pool);
    pool.stop();
}

#[test]
#[ignore = "needs root; run tests/run"]
fn an_application_with_no_manager_sees_only_its_chroot() {
    assert_jailed(&start_single_process(dir(), &[], &JAILED));
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_program_is_found_and_run_inside_the_chroot() {
    let dir = dir();
    dir.install(&executable(FIXTURE), "jail/app");
    let libraries = Command::new("ldd").arg(executable(FIXTURE)).output().unwrap().stdout;
    for library in String::from_utf8(libraries).unwrap().split_whitespace().filter(|it| it.starts_with('/')) {
        let copy = format!("jail{library}");
        fs::create_dir_all(dir.path(&copy).parent().unwrap()).unwrap();
        dir.install(Path::new(library), &copy);
    }
    fs::create_dir(dir.path("jail/tmp")).unwrap();
    chown(dir.path("jail/tmp"), Some(61009), None).unwrap();
    // The fixture opens it, to put in the place of its listener.
    fs::create_dir(dir.path("jail/dev")).unwrap();
    chown(dir.write("jail/dev/null", ""), Some(61009), None).unwrap();

    let mut command = dir.command(BINARY);
    command.arg("run").args(PATH_FLAGS).args(JAILED).args(["-n2", "--", "/app", "-n0"]);
    let mut pool = Pool::spawn(dir, &mut command).ready();
    assert_jailed(&pool);
    pool.reload();
    assert_jailed(&pool);
    pool.stop();
    assert_eq!(fs::read_dir(pool.path("jail/tmp")).unwrap().count(), 0);
}
