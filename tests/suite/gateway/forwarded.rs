//! Clients behind a load balancer.

use super::exchanges::variables;
use super::{browser, start};

#[test]
fn the_chain_is_read_from_the_right_as_far_as_it_is_trusted() {
    let mut pool = start(&["--trusted-proxy", "127.0.0.1", "--trusted-proxy", "10.0.0.0/8,fd00::/8"]);
    let mut browser = browser(&pool);
    for (lines, client) in [
        (&[&b"192.0.2.1"[..]][..], "192.0.2.1"),
        (&[b"10.9.9.9, 192.0.2.1, 10.0.0.2"], "192.0.2.1"),
        (&[b"198.51.100.7", b"192.0.2.1,,", b"fd00::2"], "192.0.2.1"),
        (&[b"\xff\"junk, 192.0.2.1"], "192.0.2.1"),
        (&[b"192.0.2.1:4711, [::ffff:10.0.0.2]:80"], "192.0.2.1"),
        (&[b"[2001:DB8::1]"], "2001:db8::1"),
        (&[b"10.0.0.3, 10.0.0.2"], "10.0.0.3"),
        (&[b"198.51.100.7, unknown, 10.0.0.2"], "10.0.0.2"),
        (&[b""], "127.0.0.1"),
        (&[], "127.0.0.1"),
    ] {
        browser.send("GET /?ok&params HTTP/1.1\r\nHost: a\r\n");
        for line in lines {
            browser.send([b"X-Forwarded-For: ", *line, b"\r\n"].concat());
        }
        assert_eq!(variables(browser.send("\r\n").response())["REMOTE_ADDR"], client);
    }
    for (value, is_https) in [("https", true), ("HTTPS", true), ("https, http", false), ("ftp", false)] {
        let seen = variables(
            browser.begin("GET", "/?ok&params", &format!("X-Forwarded-Proto: {value}\r\n")).response(),
        );
        assert_eq!(
            (seen["REQUEST_SCHEME"] == "https", seen.contains_key("HTTPS")),
            (is_https, is_https),
            "{value}"
        );
    }
    drop(browser);
    pool.stop();
}

#[test]
fn the_headers_of_any_other_peer_change_nothing() {
    for flags in [&[][..], &["--trusted-proxy", "10.0.0.0/8"]] {
        let mut pool = start(flags);
        let headers = "X-Forwarded-For: 192.0.2.1, 10.0.0.2\r\nX-Forwarded-Proto: https\r\n";
        let seen = variables(browser(&pool).begin("GET", "/?ok&params", headers).response());
        assert_eq!((&*seen["REMOTE_ADDR"], &*seen["REQUEST_SCHEME"]), ("127.0.0.1", "http"));
        pool.stop();
    }
}
