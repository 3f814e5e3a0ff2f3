//! How `fcgi-pm php` and `fcgi-pm check` read PHP-FPM's configuration.

use std::fs;
use std::process::Output;

use super::*;
use crate::support::printed;

const POOL: &str = "[app]\nlisten = /run/$pool.sock\npm = static\npm.max_children = 3\n";

fn check(dir: &TestDir, config: impl AsRef<[u8]>, flags: &str) -> Output {
    dir.write("fpm.conf", config);
    dir.fcgi_pm(&format!("check --fpm-config fpm.conf {flags}").split_whitespace().collect::<Vec<_>>())
}

#[track_caller]
fn expect_settings(config: impl AsRef<[u8]>, flags: &str, lines: &[&str]) -> String {
    let settings = printed(check(&TestDir::new(), config, flags));
    for line in lines {
        assert!(settings.lines().any(|it| it == *line), "no {line:?} in\n{settings}");
    }
    settings
}

#[test]
#[ignore = "needs root and php-fpm; run tests/run"]
fn directives_become_defaults_and_our_own_settings_win() {
    let config = "[global]\nprocess_control_timeout = 7s\n[app]\nuser = nobody\ngroup = nogroup\nlisten = '/run/a b.sock' ; c\n\
        listen.owner = root\nlisten.group = www-data\nlisten.mode = 0666\nlisten.backlog = 99\n\
        listen.allowed_clients = 127.0.0.1,::1\npm = dynamic\npm.max_children = 9\npm.min_spare_servers = 2\n\
        pm.max_spare_servers = 6\npm.max_requests = 500\nrequest_terminate_timeout = 2m\npm.status_listen = 127.0.0.1:9001";
    let lines = [
        r#"listen = ["/run/a b.sock"]"#,
        r#"socket-owner = "root:www-data""#,
        r#"socket-mode = "0666""#,
        "backlog = 99",
        r#"user = "nobody""#,
        r#"group = "nogroup""#,
        "processes = 4",
        "max-processes = 9",
        "max-requests = 500",
        r#"request-timeout = "2m""#,
        r#"die-timeout = "7s""#,
        r#"status-listen = "127.0.0.1:9001""#,
    ];
    expect_settings(config, "", &lines);
    expect_settings(
        config,
        "--max-requests 0 --listen 9000",
        &["max-requests = 0", r#"listen = ["127.0.0.1:9000"]"#],
    );
    expect_settings(config, "--max-processes 3", &["processes = 3", "max-processes = 3"]);
    assert!(!expect_settings(config, "-n 12 --user www-data", &["processes = 12"]).contains("nogroup"));
    assert!(!expect_settings(POOL, "-n 2", &["processes = 2"]).contains("max-processes"));
    expect_settings(POOL.replace("static", "ondemand"), "", &["processes = 0", "max-processes = 3"]);
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn a_file_reads_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}{}", POOL.replace('\n', " \r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [windows.into_bytes(), utf16, [b"; caf\xe9\n", POOL.trim_end().as_bytes()].concat()] {
        expect_settings(saved, "", &[r#"listen = ["/run/app.sock"]"#, "processes = 3"]);
    }
}

/// The Docker image spreads one pool and the global section over several files, and logs to standard error.
#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn sections_continue_across_included_files() {
    let dir = TestDir::new();
    fs::create_dir(dir.path("d")).unwrap();
    let docker = "[global]\nerror_log = /proc/self/fd/2\n[www]\naccess.log = /proc/self/fd/2\nclear_env = no\n\
                  catch_workers_output = yes\ndecorate_workers_output = no";
    dir.write("d/docker.conf", docker);
    dir.write("d/www.conf", "[www]\nlisten = 127.0.0.1:9000\npm = static\npm.max_children = 2");
    dir.write("d/zz-docker.conf", "[global]\ndaemonize = no\n[www]\nlisten = 9000");
    dir.write("d/.hidden.conf", "[hidden]");
    let main = format!("[global]\ninclude={}/d/*.conf", dir.root().display());
    let settings = printed(check(&dir, main, ""));
    assert!(settings.contains(":9000\"]") && !settings.contains("127.0.0.1"), "{settings}");

    dir.write(
        "index.php",
        "<?php file_put_contents('php://stderr', '{\"a\":1}' . \"\\n\"); echo getenv('TEST_DIR');",
    );
    let pool = spawn(dir, "php --fpm-config fpm.conf").ready();
    assert_eq!(get(&pool, "").text(), pool.root().to_str().unwrap());
    assert_eq!(pool.wait_for_log("{\"a\":1}"), "{\"a\":1}");
    pool.wait_for_log("\"GET /index.php\" 200");
    assert_eq!(pool.warnings(), [""; 0]);
    stop(pool);
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn a_mistake_is_named_with_its_file_and_line() {
    let dir = TestDir::new();
    let two = format!("{POOL}{}", POOL.replace("app", "shop"));
    for (config, flags, complaint) in [
        (&*two, "", "it has several pools: app, shop; choose one with --pool"),
        (&two, "--pool blog", "it has no pool \"blog\"; its pools are: app, shop"),
        ("[global]", "", "it has no pool"),
        (&format!("{POOL}pm.max_childs = 4"), "", "fpm.conf, line 5: unknown entry 'pm.max_childs'"),
        (&format!("{POOL}pm = automatic"), "", "fpm.conf, line 5: invalid pm: it must be static"),
        (&format!("{POOL}pm.max_requests = many"), "", "fpm.conf, line 5: invalid pm.max_requests"),
        (&format!("{POOL}exit 3 ("), "", "fpm.conf, line 5: `exit 3 (` is neither"),
        (&format!("include={}", dir.path("fpm.conf").display()), "", "nested more than 5 deep"),
        (&format!("{POOL}chdir = /no/such"), "", "'/no/such' does not exist"),
        (POOL, "-- /no/php-fpm", "cannot run /no/php-fpm"),
    ] {
        let output = check(&dir, config, flags);
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && errors.contains(complaint), "{config}: {errors}");
    }
    assert!(printed(check(&dir, &two, "--pool shop")).contains("/run/shop.sock"));
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn a_reload_reads_both_files_and_the_binary_again_and_survives_broken_ones() {
    let dir = TestDir::new();
    let system = fs::read_dir("/usr/sbin")
        .unwrap()
        .flatten()
        .map(|it| it.path())
        .find(|it| it.to_str().unwrap().contains("php-fpm"));
    let deploy = |dir: &TestDir, version: u32| {
        dir.write("fpm.conf", format!("{POOL}env[POOL] = {version}\nclear_env = no"));
        dir.write("php.ini", format!("user_agent = {version}"));
        dir.script(
            "fpm",
            &format!("#!/bin/sh\nBINARY={version} exec {} \"$@\"\n", system.as_ref().unwrap().display()),
        );
    };
    deploy(&dir, 1);
    dir.write("index.php", "<?php echo getenv('POOL'), ini_get('user_agent'), getenv('BINARY');");
    let pool = spawn(dir, "php --fpm-config fpm.conf -- ./fpm -c php.ini").ready();
    assert_eq!(get(&pool, "").text(), "111");
    for (name, text, complaint) in [
        ("fpm.conf", "[app]\nbogus = 1", "fpm.conf, line 2: unknown entry 'bogus'"),
        ("fpm.conf", "", "it has no pool"),
        ("php.ini", "a = (", "PHP cannot read its settings: syntax error"),
        ("fpm", "#!/bin/sh\necho no such library >&2; exit 127", "no such library"),
    ] {
        deploy(&pool, 2);
        pool.script(name, text);
        let errors = String::from_utf8(pool.control(&["reload"]).stderr).unwrap();
        assert!(errors.contains(complaint), "{errors}");
        assert_eq!(get(&pool, "").text(), "111");
    }
    deploy(&pool, 2);
    pool.reload();
    assert_eq!(get(&pool, "").text(), "222");
    stop(pool);
}
