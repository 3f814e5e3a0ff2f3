//! `X-Accel-Redirect`, internal locations and `X-Sendfile`.

use std::fs::File;

use super::{Web, dir};
use crate::gateway::browser::Browser;
use crate::support::executable;
use crate::support::front::{Front, HttpResponse, Server, curl};
use crate::support::pool::TestDir;

/// The application responds to the query `reply` with the request's `Reply-*` headers.
fn start(dir: TestDir, settings: &str) -> Web {
    dir.write("sites.toml", settings);
    Web::launch(
        dir,
        &executable("fixture-requests"),
        &[],
        &["--config", "sites.toml", "--listen", "app.sock"],
    )
}

impl Web {
    /// The response to a request whose application sends `header`, with more headers from the client.
    #[track_caller]
    fn delegated(&self, header: &str, more: &[&str]) -> HttpResponse {
        let response =
            self.ask("GET /app?reply&text=own", &[&[&*format!("Reply-{header}")], more].concat(), "");
        assert_eq!((response.header("x-accel-redirect"), response.header("x-sendfile")), (None, None));
        assert_ne!(response.text(), "own");
        response
    }
}

const SITES: &str = r#"
    [[site]]
    root = "www"
    fallback = "/app?ok&text=front"
    location = [
        { prefix = "/app", pool = true },
        { prefix = "/files", internal = true, root = "private" },
        { prefix = "/inner", internal = true },
        { prefix = "/inner/app", pool = true },
        { prefix = "/closed", deny = "all" },
        { prefix = "/front/index.html", internal = true },
        { prefix = "/alias", rewrite = "/files$1" },
        { prefix = "/lost", fallback = "/files/a.txt" },
        { regex = '\.css$', inherit-access = false, internal = false },
    ]"#;
const FILES: [&str; 10] = [
    "private/a.txt",
    "private/a b?.txt",
    "private/a.css",
    "private/upload.php",
    "private/out -> ../www/closed/a",
    "www/inner/a.txt",
    "www/inner/a.php",
    "www/link -> inner",
    "www/front/index.html",
    "www/closed/a",
];

#[test]
#[ignore = "needs nginx and curl; run tests/run"]
fn a_redirect_gives_what_it_gives_under_nginx() {
    let web = start(dir(&FILES), SITES);
    let site = "server { listen 127.0.0.1:@PORT@; types { text/plain txt; } charset utf-8;
                location /files/ { internal; alias @DIR@/private/; }
                location / { include /etc/nginx/fastcgi_params; fastcgi_pass unix:@SOCKET@; } }";
    let nginx = Front::site(&web.pool, Server::Nginx, site);
    let own =
        ["Content-Type: x/y", "Content-Disposition: attachment", "Set-Cookie: a=1", "Cache-Control: private"];
    let dropped = ["X-Own: 1", "Content-Encoding: gzip", "Content-Length: 3", "Location: /a", "Status: 404"];
    let replies: Vec<_> = own.iter().chain(&dropped).map(|header| format!("-HReply-{header}")).collect();
    for (target, options) in [
        ("/files/a.txt", &[][..]),
        ("/files/a.txt", &replies.iter().map(String::as_str).collect::<Vec<_>>()),
        ("/files/a.txt", &["--data", "posted"]),
        ("/files/a.txt", &["--range", "1-3"]),
        ("/files//./a.txt?x", &[]),
        ("/files/a%20b%3F.txt", &[]),
        ("/files/a b%3F.txt", &[]),
        ("/files/absent", &[]),
        ("/app?ok&text=second", &["--data", "posted"]),
    ] {
        let header = format!("-HReply-X-Accel-Redirect: {target}");
        let options = [&[&*header], options].concat();
        let theirs = nginx.curl("/app?reply&text=own", &options);
        let ours = curl(&format!("http://127.0.0.1:{}/app?reply&text=own", web.port), &options);
        assert_eq!((ours.status, &ours.error), (theirs.status, &None), "{options:?}");
        if ours.status != 404 {
            assert_eq!(ours.text(), theirs.text(), "{options:?}");
            let names = own.iter().chain(&dropped).filter_map(|header| header.split(':').next());
            for name in
                names.chain(["content-range", "x-accel-redirect"]).filter(|_| target.starts_with("/files"))
            {
                assert_eq!(ours.header(name), theirs.header(name), "{name} with {options:?}");
            }
        }
    }
}

#[test]
fn no_client_reaches_an_internal_location() {
    let web = start(dir(&FILES), SITES);
    web.expect(404, &["/files/a.txt", "/files", "//files/a.txt", "/%66iles/a.txt", "/x/..%2ffiles/a.txt"]);
    web.expect(404, &["/files/a.css", "/alias/a.txt", "/lost/x", "/link/a.txt", "/link/a.php/x", "/front/"]);
    web.expect(404, &["/inner/app?ok", "/INNER/app?ok", "/inner;x/app?ok", "/app/..;/inner/app?ok"]);
    assert_eq!(web.get_with("/files/a.txt", "X-Accel-Redirect: /files/a.txt").status, 404);
    let params = web.ask(
        "GET /inner/../app?ok&params",
        &["X-Sendfile-Type: X-Accel-Redirect", "X-Accel-Mapping: /=/"],
        "",
    );
    assert_eq!(params.param("REQUEST_URI"), Some("/app?ok&params"));
    assert!(!params.text().contains("HTTP_X_"));
    for (target, text) in [("/inner/a.txt", "www/inner/a.txt"), ("/alias/a.txt", "private/a.txt")] {
        assert_eq!(web.delegated(&format!("X-Accel-Redirect: {target}"), &[]).text(), text);
    }
}

