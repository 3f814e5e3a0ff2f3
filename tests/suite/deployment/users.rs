//! `--user` and `--group`.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::signal::Signal;

use super::{FIXTURE, SINGLE_PROCESS, lose_template, readiness, start_in, start_single_process, wrapped};
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::{BINARY, executable, wait_for, wait_until};

/// Runs a command with the test directory's user database, as a root that has groups to lose.
const ACCOUNTS: [&str; 6] = [
    "unshare",
    "--mount",
    "sh",
    "-c",
    r#"mount --bind passwd /etc/passwd && mount --bind group /etc/group && exec setpriv --groups 0,4,61004 "$@""#,
    "sh",
];
/// The three user ids, the three group ids and the groups of `app`.
const APP: &str = "61000 61000 61000, 61001 61001 61001, 61001 61002 61003";

fn dir() -> TestDir {
    let dir = TestDir::new();
    dir.write("passwd", "root:x:0:0::/root:/bin/sh\napp:x:61000:61001::/home/app:/bin/false\n");
    dir.write("group", "root:x:0:\napp:x:61001:\nmedia:x:61002:app\ncache:x:61003:x,app\nweb:x:61004:x\n");
    dir
}

/// What the kernel says of a process, in the form of [`APP`]. It must have no capability.
fn identity(pid: u32) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let field = |name: &str, most| {
        let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        line.split_whitespace().take(most).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(field("CapPrm:", 1), "0000000000000000");
    Some([field("Uid:", 3), field("Gid:", 3), field("Groups:", 100)].join(", "))
}

#[track_caller]
fn assert_all_but_the_manager_are_app(pool: &Pool, least: usize) {
    let others = pool.processes().into_iter().filter(|&pid| pid != pool.pid());
    let identities: Vec<_> = others.filter_map(identity).collect();
    assert!(identities.len() >= least && identities.iter().all(|it| it == APP), "{identities:?}");
}

fn owner(dir: &TestDir, name: &str) -> (u32, u32, u32) {
    let found = fs::metadata(dir.path(name)).unwrap();
    (found.uid(), found.gid(), found.mode() & 0o777)
}

#[test]
#[ignore = "needs root; run tests/run"]
fn everything_but_the_manager_is_exactly_the_user_in_every_generation() {
    let dir = dir();
    dir.write("periodic", "");
    let task = "100ms echo shell: $(id -u) $(id -G) $HOME";
    let flags = ["-n2", "--user", "app", "--status-listen", "status.sock", "--task", task];
    let mut pool = start_in(dir, &ACCOUNTS, &flags);
    for generation in 1..=3 {
        let periodic = pool.wait_for_log(&format!("periodic {generation}: "));
        assert!(periodic.contains(APP), "{periodic}");
        assert_eq!([pool.get("identity").text(), pool.get("preload").text()], [APP; 2]);
        assert_eq!(readiness(&pool), 200);
        // The template, two workers and the status task.
        assert_all_but_the_manager_are_app(&pool, 4);
        match generation {
            1 => pool.reload(),
            2 => lose_template(&pool, 2),
            _ => {}
        }
    }
    // The manager's lines about the task quote its command.
    let printed = || pool.lines_with("shell: ").into_iter().filter(|line| !line.contains("echo"));
    wait_until("a run of the task", || printed().next().is_some());
    assert!(printed().all(|it| it.contains("61000 61001 61002 61003 /home/app")));
    assert_eq!(pool.lines_with("as root"), [""; 0]);
    pool.stop();
}

