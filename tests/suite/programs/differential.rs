//! The same requests through nginx and Apache to the tool that we stand in for and to ours. Every difference
//! that remains is named here, and in docs/migrating.md.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixStream;

use nix::sys::signal::Signal;

use super::*;
use crate::support::front::{Front, Server};
use crate::support::noise;

/// What a program writes, besides its body: valid, odd and broken heads, and lengths that are wrong.
const HEADS: [&str; 17] = [
    "X-Frame-Options=DENY",
    "X-Trace[1]: a",
    "Bad Name: a",
    "X-Empty:",
    "X-Space : a",
    "X-Bytes: caf\u{e9}",
    "Location: /elsewhere",
    "Location: http://example.com/",
    "Status: 404 Lost",
    "Status: 204",
    "Status: 304",
    "Status: 799 Odd",
    "Status: none",
    "Content-Length: 2",
    "Content-Length: 500",
    "Content-Length: many",
    "Transfer-Encoding: chunked",
];

/// Paths below a script or beside it, with a `@` for its name.
const PATHS: [&str; 14] = [
    "/@",
    "/@?a=1&b=%20+%3F",
    "/@/a/b",
    "/@/a/b/?c=d",
    "/@/a%20b/%C3%A9",
    "/@/a/@",
    "/@//a",
    "/sub/../@/a",
    "/sub/a%20b/@/c",
    "/pretty/a/b?c=d",
    "/missing/@",
    "/upload.jpg/@",
    "/upload.jpg%3F@",
    "/sub/",
];

/// One request: a path, and options for curl.
type Case = (String, Vec<String>);

fn cases(dir: &TestDir, script: &str) -> Vec<Case> {
    let case = |path: &str, options: &[&str]| {
        (path.replace('@', script), options.iter().map(|it| it.to_string()).collect())
    };
    let upload = format!("@{}", dir.write("body", noise(200_000)).display());
    let cookie = format!("Cookie: a={}", "c".repeat(7000));
    let mut cases: Vec<Case> = PATHS.iter().map(|path| case(path, &[])).collect();
    cases.extend(HEADS.iter().map(|head| case("/@", &["-H", &format!("Head: {head}")])));
    cases.extend(
        ["big", "many", "folded", "bare", "unended", "nothing", "exit"]
            .map(|it| case("/@", &["-H", &format!("Mode: {it}")])),
    );
    cases.extend([
        case("/@", &["--head"]),
        case("/@", &["-d", "a=1"]),
        case("/@", &["-d", ""]),
        case("/@", &["-X", "GET", "-d", "a=1"]),
        case("/@", &["-X", "PUT", "--data-binary", &upload]),
        case("/@", &["-H", "Transfer-Encoding: chunked", "-d", "a=1"]),
        case(
            "/@",
            &["-H", &cookie, "-H", "X-Twice: 1", "-H", "X-Twice: 2", "-H", "X-Empty;", "-u", "ann:secret"],
        ),
        case("/@", &["-H", "Proxy: http://127.0.0.1:1"]),
    ]);
    cases
}

/// Starts `line` on `app.sock`, and returns what each case gets from it, as lines of text.
fn responses(dir: &TestDir, front: &Front, line: &str, cases: &[Case]) -> Vec<BTreeSet<String>> {
    let _ = fs::remove_file(dir.path("app.sock"));
    let mut command = dir.command("sh");
    let mut backend = command
        .args(["-c", &format!("umask 0; unset LD_LIBRARY_PATH; PATH=$PATH:/usr/sbin; exec {line}")])
        .spawn()
        .unwrap();
    wait_until(line, || UnixStream::connect(dir.path("app.sock")).is_ok());
    let ask = |(path, options): &Case| {
        let response = front.curl(path, &options.iter().map(String::as_str).collect::<Vec<_>>());
        let text = format!("{}{}", response.head, response.text());
        // The web server frames a response by how much of it has arrived.
        let varying = ["Date:", "Transfer-Encoding:", "Content-Length:", "REMOTE_PORT="];
        let lines = text.lines().filter(|line| !varying.iter().any(|it| line.starts_with(it)));
        lines.map(String::from).chain(response.error.map(|_| "cut short".into())).collect()
    };
    let responses = cases.iter().map(ask).collect();
    nix::sys::signal::killpg(nix::unistd::Pid::from_raw(backend.id().cast_signed()), Signal::SIGTERM)
        .unwrap();
    backend.wait().unwrap();
    responses
}

/// Fails for each difference that `is_intended` does not excuse, given the case and a line that only one has.
#[track_caller]
fn compare(
    cases: &[Case],
    theirs: &[BTreeSet<String>],
    ours: &[BTreeSet<String>],
    is_intended: impl Fn(&str, &str) -> bool,
) {
    assert!(
        theirs[0].contains("HTTP/1.1 200 OK") && theirs[0].contains("REQUEST_METHOD=GET"),
        "{:?}",
        theirs[0]
    );
    let mut report = String::new();
    for ((case, theirs), ours) in cases.iter().zip(theirs).zip(ours) {
        let case = format!("{} {:.80}", case.0, case.1.join(" "));
        for (side, lines) in [("theirs", theirs - ours), ("ours", ours - theirs)] {
            for line in lines.iter().filter(|line| !is_intended(&case, line)).take(4) {
                report += &format!("{case}: only {side}: {line:.120}\n");
            }
        }
    }
    assert!(report.is_empty(), "{report}");
}

