//! `fcgi-pm request` against the real PHP-FPM.

use std::fs;

use nix::sys::signal::Signal;

use super::expect;
use crate::support::pool::{Pool, Yard};

const SETTINGS: &str = "
[global]
error_log = log
[test]
listen = app.sock
pm = static
pm.max_children = 1
pm.status_path = /status
ping.path = /ping
";

const SCRIPT: &str = r#"<?php
error_log('a complaint');
echo $_GET['a'], $_POST['b'], $_COOKIE['c'], $_SERVER['PATH_INFO'] ?? '';
"#;

/// Its workers overwrite the mark by which a yard finds processes, so it must stop them itself.
struct Fpm(Pool);

impl Drop for Fpm {
    fn drop(&mut self) {
        self.0.signal(Signal::SIGTERM);
        let _ = self.0.manager.wait();
    }
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn php_fpm_runs_scripts_and_shows_its_ping_and_status_pages() {
    let mut programs = fs::read_dir("/usr/sbin").unwrap().map(|entry| entry.unwrap().path());
    let program = programs.find(|path| path.to_string_lossy().contains("php-fpm")).expect("no php-fpm");
    let yard = Yard::new();
    yard.write("index.php", SCRIPT);
    let mut command = yard.command(program);
    command.args(["-n", "-F", "-R", "-p"]).arg(yard.root()).arg("-y").arg(yard.write("fpm.conf", SETTINGS));
    let Fpm(fpm) = &Fpm(Pool::spawn(yard, &mut command));
    fpm.wait_for_log("ready to handle connections");
    let ask = |flags: &[&str]| fpm.fcgi_pm(&[&["request", "app.sock"], flags].concat());

    assert_eq!(expect(ask(&["/ping"]), 0, ""), "pong");
    assert!(expect(ask(&["/status?json"]), 0, "").starts_with(r#"{"pool":"test""#));
    assert!(expect(ask(&["--values"]), 0, "").contains("FCGI_MPXS_CONNS=0"));
    let form = |flags: &[&str]| {
        expect(ask(&[flags, &["-d", "b=2", "-H", "Cookie: c=3"]].concat()), 0, "a complaint")
    };
    assert_eq!(form(&["/index.php?a=1", "--root", "."]), "123");
    assert_eq!(form(&["/index.php/more?a=1", "--root", "."]), "123/more");
    assert_eq!(form(&["/route?a=1", "--script", "index.php"]), "123/route");
    assert_eq!(form(&[&format!("{}?a=1", fpm.path("index.php").display())]), "123");
    expect(ask(&["--script", "missing.php"]), 22, "Primary script unknown");
}
