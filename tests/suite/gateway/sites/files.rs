//! Directorys, and `fcgi-pm serve`.

use std::fs;
use std::os::unix::fs::symlink;

use nix::sys::stat::Mode;

use super::{Web, dir};
use crate::support::noise;

#[test]
fn serve_sends_a_directory_with_types_and_index_files() {
    let files = ["www/index.html", "www/a b/index.htm", "www/é.CSS", "www/x.wasm", "www/raw", "www/bare/a"];
    let mut web = Web::serve(dir(&files), &["www"]);
    for (target, file, kind) in [
        ("/", "www/index.html", "text/html; charset=utf-8"),
        ("/a%20b/?q", "www/a b/index.htm", "text/html; charset=utf-8"),
        ("/%C3%A9.CSS", "www/é.CSS", "text/css; charset=utf-8"),
        ("/x.wasm", "www/x.wasm", "application/wasm"),
        ("/raw", "www/raw", "application/octet-stream"),
    ] {
        let response = web.get(target);
        assert_eq!((&*response.text(), response.header("content-type")), (file, Some(kind)));
    }
    assert_eq!(web.get("//a%20b?q=1").header("location"), Some("/a%20b/?q=1"));
    let head = web.ask("HEAD /raw", &[], "");
    assert_eq!((head.header("content-length"), &*head.text()), (Some("7"), ""));
    let post = web.ask("POST /raw", &[], "");
    assert_eq!((post.status, post.header("allow")), (405, Some("GET, HEAD, OPTIONS")));
    web.expect(404, &["/absent", "/raw/", "/raw/x", &format!("/{}", "x".repeat(5000))]);
    web.expect(403, &["/bare/"]);
    web.pool.stop();
}

#[test]
fn serve_takes_the_current_directory_and_refuses_what_it_cannot_serve() {
    let web = Web::serve(dir(&["here.txt"]), &[]);
    assert_eq!(web.get("/here.txt").text(), "here.txt");
    web.pool.write("sites.toml", "[[site]]\nroot = 'www'");
    for (arguments, reason) in [
        (&["absent"][..], "absent is not a directory"),
        (&["--listen", "app.sock"], "app.sock is a FastCGI address"),
        (&["--config", "sites.toml", "www"], "DIR and --listing cannot be used with [[site]] tables"),
    ] {
        let output = web.pool.fcgi_pm(&[&["serve", "--listen", "http://127.0.0.1:0"], arguments].concat());
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(reason), "{said}");
    }
}

#[test]
fn no_path_or_link_leaves_the_root() {
    let dir = dir(&[
        "secret",
        "www-next/secret",
        "www/in/a.txt",
        "www/out -> ../secret",
        "www/up -> ..",
        "www/next -> ../www-next",
        "www/loop -> loop",
        "www/in/back -> ../in/a.txt",
        "www/leaky/index.html -> ../../secret",
    ]);
    symlink(dir.path("secret"), dir.path("www/absolute-out")).unwrap();
    symlink(dir.path("www/../secret"), dir.path("www/absolute-up")).unwrap();
    symlink(dir.path("www/in/a.txt"), dir.path("www/absolute-in")).unwrap();
    nix::unistd::mkfifo(&dir.path("www/pipe"), Mode::S_IRWXU).unwrap();
    let web = Web::serve(dir, &["www"]);
    web.expect(
        400,
        &["/../secret", "/%2e%2e/secret", "/in/..%2f..%2Fsecret", "/.%2e/secret", "/in/a.txt%00"],
    );
    web.expect(
        404,
        &["/%252e%252e/secret", "/..%5csecret", "/in%5c..%5c..%5csecret", "/%c0%ae%c0%ae/secret"],
    );
    web.expect(404, &["/out", "/up/secret", "/up/", "/next/secret", "/absolute-out", "/absolute-up"]);
    web.expect(404, &["/loop", "/pipe", "/leaky/index.html"]);
    web.expect(403, &["/leaky/"]);
    for target in ["/in/back", "/absolute-in", "/x/../in/./a.txt", "/in%2Fa.txt"] {
        assert_eq!(web.get(target).text(), "www/in/a.txt", "{target}");
    }
}

#[test]
fn a_root_that_is_a_link_is_followed_anew() {
    let web = Web::serve(dir(&["one/a", "two/a", "current -> one", "next -> two"]), &["current"]);
    assert_eq!(web.get("/a").text(), "one/a");
    fs::rename(web.pool.path("next"), web.pool.path("current")).unwrap();
    assert_eq!(web.get("/a").text(), "two/a");
}