#[test]
#[ignore = "needs root; run tests/run"]
fn programs_and_scripts_are_exactly_the_user() {
    for (flags, program) in [(&["run"][..], "./app"), (&["run", "--direct"], "./app"), (&["cgi"], "./script")]
    {
        let dir = dir();
        dir.install(&executable(FIXTURE), "app");
        let line = "$(id -ru) $(id -u) $(id -u), $(id -rg) $(id -g) $(id -g), $(id -G)";
        dir.script("script", &format!("#!/bin/sh\nprintf 'Content-Type: text/plain\\n\\n%s' \"{line}\"\n"));
        let mut command = wrapped(&dir, &ACCOUNTS, BINARY);
        command.args(flags).args(PATH_FLAGS).args(["-n1", "--user", "app", "--", program, "-n0"]);
        let mut pool = Pool::spawn(dir, &mut command).ready();
        assert_eq!(pool.get("identity").text(), APP, "{flags:?}");
        pool.reload();
        assert_eq!(pool.get("identity").text(), APP, "{flags:?}");
        assert_all_but_the_manager_are_app(&pool, 2);
        pool.stop();
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_group_replaces_the_primary_one_and_a_bare_number_keeps_nothing_of_roots() {
    for (flags, expected, home) in [
        (
            &["--user", "app", "--group", "web"][..],
            "61000 61000 61000, 61004 61004 61004, 61002 61003 61004",
            "/home/app",
        ),
        (&["--user", "61009"], "61009 61009 61009, 61009 61009 61009, 61009", "/"),
    ] {
        let mut pool = start_in(dir(), &ACCOUNTS, &[&["-n1"], flags].concat());
        assert_eq!([pool.get("identity").text(), pool.get("variable=HOME").text()], [expected, home]);
        pool.stop();
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn files_are_opened_as_root_and_sockets_are_given_to_the_user() {
    let dir = dir();
    let mut command = wrapped(&dir, &ACCOUNTS, executable(FIXTURE));
    command.args(PATH_FLAGS).args([
        "-n1",
        "--user",
        "app",
        "--log-file",
        "app.log",
        "--access-log",
        "access.log",
    ]);
    let mut pool = Pool::spawn(dir, &mut command);
    wait_until("the pool to be ready", || pool.read("app.log").contains("ready: serving"));
    assert_eq!(owner(&pool, "app.sock"), (61000, 61001, 0o660));
    assert_eq!(owner(&pool, "control.sock"), (0, 0, 0o600));
    assert_eq!(owner(&pool, "app.pid"), (0, 0, 0o644));
    assert_eq!([owner(&pool, "app.log").0, owner(&pool, "access.log").0], [0, 0]);
    assert_eq!(pool.get("read=app.log").text(), "permission denied");
    wait_until("the access log", || pool.read("access.log").contains("read=app.log"));
    pool.stop();
}

#[test]
#[ignore = "needs root; run tests/run"]
fn with_no_manager_the_only_process_becomes_the_user() {
    let mut pool = start_single_process(dir(), &ACCOUNTS, &["--user", "app"]);
    assert_eq!([pool.get("identity").text(), pool.get("preload").text()], [APP; 2]);
    assert_eq!([pool.get("variable=HOME").text(), pool.get("variable=USER").text()], ["/home/app", "app"]);
    for thread in fs::read_dir(format!("/proc/{}/task", pool.pid())).unwrap() {
        assert_eq!(identity(thread.unwrap().file_name().to_str().unwrap().parse().unwrap()).unwrap(), APP);
    }
    assert_eq!((owner(&pool, "app.sock"), owner(&pool, "app.pid").0), ((61000, 61001, 0o660), 0));
    pool.signal(Signal::SIGTERM);
    assert!(pool.wait_for_exit().success());
    assert_eq!(pool.read("app.pid"), "", "a pid file that the user cannot remove names nobody");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn with_no_manager_a_change_of_user_does_not_untie_the_pool_from_its_parent() {
    let parent = ["sh", "-c", r#""$@" & wait"#, "sh"];
    let pool = start_single_process(TestDir::new(), &parent, &["--user", "61009", "--exit-with-parent"]);
    pool.signal(Signal::SIGKILL);
    pool.wait_for_log("stopping: the parent process exited");
    wait_until("the pool to end", || pool.processes().is_empty());
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_failed_drop_is_fatal() {
    for (wrapper, reason) in [
        (["setpriv", "--bounding-set", "-setuid"], "lacks CAP_SETUID"),
        (["setpriv", "--bounding-set", "-setgid"], "lacks CAP_SETGID"),
        (["setpriv", "--securebits", "+no_setuid_fixup"], "could become root again"),
    ] {
        for places in [PATH_FLAGS, SINGLE_PROCESS] {
            let dir = TestDir::new();
            let mut command = wrapped(&dir, &wrapper, executable(FIXTURE));
            let mut pool = Pool::spawn(dir, command.args(places).args(["--user", "61009"]));
            assert_eq!(pool.wait_for_exit().code(), Some(1));
            assert!(pool.log().contains(reason) && !pool.log().contains("ready: "));
        }
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn workers_left_as_root_get_a_warning_also_after_a_reload() {
    let pools =
        [Pool::start(FIXTURE, &["-n1", "--group", "61009"]), start_single_process(TestDir::new(), &[], &[])];
    assert_eq!(pools.map(|pool| pool.lines_with("workers run as root").len()), [1, 1]);

    let dir = TestDir::new();
    dir.write("app.toml", "user = '61009'");
    let mut pool = start_in(dir, &[], &["-n1", "--config", "app.toml"]);
    assert_eq!(pool.lines_with("as root"), [""; 0]);
    pool.write("app.toml", "");
    pool.reload();
    pool.wait_for_log("workers run as root");
    pool.wait_for_log("a change of socket-owner needs a restart");
    pool.stop();
}

#[test]
#[ignore = "needs root; run tests/run"]
fn an_open_address_gets_a_warning_unless_peers_are_limited() {
    for (flags, count) in [
        (&["-n1", "--listen", "0.0.0.0:0"][..], 1),
        (&["-n0", "--listen", "0.0.0.0:0"], 1),
        (&["-n1", "--listen", "0.0.0.0:0", "--allow", "10.0.0.0/8"], 0),
        (&["-n1", "--listen", "127.0.0.1:0"], 0),
    ] {
        let dir = TestDir::new();
        let alone = ["unshare", "--net", "sh", "-c", r#"ip link set lo up && exec "$@""#, "sh"];
        let mut command = wrapped(&dir, &alone, executable(FIXTURE));
        let mut pool = Pool::spawn(dir, command.args(flags));
        // It is the last of the warnings at a start.
        wait_for("the start", || pool.lines_with("workers run as root").pop());
        assert_eq!(pool.lines_with("FastCGI has no authentication").len(), count, "{flags:?}");
        pool.stop();
    }
}
