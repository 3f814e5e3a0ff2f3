//! Real PHP, with nothing in front of it but the gateway.

use std::process::Stdio;

use super::{Web, yard};
use crate::support::BINARY;
use crate::support::pool::Yard;

fn php(yard: Yard, sites: &str) -> Web {
    yard.write("sites.toml", sites);
    let sessions = format!("session.save_path={}", yard.root().display());
    Web::launch(
        yard,
        BINARY.as_ref(),
        &["run"],
        &["--config", "sites.toml", "--", "php-cgi", "-d", &sessions],
    )
}

#[test]
#[ignore = "needs php-cgi; run tests/run"]
fn php_runs_scripts_and_no_upload() {
    let yard = yard(&[]);
    yard.write("www/index.php", "<?php echo 'ran ', $_SERVER['PHP_SELF'], ' ', $_POST['a'] ?? '';");
    yard.write("www/upload.jpg", "<?php echo 'ran', ' the upload';");
    let sites = "[[site]]\nroot = 'www'\nfallback = '/index.php'\n\
                 [[site]]\nhost = 'regex.test'\nroot = 'www'\n[[site.location]]\nregex = '\\.php'\npool = true";
    let web = php(yard, sites);
    let form = ["Content-Type: application/x-www-form-urlencoded"];
    assert_eq!(web.ask("POST /pretty/url", &form, "a=b+c").text(), "ran /index.php b c");
    for host in ["Host: plain.test", "Host: regex.test"] {
        assert_eq!(web.get_with("/index.php/upload.jpg", host).text(), "ran /index.php/upload.jpg ");
        for target in
            ["/upload.jpg/x.php", "/upload.jpg/.php", "/upload.jpg%2fx.php", "/index.php.", "/index.PHP"]
        {
            let answer = web.get_with(target, host);
            assert!(answer.status == 404 && !answer.text().contains("ran"), "{target}: {}", answer.text());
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
    let yard = yard(&[]);
    yard.write("www/index.php", entry);
    yard.write("import.sql", "CREATE TABLE pets (name TEXT); INSERT INTO pets VALUES ('Rex & Zoë');");
    let database = yard.write("pets.db", "").display().to_string();
    let sites = "[[site]]\nroot = 'www'\n[[site.location]]\nprefix = '/debian'\nroot = '/usr/share/adminer'";
    let web = php(yard, sites);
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
    let yard = yard(&["www/a.css"]);
    yard.write("www/index.php", "<?php echo 'front ', $_SERVER['REQUEST_URI'];");
    yard.write("www/b.php", "<?php echo 6 * 7;");
    let web = Web::launch(yard, BINARY.as_ref(), &["run"], &["--document-root", "www", "--", "php-cgi"]);
    for (target, text) in [("/a.css", "www/a.css"), ("/b.php", "42"), ("/", "front /"), ("/c", "front /c")] {
        assert_eq!(web.get(target).text(), text);
    }
    let web = Web::launch(Yard::new(), BINARY.as_ref(), &["run"], &["--", "php-cgi"]);
    web.pool.wait_for_log("name their folder with --document-root");
}

#[test]
#[ignore = "needs php-cgi; run tests/run"]
fn php_serves_a_burst_from_a_pool_of_zero() {
    let yard = yard(&[]);
    // No request can end before four run at once.
    let script = "<?php touch('arrived-' . getmypid());
        while (count(glob('arrived-*')) < 4) usleep(2000);
        echo 'ran';";
    yard.write("www/index.php", script);
    let flags = ["-n", "0", "--max-processes", "4", "--document-root", "www", "--", "php-cgi"];
    let web = Web::launch(yard, BINARY.as_ref(), &["run"], &flags);
    std::thread::scope(|scope| {
        for _ in 0..40 {
            scope.spawn(|| assert_eq!(web.get("/index.php").text(), "ran"));
        }
    });
}
