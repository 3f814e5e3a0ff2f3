//! Behind real web servers, which each describe a request in their own way.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use super::App;
use crate::support::front::{Front, Server, documented};
use crate::support::pool::TestDir;
use crate::support::{TIMEOUT, noise};

#[test]
#[ignore = "needs the web servers; run tests/run"]
fn every_web_server_gives_the_same_request() {
    let app = App(App::spawn(TestDir::new(), "async", &[]).ready());
    for file in ["nginx.conf", "apache.conf", "lighttpd.conf", "caddy.conf", "haproxy.conf"] {
        let (server, mut site) = documented(file);
        if server == Server::Apache {
            // Otherwise it refuses `%2F`, and drops a response's `Content-Length`.
            site += "# a2enmod env\nAllowEncodedSlashes NoDecode\nSetEnv ap_trust_cgilike_cl 1\n";
        }
        let mut front = Front::site(&app, server, &site);
        let text = front.get("/app/a%20b/c%2Fd?x=1").ok().text();
        assert!(text.starts_with("GET /app/a%20b/c%2Fd?x=1 HTTP/1.1\n"), "{file}: {text}");
        assert!(text.contains("\nhost: 127.0.0.1") && text.contains("\nfrom 127.0.0.1:"), "{file}: {text}");
        assert!(!text.contains("content-") && !text.contains("proxy"), "{file}: {text}");

        let text = front.upload("/", b"abc", &["-H", "Content-Type: text/x"]).ok().text();
        let about_the_body: Vec<_> = text.lines().filter(|line| line.starts_with("content-")).collect();
        assert_eq!(about_the_body, ["content-type: text/x", "content-length: 3"], "{file}");

        let body = noise(1_000_000);
        assert!(front.post("/?echo", &body).ok().body == body, "{file}");
        assert_eq!(
            front.curl("/?status=200", &["--head"]).ok().header("Content-Length"),
            Some("4"),
            "{file}"
        );
        front.stop();
    }
}

#[test]
#[ignore = "needs nginx; run tests/run"]
fn nginx_mounts_an_application_and_passes_events_on_at_once() {
    let app = App(App::spawn(TestDir::new(), "async", &[]).ready());
    let site =
        documented("nginx.conf").1.replace("location / {", "location /app/ { fastcgi_param MOUNT_PATH /app;");
    let front = Front::site(&app, Server::Nginx, &site);
    assert!(front.get("/app/a%2Fb?x=1").ok().text().starts_with("GET /a%2Fb?x=1 "));

    let mut client = TcpStream::connect(front.address()).unwrap();
    client.set_read_timeout(Some(TIMEOUT)).unwrap();
    client.write_all(b"GET /app/?events=one,wait HTTP/1.1\r\nHost: example.com\r\n\r\n").unwrap();
    assert!(BufReader::new(client).lines().take(20).any(|line| line.unwrap() == "one"));
    app.take_file("dropped");
}
