//! Each kind of program that can serve many requests at once, behind nginx and through the gateway.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use super::*;
use crate::support::front::curl;
use crate::support::noise;

/// `processes` is how many serve three requests at once.
fn serves_and_reloads(dir: TestDir, line: &str, processes: usize) {
    let line = line.replace("FLAGS", "-n 3 --listen http://127.0.0.1:0");
    let pool = spawn(dir, &line).ready();
    let front = nginx(&pool);
    let first = servers(&pool, 3, "gate");
    assert_eq!(first.len(), processes);

    let addresses = [front.address(), gateway(&pool)];
    let upload = format!("@{}", pool.write("upload", noise(300_000)).display());
    for address in addresses {
        let response = curl(
            &format!("http://{address}/index.php?upload"),
            &["--data-binary", &upload, "-H", "Content-Type: image/png"],
        );
        assert!(response.ok().body.ends_with(&noise(300_000)));
    }

    let (sent, is_done) = (AtomicUsize::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        let clients = addresses.repeat(2).into_iter().map(|address| {
            let (sent, is_done) = (&sent, &is_done);
            scope.spawn(move || {
                while !is_done.load(Relaxed) {
                    let url = format!("http://{address}/index.php?n={}", sent.fetch_add(1, Relaxed));
                    assert!(curl(&url, &["-d", "order"]).ok().text().ends_with(" order"));
                }
            })
        });
        let clients: Vec<_> = clients.collect();
        for round in 1..=3 {
            wait_until("more requests", || {
                sent.load(Relaxed) >= 15 * round || clients.iter().any(|it| it.is_finished())
            });
            if round < 3 && !pool.control(&["reload"]).status.success() {
                is_done.store(true, Relaxed);
                panic!("the reload failed");
            }
        }
        is_done.store(true, Relaxed);
    });
    let journal = pool.read("journal");
    let runs: Vec<_> = journal.lines().filter(|line| line.starts_with("n=")).collect();
    assert_eq!([runs.len(), BTreeSet::from_iter(runs).len()], [sent.into_inner(); 2]);
    first.into_iter().for_each(processes::wait_for_end);
    let pool = stop(pool);
    assert_eq!([pool.lines_with("killing"), pool.lines_with("Traceback")].concat(), [""; 0]);
}

#[test]
#[ignore = "needs nginx and php-fpm; run tests/run"]
fn php_fpm() {
    serves_and_reloads(dir_with("probe.php", "index.php"), "php FLAGS --document-root .", 3);
}

#[test]
#[ignore = "needs nginx and php-cgi; run tests/run"]
fn php_cgi_with_children() {
    let line = "run --shared FLAGS --document-root . --env PHP_FCGI_CHILDREN=3 --env PHP_FCGI_MAX_REQUESTS=7 -- php-cgi";
    serves_and_reloads(dir_with("probe.php", "index.php"), line, 3);
}

#[test]
#[ignore = "needs nginx and Plack; run tests/run"]
fn plackup_with_nproc() {
    let line = "run --shared FLAGS -- plackup -s FCGI -E deployment --nproc 3 app.psgi";
    serves_and_reloads(dir_with("probe.psgi", "app.psgi"), line, 3);
}

#[test]
#[ignore = "needs nginx and flup; run tests/run"]
fn flup_with_threads() {
    serves_and_reloads(
        dir_with("probe.py", "app.py"),
        "run --shared FLAGS -- /usr/bin/python3 app.py threads",
        1,
    );
}

#[test]
#[ignore = "needs nginx and flup; run tests/run"]
fn flup_with_processes() {
    serves_and_reloads(
        dir_with("probe.py", "app.py"),
        "run --shared FLAGS -- /usr/bin/python3 app.py fork",
        3,
    );
}

#[test]
#[ignore = "needs nginx and Go; run tests/run"]
fn go() {
    let dir = dir_with("probe.go", "app.go");
    let mut build = dir.command("go");
    build.args(["build", "-o", "app", "app.go"]).env("GOCACHE", checkout().join("target/go"));
    assert!(build.status().unwrap().success());
    serves_and_reloads(dir, "run --shared FLAGS -- ./app", 1);
}
