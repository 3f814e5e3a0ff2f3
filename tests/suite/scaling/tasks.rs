//! Periodic tasks, as closures and as commands.

use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use super::App;
use crate::support::processes;
use crate::support::processes::wait_for_end;

/// It does as the fixture's closure does, and has a child in the background.
const TASKS: &str = r#"sleep 600 &
echo "child $!" >>events
echo "task $$" >>events
while [ -e hang-task ]; do sleep 0.02; done
[ ! -e fail-task ] || exit 3
echo "done $$" >>events
"#;
const HANG: &str = "hang-task";
const CLOSURE: &str = "--periodic 100";
const COMMAND: &str = "--task 100ms+.+./chores";

#[track_caller]
fn start(file: &str, task: &str, flags: &str) -> App {
    App::start_with(&[("chores", TASKS), (file, "")], &format!("-n 1 {task} {flags}"))
}

/// What a run has left behind is killed, and not waited for.
#[track_caller]
fn stop(app: &mut App) {
    app.signal(SIGTERM);
    assert_eq!(app.wait_for_exit().code(), Some(0));
    app.wait_for_all_to_exit();
}

#[test]
fn a_task_runs_in_a_new_process_each_period() {
    for task in [CLOSURE, COMMAND] {
        let began = Instant::now();
        let mut app = start("nothing", task, "");
        let mut runs = app.wait_for_noted("done", 6);
        assert!(began.elapsed() >= Duration::from_millis(100) * (runs.len() as u32 - 1));
        runs.dedup();
        assert!(runs.len() >= 6 && !runs.contains(&app.get("").number()));
        stop(&mut app);
        assert_eq!(app.warnings(), [""; 0]);
    }
}

#[test]
fn no_more_runs_overlap_than_the_cap_and_none_takes_a_worker() {
    for (task, flags, cap) in [(CLOSURE, "", 1), (COMMAND, "--max-tasks 3", 3)] {
        let mut app = start(HANG, task, flags);
        app.wait_for_noted("task", cap);
        app.get("").number();
        thread::sleep(Duration::from_millis(400));
        assert_eq!(app.noted("task").len(), cap);
        app.delete(HANG);
        app.wait_for_noted("done", cap + 1);
        stop(&mut app);
    }
}

#[test]
fn two_tasks_of_one_name_both_run() {
    let mut app = start(HANG, "--task 1h+.+./chores", "--task 2h+.+./chores");
    app.wait_for_noted("task", 2);
    app.delete(HANG);
    stop(&mut app);
}

#[test]
fn a_failure_is_logged_and_the_task_runs_again() {
    for (task, words) in [(CLOSURE, "failed: task was told to fail"), (COMMAND, "exited with status 3")] {
        let mut app = start("fail-task", task, "");
        assert!(app.wait_for_log(words).contains("chores"));
        app.delete("fail-task");
        app.wait_for_noted("done", 1);
        stop(&mut app);
    }
}

#[test]
fn what_a_run_leaves_in_the_background_is_killed() {
    let mut app = start("nothing", COMMAND, "");
    wait_for_end(app.wait_for_noted("child", 1)[0]);
    stop(&mut app);
}

#[test]
fn a_stop_waits_for_a_run_and_starts_no_other() {
    for task in [CLOSURE, COMMAND] {
        let mut app = start(HANG, task, "");
        let runs = app.wait_for_noted("task", 1);
        app.signal(SIGTERM);
        app.wait_for_workers(0);
        app.delete(HANG);
        stop(&mut app);
        assert_eq!([app.noted("task"), app.noted("done")], [runs.clone(), runs]);
    }
}

#[test]
fn a_closure_can_see_a_reload_a_stop_and_the_end_of_the_manager() {
    for signal in [SIGTERM, SIGKILL] {
        let app = start("until-stop", CLOSURE, "");
        app.wait_for_noted("task", 1);
        app.order("reload");
        app.wait_for_noted("generation_2", 1);
        app.signal(signal);
        app.wait_for_all_to_exit();
        assert_eq!(app.noted("done").len(), 2);
    }
}

#[test]
fn a_run_that_outlasts_the_die_timeout_is_killed_in_a_reload_and_in_a_stop() {
    for task in [CLOSURE, COMMAND] {
        let mut app = start(HANG, task, "--die-timeout 300ms");
        let first = app.wait_for_noted("task", 1)[0];
        app.order("reload");
        app.wait_for_noted("task", 2);
        assert!(!processes::is_alive(first), "the cap holds across generations");
        app.signal(SIGTERM);
        assert_eq!(app.wait_for_exit().code(), Some(1));
        app.wait_for_all_to_exit();
        assert_eq!(app.lines_with("killing task").len(), 2);
    }
}

#[test]
fn a_reload_lets_a_run_finish_and_takes_up_the_new_tasks() {
    let mut app = App::start_with(&[("flags", CLOSURE), (HANG, "")], "-n 1");
    let runs = app.wait_for_noted("task", 1);
    app.delete("flags");
    app.order("reload");
    app.delete(HANG);
    assert_eq!(app.wait_for_noted("done", 1), runs);
    app.write("flags", CLOSURE);
    app.order("reload");
    app.wait_for_noted("generation_3", 1);
    assert_eq!(app.noted("generation_2"), [0; 0]);
    stop(&mut app);
}

#[test]
fn a_run_over_the_request_timeout_is_killed_with_its_children() {
    for task in [CLOSURE, COMMAND] {
        let mut app = start(HANG, task, "--request-timeout 500ms");
        assert!(app.wait_for_log("over the request timeout").contains("killing task"));
        app.noted("task").into_iter().chain(app.noted("child")).for_each(wait_for_end);
        app.delete(HANG);
        app.wait_for_noted("done", 1);
        stop(&mut app);
    }
}

#[test]
fn a_run_outlives_its_template_and_is_still_cleared_away() {
    let mut app = start(HANG, COMMAND, "");
    let run = app.wait_for_noted("task", 1)[0];
    processes::send(app.titled(": template")[0], SIGKILL);
    app.wait_for_log("generation 2 is serving");
    app.delete(HANG);
    assert_eq!(app.wait_for_noted("done", 2)[0], run);
    wait_for_end(app.noted("child")[0]);
    stop(&mut app);
}

#[test]
fn a_run_finishes_when_the_manager_is_killed_and_leaves_nothing_behind() {
    for task in [CLOSURE, COMMAND] {
        let app = start(HANG, task, "");
        let runs = app.wait_for_noted("task", 1);
        app.signal(SIGKILL);
        app.wait_for_workers(0);
        app.delete(HANG);
        app.wait_for_all_to_exit();
        assert_eq!(app.noted("done"), runs);
    }
}

#[test]
fn tasks_run_beside_programs_and_in_a_pool_of_zero() {
    let line = format!("run -n 0 --max-processes 1 {COMMAND} -- FIXTURE --processes=0");
    let mut app = App::start_with(&[("chores", TASKS)], &line);
    app.wait_for_workers(0);
    app.wait_for_noted("done", app.noted("done").len() + 2);
    assert_eq!(app.worker_count(), [0; 0]);
    stop(&mut app);
}

#[test]
fn a_task_with_an_empty_name_runs_beside_the_status_server() {
    let mut app = App::start("-n 1 --periodic 20 --task-name= --status-listen status.sock");
    app.wait_for_noted("done", 3);
    assert_eq!(app.titled("(status)").len(), 1);
    app.stop();
}
