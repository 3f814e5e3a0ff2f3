//! Reloads and deploys.

use std::fs;
use std::os::unix::fs::symlink;

use nix::sys::signal::Signal::{SIGHUP, SIGKILL, SIGTERM, SIGUSR2};

use super::app::*;
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::Request;
use crate::support::{executable, processes, wait_until};

#[test]
fn reloads_under_load_lose_nothing_and_leak_nothing() {
    let mut pool = start("-n 2");
    let descriptors = || processes::descriptors(pool.pid()).len();
    let before = descriptors();
    pool.under_load(|| (0..10).for_each(|_| pool.reload()));
    assert_eq!(pool.get("generation").number(), 11);
    wait_until("the old generations to go", || pool.processes().len() == 4 && descriptors() <= before);
    pool.stop();
    assert_eq!(pool.warnings(), [""; 0]);
}

#[test]
fn keep_alive_silent_and_half_sent_connections_pass_to_the_new_generation() {
    let mut pool = start("-n 1 --listen 127.0.0.1:0");
    let old = pool.workers();
    let request = Request::get("generation").keep_alive().bytes();
    let mut clients = Vec::new();
    for cut in [0, 20] {
        for mut client in [pool.connect(), pool.connect_tcp(), pool.keep_alive()] {
            client.send(&request[..cut]);
            clients.push((client, &request[cut..]));
        }
    }
    pool.signal(SIGUSR2);
    wait_for_death(&old);
    for (mut client, rest) in clients {
        assert_eq!(client.send(rest).reply().unwrap().number(), 2);
    }
    pool.stop();
}

#[test]
fn old_workers_serve_until_the_new_are_ready_and_a_slow_request_stalls_nobody() {
    let mut pool = start("-n 2");
    let mut held = pool.hold_with(pool.connect(), &Request::get("hold=released").keep_alive());
    pool.write("hang-handling_init", "");
    pool.signal(SIGUSR2);
    pool.wait_for_events("handling_init", 4);
    assert_eq!(pool.get("generation").number(), 1);
    pool.remove("hang-handling_init");
    pool.wait_for_log("reloaded: generation 2");
    assert_eq!(pool.get("generation").number(), 2);
    pool.release();
    held.expect_response();
    assert_eq!(held.client.ask(&Request::get("generation")).unwrap().number(), 2);
    pool.stop();
}

#[test]
fn a_file_renamed_into_place_is_run() {
    let mut pool = start_installed("-n 1");
    let mut kept = pool.keep_alive();
    pool.install(&executable("probe"), "app");
    pool.reload();
    assert_eq!(kept.ask(&Request::get("")).unwrap().text(), "hello\n");
    pool.stop();
}

fn publish(dir: &TestDir, release: &str) {
    fs::create_dir(dir.path(release)).unwrap();
    dir.install(&executable(FIXTURE), &format!("{release}/app"));
    dir.write(&format!("{release}/version"), release);
    symlink(release, dir.path("next")).unwrap();
    fs::rename(dir.path("next"), dir.path("current")).unwrap();
}

