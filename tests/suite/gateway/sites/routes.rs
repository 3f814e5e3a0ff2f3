//! Hosts, locations and where they lead.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::thread;

use super::{Web, dir, port};
use crate::support::pool::Pool;

#[test]
fn a_host_finds_its_site_by_name_alias_or_domain_or_gets_the_default() {
    let sites = "[[site]]\nhost = ['a.test', 'WWW.a.test', '::1']\nroot = 'a'\n\
                 [[site]]\nhost = '*.a.test'\nroot = 'b'\n\
                 [[site]]\nhost = 'c.test'\ndefault = true\nroot = 'c'";
    let web = Web::start(dir(&["a/f", "b/f", "c/f"]), sites);
    for (host, file) in [
        ("a.test", "a/f"),
        ("www.A.test.:81", "a/f"),
        ("[::1]:81", "a/f"),
        ("x.y.a.test", "b/f"),
        ("xa.test", "c/f"),
    ] {
        assert_eq!(web.get_with("/f", &format!("Host: {host}")).text(), file, "{host}");
    }
    assert_eq!(web.get("/f").text(), "c/f");
}

#[test]
fn a_regex_wins_over_prefixes_and_a_longer_prefix_over_a_shorter() {
    let sites = r#"
        [[site]]
        location = [
            { prefix = "/a", root = "short" },
            { prefix = "/a/b", root = "long" },
            { prefix = "/a/b/app", pool = true },
            { regex = '\.old$', status = 410 },
            { regex = 'old', status = 404 },
        ]"#;
    let web = Web::start(dir(&["short/bc", "long/c", "long/c.old"]), sites);
    assert_eq!([web.get("/a/bc").text(), web.get("/a/b/c").text()], ["short/bc", "long/c"]);
    web.expect(410, &["/a/b/c.old"]);
    assert_eq!(web.get("/a/b/app/x%20y?params").param("PATH_INFO"), Some("/a/b/app/x y"));
    assert_eq!(web.get("/ab?params").param("PATH_INFO"), Some("/ab"));
}

#[test]
fn captures_stay_text_in_redirects() {
    let sites = r#"
        [[site]]
        location = [
            { prefix = "/old", redirect = "/new$1", status = 308 },
            { regex = '^/top(.*)', redirect = "/$1" },
            { regex = '^/away(.*)', redirect = "https://example.test$1" },
            { regex = '^/find/(?<word>.*)', redirect = "/search?q=${word}#top" },
            { prefix = "/drop", redirect = "/?" },
            { prefix = "/safe", scheme = "http", redirect = "https://${host}$0" },
            { prefix = "/safe", scheme = "https", status = 200 },
        ]"#;
    let web = Web::start(dir(&[]), sites);
    for (target, url) in [
        ("/old/a%20b?x=1", "/new/a%20b?x=1"),
        ("/old/%0d%0aSet-Cookie:%20a%3f%23%25", "/new/%0D%0ASet-Cookie:%20a%3F%23%25"),
        ("/top//other.test", "/other.test"),
        ("/top%5cother.test", "/%5Cother.test"),
        ("/away.other.test", "https://example.test/.other.test"),
        ("/away@other.test", "https://example.test/@other.test"),
        ("/find/a&admin=1$1?x", "/search?q=a%26admin%3D1%241&x#top"),
        ("/drop?x", "/"),
        ("/safe/x", "https://a.test/safe/x"),
    ] {
        assert_eq!(web.get_with(target, "Host: a.test:81").header("location"), Some(url), "{target}");
    }
    assert_eq!([web.get("/old").status, web.get("/top").status], [308, 302]);
}

#[test]
fn a_rewrite_starts_over_once_and_keeps_the_uri() {
    let sites = r#"
        [[site]]
        location = [
            { regex = '^/post/([^/]+)$', rewrite = "/show/$1" },
            { prefix = "/show", rewrite = "/show/it?params=&id=$1" },
            { regex = '^/img(.*)', rewrite = "/files/img/$1" },
            { prefix = "/files", root = "www" },
        ]"#;
    let web = Web::start(dir(&["www/img/%41", "www/other"]), sites);
    let response = web.get("/post/a%26b?x=1");
    assert_eq!(response.param("PATH_INFO"), Some("/show/it"));
    assert_eq!(response.param("QUERY_STRING"), Some("params=&id=%2Fa%26b&x=1"));
    assert_eq!(response.param("REQUEST_URI"), Some("/post/a%26b?x=1"));
    assert_eq!(web.get("/img/%2541").text(), "www/img/%41");
    web.expect(400, &["/img../other"]);
}

