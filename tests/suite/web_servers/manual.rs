//! What `docs/web-servers.md` shows is what is tested, and works for a newcomer.

use std::fs;
use std::path::Path;

use super::stack::{Setup, edited};
use crate::support::front::{Front, Server, documented};
use crate::support::pool::Pool;

#[test]
fn the_page_quotes_every_configuration_exactly() {
    let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs");
    let page = fs::read_to_string(docs.join("web-servers.md")).unwrap();
    let files: Vec<_> = fs::read_dir(docs.join("web-servers")).unwrap().map(Result::unwrap).collect();
    assert_eq!(files.len(), page.matches("](web-servers/").count());
    for file in files {
        let name = file.file_name().into_string().unwrap();
        let (_, after_link) = page.split_once(&format!("](web-servers/{name})")).expect(&name);
        let (_language, quote) = after_link.split("```").nth(1).unwrap().split_once('\n').unwrap();
        assert_eq!(quote, fs::read_to_string(file.path()).unwrap(), "{name} is misquoted");
    }
}

#[test]
#[ignore = "needs nginx and Apache; run tests/run"]
fn the_hello_example_serves_curl_through_nginx_and_apache() {
    for file in ["nginx.conf", "apache.conf"] {
        let stack = Setup::of(file).start("hello", &[]);
        let response = stack.front.get("/").ok();
        assert!(response.text().starts_with("Hello from worker "), "{response:?}");
        assert_eq!(response.header("Content-Type"), Some("text/plain"));
        stack.stop();
    }
}

#[test]
#[ignore = "needs nginx and root; run tests/run"]
fn a_web_server_of_another_user_needs_the_sockets_group() {
    let whole = edited(&Server::Nginx.frame(&documented("nginx.conf").1), "user root;", "user www-data;");
    for (flags, status) in [(&[][..], 502), (&["--socket-owner", ":www-data"], 200)] {
        let mut pool = Pool::start("hello", flags);
        assert_eq!(Front::start(&pool, Server::Nginx, &whole).get("/").status, status);
        pool.stop();
    }
}
