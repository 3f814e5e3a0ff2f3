//! `fcgi-pm run` and `fcgi-pm cgi` behind the gateway.

use std::fs;

use super::{HTTP, address, browser};
use crate::support::front::curl;
use crate::support::pool::{Pool, TestDir};
use crate::support::{BINARY, executable, noise};

/// With an HTTP address alone.
fn start(dir: TestDir, command: &str, arguments: &[&str]) -> Pool {
    let mut fcgi_pm = dir.command(BINARY);
    let pool = Pool::spawn(dir, fcgi_pm.arg(command).args(HTTP).args(["-n", "2"]).args(arguments)).ready();
    assert_eq!(pool.lines_with("listening on").iter().filter(|line| line.contains("manager[")).count(), 1);
    pool
}

#[test]
fn a_fastcgi_program_is_served() {
    let mut pool =
        start(TestDir::new(), "run", &["--", executable("fixture-requests").to_str().unwrap(), "-n", "0"]);
    assert!(browser(&pool).post("/?ok&echo", &noise(300_000)).ok().body == noise(300_000));
    pool.stop();
}

#[test]
fn cgi_scripts_are_found_by_path_and_their_heads_become_http() {
    let dir = TestDir::new();
    fs::create_dir(dir.path("bin")).unwrap();
    let head =
        r"Status: 201 Made\nConnection: close\nTransfer-Encoding: chunked\nSet-Cookie: a\nSet-Cookie: b\n\n";
    dir.script("bin/show", &format!("#!/bin/sh\nprintf '{head}'; echo \"$SCRIPT_NAME|$PATH_INFO\"; cat\n"));
    dir.script("bin/short", "#!/bin/sh\nprintf 'Content-Length: 9\\n\\nhalf'\n");
    dir.script("outside", "#!/bin/sh\nprintf 'A: b\\n\\n'\n");
    let mut pool = start(dir, "cgi", &["--root", "bin"]);
    let mut browser = browser(&pool);
    let response = browser.post("/show/a%20b", b"body");
    assert_eq!((response.status, &*response.text()), (201, "/show|/a b\nbody"));
    assert_eq!((response.head.matches("set-cookie").count(), response.header("connection")), (2, None));
    assert_eq!(browser.get("/absent").status, 404);
    assert!((400..500).contains(&browser.get("/%2e%2e/outside").status));
    let short = browser.get("/short");
    assert!(short.status >= 500 || short.error.is_some());
    pool.stop();
}

#[test]
#[ignore = "needs curl and php-cgi; run tests/run"]
fn php_takes_a_form_with_a_file() {
    let dir = TestDir::new();
    let source =
        "<?php echo $_POST['name'], $_COOKIE['c'], $_SERVER['PHP_AUTH_USER'], $_FILES['file']['size'];";
    let page = dir.write("index.php", source);
    let script = format!("#!/bin/sh\nSCRIPT_FILENAME={} exec php-cgi\n", page.display());
    let script = dir.script("php", &script);
    let mut pool = start(dir, "cgi", &["--", script.to_str().unwrap()]);
    let file = format!("file=@{}", pool.write("upload", noise(1_500_000)).display());
    let options =
        ["-F", "name=a", "-F", &file, "-b", "c=b", "-u", "c:secret", "-H", "Transfer-Encoding: chunked"];
    assert_eq!(curl(&format!("http://{}/", address(&pool)), &options).ok().text(), "abc1500000");
    pool.stop();
}

#[test]
#[ignore = "needs git; run tests/run"]
fn git_pushes_and_clones_through_its_http_backend() {
    let dir = TestDir::new();
    let root = format!("GIT_PROJECT_ROOT={}", dir.root().display());
    let flags =
        ["--env", &root, "--env", "GIT_HTTP_EXPORT_ALL=1", "--", "/usr/lib/git-core/git-http-backend"];
    let mut pool = start(dir, "cgi", &flags);
    let url = format!("http://{}/demo.git", address(&pool));
    pool.git("init -q --bare -b main demo.git");
    pool.git("-C demo.git config http.receivepack true");
    pool.git("init -q -b main work");
    // Over 1 MiB, git sends its pack in chunks, with no length.
    pool.write("work/large", noise(3_000_000));
    pool.git("-C work add .");
    pool.git("-C work commit -q -m Large");
    pool.git(&format!("-C work push -q {url} main"));
    pool.git(&format!("clone -q {url} copy"));
    assert!(fs::read(pool.path("copy/large")).unwrap() == noise(3_000_000));
    pool.stop();
}