#[test]
fn dotfiles_and_source_are_never_sent() {
    let hidden =
        ["/.env", "/.git/config", "/.well-known/.x", "/a.php", "/b.PHP", "/c.php.bak", "/d.php~", "/e.phtml"];
    let files: Vec<_> = hidden.iter().map(|path| format!("www{path}")).collect();
    let others = ["www/.well-known/a", "www/app/index.php", "www/a.txt -> a.php", "www/b.txt -> .env"];
    let dir = dir(&files.iter().map(String::as_str).chain(others).collect::<Vec<_>>());
    let web = Web::serve(dir, &["www", "--listing"]);
    web.expect(404, &hidden);
    web.expect(404, &["/%2eenv", "/.git/", "/a.php/", "/a.php/x.txt", "/a.php.", "/a.ph%70", "/a.php%20"]);
    web.expect(404, &["/app/", "/a.txt", "/b.txt"]);
    web.expect(200, &["/.well-known/a"]);
    let listing = web.get("/").text();
    let links: Vec<_> = listing.split("href=\"").skip(1).filter_map(|it| it.split('"').next()).collect();
    assert_eq!(links, [".well-known/", "app/"]);
}

#[test]
fn names_that_look_like_html_stay_text() {
    let files = ["www/<i>/<img src=x onerror=\"a('&')\">", "www/<i>/javascript:a()", "www/<i>/a\r\nb?#"];
    let web = Web::serve(dir(&files), &["www", "--listing"]);
    let page = web.get("/%3Ci%3E/");
    let page = page.text();
    assert!(page.contains(">&lt;img src=x onerror=&quot;a(&#39;&amp;&#39;)&quot;&gt;</a>"), "{page}");
    assert!(!page.contains("<i>") && !page.contains("<img") && !page.contains("\"javascript:"), "{page}");
    let links = page.split("href=\"").skip(2).filter_map(|it| it.split('"').next());
    let mut found: Vec<_> =
        links.map(|link| web.get(&format!("/%3Ci%3E/{link}")).text().to_owned()).collect();
    found.swap(1, 2);
    assert_eq!(found, files);
    assert!(!web.get("/%3Cscript%3E").text().contains("<script>"));
}

#[test]
fn a_file_that_has_not_changed_is_not_sent_again() {
    let web = Web::serve(dir(&["www/a"]), &["www"]);
    let first = web.get("/a");
    let (tag, date) = (first.header("etag").unwrap(), first.header("last-modified").unwrap());
    let long_ago = "Sat, 01 Jan 2000 00:00:00 GMT";
    for (headers, status) in [
        (&[format!("If-None-Match: \"x\", W/{tag}")][..], 304),
        (&[format!("If-Modified-Since: {date}")], 304),
        (&[format!("If-Modified-Since: {long_ago}")], 200),
        (&["If-None-Match: \"x\"".into(), format!("If-Modified-Since: {date}")], 200),
        (&["If-Match: \"x\"".into()], 412),
        (&[format!("If-Unmodified-Since: {long_ago}")], 412),
        (&["Range: bytes=1-".into(), format!("If-Range: {tag}")], 206),
        (&["Range: bytes=1-".into(), format!("If-Range: {date}")], 206),
        (&["Range: bytes=1-".into(), "If-Range: \"x\"".into()], 200),
    ] {
        let headers: Vec<_> = headers.iter().map(String::as_str).collect();
        assert_eq!(web.ask("GET /a", &headers, "").status, status, "{headers:?}");
    }
    web.pool.write("www/a", "changed");
    assert_eq!(web.get_with("/a", &format!("If-None-Match: {tag}")).text(), "changed");
}

#[test]
fn ranges_give_those_bytes() {
    let (web, bytes) = (Web::serve(dir(&["www/text"]), &["www"]), noise(1_000_000));
    web.pool.write("www/big", &bytes);
    web.pool.write("www/empty", "");
    for (range, status, expected) in [
        ("bytes=0-0", 206, 0..1),
        ("bytes=100000-499999", 206, 100_000..500_000),
        ("bytes=999990-", 206, 999_990..1_000_000),
        ("bytes=999990-18446744073709551615", 206, 999_990..1_000_000),
        ("bytes=-5", 206, 999_995..1_000_000),
        ("bytes=-2000000", 206, 0..1_000_000),
        ("bytes=0-,0-,0-", 200, 0..1_000_000),
        ("lines=1-2", 200, 0..1_000_000),
    ] {
        let response = web.get_with("/big", &format!("Range: {range}"));
        let place = (status == 206).then(|| format!("bytes {}-{}/1000000", expected.start, expected.end - 1));
        assert_eq!(
            (response.status, response.header("content-range")),
            (status, place.as_deref()),
            "{range}"
        );
        assert!(response.body == bytes[expected], "{range}");
    }
    let beyond = web.get_with("/big", "Range: bytes=1000000-");
    assert_eq!((beyond.status, beyond.header("content-range")), (416, Some("bytes */1000000")));
    assert_eq!(web.get_with("/empty", "Range: bytes=0-").header("content-length"), Some("0"));
    let several = web.get_with("/text", "Range: bytes=0-2,-4");
    assert!(several.header("content-type").unwrap().starts_with("multipart/byteranges; boundary="));
    for part in ["bytes 0-2/8\r\n\r\nwww\r\n--", "bytes 4-7/8\r\n\r\ntext\r\n--"] {
        assert!(several.text().contains(part), "{}", several.text());
    }
}

