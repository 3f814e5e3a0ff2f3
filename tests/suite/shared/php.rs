//! What PHP-FPM gives an application, under `fcgi-pm php` with Debian's own configuration.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;

use super::*;
use crate::support::front::curl;
use crate::support::wire::STDIN;

/// Debian's php-fpm.conf and www.conf, with the paths in the test's directory, and `more` in the pool.
fn debian(source: &str, more: &str) -> (Pool, Front) {
    let dir = TestDir::new();
    fs::set_permissions(dir.root(), Permissions::from_mode(0o777)).unwrap();
    let version = fs::read_dir("/etc/php").unwrap().next().unwrap().unwrap().path().join("fpm");
    let root = dir.root().to_str().unwrap();
    let read = |name: &str| {
        let text = fs::read_to_string(version.join(name)).unwrap();
        let moved = [version.join("pool.d").to_str().unwrap(), "/run/php", "/var/log"].map(String::from);
        moved.iter().fold(text, |text, path| text.replace(path, root))
    };
    dir.write("main.ini", read("php-fpm.conf"));
    dir.write(
        "www.conf",
        read("pool.d/www.conf") + "\nlisten = " + root + "/app.sock\n" + &more.replace("@DIR@", root),
    );
    dir.write("index.php", source);
    let mut command = dir.command(BINARY);
    command.args(["php", "--fpm-config", "main.ini", "--pid-file", "app.pid", "--control", "control.sock"]);
    let pool = Pool::spawn(dir, &mut command).ready();
    let front = nginx(&pool);
    (pool, front)
}

const HOLD: &str = r#"function hold() {
    file_put_contents('journal', "$_SERVER[QUERY_STRING]\n", FILE_APPEND);
    while (isset($_GET['hold']) && !file_exists($_GET['hold'])) usleep(10000);
}"#;

#[test]
#[ignore = "needs root, nginx, php-fpm and APCu; run tests/run"]
fn the_processes_share_the_opcache_and_apcu_and_run_as_the_pools_user() {
    let source = format!(
        "<?php {HOLD} hold(); header('Pid: ' . getmypid()); header('Uid: ' . posix_geteuid());
         header('Misses: ' . opcache_get_status(false)['opcache_statistics']['misses']); echo apcu_inc('count');"
    );
    let (pool, front) = debian(&source, "php_admin_value[opcache.file_update_protection] = 0");
    assert_eq!(front.get("/").ok().text(), "1");
    let clients: Vec<_> = (0..5).map(|_| hold(&pool, "gate")).collect();
    pool.write("gate", "");
    let replies: Vec<_> = clients.into_iter().map(|mut client| client.reply().unwrap()).collect();
    let values = |name| replies.iter().map(|reply| reply.header(name).unwrap()).collect::<BTreeSet<_>>();
    assert_eq!(replies.iter().map(Reply::number).collect::<BTreeSet<_>>(), (2..=6).collect());
    assert_eq!(
        (values("Pid").len(), values("Misses"), values("Uid")),
        (5, ["1".into()].into(), ["33".into()].into())
    );
    let status = pool.status();
    assert_eq!((&status["min_processes"], &status["max_processes"]), (&2.into(), &5.into()));
    assert_eq!(pool.warnings().len(), 1, "{}", pool.log());
    pool.wait_for_log("pid is not honoured; give --pid-file");
    stop(pool);
}

#[test]
#[ignore = "needs root, nginx and php-fpm; run tests/run"]
fn work_after_an_early_finish_delays_no_request_and_outlasts_the_timeout_and_a_stop() {
    let source =
        format!("<?php {HOLD} echo getmypid(); fastcgi_finish_request(); hold(); if ($_GET) touch('done');");
    let (mut pool, front) =
        debian(&source, "pm = static\npm.max_children = 2\nrequest_terminate_timeout = 1");
    let working = front.get("/?hold=gate").ok().text();
    wait_until("the work to outlast the timeout", || {
        assert_ne!(front.get("/").ok().text(), working);
        pool.status()["workers"]
            .as_array()
            .unwrap()
            .iter()
            .any(|it| it["current"][0]["age_seconds"].as_f64() > Some(2.5))
    });
    pool.signal(Signal::SIGTERM);
    pool.wait_for_log("stopping");
    pool.write("gate", "");
    pool.expect_clean_exit();
    assert!(pool.path("done").exists());
}

#[test]
#[ignore = "needs root, nginx and php-fpm; run tests/run"]
fn the_slow_log_has_a_backtrace_and_follows_a_rotation() {
    let more = "slowlog = @DIR@/$pool.slow\nrequest_slowlog_timeout = 1s\naccess.log = @DIR@/access";
    let (pool, front) = debian(&format!("<?php {HOLD} hold();"), more);
    let mut held = hold(&pool, "gate");
    wait_until("the backtrace", || pool.read("www.slow").contains("hold() "));
    pool.wait_for_log("slow request");
    pool.write("gate", "");
    assert_eq!(held.reply().unwrap().status(), 200);
    fs::rename(pool.path("access"), pool.path("access.1")).unwrap();
    pool.signal(Signal::SIGUSR1);
    pool.wait_for_file("access");
    front.get("/").ok();
    stop(pool);
}

