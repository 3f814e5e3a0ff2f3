//! Real programs from Debian, behind nginx.

use std::collections::HashSet;
use std::fs;
use std::process::Stdio;

use super::*;
use crate::support::front::{Front, Server};
use crate::support::noise;

/// nginx with keep-alive connections and no retries, so that no lost request is hidden.
fn nginx(dir: &TestDir, locations: &str) -> Front {
    let site = format!(
        "upstream app {{ server unix:@SOCKET@ max_fails=0; keepalive 4; }}
         server {{
             listen 127.0.0.1:@PORT@; root @DIR@; client_max_body_size 0;
             fastcgi_keep_conn on; fastcgi_next_upstream off;
             {}
         }}",
        locations.replace("PASS;", "include /etc/nginx/fastcgi_params; fastcgi_pass app;")
    );
    Front::site(dir, Server::Nginx, &site)
}

fn php(flags: &[&str], source: &str) -> (Pool, Front) {
    let dir = TestDir::new();
    dir.write("index.php", source);
    let pool =
        spawn(dir, "run", &[flags, &["--", "php-cgi", "-d", "upload_max_filesize=8M"]].concat()).ready();
    let front = nginx(&pool, "location / { fastcgi_param SCRIPT_FILENAME @DIR@/index.php; PASS; }");
    (pool, front)
}

/// A directory with a checkout `work`, and its bare clone `repos/demo.git`.
fn repository() -> TestDir {
    let dir = TestDir::new();
    dir.git("init -q -b main work");
    dir.write("work/README", "Read me first.\n");
    for command in ["-C work add .", "-C work commit -q -m Groundwork", "clone -q --bare work repos/demo.git"]
    {
        dir.git(command);
    }
    dir
}

#[test]
#[ignore = "needs nginx and php-cgi; run tests/run"]
fn php_runs_each_of_5000_requests_once_though_it_exits_after_every_500() {
    let source = "<?php file_put_contents(__DIR__ . '/journal', \"$_GET[n]\\n\", FILE_APPEND);
                  echo getmypid(), ' ', $_POST['order'], \"\\n\";";
    let (mut pool, front) = php(&["-n", "2"], source);
    let mut curl = pool.command("curl");
    curl.args(["--disable", "-sS", "--noproxy", "*", "--parallel", "--parallel-max", "8", "-d", "order=one"]);
    let output = curl.arg(format!("http://{}/?n=[1-5000]", front.address())).stdout(Stdio::piped()).output();
    let responses = String::from_utf8(output.unwrap().stdout).unwrap();
    assert_eq!(responses.lines().filter(|line| line.ends_with(" one")).count(), 5000);
    assert!(responses.lines().collect::<HashSet<_>>().len() >= 10, "php-cgi was never replaced");
    let runs = journal(&pool);
    assert_eq!((runs.len(), runs.iter().collect::<HashSet<_>>().len()), (5000, 5000));
    pool.stop();
}

#[test]
#[ignore = "needs nginx and php-cgi; run tests/run"]
fn php_takes_a_file_upload() {
    let source = "<?php if ($_FILES) readfile($_FILES['file']['tmp_name']); else error_log('no file');";
    let (mut pool, front) = php(&["--ready-path", "/index.php"], source);
    pool.wait_for_log("]: no file");
    let file = pool.write("upload", noise(3_000_000));
    assert!(front.curl("/", &["-F", &format!("file=@{}", file.display())]).ok().body == noise(3_000_000));
    pool.stop();
}

#[test]
#[ignore = "needs nginx and php-cgi; run tests/run"]
fn php_serves_the_socket_directly_through_a_reload() {
    let dir = TestDir::new();
    dir.write("index.php", "<?php echo getmypid();");
    let mut pool = spawn(dir, "run", &["--direct", "php-cgi"]).ready();
    let location =
        "location / { fastcgi_keep_conn off; fastcgi_param SCRIPT_FILENAME @DIR@/index.php; PASS; }";
    let front = nginx(&pool, location);
    let old = front.get("/").ok().text().parse().unwrap();
    pool.signal(nix::sys::signal::Signal::SIGUSR2);
    wait_until("the old program to end", || front.get("/").ok().status == 200 && !processes::is_alive(old));
    pool.stop();
}

