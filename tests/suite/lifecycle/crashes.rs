//! Any process but the manager may be killed.

use nix::sys::signal::Signal::SIGKILL;

use super::app::*;
use crate::support::pool::Pool;
use crate::support::wire::Request;
use crate::support::{processes, wait_until};

fn kill(pids: &[u32]) {
    pids.iter().for_each(|&pid| processes::send(pid, SIGKILL));
    wait_for_death(pids);
}

fn all_but_the_manager(pool: &Pool) -> Vec<u32> {
    pool.processes().into_iter().filter(|&pid| pid != pool.pid()).collect()
}

#[test]
fn a_killed_worker_loses_only_what_it_had_in_flight() {
    let mut pool = start("-n 1");
    let mut bystander = pool.keep_alive();
    let mut held = pool.hold_with(pool.keep_alive(), &Request::get("hold=never").keep_alive());
    let mut queued = pool.connect();
    queued.send(&Request::get("generation").bytes());
    kill(&[held.worker]);
    held.client.expect_close();
    assert_eq!(queued.reply().unwrap().number(), 1);
    expect_echo(&mut bystander, b"second");
    pool.wait_for_log("was killed by SIGKILL while serving GET /?hold=never");
    pool.stop();
}

#[test]
fn a_killed_template_is_replaced_and_no_request_notices() {
    let mut pool = start("-n 3");
    let mut held = pool.hold();
    pool.under_load(|| {
        kill(&[pool.template()]);
        pool.wait_for_log("the template of generation 1 was killed by SIGKILL");
        wait_until("the new generation", || pool.titled("of generation 2").len() == 4);
    });
    pool.release();
    held.expect_response();
    wait_until("the old generation to go", || pool.titled("of generation 1").is_empty());
    pool.stop();
}

#[test]
fn a_long_request_is_not_cut_because_its_template_was_killed() {
    let pool = start("-n 1 --die-timeout 100ms");
    let mut held = pool.hold();
    kill(&[pool.template()]);
    assert_eq!(pool.get("generation").number(), 2);
    std::thread::sleep(std::time::Duration::from_millis(400));
    pool.release();
    held.expect_response();
}

#[test]
fn the_pool_heals_when_all_workers_or_all_processes_are_killed_together() {
    let mut pool = start("-n 3 --listen 127.0.0.1:0");
    let mut kept = pool.keep_alive();
    for victims in [Pool::workers, all_but_the_manager].repeat(3) {
        wait_until("rest", || pool.titled("(idle)").len() == 3 && pool.processes().len() == 5);
        // A worker is idle by its title a moment before it has let go of the connection.
        let mut held = [(); 3].map(|()| pool.hold());
        kill(&victims(&pool));
        held.iter_mut().for_each(|held| held.client.expect_close());
        expect_echo(&mut kept, b"again");
        expect_echo(&mut pool.connect_tcp(), b"new");
    }
    pool.stop();
}

#[test]
fn the_last_good_program_heals_the_pool_when_the_one_on_disk_is_broken() {
    let spoilers: [fn(&Pool); 2] =
        [|pool| pool.remove("app"), |pool| drop(pool.script("app", "#!/bin/sh\nexit 1\n"))];
    for spoil in spoilers {
        let mut pool = start_installed("-n 2");
        spoil(&pool);
        for _ in 0..2 {
            let victims = all_but_the_manager(&pool);
            kill(&victims);
            assert!(pool.get("generation").number() > 1);
            pool.wait_for_new_workers(2, &victims);
        }
        pool.wait_for_log("cannot replace the template");
        pool.stop();
    }
}

#[test]
fn kills_at_any_instant_leave_no_listener_disarmed_and_no_slot_taken() {
    const SLOTS: usize = 8;
    let mut pool = start(&format!("-n 3 --listen 127.0.0.1:0 --max-connections {SLOTS}"));
    let mut random = fastrand::Rng::with_seed(7);
    for _ in 0..40 {
        let victims: Vec<_> =
            all_but_the_manager(&pool).into_iter().filter(|_| random.u8(..3) == 0).collect();
        let mut clients = [pool.connect(), pool.connect_tcp(), pool.connect()];
        for client in &mut clients {
            // A worker from the last round may have taken it to the grave.
            let _ = client.socket.send(&Request::get("").keep_alive().bytes());
        }
        std::thread::sleep(std::time::Duration::from_micros(random.u64(..600)));
        kill(&victims);
        for mut client in clients {
            assert!(
                !client.reply().is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock),
                "it hung"
            );
        }
    }
    expect_echo(&mut pool.connect_tcp(), b"armed");
    wait_until("every slot to be free", || {
        let mut clients = [(); SLOTS].map(|()| pool.connect());
        (0..2).all(|_| clients.iter_mut().all(|client| client.ask(&Request::get("").keep_alive()).is_ok()))
    });
    pool.stop();
}