#[test]
#[ignore = "needs root, nginx and php-fpm; run tests/run"]
fn php_fpm_does_not_count_a_connections_idle_time_in_a_request() {
    let more = "pm = static\npm.max_children = 1\naccess.log = @DIR@/access\naccess.format = \"%{seconds}d\"";
    let (pool, front) = debian("<?php", more);
    front.get("/").ok();
    wait_until("the connection to be idle for a while", || {
        pool.status()["uptime_seconds"].as_f64() > Some(3.0)
    });
    let began = std::time::Instant::now();
    front.get("/").ok();
    wait_until("two lines", || pool.read("access").lines().count() == 2);
    let logged: f64 = pool.read("access").lines().last().unwrap().parse().unwrap();
    assert!(logged <= began.elapsed().as_secs_f64() + 0.001, "{logged} s");
    stop(pool);
}

#[test]
#[ignore = "needs root, nginx and php-fpm; run tests/run"]
fn the_pools_directives_reach_php_and_its_errors_go_where_they_went() {
    let source = "<?php ini_set('memory_limit', '1M'); ini_set('precision', 5); error_log('to the web server');
        file_put_contents('php://stderr', \"to the master\\n\");
        echo getenv('GREETING'), getenv('PWD'), '|', ini_get('memory_limit'), '|', ini_get('precision'), ini_get('user_agent');";
    let more = "env[GREETING] = \"hello; $pool\"\nphp_admin_value[memory_limit] = 33M\nphp_value[precision] = 9\n\
                security.limit_extensions = .php .app\ncatch_workers_output = yes";
    let (pool, front) = debian(source, more);
    assert_eq!(front.get("/").ok().text(), "hello; www|33M|5");
    wait_until("nginx's log", || front.log().contains("PHP message: to the web server"));
    let fpm_log = fs::read_dir(pool.root())
        .unwrap()
        .flatten()
        .map(|it| it.path())
        .find(|it| it.to_str().unwrap().ends_with("-fpm.log"));
    wait_until("PHP-FPM's log", || {
        fs::read_to_string(fpm_log.as_ref().unwrap()).unwrap().contains("to the master")
    });
    for (name, status) in [("a.app", 200), ("a.jpg", 403)] {
        pool.write(name, "<?php");
        assert_eq!(front.get(&format!("/{name}")).status, status);
    }
    let reply = pool.connect().ask(&request(&pool, "").param("PHP_VALUE", "user_agent=U")).unwrap();
    assert_eq!(reply.text(), "hello; www|33M|5U");
    assert_eq!(pool.lines_with("to the web server").len() + pool.lines_with("PHP_VALUE").len(), 0);
    stop(pool);
}

#[test]
#[ignore = "needs root, nginx and php-fpm; run tests/run"]
fn the_status_and_ping_paths_show_the_pool() {
    let (pool, front) =
        debian(&format!("<?php {HOLD} hold();"), "pm.status_path = /s\nping.path = /p\nping.response = here");
    assert_eq!(front.get("/p").ok().text(), "here");
    let _held = hold(&pool, "gate");
    wait_until("the page to count the two requests", || {
        let page: serde_json::Value = serde_json::from_str(&front.get("/s?json").ok().text()).unwrap();
        assert_eq!((&page["pool"], &page["process manager"]), (&"www".into(), &"dynamic".into()));
        page["active processes"] == 2
    });
    for (query, text) in [
        ("", "pool:                 www\n"),
        ("xml&full", "<request-uri>/?hold=gate</request-uri>"),
        ("html&full&<b>", "full&amp;&lt;b&gt;"),
        ("openmetrics", "\nphpfpm_accepted_connections "),
    ] {
        let page = front.get(&format!("/s?{query}")).ok().text();
        assert!(page.contains(text), "{page}");
    }
    pool.write("gate", "");
    stop(pool);
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn it_needs_no_configuration_and_takes_variables_and_arguments() {
    let dir = TestDir::new();
    dir.write(
        "index.php",
        "<?php echo PHP_SAPI, getenv('A'), ini_get('user_agent'), $_SERVER['REQUEST_URI'];",
    );
    let pool = spawn(
        dir,
        "php --listen http://127.0.0.1:0 --document-root . --env A=\"; --ready-path / -- -d user_agent=U",
    )
    .ready();
    assert_eq!(curl(&format!("http://{}/a/b", gateway(&pool)), &[]).ok().text(), "fpm-fcgi\";U/a/b");
    stop(pool);
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn a_ready_path_is_sent_once_for_each_process_of_a_fixed_pool() {
    for (size, expected) in [("-n 3", "xxx"), ("-n 1 --max-processes 3", "x")] {
        let dir = TestDir::new();
        dir.write("index.php", "<?php file_put_contents('journal', 'x', FILE_APPEND);");
        let pool = spawn(dir, &format!("php {size} --ready-path /")).ready();
        assert_eq!(pool.read("journal"), expected);
        stop(pool);
    }
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn a_body_is_limited_by_php_alone_and_an_unread_one_spoils_no_later_request() {
    let dir = TestDir::new();
    dir.write("index.php", "<?php echo getmypid();");
    let pool = spawn(dir, "php -n 1").ready();
    let pid = get(&pool, "").number();
    for (method, blocks) in [("POST", 1), ("PUT", 3), ("GET", 1), ("PUT", 1100)] {
        let block = crate::support::wire::records(STDIN, 1, &vec![b'x'; 1 << 20]);
        let head = request(&pool, "")
            .param("REQUEST_METHOD", method)
            .param("CONTENT_LENGTH", (blocks << 20).to_string())
            .head();
        let mut client = pool.connect();
        client.send(&head);
        (0..blocks).for_each(|_| _ = client.send(&block));
        assert_eq!(client.send(&crate::support::wire::record(STDIN, 1, b"")).reply().unwrap().number(), pid);
        assert_eq!(get(&pool, "").number(), pid);
    }
    stop(pool);
}