fn dir_with(script: &str, source: &str) -> TestDir {
    let dir = TestDir::new();
    fs::set_permissions(dir.root(), Permissions::from_mode(0o755)).unwrap();
    fs::create_dir_all(dir.path("sub/a b")).unwrap();
    for name in [script, &format!("sub/a b/{script}"), "upload.jpg"] {
        dir.script(name, source);
    }
    fs::set_permissions(dir.path("upload.jpg"), Permissions::from_mode(0o644)).unwrap();
    dir
}

const PHP: &str = r#"<?php
header('Content-Type: text/plain');
if (isset($_SERVER['HTTP_HEAD'])) header($_SERVER['HTTP_HEAD']);
$mode = $_SERVER['HTTP_MODE'] ?? '';
if ($mode == 'big') header('X-Big: ' . str_repeat('x', 70000));
if ($mode == 'many') for ($i = 0; $i < 600; $i++) header("X-$i: $i");
if ($mode == 'nothing') exit;
if ($mode == 'exit') no_such_function();
ksort($_SERVER);
foreach ($_SERVER as $name => $value) if (is_string($value)) echo "$name=$value\n";
echo 'body=', md5(file_get_contents('php://input')), "\n";
"#;

fn php(server: Server, site: &str) {
    let dir = dir_with("a.php", PHP);
    let (front, cases) = (Front::site(&dir, server, site), cases(&dir, "a.php"));
    let root = dir.root().display();
    dir.write("fpm.conf", format!("[global]\nerror_log = {root}/log\n[www]\nuser = root\nlisten = {root}/app.sock\nlisten.mode = 0666\npm = static\npm.max_children = 2"));
    let fpm = responses(&dir, &front, "$(ls /usr/sbin/php-fpm* | head -n 1) -F -R -y fpm.conf", &cases);
    // For a body of undeclared length PHP-FPM reads nothing, and we declare the length.
    let is_chunked = |case: &str, line: &str| {
        case.contains("chunked -d") && (line.starts_with("body=") || line.starts_with("CONTENT_LENGTH="))
    };
    let ours = responses(&dir, &front, &format!("{BINARY} php --fpm-config fpm.conf"), &cases);
    compare(&cases, &fpm, &ours, is_chunked);

    let line = format!(
        "{BINARY} run --listen app.sock --socket-mode 666 --clear-env --env USER=root --env HOME=/root -- php-cgi"
    );
    compare(&cases, &fpm, &responses(&dir, &front, &line, &cases), |case, line| {
        // php-cgi has no security.limit_extensions, keeps other records of what it has corrected, and words
        // its 404 differently.
        let is_wording = ["File not found.", "No input file specified."].contains(&line);
        is_chunked(case, line)
            || is_wording
            || line.starts_with("ORIG_")
            // Where Apache sends the name percent-encoded, PHP-FPM 8.2 does not find the script, and we do.
            || case.starts_with("/sub/a%20b/") && site.contains("@DIR@/")
            || case.starts_with("/upload.jpg")
            || case.starts_with("/sub/ ")
    });
}

const NGINX: &str = r#"server {
    listen 127.0.0.1:@PORT@; root @DIR@; client_max_body_size 0;
    fastcgi_buffer_size 128k; fastcgi_buffers 4 128k;
    location /pretty/ { rewrite ^/pretty(.*) /@SCRIPT@$1; }
    location / {
        fastcgi_split_path_info ^(.+?\.(?:php|cgi))(/.*)$;
        include /etc/nginx/fastcgi_params;
        fastcgi_param PATH_INFO $fastcgi_path_info if_not_empty;
        fastcgi_param SCRIPT_FILENAME $document_root$fastcgi_script_name;
        fastcgi_pass unix:@SOCKET@;
    }
}"#;

fn apache(directives: &str) -> String {
    format!("# a2enmod proxy proxy_fcgi rewrite\nDocumentRoot @DIR@\nRewriteEngine on\n{directives}\n")
}

const REWRITE: &str =
    "<Directory @DIR@>\nRewriteEngine on\nRewriteBase /\nRewriteRule ^pretty(.*) /a.php$1 [L]\n</Directory>";

#[test]
#[ignore = "needs root, nginx, php-fpm and php-cgi; run tests/run"]
fn php_behind_nginx() {
    php(Server::Nginx, &NGINX.replace("@SCRIPT@", "a.php"));
}

#[test]
#[ignore = "needs root, Apache, php-fpm and php-cgi; run tests/run"]
fn php_behind_apaches_set_handler() {
    let handler = "<FilesMatch \\.php$>\nSetHandler \"proxy:unix:@SOCKET@|fcgi://localhost\"\n</FilesMatch>";
    php(Server::Apache, &apache(&format!("{handler}\n{REWRITE}")));
}

