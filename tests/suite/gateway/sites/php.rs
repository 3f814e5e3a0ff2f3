//! Real PHP, with nothing in front of it but the gateway.

use std::fs;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use nix::sys::signal::Signal;

use super::{Web, dir};
use crate::support::pool::{Pool, TestDir};
use crate::support::{BINARY, wait_until};

fn php(dir: TestDir, sites: &str) -> Web {
    dir.write("sites.toml", sites);
    let sessions = format!("session.save_path={}", dir.root().display());
    Web::launch(dir, BINARY.as_ref(), &["run"], &["--config", "sites.toml", "--", "php-cgi", "-d", &sessions])
}

#[test]
#[ignore = "needs php-cgi; run tests/run"]
fn php_runs_scripts_and_no_upload() {
    let dir = dir(&[]);
    dir.write("www/index.php", "<?php echo 'ran ', $_SERVER['PHP_SELF'], ' ', $_POST['a'] ?? '';");
    dir.write("www/upload.jpg", "<?php echo 'ran', ' the upload';");
    let sites = "[[site]]\nroot = 'www'\nfallback = '/index.php'\n\
                 [[site]]\nhost = 'regex.test'\nroot = 'www'\n[[site.location]]\nregex = '\\.php'\npool = true";
    let web = php(dir, sites);
    let form = ["Content-Type: application/x-www-form-urlencoded"];
    assert_eq!(web.ask("POST /pretty/url", &form, "a=b+c").text(), "ran /index.php b c");
    for host in ["Host: plain.test", "Host: regex.test"] {
        assert_eq!(web.get_with("/index.php/upload.jpg", host).text(), "ran /index.php/upload.jpg ");
        for target in
            ["/upload.jpg/x.php", "/upload.jpg/.php", "/upload.jpg%2fx.php", "/index.php.", "/index.PHP"]
        {
            let response = web.get_with(target, host);
            let has_fallback = host == "Host: plain.test";
            assert_eq!(response.status, if has_fallback { 200 } else { 404 }, "{target}");
            assert!(!response.text().contains("upload") && !response.text().contains("<?php"), "{target}");
        }
    }
}

const INDEX: &str = "<?php echo \"$_SERVER[SCRIPT_NAME] $_SERVER[PATH_INFO] $_SERVER[PHP_SELF]\";";
/// Files that no request may run.
const FORBIDDEN: [&str; 3] = ["/admin/s.php", "/uploads/a.jpg", "/.env"];

/// A directory with an index script, the forbidden files, and a `php.ini` with this `cgi.fix_pathinfo`.
fn dir_with_forbidden_files(fix_pathinfo: u8) -> TestDir {
    let dir = dir(&["www/admin/s.php", "www/uploads/a.jpg", "www/.env"]);
    dir.write("www/index.php", INDEX);
    dir.write("php.ini", format!("cgi.fix_pathinfo={fix_pathinfo}"));
    dir
}

/// Sites that deny `/admin`, with `keys` in each. PHP also prefers PATH_TRANSLATED if it has REDIRECT_URL.
fn guarded_sites(keys: &str) -> String {
    let site = format!(
        "[[site]]\nroot = 'www'\n{keys}\n\
         location = [{{ prefix = '/admin', deny = 'all' }}, {{ prefix = '/app', rewrite = '/index.php$1' }}]"
    );
    format!("{site}\n{site}\nhost = 'redirect.test'\nparams = {{ REDIRECT_URL = '/redirected' }}")
}

/// Expects the script `name` to run when `prefix` is followed by the path of a forbidden file.
#[track_caller]
fn expect_only_script_runs(web: &Web, prefix: &str, name: &str, fix_pathinfo: u8) {
    for path in FORBIDDEN {
        let target = format!("{prefix}{path}");
        // With the setting off, PHP leaves the script's name out of PHP_SELF behind any web server.
        let php_self = format!("{}{path}", if fix_pathinfo == 1 { name } else { "" });
        assert_eq!(web.get(&target).text(), format!("{name} {path} {php_self}"));
        let redirected = web.get_with(&target, "Host: redirect.test").text();
        assert!(redirected.contains(&format!("{name} ")), "{target}: {redirected}");
    }
}

