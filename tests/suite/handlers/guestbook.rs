//! The axum example, as curl sees it.

use nix::sys::signal::Signal;

use crate::support::front::{Front, curl};
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::Request;
use crate::support::{executable, noise, wait_until};

pub(super) fn start(flags: &[&str]) -> Pool {
    let dir = TestDir::new();
    let mut command = dir.command(executable("guestbook"));
    Pool::spawn(dir, command.args(PATH_FLAGS).args(["-n", "2"]).args(flags)).ready()
}

/// Starts it with the gateway in front, and gives the URL too.
#[cfg(feature = "http")]
pub(super) fn start_with_gateway() -> (Pool, String) {
    let pool = start(&["--listen", "http://127.0.0.1:0"]);
    let line = pool.wait_for_log("listening on http://");
    (pool, line.rsplit(' ').next().unwrap().trim_end_matches('/').into())
}

/// Goes through all that the example shows, at the site `url`.
fn tour(pool: &Pool, url: &str) {
    let jar = pool.path("cookies").display().to_string();
    let ask = |path: &str, options: &[&str]| {
        curl(&format!("{url}{path}"), &[&["--cookie", &jar, "--cookie-jar", &jar], options].concat())
    };
    assert_eq!(ask("/entries", &["--form", "message=hello"]).status, 403);
    let signed_in = ask("/session", &["--data-urlencode", "name=<b>Zoë</b>"]);
    assert_eq!((signed_in.status, signed_in.header("Location")), (303, Some("/")));

    // The session outlives every worker that has seen it.
    let old = pool.workers();
    pool.signal(Signal::SIGUSR2);
    wait_until("new workers", || !pool.workers().iter().any(|worker| old.contains(worker)));
    assert!(ask("/", &[]).ok().text().contains("to say, &lt;b&gt;Zoë&lt;/b&gt;?"));

    let content = noise(3_000_000);
    let file = format!("file=@{};filename=<i>.html", pool.write("upload", &content).display());
    let written = ask("/entries", &["--form-string", "message=<script>1</script>", "--form", &file]);
    assert_eq!((written.status, written.header("Location")), (303, Some("/entries/1")));
    let page = ask("/entries/1", &[]).ok().text();
    assert!(page.contains("&lt;script&gt;1") && page.contains("&lt;i&gt;.html"), "{page}");
    assert!(!["<script", "<b>", "<i>"].iter().any(|tag| page.contains(tag)), "{page}");
    let download = ask("/entries/1/file", &[]).ok();
    assert!(download.body == content && download.header("Content-Disposition") == Some("attachment"));

    assert!(ask("/countdown/1", &[]).ok().text().contains("Lift-off!"));
    let file = format!("file=@{}", pool.write("upload", noise(9 << 20)).display());
    let errors: [(_, &[&str], _); 6] = [
        ("/nowhere", &[], 404),
        ("/entries/2", &[], 404),
        ("/entries/%3Cb%3E", &[], 400),
        ("/session", &[], 405),
        ("/session", &["--data", "name=+"], 422),
        ("/entries", &["--form", "message=big", "--form", &file], 413),
    ];
    for (path, options, status) in errors {
        let response = ask(path, options);
        assert_eq!(
            (response.status, response.header("Content-Type")),
            (status, Some("text/html; charset=utf-8"))
        );
        assert!(response.text().contains("Back to the book") && !response.text().contains("<b>"), "{path}");
    }
    assert!(ask("/session/end", &["--data", "", "--location"]).ok().text().contains("What is your name?"));
}

#[test]
fn the_guestbook_serves_fastcgi_in_every_model() {
    for flags in [&[][..], &["--threads", "2"]] {
        let mut pool = start(flags);
        let form = Request::post("", b"name=Ada").param("CONTENT_TYPE", "application/x-www-form-urlencoded");
        let cookie = pool.connect().ask(&form.param("REQUEST_URI", "/session")).unwrap().header("Set-Cookie");
        let home = Request::get("").param("HTTP_COOKIE", cookie.unwrap().split(';').next().unwrap());
        assert!(pool.connect().ask(&home).unwrap().text().contains("to say, Ada?"));
        pool.stop();
    }
}

#[test]
#[ignore = "needs nginx; run tests/run"]
fn the_guestbook_works_behind_nginx() {
    let mut pool = start(&[]);
    let front = Front::documented(&pool, "nginx.conf");
    tour(&pool, &format!("http://{}", front.address()));
    pool.stop();
}

#[test]
#[cfg(feature = "http")]
#[ignore = "needs curl; run tests/run"]
fn the_guestbook_works_through_the_gateway() {
    let (mut pool, url) = start_with_gateway();
    tour(&pool, &url);
    pool.stop();
}