#[test]
#[ignore = "needs root, Apache, php-fpm and php-cgi; run tests/run"]
fn php_behind_apaches_proxy_pass() {
    php(Server::Apache, &apache("ProxyPass / \"unix:@SOCKET@|fcgi://localhost@DIR@/\""));
}

#[test]
#[ignore = "needs root, Apache, php-fpm and php-cgi; run tests/run"]
fn php_behind_apaches_proxy_pass_match() {
    let rule = "RewriteRule ^/pretty(.*) /a.php$1 [PT]\nProxyPassMatch ^/(.*\\.php(/.*)?)$ \"unix:@SOCKET@|fcgi://localhost@DIR@/\"";
    php(Server::Apache, &apache(rule));
}

#[test]
#[ignore = "needs root, Apache, php-fpm and php-cgi; run tests/run"]
fn php_behind_apaches_rewrite_to_a_proxy() {
    php(
        Server::Apache,
        &apache("RewriteRule ^(?:/pretty)?/(.*) \"unix:@SOCKET@|fcgi://localhost@DIR@/$1\" [P]"),
    );
}

#[test]
#[ignore = "needs root, Apache and php-cgi; run tests/run"]
fn a_path_that_apache_has_decoded_is_not_decoded_again() {
    let set_handler =
        "<FilesMatch \\.php$>\nSetHandler \"proxy:unix:@SOCKET@|fcgi://localhost\"\n</FilesMatch>";
    let proxy_pass = "ProxyPass / \"unix:@SOCKET@|fcgi://localhost@DIR@/\"";
    let expected = [
        ("/100%25.php", 200),
        ("/100%25.php/a%25b", 200),
        ("/%2561.php", 404),
        ("/upload.jpg%252F.php", 404),
        ("/sub%252F..%252Fa.php", 404),
    ];
    let cases = expected.map(|(path, _)| (path.into(), Vec::new()));
    for directives in [set_handler, proxy_pass] {
        let dir = dir_with("a.php", PHP);
        dir.script("100%.php", PHP);
        let front = Front::site(&dir, Server::Apache, &apache(directives));
        let line = format!("{BINARY} run --listen app.sock --socket-mode 666 -- php-cgi");
        for ((path, status), lines) in expected.iter().zip(responses(&dir, &front, &line, &cases)) {
            let status_line = lines.iter().find(|line| line.starts_with("HTTP/1.1 ")).unwrap();
            assert!(status_line.contains(&status.to_string()), "{path}: {status_line} with {directives}");
        }
    }
}

const CGI: &str = r#"#!/bin/sh
case $HTTP_MODE in
    nothing) exit ;;
    bare) echo 'no head at all'; exit ;;
    unended) echo 'Content-Type: text/plain'; exit ;;
    folded) printf 'X-Folded: a\r\n b\r\n' ;;
    big) printf 'X-Big: %070000d\r\n' 0 ;;
    many) seq 600 | sed 's/.*/X-&: &/' ;;
esac
[ -z "$HTTP_HEAD" ] || printf '%s\r\n' "$HTTP_HEAD"
printf 'Content-Type: text/plain\r\n\r\n'
env | sort; echo "body=$(head -c "${CONTENT_LENGTH:-0}" | md5sum) directory=$(pwd) arguments=$#"
[ "$HTTP_MODE" != exit ] || exit 3
"#;

fn fcgiwrap(server: Server, site: &str) {
    let dir = dir_with("a.cgi", CGI);
    let (front, cases) = (Front::site(&dir, server, site), cases(&dir, "a.cgi"));
    symlink(BINARY, dir.path("fcgiwrap")).unwrap();
    let [theirs, ours] = ["/usr/sbin/fcgiwrap", "./fcgiwrap"]
        .map(|it| responses(&dir, &front, &format!("{it} -s unix:app.sock"), &cases));
    compare(&cases, &theirs, &ours, |case, line| {
        // A missing script is a 404, and our own errors have no body.
        let is_refused =
            ["/missing", "/upload.jpg", "/sub/ ", "Mode: nothing"].iter().any(|it| case.contains(it));
        is_refused
            || ["HTTP_PROXY=", "LD_LIBRARY_PATH="].iter().any(|unsafe_param| line.starts_with(unsafe_param))
            // fcgiwrap keeps only the last of a repeated header.
            || line.starts_with("HTTP_X_TWICE=")
            || case.contains("chunked -d")
                && (line.starts_with("body=") || line.starts_with("CONTENT_LENGTH="))
    });
}

#[test]
#[ignore = "needs nginx and fcgiwrap; run tests/run"]
fn fcgiwrap_behind_nginx() {
    fcgiwrap(Server::Nginx, &NGINX.replace("@SCRIPT@", "a.cgi"));
}

#[test]
#[ignore = "needs root, Apache and fcgiwrap; run tests/run"]
fn fcgiwrap_behind_apache() {
    let handler = "ProxyFCGIBackendType GENERIC\n<FilesMatch \\.cgi$>\nSetHandler \"proxy:unix:@SOCKET@|fcgi://localhost\"\n</FilesMatch>";
    fcgiwrap(Server::Apache, &apache(&format!("{handler}\n{}", REWRITE.replace("php", "cgi"))));
}
