//! The pool's core behaviours, over rows of features in which every pair of features occurs.
//!
//! A new feature joins in `dimensions.rs`. A new behaviour joins in `behaviours.rs` and in the list here.

mod behaviours;
mod checks;
mod client;
mod covering;
mod dimensions;
mod figures;
mod refusals;
mod setup;
mod trial;

use std::sync::Mutex;
use std::thread;

use self::covering::Row;
use self::setup::Setup;
use crate::support::pool::TestDir;
use crate::support::{checkout, executable};

/// How many rows of one test run at once. A row spends most of its time waiting.
const PARALLEL_ROWS: usize = 4;

/// Makes two tests of each behaviour, which together run every row.
macro_rules! tests {
    ($($behaviour:ident,)+) => {$(
        mod $behaviour {
            #[test]
            fn in_rows_for_any_user() {
                super::run(stringify!($behaviour), super::behaviours::$behaviour, false);
            }

            #[test]
            #[ignore = "needs root; run tests/run"]
            fn in_rows_for_root() {
                super::run(stringify!($behaviour), super::behaviours::$behaviour, true);
            }
        }
    )+};
}

tests! {
    serves,
    grows_from_zero_and_shrinks,
    reloads_under_load,
    recycles_under_load,
    times_out_one_request,
    loses_one_request_to_a_crash,
    stops_with_requests_in_flight_and_queued,
    counts_busy_idle_and_queued,
    sheds_while_every_worker_is_held,
}

/// Runs a behaviour in each row that needs root, or in each that does not, and names those that fail.
fn run(name: &str, behaviour: fn(Setup), needs_root: bool) {
    // Another user may not be able to reach the build directory.
    let directory = TestDir::new();
    let fixture = directory.install(&executable("fixture-pairwise"), "fixture");
    directory.install(&checkout().join("tests/apps/pairwise.pl"), "app.pl");
    directory.install(&checkout().join("tests/apps/pairwise.php"), "index.php");
    let setup = |row: &Row| Setup::new(row, &fixture);
    let rows: Vec<_> =
        covering::rows().into_iter().filter(|row| setup(row).needs_root == needs_root).collect();
    assert!(!rows.is_empty(), "there is no row to run");

    let (remaining, failures) = (Mutex::new(rows.iter()), Mutex::new(Vec::new()));
    let next_row = || remaining.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..PARALLEL_ROWS {
            scope.spawn(|| {
                while let Some(row) = next_row() {
                    // A panic's message begins with the name of its thread.
                    let label = format!("{name} [{row}]");
                    let thread = thread::Builder::new().name(label.clone());
                    if thread.spawn_scoped(scope, || behaviour(setup(row))).unwrap().join().is_err() {
                        failures.lock().unwrap().push(label);
                    }
                }
            });
        }
    });
    let failures = failures.into_inner().unwrap();
    assert!(
        failures.is_empty(),
        "{} of {} rows failed:\n{}",
        failures.len(),
        rows.len(),
        failures.join("\n")
    );
}
