//! CGI scripts.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;

use nix::sys::signal::Signal;

use super::*;
use crate::support::processes::wait_for_end;
use crate::support::wire::Reply;
use crate::support::{noise, wait_for};

const HEADER: &str = "printf 'Content-Type: text/plain\\n\\n'";
const GATE: &str = "until [ -e ../open ]; do sleep 0.02; done";

/// A pool whose root is the directory `bin`.
fn start(flags: &[&str]) -> Pool {
    let dir = TestDir::new();
    fs::create_dir(dir.path("bin")).unwrap();
    // Scripts inherit nothing, not even the mark by which the test directory knows its processes.
    let mark = format!("TEST_DIR={}", dir.root().display());
    spawn(dir, "cgi", &[&["--root", "bin", "--env", &mark], flags].concat()).ready()
}

/// Installs a shell script, and returns a request for it.
fn script(dir: &TestDir, name: &str, commands: &str) -> Request {
    let path = dir.script(name, &format!("#!/bin/sh\n{commands}\n"));
    Request::get("").param("SCRIPT_FILENAME", text(&path))
}

#[track_caller]
fn ask(pool: &Pool, request: &Request) -> Reply {
    pool.connect().ask(request).unwrap()
}

#[track_caller]
fn variables(pool: &Pool, request: &Request) -> BTreeMap<String, String> {
    let reply = ask(pool, request);
    assert_eq!(reply.status(), 200);
    reply.text().lines().filter_map(|line| line.split_once('=')).map(|(a, b)| (a.into(), b.into())).collect()
}

fn wait_for_pid(dir: &TestDir) -> u32 {
    wait_for("a pid", || dir.read("bin/pid").trim().parse().ok())
}

#[test]
fn it_refuses_to_start_without_knowing_what_it_may_run() {
    assert!(failure(spawn(TestDir::new(), "cgi", &[]), 2).contains("give --root DIR, or one script"));
    assert!(failure(spawn(TestDir::new(), "cgi", &["--root", ".", "/bin/true"]), 2).contains("either"));
    assert!(
        failure(spawn(TestDir::new(), "cgi", &["--root", "gone"]), 1).contains("cannot use the root gone")
    );
    assert!(failure(spawn(TestDir::new(), "cgi", &["./gone.cgi"]), 1).contains("not found"));
}

#[test]
fn a_fixed_script_serves_whatever_the_request_names() {
    let dir = TestDir::new();
    script(&dir, "app", &format!("{HEADER}; echo \"$# $1 $QUERY_STRING\""));
    let mut pool = spawn(dir, "cgi", &["./app", "a b"]).ready();
    let request = Request::get("--flag+$(id)").param("SCRIPT_FILENAME", "/bin/true");
    assert_eq!(ask(&pool, &request).text(), "1 a b --flag+$(id)\n");
    pool.stop();
}

#[test]
fn the_script_is_found_by_any_of_the_names_that_web_servers_send() {
    let mut pool = start(&[]);
    script(&pool, "bin/a b", &format!("{HEADER}; env"));
    let (root, named) = (text(pool.root()), |name| Request::get("").param("SCRIPT_NAME", name));
    let long = named("/bin/a b/x/y").param("DOCUMENT_ROOT", root);
    for request in [
        long.clone(),
        long.clone().param("SCRIPT_FILENAME", format!("{root}/bin/a b/x/y")),
        long.param("SCRIPT_FILENAME", format!("proxy:fcgi://localhost{root}/bin/a%20b/x/y?q")),
        named("/bin/a b")
            .param("PATH_INFO", "/x/y")
            .param("SCRIPT_FILENAME", format!("proxy:fcgi://127.0.0.1:9000{root}/bin/a b")),
    ] {
        let seen = variables(&pool, &request);
        assert_eq!([&seen["SCRIPT_NAME"], &seen["PATH_INFO"]], ["/bin/a b", "/x/y"]);
        assert_eq!(seen["SCRIPT_FILENAME"], format!("{root}/bin/a b"));
        assert_eq!(Path::new(&seen["PWD"]), pool.path("bin").canonicalize().unwrap());
    }
    pool.stop();
}

#[test]
fn fcgi_chdir_chooses_another_directory_to_run_in() {
    let mut pool = start(&[]);
    let request = script(&pool, "bin/where", &format!("{HEADER}; pwd"));
    let run_in = |directory| ask(&pool, &request.clone().param("FCGI_CHDIR", directory));
    assert_eq!(run_in("/").text(), "/\n");
    assert_eq!(run_in("-").text().trim(), text(&pool.root().canonicalize().unwrap()));
    assert_eq!(run_in("/no/such/directory").status(), 403);
    pool.stop();
}

