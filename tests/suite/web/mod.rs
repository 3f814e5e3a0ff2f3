//! Behind real web servers.

use crate::support::front::Front;
use crate::support::pool::Pool;

#[test]
#[ignore = "needs web servers; run tests/run"]
fn the_hello_example_answers_curl() {
    for configuration in ["nginx.conf", "apache.conf", "lighttpd.conf", "caddy.conf", "haproxy.conf"] {
        let mut pool = Pool::start("hello", &["-n", "1"]);
        let front = Front::documented(&pool, configuration);
        let answer = front.get("/").ok();
        assert_eq!(answer.text(), "Hello from worker 1\n");
        assert!(answer.header("Content-Type").unwrap().starts_with("text/plain"));
        pool.stop();
    }
}