#[test]
#[ignore = "needs nginx, gitweb and libcgi-fast-perl; run tests/run"]
fn gitweb_serves_in_fastcgi_mode_beyond_its_own_limit_of_100_requests() {
    let dir = repository();
    dir.write("gitweb.conf", format!("$projectroot = '{}';\n", dir.path("repos").display()));
    let mut pool = spawn(dir, "run", &["--", "/usr/share/gitweb/gitweb.cgi", "--fastcgi"]).ready();
    let front = nginx(&pool, "location / { fastcgi_param GITWEB_CONFIG @DIR@/gitweb.conf; PASS; }");
    assert!(front.get("/?p=demo.git;a=summary").ok().text().contains("Groundwork"));
    let first = pool.titled("--fastcgi");
    for _ in 0..110 {
        assert!(front.get("/?a=project_index").ok().text().contains("demo.git"));
    }
    assert_eq!(front.get("/?p=demo.git;a=blob_plain;f=README").ok().text(), "Read me first.\n");
    assert_ne!(pool.titled("--fastcgi"), first);
    assert_eq!(front.get("/?p=other.git").status, 404);
    pool.stop();
}

#[test]
#[ignore = "needs nginx and cgit; run tests/run"]
fn cgit_shows_a_repository() {
    let dir = repository();
    dir.write("cgitrc", format!("virtual-root=/\nscan-path={}\n", dir.path("repos").display()));
    let mut pool = spawn(dir, "cgi", &["--root", "/usr/lib/cgit"]).ready();
    let front = nginx(
        &pool,
        "location / {
             fastcgi_param SCRIPT_FILENAME /usr/lib/cgit/cgit.cgi;
             fastcgi_param CGIT_CONFIG @DIR@/cgitrc;
             fastcgi_param PATH_INFO $uri;
             PASS;
         }",
    );
    assert!(front.get("/demo.git/log/").ok().text().contains("Groundwork"));
    assert_eq!(front.get("/demo.git/plain/README").ok().text(), "Read me first.\n");
    pool.stop();
}

#[test]
#[ignore = "needs nginx and git; run tests/run"]
fn git_pushes_and_clones_through_its_http_backend() {
    let dir = repository();
    dir.git("-C repos/demo.git config http.receivepack true");
    let mut pool = spawn(dir, "cgi", &["-n", "2", "--root", "/usr/lib/git-core"]).ready();
    let front = nginx(
        &pool,
        "location ~ ^/git(/.*) {
             fastcgi_request_buffering off;
             fastcgi_param SCRIPT_FILENAME /usr/lib/git-core/git-http-backend;
             fastcgi_param GIT_HTTP_EXPORT_ALL '';
             fastcgi_param GIT_PROJECT_ROOT @DIR@/repos;
             fastcgi_param PATH_INFO $1;
             PASS;
         }",
    );
    // Over 1 MiB, git sends its pack in chunks, with no length.
    pool.write("work/large", noise(3_000_000));
    let url = format!("http://{}/git/demo.git", front.address());
    for command in ["add .", "commit -q -m Large", &format!("push -q {url} main")] {
        pool.git(&format!("-C work {command}"));
    }
    pool.git(&format!("clone -q {url} copy"));
    assert!(fs::read(pool.path("copy/large")).unwrap() == noise(3_000_000));
    pool.stop();
}

