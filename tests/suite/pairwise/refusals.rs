//! A pair that is not supported is refused at the start.

use super::covering::{Row, pairs, refusal};
use super::setup::Setup;
use crate::support::{executable, wait_for};

#[test]
fn an_unsupported_pair_is_refused_at_the_start_with_the_reason() {
    for (pair, message) in pairs().filter_map(|pair| Some((pair, refusal(pair)?))) {
        let row = Row::around(pair, |_, _| ());
        let mut pool = Setup::new(&row, &executable("fixture-pairwise")).spawn("--processes 2");
        let status = wait_for(&format!("[{row}] to be refused"), || {
            assert!(!pool.log().contains("listening on"), "[{row}] has started");
            pool.manager.try_wait().unwrap()
        });
        assert_eq!(status.code(), Some(2), "[{row}]");
        assert!(pool.log().contains(message), "[{row}] does not say {message:?}");
        assert_eq!(pool.processes(), [0; 0], "[{row}] has left processes");
        for name in ["app.sock", "app.pid", "control.sock"] {
            assert!(!pool.path(name).exists(), "[{row}] has left {name}");
        }
    }
}
