//! A value as people type it means what they meant, or is refused with the cause.

use std::net::TcpStream;

use super::{app, printed, serving};
use crate::support::pool::{Pool, TestDir};
use crate::support::wait_until;

/// What `fcgi-pm check` says of one setting in the file, and then as a flag.
fn check(key: &str, value: &str) -> [std::process::Output; 2] {
    let dir = TestDir::new();
    dir.write("app.toml", format!("{key} = '{value}'"));
    [dir.fcgi_pm(&["check", "--config=app.toml"]), dir.fcgi_pm(&["check", &format!("--{key}={value}")])]
}

#[test]
fn a_value_is_read_as_it_was_meant() {
    for (key, value, meant) in [
        ("request-timeout", "5M", r#""5m""#),
        ("request-timeout", "30S", r#""30s""#),
        ("request-timeout", "1H", r#""1h""#),
        ("max-age", "1 Hour 30 MIN", r#""1h 30m""#),
        ("slow-after", "500MS", r#""500ms""#),
        ("max-body", "1.5 gb", r#""1536MiB""#),
        ("task", "5 min ./x", r#"["5m ./x"]"#),
        ("task", "1h 30m ./x 5 m", r#"["1h30m ./x 5 m"]"#),
        ("task", "90 7z a x", r#"["1m30s 7z a x"]"#),
        ("listen", "9000,9001", r#"["127.0.0.1:9000", "127.0.0.1:9001"]"#),
        ("listen", "9000 [::1]:9001", r#"["127.0.0.1:9000", "[::1]:9001"]"#),
        ("listen", "/tmp/a, /tmp/b", r#"["/tmp/a", "/tmp/b"]"#),
        ("listen", "/tmp/a,b 2", r#"["/tmp/a,b 2"]"#),
        ("allow", "10.0.0.1 10.0.0.2;::1", r#"["10.0.0.1/32", "10.0.0.2/32", "::1/128"]"#),
        ("daemon", "yes", "true"),
        ("daemon", "On", "true"),
        ("daemon", "0", "false"),
        ("log-format", "JSON", r#""json""#),
        ("on-hup", "Reload", r#""reload""#),
        ("access-log", "stdout", r#""/dev/stdout""#),
        ("log-file", "/dev/fd/2", r#""/dev/stderr""#),
    ] {
        for settings in check(key, value).map(printed) {
            let line = settings.lines().find_map(|line| line.strip_prefix(&format!("{key} = ")));
            assert_eq!(line, Some(meant), "{key} = {value}");
        }
    }
}

#[test]
fn off_is_no_file_of_that_name() {
    for key in ["access-log", "log-file", "pid-file", "control", "status-listen"] {
        let is_set = |settings: &String| settings.contains(&format!("\n{key} = "));
        for value in ["off", "None", "false"] {
            assert!(!check(key, value).map(printed).iter().any(is_set), "{key} = {value}");
        }
        assert!(check(key, "./off").map(printed).iter().all(is_set));
    }
}

#[test]
fn a_value_that_would_be_misread_or_cannot_start_is_refused_with_the_cause() {
    for (key, value, cause) in [
        ("task", "30 3 * * * ./x", "is a cron line"),
        ("task", "*/5 * * * * ./x", "is a cron line"),
        ("task", "@daily ./x", "is a cron line"),
        ("task", "5 min", "a period and a command"),
        ("task", "1h 30 ./x", "a period and a command"),
        ("max-memory", "0.25", "is not a size"),
        ("listen", "9000,900l", r#""900l" in the list"#),
        ("listen", "9000,9000", "is given twice"),
        ("listen", "$PORT", "only a shell expands"),
        ("listen", "missing/a.sock", "No such file"),
        ("status-listen", "9000,9001", "it is a list"),
        ("control", "127.0.0.1:9001", "must be a Unix socket"),
        ("control", ":9001", "must be a Unix socket"),
        ("control", "9001", "must be a Unix socket"),
        ("control", &"x".repeat(200), "invalid control"),
        ("pid-file", "~/a.pid", "only a shell expands"),
        ("access-log", "on", "is a boolean"),
        ("log-file", "127.0.0.1:514", "is a network address"),
        ("log-file", "/tmp", "is a directory"),
        ("chdir", "/etc/passwd", "Not a directory"),
        ("env", "A = 1", "a space in its name"),
    ] {
        for output in check(key, value) {
            let message = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.code() == Some(2) && message.contains(cause), "{key} = {value}: {message}");
        }
    }
}

#[test]
fn what_may_appear_only_for_the_start_gets_a_warning() {
    for (key, value) in [("chroot", "missing"), ("log-file", "syslog:missing")] {
        for output in check(key, value) {
            assert!(
                String::from_utf8_lossy(&output.stderr).contains("must exist when the pool starts"),
                "{key}"
            );
            printed(output);
        }
    }
}

#[test]
#[cfg(feature = "http")]
fn a_sites_list_may_be_one_string() {
    let dir = TestDir::new();
    dir.write("passwords", "");
    let site = "[[site]]\nroot = '.'\npassword-file = 'passwords'\nlisting = 'yes'\nusers = 'ann, Bob Li'\n\
                host = 'a.test b.test'\nindex = 'a.html b.html'\nscripts = 'php,phtml'";
    dir.write("app.toml", site);
    let settings = printed(dir.fcgi_pm(&["check", "--config=app.toml"]));
    for line in [
        "listing = true",
        r#"users = ["ann", "Bob Li"]"#,
        r#"host = ["a.test", "b.test"]"#,
        r#"index = ["a.html", "b.html"]"#,
        r#"scripts = ["php", "phtml"]"#,
    ] {
        assert!(settings.lines().any(|it| it == line), "{line} is not in {settings}");
    }
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn a_php_pools_size_is_not_dropped_for_want_of_pm() {
    let dir = TestDir::new();
    dir.write("www.conf", "[www]\npm.max_children = 12\n");
    let output = dir.fcgi_pm(&["check", "--fpm-config=www.conf"]);
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("line 2: invalid pm.max_children: it needs `pm")
    );
    assert_eq!(output.status.code(), Some(2));
}

#[test]
fn the_help_says_that_a_die_timeout_of_0_kills_at_once() {
    let help = printed(TestDir::new().fcgi_pm(&["run", "--help"]));
    assert!(help.split_whitespace().collect::<Vec<_>>().join(" ").contains("it kills them at once"));
}

#[test]
fn ten_thousand_networks_pass_the_check_and_are_enforced() {
    let dir = TestDir::new();
    let networks: Vec<_> = (0..10_000).map(|n| format!("10.{}.{}.0/24", n / 256, n % 256)).collect();
    dir.write("app.toml", format!("allow = {networks:?}"));
    printed(dir.fcgi_pm(&["check", "--config=app.toml"]));
    let mut command = app(&dir, "-n 1 --listen 0 --config app.toml");
    let mut pool = serving(Pool::spawn(dir, &mut command));
    pool.reload();
    let line = pool.wait_for_log("127.0.0.1:");
    let port = line.split_once("127.0.0.1:").unwrap().1.split(|c: char| !c.is_ascii_digit()).next().unwrap();
    let _client = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
    wait_until("the refusal", || pool.log().contains("--allow"));
    pool.stop();
}
