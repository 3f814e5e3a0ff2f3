//! The tokio runtime under a tower service, in each way that a pool can run.

use super::App;
use crate::support::pool::{Pool, TestDir};
use crate::support::wire::{ABORT, Client, Request, record};
use crate::support::{executable, noise, wait_until};

#[test]
fn tasks_and_timers_run_between_requests() {
    App::each_service(&[], |app| {
        assert_eq!(app.ask(&Request::post("keep", b"small")).status(), 200);
        app.wait_for_busy(0);
        app.write("go", "");
        wait_until("the task to read the body", || app.read("counted") == "5");
    });
}

#[test]
fn a_spawned_task_can_read_the_body() {
    for flags in [&[][..], &["--threads", "2"], &["--fork-per-request"]] {
        App::each_service(flags, |app| {
            assert_eq!(app.ask(&Request::post("count-in-task", &noise(2_000_000))).number(), 2_000_000);
        });
    }
}

#[test]
fn a_future_or_a_body_that_waits_is_dropped_when_its_client_goes() {
    for flags in [&[][..], &["--fork-per-request"]] {
        App::each_service(&[flags, &["--listen", "127.0.0.1:0"]].concat(), |app| {
            let line = app.wait_for_log("listening on 127.0.0.1:");
            for query in ["hang", "steps=one,wait"] {
                let tcp = || Client::tcp(line.rsplit(' ').next().unwrap()).unwrap();
                for (mut client, aborts) in [(app.connect(), false), (tcp(), false), (app.connect(), true)] {
                    client.send(&Request::get(query).bytes());
                    app.take_file("begun");
                    let _still_open = aborts.then_some(client).map(|mut client| {
                        client.send(&record(ABORT, 1, b""));
                        client
                    });
                    app.take_file("dropped");
                }
            }
            assert_eq!(app.lines_with("ERROR"), [""; 0]);
        });
    }
}

#[test]
fn threads_serve_side_by_side() {
    App::each(&["--threads", "3"], |app| {
        let clients = [(); 3].map(|()| {
            let mut client = app.begin("steps=one,wait,two");
            super::read_until(&mut client, "one");
            client
        });
        app.write("go", "");
        for mut client in clients {
            assert_eq!(client.reply().unwrap().stdout, b"two");
        }
    });
}

#[test]
fn with_fork_per_request_each_request_has_a_process() {
    App::each(&["--fork-per-request"], |app| {
        assert_ne!(app.get("pid").number(), app.get("pid").number());
        assert_eq!(app.get("panic").status(), 500);
    });
}

#[test]
fn a_service_runs_without_a_manager() {
    let dir = TestDir::new();
    let mut command = dir.command(executable("fixture-handlers"));
    command.env("HANDLER", "tower").args(["--listen", "app.sock", "-n", "0"]);
    let mut pool = Pool::spawn(dir, &mut command);
    wait_until("the socket", || Client::unix(pool.path("app.sock")).is_ok());
    assert_eq!(pool.get("pid").number(), pool.pid());
    pool.stop();
}

#[test]
fn a_reload_lets_a_response_end() {
    App::each_service(&[], |app| {
        let old = app.get("pid").number();
        let mut client = app.begin("steps=one,wait,two");
        super::read_until(&mut client, "one");
        app.signal(nix::sys::signal::Signal::SIGUSR2);
        wait_until("a new worker", || app.get("pid").number() != old);
        app.write("go", "");
        assert_eq!(client.reply().unwrap().stdout, b"two");
    });
}

#[test]
fn a_service_that_cannot_be_made_fails_the_start() {
    for kind in ["tower", "async"] {
        let dir = TestDir::new();
        dir.write("unmakeable", "");
        let mut pool = App::spawn(dir, kind, &[]);
        assert_eq!(pool.wait_for_exit().code(), Some(1));
        pool.wait_for_log("cannot make the service: the database is away");
    }
}

#[test]
fn a_service_that_fails_to_get_ready_is_replaced() {
    App::each_service(&[], |app| {
        let old = app.get("pid").number();
        app.write("unready", "");
        assert_eq!(app.get("pid").status(), 500);
        wait_until("a new worker", || app.get("pid").number() != old);
    });
}