#[test]
fn a_redirect_is_a_new_get_that_the_rules_still_hold_for() {
    let web = start(dir(&FILES), SITES);
    let redirect = |target: &str| {
        web.delegated(
            &format!("X-Accel-Redirect: {target}"),
            &["Reply-Set-Cookie: a=1", "Reply-Content-Disposition: attachment"],
        )
    };
    let second = web.ask("POST /app?reply", &["Reply-X-Accel-Redirect: /inner/app?ok&params"], "body");
    for (name, value) in [
        ("REQUEST_METHOD", Some("GET")),
        ("PATH_INFO", Some("/inner/app")),
        ("REQUEST_URI", Some("/app?reply")),
        ("CONTENT_LENGTH", None),
    ] {
        assert_eq!(second.param(name), value, "{name}");
    }
    for (target, status) in
        [("/closed/a", 403), ("/files/upload.php", 404), ("/files/out", 404), ("/files/no", 404)]
    {
        let response = redirect(target);
        assert_eq!(
            (response.status, response.header("set-cookie"), response.header("content-disposition")),
            (status, Some("a=1"), None),
            "{target}"
        );
    }
    for target in
        ["/files/../closed/a", "/files/%2e%2e/inner/a.txt", "files/a.txt", "@name", "", "/app?reply", "/a%00"]
    {
        assert_eq!(redirect(target).status, 502, "{target}");
        assert!(
            web.pool.wait_for_log(&format!("\"X-Accel-Redirect: {target}\"")).contains("internal = true")
        );
    }
    // The query grows at each turn, so no target comes twice.
    assert_eq!(web.get("/app?redirect-further").status, 502);
}

#[test]
fn sendfile_sends_only_what_is_inside_its_root() {
    let dir = dir(&[
        "store/.profile",
        "store/a.php",
        "store/a b",
        "store/50%25",
        "store/out -> ../other/a",
        "other/a",
        "store2/a",
        "current -> store",
    ]);
    dir.write("store/users", "");
    let root = dir.root().display().to_string();
    let settings = "sendfile-root = 'store'\n[[site]]\nlocation = [{ prefix = '/other', sendfile-root = 'other' }, { prefix = '/x', password-file = 'store/users' }]";
    let web = start(dir, settings);
    let send = |name: &str| {
        web.delegated(&format!("X-Sendfile: {root}/{name}"), &["Reply-X-Own: 1", "Reply-Content-Length: 3"])
    };
    for (name, file) in [
        ("store/.profile", "store/.profile"),
        ("current/a.php", "store/a.php"),
        ("store/a b", "store/a b"),
        ("store/a%20b", "store/a b"),
        ("store/50%25", "store/50%25"),
    ] {
        let response = send(name);
        assert_eq!((&*response.text(), response.header("x-own")), (file, Some("1")));
    }
    assert_eq!(["store/absent", "store", "store/%2e%2e/other/a"].map(|name| send(name).status), [404; 3]);
    for name in ["other/a", "store2/a", "store/out", "store/../other/a", "store/users", "absent"] {
        assert_eq!(send(name).status, 502, "{name}");
        assert!(web.pool.wait_for_log(&format!("{root}/{name}\"")).contains("sendfile-root"));
    }
    assert_eq!(web.delegated("X-Sendfile: store/a b", &[]).status, 502);
    for (name, status) in [("other/a", 200), ("store/a b", 502)] {
        assert_eq!(web.get_with("/other?reply", &format!("Reply-X-Sendfile: {root}/{name}")).status, status);
    }
    let page = web.delegated(&format!("X-Sendfile: {root}/store/a b"), &["Reply-Status: 410"]);
    assert_eq!((page.status, &*page.text()), (410, "store/a b"));

    let web = start(TestDir::new(), "");
    assert_eq!(web.delegated(&format!("X-Sendfile: {root}/store/a b"), &[]).status, 502);
    web.pool.wait_for_log("set sendfile-root");
}

#[test]
fn both_serve_ranges_and_conditions_and_leave_the_worker_free() {
    let dir = dir(&FILES);
    File::create(dir.path("private/large")).unwrap().set_len(1 << 30).unwrap();
    let sendfile = format!("X-Sendfile: {}", dir.path("private").display());
    let web = start(dir, &format!("sendfile-root = 'private'\n{SITES}"));
    for directory in ["X-Accel-Redirect: /files", &sendfile] {
        let header = format!("{directory}/a.txt");
        let part = web.delegated(&header, &["Range: bytes=1-3"]);
        assert_eq!((part.status, &*part.text()), (206, "riv"));
        let parts = web.delegated(&header, &["Range: bytes=0-0,2-2", "Reply-Content-Type: x/y"]);
        assert!(
            parts.header("content-type").unwrap().starts_with("multipart/") && parts.text().contains("x/y")
        );
        let condition = format!("If-None-Match: {}", part.header("etag").unwrap());
        assert_eq!(web.delegated(&header, &[&condition]).status, 304);
        let head = web.ask("HEAD /app?reply", &[&format!("Reply-{header}")], "");
        assert_eq!((head.header("content-length"), head.body.len()), (Some("13"), 0));

        let mut slow = Browser::connect(([127, 0, 0, 1], web.port).into());
        let head = slow.begin("GET", "/app?reply&blocks=9", &format!("Reply-{directory}/large\r\n")).head();
        assert_eq!(head.header("content-length"), Some("1073741824"));
        assert_eq!(web.get("/app?ok&text=free").text(), "free");
    }
}