#[test]
fn what_may_not_be_run_is_refused_and_the_cause_logged() {
    let mut pool = start(&[]);
    fs::create_dir(pool.path("bin2")).unwrap();
    script(&pool, "bin2/outside", &format!(": >ran; {HEADER}"));
    symlink("../bin2/outside", pool.path("bin/link")).unwrap();
    symlink("../bin2", pool.path("bin/directory")).unwrap();
    pool.write("bin/plain", "#!/bin/sh\n");
    pool.script("bin/shellless", ": >../bin2/ran\n");
    for (name, status, cause) in [
        ("bin/missing", 404, "not found"),
        ("bin/missing/more", 404, "not found"),
        ("bin/plain", 403, "not executable"),
        ("bin", 403, "it is a directory"),
        ("bin2/outside", 403, "outside every root"),
        ("bin2/missing", 403, "outside every root"),
        ("bin/../bin2/outside", 403, "outside every root"),
        ("bin/link", 403, "outside every root"),
        ("bin/directory/outside", 403, "outside every root"),
        ("bin/nul\0", 403, "not an absolute path"),
        ("bin/shellless", 502, "nor a #! script"),
    ] {
        let request = Request::get(name).param("SCRIPT_FILENAME", text(&pool.path(name)));
        assert_eq!(ask(&pool, &request.param("QUERY_STRING", "")).status(), status, "{name}");
        assert!(pool.log().lines().last().unwrap().contains(cause), "{name}");
    }
    assert_eq!(pool.get("").status(), 404);
    assert!(!pool.path("bin2/ran").exists());
    pool.stop();
}

#[test]
fn a_link_inside_the_root_runs_under_its_own_name() {
    let mut pool = start(&[]);
    let request = script(&pool, "bin/real", &format!("{HEADER}; basename \"$0\""));
    symlink("real", pool.path("bin/alias")).unwrap();
    assert_eq!(
        ask(&pool, &request.param("SCRIPT_FILENAME", text(&pool.path("bin/alias")))).text(),
        "alias\n"
    );
    pool.stop();
}

#[test]
fn a_script_gets_the_params_but_none_that_could_take_it_over_and_nothing_of_ours() {
    let mut pool = start(&["--env", "PERL5LIB=/ours", "--env", "SITE=ours"]);
    let mut request = script(&pool, "bin/env", &format!("{HEADER}; env")).param("SITE", "theirs");
    let dangerous = "HTTP_PROXY http_proxy LD_PRELOAD LD_LIBRARY_PATH GCONV_PATH BASH_ENV ENV PERL5OPT PERL5LIB \
                     PYTHONPATH RUBYOPT NODE_OPTIONS LD_AUDIT=x BASH_FUNC_ls%%";
    let repeated = [("HTTP_COOKIE", "a=1"), ("HTTP_COOKIE", "b=2"), ("HTTP_VIA", "a"), ("HTTP_VIA", "b")];
    let pairs = dangerous.split_whitespace().map(|name| (name, "/evil")).chain(repeated);
    request.params.extend(pairs.map(|(name, value)| (name.into(), value.into())));
    let seen = variables(&pool, &request);
    assert!(seen.values().all(|value| !value.contains("/evil")), "{seen:?}");
    assert!(!seen.contains_key("CARGO_MANIFEST_DIR") && !seen.contains_key("HOME"));
    let values = ["PERL5LIB", "SITE", "HTTP_COOKIE", "HTTP_VIA", "GATEWAY_INTERFACE"].map(|name| &seen[name]);
    assert_eq!(values, ["/ours", "ours", "a=1; b=2", "a, b", "CGI/1.1"]);
    assert_eq!(ask(&pool, &request.clone().param("PATH_INFO", "a\0b")).status(), 400);
    assert_eq!(ask(&pool, &request.param("HTTP_LONG", "x".repeat(900_000))).status(), 431);
    pool.stop();
}

#[test]
fn a_request_sets_the_path_and_module_paths_only_where_it_may_run_any_file() {
    for (flags, modules) in [(&[][..], None), (&["--root", "/"], Some("/opt/perl"))] {
        let mut pool = start(flags);
        let request = script(&pool, "bin/env", &format!("{HEADER}; /usr/bin/env")).param("PATH", "/opt/bin");
        let seen = variables(&pool, &request.param("PERL5LIB", "/opt/perl").param("LD_PRELOAD", "/evil"));
        assert_eq!((&*seen["PATH"], seen.get("PERL5LIB").map(|it| &**it)), ("/opt/bin", modules));
        assert!(!seen.contains_key("LD_PRELOAD"));
        pool.wait_for_log(&format!("a request cannot set {}", modules.map_or("PERL5LIB", |_| "LD_PRELOAD")));
        pool.stop();
    }
}

