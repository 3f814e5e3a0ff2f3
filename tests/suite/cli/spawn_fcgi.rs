//! The binary under the name `spawn-fcgi`. The program that it starts is mostly our `fcgiwrap`.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use nix::sys::signal::Signal;

use super::{expect, for_script, greeting, linked, output_of, run_script, shell};
use crate::support::front::Port;
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::{Client, Request};
use crate::support::{executable, processes, wait_for, wait_until};

/// Starts a daemon with the pid file `app.pid`, and returns the pid that was announced.
#[track_caller]
fn daemon(dir: &TestDir, flags: &str) -> u32 {
    let said = expect(output_of(dir, &format!("umask 027; ./spawn-fcgi -P app.pid {flags}")), 0, "");
    assert_eq!(said, format!("spawn-fcgi: child spawned successfully: PID: {}", dir.read("app.pid")));
    dir.read("app.pid").trim().parse().unwrap()
}

fn stop(dir: &TestDir, daemon: u32) {
    processes::send(daemon, Signal::SIGTERM);
    wait_until("every process to end", || dir.processes().is_empty());
    assert!(!dir.path("app.pid").exists() && !dir.path("app.sock").exists());
}

/// Waits until `count` instances of `fcgiwrap` are running, none of them among `old`.
fn copies(dir: &TestDir, manager: u32, count: usize, old: &[u32]) -> Vec<u32> {
    wait_for("the copies", || {
        let mut copies = dir.processes();
        copies.retain(|&pid| pid != manager && processes::title(pid).starts_with("fcgiwrap: manager"));
        (copies.len() == count && !copies.iter().any(|pid| old.contains(pid))).then_some(copies)
    })
}

fn mode(dir: &TestDir) -> u32 {
    fs::metadata(dir.path("app.sock")).unwrap().mode() & 0o777
}

#[test]
fn it_leaves_a_daemon_that_serves_reloads_and_stops() {
    let dir = linked();
    let manager = daemon(&dir, "-s app.sock -F 2 -- $PWD/fcgiwrap -f");
    assert_eq!(mode(&dir), 0o640);
    assert!(processes::title(manager).starts_with(&format!("{}:", dir.path("fcgiwrap").display())));
    assert_eq!(run_script(&dir, "hello.cgi").stderr, b"a complaint\n");
    expect(output_of(&dir, "./spawn-fcgi -s app.sock -- ./fcgiwrap"), 255, "another process is serving it");

    let old = copies(&dir, manager, 2, &[]);
    processes::send(manager, Signal::SIGUSR2);
    copies(&dir, manager, 2, &old);
    assert_eq!(run_script(&dir, "hello.cgi").text(), greeting(""));
    stop(&dir, manager);
}

#[test]
fn in_the_foreground_it_replaces_a_program_that_dies() {
    let dir = linked();
    let mut command = shell(&dir, "GREETING=hi exec ./spawn-fcgi -ns app.sock -M 0606 ./fcgiwrap");
    let mut pool = Pool::spawn(dir, &mut command).ready();
    // The program is a pool too, and says that it is ready first.
    pool.wait_for_log(&format!("manager[{}]: ready", pool.pid()));
    assert_eq!(mode(&pool), 0o606);
    let old = copies(&pool, pool.pid(), 1, &[]);
    processes::send(old[0], Signal::SIGKILL);
    copies(&pool, pool.pid(), 1, &old);
    assert_eq!(run_script(&pool, "hello.cgi").text(), greeting("hi"));
    pool.stop();
}

#[test]
fn a_shell_command_runs_on_a_port_with_the_number_of_php_children() {
    let (dir, port) = (linked(), Port::reserve());
    let flags = format!("-a 127.0.0.1 -p {} -C 7", port.address().port());
    let manager = daemon(&dir, &format!("{flags} -f 'env GREETING=$PHP_FCGI_CHILDREN ./fcgiwrap'"));
    let reply = Client::tcp(port.address()).unwrap().ask(&for_script(&dir, "hello.cgi")).unwrap();
    assert_eq!(reply.text(), greeting("7"));
    stop(&dir, manager);
}

