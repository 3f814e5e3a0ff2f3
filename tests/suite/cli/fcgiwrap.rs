//! The binary under the name `fcgiwrap`.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;

use nix::sys::signal::Signal;

use super::{SCRIPT, expect, for_script, greeting, linked, output_of, run_script, shell};
use crate::support::front::{Front, Port, Server};
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::Client;
use crate::support::{processes, wait_until};

/// Debian's example, for scripts in the test directory.
const SITE: &str = "server {
    listen 127.0.0.1:@PORT@;
    location / {
        root @DIR@;
        fastcgi_pass unix:@SOCKET@;
        include /etc/nginx/fastcgi_params;
        fastcgi_param SCRIPT_FILENAME @DIR@$fastcgi_script_name;
    }
}";

fn start(line: &str) -> Pool {
    let dir = linked();
    let mut command = shell(&dir, line);
    Pool::spawn(dir, &mut command).ready()
}

#[test]
fn it_runs_any_script_with_its_own_environment_and_survives_a_reload() {
    let mut pool = start("umask 027; GREETING=hi exec ./fcgiwrap -c2 -s unix:app.sock");
    assert_eq!(fs::metadata(pool.path("app.sock")).unwrap().mode() & 0o777, 0o750);
    let old = pool.workers();
    assert_eq!(old.len(), 2);
    let reply = run_script(&pool, "hello.cgi");
    assert_eq!((reply.text(), reply.stderr), (greeting("hi"), Vec::new()));
    pool.wait_for_log("a complaint");

    pool.signal(Signal::SIGUSR2);
    wait_until("the old workers to exit", || !old.iter().any(|&pid| processes::is_alive(pid)));
    assert_eq!(run_script(&pool, "hello.cgi").text(), greeting("hi"));
    pool.stop();
}

#[test]
fn a_script_cannot_mistake_an_inherited_variable_for_a_header() {
    let pool = start("HTTP_X_ADMIN=1 REMOTE_USER=root exec ./fcgiwrap -s unix:app.sock");
    pool.script("who.cgi", "#!/bin/sh\nprintf 'Status: 200\\n\\n[%s]' \"$HTTP_X_ADMIN$REMOTE_USER\"");
    assert_eq!(run_script(&pool, "who.cgi").text(), "[]");
}

#[test]
fn a_param_overrides_an_inherited_variable() {
    let pool = start("GREETING=inherited exec ./fcgiwrap -s unix:app.sock");
    let request = for_script(&pool, "hello.cgi").param("GREETING", "sent");
    assert_eq!(pool.connect().ask(&request).unwrap().text(), greeting("sent"));
}

#[test]
fn only_the_listed_scripts_run() {
    let pool = start("cp hello.cgi b.cgi; exec ./fcgiwrap -s unix:app.sock -p $PWD/hello.cgi -p $PWD/b.cgi");
    pool.script("hello.cgi.other", SCRIPT);
    assert_eq!(
        ["hello.cgi", "b.cgi", "hello.cgi.other"].map(|name| run_script(&pool, name).status()),
        [200, 200, 403]
    );
}

#[test]
fn standard_error_reaches_the_web_server_whole_and_our_log_after_the_response() {
    let pool = start("exec ./fcgiwrap -f -s unix:app.sock");
    pool.script("broken.cgi", "#!/bin/sh\nseq 20000 >&2; printf unfinished >&2; exit 1");
    let reply = run_script(&pool, "broken.cgi");
    let lines: String = (1..=20000).map(|number| format!("{number}\n")).collect();
    assert_eq!(reply.status(), 502);
    assert!(reply.stderr == format!("{lines}unfinished\n").as_bytes());

    let late =
        "printf 'Status: 200\\n\\n'; exec >&-; until [ -e go ]; do sleep 0.01; done; echo afterthought >&2";
    pool.script("late.cgi", &format!("#!/bin/sh\n{late}"));
    assert_eq!(run_script(&pool, "late.cgi").status(), 200);
    pool.write("go", "");
    pool.wait_for_log("afterthought");
}

