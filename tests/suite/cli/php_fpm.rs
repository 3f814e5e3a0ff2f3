//! `fcgi-pm request` against the real PHP-FPM.

use super::expect;
use crate::support::fpm::Fpm;

const SCRIPT: &str = r#"<?php
error_log('a complaint');
echo $_GET['a'], $_POST['b'], $_COOKIE['c'], $_SERVER['PATH_INFO'] ?? '';
"#;

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn php_fpm_runs_scripts_and_shows_its_ping_and_status_pages() {
    let Fpm(fpm) = &Fpm::start("app.sock");
    fpm.write("index.php", SCRIPT);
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