#[test]
fn only_a_script_that_exists_is_run_and_the_rest_falls_back() {
    let sites = r#"
        [[site]]
        root = "www"
        fallback = "/index.php"
        params = { MODE = "site" }
        location = [
            { prefix = "/uploads", scripts = [], fallback = "none" },
            { prefix = "/api", fallback = "pool", params = { MODE = "api" } },
            { prefix = "/lost", fallback = "/lost/too" },
        ]"#;
    let web =
        Web::start(dir(&["www/index.php", "www/a/b.php", "www/upload.jpg", "www/uploads/x.php"]), sites);
    for (path, name, info) in [
        ("/", "/index.php", None),
        ("/a/b.php/c.php", "/a/b.php", Some("/c.php")),
        ("/x/y", "/index.php", None),
    ] {
        let response = web.get(&format!("{path}?params"));
        assert_eq!((response.param("SCRIPT_NAME"), response.param("PATH_INFO")), (Some(name), info));
        assert_eq!(response.param("SCRIPT_FILENAME"), web.pool.path(&format!("www{name}")).to_str());
        assert_eq!(response.param("REQUEST_URI"), Some(&*format!("{path}?params")));
        assert_eq!(response.param("MODE"), Some("site"));
        let translated = info.map(|info| web.pool.path(&format!("www{info}")));
        assert_eq!(response.param("PATH_TRANSLATED"), translated.as_ref().and_then(|it| it.to_str()));
    }
    let api = web.get("/api/x?params");
    assert_eq!((api.param("SCRIPT_FILENAME"), api.param("MODE")), (None, Some("api")));
    assert_eq!(web.get("/upload.jpg").text(), "www/upload.jpg");
    web.expect(404, &["/uploads/x.php", "/uploads/y", "/lost"]);
}

#[test]
fn the_front_controller_gets_every_name_that_does_not_exist_and_no_hidden_one_that_does() {
    let site = "[[site]]\nroot = 'www'\nfallback = '/index.php'";
    let sites =
        format!("{site}\n{site}\nhost = 'regex.test'\nlocation = [{{ regex = '\\.php$', pool = true }}]");
    let files =
        ["www/index.php", "www/upload.jpg", "www/.env", "www/.git/HEAD", "www/a.php~", "www/.gone -> no"];
    let web = Web::start(dir(&files), &sites);
    for host in ["Host: plain.test", "Host: regex.test"] {
        for path in ["/contact.php", "/wiki/.NET", "/.htaccess", "/upload.jpg/x.php", "/b.php.bak", "/a.PHP"]
        {
            assert_eq!(
                web.get_with(&format!("{path}?params"), host).param("SCRIPT_NAME"),
                Some("/index.php"),
                "{path}"
            );
        }
    }
    web.expect(404, &["/.env", "/.env/x", "/.git/HEAD", "/.git/absent", "/a.php~", "/.gone"]);
}

#[test]
fn the_uri_is_passed_as_sent_unless_it_shows_the_application_a_closed_path() {
    let web = Web::start(dir(&[]), "[[site]]\nlocation = [{ prefix = '/admin', deny = 'all' }]");
    for (path, info) in
        [("//api/group%2Fname", "/api/group/name"), ("/a/./b/../c", "/a/c"), ("/%2fa//%7e", "/a/~")]
    {
        let response = web.get(&format!("{path}?params"));
        assert_eq!(response.param("REQUEST_URI"), Some(&*format!("{path}?params")));
        assert_eq!(response.param("PATH_INFO"), Some(info));
    }
    web.expect(403, &["//admin", "/a/../admin%2Fx"]);
    for (path, normal) in [
        ("/admin/..%2fa", "/a"),
        ("/b/../admin/%2e%2e/a", "/a"),
        ("//host/admin", "/host/admin"),
        ("/%5chost/admin", "/%5Chost/admin"),
    ] {
        assert_eq!(
            web.get(&format!("{path}?params")).param("REQUEST_URI"),
            Some(&*format!("{normal}?params"))
        );
    }
}

#[test]
fn a_mount_s_prefix_is_the_script_name() {
    let other = Pool::start("fixture-web-servers", &["-n", "1"]);
    let sites = format!(
        "[[site]]\nlocation = [
            {{ prefix = '/app/', mount = true }},
            {{ prefix = '/app/whole', mount = false }},
            {{ prefix = '/my%20files', root = 'www', fallback = 'pool', mount = true }},
            {{ prefix = '/other', fastcgi = {:?}, mount = true }},
            {{ prefix = '/old', rewrite = '/app$1' }},
        ]",
        other.path("app.sock")
    );
    let web = Web::start(dir(&[]), &sites);
    for (path, name, info) in [
        ("/app", "/app", ""),
        ("/app/", "/app", "/"),
        ("/%61pp//a%20b", "/app", "/a b"),
        ("/apple", "", "/apple"),
        ("/app/whole/a", "", "/app/whole/a"),
        ("/my%20files/a", "/my files", "/a"),
        ("/other/a", "/other", "/a"),
        ("/old/a", "/app", "/a"),
    ] {
        let response = web.get(&format!("{path}?params"));
        assert_eq!(
            (response.param("SCRIPT_NAME"), response.param("PATH_INFO")),
            (Some(name), Some(info)),
            "{path}"
        );
        assert_eq!(response.param("REQUEST_URI"), Some(&*format!("{path}?params")));
    }
}