#[test]
fn it_listens_on_tcp() {
    let port = Port::reserve();
    let pool = start(&format!("exec ./fcgiwrap -s tcp:{}", port.address()));
    let reply = Client::tcp(port.address()).unwrap().ask(&for_script(&pool, "hello.cgi")).unwrap();
    assert_eq!(reply.text(), greeting(""));
}

#[test]
fn it_serves_a_socket_from_systemd_or_on_descriptor_0_across_a_reload() {
    let as_systemd = "exec 3<&0 </dev/null; LISTEN_PID=$$ LISTEN_FDS=1 exec ./fcgiwrap -f";
    for line in [as_systemd, "exec ./fcgiwrap -f ''"] {
        let dir = linked();
        let mut command = shell(&dir, line);
        command.stdin(OwnedFd::from(UnixListener::bind(dir.path("app.sock")).unwrap()));
        let pool = Pool::spawn(dir, &mut command).ready();
        let [old] = pool.workers()[..] else { panic!("there is not one worker") };
        pool.signal(Signal::SIGUSR2);
        wait_until("the old worker to exit", || !processes::is_alive(old));
        let reply = run_script(&pool, "hello.cgi");
        assert_eq!(reply.text(), greeting(""));
        assert_eq!(reply.stderr, b"a complaint\n");
    }
}

#[test]
fn what_cannot_work_is_refused_with_the_reason() {
    let dir = linked();
    let cases = [
        ("-s help", "tcp6:[ADDRESS]:PORT"),
        ("-s tcp:nowhere", "tcp:ADDRESS:PORT"),
        ("-s unix:app.sock -c 0", "-c"),
        ("-s unix:app.sock -p .", "is a directory"),
        ("-s unix:app.sock -z", "-z"),
        ("-s unix:missing/app.sock", "does not exist"),
        ("", "no socket to serve"),
    ];
    for (flags, complaint) in cases {
        expect(output_of(&dir, &format!("./fcgiwrap {flags}")), 1, complaint);
    }
    assert!(expect(output_of(&dir, "./fcgiwrap -h"), 0, "").contains("-p <SCRIPT>"));
}

/// Debian's init script, with its programs and files in the test directory.
fn install_init_script(dir: &TestDir) {
    let root = dir.root().display();
    let settings = format!(
        "SPAWN_FCGI={root}/spawn-fcgi DAEMON={root}/fcgiwrap PIDFILE={root}/app.pid FCGI_SOCKET={root}/app.sock
        FCGI_CHILDREN=2 ENV_VARS=\"$ENV_VARS TEST_DIR={root}\""
    );
    let script = fs::read_to_string("/etc/init.d/fcgiwrap").expect("fcgiwrap is not installed");
    assert!(script.contains(". /etc/default/$NAME"), "the script would act on the system's own service");
    dir.write(
        "init",
        script.replace("/etc/default/$NAME", dir.write("settings", settings).to_str().unwrap()),
    );
}

#[test]
#[ignore = "needs root, nginx, fcgiwrap and spawn-fcgi; run tests/run"]
fn debians_init_script_starts_finds_and_stops_it_behind_nginx() {
    let dir = linked();
    install_init_script(&dir);
    let init = |action| output_of(&dir, &format!("SYSTEMCTL_SKIP_REDIRECT=1 sh init {action}"));
    expect(init("start"), 0, "");
    expect(init("status"), 0, "");
    let socket = fs::metadata(dir.path("app.sock")).unwrap();
    assert_eq!((socket.uid(), socket.gid()), (33, 33));

    let front = Front::site(&dir, Server::Nginx, SITE);
    assert_eq!(front.get("/hello.cgi").text(), "33 ");
    assert!(front.log().contains("a complaint"), "{}", front.log());

    expect(init("stop"), 0, "");
    expect(init("status"), 1, "");
    wait_until("every process to end", || dir.processes().is_empty());
}