#[test]
fn a_release_link_that_moves_is_followed() {
    let dir = TestDir::new();
    publish(&dir, "one");
    let mut command = dir.command("sh");
    command.args(["-c", r#"exec current/app "$@""#, "sh", "-n", "1"]).args(PATH_FLAGS);
    let mut pool = Pool::spawn(dir, &mut command).ready();
    publish(&pool, "two");
    fs::remove_dir_all(pool.path("one")).unwrap();
    pool.reload();
    assert!(pool.get("version").text().ends_with("/two/app"));
    pool.stop();
}

#[test]
fn a_release_link_that_is_the_working_directory_is_followed() {
    // A shell says where it is in PWD; a service manager only changes to the directory.
    for start in [r#"cd current && exec ./app "$@""#, r#"cd current && exec env -u PWD "$PWD/app" "$@""#] {
        let dir = TestDir::new();
        publish(&dir, "one");
        let mut command = dir.command("sh");
        command.args(["-c", start, "sh", "-n", "1"]);
        command.args(PATH_FLAGS.map(|word| if word.starts_with('-') { word.into() } else { dir.path(word) }));
        let mut pool = Pool::spawn(dir, &mut command).ready();
        for (old, new) in [("one", "two"), ("two", "three")] {
            publish(&pool, new);
            pool.reload();
            fs::remove_dir_all(pool.path(old)).unwrap();
            let response = pool.get("version").text();
            assert!(
                response.starts_with(new) && response.ends_with(&format!("/{new}/app")),
                "{start}: {response}"
            );
        }
        pool.stop();
    }
}

/// After `spoil`, a reload fails with `reason` and changes nothing. A good deploy then works.
#[track_caller]
fn expect_failed_reload(flags: &str, spoil: impl FnOnce(&Pool), reason: &str) {
    let mut pool = start_installed(&format!("-n 2 {flags}"));
    let before = pool.processes();
    spoil(&pool);
    pool.under_load(|| expect_output(&pool.control(&["reload"]), 1, reason));
    assert!(pool.wait_for_log("the old generation keeps serving").contains(reason));
    wait_until("the failed generation to go", || pool.processes() == before);
    assert_eq!(pool.get("generation").number(), 1);

    pool.install(&executable("probe"), "app");
    pool.reload();
    assert_eq!(pool.get("").text(), "hello\n");
    pool.stop();
}

#[test]
fn a_missing_program_fails_the_reload() {
    expect_failed_reload("", |pool| pool.remove("app"), "app: No such file");
}

#[test]
fn a_program_that_cannot_be_run_fails_the_reload() {
    let spoil = |pool: &Pool| fs::rename(pool.write("new", "text"), pool.path("app")).unwrap();
    expect_failed_reload("", spoil, "Permission denied");
}

#[test]
fn a_program_that_exits_fails_the_reload() {
    for status in [1, 0] {
        let spoil = |pool: &Pool| drop(pool.script("app", &format!("#!/bin/sh\nexit {status}\n")));
        expect_failed_reload("", spoil, &format!("exited with status {status} before it was ready"));
    }
}

#[test]
fn a_program_that_hangs_fails_the_reload_and_is_killed_with_its_children() {
    let spoil = |pool: &Pool| drop(pool.script("app", "#!/bin/sh\nsleep 600 &\nwait\n"));
    expect_failed_reload("--start-timeout 3s", spoil, "not ready within the start timeout (3s)");
}

#[test]
fn a_program_with_another_handshake_fails_the_reload() {
    for (greeting, reason) in
        [(r"\0\143\0\0\0\0\0\0\0", "speaks version 99"), ("junk", "an invalid handshake")]
    {
        let script = format!("#!/bin/bash\nprintf '{greeting}' >&\"$FCGI_PM_CHANNEL\"\nexec sleep 600\n");
        expect_failed_reload("", |pool| drop(pool.script("app", &script)), reason);
    }
}

#[test]
fn a_program_with_another_kind_of_loop_fails_the_reload() {
    expect_failed_reload("", |pool| drop(pool.install(&executable("foreign"), "app")), "needs a restart");
}

#[test]
fn a_hook_that_fails_in_the_new_program_fails_the_reload() {
    for hook in ["preload", "handling_init"] {
        let reason = format!("{hook} was told to fail");
        expect_failed_reload("", |pool| drop(pool.write(&format!("fail-{hook}"), "")), &reason);
    }
}

#[test]
fn wrong_settings_fail_the_reload() {
    expect_failed_reload("", |pool| drop(pool.write("flags", "--backlog 0")), "invalid backlog");
}

#[test]
fn an_old_worker_that_will_not_exit_is_killed_at_the_die_timeout() {
    let mut pool = start("-n 2 --die-timeout 2s --no-signals --note-term");
    let mut held = pool.hold();
    pool.under_load(|| {
        pool.reload();
        held.client.expect_close();
    });
    pool.wait_for_log(&format!("(pid {}): it did not exit within the die timeout", held.worker));
    pool.stop();
}

#[test]
fn of_reloads_that_overlap_the_last_wins_and_all_are_told() {
    let mut pool = start("-n 1");
    pool.write("hang-preload", "");
    std::thread::scope(|scope| {
        for count in 2..5 {
            pool.write("version", format!("v{count}"));
            scope.spawn(|| expect_output(&pool.control(&["reload"]), 0, "generation 4"));
            pool.wait_for_events("preload", count);
        }
        pool.remove("hang-preload");
    });
    assert!(pool.get("version").text().starts_with("v4 "));
    assert_eq!(pool.lines_with("reloaded: ").len(), 1);
    wait_until("the other generations to go", || pool.processes().len() == 3);
    pool.stop();
}

#[test]
fn a_burst_of_reload_signals_to_the_group_loses_nothing() {
    let mut pool = start("-n 2");
    pool.under_load(|| {
        for pause in 0..30 {
            pool.signal_group(SIGUSR2);
            std::thread::sleep(std::time::Duration::from_millis(pause));
        }
        pool.reload();
    });
    pool.stop();
    assert_eq!(pool.lines_with("reload failed"), [""; 0]);
}

#[test]
fn a_stop_during_a_reload_is_a_clean_stop() {
    for step in ["main", "preload", "handling_init"] {
        let mut pool = start("-n 1");
        let mut held = pool.hold();
        pool.write(&format!("hang-{step}"), "");
        std::thread::scope(|scope| {
            scope.spawn(|| expect_output(&pool.control(&["reload"]), 1, "the pool is stopping"));
            pool.wait_for_events(step, 2);
            pool.signal_group(SIGTERM);
        });
        pool.release();
        held.expect_response();
        pool.expect_clean_exit();
    }
}

#[test]
fn a_new_template_that_is_killed_fails_only_the_reload() {
    let mut pool = start("-n 1");
    pool.write("hang-handling_init", "");
    pool.signal(SIGUSR2);
    let worker = pool.wait_for_events("handling_init", 2);
    processes::send(processes::parent(worker).unwrap(), SIGKILL);
    pool.wait_for_log("reload failed: the new program was killed by SIGKILL");
    wait_for_death(&[worker]);
    assert_eq!(pool.get("generation").number(), 1);
    pool.stop();
}

#[test]
fn on_hup_reload_makes_hup_a_reload_even_for_the_whole_group() {
    let mut pool = start("-n 2 --on-hup reload");
    pool.under_load(|| {
        pool.signal_group(SIGHUP);
        pool.wait_for_log("reloaded: generation 2");
    });
    assert_eq!(pool.lines_with("recycling"), [""; 0]);
    pool.stop();
}

#[test]
fn changed_settings_take_effect() {
    let dir = TestDir::new();
    dir.write("flags", "-n 1");
    let mut pool = launch(dir, "").ready();
    for (flags, count) in [("-n 3", 3), ("-n 2 --max-body 4 --on-hup reload", 2)] {
        let old = pool.workers();
        pool.write("flags", flags);
        pool.reload();
        pool.wait_for_new_workers(count, &old);
    }
    assert_eq!(pool.connect().ask(&Request::post("echo", b"too long")).unwrap().status(), 413);
    pool.signal(SIGHUP);
    pool.wait_for_log("reloaded: generation 4");
    pool.stop();
}

#[test]
fn a_change_that_needs_a_restart_is_reported_at_every_reload() {
    let mut pool = start("");
    pool.write("flags", "--listen other.sock --backlog 7");
    for _ in 0..2 {
        expect_output(&pool.control(&["reload"]), 0, "a change of listen, backlog needs a restart");
    }
    assert!(pool.wait_for_log("needs a restart").contains(" WARN "));
    assert!(!pool.path("other.sock").exists());
    assert_eq!(pool.get("generation").number(), 3);
    pool.stop();
}
