//! Requests and responses on the wire, good and bad.

use crate::support::pool::Pool;

#[test]
fn a_get_is_answered() {
    let mut pool = Pool::start("probe", &["-n", "2"]);
    assert_eq!(pool.get("").text(), "hello\n");
    assert_eq!(pool.workers().len(), 2);
    pool.stop();
}