#[test]
fn a_body_arrives_whole_and_with_its_length_even_if_none_was_declared() {
    let mut pool = start(&[]);
    let echo = script(&pool, "bin/echo", "printf 'Length: %s\\n\\n' \"$CONTENT_LENGTH\"; cat");
    for size in [1, 65_535, 65_536, 2_000_000] {
        for declared in [&size.to_string(), "", "-1", "0"] {
            let request = Request { body: noise(size), ..echo.clone() }.param("CONTENT_LENGTH", declared);
            let reply = ask(&pool, &request);
            assert_eq!(reply.header("Length"), Some(size.to_string()));
            assert!(reply.body() == request.body, "{size} {declared}");
        }
    }
    let unread = Request { body: noise(2_000_000), ..script(&pool, "bin/deaf", "echo Status: 403; echo") };
    assert_eq!(ask(&pool, &unread.param("CONTENT_LENGTH", "2000000")).status(), 403);
    pool.stop();
}

#[test]
fn output_streams_as_it_is_written_and_a_stop_waits_for_the_rest() {
    let mut pool = start(&[]);
    let request = script(&pool, "bin/drip", &format!("{HEADER}; printf first; {GATE}; printf second"));
    let mut client = pool.connect();
    read_up_to(client.send(&request.bytes()), "first");
    pool.signal(Signal::SIGTERM);
    pool.wait_for_log("stopping");
    pool.write("open", "");
    assert_eq!(client.reply().unwrap().stdout, b"second");
    pool.expect_clean_exit();
}

#[test]
fn a_script_that_fails_before_its_head_has_ended_gives_502_and_other_output_passes_as_it_is() {
    let mut pool = start(&[]);
    for (commands, cause) in [
        ("printf 'no ' >&2; echo database >&2; exit 3", "]: no database"),
        ("echo Content-Type: text/plain; exit 1", "ended before a blank line"),
        ("true", "it wrote nothing"),
    ] {
        assert_eq!(ask(&pool, &script(&pool, "bin/bad", commands)).status(), 502, "{commands}");
        pool.wait_for_log(cause);
    }
    for output in ["hello world\n", "A: b\n", "Content-Length: 1\n\nlonger", "Status: 204\n\nbody"] {
        assert_eq!(
            ask(&pool, &script(&pool, "bin/odd", &format!("printf '{output}'"))).stdout,
            output.as_bytes()
        );
    }
    let reply = ask(&pool, &script(&pool, "bin/grumpy", "echo Status: 404; echo; echo gone; exit 1"));
    assert_eq!((reply.status(), reply.text().as_str()), (404, "gone\n"));
    pool.stop();
}

#[test]
fn a_script_that_is_killed_halfway_does_not_pass_for_whole() {
    let mut pool = start(&[]);
    let request = script(&pool, "bin/dies", &format!("{HEADER}; printf first; {GATE}; kill -KILL $$"));
    let mut client = pool.connect();
    read_up_to(client.send(&request.bytes()), "first");
    pool.write("open", "");
    client.expect_close();
    pool.wait_for_log("was killed by SIGKILL");
    pool.stop();
}

#[test]
fn a_timeout_gives_504_and_kills_the_script_with_its_children() {
    let mut pool = start(&["--request-timeout", "2s"]);
    let request = script(&pool, "bin/slow", "trap '' TERM; sleep 600 & echo $! >pid; wait");
    assert_eq!(ask(&pool, &request).status(), 504);
    wait_for_end(wait_for_pid(&pool));
    pool.wait_for_log("over the request timeout");
    pool.stop();
}

#[test]
fn a_silent_script_is_stopped_when_its_client_has_gone() {
    let mut pool = start(&[]);
    let mut client = pool.connect();
    client.send(&script(&pool, "bin/slow", "sleep 600 & echo $! >pid; wait").bytes());
    let child = wait_for_pid(&pool);
    drop(client);
    wait_for_end(child);
    pool.stop();
}

#[test]
fn a_signal_to_the_pools_group_ends_no_script_that_is_starting() {
    let mut pool = start(&[]);
    let request = script(&pool, "bin/quick", HEADER);
    std::thread::scope(|scope| {
        let asker = scope.spawn(|| (0..300).for_each(|_| assert_eq!(ask(&pool, &request).status(), 200)));
        while !asker.is_finished() {
            pool.signal_group(Signal::SIGUSR1);
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
    });
    pool.stop();
}
