//! Work that a request has started in the background.

use std::os::unix::fs::symlink;

use super::*;
use crate::support::printed;

/// It waits for the file `gate`, prints, and leaves the file `done` if that has not killed it.
const JOB: &str =
    "#!/bin/sh\nwhile [ ! -e gate ]; do sleep 0.02; done\necho job output >&2 && echo more && touch done\n";

fn php(command: &str, arguments: &[&str]) -> (Pool, Request) {
    let dir = TestDir::new();
    dir.script("job", JOB);
    let source = "<?php if (isset($_GET['start'])) echo exec('nohup ./job >/dev/null & echo $!'); else echo getmypid();
                  if (isset($_GET['hang'])) sleep(600);";
    let request = Request::get("").param("SCRIPT_FILENAME", text(&dir.write("a.php", source)));
    (spawn(dir, command, arguments).ready(), request)
}

fn ask(pool: &Pool, request: &Request, query: &str) -> u32 {
    pool.connect().ask(&request.clone().param("QUERY_STRING", query)).unwrap().number()
}

#[track_caller]
fn expect_the_job_to_finish(pool: &mut Pool) {
    pool.write("gate", "");
    pool.wait_for_file("done");
    pool.signal(nix::sys::signal::Signal::SIGTERM);
    assert!(pool.wait_for_exit().success());
    pool.wait_for_all_to_exit();
    assert_eq!(pool.lines_with("killing"), [""; 0]);
}

#[test]
#[ignore = "needs php-cgi and php-fpm; run tests/run"]
fn a_job_outlives_the_programs_exit_a_recycle_a_shrink_and_a_reload() {
    for (command, arguments, replace) in [
        ("run", "--env PHP_FCGI_MAX_REQUESTS=2 -- php-cgi", ""),
        ("run", "--max-requests 2 -- php-cgi", ""),
        ("run", "--max-processes 2 --idle-timeout 0 -- php-cgi", "scale 0"),
        ("run", "-- php-cgi", "reload"),
        ("run", "--direct -- php-cgi", "reload"),
        ("php", "--max-requests 2", ""),
        ("php", "--max-requests 0", "reload"),
    ] {
        let (mut pool, request) = php(command, &arguments.split(' ').collect::<Vec<_>>());
        let first = ask(&pool, &request, "");
        ask(&pool, &request, "start");
        if !replace.is_empty() {
            printed(pool.control(&replace.split(' ').collect::<Vec<_>>()));
        }
        processes::wait_for_end(first);
        expect_the_job_to_finish(&mut pool);
    }
}

#[test]
#[ignore = "needs php-cgi; run tests/run"]
fn a_timeout_kills_the_jobs_too_and_names_them() {
    let (mut pool, request) = php("run", &["--request-timeout", "2s", "--", "php-cgi"]);
    let job = ask(&pool, &request, "start");
    assert_eq!(pool.connect().ask(&request.param("QUERY_STRING", "hang")).unwrap().status(), 504);
    processes::wait_for_end(job);
    pool.wait_for_log(&format!("job[{job}]"));
    pool.stop();
}

#[test]
fn a_scripts_job_holds_up_no_response_and_outlives_its_worker_and_the_pool() {
    let dir = TestDir::new();
    dir.script("job", JOB);
    dir.script("start", "#!/bin/sh\n./job &\nprintf 'Status: 202\\n\\n'\n");
    let mut pool = spawn(dir, "cgi", &["--", "./start"]).ready();
    assert_eq!(pool.get("").status(), 202);
    pool.reload();
    pool.signal(nix::sys::signal::Signal::SIGTERM);
    assert!(pool.wait_for_exit().success());
    pool.write("gate", "");
    pool.wait_for_file("done");
    pool.wait_for_log("job output");
    pool.wait_for_all_to_exit();
}

#[test]
fn under_the_fcgiwrap_link_a_script_finishes_when_its_client_has_gone() {
    let dir = TestDir::new();
    symlink(BINARY, dir.path("fcgiwrap")).unwrap();
    // The silence is longer than the grace that a script gets by default.
    let script = dir.script("slow", "#!/bin/sh\necho >> journal; sleep 3; echo Status: 200; echo; head -c 300000 /dev/zero && touch done\n");
    let mut command = dir.command("./fcgiwrap");
    let mut pool = Pool::spawn(dir, command.args(["-s", "unix:app.sock"]).env("RUST_LOG", "info")).ready();
    let mut client = pool.connect();
    client.send(&Request::get("").param("SCRIPT_FILENAME", text(&script)).bytes());
    pool.wait_for_file("journal");
    drop(client);
    pool.wait_for_file("done");
    pool.stop();
}