#[test]
fn users_have_directories_that_they_cannot_lead_elsewhere() {
    let files = [
        "www/~ann/index.html",
        "people/ann/public/index.html",
        "people/ann/public/a.php",
        "people/ann/public/out -> ../diary",
        "people/ann/diary",
        "people/bob/public -> ../ann",
    ];
    let sites = "[[site]]\nroot = 'www'\nuser-folders = 'people/*/public'\n\
                 [[site]]\nhost = 'plain.test'\nroot = 'www'";
    let web = Web::start(dir(&files), sites);
    assert_eq!(web.get("/~ann/").text(), "people/ann/public/index.html");
    assert_eq!(web.get("/%7Eann").header("location"), Some("/~ann/"));
    web.expect(
        404,
        &["/~ann/out", "/~ann/a.php?params", "/~bob/diary", "/~eve/", "/~/", "/~../www/", "/~./ann/"],
    );
    assert_eq!(web.get_with("/~ann/", "Host: plain.test").text(), "www/~ann/index.html");
}

#[test]
fn types_and_the_charset_can_be_set() {
    let sites =
        "[[site]]\nroot = 'www'\ncharset = 'iso-8859-1'\ntypes = { note = 'text/x-note' }\nindex = 'a.NOTE'";
    let web = Web::start(dir(&["www/a.NOTE"]), sites);
    assert_eq!(web.get("/").header("content-type"), Some("text/x-note; charset=iso-8859-1"));
}

#[test]
fn serve_takes_its_directory_after_chdir_and_still_hides_its_settings() {
    let dir = dir(&["outside.txt", "www/a.txt"]);
    dir.write("www/own.toml", "");
    let web = Web::serve(dir, &["--chdir", "www", "--config", "www/own.toml"]);
    web.expect(200, &["/a.txt"]);
    web.expect(404, &["/outside.txt", "/own.toml"]);
}

#[test]
#[ignore = "needs root and openssl; run tests/run"]
fn serve_takes_its_directory_after_chroot_and_still_hides_its_key() {
    let dir = dir(&["outside.txt", "www/a.txt"]);
    crate::gateway::make_certificate(&dir, "own", "localhost");
    std::fs::rename(dir.path("own.key"), dir.path("www/own.key")).unwrap();
    let tls = ["--listen=https://127.0.0.1:0", "--tls-certificate=own.crt", "--tls-key=www/own.key"];
    let web = Web::serve(dir, &[&tls[..], &["--chroot=www"]].concat());
    web.expect(200, &["/a.txt"]);
    web.expect(404, &["/outside.txt", "/own.key"]);
}

#[test]
fn links_may_lead_into_the_directories_of_follow_links_and_no_further() {
    let files = [
        "share/lib/a.js",
        "share/lib/.env",
        "share/lib/a.php~",
        "share/lib/onward -> ../../fonts/a",
        "share/lib/out -> ../../secret/a",
        "share/www/closed/a",
        "share/www/closed/lib -> ../../lib",
        "share/www/alias -> closed",
        "share/www/a.js -> ../lib/a.js",
        "share/www/lib -> ../lib",
        "share/www/all -> ..",
        "share/www/env -> ../lib/.env",
        "share/www/hop -> ../../alternatives/a.js",
        "share/www/out -> ../lib/../../secret/a",
        "share/www/twin -> ../../share2/a",
        "share/www/loop -> ../www/loop",
        "alternatives/a.js -> ../share/lib/a.js",
        "fonts/a",
        "secret/a",
        "share2/a",
    ];
    let sites =
        "[[site]]\nroot = 'share/www'\nlisting = true\nlocation = [{ prefix = '/closed', deny = 'all' }]";
    let serve = |flags: &[&str]| {
        let dir = dir(&files);
        std::os::unix::fs::symlink(dir.path("fonts/a"), dir.path("share/www/absolute")).unwrap();
        dir.write("sites.toml", sites);
        Web::serve(dir, &[&["--config", "sites.toml"], flags].concat())
    };
    let web = serve(&["--follow-links", "share", "--follow-links", "fonts"]);
    for target in ["/a.js", "/lib/a.js", "/hop", "/all/lib/a.js", "/all/www/a.js"] {
        assert_eq!(web.get(target).text(), "share/lib/a.js", "{target}");
    }
    assert_eq!([web.get("/lib/onward").text(), web.get("/absolute").text()], ["fonts/a"; 2]);
    web.expect(404, &["/out", "/lib/out", "/twin", "/env", "/lib/.env", "/lib/a.php~", "/loop"]);
    web.expect(403, &["/all/www/closed/a", "/alias/lib/a.js"]);
    let listing = web.get("/lib/").text();
    assert!(listing.contains("onward") && !listing.contains("\"out\""), "{listing}");

    let web = serve(&[]);
    web.expect(404, &["/a.js", "/lib/a.js", "/absolute"]);
    assert!(web.pool.wait_for_log("not following /a.js").contains("follow-links"));
}
