//! Real libraries, with their own ways of starting and stopping.

use std::os::unix::fs::symlink;

use super::*;
use crate::support::checkout;

fn app(name: &str, arguments: &str) -> Pool {
    let dir = TestDir::new();
    dir.install(&checkout().join("tests/apps").join(name), name);
    let path = format!("PYTHONPATH={}", checkout().join("target/python").display());
    spawn(dir, "run", &[&["--env", &path], &arguments.split(' ').collect::<Vec<_>>()[..]].concat())
}

#[test]
#[ignore = "needs flup; run tests/run"]
fn flup_runs_its_clean_up_and_prints_no_traceback() {
    for mode in ["threads", "fork"] {
        let mut pool = app("probe.py", &format!("-- /usr/bin/python3 probe.py {mode}")).ready();
        assert_eq!(pool.get("").status(), 200);
        pool.stop();
        assert!(pool.path("cleaned-up").exists(), "{mode}");
        assert_eq!([pool.lines_with("Traceback"), pool.lines_with("killing")].concat(), [""; 0]);
    }
}

#[test]
fn a_program_with_a_manager_of_its_own_is_signalled_through_that_alone() {
    let dir = TestDir::new();
    dir.script("child", "#!/bin/sh\ntrap 'echo TERM >> journal' TERM\ntouch trapped\nwhile [ -e running ]; do sleep 0.02; done\n");
    dir.write("running", "");
    let manager = "exec 3<&0; ./child <&3 & child=$!\nFIXTURE <&3 & server=$!\ntrap 'rm running; kill $server; wait; exit' TERM\nwait";
    dir.script("app", &format!("#!/bin/sh\n{}\n", manager.replace("FIXTURE", &fixture())));
    let mut pool = spawn(dir, "run", &["--", "./app"]).ready();
    pool.wait_for_file("trapped");
    pool.stop();
    assert!(!pool.path("running").exists() && !journal(&pool).contains(&"TERM".into()));
}

#[test]
#[ignore = "needs Plack; run tests/run"]
fn the_memory_of_a_programs_children_counts() {
    let dir = TestDir::new();
    dir.write("app.psgi", "my $held; sub { $held = 'x' x (0 + $_[0]{QUERY_STRING}); [200, [], [$$]] };");
    let mut pool =
        spawn(dir, "run", &["--max-memory", "150M", "--", "plackup", "-s", "FCGI", "-E", "deployment"])
            .ready();
    let server = pool.get("50000000").number();
    wait_until("the figure", || pool.status()["workers"][0]["memory_bytes"].as_u64() > Some(50_000_000));
    pool.get("200000000");
    processes::wait_for_end(server);
    pool.wait_for_log("max-memory");
    pool.stop();
}

#[test]
#[ignore = "needs php-cgi; run tests/run"]
fn a_ready_path_is_found_in_the_document_root_and_sent_with_its_host() {
    let start = |path: &str| {
        let dir = TestDir::new();
        std::fs::create_dir(dir.path("www")).unwrap();
        dir.write("www/ping.php", "<?php if ($_SERVER['HTTP_HOST'] != 'shop.example:8443' || !$_SERVER['HTTPS']) http_response_code(400);");
        spawn(dir, "run", &["--document-root", "www", "--ready-path", path, "--", "php-cgi"])
    };
    start("https://shop.example:8443/ping.php").ready().stop();
    assert!(failure(start("/ping.php"), 1).contains("status 400"));
    let log = failure(start("/pong.php"), 1);
    assert!(log.contains("status 404") && log.contains("/www/pong.php"), "{log}");
}

#[test]
fn a_slow_start_draws_no_advice_and_php_fpm_is_sent_to_its_own_command() {
    let dir = TestDir::new();
    dir.script("app", &format!("#!/bin/sh\nwhile [ ! -e gate ]; do sleep 0.05; done\nexec {}\n", fixture()));
    let pool = spawn(dir, "run", &["--", "./app"]);
    pool.wait_for_log("still waiting for app");
    pool.write("gate", "");
    let mut pool = pool.ready();
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
    assert!(failure(spawn(TestDir::new(), "run", &["--", "php-fpm8.2", "-F"]), 2).contains("`fcgi-pm php`"));
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn php_fpm_behind_a_wrapper_draws_the_same_advice() {
    let dir = TestDir::new();
    dir.write(
        "fpm.conf",
        "[global]\nerror_log = log\n[www]\nlisten = own.sock\npm = static\npm.max_children = 1",
    );
    dir.script("app", "#!/bin/sh\nexec $(ls /usr/sbin/php-fpm* | head -n 1) -F -R -p . -y fpm.conf\n");
    let mut pool = spawn(dir, "run", &["--", "./app"]);
    pool.wait_for_log("use `fcgi-pm php`");
    pool.stop();
}

#[test]
fn variables_that_are_meant_for_the_pool_are_withheld() {
    let dir = TestDir::new();
    dir.script("app", &format!("#!/bin/sh\nenv > environment\nexec {}\n", fixture()));
    let mut command = dir.command(BINARY);
    command
        .env("FCGI_WEB_SERVER_ADDRS", "10.0.0.1")
        .env("FCGI_PM_CONCURRENCY", "9")
        .arg("run")
        .args(PATH_FLAGS)
        .args(["-n1", "./app"]);
    let mut pool = Pool::spawn(dir, &mut command).ready();
    assert!(!pool.read("environment").contains("FCGI_"));
    pool.stop();
}

#[test]
fn under_the_spawn_fcgi_link_a_program_that_exits_comes_back_as_the_new_file() {
    let dir = TestDir::new();
    symlink(BINARY, dir.path("spawn-fcgi")).unwrap();
    let deploy = |dir: &TestDir, version| {
        dir.script("app", &format!("#!/bin/sh\nexec {} one-shot {version}\n", fixture()))
    };
    deploy(&dir, "old");
    let mut command = dir.command("./spawn-fcgi");
    let mut pool =
        Pool::spawn(dir, command.args(["-n", "-s", "app.sock", "--", "./app"]).env("RUST_LOG", "info"))
            .ready();
    assert_eq!(pool.get("version").text(), "old");
    deploy(&pool, "new");
    wait_until("the new file to run", || pool.get("version").text() == "new");
    pool.stop();
}