#[test]
fn a_trusted_proxy_s_client_is_the_client_of_rules_schemes_proxies_and_the_log() {
    let inner = Web::start(dir(&[]), "");
    let sites = format!(
        "trusted-proxy = '127.0.0.2'\naccess-log = 'access'\n[[site]]\nallow = '192.0.2.1'\nlocation = [
            {{ prefix = '/', scheme = 'http', status = 410 }},
            {{ prefix = '/', scheme = 'https', proxy = 'http://127.0.0.1:{}' }},
        ]",
        inner.port
    );
    let mut web = Web::start(dir(&[]), &sites);
    let ask = |peer, chain: &str, scheme: &str| {
        let headers = [&*format!("X-Forwarded-For: {chain}"), &format!("X-Forwarded-Proto: {scheme}")]
            .map(String::from);
        web.ask_from([127, 0, 0, peer].into(), "GET /?params", &[&headers[0], &headers[1]], "")
    };
    let seen = ask(2, "10.0.0.1, 192.0.2.1", "https");
    assert_eq!(
        (seen.param("HTTP_X_FORWARDED_FOR"), seen.param("HTTP_X_FORWARDED_PROTO")),
        (Some("192.0.2.1"), Some("https"))
    );
    let others =
        [ask(2, "192.0.2.1", "http"), ask(2, "192.0.2.1, 192.0.2.9", "https"), ask(3, "192.0.2.1", "https")];
    assert_eq!(others.map(|response| response.status), [410, 403, 403]);
    web.pool.stop();
    let access = web.pool.read("access");
    let clients: Vec<_> = access.lines().filter_map(|line| line.split(' ').nth(1)).collect();
    assert_eq!(clients, ["192.0.2.1", "192.0.2.1", "192.0.2.9", "127.0.0.3"]);
}

#[test]
fn headers_and_error_pages_go_with_every_response() {
    let sites = r#"
        [[site]]
        root = "www"
        headers = { X-Site = "yes", Link = ["<a>", "<b>"] }
        error-pages = { 404 = "lost.html", 403 = "closed.txt", 502 = "down.html" }
        location = [
            { prefix = "/app", pool = true, headers = { Content-Type = "text/x-own", Link = "" } },
            { prefix = "/closed", deny = "all" },
            { prefix = "/moved", redirect = "/" },
            { prefix = "/down", fastcgi = "absent.sock" },
        ]"#;
    let web = Web::start(dir(&["www/a", "lost.html", "closed.txt", "down.html"]), sites);
    for target in ["/a", "/app?allow", "/closed", "/moved", "/absent", "/.."] {
        assert_eq!(web.get(target).header("x-site"), Some("yes"), "{target}");
    }
    assert!(web.get("/a").head.contains("link: <a>\r\nlink: <b>\r\n"));
    let app = web.get("/app?allow");
    assert_eq!((app.header("content-type"), app.header("link")), (Some("text/x-own"), None));
    for (target, status, page) in
        [("/absent", 404, "lost.html"), ("/closed", 403, "closed.txt"), ("/down", 502, "down.html")]
    {
        let response = web.get(target);
        assert_eq!((response.status, &*response.text()), (status, page));
    }
    assert_eq!(web.get("/absent").header("content-type"), Some("text/html; charset=utf-8"));
}

#[test]
fn a_location_goes_to_another_fastcgi_server() {
    let other = Pool::start("fixture-web-servers", &["-n", "1"]);
    let socket = other.path("app.sock");
    let sites = format!(
        "[[site]]\nroot = 'www'\nfastcgi = {socket:?}\n[[site.location]]\nprefix = '/all'\nfastcgi = {socket:?}"
    );
    let web = Web::start(dir(&["www/a.php", "www/a.txt"]), &sites);
    for target in ["/a.php?meet=1", "/all/x?meet=1"] {
        assert_eq!([web.get(target).text().parse::<u32>().unwrap()], other.workers()[..], "{target}");
    }
    assert_eq!(web.get("/a.txt").text(), "www/a.txt");
}

