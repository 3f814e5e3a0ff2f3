//! Resizing by hand.

use nix::sys::signal::Signal::{SIGTTIN, SIGTTOU, SIGUSR2};

use super::{App, ask};
use crate::support::printed;

#[test]
fn ttin_adds_a_worker_and_ttou_takes_one_but_never_the_last() {
    let mut app = App::start("-n 1");
    let mut kept = app.keep();
    for (signal, count) in [(SIGTTIN, 2), (SIGTTIN, 3), (SIGTTOU, 2), (SIGTTOU, 1)] {
        app.signal(signal);
        app.wait_for_workers(count);
        ask(&mut kept);
    }
    app.signal(SIGTTOU);
    app.wait_for_log("a pool of 0 would never serve a request");
    ask(&mut kept);
    app.stop();
}

#[test]
fn ttou_takes_a_worker_from_a_grown_pool_without_raising_its_least_size() {
    let mut app = App::start("-n 1 --max-processes 4 --idle-timeout 1h");
    let mut clients = app.occupy(4, "go");
    app.open("go", &mut clients);
    app.signal(SIGTTOU);
    app.wait_for_workers(3);
    assert_eq!(app.bounds(), [1, 4]);
    app.stop();
}

#[test]
fn scale_returns_when_the_workers_serve_and_cuts_no_request() {
    let mut app = App::start("-n 1 --die-timeout 1s");
    assert_eq!(app.order("scale 3"), "scaled to 3 workers");
    assert_eq!(app.worker_count().len(), 3);
    let mut clients = app.occupy(3, "go");
    assert_eq!(app.order("scale 1"), "scaled to 1 worker");
    std::thread::sleep(std::time::Duration::from_millis(1200));
    app.open("go", &mut clients);
    app.wait_for_workers(1);
    clients.iter_mut().map(ask).for_each(drop);
    app.stop();
}

#[test]
fn scale_says_why_it_cannot() {
    let mut app = App::start("-n 1");
    app.write("fail-handling_init", "");
    for (size, reason) in [("0", "never serve a request"), ("100000", "too many"), ("2", "failing to start")]
    {
        let output = app.control(&["scale", size]);
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&output.stderr).contains(reason), "{output:?}");
    }
    app.delete("fail-handling_init");
    app.wait_for_log("workers are starting again");
    app.stop();
}

#[test]
fn scale_sets_the_least_size_of_a_pool_that_sizes_itself() {
    let mut app = App::start("-n 1 --max-processes 3 --idle-timeout 100ms");
    for (size, bounds) in [(2, [2, 3]), (5, [5, 5]), (0, [0, 3])] {
        app.order(&format!("scale {size}"));
        app.wait_for_workers(size);
        assert_eq!(app.bounds(), bounds);
    }
    app.get("").number();
    app.stop();
}

#[test]
fn a_size_set_by_hand_outlasts_reloads_until_the_setting_changes() {
    let mut app = App::start_with(&[("flags", "-n 1")], "");
    app.order("scale 3");
    assert!(app.order("reload").ends_with("3 workers"));
    app.write("flags", "-n 2");
    assert!(app.order("reload").ends_with("2 workers"));
    app.wait_for_workers(2);
    app.stop();
}

#[test]
fn a_size_of_zero_ends_with_a_reload_that_takes_away_growth() {
    let mut app = App::start_with(&[("flags", "--max-processes 2")], "-n 1");
    app.order("scale 0");
    app.delete("flags");
    assert!(app.order("reload").ends_with("1 worker"));
    app.get("").number();
    app.stop();
}

#[test]
fn a_resize_during_a_reload_holds_for_the_new_generation() {
    let mut app = App::start("-n 1");
    app.write("hang-handling_init", "");
    app.signal(SIGUSR2);
    app.wait_for_noted("handling_init", 2);
    app.signal(SIGTTIN);
    app.wait_for_noted("handling_init", 4);
    app.delete("hang-handling_init");
    app.wait_for_log("generation 2 is serving with 2 workers");
    app.wait_for_workers(2);
    app.stop();
}

#[test]
fn a_reload_keeps_the_size_that_the_pool_has_grown_to() {
    let mut app = App::start("-n 1 --max-processes 3 --idle-timeout 1h");
    let mut clients = app.occupy(3, "go");
    assert!(app.order("reload").ends_with("3 workers"));
    app.open("go", &mut clients);
    assert_eq!(app.bounds(), [1, 3]);
    app.stop();
}

#[test]
fn a_scale_command_that_is_refused_leaves_a_waiting_one_alone() {
    let mut app = App::start("-n 1");
    app.write("hang-handling_init", "");
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| app.control(&["scale", "3"]));
        app.wait_for_noted("handling_init", 3);
        for size in ["99999", "0"] {
            assert_eq!(app.control(&["scale", size]).status.code(), Some(1));
        }
        app.delete("hang-handling_init");
        assert_eq!(printed(waiting.join().unwrap()).trim(), "scaled to 3 workers");
    });
    app.stop();
}

#[test]
fn a_scale_command_that_a_later_one_overrides_says_so() {
    let mut app = App::start("-n 1");
    app.write("hang-handling_init", "");
    std::thread::scope(|scope| {
        let earlier = scope.spawn(|| app.control(&["scale", "3"]));
        app.wait_for_noted("handling_init", 3);
        assert_eq!(app.order("scale 1"), "scaled to 1 worker");
        let output = earlier.join().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(
            String::from_utf8_lossy(&output.stderr).contains("a later command asked for 1"),
            "{output:?}"
        );
    });
    app.stop();
}
