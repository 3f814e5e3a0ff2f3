//! A pool around the request loop of another crate, `fastcgi`, by way of the `pm_*` functions.
//!
//! Run it with `--listen ADDRESS`; the crate finds the socket on descriptor 0. The query
//! `sleep=MS` delays the response.

use std::io::Write;
use std::time::Duration;

use fcgi_pm::{ProcManager, pm_manage, pm_post_dispatch, pm_pre_dispatch};

fn main() -> Result<(), fcgi_pm::Error> {
    pm_manage(ProcManager::from_args())?;
    fastcgi::run(|mut request| {
        pm_pre_dispatch();
        let query = request.param("QUERY_STRING").unwrap_or_default();
        let delay = query.strip_prefix("sleep=").and_then(|digits| digits.parse().ok());
        std::thread::sleep(Duration::from_millis(delay.unwrap_or(0)));
        let response = format!("Content-Type: text/plain\r\n\r\nHello from pid {}\n", std::process::id());
        if let Err(error) = request.stdout().write_all(response.as_bytes()) {
            log::warn!("cannot write the response: {error}");
        }
        // The next call may exit the process, so the request must have ended by then.
        drop(request);
        pm_post_dispatch();
    });
    Ok(())
}