#[test]
fn the_program_is_found_in_its_directory_and_the_socket_in_ours() {
    let dir = linked();
    fs::create_dir(dir.path("app")).unwrap();
    dir.script("app/start", "#!/bin/sh\nGREETING=$(basename \"$(pwd -P)\") exec ../fcgiwrap");
    let manager = daemon(&dir, "-s app.sock -d app --log-file app.log -- start");
    assert_eq!(run_script(&dir, "hello.cgi").text(), greeting("app"));
    wait_until("the log", || dir.read("app.log").contains("a complaint"));
    stop(&dir, manager);
}

#[test]
fn a_start_that_fails_says_why_and_leaves_nothing() {
    let dir = linked();
    fs::create_dir(dir.path("jail")).unwrap();
    symlink(dir.root(), dir.path("jail/run")).unwrap();
    let cases = [
        ("", 255, "Usage"),
        ("-z", 255, "-z"),
        ("-s app.sock", 255, "no FastCGI application given"),
        ("-- ./fcgiwrap", 255, "no socket given"),
        ("-a 127.0.0.1 -- ./fcgiwrap", 255, "-a has no effect without -p"),
        ("-s app.sock -M 999 -- ./fcgiwrap", 255, "octal"),
        ("-s app.sock -F 0 -- ./fcgiwrap", 255, "-F"),
        ("-s app.sock -u no-such-user -- ./fcgiwrap", 255, "no-such-user"),
        ("-s /run/app.sock -c jail -- ./fcgiwrap", 255, "a symlink points outside"),
        ("-s app.sock -P app.pid -- ./missing", 255, "missing"),
        ("-s app.sock -P app.pid -- false", 255, "false"),
        ("-n -s app.sock -P app.pid -- false", 1, "false"),
    ];
    for (flags, code, complaint) in cases {
        assert_eq!(expect(output_of(&dir, &format!("./spawn-fcgi {flags}")), code, complaint), "");
        wait_until("every process to end", || dir.processes().is_empty());
        assert!(!dir.path("app.pid").exists() && !dir.path("app.sock").exists(), "{flags}");
    }
    assert!(expect(output_of(&dir, "./spawn-fcgi -v"), 0, "").starts_with("spawn-fcgi "));
    assert!(expect(output_of(&dir, "./spawn-fcgi '-?'"), 0, "").contains("-F <N>"));
}

#[test]
#[ignore = "needs root and php-cgi; run tests/run"]
fn php_runs_as_another_user_with_children_of_its_own() {
    let dir = linked();
    dir.write("who.php", "<?php echo trim(`id -u`), ' ', trim(`id -g`);");
    let manager = daemon(&dir, "-s app.sock -u www-data -g nogroup -U nobody -C 3 -- /usr/bin/php-cgi");
    let socket = fs::metadata(dir.path("app.sock")).unwrap();
    assert_eq!((socket.uid(), socket.gid()), (65534, 65534));
    assert_eq!(run_script(&dir, "who.php").text(), "33 65534");
    let is_php = |pid: &u32| processes::title(*pid) == "/usr/bin/php-cgi";
    wait_until("PHP and three children", || dir.processes().into_iter().filter(is_php).count() == 4);
    stop(&dir, manager);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn the_program_and_its_socket_are_inside_the_new_root() {
    for (flags, socket) in [("-s /tmp/app.sock", "jail/tmp/app.sock"), ("-S -s app.sock", "app.sock")] {
        let dir = linked();
        fs::create_dir(dir.path("jail")).unwrap();
        dir.install(&executable("fixture-programs"), "jail/app");
        let furnish = "umask 022; cd jail; chmod 755 .; ldd app | grep -o '/[^ ]*' | xargs cp --parents -t . \
                       && mkdir -m 1777 tmp";
        expect(output_of(&dir, furnish), 0, "");
        let manager = daemon(&dir, &format!("-c jail -u nobody -d /tmp {flags} -- /app"));
        let program = Client::unix(dir.path(socket)).unwrap().ask(&Request::get("pid")).unwrap().number();
        let places = ["root", "cwd"].map(|link| fs::read_link(format!("/proc/{program}/{link}")).unwrap());
        assert_eq!(places, [dir.path("jail"), dir.path("jail/tmp")]);
        stop(&dir, manager);
        assert!(!dir.path(socket).exists());
    }
}