#[test]
#[ignore = "needs nginx and fcgiwrap; run tests/run"]
fn configurations_for_fcgiwrap_get_the_same_responses_from_both() {
    let responses = |start: &dyn Fn(TestDir) -> Pool| {
        let dir = TestDir::new();
        fs::create_dir(dir.path("bin")).unwrap();
        let show = "echo \"$SCRIPT_NAME|$PATH_INFO|$QUERY_STRING|$HTTP_X_NOTE|$SITE|${PWD##*/}|$#\"; cat";
        dir.script("bin/show", &format!("#!/bin/sh\nprintf 'Status: 201 Made\\nA: b\\n\\n'; {show}\n"));
        dir.script("bin/moved", "#!/bin/sh\nprintf 'Location: http://example.com/\\n\\n'\n");
        dir.script("bin/mute", "#!/bin/sh\n");
        dir.write("bin/plain", "");
        let pool = start(dir);
        wait_until("the socket", || Client::unix(pool.path("app.sock")).is_ok());
        let front = nginx(
            &pool,
            "fastcgi_buffering off;
             location /bin/ { fastcgi_keep_conn off; PASS; }
             location /named/ {
                 fastcgi_keep_conn off;
                 fastcgi_param SCRIPT_FILENAME @DIR@/bin/show;
                 fastcgi_param SCRIPT_FILENAME $request_filename;
                 fastcgi_param SITE one;
                 PASS;
             }",
        );
        ["/bin/show?a+b", "/bin/show/x%20y/z/", "/named/x?q=1", "/bin/moved", "/bin/mute", "/bin/plain"].map(
            |target| {
                let body: &[&str] = if target.contains('?') { &["-d", "form"] } else { &[] };
                let response = front.curl(target, &[&["-H", "X-Note: hi"], body].concat());
                let headers = ["A", "Location"].map(|name| response.header(name).map(String::from));
                (response.status, headers, (response.status < 400).then(|| response.text()))
            },
        )
    };
    let theirs = responses(&|dir| {
        let mut fcgiwrap = dir.command("/usr/sbin/fcgiwrap");
        Pool::spawn(dir, fcgiwrap.args(["-s", "unix:app.sock"]))
    });
    assert_eq!(theirs.each_ref().map(|response| response.0), [201, 201, 201, 302, 502, 403]);
    assert_eq!(responses(&|dir| spawn(dir, "cgi", &["--root", "bin"]).ready()), theirs);
}

#[test]
#[ignore = "needs php-cgi; run tests/run"]
fn php_gets_the_whole_of_a_body_whose_length_was_not_declared() {
    let dir = TestDir::new();
    let script = dir.write("echo.php", "<?php readfile('php://input');");
    let mut pool = spawn(dir, "run", &["php-cgi"]).ready();
    for size in [0, 5, 7_999, 8_000, 2_000_000] {
        for declared in ["", "-1", "0"] {
            let request = Request { body: noise(size), ..Request::get("") }.param("REQUEST_METHOD", "POST");
            let request = request.param("SCRIPT_FILENAME", text(&script)).param("CONTENT_LENGTH", declared);
            let reply = pool.connect().ask(&request.param("CONTENT_TYPE", "image/png")).unwrap();
            assert!(reply.body() == noise(size), "{size} bytes as {declared:?}");
        }
    }
    pool.stop();
}

#[test]
#[ignore = "needs Apache and php-cgi; run tests/run"]
fn php_runs_under_the_handler_that_apache_has_for_php_fpm() {
    let dir = TestDir::new();
    dir.write("a b.php", "<?php echo $_SERVER['SCRIPT_NAME'], ' ', $_SERVER['PATH_INFO'], ' ', $_GET['q'];");
    let mut pool = spawn(dir, "run", &["--", "php-cgi"]).ready();
    let site = r#"# a2enmod env proxy proxy_fcgi
        SetEnv PHP_VALUE memory_limit=77M
        <FilesMatch "\.php$">
            SetHandler "proxy:unix:@SOCKET@|fcgi://localhost"
        </FilesMatch>"#;
    let front = Front::site(&pool, Server::Apache, site);
    assert_eq!(front.get("/a%20b.php/more?q=1").ok().text(), "/a b.php /more 1");
    pool.wait_for_log("only PHP-FPM supports the param PHP_VALUE");
    pool.stop();
}