#[test]
fn a_location_goes_to_another_http_server() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    // Echoes two requests, and closes the connection on the third.
    let server = thread::spawn(move || {
        for length in [4, 0] {
            let mut stream = BufReader::new(listener.accept().unwrap().0.take(1 << 16));
            let mut seen = String::new();
            while stream.read_line(&mut seen).unwrap() > 2 {}
            stream.by_ref().take(length).read_to_string(&mut seen).unwrap();
            let head = format!("Location: http://{address}/v1/made\r\nConnection: close, X-Hop\r\nX-Hop: 1");
            write!(stream.get_mut().get_mut(), "HTTP/1.1 201 Created\r\n{head}\r\n\r\n{seen}").unwrap();
        }
        drop(listener.accept().unwrap());
    });
    let sites = format!(
        "[[site]]\nproxy = 'http://{address}'\n[[site.location]]\nprefix = '/api'\nproxy = 'http://{address}/v1/'"
    );
    let web = Web::start(dir(&[]), &sites);
    let headers = ["Host: a.test", "X-Forwarded-For: forged", "X_Forwarded_User: forged", "Proxy: forged"];
    let response = web.ask("POST /api/a%2Fb?q", &headers, "body");
    assert_eq!(
        (response.status, response.header("location"), response.header("x-hop")),
        (201, Some("/api/made"), None)
    );
    let seen = response.text();
    assert!(seen.starts_with("POST /v1/a%2Fb?q HTTP/1.1\r\n") && seen.ends_with("\r\n\r\nbody"), "{seen}");
    for line in ["\nhost: a.test\r", "x-forwarded-for: 127.0.0.1\r", "x-forwarded-proto: http\r"] {
        assert!(seen.contains(line) && !seen.contains("forged"), "{seen}");
    }
    assert!(web.get("/api/../x%0d%0ay").text().starts_with("GET /x%0D%0Ay HTTP/1.1\r\n"));
    web.expect(502, &["/"]);
    server.join().unwrap();
}

#[test]
fn a_reload_takes_new_sites_and_keeps_the_old_if_they_are_wrong() {
    let web = Web::start(dir(&["one/a", "two/a"]), "[[site]]\nroot = 'one'");
    for (keys, reason) in
        [("root = 'absent'", "absent"), ("password-file = 'nobody'", "nobody"), ("rot = 'two'", "line 2")]
    {
        web.pool.write("sites.toml", format!("[[site]]\n{keys}"));
        let output = web.pool.control(&["reload"]);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(reason), "{said}");
        assert_eq!(web.get("/a").text(), "one/a");
    }
    web.pool.write("sites.toml", "[[site]]\nroot = 'two'");
    assert!(web.pool.control(&["reload"]).status.success());
    crate::support::wait_until("the new site", || web.get("/a").text() == "two/a");
}

#[test]
#[ignore = "needs curl and openssl; run tests/run"]
fn each_site_has_its_own_certificate() {
    let (dir, mut sites) = (dir(&["a.test/f", "b.test/f"]), String::new());
    for host in ["a.test", "b.test"] {
        let make = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={host} \
             -addext subjectAltName=DNS:{host} -out {host}.pem -keyout {host}/key"
        );
        assert!(dir.command("openssl").args(make.split(' ')).status().unwrap().success());
        sites += &format!("[[site]]\nhost = '{host}'\nroot = '{host}'\ntls-certificate = '{host}.pem'\n");
        sites += &format!("tls-key = '{host}/key'\n");
    }
    dir.write("sites.toml", sites);
    let web = Web::serve(dir, &["--config", "sites.toml", "--listen", "https://127.0.0.1:0"]);
    let port = port(&web.pool, "https");
    for (host, path, expected) in
        [("a.test", "f", "a.test/f"), ("b.test", "f", "b.test/f"), ("b.test", "key", "404 Not Found\n")]
    {
        let fetch = format!(
            "-sS --noproxy * --cacert {host}.pem --resolve {host}:{port}:127.0.0.1 https://{host}:{port}/{path}"
        );
        let output =
            Command::new("curl").current_dir(web.pool.root()).args(fetch.split(' ')).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), expected, "{output:?}");
    }
}

#[test]
fn what_a_document_root_lacks_goes_to_the_pool() {
    let program = crate::support::executable("fixture-web-servers");
    let web = Web::launch(dir(&["www/a.css"]), &program, &[], &["--document-root", "www"]);
    assert_eq!(web.get("/a.css").text(), "www/a.css");
    assert_eq!(web.get("/?params").param("PATH_INFO"), Some("/"));
    assert_eq!(web.get("/b/c?params").param("PATH_INFO"), Some("/b/c"));
    for host in ["a:b", ":80", "a:99999"] {
        assert_eq!(web.get_with("/a.css", &format!("Host: {host}")).status, 400, "{host}");
    }
}