#[test]
#[ignore = "needs php-cgi; run tests/run"]
fn php_cgi_runs_the_script_and_not_the_file_in_its_path_info() {
    for fix_pathinfo in [0, 1] {
        for flags in [["--config", "sites.toml"], ["--document-root", "www"]] {
            let dir = dir_with_forbidden_files(fix_pathinfo);
            dir.write("sites.toml", guarded_sites(""));
            let arguments = [&flags[..], &["--", "php-cgi", "-c", "php.ini"]].concat();
            let web = Web::launch(dir, BINARY.as_ref(), &["run"], &arguments);
            expect_only_script_runs(&web, "/index.php", "/index.php", fix_pathinfo);
            if flags[0] == "--config" {
                expect_only_script_runs(&web, "/app", "/index.php", fix_pathinfo);
            }
        }
    }
}

/// PHP-FPM overwrites its environment, by which a test directory finds its processes, so this kills its group.
struct PhpFpm(Pool);

impl Drop for PhpFpm {
    fn drop(&mut self) {
        self.0.signal_group(Signal::SIGKILL);
    }
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn php_fpm_runs_the_script_and_not_the_file_in_its_path_info() {
    let mut programs = fs::read_dir("/usr/sbin").unwrap().map(|entry| entry.unwrap().path());
    let program = programs.find(|path| path.to_string_lossy().contains("php-fpm")).unwrap();
    for fix_pathinfo in [0, 1] {
        let other = dir_with_forbidden_files(fix_pathinfo);
        let (root, socket) = (other.root().to_owned(), other.path("php.sock"));
        other.write(
            "fpm.conf",
            format!(
                "error_log = fpm.log\n[www]\nlisten = {socket:?}\npm = static\npm.max_children = 1\n\
                 security.limit_extensions ="
            ),
        );
        let mut command = other.command(&program);
        command.args(["-F", "-R", "-c", "php.ini", "-y", "fpm.conf", "-p"]).arg(root);
        let _fpm = PhpFpm(Pool::spawn(other, &mut command));
        wait_until("PHP-FPM to listen", || UnixStream::connect(&socket).is_ok());
        let dir = dir_with_forbidden_files(fix_pathinfo);
        let web = Web::start(dir, &guarded_sites(&format!("fastcgi = {socket:?}")));
        for prefix in ["/index.php", "/app"] {
            expect_only_script_runs(&web, prefix, "/index.php", fix_pathinfo);
        }
    }
}

#[test]
#[ignore = "needs php-cgi; run tests/run"]
fn php_as_a_cgi_script_runs_itself_and_not_the_file_in_its_path_info() {
    for fix_pathinfo in [0, 1] {
        let dir = dir_with_forbidden_files(fix_pathinfo);
        dir.script("www/page.cgi", &format!("#!/usr/bin/php-cgi\n{INDEX}"));
        dir.script("www/wrapper.cgi", "#!/bin/sh\nSCRIPT_FILENAME=$PWD/index.php exec php-cgi\n");
        let ini = format!("--env=PHPRC={}", dir.root().display());
        let sites = "[[site]]\npool = true\n[[site]]\nhost = 'redirect.test'\nroot = 'www'\n\
                     scripts = 'cgi'\nparams = { REDIRECT_URL = '/redirected' }";
        dir.write("sites.toml", sites);
        let web = Web::launch(dir, BINARY.as_ref(), &["cgi"], &["--config=sites.toml", "--root=www", &ini]);
        for name in ["/page.cgi", "/wrapper.cgi"] {
            expect_only_script_runs(&web, name, name, fix_pathinfo);
        }
    }
}

#[test]
#[ignore = "needs adminer, php-cgi, php-sqlite3 and curl; run tests/run"]
fn adminer_logs_in_and_imports_a_file() {
    // Adminer opens SQLite, which has no passwords, only for those who say who may log in.
    let entry = "<?php
        function adminer_object() {
            class Open extends Adminer {
                function login($user, $password) { return $password === 'sesame'; }
                function credentials() { return array('', '', ''); }
            }
            return new Open;
        }
        include '/usr/share/adminer/adminer.php';";
    let dir = dir(&[]);
    dir.write("www/index.php", entry);
    dir.write("import.sql", "CREATE TABLE pets (name TEXT); INSERT INTO pets VALUES ('Rex & Zoë');");
    let database = dir.write("pets.db", "").display().to_string();
    let sites = "[[site]]\nroot = 'www'\n[[site.location]]\nprefix = '/debian'\nroot = '/usr/share/adminer'";
    let web = php(dir, sites);
    let browse = |target: &str, arguments: &[&str]| {
        let mut curl = web.pool.command("curl");
        curl.args(["-sSfL", "--noproxy", "*", "-b", "jar", "-c", "jar"])
            .args(arguments)
            .stdout(Stdio::piped());
        let output = curl.arg(format!("http://127.0.0.1:{}{target}", web.port)).output().unwrap();
        assert!(output.status.success(), "{target}");
        String::from_utf8(output.stdout).unwrap()
    };
    assert!(browse("/debian/adminer", &[]).contains("<title>Login - Adminer</title>"));
    let style = web.get("/debian/adminer/static/default.css");
    assert_eq!(style.body, std::fs::read("/usr/share/adminer/adminer/static/default.css").unwrap());

    browse("/", &[]);
    let login = format!(
        "auth[driver]=sqlite&auth[server]=&auth[username]=&auth[password]=sesame&auth[db]={database}"
    );
    assert!(browse("/", &["-d", &login]).contains("Create table"));
    let place = format!("/?sqlite=&username=&db={database}");
    let form = browse(&format!("{place}&import="), &[]);
    let token = form.split("name=\"token\" value=\"").nth(1).and_then(|it| it.split('"').next()).unwrap();
    let done = browse(
        &format!("{place}&import="),
        &["-F", "sql_file[]=@import.sql", "-F", &format!("token={token}")],
    );
    assert!(done.contains("executed OK"), "{done}");
    assert!(browse(&format!("{place}&select=pets"), &[]).contains("Rex &amp; Zoë"));
}

#[test]
#[ignore = "needs php-cgi; run tests/run"]
fn a_document_root_is_all_that_php_needs_and_its_lack_is_explained() {
    let dir = dir(&["www/a.css"]);
    dir.write("www/index.php", "<?php echo 'front ', $_SERVER['REQUEST_URI'];");
    dir.write("www/b.php", "<?php echo 6 * 7;");
    let web = Web::launch(dir, BINARY.as_ref(), &["run"], &["--document-root", "www", "--", "php-cgi"]);
    for (target, text) in [("/a.css", "www/a.css"), ("/b.php", "42"), ("/", "front /"), ("/c", "front /c")] {
        assert_eq!(web.get(target).text(), text);
    }
    let web = Web::launch(TestDir::new(), BINARY.as_ref(), &["run"], &["--", "php-cgi"]);
    web.pool.wait_for_log("name their directory with --document-root");
}

#[test]
#[ignore = "needs php-cgi; run tests/run"]
fn php_serves_a_burst_from_a_pool_of_zero() {
    let dir = dir(&[]);
    // No request can end before four run at once.
    let script = "<?php touch('arrived-' . getmypid());
        while (count(glob('arrived-*')) < 4) usleep(2000);
        echo 'ran';";
    dir.write("www/index.php", script);
    let flags = ["-n", "0", "--max-processes", "4", "--document-root", "www", "--", "php-cgi"];
    let web = Web::launch(dir, BINARY.as_ref(), &["run"], &flags);
    std::thread::scope(|scope| {
        for _ in 0..40 {
            scope.spawn(|| assert_eq!(web.get("/index.php").text(), "ran"));
        }
    });
}

#[test]
#[ignore = "needs php-cgi; run tests/run"]
fn php_runs_the_new_release_as_soon_as_the_root_s_link_moves() {
    let dir = dir(&["one/index.php", "two/index.php", "current -> one", "next -> two"]);
    let web = php(dir, "[[site]]\nroot = 'current'\nfallback = '/index.php'");
    assert_eq!(web.get("/").text(), "one/index.php");
    fs::rename(web.pool.path("next"), web.pool.path("current")).unwrap();
    assert_eq!([web.get("/").text(), web.get("/pretty").text()], ["two/index.php"; 2]);
}
